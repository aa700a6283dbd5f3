//! A follower whose log the test writes, and a seeded mix of messages for it.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
};

use fastset_index::{Error, Follower, Log, Token};
use fastset_protocol::{Address, Allocation, Digest, Genesis, Kind, Message, Network, SecretKey, Signature};
use fastset_setl::{Effect, Operation, Provenance, Value};
use fastset_validator::{Entry, LogStart};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use tokio::sync::watch;

pub const START_MS: u64 = 1_800_000_000_000;
/// Users 0 to 3 start with this much.
pub const FUNDS: u128 = 1 << 100;

pub fn address(kind: Kind, number: u64) -> Address {
    let mut body = [0; 32];
    body[24..].copy_from_slice(&number.to_be_bytes());
    Address::new(kind, body)
}

pub fn user(number: u64) -> Address {
    address(Kind::User, number + 1)
}

/// Contracts with an even number are tokens.
pub fn is_token(contract: &Address) -> bool {
    contract.kind() == Kind::Contract && contract.body()[31].is_multiple_of(2)
}

pub fn network(seed: u8) -> Network {
    let validators = (0..4).map(|index| SecretKey::from_seed([seed * 4 + index; 32]).address());
    let balances = (0..4).map(|number| Allocation { address: user(number), amount: FUNDS }).collect();
    Network::new(Genesis::new(validators, balances)).unwrap()
}

pub fn message(account: Address, nonce: u64, claims: &str) -> Message {
    Message { network: Digest([0; 32]), account, nonce, time: START_MS, claims: claims.into() }
}

/// An entry that settled `nonce` seconds after the start.
pub fn entry(sender: Address, nonce: u64, effects: Vec<Effect>) -> Entry {
    let mut entry = Entry::new(0, message(sender, nonce, "claim()"), Signature([0; 64]));
    (entry.effects, entry.settled_at_ms, entry.voters) = (effects, START_MS + nonce * 1000, 0b0111);
    entry
}

pub fn payment(from: Address, to: Address, nonce: u64) -> Entry {
    entry(from, nonce, vec![Effect::Transfer { from, to, amount: 1 }])
}

pub fn created(address: Address, owner: Address, of: Option<Address>, name: &str) -> Effect {
    Effect::Created { address, owner, of, name: Some(name.into()), proved: true, parallel: false }
}

/// Every message that has settled. Those before the start show only in the state.
#[derive(Clone, Default)]
struct Past {
    entries: Vec<Entry>,
    start: LogStart,
}

impl Past {
    fn start_at(&mut self, position: usize) {
        let time_ms = self.entries[..position].iter().map(|entry| entry.settled_at_ms).max().unwrap_or(0);
        self.start = LogStart { position: position as u64, time_ms };
    }

    fn log(&self) -> &[Entry] {
        &self.entries[self.start.position as usize..]
    }

    fn effects(&self) -> impl Iterator<Item = &Effect> {
        self.entries.iter().flat_map(|entry| &entry.effects)
    }
}

#[derive(Clone)]
pub struct TestFollower {
    network: Network,
    past: Arc<Mutex<Arc<Past>>>,
    height: watch::Sender<u64>,
    kept_from: Arc<AtomicU64>,
    /// Every snapshot takes this lock before it reads one entry.
    pub gate: Arc<tokio::sync::Mutex<()>>,
    /// How many more pages of accounts can be read. After those, each seems to have been read already.
    pub account_pages: Arc<AtomicU64>,
}

impl TestFollower {
    pub fn new(entries: &[Entry]) -> Self {
        let follower = Self::of(network(0));
        follower.settle(entries);
        follower
    }

    /// One that has settled `entries`, and lacks the first `start` of them.
    pub fn late(entries: &[Entry], start: usize) -> Self {
        let follower = Self::of(network(0));
        follower.install(&entries[..start], &entries[start..]);
        follower
    }

    pub fn of(network: Network) -> Self {
        Self {
            network,
            past: Arc::default(),
            height: watch::Sender::new(0),
            kept_from: Arc::default(),
            gate: Arc::default(),
            account_pages: Arc::new(u64::MAX.into()),
        }
    }

    pub fn settle(&self, new: &[Entry]) {
        self.change(|past| past.entries.extend_from_slice(new));
    }

