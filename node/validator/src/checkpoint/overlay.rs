//! A pinned state with further messages settled on top of it, in memory.

use std::{collections::BTreeMap, ops::Range};

use fastset_protocol::Address;
use fastset_setl::{Ending, Engine, Stage, State};

use super::SnapshotRow;
use crate::{
    ledger::Ledger,
    message::Slot,
    rows::AccountRow,
    run::Run,
    store::{Bytes, Overlaid, Page, StoreError, Table, walk_overlaid},
    view::{Account, Source},
};

/// The memory that an overlay may take.
const MAX_BYTES: usize = 256 << 20;
/// What an account or a row costs to hold, beyond its key and value.
const ROW_OVERHEAD_BYTES: usize = 160;

pub(super) struct Overlay {
    pin: Ledger,
    accounts: BTreeMap<Address, AccountRow>,
    rows: Overlaid,
    bytes: usize,
}

impl Overlay {
    /// Applies, in their order, those of these messages that the pin lacks. They have all settled in `later`.
    /// It fails unless the result holds exactly `height` messages.
    pub(super) fn new(
        pin: Ledger,
        slots: &[Slot],
        later: &Ledger,
        engine: &Engine,
        height: u64,
    ) -> Result<Self, String> {
        let mut settled = pin.height().map_err(|error| error.to_string())?;
        let mut overlay = Self { pin, accounts: BTreeMap::new(), rows: Overlaid::new(), bytes: 0 };
        for slot in slots {
            match overlay.apply(slot, later, engine).map_err(|error| error.to_string())? {
                Applied::Done => settled += 1,
                Applied::AlreadyThere => {}
                Applied::Invalid => return Err("the leader's log is in no order that could have settled".into()),
            }
            if overlay.bytes > MAX_BYTES {
                return Err(format!("the messages between the pin and the cut change over {MAX_BYTES} bytes"));
            }
        }
        if settled != height {
            return Err("the leader lacked messages that were pinned here, or its clock is ahead".into());
        }
        Ok(overlay)
    }

    fn apply(&mut self, slot: &Slot, later: &Ledger, engine: &Engine) -> Result<Applied, StoreError> {
        let next_nonce = self.account(&slot.account)?.nonce;
        if slot.nonce < next_nonce {
            return Ok(Applied::AlreadyThere);
        }
        let position = later.position_at(&slot.account, slot.nonce)?.filter(|_| slot.nonce == next_nonce);
        let Some(entry) = position.map(|position| later.entry(position)).transpose()?.flatten() else {
            return Ok(Applied::Invalid);
        };
        let attempt = |state: &dyn State| engine.attempt(state, &entry.message, Stage::Settle, u64::MAX);
        let run = Run::record(self, 0, false, attempt)?;
        let Ending::Valid { outcome, .. } = run.ending else { return Ok(Applied::Invalid) };
        for used in run.balances.iter().filter(|used| used.after != used.before) {
            self.account_mut(used.account)?.account.balance = used.after;
        }
        self.account_mut(slot.account)?.advance(entry.id);
        for (key, value) in outcome.writes {
            let value_bytes = |value: &Option<Bytes>| value.as_ref().map_or(0, |value| value.len());
            let value = value.map(Bytes::from);
            self.bytes += ROW_OVERHEAD_BYTES + key.len() + value_bytes(&value);
            if let Some(old) = self.rows.insert(Bytes::new(&key), value) {
                self.bytes -= ROW_OVERHEAD_BYTES + key.len() + value_bytes(&old);
            }
        }
        Ok(Applied::Done)
    }

    fn account_mut(&mut self, address: Address) -> Result<&mut AccountRow, StoreError> {
        use std::collections::btree_map::Entry;
        Ok(match self.accounts.entry(address) {
            Entry::Occupied(held) => held.into_mut(),
            Entry::Vacant(free) => {
                self.bytes += ROW_OVERHEAD_BYTES;
                free.insert(AccountRow::read(&*self.pin.rows, &address)?)
            }
        })
    }

    /// Shows every row of the state, in the order of the tree's leaves.
    pub(super) fn for_each_row(
        self,
        mut show: impl FnMut(SnapshotRow) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let account = |(address, row): (Address, AccountRow)| {
            let row = (row != AccountRow::default()).then(|| SnapshotRow::of_account(address, row));
            (Bytes::new(&address.to_bytes()), row)
        };
        merge(&self.pin, Table::Accounts, self.accounts.into_iter().map(account), &mut show)?;
        let row = |(key, value): (Bytes, Option<Bytes>)| {
            let row = value.map(|value| SnapshotRow::of_setl(&key, &value));
            (key, row)
        };
        merge(&self.pin, Table::State, self.rows.into_iter().map(row), &mut show)
    }
}

enum Applied {
    Done,
    AlreadyThere,
    Invalid,
}

/// Shows the rows that sorted changes leave in one of a pin's tables. A change with no row is a removal.
fn merge(
    pin: &Ledger,
    table: Table,
    changes: impl Iterator<Item = (Bytes, Option<SnapshotRow>)>,
    show: &mut impl FnMut(SnapshotRow) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let mut changes = changes.peekable();
    pin.rows.scan_all(table, &mut |key, value| {
        let mut is_replaced = false;
        while let Some((changed, row)) = changes.next_if(|(changed, _)| **changed <= *key) {
            is_replaced = *changed == *key;
            row.map_or(Ok(()), &mut *show)?;
        }
        if !is_replaced {
            show(SnapshotRow::from_stored(table, key, value)?)?;
        }
        Ok(true)
    })?;
    changes.filter_map(|(_, row)| row).try_for_each(show)
}

impl Source for Overlay {
    fn account(&self, address: &Address) -> Result<Account, StoreError> {
        self.accounts.get(address).map_or_else(|| self.pin.account(address), |row| Ok(row.account))
    }

    fn row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.rows.get(key).map_or_else(|| self.pin.row(key), |changed| Ok(changed.clone()))
    }

    fn page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        walk_overlaid(&*self.pin.rows, &self.rows, range, limit, || {})
    }
}
