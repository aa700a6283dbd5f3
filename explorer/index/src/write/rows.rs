//! Numbers the new messages of one commit, and writes their rows.

use fastset_protocol::{Address, Genesis, Kind, MAX_VALIDATORS};

use super::{
    facts::{Created, Facts},
    known::Known,
    seed::Found,
};
use crate::{
    MessageKind, Tuning,
    counters::{Counter, Counters},
    database::{MAX_STATEMENT_ROWS, Session, Value},
    error::Result,
    postings::{self, Hasher, Role},
    start::encode_place,
};

pub(super) struct Rows<'a> {
    counters: &'a mut Counters,
    hasher: Hasher,
    seq: u64,
    time_ms: u64,
    counts: [u64; MessageKind::ALL.len()],
    votes: [u64; MAX_VALIDATORS],
    messages: Vec<[Value; 4]>,
    /// The lane and nonce of each.
    places: Vec<(Address, u64)>,
    postings: Vec<(u64, u64)>,
    /// By hash: each account that was met, and in which message.
    accounts: Vec<(i64, (Address, u64))>,
    /// By hash: each account and token that were met together.
    holdings: Vec<(i64, (Address, Address))>,
    created: Vec<(Created, u64)>,
}

impl<'a> Rows<'a> {
    pub(super) fn new(counters: &'a mut Counters, hasher: Hasher) -> Self {
        Self {
            seq: counters.get(Counter::Messages),
            time_ms: counters.get(Counter::TimeMs),
            counters,
            hasher,
            counts: Default::default(),
            votes: [0; MAX_VALIDATORS],
            messages: Vec::new(),
            places: Vec::new(),
            postings: Vec::new(),
            accounts: Vec::new(),
            holdings: Vec::new(),
            created: Vec::new(),
        }
    }

    /// Gives the message the next sequence number, and says what time it is listed under.
    pub(super) fn add(&mut self, message: Facts) -> u64 {
        self.seq += 1;
        // Clocks step back, and gateways' clocks differ. Times that never fall let a search by time be a bisection.
        self.time_ms = self.time_ms.max(message.settled_at_ms);
        let (seq, hasher) = (self.seq, self.hasher);
        self.messages.push([seq.into(), message.id.into(), self.time_ms.into(), message.kinds.into()]);
        self.places.push((message.account, message.nonce));
        for party in message.parties {
            self.postings.push((hasher.term(party.hash, Role::Party(party.direction)), seq));
            if party.account.kind() != Kind::Template {
                self.accounts.push((party.hash, (party.account, seq)));
            }
        }
        self.postings.extend(message.claims.into_iter().map(|hash| (hasher.term(hash, Role::Claim), seq)));
        self.holdings.extend(message.holdings.into_iter().map(|held| (held.hash, (held.account, held.contract))));
        self.created.extend(message.created.into_iter().map(|created| (created, seq)));
        self.counts.iter_mut().zip(message.counts).for_each(|(total, count)| *total += u64::from(count));
        let mut voters = message.voters;
        while voters != 0 {
            self.votes[voters.trailing_zeros() as usize] += 1;
            voters &= voters - 1;
        }
        self.time_ms
    }

    /// Adds what was found in the state, under sequence number zero.
    pub(super) fn add_seeded(&mut self, found: Found) {
        let accounts = found.accounts.into_iter().filter(|account| account.kind() != Kind::Template);
        self.accounts.extend(accounts.map(|account| (self.hasher.account(&account), (account, 0))));
        self.holdings.extend(found.holdings.into_iter().map(|held| (held.hash, (held.account, held.contract))));
        self.created.extend(found.created.into_iter().map(|created| (created, 0)));
    }

