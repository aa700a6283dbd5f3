//! Flights that failed to reach one validator even in a request of their own.
//!
//! They are kept out of other requests, which they might fail too, and are tried again one at a time.

use std::collections::BTreeMap;

use fastset_validator::{Backoff, Place};

/// The longest pause after a request has failed.
pub(super) const LONGEST_BACKOFF_MS: u64 = 1000;

pub(super) struct Blocked {
    /// How often each has failed. There are no more than there are flights.
    failures: BTreeMap<Place, u32>,
    timer: Backoff,
}

impl Blocked {
    pub(super) fn new() -> Self {
        Self { failures: BTreeMap::new(), timer: Backoff::new(LONGEST_BACKOFF_MS) }
    }

    pub(super) fn contains(&self, place: &Place) -> bool {
        self.failures.contains_key(place)
    }

    pub(super) fn places(&self) -> impl Iterator<Item = &Place> {
        self.failures.keys()
    }

    pub(super) fn remove(&mut self, place: &Place) {
        self.failures.remove(place);
    }

    pub(super) fn fail(&mut self, place: Place, now_ms: u64) {
        let failures = self.failures.entry(place).or_default();
        *failures = failures.saturating_add(1);
        self.timer.fail(now_ms);
    }

    /// Ends the pause, as the way may be open again.
    pub(super) fn try_now(&mut self) {
        self.timer.succeed(0);
    }

    /// The one to try now, if it is time: the one that has failed least, so that hopeless ones hold up no other.
    pub(super) fn next(&mut self, is_needed: impl Fn(&Place) -> bool, now_ms: u64) -> Option<Place> {
        if !self.timer.is_due(now_ms) {
            return None;
        }
        self.failures.retain(|place, _| is_needed(place));
        if self.failures.is_empty() {
            self.timer.succeed(0);
        }
        self.failures.iter().min_by_key(|(_, failures)| **failures).map(|(place, _)| *place)
    }
}
