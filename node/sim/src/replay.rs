//! The observer's own states, which it gets by settling messages one at a time.
//!
//! They show that running side by side, in the background, or on top of a snapshot has changed no result.

use std::{collections::BTreeMap, sync::Arc};

use fastset_protocol::{Address, Digest, Leaf, Message, Network, merkle::Tree};
use fastset_setl::{Engine, MemoryState};
use fastset_validator::{Ledger, Place, Role, StoreError, store::Table};

use crate::{
    Rule,
    world::{Node, World},
};

/// A set of settled messages, as the next nonce of each lane that has any.
pub(crate) type Nonces = BTreeMap<Address, u64>;

pub(crate) fn holds_all_of(nonces: &Nonces, others: &Nonces) -> bool {
    others.iter().all(|(lane, nonce)| nonces.get(lane) >= Some(nonce))
}

pub(crate) fn nonces_of(ledger: &Ledger) -> Result<Nonces, StoreError> {
    let accounts = ledger.accounts_from(&[], usize::MAX)?.into_iter();
    Ok(accounts.map(|(lane, account)| (lane, account.nonce)).filter(|(_, nonce)| *nonce > 0).collect())
}

/// The messages that have settled in a ledger, and are not in its log.
pub(crate) fn nonces_before_log(ledger: &Ledger) -> Result<Nonces, StoreError> {
    let mut nonces = nonces_of(ledger)?;
    for entry in ledger.entries(ledger.log_start()?.position, usize::MAX)?.iter().rev() {
        nonces.insert(entry.message.account, entry.message.nonce);
    }
    nonces.retain(|_, nonce| *nonce > 0);
    Ok(nonces)
}

/// The state after a set of messages, and its tree.
pub(crate) struct Replayed {
    nonces: Nonces,
    pub state: MemoryState,
    pub leaves: Vec<Leaf>,
    pub tree: Tree,
}

impl Replayed {
    pub(crate) fn height(&self) -> u64 {
        self.nonces.values().sum()
    }

    pub(crate) fn root(&self) -> Digest {
        self.tree.root()
    }
}

pub(crate) struct Replays {
    engine: Engine,
    /// All that honest nodes have settled.
    pub messages: BTreeMap<Place, Message>,
    /// The states that have been worked out, with that of genesis first.
    known: Vec<Arc<Replayed>>,
}

impl Replays {
    pub(crate) fn new(network: &Network) -> Self {
        let mut replays = Self { engine: Engine::new(network), messages: BTreeMap::new(), known: Vec::new() };
        replays.remember(Nonces::new(), MemoryState::at_genesis(network));
        replays
    }

    /// The state after exactly these messages, unless there is no order in which they all settle.
    /// Only under the `proved` policy does every such order give the same.
    pub(crate) fn state_at(&mut self, goal: &Nonces) -> Option<Arc<Replayed>> {
        let within = self.known.iter().filter(|known| holds_all_of(goal, &known.nonces));
        let nearest = within.max_by_key(|known| known.height())?;
        if nearest.nonces == *goal {
            return Some(nearest.clone());
        }
        let mut nonces = nearest.nonces.clone();
        let mut state = nearest.state.clone();
        while nonces != *goal {
            let (lane, outcome) = goal.iter().find_map(|(&lane, &last)| {
                let next = nonces.get(&lane).copied().unwrap_or(0);
                let message = self.messages.get(&(lane, next)).filter(|_| next < last)?;
                Some((lane, self.engine.settle(&state, message).ok()?))
            })?;
            state.apply(&outcome);
            *nonces.entry(lane).or_default() += 1;
        }
        Some(self.remember(nonces, state))
    }

    fn remember(&mut self, nonces: Nonces, state: MemoryState) -> Arc<Replayed> {
        let mut addresses = Vec::from_iter(state.balances().keys().chain(nonces.keys()).copied());
        addresses.sort_by_key(|address| address.to_bytes());
        addresses.dedup();
        let accounts = addresses.into_iter().map(|address| Leaf::Account {
            address,
            balance: state.balances().get(&address).copied().unwrap_or(0),
            nonce: nonces.get(&address).copied().unwrap_or(0),
            last_id: nonces.get(&address).map(|nonce| self.messages[&(address, nonce - 1)].id()),
        });
        let rows = state.rows().iter().map(|(key, row)| Leaf::Row { key: key.clone(), value_digest: Digest::of(row) });
        let leaves = Vec::from_iter(accounts.chain(rows));
        let tree = Tree::new(leaves.iter().map(Leaf::hash).collect()).expect("some account has the supply");
        let replayed = Arc::new(Replayed { nonces, state, leaves, tree });
        self.known.push(replayed.clone());
        replayed
    }
}

impl World {
    /// Settles afresh what came before a node's log, and then that log in its order. The result must be its state.
    pub(crate) fn replay_log(&mut self, node: Node, ledger: &Ledger) -> Result<(), StoreError> {
        let role = if matches!(node, Node::Gateway(_)) { Role::Follower } else { Role::Validator };
        let Some(before_log) = self.replays.state_at(&nonces_before_log(ledger)?) else {
            self.tally.breach(Rule::Serial, format!("the messages before {node}'s log cannot settle by themselves"));
            return Ok(());
        };
        let engine = &self.replays.engine;
        let mut state = before_log.state.clone();
        for entry in ledger.entries(ledger.log_start()?.position, usize::MAX)? {
            let settled = engine.settle(&state, &entry.message);
            let is_skipped_alike = settled.is_err() == entry.skipped;
            let outcome = settled.unwrap_or_else(|_| engine.skip(&state, &entry.message));
            let is_alike = is_skipped_alike && (role == Role::Validator || outcome.effects == entry.effects);
            self.tally
                .demand(Rule::Serial, is_alike, || format!("{node} has {} end otherwise than a replay", entry.id));
            state.apply(&outcome);
        }
        let accounts = ledger.accounts_from(&[], usize::MAX)?.into_iter();
        let balances =
            accounts.map(|(address, account)| (address, account.balance)).filter(|(_, balance)| *balance > 0);
        let rows =
            self.machine(node).disk.table(Table::State)?.into_iter().map(|(key, row)| (key.to_vec(), row.to_vec()));
        let mut is_equal = balances.eq(state.balances().clone()) && rows.eq(state.rows().clone());
        for (lane, nonce) in nonces_of(ledger)? {
            is_equal &= ledger.last_id(&lane)? == self.replays.messages.get(&(lane, nonce - 1)).map(Message::id);
        }
        self.tally
            .demand(Rule::Serial, is_equal, || format!("{node} has another state than a replay of its log gives"));
        Ok(())
    }
}
