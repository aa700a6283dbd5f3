//! How SETL's state is laid out in rows, and the changes that one run has made to them.
//!
//! A key is an account's 33 bytes, a [`Table`], and what that table adds. Rows are postcard. This is a stored format.

mod field;
mod place;
mod record;

use std::collections::BTreeMap;

use fastset_protocol::{Address, Digest};
use serde::de::DeserializeOwned;

pub(crate) use self::{
    place::Place,
    record::{Account, ContractRecord, InstanceRecord, TemplateRecord},
};
use crate::{
    State,
    fault::{Fault, Result},
    meter::{self, Meter},
    report::Code,
};

/// A row of this size is covered by the flat charge. It holds any counter, any `Int` that additions can reach in
/// practice, and the tail of any text, so other lanes cannot change what it costs to touch one.
const FLAT_ROW_BYTES: usize = 2_560;
/// How many rows one scan asks for, which bounds what is read before it is charged for.
const SCAN_ROWS: usize = 64;

#[derive(Clone, Copy)]
enum Table {
    /// What a template, contract or instance is.
    Record = 0,
    /// A contract's arguments.
    Arguments = 1,
    /// Then the field's position, how many keys follow, and those keys.
    Field = 2,
    /// Then as for `Field`, and the chunk's number: the bulk of a long `String` or `Bytes`.
    Chunk = 3,
    /// Then the digest of a claim that this account issued.
    Claim = 4,
    /// Under the zero address, then the digest of a claim that anyone issued.
    AnyClaim = 5,
}

impl Table {
    fn key(self, account: &Address, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = Vec::with_capacity(34 + parts.iter().map(|part| part.len()).sum::<usize>());
        key.extend_from_slice(&account.to_bytes());
        key.push(self as u8);
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }
}

struct Slot {
    row: Option<Vec<u8>>,
    changed: bool,
}

/// The host's state as one run sees it, with the run's own changes on top.
pub(crate) struct Store<'a> {
    state: &'a dyn State,
    rows: BTreeMap<Vec<u8>, Slot>,
    balances: BTreeMap<Address, u128>,
    pub meter: Meter,
}

fn decode<T: DeserializeOwned>(row: &[u8]) -> Result<T> {
    postcard::from_bytes(row).map_err(|_| damaged())
}

pub(crate) fn damaged() -> Fault {
    Fault::new(Code::Damaged, "the stored state is damaged, or was written by a newer release")
}

impl<'a> Store<'a> {
    pub fn new(state: &'a dyn State, meter: Meter) -> Self {
        Self { state, rows: BTreeMap::new(), balances: BTreeMap::new(), meter }
    }

    /// Moves the changes into `outcome`.
    pub fn finish(self, outcome: &mut crate::Outcome) {
        outcome.balances = self.balances.into_iter().collect();
        let changed = self.rows.into_iter().filter(|(_, slot)| slot.changed);
        outcome.writes = changed.map(|(key, slot)| (key, slot.row)).collect();
    }

    pub fn balance(&self, account: &Address) -> u128 {
        self.balances.get(account).copied().unwrap_or_else(|| self.state.balance(account))
    }

    /// Pays, or gives back the payer's balance if that is too low.
    pub fn pay(&mut self, from: Address, to: Address, amount: u128) -> Result<(), u128> {
        let held = self.balance(&from);
        self.balances.insert(from, held.checked_sub(amount).ok_or(held)?);
        // The whole supply fits in 128 bits, so this cannot saturate.
        let received = self.balance(&to).saturating_add(amount);
        self.balances.insert(to, received);
        Ok(())
    }

    pub fn settle_claim(&mut self, issuer: Address, digest: &Digest) -> Result<()> {
        self.put(claim_key(Some(issuer), digest), Some(vec![1]));
        self.put(claim_key(None, digest), Some(vec![1]));
        self.meter.charge(2 * meter::ROW)
    }

    pub fn is_settled(&mut self, issuer: Option<Address>, digest: &Digest) -> Result<bool> {
        self.meter.charge(meter::ROW)?;
        Ok(self.get(claim_key(issuer, digest))?.is_some())
    }

    /// The caller charges the flat price of a row; this adds what a large one costs.
    fn get(&mut self, key: Vec<u8>) -> Result<Option<&[u8]>> {
        let slot = self.rows.entry(key).or_insert_with_key(|key| Slot { row: self.state.get(key), changed: false });
        let excess = slot.row.as_ref().map_or(0, |row| row.len().saturating_sub(FLAT_ROW_BYTES));
        self.meter.charge(excess as u64 * meter::CODED_BYTE)?;
        Ok(slot.row.as_deref())
    }

    fn decoded<T: DeserializeOwned>(&mut self, key: Vec<u8>) -> Result<Option<T>> {
        self.get(key)?.map(decode).transpose()
    }

    fn put(&mut self, key: Vec<u8>, row: Option<Vec<u8>>) {
        self.rows.insert(key, Slot { row, changed: true });
    }

    /// The keys of the rows under `prefix`, of which there are known to be `count`, in no particular order.
    fn keys_under(&mut self, prefix: &[u8], count: u64) -> Result<Vec<Vec<u8>>> {
        self.meter.charge(count.saturating_mul(meter::ROW))?;
        let mut keys = Vec::new();
        for (key, slot) in self.rows.range(prefix.to_vec()..).take_while(|(key, _)| key.starts_with(prefix)) {
            self.meter.charge(meter::STEP)?;
            keys.extend(slot.row.is_some().then(|| key.clone()));
        }
        let mut after: Option<Vec<u8>> = None;
        while (keys.len() as u64) < count {
            let rows = self.scan(prefix, after.as_deref(), SCAN_ROWS)?;
            after = Some(rows.last().ok_or_else(damaged)?.0.clone());
            keys.extend(rows.into_iter().map(|(key, _)| key).filter(|key| !self.rows.contains_key(key)));
        }
        Ok(keys)
    }

    /// Scans the host's rows, without this run's changes.
    fn scan(&mut self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let rows = self.state.scan(prefix, after, limit);
        self.meter.charge(meter::SCAN + rows.iter().map(|(_, row)| row.len() as u64).sum::<u64>())?;
        Ok(rows)
    }
}

fn claim_key(issuer: Option<Address>, digest: &Digest) -> Vec<u8> {
    match issuer {
        Some(issuer) => Table::Claim.key(&issuer, &[&digest.0]),
        None => Table::AnyClaim.key(&Address::ZERO, &[&digest.0]),
    }
}
