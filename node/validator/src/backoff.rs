//! When to try again.

/// A time to act, which moves further off with each failure in a row.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    longest_ms: u64,
    delay_ms: u64,
    due_ms: u64,
}

impl Backoff {
    pub(crate) const FIRST_DELAY_MS: u64 = 50;

    /// It starts out due.
    pub const fn new(longest_ms: u64) -> Self {
        Self { longest_ms, delay_ms: 0, due_ms: 0 }
    }

    /// A time further off than the longest delay means that the clock was set back, and counts as due.
    pub fn is_due(&self, now_ms: u64) -> bool {
        self.due_ms <= now_ms || self.due_ms - now_ms > self.longest_ms
    }

    /// How long until it is due, if it is not yet.
    pub fn left_ms(&self, now_ms: u64) -> Option<u64> {
        (!self.is_due(now_ms)).then(|| self.due_ms - now_ms)
    }

    pub fn is_failing(&self) -> bool {
        self.delay_ms > 0
    }

    pub fn fail(&mut self, now_ms: u64) {
        self.delay_ms = (self.delay_ms * 2).clamp(Self::FIRST_DELAY_MS, self.longest_ms);
        self.due_ms = now_ms + self.delay_ms;
    }

    /// Forgets the failures, and is next due at this time.
    pub fn succeed(&mut self, due_ms: u64) {
        self.delay_ms = 0;
        self.due_ms = due_ms;
    }
}
