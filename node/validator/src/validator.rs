//! A running validator: the core on a thread of its own, over a store on disk.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use fastset_protocol::{Address, Checkpoint, Network, SecretKey};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::oneshot};

use crate::{
    background::Background,
    checkpoint::{ChoreDone, ChoreThreads, Library, LibraryThread},
    history::Joining,
    job::Finished,
    ledger::{Ledger, Reader},
    limits::Limits,
    request::{BoxFuture, Callback, InProcess, Link, LinkError, Reply, Request, Status},
    schedule::Schedule,
    store::{DiskStore, StoreError},
    voter::{Core, Ticket},
    worker::{SyncProgress, TICK, Worker, now_ms},
};

/// Is told a request's outcome exactly once: if it is dropped unanswered, that the validator has stopped.
struct Caller(Option<Callback>);

impl Caller {
    fn tell(&mut self, outcome: Result<Reply, LinkError>) {
        if let Some(callback) = self.0.take() {
            callback(outcome);
        }
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.tell(Err(LinkError::Stopped));
    }
}

enum Input {
    Request(Request, Caller),
    Follow(Vec<Arc<dyn Link>>, Handle),
    PeerReplied(usize, Option<Reply>),
    CheckpointReplied(usize, Option<Reply>),
    Finished(Result<Finished, StoreError>),
    ChoreDone(ChoreDone),
}

/// A handle on a running validator, and the in-process form of [`Link`]. It runs until its last clone is dropped or
/// [`Validator::shutdown`] is called. Validators that follow each other hold such clones, so they need the call.
#[derive(Clone)]
pub struct Validator(Arc<Running>);

struct Running {
    worker: Worker<Input>,
    reader: Reader,
    network: Network,
    address: Address,
    board: Arc<Mutex<Board>>,
    awaits_peers: Arc<AtomicBool>,
    library: LibraryThread,
}

/// What other threads can see without asking.
struct Board {
    status: Status,
    checkpoints: Arc<[Checkpoint]>,
    joining: Option<Joining>,
}

impl Board {
    fn of(core: &Core) -> Self {
        Self { status: core.status(), checkpoints: core.checkpoints().clone(), joining: core.joining() }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.worker.stop();
    }
}

impl Validator {
    /// Opens the store in `folder`, or creates it, and starts answering.
    pub fn start(folder: &Path, network: Network, key: SecretKey, limits: Limits) -> Result<Self, StoreError> {
        let address = key.address();
        let network = network.with_own_checks();
        let index = network.committee().index_of(&address).ok_or(StoreError::NotAMember(address))?;
        let name = format!("validator-{index}");
        let store = Arc::new(DiskStore::open(folder, network.id(), Some(address), &limits)?);
        let core =
            Core::open(store, network.clone(), key, limits)?.with_schedule(Schedule::on_threads(&name, &limits)?);
        let reader = core.reader().clone();
        let board = Arc::new(Mutex::new(Board::of(&core)));
        let library = LibraryThread::start(&name, core.library())?;
        let awaits_peers = Arc::<AtomicBool>::default();
        let mut thread = Thread {
            core,
            background: Background::start(&name, reader.clone(), &limits)?,
            chores: ChoreThreads::default(),
            limits,
            callers: HashMap::default(),
            last_ticket: 0,
            peers: None,
            board: board.clone(),
            awaits_peers: awaits_peers.clone(),
            progress: SyncProgress::default(),
            gauges: Gauges::new(index),
        };
        let turn = move |inputs, own: &_| thread.turn(inputs, own).map(|()| TICK);
        let worker = Worker::start(&name, limits.queued_bytes, turn)?;
        Ok(Self(Arc::new(Running { worker, reader, network, address, board, awaits_peers, library })))
    }

    /// Starts pulling the peers' logs. `peers` has a link for each validator in the committee's order; this
    /// validator's own is never used. Call it within a tokio runtime.
    pub fn follow(&self, peers: Vec<Arc<dyn Link>>) {
        let committee = self.network().committee();
        let others = peers.iter().zip(committee.validators()).filter(|(_, address)| **address != self.address());
        let others = others.map(|(peer, _)| peer.clone()).collect();
        tokio::spawn(self.0.reader.repair_certificates(committee.clone(), others));
        self.0.awaits_peers.store(true, SeqCst);
        let _ = self.0.worker.send(Input::Follow(peers, Handle::current()), 0);
    }

    /// The address of its key.
    pub fn address(&self) -> Address {
        self.0.address
    }

    /// The network that it votes in.
    pub fn network(&self) -> &Network {
        &self.0.network
    }

    /// A snapshot of what it has settled.
    pub fn ledger(&self) -> Ledger {
        self.0.reader.ledger()
    }

    /// As of the last commit.
    pub fn status(&self) -> Status {
        self.0.board.lock().status
    }

    /// The latest checkpoint that it has seen and checked.
    pub fn checkpoint(&self) -> Option<Checkpoint> {
        self.0.board.lock().checkpoints.first().cloned()
    }

    /// Why it does not follow its peers' logs just now, if it does not.
    pub fn joining(&self) -> Option<Joining> {
        self.0.board.lock().joining
    }

