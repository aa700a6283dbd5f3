//! Slow work on a pinned store, which a core hands out so that no vote waits for it.

use std::{fmt, panic::AssertUnwindSafe};

use super::snapshot::Snapshot;

/// Each must be run, and its result given back to its core.
pub struct Chore(Box<dyn FnOnce() -> Outcome + Send>);

/// A chore's result.
pub struct ChoreDone(pub(super) Outcome);

/// A chore that fails says why. That costs a period or puts off a pruning, and does not stop the node.
pub(super) enum Outcome {
    Written(Result<Snapshot, String>),
    VotesSaved(Result<(), String>),
}

impl Chore {
    pub(super) fn new<T: 'static>(
        to_outcome: fn(Result<T, String>) -> Outcome,
        work: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Self {
        let guarded = || std::panic::catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("it panicked".into()));
        Self(Box::new(move || to_outcome(guarded())))
    }

    pub fn run(self) -> ChoreDone {
        ChoreDone(self.0())
    }
}

impl fmt::Debug for Chore {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Chore")
    }
}
