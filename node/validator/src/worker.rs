//! The edge between tokio and a synchronous core: one thread, fed by a bounded queue, that works in batches.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{
    history::Joining,
    request::{Link, LinkError, Reply, Request},
    schedule::STACK_BYTES,
    store::StoreError,
};

/// How often a core with no input gets a turn, for its timers.
pub const TICK: Duration = Duration::from_millis(50);
/// A batch is whatever queued up during the last turn, up to this weight.
const BATCH_BYTES: usize = 4 << 20;
/// A core whose turn has lasted this long is not ready.
const STUCK_AFTER: Duration = Duration::from_secs(10);
/// A long sync is logged this often, while it is at least this many entries behind.
const PROGRESS_EVERY: Duration = Duration::from_secs(2);
const PROGRESS_FROM: u64 = 5000;

/// Milliseconds since 1970.
pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

struct Shared {
    queued_bytes: AtomicUsize,
    limit_bytes: usize,
    stopping: AtomicBool,
    /// When the present turn, or the wait for it, began.
    turned_at: Mutex<Instant>,
}

/// Sends inputs to a core's thread. The thread ends on [`Worker::shutdown`], or when its store fails.
pub struct Worker<T> {
    inputs: mpsc::Sender<(Option<T>, usize)>,
    shared: Arc<Shared>,
    ended: watch::Receiver<Option<Result<(), StoreError>>>,
}

impl<T> Clone for Worker<T> {
    fn clone(&self) -> Self {
        Self { inputs: self.inputs.clone(), shared: self.shared.clone(), ended: self.ended.clone() }
    }
}

impl<T: Send + 'static> Worker<T> {
    /// Starts a thread that calls `turn` with each batch, and with a handle by which it can send to itself. Each turn
    /// says how long the next may wait for input.
    pub fn start(
        name: &str,
        limit_bytes: usize,
        mut turn: impl FnMut(Vec<T>, &Self) -> Result<Duration, StoreError> + Send + 'static,
    ) -> Result<Self, StoreError> {
        let (inputs, queue) = mpsc::channel();
        let (end, ended) = watch::channel(None);
        let turned_at = Mutex::new(Instant::now());
        let shared = Arc::new(Shared { queued_bytes: 0.into(), limit_bytes, stopping: false.into(), turned_at });
        let worker = Self { inputs, shared, ended };
        let own = worker.clone();
        let run = move || {
            let mut result = Ok(TICK);
            while let Ok(patience) = result
                && !own.shared.stopping.load(Relaxed)
            {
                *own.shared.turned_at.lock() = Instant::now();
                result = turn(own.next_batch(&queue, patience), &own);
            }
            // The core goes first, so that its store is free by the time anyone hears of the end.
            drop((turn, queue));
            end.send_replace(Some(result.map(drop).inspect_err(|error| tracing::error!(%error, "stopping"))));
        };
        let spawned = std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(run);
        spawned.map(|_| worker).map_err(|error| StoreError::Io(format!("a thread cannot be started: {error}")))
    }

    fn next_batch(&self, queue: &mpsc::Receiver<(Option<T>, usize)>, patience: Duration) -> Vec<T> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        for (input, weight) in queue.recv_timeout(patience).into_iter().chain(queue.try_iter()) {
            batch.extend(input);
            bytes += weight;
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        self.shared.queued_bytes.fetch_sub(bytes, Relaxed);
        batch
    }

    /// Queues an input, unless the queue is full. One of no weight is always queued.
    pub fn send(&self, input: T, weight_bytes: usize) -> Result<(), LinkError> {
        self.reserve(weight_bytes).and_then(|()| self.send_reserved(input, weight_bytes))
    }

    pub(crate) fn reserve(&self, weight_bytes: usize) -> Result<(), LinkError> {
        if self.shared.queued_bytes.fetch_add(weight_bytes, Relaxed) > self.shared.limit_bytes && weight_bytes > 0 {
            self.shared.queued_bytes.fetch_sub(weight_bytes, Relaxed);
            return Err(if self.is_running() { LinkError::Overloaded } else { LinkError::Stopped });
        }
        Ok(())
    }

    pub(crate) fn send_reserved(&self, input: T, weight_bytes: usize) -> Result<(), LinkError> {
        self.inputs.send((Some(input), weight_bytes)).map_err(|_| LinkError::Stopped)
    }

    /// Makes a request in the background, and queues its outcome. The core bounds how many of these are out.
    pub fn call(
        &self,
        runtime: &tokio::runtime::Handle,
        link: Arc<dyn Link>,
        request: Request,
        timeout_ms: u64,
        to_input: impl FnOnce(Result<Reply, LinkError>) -> T + Send + 'static,
    ) {
        let worker = self.clone();
        let done = move |outcome| drop(worker.send(to_input(outcome), 0));
        match link.in_process() {
            Some(validator) => validator.start_call(request, Box::new(done)),
            None => drop(runtime.spawn(async move { done(call_within(&*link, request, timeout_ms).await) })),
        }
    }

    pub fn is_running(&self) -> bool {
        self.ended.has_changed().is_ok() && self.ended.borrow().is_none()
    }

    /// Whether one turn has lasted so long that the core is of no use, as when its disk hangs.
    pub fn is_stuck(&self) -> bool {
        self.shared.turned_at.lock().elapsed() > STUCK_AFTER
    }

    /// Waits for the thread to end, and tells why it did.
    pub async fn stopped(&self) -> Result<(), StoreError> {
        let ended = self.ended.clone().wait_for(Option::is_some).await.map(|ended| ended.clone());
        ended.ok().flatten().unwrap_or_else(|| Err(StoreError::Io("the core's thread panicked".into())))
    }

    /// Asks the thread to end after its present turn.
    pub fn stop(&self) {
        self.shared.stopping.store(true, Relaxed);
        let _ = self.inputs.send((None, 0));
    }

    /// Ends the thread, and waits for that.
    pub async fn shutdown(&self) -> Result<(), StoreError> {
        self.stop();
        self.stopped().await
    }
}

