//! How SETL's state is laid out in rows, and the changes that one run has made to them.
//!
//! A key is an account's 33 bytes, a [`Table`], and what that table adds. Rows are postcard. This is a stored format.
//! Checkpoints hash these rows and clients decode them, so it can never change. `docs/proofs.md` spells it out.

mod field;
mod place;
mod record;
mod wait;

use std::collections::BTreeMap;

use fastset_protocol::{Address, Digest};
use serde::de::DeserializeOwned;
use smallvec::SmallVec;

use self::wait::Read;
pub(crate) use self::{
    field::CHUNK_BYTES,
    place::{Place, address_cursor},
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
pub(crate) const FLAT_ROW_BYTES: usize = 2_560;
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

/// The most that a run has done with a row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Touch {
    /// Read by `admit` or `verify` alone, so that step 7 would not have it at hand.
    Admission,
    Read,
    Changed,
}

struct Slot {
    row: Option<Vec<u8>>,
    touch: Touch,
    /// How many slots the run had before this one.
    number: usize,
}

/// The host's state as one run sees it, with the run's own changes on top.
pub(crate) struct Store<'a> {
    state: &'a dyn State,
    rows: BTreeMap<Vec<u8>, Slot>,
    balances: BTreeMap<Address, u128>,
    pub meter: Meter,
    /// What a read counts as now.
    reading: Touch,
    /// The keys that each scan by `admit` or `verify` found, by where it began. A run pays for a scan once.
    admission_scans: BTreeMap<Vec<u8>, Vec<Vec<u8>>>,
    /// The reads that bear on how the run ends.
    trail: SmallVec<[Read; 4]>,
    /// Whether it has used the value of a balance, other than to pay.
    pub reads_balances: bool,
}

fn decode<T: DeserializeOwned>(row: &[u8]) -> Result<T> {
    postcard::from_bytes(row).map_err(|_| damaged())
}

pub(crate) fn damaged() -> Fault {
    Fault::new(Code::Damaged, "the stored state is damaged, or was written by a newer release")
}

impl<'a> Store<'a> {
    pub fn new(state: &'a dyn State, meter: Meter) -> Self {
        Self {
            state,
            rows: BTreeMap::new(),
            balances: BTreeMap::new(),
            meter,
            reading: Touch::Read,
            admission_scans: BTreeMap::new(),
            trail: SmallVec::new(),
            reads_balances: false,
        }
    }

    /// Says whether the reads that follow are those of an `admit` or `verify`, which step 7 does not make.
    pub fn set_admitting(&mut self, is_admitting: bool) {
        self.reading = if is_admitting { Touch::Admission } else { Touch::Read };
    }

    /// Moves the changes into `outcome`.
    pub fn finish(self, outcome: &mut crate::Outcome) {
        outcome.balances = self.balances.into_iter().collect();
        let changed = self.rows.into_iter().filter(|(_, slot)| slot.touch == Touch::Changed);
        outcome.writes = changed.map(|(key, slot)| (key, slot.row)).collect();
    }

    pub fn balance(&self, account: &Address) -> u128 {
        self.balances.get(account).copied().unwrap_or_else(|| self.state.balance(account))
    }

    /// A balance whose value the run goes on to use.
    pub fn read_balance(&mut self, account: Address) -> u128 {
        self.reads_balances = true;
        self.trail.push(Read::Balance { account, least: 0 });
        self.balance(&account)
    }

    /// Pays, or gives back the payer's balance if that is too low.
    pub fn pay(&mut self, from: Address, to: Address, amount: u128) -> Result<(), u128> {
        let held = self.balance(&from);
        if held < amount {
            let least = self.state.balance(&from).saturating_add(amount - held);
            self.trail.push(Read::Balance { account: from, least });
            return Err(held);
        }
        self.balances.insert(from, held - amount);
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
        let number = self.rows.len();
        let touch = self.reading;
        let slot = self.rows.entry(key).or_insert_with_key(|key| Slot { row: self.state.get(key), touch, number });
        slot.touch = slot.touch.max(touch);
        self.trail.push(Read::Row(slot.number));
        let excess = slot.row.as_ref().map_or(0, |row| row.len().saturating_sub(FLAT_ROW_BYTES));
        self.meter.charge(excess as u64 * meter::CODED_BYTE)?;
        Ok(slot.row.as_deref())
    }

    fn decoded<T: DeserializeOwned>(&mut self, key: Vec<u8>) -> Result<Option<T>> {
        self.get(key)?.map(decode).transpose()
    }

    fn put(&mut self, key: Vec<u8>, row: Option<Vec<u8>>) {
        let number = self.rows.len();
        let slot = self.rows.entry(key).or_insert(Slot { row: None, touch: Touch::Changed, number });
        slot.row = row;
        slot.touch = Touch::Changed;
    }

    /// The keys of the rows under `prefix`, of which there are known to be `count`, in no particular order.
    ///
    /// Rows that the run has at hand need no scan. Those that only `admit` or `verify` has read do not count as such
    /// for other code, so step 3 makes every scan that step 7 will.
    fn keys_under(&mut self, prefix: &[u8], count: u64) -> Result<Vec<Vec<u8>>> {
        self.meter.charge(count.saturating_mul(meter::ROW))?;
        let reading = self.reading;
        let is_at_hand = |slot: &Slot| slot.touch >= reading;
        let mut keys = Vec::new();
        for (key, slot) in self.rows.range(prefix.to_vec()..).take_while(|(key, _)| key.starts_with(prefix)) {
            self.meter.charge(meter::STEP)?;
            keys.extend((is_at_hand(slot) && slot.row.is_some()).then(|| key.clone()));
        }
        let mut after: Option<Vec<u8>> = None;
        while (keys.len() as u64) < count {
            let found = self.scan_keys(prefix, after.as_deref())?;
            after = Some(found.last().ok_or_else(damaged)?.clone());
            keys.extend(found.into_iter().filter(|key| !self.rows.get(key).is_some_and(is_at_hand)));
        }
        Ok(keys)
    }

    /// The keys of the host's next rows under `prefix`.
    fn scan_keys(&mut self, prefix: &[u8], after: Option<&[u8]>) -> Result<Vec<Vec<u8>>> {
        let start = after.unwrap_or(prefix);
        if let Some(keys) = self.admission_scans.remove(start) {
            return Ok(keys);
        }
        let keys: Vec<_> = self.scan(prefix, after, SCAN_ROWS)?.into_iter().map(|(key, _)| key).collect();
        if self.reading == Touch::Admission {
            self.admission_scans.insert(start.to_vec(), keys.clone());
        }
        Ok(keys)
    }

    /// Scans the host's rows, without this run's changes.
    fn scan(&mut self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let rows = self.state.scan(prefix, after, limit);
        self.meter.charge_scan(rows.iter().map(|(_, row)| row.len() as u64).sum())?;
        Ok(rows)
    }
}

fn claim_key(issuer: Option<Address>, digest: &Digest) -> Vec<u8> {
    match issuer {
        Some(issuer) => Table::Claim.key(&issuer, &[&digest.0]),
        None => Table::AnyClaim.key(&Address::ZERO, &[&digest.0]),
    }
}
