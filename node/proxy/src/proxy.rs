//! The handle through which the rest of a gateway uses the proxy.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use fastset_protocol::{Address, Certificate, Checkpoint, Close, Digest, KeyProof, Network, StateKey, Submission};
use fastset_setl::Engine;
use fastset_validator::{
    Certified, Code, Joining, Ledger, Limits, Link, LinkError, Proposal, Reader, Refusal, Reply, Request, Schedule,
    StoreError,
    store::DiskStore,
    worker::{Worker, call_within},
};
use parking_lot::RwLock;
use tokio::sync::{oneshot, watch};

use crate::{
    core::{Core, Intent},
    health::Health,
    progress::{Progress, Until},
    prover::Prover,
    recovery::{LaneView, Recovery},
    survey,
    thread::{Board, Input, Thread},
    waiters::{Answer, Waiter},
};

/// How long the follower gets to catch up, before a refusal that its lag could explain stands.
const CATCH_UP_WAIT: Duration = Duration::from_secs(1);
/// A sender who is refused gives its message up. So a follower that knows its state to be old refuses nothing.
const STILL_BEHIND: &str = "the gateway is catching up, and cannot judge the message yet: send it again shortly";
/// No wait is longer than this, whatever the caller asks.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// The weight in the core's queue of an input that carries no message.
const SMALL_INPUT_BYTES: usize = 1024;

/// A running proxy with its follower. It is cheap to clone, and runs until the last clone is dropped.
#[derive(Clone)]
pub struct Proxy(Arc<Running>);

struct Running {
    worker: Worker<Input>,
    reader: Reader,
    network: Network,
    engine: Arc<Engine>,
    links: Vec<Arc<dyn Link>>,
    limits: Limits,
    height: watch::Receiver<u64>,
    board: watch::Receiver<Board>,
    store_lags: Arc<RwLock<()>>,
    keep_log_from: Arc<AtomicU64>,
    prover: Prover,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.worker.stop();
    }
}

fn unavailable(error: LinkError) -> Refusal {
    match error {
        LinkError::Overloaded => Refusal::new(Code::Overloaded, "the gateway's queue is full: try again shortly"),
        _ => Refusal::new(Code::Halted, "the gateway is stopping: try again shortly"),
    }
}

/// A message that was taken is forgotten only when its nonce is used, and the entry that used it is not in the log.
fn overtaken() -> Refusal {
    let detail = "its nonce has just been used, perhaps by this very message, in history that this gateway lacks: \
                  do not pay again";
    Refusal::new(Code::Pruned, detail)
}

fn unreadable(error: StoreError) -> Refusal {
    // The error may name files, which is not for the public.
    tracing::error!(%error, "a read failed");
    Refusal::new(Code::Halted, "the gateway's store cannot be read there, and its log says why")
}

impl Proxy {
    /// Opens the store in `folder`, or creates it, and resumes every message in flight. `links` has one for each
    /// validator, in the committee's order. Call it within a tokio runtime.
    pub fn start(
        folder: &Path,
        network: Network,
        links: Vec<Arc<dyn Link>>,
        limits: Limits,
    ) -> Result<Self, StoreError> {
        assert_eq!(links.len(), network.committee().size(), "the proxy needs one link for each validator");
        let network = network.with_own_checks();
        let store = Arc::new(DiskStore::open(folder, network.id(), None, &limits)?);
        let core = Core::open(store, network.clone(), limits)?.with_schedule(Schedule::on_threads("proxy", &limits)?);
        let reader = core.replica().reader().clone();
        let engine = core.replica().engine().clone();
        tokio::spawn(reader.repair_certificates(network.committee().clone(), links.clone()));
        let mut thread = Thread::new(core, links.clone(), limits)?;
        let height = thread.height.subscribe();
        let board = thread.board.subscribe();
        let store_lags = thread.store_lags.clone();
        let keep_log_from = thread.keep_log_from.clone();
        let prover = Prover::default();
        let worker = Worker::start("proxy", limits.queued_bytes, move |inputs, own| thread.turn(inputs, own))?;
        Ok(Self(Arc::new(Running {
            worker,
            reader,
            network,
            engine,
            links,
            limits,
            height,
            board,
            store_lags,
            keep_log_from,
            prover,
        })))
    }

