//! The thread that drives the core: it feeds it inputs, and carries out what each turn asks for.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use fastset_protocol::{Checkpoint, Digest};
use fastset_validator::{
    Background, Certified, Finished, JobId, Joining, Limits, Link, LinkError, Proposal, Refusal, Reply, StoreError,
    worker::{SyncProgress, TICK, Worker, now_ms},
};
use foldhash::HashMap;
use parking_lot::RwLock;
use tokio::{
    runtime::Handle,
    sync::{oneshot, watch},
};

use crate::{
    core::{Admission, Channel, Core, Intent, Posted, Turn},
    health::Health,
    waiters::{Waiter, Waiters},
    work_log::WorkLog,
};

/// How often waits are checked for their deadlines, and the figures for others are renewed.
const SWEEP_EVERY: Duration = Duration::from_millis(50);

pub(crate) type Task = Box<dyn FnOnce(&mut Core) + Send>;

pub(crate) enum Input {
    Submit(Arc<Proposal>, Waiter),
    /// The caller is told only whether the message passes.
    Ask(Arc<Proposal>, Intent, oneshot::Sender<Result<(), Refusal>>),
    Post(Arc<Certified>, Waiter),
    Watch(Digest, Waiter),
    /// Runs when all is committed, so that it sees nothing that a crash could undo.
    Read(Task),
    CatchUp(oneshot::Sender<u64>),
    Replied(usize, Channel, Result<Reply, LinkError>),
    Finished(Result<Finished, StoreError>),
}

/// Someone who is to hear whether a message has passed.
enum Caller {
    /// If it has, this one goes on to wait for it.
    Waiting(Digest, Waiter),
    Asking(oneshot::Sender<Result<(), Refusal>>),
}

/// What other threads can see without asking.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Board {
    pub validators: Vec<Health>,
    pub caught_up: u64,
    pub behind: u64,
    pub is_halted: bool,
    /// The latest first.
    pub checkpoints: Arc<[Checkpoint]>,
    pub joining: Option<Joining>,
}

/// What one turn has taken in, and must answer once it is committed.
#[derive(Default)]
struct Intake {
    to_admit: Vec<(Intent, Arc<Proposal>, Caller)>,
    admitted: Vec<(Caller, Admission)>,
    reads: Vec<Task>,
}

pub(crate) struct Thread {
    core: Core,
    background: Background,
    limits: Limits,
    links: Vec<Arc<dyn Link>>,
    runtime: Handle,
    pub height: watch::Sender<u64>,
    pub board: watch::Sender<Board>,
    /// Held while a sender has been told of a settlement that the store does not show yet.
    pub store_lags: Arc<RwLock<()>>,
    /// The first position of the log that may not be pruned.
    pub keep_log_from: Arc<AtomicU64>,
    waiters: Waiters,
    /// Those whose messages await the result of a job.
    postponed: HashMap<JobId, Caller>,
    swept_at: Instant,
    progress: SyncProgress,
    /// One for each validator.
    work_logs: Vec<WorkLog>,
}

impl Thread {
    /// Call it within a tokio runtime.
    pub(crate) fn new(core: Core, links: Vec<Arc<dyn Link>>, limits: Limits) -> Result<Self, StoreError> {
        Ok(Self {
            background: Background::start("proxy", core.replica().reader().clone(), &limits)?,
            limits,
            runtime: Handle::current(),
            height: watch::Sender::new(core.replica().height()),
            board: watch::Sender::new(Board {
                validators: core.health(0).collect(),
                checkpoints: core.checkpoints().clone(),
                joining: core.joining(),
                ..Board::default()
            }),
            keep_log_from: Arc::new(u64::MAX.into()),
            store_lags: Arc::default(),
            waiters: Waiters::default(),
            postponed: HashMap::default(),
            swept_at: Instant::now(),
            progress: SyncProgress::default(),
            work_logs: vec![WorkLog::default(); links.len()],
            links,
            core,
        })
    }

    /// It says how long the next turn may wait for input.
    pub(crate) fn turn(&mut self, inputs: Vec<Input>, own: &Worker<Input>) -> Result<Duration, StoreError> {
        let now_ms = now_ms();
        self.core.keep_log_from(self.keep_log_from.load(SeqCst));
        let mut intake = Intake::default();
        for input in inputs {
            self.take_input(input, &mut intake, now_ms)?;
        }
        self.admit(&mut intake, now_ms)?;

        let turn = self.settle_and_commit(now_ms)?;
        for (validator, channel, request) in turn.requests {
            let to_input = move |reply| Input::Replied(validator, channel, reply);
            own.call(&self.runtime, self.links[validator].clone(), request, self.limits.timeout_ms, to_input);
        }
        for job in turn.jobs {
            let own = own.clone();
            self.background.run(job, move |finished| drop(own.send(Input::Finished(finished), 0)));
        }
        self.publish_height();
        metrics::counter!("fastset_settled_total").increment(turn.settled.len() as u64);
        turn.settled.iter().for_each(|settlement| self.waiters.tell_settled(settlement));
        turn.decided.iter().try_for_each(|id| self.waiters.tell_decided(&mut self.core, id))?;
        let now = Instant::now();
        intake.admitted.into_iter().try_for_each(|(caller, admission)| self.tell(caller, admission, now))?;
        intake.reads.into_iter().for_each(|task| task(&mut self.core));
        self.sweep(now, now_ms)?;
        Ok(turn.due_in_ms.map_or(TICK, Duration::from_millis).min(TICK))
    }

