//! What every handler is given: the data's sources, and the limits on costly work.

use std::{ops::Deref, sync::Arc, time::Duration};

use fastset_index::{Index, Queue};
use fastset_proxy::Proxy;
use fastset_setl::{Engine, State};
use fastset_validator::Ledger;
use tokio::sync::Semaphore;

use crate::{failure::Failure, surveys::Surveys};

const MAX_READS: usize = 8;
/// One at a time, so that strangers' code takes at most one core from settlement.
const MAX_RUNS: usize = 1;
/// How long work waits for its turn before the page says that the explorer is busy.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// How the explorer is set up.
#[derive(Clone, Debug)]
pub struct Settings {
    pub(crate) development: bool,
    pub(crate) max_exports: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { development: false, max_exports: 4 }
    }
}

impl Settings {
    /// Whether the network's money is worthless. Only then do pages offer to sign with keys kept in the browser.
    pub fn development(self, development: bool) -> Self {
        Self { development, ..self }
    }

    /// How many CSV exports may stream at once: 4, unless this is set.
    pub fn max_exports(self, max_exports: usize) -> Self {
        Self { max_exports: max_exports.min(Semaphore::MAX_PERMITS), ..self }
    }
}

#[derive(Clone)]
pub(crate) struct Site(Arc<Sources>);

pub(crate) struct Sources {
    pub(crate) proxy: Proxy,
    pub(crate) index: Index,
    pub(crate) queue: Queue,
    pub(crate) settings: Settings,
    pub(crate) surveys: Surveys,
    pub(crate) exports: Arc<Semaphore>,
    reads: Arc<Semaphore>,
    runs: Arc<Semaphore>,
}

impl Deref for Site {
    type Target = Sources;

    fn deref(&self) -> &Sources {
        &self.0
    }
}

/// The kinds of SETL work. Each has a queue of its own, so that costly queries hold up no other page.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// Describing a contract, or reading its fields.
    Read,
    /// Running a stranger's code, which the engine's work limit bounds.
    Run,
}

impl Site {
    pub(crate) fn new(proxy: Proxy, index: Index, queue: Queue, settings: Settings) -> Self {
        let [exports, reads, runs] = [settings.max_exports, MAX_READS, MAX_RUNS].map(Semaphore::new).map(Arc::new);
        Self(Arc::new(Sources { proxy, index, queue, settings, surveys: Surveys::default(), exports, reads, runs }))
    }

    /// Waits until the follower has all that any gateway on the same index has answered `settled` for.
    pub(crate) async fn catch_up(&self) {
        if self.index.is_shared() {
            // Without the database, this gateway's own state is still right as far as it goes.
            let _ = self.index.sync().await;
        }
    }

    pub(crate) async fn ledger(&self) -> Ledger {
        self.catch_up().await;
        self.proxy.ledger()
    }

    /// Does SETL work on the settled state, away from the threads that serve requests.
    pub(crate) async fn setl<T: Send + 'static>(
        &self,
        kind: Work,
        work: impl FnOnce(&Engine, &dyn State) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let queue = match kind {
            Work::Read => self.reads.clone(),
            Work::Run => self.runs.clone(),
        };
        let Ok(Ok(turn)) = tokio::time::timeout(MAX_WAIT, queue.acquire_owned()).await else {
            return Err(Failure::busy("Too many people are asking about contracts at once. Try again in a moment."));
        };
        let proxy = self.proxy.clone();
        let working = tokio::task::spawn_blocking(move || {
            // The turn is held here, so that a reader who hangs up does not free it early.
            let _turn = turn;
            proxy.ledger().with_state(|state| work(proxy.engine(), state))
        });
        Ok(working.await.map_err(Failure::internal)??)
    }
}
