//! A lone message goes first to only as many validators as its sender waits for: n - f to vote, and then the f + 1
//! that voted first to hold the certificate.
//!
//! Validators that share processors or a disk with each other, or with the gateway, would otherwise slow down the few
//! that count. The rest are sent it a moment later, so a slow or faulty choice costs only that moment.

use fastset_protocol::Committee;
use fastset_validator::Backoff;

use crate::flight::Members;

/// About as long as two syncs and an answer take.
const HEAD_START_MS: u64 = 3;

pub(crate) struct HeadStart {
    leaders: Members,
    timer: Backoff,
    /// Where the last choice of a quorum began.
    first: usize,
}

impl HeadStart {
    pub(crate) fn new() -> Self {
        Self { leaders: Members::default(), timer: Backoff::new(HEAD_START_MS), first: 0 }
    }

    pub(crate) fn give(&mut self, leaders: Members, now_ms: u64) {
        self.leaders = leaders;
        self.timer.succeed(now_ms + HEAD_START_MS);
    }

    /// Gives it to n - f validators that are free, if there are so many. They take turns, so that all keep voting.
    pub(crate) fn give_to_quorum(&mut self, committee: &Committee, is_free: impl Fn(usize) -> bool, now_ms: u64) {
        let size = committee.size();
        let mut leaders = Members::default();
        self.first = (self.first + 1) % size;
        let free = (self.first..size).chain(0..self.first).filter(|&validator| is_free(validator));
        free.take(committee.quorum()).for_each(|validator| leaders.set(validator, true));
        if leaders.count() == committee.quorum() {
            self.give(leaders, now_ms);
        }
    }

    pub(crate) fn end(&mut self) {
        self.timer.succeed(0);
    }

    pub(crate) fn holds_back(&self, validator: usize, now_ms: u64) -> bool {
        !self.leaders.has(validator) && !self.timer.is_due(now_ms)
    }

    /// How long it has still to run, if it is running.
    pub(crate) fn left_ms(&self, now_ms: u64) -> Option<u64> {
        self.timer.left_ms(now_ms)
    }
}