    /// Whether it still answers.
    pub fn is_running(&self) -> bool {
        self.0.worker.is_running()
    }

    /// Whether it follows peers, and has yet to learn how far they have got. Until then, its status shows no lag.
    pub(crate) fn awaits_peers(&self) -> bool {
        self.0.awaits_peers.load(SeqCst)
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.0.worker.is_stuck()
    }

    /// Waits until the validator stops, which it does by itself only when its store fails.
    pub async fn stopped(&self) -> Result<(), StoreError> {
        self.0.worker.stopped().await
    }

    /// Stops after the present commit. The folder is free once every handle and ledger is dropped.
    pub async fn shutdown(&self) -> Result<(), StoreError> {
        self.0.worker.shutdown().await
    }
}

impl InProcess for Validator {
    fn start_call(&self, request: Request, done: Callback) {
        if Library::answers(&request) && self.is_running() {
            return self.0.library.answer(request, done);
        }
        let mut caller = Caller(Some(done));
        let weight = request.weight_bytes();
        match self.0.worker.reserve(weight) {
            Ok(()) => drop(self.0.worker.send_reserved(Input::Request(request, caller), weight)),
            Err(error) => caller.tell(Err(error)),
        }
    }
}

impl Link for Validator {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        Box::pin(async move {
            let (reply, replied) = oneshot::channel();
            self.start_call(request, Box::new(|outcome| drop(reply.send(outcome))));
            replied.await.unwrap_or(Err(LinkError::Stopped))
        })
    }

    fn in_process(&self) -> Option<&dyn InProcess> {
        Some(self)
    }
}

struct Gauges {
    height: metrics::Gauge,
    presettled: metrics::Gauge,
    behind: metrics::Gauge,
}

impl Gauges {
    fn new(index: usize) -> Self {
        let gauge = |name: &'static str| metrics::gauge!(name, "validator" => index.to_string());
        Self {
            height: gauge("fastset_validator_height"),
            presettled: gauge("fastset_validator_presettled"),
            behind: gauge("fastset_validator_behind"),
        }
    }
}

struct Thread {
    core: Core,
    background: Background,
    /// After the core, whose end tells them to stop.
    chores: ChoreThreads,
    limits: Limits,
    /// Those who wait for a reply.
    callers: HashMap<Ticket, Caller>,
    last_ticket: Ticket,
    peers: Option<(Vec<Arc<dyn Link>>, Handle)>,
    board: Arc<Mutex<Board>>,
    awaits_peers: Arc<AtomicBool>,
    progress: SyncProgress,
    gauges: Gauges,
}

impl Thread {
    fn turn(&mut self, inputs: Vec<Input>, own: &Worker<Input>) -> Result<(), StoreError> {
        let now_ms = now_ms();
        let mut requests = Vec::new();
        let mut finished = Vec::new();
        for input in inputs {
            match input {
                Input::Request(request, caller) => {
                    self.last_ticket += 1;
                    requests.push((self.last_ticket, request));
                    self.callers.insert(self.last_ticket, caller);
                }
                Input::Follow(links, runtime) => self.peers = Some((links, runtime)),
                Input::PeerReplied(peer, reply) => self.core.peer_replied(peer, reply, now_ms)?,
                Input::CheckpointReplied(peer, reply) => self.core.checkpoint_replied(peer, reply, now_ms)?,
                Input::Finished(job) => finished.push(job?),
                Input::ChoreDone(done) => self.core.finish_chore(done),
            }
        }
        let turn = self.core.turn(requests, finished, now_ms)?;
        self.publish_status();
        for (ticket, reply) in turn.replies {
            if let Some(mut caller) = self.callers.remove(&ticket) {
                caller.tell(Ok(reply));
            }
        }
        for job in turn.jobs {
            let own = own.clone();
            self.background.run(job, move |finished| drop(own.send(Input::Finished(finished), 0)));
        }
        let Some((links, runtime)) = &self.peers else { return Ok(()) };
        for (peer, request) in self.core.poll_peers(now_ms)? {
            let Some(link) = links.get(peer).cloned() else { continue };
            own.call(runtime, link, request, self.limits.timeout_ms, move |reply| Input::PeerReplied(peer, reply.ok()));
        }
        for (peer, request) in self.core.poll_checkpoints(now_ms)? {
            let Some(link) = links.get(peer).cloned() else { continue };
            let to_input = move |reply: Result<_, _>| Input::CheckpointReplied(peer, reply.ok());
            own.call(runtime, link, request, self.limits.timeout_ms, to_input);
        }
        for chore in self.core.take_chores() {
            let own = own.clone();
            self.chores.run(chore, move |done| drop(own.send(Input::ChoreDone(done), 0)))?;
        }
        Ok(())
    }

    fn publish_status(&mut self) {
        let board = Board::of(&self.core);
        let Board { status, joining, .. } = board;
        *self.board.lock() = board;
        if self.core.knows_how_far_behind() {
            self.awaits_peers.store(false, SeqCst);
        }
        self.progress.note(status.height, status.behind, joining);
        self.gauges.height.set(status.height as f64);
        self.gauges.presettled.set(status.presettled as f64);
        self.gauges.behind.set(status.behind as f64);
    }
}
