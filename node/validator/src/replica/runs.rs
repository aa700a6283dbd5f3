//! Running messages: side by side, in the background, and no more often than needed.

use std::sync::Arc;

use fastset_protocol::{Address, Digest, Message};
use fastset_setl::{Stage, State};

use super::{
    Replica, Role,
    state::{Loaded, Reading},
};
use crate::{
    ballot::VoteChecker,
    job::{Job, JobId, Purpose},
    message::Signed,
    recent::Recent,
    run::Run,
    store::StoreError,
    view::Source,
};

/// The memory for runs that wait for step 7. One that is forgotten is made again.
const KEPT_RUNS_BYTES: usize = 32 << 20;
/// Of the runs of one slice of a batch, only so many bytes are kept.
const SLICE_RUNS_BYTES: usize = 4 << 20;
/// From this many messages on, a slice is worth another thread's time.
const LEAST_SLICE: usize = 32;

/// Runs that step 7 may use if they are still current, by the id of their message.
pub(super) type KeptRuns = Recent<Digest, Box<Run>>;

pub(super) fn kept_runs() -> KeptRuns {
    Recent::new(KEPT_RUNS_BYTES, |_, run| run.weight_bytes)
}

/// What one thread works with while it handles one slice of a batch.
pub(super) struct Slice<'a> {
    pub state: Reading<'a>,
    pub votes: VoteChecker<'a>,
    runs: Vec<(Digest, Box<Run>)>,
    runs_bytes: usize,
}

/// What a slice leaves for the replica to keep.
struct Leftovers {
    loaded: Loaded,
    runs: Vec<(Digest, Box<Run>)>,
}

impl Slice<'_> {
    fn end(self) -> Leftovers {
        Leftovers { loaded: self.state.into_loaded(), runs: self.runs }
    }

    /// Keeps a run for step 7, if there is room.
    pub(super) fn keep(&mut self, id: Digest, run: Box<Run>) {
        self.runs_bytes += run.weight_bytes;
        if self.runs.is_empty() || self.runs_bytes <= SLICE_RUNS_BYTES {
            self.runs.push((id, run));
        }
    }
}

impl Replica {
    /// Does `work` on each item, on as many threads as are worth it. All of it sees the same state.
    pub(super) fn map_in_parallel<T: Sync, R: Send>(
        &mut self,
        items: &[T],
        work: impl Fn(&Self, &mut Slice, &T) -> Result<R, StoreError> + Sync,
    ) -> Result<Vec<R>, StoreError> {
        let slices = self.schedule.map_slices(items, LEAST_SLICE, |items| {
            let mut slice = self.slice();
            let results: Result<Vec<R>, _> = items.iter().map(|item| work(self, &mut slice, item)).collect();
            (results, slice.end())
        });
        let mut all = Vec::with_capacity(items.len());
        for (results, leftovers) in slices {
            all.extend(results?);
            self.keep(leftovers);
        }
        Ok(all)
    }

    /// Does one piece of work on the core's own thread.
    pub(super) fn with_slice<R>(&mut self, work: impl FnOnce(&Self, &mut Slice) -> R) -> R {
        let mut slice = self.slice();
        let result = work(self, &mut slice);
        self.keep(slice.end());
        result
    }

    fn slice(&self) -> Slice<'_> {
        Slice {
            state: self.state.reading(),
            votes: VoteChecker::new(self.committee()),
            runs: Vec::new(),
            runs_bytes: 0,
        }
    }

    fn keep(&mut self, Leftovers { loaded, runs }: Leftovers) {
        self.state.cache(loaded);
        runs.into_iter().for_each(|(id, run)| self.runs.insert(id, run));
    }

    /// Reads from the store, side by side, those of these accounts that are not cached.
    pub fn load_accounts(&mut self, accounts: impl Iterator<Item = Address>) -> Result<(), StoreError> {
        let missing: Vec<_> = accounts.filter(|account| !self.state.is_cached(account)).collect();
        self.map_in_parallel(&missing, |_, slice, account| slice.state.account(account).map(drop)).map(drop)
    }

    /// Runs a message on the present state, and gives up after about `most_work`.
    pub(super) fn run(
        &self,
        state: &Reading,
        message: &Message,
        stage: Stage,
        most_work: u64,
    ) -> Result<Box<Run>, StoreError> {
        let attempt = |state: &dyn State| self.engine.attempt(state, message, stage, most_work);
        Run::record(state, self.height(), self.role == Role::Follower, attempt)
    }

    /// Has a message run in the background, once the present turn is committed.
    pub(super) fn start_job(&mut self, signed: Arc<Signed>, purpose: Purpose) -> JobId {
        self.last_job.0 += 1;
        let keeps_effects = self.role == Role::Follower;
        self.new_jobs.push(Job { id: self.last_job, signed, purpose, engine: self.engine.clone(), keeps_effects });
        self.last_job
    }

    /// The jobs that have been started since the last call. Call it only when all is committed.
    pub fn take_jobs(&mut self) -> Vec<Job> {
        std::mem::take(&mut self.new_jobs)
    }
}