    pub(super) async fn write(self, transaction: &mut Session, known: &mut Known, tuning: &Tuning) -> Result<()> {
        let Self { counters, hasher, mut postings, .. } = self;
        counters.set(Counter::Messages, self.seq);
        counters.set(Counter::TimeMs, self.time_ms);
        for (kind, count) in MessageKind::ALL.into_iter().zip(self.counts) {
            counters.add(Counter::Effects(kind), count);
        }
        for (validator, count) in self.votes.into_iter().enumerate().filter(|(_, count)| *count > 0) {
            counters.add(Counter::Votes(validator), count);
        }
        add_messages(transaction, self.messages, self.places).await?;
        add_accounts(transaction, counters, known, self.accounts).await?;
        add_creations(transaction, counters, self.created).await?;

        let holdings = known.keep_new(transaction, self.holdings).await?;
        let numbers = counters.add(Counter::Holdings, holdings.len() as u64) + 1..;
        let mut rows = Vec::new();
        for (number, (account, contract)) in numbers.zip(holdings) {
            postings.push((hasher.term(hasher.account(&account), Role::Holder), number));
            rows.push([number.into(), account.into(), contract.into()]);
        }
        transaction.insert("holdings", rows, "").await?;

        let added = postings::add(transaction, postings, counters.get(Counter::Postings), tuning).await?;
        counters.add(Counter::Postings, added);
        known.write(transaction, counters).await
    }
}

/// Lists the accounts that genesis funds, under sequence number zero.
pub(super) async fn add_genesis(
    transaction: &mut Session,
    counters: &mut Counters,
    known: &mut Known,
    hasher: Hasher,
    genesis: &Genesis,
) -> Result<()> {
    for allocations in genesis.balances.chunks(16 * MAX_STATEMENT_ROWS) {
        let accounts = allocations.iter().map(|funded| (hasher.account(&funded.address), (funded.address, 0)));
        add_accounts(transaction, counters, known, accounts.collect()).await?;
        known.write(transaction, counters).await?;
    }
    Ok(())
}

/// A shared index also keeps each message's place, by which a follower that lacks it can tell whether it has settled.
async fn add_messages(transaction: &mut Session, rows: Vec<[Value; 4]>, places: Vec<(Address, u64)>) -> Result<()> {
    if !transaction.is_shared() {
        return transaction.insert("messages", rows, "").await.map(drop);
    }
    let with_place = |([seq, id, time_ms, kinds], (lane, nonce)): ([Value; 4], (Address, u64))| {
        [seq, id, time_ms, kinds, encode_place(&lane, nonce).into()]
    };
    transaction.insert("messages", rows.into_iter().zip(places).map(with_place).collect(), "").await.map(drop)
}

async fn add_accounts(
    transaction: &mut Session,
    counters: &mut Counters,
    known: &mut Known,
    met: Vec<(i64, (Address, u64))>,
) -> Result<()> {
    let accounts = known.keep_new(transaction, met).await?;
    let numbers = counters.add(Counter::Accounts, accounts.len() as u64) + 1..;
    let row = |(number, (account, seq)): (u64, (Address, u64))| {
        [number.into(), account.into(), (account.kind() as u64).into(), seq.into()]
    };
    transaction.insert("accounts", numbers.zip(accounts).map(row).collect(), "").await.map(drop)
}

async fn add_creations(transaction: &mut Session, counters: &mut Counters, created: Vec<(Created, u64)>) -> Result<()> {
    let numbers = counters.add(Counter::Creations, created.len() as u64) + 1..;
    let mut by_kind = Kind::ALL.map(|_| Vec::new());
    for (number, (created, seq)) in numbers.zip(created) {
        let kind = created.address.kind();
        // Instances share their template's name, and would crowd all else out of a search.
        let folded = created.name.as_deref().filter(|_| kind != Kind::Instance).map(str::to_lowercase);
        by_kind[kind as usize].push([
            number.into(),
            created.address.into(),
            (kind as u64).into(),
            created.creator.into(),
            created.of.into(),
            created.name.map(String::into_bytes).into(),
            folded.map(String::into_bytes).into(),
            u64::from(created.is_token).into(),
            seq.into(),
        ]);
    }
    for (kind, rows) in Kind::ALL.into_iter().zip(by_kind) {
        // A template may be settled again and again. Its row tells of the first time.
        let added = transaction.insert("creations", rows, "ON CONFLICT (address) DO NOTHING").await?;
        counters.add(Counter::Created(kind), added);
    }
    Ok(())
}