pub async fn call_within(link: &dyn Link, request: Request, timeout_ms: u64) -> Result<Reply, LinkError> {
    tokio::time::timeout(Duration::from_millis(timeout_ms), link.call(request))
        .await
        .unwrap_or(Err(LinkError::TimedOut))
}

/// Logs how a long sync is going.
#[derive(Default)]
pub struct SyncProgress {
    /// When it was last logged, and the height then.
    logged: Option<(Instant, u64)>,
    joining_logged_at: Option<Instant>,
}

impl SyncProgress {
    pub fn note(&mut self, height: u64, behind: u64, joining: Option<Joining>) {
        match joining {
            Some(joining) => self.note_joining(joining),
            None => self.note_replay(height, behind),
        }
    }

    fn note_joining(&mut self, joining: Joining) {
        let since = *self.joining_logged_at.get_or_insert_with(Instant::now);
        if let Joining::Fetching { fetched_rows, rows, .. } = joining
            && since.elapsed() >= PROGRESS_EVERY
        {
            tracing::info!(fetched_rows, rows, "fetching a snapshot");
            self.joining_logged_at = Some(Instant::now());
        }
    }

    fn note_replay(&mut self, height: u64, behind: u64) {
        match self.logged {
            None if behind >= PROGRESS_FROM => {
                tracing::info!(height, behind, "catching up");
                self.logged = Some((Instant::now(), height));
            }
            Some(_) if behind == 0 => {
                tracing::info!(height, "caught up");
                self.logged = None;
            }
            Some((since, before)) if since.elapsed() >= PROGRESS_EVERY => {
                let per_second = ((height - before) as f64 / since.elapsed().as_secs_f64()) as u64;
                tracing::info!(height, behind, per_second, "catching up");
                self.logged = Some((Instant::now(), height));
            }
            _ => {}
        }
    }
}
