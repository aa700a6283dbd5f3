//! What SETL asks of its host: balances, and a flat store of rows.

use std::{collections::BTreeMap, ops::Bound};

use fastset_protocol::{Address, Network};

use crate::Outcome;

/// Settled state. No method can fail: a host that meets a fault remembers it and discards the result of the run.
///
/// Every key starts with the 33 bytes of the account that it belongs to, and is shorter than 1 KiB. Equal states
/// are equal rows, whatever the order that built them.
pub trait State {
    /// The native balance, which is zero for an account never seen.
    fn balance(&self, account: &Address) -> u128;

    fn get(&self, key: &[u8]) -> Option<Vec<u8>>;

    /// Up to `limit` rows whose keys start with `prefix` and come after the whole key `after`, in ascending order.
    ///
    /// A run scans only when it uses a set or map whole. It also calls `get` on the collection's counter and on each
    /// row found, so a host that watches the keys passed to `get` learns of any change to what was scanned.
    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)>;
}

/// A whole state in memory, for tests and simulations.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct MemoryState {
    balances: BTreeMap<Address, u128>,
    rows: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl MemoryState {
    /// The state that a network starts in.
    pub fn at_genesis(network: &Network) -> Self {
        let mut state = Self::default();
        network.genesis().balances.iter().for_each(|entry| state.set_balance(entry.address, entry.amount));
        state
    }

    pub fn set_balance(&mut self, account: Address, amount: u128) {
        match amount {
            0 => self.balances.remove(&account),
            _ => self.balances.insert(account, amount),
        };
    }

    /// Makes the changes of a run.
    pub fn apply(&mut self, outcome: &Outcome) {
        outcome.balances.iter().for_each(|&(account, amount)| self.set_balance(account, amount));
        for (key, row) in &outcome.writes {
            match row {
                Some(row) => self.rows.insert(key.clone(), row.clone()),
                None => self.rows.remove(key),
            };
        }
    }

    /// Every balance that is not zero.
    pub fn balances(&self) -> &BTreeMap<Address, u128> {
        &self.balances
    }

    pub fn rows(&self) -> &BTreeMap<Vec<u8>, Vec<u8>> {
        &self.rows
    }
}

impl State for MemoryState {
    fn balance(&self, account: &Address) -> u128 {
        self.balances.get(account).copied().unwrap_or(0)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.rows.get(key).cloned()
    }

    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let start = after.filter(|after| *after >= prefix).map_or(Bound::Included(prefix), Bound::Excluded);
        let rows = self.rows.range::<[u8], _>((start, Bound::Unbounded));
        rows.take_while(|(key, _)| key.starts_with(prefix)).take(limit).map(|(k, v)| (k.clone(), v.clone())).collect()
    }
}
