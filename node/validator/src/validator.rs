//! A running validator: the core on a thread of its own, over a store on disk.

use std::{path::Path, sync::Arc};

use fastset_protocol::{Address, Network, SecretKey};
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::oneshot};

use crate::{
    BoxFuture, Core, Ledger, Limits, Link, LinkError, Reader, Reply, Request, Status, StoreError,
    store::DiskStore,
    worker::{SyncProgress, TICK, Worker, now_ms},
};

type Callback = Box<dyn FnOnce(Result<Reply, LinkError>) + Send>;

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
    status: Arc<Mutex<Status>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.worker.stop();
    }
}

impl Validator {
    /// Opens the store in `folder`, or creates it, and starts answering.
    pub fn start(folder: &Path, network: Network, key: SecretKey, limits: Limits) -> Result<Self, StoreError> {
        let (address, network) = (key.address(), network.with_own_checks());
        network.committee().index_of(&address).ok_or(StoreError::NotAMember(address))?;
        let store = Arc::new(DiskStore::open(folder, network.id(), Some(address), &limits)?);
        let core = Core::open(store, network.clone(), key, limits)?;
        let (name, reader) = (format!("validator-{}", core.index()), core.reader().clone());
        let status = Arc::new(Mutex::new(core.status()));
        let gauges = Gauges::new(core.index());
        let mut thread = Thread { core, limits, peers: None, status: status.clone(), progress: <_>::default(), gauges };
        let turn = move |inputs, own: &_| thread.turn(inputs, own).map(|()| TICK);
        let worker = Worker::start(&name, limits.queued_bytes, turn)?;
        Ok(Self(Arc::new(Running { worker, reader, network, address, status })))
    }

    /// Starts pulling the peers' logs. `peers` has a link for each validator in the committee's order; this
    /// validator's own is never used. Call it within a tokio runtime.
    pub fn follow(&self, peers: Vec<Arc<dyn Link>>) {
        let committee = self.network().committee();
        let others = peers.iter().zip(committee.validators()).filter(|(_, address)| **address != self.address());
        let others = others.map(|(peer, _)| peer.clone()).collect();
        tokio::spawn(self.0.reader.repair_certificates(committee.clone(), others));
        let _ = self.0.worker.send(Input::Follow(peers, Handle::current()), 0);
    }

    /// Queues a request. `done` may run on the validator's thread, so it must be quick.
    pub(crate) fn start_call(&self, request: Request, done: impl FnOnce(Result<Reply, LinkError>) + Send + 'static) {
        let (mut caller, weight) = (Caller(Some(Box::new(done))), request.weight_bytes());
        match self.0.worker.reserve(weight) {
            Ok(()) => drop(self.0.worker.send_reserved(Input::Request(request, caller), weight)),
            Err(error) => caller.tell(Err(error)),
        }
    }

    pub fn address(&self) -> Address {
        self.0.address
    }

    pub fn network(&self) -> &Network {
        &self.0.network
    }

    pub fn ledger(&self) -> Ledger {
        self.0.reader.ledger()
    }

    /// As of the last commit.
    pub fn status(&self) -> Status {
        *self.0.status.lock()
    }

    pub fn is_running(&self) -> bool {
        self.0.worker.is_running()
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

impl Link for Validator {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        Box::pin(async move {
            let (reply, replied) = oneshot::channel();
            self.start_call(request, |outcome| drop(reply.send(outcome)));
            replied.await.unwrap_or(Err(LinkError::Stopped))
        })
    }

    fn in_process(&self) -> Option<&Validator> {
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
        let (height, behind) = (gauge("fastset_validator_height"), gauge("fastset_validator_behind"));
        Self { height, presettled: gauge("fastset_validator_presettled"), behind }
    }
}

struct Thread {
    core: Core,
    limits: Limits,
    peers: Option<(Vec<Arc<dyn Link>>, Handle)>,
    status: Arc<Mutex<Status>>,
    progress: SyncProgress,
    gauges: Gauges,
}

impl Thread {
    fn turn(&mut self, inputs: Vec<Input>, own: &Worker<Input>) -> Result<(), StoreError> {
        let (now_ms, mut requests, mut callers) = (now_ms(), Vec::new(), Vec::new());
        for input in inputs {
            match input {
                Input::Request(request, caller) => {
                    requests.push(request);
                    callers.push(caller);
                }
                Input::Follow(links, runtime) => self.peers = Some((links, runtime)),
                Input::PeerReplied(peer, reply) => self.core.peer_replied(peer, reply, now_ms)?,
            }
        }
        let replies = self.core.handle(&requests, now_ms)?;
        self.publish_status();
        for (mut caller, reply) in callers.into_iter().zip(replies) {
            caller.tell(Ok(reply));
        }
        let Some((links, runtime)) = &self.peers else { return Ok(()) };
        for (peer, request) in self.core.poll_peers(now_ms)? {
            let Some(link) = links.get(peer).cloned() else { continue };
            own.call(runtime, (link, request), self.limits.timeout_ms, move |reply| {
                Input::PeerReplied(peer, reply.ok())
            });
        }
        Ok(())
    }

    fn publish_status(&mut self) {
        let status = self.core.status();
        *self.status.lock() = status;
        self.progress.note(status.height, status.behind);
        self.gauges.height.set(status.height as f64);
        self.gauges.presettled.set(status.presettled as f64);
        self.gauges.behind.set(status.behind as f64);
    }
}