    fn settle_and_commit(&mut self, now_ms: u64) -> Result<Turn, StoreError> {
        let Some(settlement) = self.core.settle_early(now_ms)? else { return self.core.turn(now_ms) };
        let _readers_wait = self.store_lags.write();
        self.publish_height();
        self.waiters.tell_settled(&settlement);
        self.core.turn(now_ms)
    }

    /// The height rises before anyone hears of a settlement, so a read that follows the news waits for the index.
    fn publish_height(&self) {
        self.height.send_if_modified(|height| std::mem::replace(height, self.core.replica().height()) != *height);
    }

    fn take_input(&mut self, input: Input, intake: &mut Intake, now_ms: u64) -> Result<(), StoreError> {
        match input {
            Input::Submit(proposal, waiter) => {
                let caller = Caller::Waiting(proposal.signed.id(), waiter);
                intake.to_admit.push((Intent::Forward, proposal, caller));
            }
            Input::Ask(proposal, intent, answer) => intake.to_admit.push((intent, proposal, Caller::Asking(answer))),
            Input::Post(certified, waiter) => {
                let id = certified.signed.id();
                let admission = match self.core.post(certified)? {
                    Posted::Taken => Admission::Passed,
                    Posted::Refused(refusal) => Admission::Refused(refusal),
                };
                intake.admitted.push((Caller::Waiting(id, waiter), admission));
            }
            Input::Watch(id, waiter) => intake.admitted.push((Caller::Waiting(id, waiter), Admission::Passed)),
            Input::Read(task) => intake.reads.push(task),
            Input::CatchUp(answer) => drop(answer.send(self.core.start_catch_up())),
            Input::Replied(validator, channel, reply) => self.replied(validator, channel, reply, now_ms)?,
            Input::Finished(finished) => {
                let finished = finished?;
                let caller = self.postponed.remove(&finished.id());
                intake.admitted.extend(caller.zip(self.core.finish(finished, now_ms)?));
            }
        }
        Ok(())
    }

    /// Messages of one intent are admitted together, so that they share a check of their signatures.
    fn admit(&mut self, intake: &mut Intake, now_ms: u64) -> Result<(), StoreError> {
        for intent in [Intent::Forward, Intent::Reserve, Intent::Check] {
            let asked = intake.to_admit.extract_if(.., |(own, ..)| *own == intent);
            let (proposals, callers): (Vec<_>, Vec<_>) = asked.map(|(_, proposal, caller)| (proposal, caller)).unzip();
            intake.admitted.extend(callers.into_iter().zip(self.core.admit(&proposals, intent, now_ms)?));
        }
        Ok(())
    }

    fn tell(&mut self, caller: Caller, admission: Admission, now: Instant) -> Result<(), StoreError> {
        match (caller, admission) {
            (caller, Admission::Postponed(job)) => drop(self.postponed.insert(job, caller)),
            (Caller::Waiting(id, waiter), Admission::Passed) => self.waiters.add(&mut self.core, id, waiter, now)?,
            (Caller::Waiting(_, waiter), Admission::Refused(refusal)) => waiter.tell(Err(refusal)),
            (Caller::Asking(answer), Admission::Passed) => drop(answer.send(Ok(()))),
            (Caller::Asking(answer), Admission::Refused(refusal)) => drop(answer.send(Err(refusal))),
        }
        Ok(())
    }

    fn replied(
        &mut self,
        validator: usize,
        channel: Channel,
        reply: Result<Reply, LinkError>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        if let (Channel::Work(load), Err(error)) = (channel, &reply) {
            self.work_logs[validator].note_failure(error.clone());
            if matches!(error, LinkError::TooLarge(_)) {
                self.core.refused_as_too_large(validator, load, now_ms);
                return Ok(());
            }
        }
        self.core.replied(validator, channel, reply.ok(), now_ms)
    }

    fn sweep(&mut self, now: Instant, now_ms: u64) -> Result<(), StoreError> {
        let is_due = now - self.swept_at >= SWEEP_EVERY;
        let joining = self.core.joining();
        let is_news = |board: &Board| board.caught_up != self.core.caught_up() || board.joining != joining;
        if is_due || is_news(&self.board.borrow()) {
            self.board.send_replace(Board {
                validators: self.core.health(now_ms).collect(),
                caught_up: self.core.caught_up(),
                behind: self.core.behind(),
                is_halted: self.core.replica().is_halted(),
                checkpoints: self.core.checkpoints().clone(),
                joining,
            });
        }
        if is_due {
            self.swept_at = now;
            self.report(now, now_ms);
            self.waiters.sweep(&mut self.core, now)?;
        }
        Ok(())
    }

    /// Renews the metrics, and logs what an operator should know.
    fn report(&mut self, now: Instant, now_ms: u64) {
        let height = self.core.replica().height();
        let behind = self.core.behind();
        self.progress.note(height, behind, self.core.joining());
        metrics::gauge!("fastset_follower_height").set(height as f64);
        metrics::gauge!("fastset_follower_behind").set(behind as f64);
        metrics::gauge!("fastset_flights").set(self.core.flight_count() as f64);
        for (index, health) in self.core.health(now_ms).enumerate() {
            metrics::gauge!("fastset_validator_reachable", "validator" => index.to_string())
                .set(u8::from(health.reachable));
            self.work_logs[index].note(index, self.core.is_blocked(index, now_ms), health.reachable, now);
        }
    }
}