    /// The network that it serves.
    pub fn network(&self) -> &Network {
        &self.0.network
    }

    /// The follower's SETL engine, for queries and simulations.
    pub fn engine(&self) -> &Arc<Engine> {
        &self.0.engine
    }

    /// A snapshot of what the follower has settled. It may wait for one commit, so that it shows all that was answered.
    pub fn ledger(&self) -> Ledger {
        drop(self.0.store_lags.read());
        self.0.reader.ledger()
    }

    /// The length of the follower's log.
    pub fn height(&self) -> watch::Receiver<u64> {
        self.0.height.clone()
    }

    /// Each validator's health, in the committee's order.
    pub fn validators(&self) -> Vec<Health> {
        self.0.board.borrow().validators.clone()
    }

    /// The last checkpoints that this gateway has seen and checked, the latest first.
    pub fn checkpoints(&self) -> Arc<[Checkpoint]> {
        self.0.board.borrow().checkpoints.clone()
    }

    /// What a checkpoint holds under a key. The proof comes from one of its signers, and is checked.
    pub async fn prove(&self, checkpoint: &Checkpoint, key: &StateKey) -> Result<KeyProof, Refusal> {
        self.0.prover.prove(&self.0.links, &self.validators(), checkpoint, key).await
    }

    /// Why the follower does not follow the validators' logs just now, if it does not.
    pub fn joining(&self) -> Option<Joining> {
        self.0.board.borrow().joining
    }

    /// Keeps the follower from pruning the entries from this position on, which the caller has yet to read.
    pub fn keep_log_from(&self, position: u64) {
        self.0.keep_log_from.store(position, SeqCst);
    }

    /// Whether the follower has seen certificates for two messages in one place.
    pub fn is_halted(&self) -> bool {
        self.0.board.borrow().is_halted
    }

    /// Whether messages can settle: a quorum is reachable, and the follower has caught up with it since starting.
    pub fn is_ready(&self) -> bool {
        let board = self.0.board.borrow();
        let reachable = board.validators.iter().filter(|health| health.reachable).count();
        self.0.worker.is_running()
            && !board.is_halted
            && board.caught_up > 0
            && board.joining.is_none()
            && reachable >= self.network().committee().quorum()
    }

    /// Checks a message, journals it and sends it on, then waits up to `wait` for it to settle. A repeat is safe.
    /// Once the future has been polled, the work goes on even if it is dropped.
    pub async fn submit(&self, submission: Submission, wait: Duration) -> Result<Progress, Refusal> {
        let submit = |proposal: Arc<Proposal>| async move {
            let weight = proposal.weight_bytes();
            self.wait(Until::Settled, wait, weight, |waiter| Input::Submit(proposal, waiter)).await
        };
        self.with_second_try(submission, submit).await?.ok_or_else(overtaken)
    }

    /// The checks of [`Proxy::submit`], with nothing journalled or sent.
    pub async fn check(&self, submission: Submission) -> Result<(), Refusal> {
        let check = |proposal: Arc<Proposal>| async move {
            self.ask_core(proposal.weight_bytes(), |answer| Input::Ask(proposal, Intent::Check, answer)).await?
        };
        self.with_second_try(submission, check).await
    }

    /// The checks of [`Proxy::submit`], for a caller that will [ask](Proxy::ask) for the votes itself. Nothing is sent.
    /// Once this succeeds it is on disk that no other message may be sent for that nonce and round.
    pub async fn reserve(&self, submission: Submission) -> Result<(), Refusal> {
        let reserve = |proposal: Arc<Proposal>| async move {
            self.ask_core(proposal.weight_bytes(), |answer| Input::Ask(proposal, Intent::Reserve, answer)).await?
        };
        self.with_second_try(submission, reserve).await
    }

