//! The threads that run a core's [jobs](Job), at a lower priority than everything else.

use std::{panic::AssertUnwindSafe, sync::Arc};

use parking_lot::RwLock;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

use crate::{
    job::{Finished, Job, Purpose},
    ledger::Reader,
    limits::Limits,
    schedule::thread_pool,
    store::StoreError,
};

/// At this niceness a thread gets a tenth of a busy thread's share.
const JOB_NICENESS: i32 = 10;

/// Dropping it abandons the jobs that have not begun, and waits for the others.
pub struct Background {
    /// Step 7 has threads of its own, as anyone can queue jobs for step 3 at no cost.
    settling: ThreadPool,
    validating: ThreadPool,
    /// Each job holds this while it runs.
    reader: Arc<RwLock<Option<Reader>>>,
}

impl Background {
    /// For a core that runs on a thread of this name.
    pub fn start(name: &str, reader: Reader, limits: &Limits) -> Result<Self, StoreError> {
        let pool = || {
            let builder = ThreadPoolBuilder::new().start_handler(|_| lower_priority(JOB_NICENESS));
            thread_pool(builder, format!("{name}-b"), limits.thread_count().div_ceil(2))
        };
        Ok(Self { settling: pool()?, validating: pool()?, reader: Arc::new(RwLock::new(Some(reader))) })
    }

    pub fn run(&self, job: Job, done: impl FnOnce(Result<Finished, StoreError>) + Send + 'static) {
        let pool = if job.purpose == Purpose::Settle { &self.settling } else { &self.validating };
        let reader = self.reader.clone();
        pool.spawn_fifo(move || {
            if let Some(reader) = &*reader.read() {
                let finished = std::panic::catch_unwind(AssertUnwindSafe(|| job.run(&reader.ledger())));
                done(finished.unwrap_or_else(|_| Err(StoreError::Io("the run of a message panicked".into()))));
            }
        });
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        *self.reader.write() = None;
    }
}

/// Only on Linux does a thread have a niceness of its own.
pub(crate) fn lower_priority(niceness: i32) {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::nice(niceness) {
        tracing::warn!(%error, "background work will run at the ordinary priority");
    }
    #[cfg(not(target_os = "linux"))]
    let _ = niceness;
}