    /// Replaces all that it has with a snapshot of these messages, and then its own.
    pub fn install(&self, snapshot: &[Entry], own: &[Entry]) {
        self.change(|past| {
            past.entries = [snapshot, own].concat();
            past.start_at(snapshot.len());
        });
    }

    /// Prunes the log up to a position, as far as the index lets it, and tells how far that was.
    pub fn prune(&self, position: usize) -> usize {
        let position = position.min(self.kept_from.load(Ordering::SeqCst) as usize);
        self.change(|past| past.start_at(position));
        position
    }

    fn change(&self, change: impl FnOnce(&mut Past)) {
        let mut past = self.past.lock().unwrap();
        let past = Arc::make_mut(&mut past);
        change(past);
        past.entries.iter_mut().zip(0..).for_each(|(entry, position)| entry.position = position);
        self.height.send_replace(past.entries.len() as u64);
    }
}

impl Follower for TestFollower {
    fn network(&self) -> &Network {
        &self.network
    }

    fn height(&self) -> watch::Receiver<u64> {
        self.height.subscribe()
    }

    fn snapshot(&self) -> Box<dyn Log> {
        Box::new(Snapshot { past: self.past.lock().unwrap().clone(), follower: self.clone() })
    }

    fn keep_log_from(&self, position: u64) {
        self.kept_from.store(position, Ordering::SeqCst);
    }
}

struct Snapshot {
    past: Arc<Past>,
    follower: TestFollower,
}

fn page(all: impl Iterator<Item = Address>, after: Option<&Address>, limit: usize) -> Vec<Address> {
    let sorted: BTreeSet<_> = all.filter(|address| Some(address) > after).collect();
    sorted.into_iter().take(limit).collect()
}

impl Log for Snapshot {
    fn height(&self) -> Result<u64, Error> {
        Ok(self.past.entries.len() as u64)
    }

    fn start(&self) -> Result<LogStart, Error> {
        Ok(self.past.start)
    }

    fn checksum(&self, position: u64) -> Result<Digest, Error> {
        let ids: Vec<&[u8]> = self.past.entries[..position as usize].iter().map(|entry| &entry.id.0[..]).collect();
        Ok(Digest::of_parts(&ids))
    }

    fn entry(&self, position: u64) -> Result<Option<Entry>, Error> {
        drop(self.follower.gate.blocking_lock());
        Ok(self.entries(position, 1)?.pop())
    }

    fn entries(&self, from: u64, limit: usize) -> Result<Vec<Entry>, Error> {
        let Some(skipped) = from.checked_sub(self.past.start.position) else { return Ok(Vec::new()) };
        Ok(self.past.log().iter().skip(skipped as usize).take(limit.min(100)).cloned().collect())
    }

    fn position_of(&self, id: &Digest) -> Result<Option<u64>, Error> {
        Ok(self.past.log().iter().find(|entry| entry.id == *id).map(|entry| entry.position))
    }

    fn balance(&self, account: &Address) -> Result<u128, Error> {
        Ok(balance(&self.past.entries, account))
    }

    fn token(&self, contract: &Address) -> Result<Option<Token>, Error> {
        Ok(is_token(contract).then(|| Token { name: Some(format!("Gold {}", contract.body()[31])) }))
    }

    fn nonce(&self, lane: &Address) -> Result<u64, Error> {
        let sent = self.past.entries.iter().filter(|entry| entry.message.account == *lane);
        Ok(sent.map(|entry| entry.message.nonce + 1).max().unwrap_or(0))
    }

    fn accounts(&self, after: Option<&Address>, limit: usize) -> Result<Vec<Address>, Error> {
        let pages = &self.follower.account_pages;
        if pages.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)).is_err() {
            return Ok(vec![after.copied().unwrap_or(user(0))]);
        }
        let users = self.past.effects().flat_map(Effect::touched).filter(|account| account.kind() == Kind::User);
        Ok(page(users, after, limit))
    }

    fn holders(&self, token: &Address, after: Option<&Address>, limit: usize) -> Result<Vec<Address>, Error> {
        let holder = |effect: &Effect| match effect {
            Effect::Wrote { account, field, keys, .. } if account == token && field == "balance" => {
                keys[0].as_address()
            }
            _ => None,
        };
        Ok(page(self.past.effects().filter_map(holder), after, limit))
    }

    fn next_with_code(&self, after: Option<&Address>) -> Result<Option<Address>, Error> {
        Ok(page(self.past.effects().filter_map(Effect::created), after, 1).pop())
    }

    fn provenance(&self, wanted: &Address) -> Result<Option<Provenance>, Error> {
        Ok(self.past.effects().find_map(|effect| match effect {
            Effect::Created { address, owner, of, name, .. } if address == wanted => {
                let mut provenance = Provenance::default();
                provenance.owner = (address.kind() != Kind::Template).then_some(*owner);
                provenance.of = *of;
                provenance.name = name.clone();
                Some(provenance)
            }
            _ => None,
        }))
    }
}