    /// A refusal may only mean that the follower lacks what settled through another gateway a moment ago, or that the
    /// message is half-signed and has gone stale. Both can be mended.
    async fn with_second_try<T, F>(
        &self,
        submission: Submission,
        attempt: impl Fn(Arc<Proposal>) -> F,
    ) -> Result<T, Refusal>
    where
        F: Future<Output = Result<T, Refusal>>,
    {
        if self.joining().is_some() {
            return Err(Refusal::new(Code::Overloaded, STILL_BEHIND));
        }
        let proposal = Arc::new(Proposal::from(submission));
        let height = *self.0.height.borrow();
        let slot = proposal.signed.slot();
        // A message that settled long ago is stale, and may be sent again without its verifiers.
        let is_lagging = self.0.board.borrow().behind > 0;
        let is_doubtful = |refusal: &Refusal| {
            refusal.depends_on_state(slot.nonce)
                || is_lagging && matches!(refusal.code, Code::BadTime | Code::MissingVerifiers)
        };
        let mut result = attempt(proposal.clone()).await;
        if result.as_ref().is_err_and(is_doubtful) {
            let is_behind = !Box::pin(self.catch_up(CATCH_UP_WAIT)).await && self.0.board.borrow().behind > 0;
            if *self.0.height.borrow() != height {
                result = attempt(proposal.clone()).await;
            }
            if is_behind && result.as_ref().is_err_and(is_doubtful) {
                return Err(Refusal::new(Code::Overloaded, STILL_BEHIND));
            }
        }
        match result {
            Err(refusal) if refusal.yields_to_endorsement() && self.is_ready() => {
                let rival =
                    Box::pin(self.lane(slot.account)).await?.rivals.into_iter().find(|rival| rival.id == slot.id);
                let Some(mut endorsements) = rival.map(|rival| rival.votes) else { return Err(refusal) };
                endorsements.retain(|cast| cast.round == 0);
                attempt(Arc::new(Proposal { endorsements, ..Proposal::clone(&proposal) })).await
            }
            result => result,
        }
    }

    /// Takes a certificate that was made elsewhere, and waits up to `wait` for it to settle.
    pub async fn post_certificate(&self, certificate: Certificate, wait: Duration) -> Result<Progress, Refusal> {
        self.post(Arc::new(certificate.into()), wait).await
    }

    async fn post(&self, certified: Arc<Certified>, wait: Duration) -> Result<Progress, Refusal> {
        let progress =
            self.wait(Until::Settled, wait, certified.weight_bytes(), |waiter| Input::Post(certified, waiter));
        progress.await?.ok_or_else(overtaken)
    }

    /// How far a message has got, waiting up to `wait` for it to get as far as `until`. It need not be known yet.
    pub async fn progress(&self, id: Digest, until: Until, wait: Duration) -> Result<Option<Progress>, Refusal> {
        match Progress::in_ledger(&self.ledger(), &id).map_err(unreadable)? {
            None => self.wait(until, wait, SMALL_INPUT_BYTES, |waiter| Input::Watch(id, waiter)).await,
            settled => Ok(settled),
        }
    }

    /// Messages in flight, in order of lane and nonce, for the lanes after this one.
    pub async fn flights(&self, after: Option<Address>, limit: usize) -> Result<Vec<Progress>, Refusal> {
        self.read(move |core| Ok(core.flights(after).take(limit).collect())).await
    }

    /// The message in flight for a lane's next nonce.
    pub async fn flight(&self, lane: Address) -> Result<Option<Progress>, Refusal> {
        self.read(move |core| core.flight(&(lane, core.replica().account(&lane)?.nonce))).await
    }

    /// Waits, up to `wait`, until the follower has settled all that n - f validators had when this was called.
    pub async fn catch_up(&self, wait: Duration) -> bool {
        let Ok(number) = self.ask_core(SMALL_INPUT_BYTES, Input::CatchUp).await else { return false };
        let mut board = self.0.board.clone();
        tokio::time::timeout(wait, board.wait_for(|board| board.caught_up >= number)).await.is_ok_and(|met| met.is_ok())
    }

