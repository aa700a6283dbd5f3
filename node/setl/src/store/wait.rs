//! What a run that has failed is waiting for.
//!
//! A run keeps a trail of what it reads. A guard that holds, or a write that succeeds, passes no value on: if what it
//! read were to change, the run could fail sooner, but would fail all the same. So their reads leave the trail.

use std::collections::BTreeMap;

use fastset_protocol::Address;

use super::{Store, place::field_and_level};
use crate::Blocked;

/// One thing that a run has read.
pub(super) enum Read {
    /// By the number of its slot.
    Row(usize),
    /// Only a balance of at least `least` could lead to another result.
    Balance { account: Address, least: u128 },
}

/// A point in a run's trail of reads.
pub(crate) struct TrailMark(usize);

impl Store<'_> {
    pub fn trail_mark(&self) -> TrailMark {
        TrailMark(self.trail.len())
    }

    /// Says that what was read since the mark has no bearing on the rest of the run.
    pub fn forget_reads(&mut self, since: TrailMark) {
        self.trail.truncate(since.0);
    }

    /// What must change before the run, which has failed, can end in another way.
    pub fn into_blocked(self) -> Blocked {
        // Any row may be what made a run too dear.
        let mut is_awaited = vec![self.meter.is_exhausted(); self.rows.len()];
        let mut balances = Vec::new();
        for read in self.trail {
            match read {
                Read::Row(number) => is_awaited[number] = true,
                Read::Balance { account, least } => balances.push((account, least)),
            }
        }
        balances.sort_unstable();
        balances.dedup_by_key(|(account, _)| *account);

        // The size that a run finds for a collection also depends on the entries that it has written.
        let mut outermost = BTreeMap::new();
        let awaited = self.rows.iter().filter(|(_, slot)| is_awaited[slot.number]);
        for (field, level) in awaited.filter_map(|(key, _)| field_and_level(key)) {
            outermost.entry(field).or_insert(level);
        }
        let is_beneath = |key| {
            field_and_level(key).is_some_and(|(field, level)| outermost.get(field).is_some_and(|&outer| outer < level))
        };
        let rows = self.rows.iter().filter(|(key, slot)| is_awaited[slot.number] || is_beneath(key));
        Blocked { rows: rows.map(|(key, _)| key.clone()).collect(), balances, work: self.meter.used() }
    }
}
