//! The index's handle: starting and stopping it, and waiting until it is level with the follower.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Mutex, Notify, watch},
    task::JoinHandle,
    time::{Instant, timeout, timeout_at},
};

use crate::{
    Follower, HistoryStart, Location, Tuning,
    database::{Database, Session, Store, sql},
    error::{Error, Result},
    postings::Hasher,
    prune::Pruner,
    write::{Stage, Writer},
};

/// The longest that a read waits for the index and the follower to come level.
const SYNC_TIMEOUT: Duration = Duration::from_secs(5);
/// The longest that a shutdown waits for a commit. One that is cut short is done again at the next start.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// How far the writer has come.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// The name of the gateway's rows in the database.
    pub(crate) name: u64,
    /// How far the follower's log is indexed.
    pub(crate) position: u64,
    /// The newest sequence number that the writer has seen in the database.
    pub(crate) head: u64,
    /// The follower has settled every message up to this sequence number, and readers see none beyond it.
    /// It falls short of `head` only when another gateway has written messages that this one lacks so far.
    pub(crate) held: u64,
    pub(crate) hasher: Hasher,
    /// What is being copied from the state, while anything is.
    pub(crate) seeding: Option<Stage>,
    /// Why the writer is stuck, while it is.
    pub(crate) failure: Option<Error>,
}

/// What the writer and the readers both use.
pub(crate) struct Shared {
    pub(crate) database: Database,
    pub(crate) follower: Box<dyn Follower>,
    pub(crate) height: watch::Receiver<u64>,
    pub(crate) progress: watch::Sender<Progress>,
    /// `held`, for streams.
    pub(crate) newest: watch::Sender<u64>,
    /// Readers see no message up to here.
    pub(crate) start: watch::Sender<HistoryStart>,
    /// A reader is waiting for a commit.
    pub(crate) wanted: Notify,
}

/// Lists, histories and totals of settled messages. Cheap to clone.
///
/// Each message has a sequence number, from 1. Numbers are left out only where a follower has installed a snapshot.
/// Every list first waits until the index holds all that the follower held when it was asked for, so it shows every
/// message that the gateway has answered `settled`, back to the [start of its history](Self::history_start).
#[derive(Clone)]
pub struct Index {
    pub(crate) shared: Arc<Shared>,
    /// The writer stops when this is set, or when the last handle is dropped.
    stop: watch::Sender<bool>,
    writer: Arc<Mutex<Option<JoinHandle<()>>>>,
}

impl Index {
    /// Opens the index, creating it if there is none, and keeps it up with `follower`, which is a
    /// [`Proxy`](fastset_proxy::Proxy). An index of another network or a newer format is refused and left as it is.
    pub async fn start(location: &Location, follower: impl Follower) -> Result<Self> {
        Self::start_tuned(location, Box::new(follower), Tuning::default()).await
    }

    #[doc(hidden)]
    pub async fn start_tuned(location: &Location, follower: Box<dyn Follower>, tuning: Tuning) -> Result<Self> {
        follower.keep_log_from(0);
        let shared = Arc::new(Shared {
            database: Database::open(location, Store::Index).await?,
            height: follower.height(),
            follower,
            progress: watch::Sender::default(),
            newest: watch::Sender::default(),
            start: watch::Sender::default(),
            wanted: Notify::new(),
        });
        match Writer::attach(shared.clone(), location.clone(), tuning).await {
            Ok(writer) => {
                writer.publish();
                let (stop, stopped) = watch::channel(false);
                let pruner = Pruner::new(shared.clone(), &tuning);
                let task = tokio::spawn(async move {
                    tokio::select! {
                        () = writer.run(stopped) => {}
                        () = pruner.run() => {}
                    }
                });
                Ok(Self { shared, stop, writer: Arc::new(Mutex::new(Some(task))) })
            }
            Err(error) => {
                shared.database.close().await;
                Err(error)
            }
        }
    }

    /// Stops the writer and closes the database. Later reads on any clone fail.
    pub async fn shutdown(&self) {
        self.stop.send_replace(true);
        if let Some(mut writer) = self.writer.lock().await.take()
            && timeout(SHUTDOWN_TIMEOUT, &mut writer).await.is_err()
        {
            writer.abort();
            writer.await.ok();
        }
        self.shared.progress.send_modify(|progress| progress.failure = Some(Error::stopped()));
        self.shared.database.close().await;
    }

    /// The newest sequence number that reads can show, or zero.
    pub fn position(&self) -> u64 {
        *self.shared.newest.borrow()
    }

    /// Follows [`position`](Self::position). While any such receiver lives, commits come as promptly as they can
    /// without slowing the gateway.
    pub fn watch(&self) -> watch::Receiver<u64> {
        self.shared.newest.subscribe()
    }

    /// How many messages reads have yet to show: the follower's that are not indexed, and those that other gateways
    /// have indexed and the follower is not known to hold.
    pub fn lag(&self) -> u64 {
        self.shared.lag()
    }

    /// False from when the database fails until it works again.
    pub fn is_available(&self) -> bool {
        self.shared.progress.borrow().failure.is_none()
    }

    /// Whether other gateways may use the same database.
    pub fn is_shared(&self) -> bool {
        self.shared.database.is_shared()
    }

    /// Waits until the index holds all that the follower holds now, and gives the [`position`](Self::position).
    ///
    /// On a shared index it also waits until the follower holds all that the index does. So if each gateway calls
    /// this before it answers `settled`, and before it reads its follower, every gateway shows what any has answered.
    pub async fn sync(&self) -> Result<u64> {
        // A snapshot can show a message a moment before the watch on the height does, and so can a receipt.
        let height = self.shared.follower.snapshot().height()?;
        self.sync_to(height).await
    }

    pub(crate) async fn sync_to(&self, height: u64) -> Result<u64> {
        let deadline = Instant::now() + SYNC_TIMEOUT;
        let held = self.wait_until(deadline, |progress| progress.position >= height).await?;
        if !self.is_shared() {
            return Ok(held);
        }
        let head = timeout_at(deadline, async { head(&mut self.shared.database.session().await?).await }).await;
        let head = head.map_err(|_| Error::Unavailable("it gave no answer in time".into()))??;
        self.wait_until(deadline, |progress| progress.held >= head).await
    }

    async fn wait_until(&self, deadline: Instant, is_reached: impl Fn(&Progress) -> bool) -> Result<u64> {
        let mut changes = self.shared.progress.subscribe();
        loop {
            let progress = changes.borrow_and_update().clone();
            match progress.failure {
                Some(failure) => return Err(failure),
                None if is_reached(&progress) => return Ok(progress.held),
                None => self.shared.wanted.notify_one(),
            }
            timeout_at(deadline, changes.changed()).await.map_err(|_| Error::Behind)?.map_err(|_| Error::stopped())?;
        }
    }
}

impl Shared {
    pub(crate) fn lag(&self) -> u64 {
        let height = *self.height.borrow();
        let progress = self.progress.borrow();
        height.saturating_sub(progress.position) + progress.head.saturating_sub(progress.held)
    }
}

/// The newest sequence number in the database.
pub(crate) async fn head(session: &mut Session) -> Result<u64> {
    session.number(sql!("SELECT value FROM counters WHERE name = 'messages'")).await
}
