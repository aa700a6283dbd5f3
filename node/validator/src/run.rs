//! One run of a message, with a record of what it depended on.
//!
//! The record lets a run be made anywhere, on any state: on another thread, in the background, or at step 3 for step 7.
//! If nothing that it depended on has changed since, it stands for a run on the present state.

use std::{cell::RefCell, hash::BuildHasher};

use fastset_protocol::Address;
use fastset_setl::{Effect, Ending, State};
use foldhash::fast::RandomState;
use smallvec::SmallVec;

use crate::{
    store::StoreError,
    view::{Source, with_state},
};

/// What a run costs to hold, beyond its lists.
const OVERHEAD_BYTES: usize = 512;
/// The same for one row that it writes.
const ROW_OVERHEAD_BYTES: usize = 64;

/// Stands for a row's key. Two keys may share one, which costs only a needless run.
pub(crate) type RowMark = u64;

pub(crate) fn row_mark(key: &[u8]) -> RowMark {
    // Seeded at random, so that nobody can choose keys which share a mark.
    static HASHER: std::sync::LazyLock<RandomState> = std::sync::LazyLock::new(RandomState::default);
    HASHER.hash_one(key)
}

/// An account whose balance a run looked at.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BalanceUse {
    pub account: Address,
    pub before: u128,
    pub after: u128,
    pays: bool,
}

#[derive(Debug)]
pub struct Run {
    pub(crate) ending: Ending,
    /// The length of the log in the state that it ran on.
    pub(crate) height: u64,
    /// The rows that it read or wrote. A scan also reads its collection's counter, which any change to that writes.
    pub(crate) rows: SmallVec<[RowMark; 6]>,
    /// In order of address.
    pub(crate) balances: SmallVec<[BalanceUse; 2]>,
    pub(crate) weight_bytes: usize,
}

impl Run {
    /// Has `run` use the state of this height. A validator has no use for effects, and so drops them.
    pub(crate) fn record(
        state: &dyn Source,
        height: u64,
        keeps_effects: bool,
        run: impl FnOnce(&dyn State) -> Ending,
    ) -> Result<Box<Self>, StoreError> {
        with_state(state, |state| {
            let recorder = Recorder { state, rows: RefCell::default(), balances: RefCell::default() };
            let ending = run(&recorder);
            let rows = recorder.rows.into_inner();
            let mut balances = recorder.balances.into_inner();
            balances.sort_unstable_by_key(|used| used.account);
            balances.dedup_by_key(|used| used.account);
            let mut run = Box::new(Self { ending, height, rows, balances, weight_bytes: OVERHEAD_BYTES });
            run.record_changes(keeps_effects);
            run
        })
    }

    fn record_changes(&mut self, keeps_effects: bool) {
        if let Ending::Valid { outcome, .. } = &mut self.ending {
            let mut edit = |account: &Address, edit: &dyn Fn(&mut BalanceUse)| {
                let index = self.balances.binary_search_by_key(account, |used| used.account);
                edit(&mut self.balances[index.expect("a payment looks at both balances")]);
            };
            for (account, after) in std::mem::take(&mut outcome.balances) {
                edit(&account, &|used| used.after = after);
            }
            for effect in &outcome.effects {
                if let Effect::Fee { from, .. } | Effect::Transfer { from, .. } = effect {
                    edit(from, &|used| used.pays = true);
                }
            }
            for (key, row) in &outcome.writes {
                self.rows.push(row_mark(key));
                self.weight_bytes += ROW_OVERHEAD_BYTES + key.len() + row.as_ref().map_or(0, Vec::len);
            }
            if !keeps_effects {
                outcome.effects = Vec::new();
            }
            let values_bytes =
                postcard::serialize_with_flavor(&outcome.effects, postcard::ser_flavors::Size::default());
            self.weight_bytes += size_of_val(&outcome.effects[..]) + values_bytes.unwrap_or(0);
        }
        if self.ending == Ending::Interrupted {
            // It is no less heavy for a change to what it had read so far.
            self.rows.clear();
            self.balances.clear();
        }
        if let Ending::Blocked(blocked) = &self.ending {
            self.rows.extend(blocked.rows.iter().map(|key| row_mark(key)));
            self.weight_bytes += blocked.rows.iter().map(|key| ROW_OVERHEAD_BYTES + key.len()).sum::<usize>();
        }
        self.weight_bytes += size_of_val(&self.rows[..]) + size_of_val(&self.balances[..]);
    }

    /// Whether the run would end the same way with these balances, and so move the same amounts.
    ///
    /// Payments to an account commute, so a busy recipient makes no run stale.
    pub(crate) fn holds_with(
        &self,
        balance_of: impl Fn(&Address) -> Result<u128, StoreError>,
    ) -> Result<bool, StoreError> {
        let only_pays = matches!(self.ending, Ending::Valid { reads_balances: false, .. });
        for used in self.balances.iter().filter(|used| used.pays || !only_pays) {
            let now = balance_of(&used.account)?;
            if now < used.before || now > used.before && !only_pays {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

struct Recorder<'a> {
    state: &'a dyn State,
    rows: RefCell<SmallVec<[RowMark; 6]>>,
    balances: RefCell<SmallVec<[BalanceUse; 2]>>,
}

impl State for Recorder<'_> {
    fn balance(&self, account: &Address) -> u128 {
        let before = self.state.balance(account);
        self.balances.borrow_mut().push(BalanceUse { account: *account, before, after: before, pays: false });
        before
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.rows.borrow_mut().push(row_mark(key));
        self.state.get(key)
    }

    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        self.state.scan(prefix, after, limit)
    }
}