    /// Asks every validator what holds a lane's next nonce. Once n - f have answered, the rest get only a moment.
    pub async fn lane(&self, account: Address) -> Result<LaneView, Refusal> {
        let committee = self.network().committee();
        let health = self.validators();
        let nonce = self.ledger().account(&account).map_err(unreadable)?.nonce;
        let asked = (account, nonce);
        let replies = survey::ask_for_lane(&self.0.links, asked, committee.quorum(), &health, survey::PATIENCE).await;
        if replies.iter().any(|reply| matches!(reply, Some(Reply::Lane(lane)) if lane.nonce > nonce)) {
            self.catch_up(CATCH_UP_WAIT).await;
        }
        let held_here = move |core: &mut Core| {
            let place = (account, core.replica().account(&account)?.nonce);
            Ok((place, core.flight(&place)?, core.reservation(place)?))
        };
        let (place, own, reservation) = self.read(held_here).await?;
        let mut view = LaneView::new(committee, place, &self.signer(&account)?, &replies, own.as_ref());
        if let Some(reservation) = reservation {
            view.add_reservation(reservation.round);
        }
        Ok(view)
    }

    /// Has every validator close a round of a lane's next nonce, and gathers their reports.
    pub async fn close(&self, close: Close) -> Result<Recovery, Refusal> {
        self.catch_up(CATCH_UP_WAIT).await;
        match self.read(move |core| core.replica().refusal_of_close(&close)).await? {
            Some(refusal) if refusal.expected_nonce.is_none_or(|next| next < close.nonce) => return Err(refusal),
            _ => {}
        }
        if self.ledger().is_pruned(&close.account, close.nonce).map_err(unreadable)? {
            let detail = "a message has settled for that nonce, so there is nothing to recover, and it is pruned here";
            return Err(Refusal::new(Code::Pruned, detail));
        }
        let replies = survey::ask_all(&self.0.links, Request::Close(close)).await;
        let (mut recovery, certified) =
            Recovery::new(self.network().committee(), &close, &self.signer(&close.account)?, &replies);
        if let Some(certified) = certified {
            recovery.certified = Some(self.post(certified, CATCH_UP_WAIT).await?);
        }
        // Validators may report a vote for a message whose text they no longer keep.
        if let Some(own) = self.read(move |core| core.flight(&(close.account, close.nonce))).await? {
            recovery.add_own(&own);
        }
        Ok(recovery)
    }

    /// Passes a request to one validator, by its index in the committee. The reply is not checked.
    /// [Reserve](Proxy::reserve) a message before you ask for a vote on it.
    pub async fn ask(&self, validator: usize, request: Request) -> Result<Reply, LinkError> {
        let link =
            self.0.links.get(validator).ok_or_else(|| LinkError::Unreachable("there is no such validator".into()))?;
        call_within(&**link, request, self.0.limits.timeout_ms).await
    }

    /// Waits until the proxy stops, which it does by itself only when its store fails.
    pub async fn stopped(&self) -> Result<(), StoreError> {
        self.0.worker.stopped().await
    }

    /// Stops after the present commit. What is in flight resumes at the next start.
    pub async fn shutdown(&self) -> Result<(), StoreError> {
        self.0.worker.shutdown().await
    }

    fn signer(&self, lane: &Address) -> Result<Address, Refusal> {
        Ok(self.ledger().with_state(|state| self.engine().signer(state, lane)).map_err(unreadable)??)
    }

    async fn ask_core<T>(
        &self,
        weight_bytes: usize,
        input: impl FnOnce(oneshot::Sender<T>) -> Input,
    ) -> Result<T, Refusal> {
        let (answer, answered) = oneshot::channel();
        self.0.worker.send(input(answer), weight_bytes).map_err(unavailable)?;
        answered.await.map_err(|_| unavailable(LinkError::Stopped))
    }

    async fn wait(
        &self,
        until: Until,
        wait: Duration,
        weight_bytes: usize,
        input: impl FnOnce(Waiter) -> Input,
    ) -> Answer {
        let deadline = Instant::now() + wait.min(LONGEST_WAIT);
        self.ask_core(weight_bytes, |answer| input(Waiter { until, deadline, answer })).await?
    }

    /// Anyone may ask for a read, and it changes nothing. So one that fails is refused, and does not stop the proxy.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Core) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        let task = |answer: oneshot::Sender<_>| Input::Read(Box::new(|core| drop(answer.send(read(core)))));
        self.ask_core(SMALL_INPUT_BYTES, task).await?.map_err(unreadable)
    }
}
