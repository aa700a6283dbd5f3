//! The threads on which a running validator does its chores, and reads its snapshots for others.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread::JoinHandle,
};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::{Chore, ChoreDone, Library};
use crate::{
    background::lower_priority,
    request::{Callback, LinkError, Request},
    schedule::{STACK_BYTES, thread_pool},
    store::StoreError,
};

/// At this niceness a thread gets a third of a busy thread's share, so that a snapshot is written even under full load.
const CHORE_NICENESS: i32 = 5;
/// The most requests for pieces and proofs that may wait. Past this they are refused as overload.
const MAX_WAITING_READS: usize = 256;

/// A thread for each chore, of which a core has at most two out. Dropping it waits for them, as they hold the store.
#[derive(Default)]
pub(crate) struct ChoreThreads(Vec<JoinHandle<()>>);

impl ChoreThreads {
    pub(crate) fn run(
        &mut self,
        chore: Chore,
        done: impl FnOnce(ChoreDone) + Send + 'static,
    ) -> Result<(), StoreError> {
        self.0.retain(|thread| !thread.is_finished());
        let thread = std::thread::Builder::new().name("checkpoint".into()).stack_size(STACK_BYTES).spawn(|| {
            lower_priority(CHORE_NICENESS);
            done(chore.run());
        });
        self.0.push(thread.map_err(|error| StoreError::Io(format!("a thread cannot be started: {error}")))?);
        Ok(())
    }
}

impl Drop for ChoreThreads {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Answers requests for pieces and proofs.
pub(crate) struct LibraryThread {
    library: Library,
    pool: ThreadPool,
    waiting: Arc<AtomicUsize>,
}

impl LibraryThread {
    pub(crate) fn start(name: &str, library: Library) -> Result<Self, StoreError> {
        let pool = thread_pool(ThreadPoolBuilder::new(), format!("{name}-s"), 1)?;
        Ok(Self { library, pool, waiting: Arc::default() })
    }

    pub(crate) fn answer(&self, request: Request, done: Callback) {
        if self.waiting.fetch_add(1, SeqCst) >= MAX_WAITING_READS {
            self.waiting.fetch_sub(1, SeqCst);
            return done(Err(LinkError::Overloaded));
        }
        let library = self.library.clone();
        let waiting = self.waiting.clone();
        self.pool.spawn_fifo(move || {
            let reply = library.answer(&request);
            waiting.fetch_sub(1, SeqCst);
            done(Ok(reply));
        });
    }
}
