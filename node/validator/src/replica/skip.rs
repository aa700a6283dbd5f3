//! The Monotonicity Enforcement Resolution: when, under the `any` policy, step 7 passes over an invalid message.

use std::collections::VecDeque;

use fastset_protocol::{Address, Policy};

use super::{Replica, prefix_key, presettled::Heights};
use crate::{message::Signed, store::StoreError};

impl Replica {
    /// A message that was once valid here, or that an honest voter found valid in a state that this one has passed,
    /// is invalid for good and not because this replica is behind.
    pub(super) fn may_skip(&self, signed: &Signed, heights: &Heights) -> Result<bool, StoreError> {
        Ok(self.may_skip_by_heights(heights)
            || self.allows_skipping() && self.pending(signed.slot().place())?.found_valid(&signed.id()))
    }

    /// The height test: whether all that f + 1 of these voters had settled when they voted is settled here.
    pub(super) fn may_skip_by_heights(&self, heights: &Heights) -> bool {
        let passed = heights.iter().filter(|&(voter, height)| self.prefixes[voter] >= height);
        self.allows_skipping() && passed.count() > self.committee().faults()
    }

    /// Whether the lane's next message has nothing left to wait for, and is to be skipped if it is still invalid.
    pub(super) fn is_overdue(&self, lane: &Address) -> Result<bool, StoreError> {
        let waiting = self.presettled.get(&(*lane, self.account(lane)?.nonce));
        Ok(waiting.is_some_and(|waiting| self.may_skip_by_heights(&waiting.heights)))
    }

    pub(crate) fn allows_skipping(&self) -> bool {
        self.network.genesis().policy == Policy::Any
    }

    /// How many of this validator's first log entries are known to be settled here.
    pub fn prefix(&self, validator: usize) -> u64 {
        self.prefixes[validator]
    }

    /// Records that more of a validator's log is settled here, which may let invalid messages be skipped.
    pub fn extend_prefix(&mut self, validator: usize, length: u64) -> Result<(), StoreError> {
        if length <= self.prefixes[validator] {
            return Ok(());
        }
        self.prefixes[validator] = length;
        self.state.draft.write_note_lazily(&prefix_key(validator), &length);
        if !self.allows_skipping() {
            return Ok(());
        }
        let mut overdue = VecDeque::new();
        for lane in self.presettled.waits.lanes() {
            overdue.extend(self.is_overdue(&lane)?.then_some(lane));
        }
        self.settle_lanes(overdue)
    }
}