pub fn balance(entries: &[Entry], account: &Address) -> u128 {
    let mut balance = if (0..4).any(|number| user(number) == *account) { FUNDS } else { 0 };
    for effect in entries.iter().flat_map(|entry| &entry.effects) {
        if let Effect::Fee { from, to, amount } | Effect::Transfer { from, to, amount } = effect {
            balance += amount * u128::from(to == account);
            balance -= amount * u128::from(from == account);
        }
    }
    balance
}

/// Messages of every kind among 4 funded users and 30 others, with a clock that sometimes steps back.
pub fn mixture(seed: u64, count: u64) -> Vec<Entry> {
    let mut mixer = Mixer { random: ChaCha8Rng::seed_from_u64(seed), contracts: Vec::new(), created: 0 };
    (0..count).map(|nonce| mixer.entry(nonce)).collect()
}

struct Mixer {
    random: ChaCha8Rng,
    contracts: Vec<Address>,
    created: u64,
}

impl Mixer {
    fn entry(&mut self, nonce: u64) -> Entry {
        // User 0 sends most, so its postings overflow the slices of a merge.
        let sender = user(self.random.random_range(0..8u64).saturating_sub(4));
        let skipped = self.random.random_ratio(1, 20);
        let mut effects = Vec::new();
        if self.random.random_ratio(1, 4) {
            effects.push(Effect::Fee { from: sender, to: user(33), amount: 2 });
        }
        for _ in 0..if skipped { 0 } else { self.random.random_range(0..4) } {
            effects.extend(self.statement(sender));
        }
        let mut entry = entry(sender, nonce, effects);
        entry.skipped = skipped;
        entry.voters = 0b1111 ^ 1 << self.random.random_range(1..4);
        entry.settled_at_ms = START_MS + nonce * 300 + self.random.random_range(0..700);
        entry.received_at_ms = self.random.random_bool(0.5).then(|| entry.settled_at_ms - nonce % 9);
        entry
    }

    fn statement(&mut self, sender: Address) -> Vec<Effect> {
        let other = user(self.random.random_range(0..34));
        match (self.random.random_range(0..12), self.contracts.choose(&mut self.random).copied()) {
            (0, _) if self.contracts.len() < 8 => {
                let template = address(Kind::Template, self.random.random_range(0..2));
                let contract = self.fresh(Kind::Contract);
                self.contracts.push(contract);
                vec![created(template, sender, None, "JAR"), created(contract, sender, Some(template), "JAR")]
            }
            (1, Some(contract)) => vec![created(self.fresh(Kind::Instance), sender, Some(contract), "JAR")],
            (2..=4, Some(contract)) => vec![
                Effect::Called { caller: sender, target: contract, contract, block: "send".into(), args: Vec::new() },
                Effect::Wrote {
                    account: contract,
                    field: ["balance", "balance", "votes"].choose(&mut self.random).unwrap().to_string(),
                    keys: vec![Value::Address(other)],
                    operation: Operation::Add,
                    operand: Value::Bool(true),
                },
            ],
            (5 | 6, contract) => {
                let issuer = contract.filter(|_| self.random.random_bool(0.3)).unwrap_or(sender);
                vec![Effect::Claimed {
                    issuer,
                    digest: Digest([self.random.random_range(0..5); 32]),
                    values: Vec::new(),
                }]
            }
            _ => vec![Effect::Transfer { from: sender, to: other, amount: self.random.random_range(0..1 << 70) }],
        }
    }

    fn fresh(&mut self, kind: Kind) -> Address {
        self.created += 1;
        address(kind, self.created)
    }
}
