//! How heavy a request to one validator may be. A reverse proxy or a slow line may pass far less than the validator takes.

use fastset_validator::{Backoff, TARGET_EXCHANGE_BYTES};

/// About the weight of one short message. A request holds at least one message, whatever the budget.
const LEAST_BYTES: usize = 1024;
/// How long a limit on size is believed. Its operator may have raised it by then.
const LIMIT_STANDS_MS: u64 = 60_000;

/// It halves with each failure, and doubles with each success up to the limit that was last met.
pub(super) struct Budget {
    bytes: usize,
    limit_bytes: usize,
    limit_expiry: Backoff,
}

impl Budget {
    pub(super) fn new() -> Self {
        Self {
            bytes: TARGET_EXCHANGE_BYTES,
            limit_bytes: TARGET_EXCHANGE_BYTES,
            limit_expiry: Backoff::new(LIMIT_STANDS_MS),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn grow(&mut self, now_ms: u64) {
        if self.limit_expiry.is_due(now_ms) {
            self.limit_bytes = TARGET_EXCHANGE_BYTES;
        }
        self.bytes = (2 * self.bytes).min(self.limit_bytes);
    }

    /// A request of this weight has failed. It tells whether the next can be lighter.
    pub(super) fn shrink(&mut self, failed_bytes: usize) -> bool {
        let before = self.bytes;
        self.bytes = (before.min(failed_bytes) / 2).max(LEAST_BYTES);
        self.bytes < before
    }

    /// A request of this weight was refused for its size.
    pub(super) fn limit(&mut self, refused_bytes: usize, now_ms: u64) {
        self.limit_bytes = (refused_bytes / 2).clamp(LEAST_BYTES, self.limit_bytes);
        self.limit_expiry.succeed(now_ms + LIMIT_STANDS_MS);
    }
}

/// What is left of the budget, while one request is filled.
pub(super) struct Room {
    pub budget_bytes: usize,
    pub bytes: usize,
    is_full: bool,
}

impl Room {
    pub(super) fn new(budget: &Budget) -> Self {
        Self { budget_bytes: budget.bytes(), bytes: 0, is_full: false }
    }

    /// Counts an item if it fits or is the first. Once one has been left out, none may overtake it.
    pub(super) fn takes(&mut self, weight_bytes: usize) -> bool {
        self.is_full |= self.bytes > 0 && self.bytes + weight_bytes > self.budget_bytes;
        if !self.is_full {
            self.bytes += weight_bytes;
        }
        !self.is_full
    }
}
