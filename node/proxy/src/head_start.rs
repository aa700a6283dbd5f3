//! A lone certificate goes first to the f + 1 validators that voted first, as its sender waits for only that many.
//!
//! Validators that share processors or a disk with each other, or with the gateway, would otherwise all slow down the
//! few that count. The rest get it a moment later, or with the next message, so a slow choice costs only that moment.

use fastset_validator::Backoff;

use crate::flight::Members;

/// About as long as two syncs and an answer take.
const HEAD_START_MS: u64 = 3;

pub(crate) struct HeadStart {
    leaders: Members,
    timer: Backoff,
}

impl HeadStart {
    pub(crate) fn new() -> Self {
        Self { leaders: Members::default(), timer: Backoff::new(HEAD_START_MS) }
    }

    pub(crate) fn give(&mut self, leaders: Members, now_ms: u64) {
        self.leaders = leaders;
        self.timer.succeed(now_ms + HEAD_START_MS);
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
