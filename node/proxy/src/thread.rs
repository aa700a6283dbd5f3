//! The thread that drives the core, and answers those who wait on it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fastset_protocol::Digest;
use fastset_validator::{
    Certified, Limits, Link, LinkError, Proposal, Refusal, Reply, StoreError,
    worker::{SyncProgress, TICK, Worker, now_ms},
};
use foldhash::HashMap;
use tokio::{
    runtime::Handle,
    sync::{oneshot, watch},
};

use crate::{Channel, Core, Health, Progress, Until, work_log::WorkLog};

/// How often waits are checked for their deadlines, and the figures for others are renewed.
const SWEEP_EVERY: Duration = Duration::from_millis(50);

pub(crate) type Answer = Result<Option<Progress>, Refusal>;
/// Where to tell whether a message has passed.
type Verdict = oneshot::Sender<Result<(), Refusal>>;

/// A caller who is answered when a message gets so far, or at a deadline with how far it has got.
pub(crate) struct Waiter {
    pub until: Until,
    pub deadline: Instant,
    pub answer: oneshot::Sender<Answer>,
}

pub(crate) type Task = Box<dyn FnOnce(&mut Core) + Send>;

pub(crate) enum Input {
    Submit(Arc<Proposal>, Waiter),
    Check(Arc<Proposal>, Verdict),
    Reserve(Arc<Proposal>, Verdict),
    Post(Arc<Certified>, Waiter),
    Watch(Digest, Waiter),
    /// Runs when all is committed, so that it sees nothing that a crash could undo.
    Read(Task),
    Hurry(oneshot::Sender<u64>),
    Replied(usize, Channel, Result<Reply, LinkError>),
}

/// What other threads can see without asking.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Board {
    pub validators: Vec<Health>,
    pub caught_up: u64,
    pub behind: u64,
    pub is_halted: bool,
}

pub(crate) struct Thread {
    pub core: Core,
    pub limits: Limits,
    pub links: Vec<Arc<dyn Link>>,
    pub runtime: Handle,
    pub height: watch::Sender<u64>,
    pub board: watch::Sender<Board>,
    pub waiters: HashMap<Digest, Vec<Waiter>>,
    pub swept_at: Instant,
    pub progress: SyncProgress,
    /// One for each validator.
    pub work_logs: Vec<WorkLog>,
}

impl Thread {
    pub(crate) fn turn(&mut self, inputs: Vec<Input>, own: &Worker<Input>) -> Result<Duration, StoreError> {
        let now_ms = now_ms();
        let mut submitted = Vec::new();
        let mut submitters = Vec::new();
        let mut checked = Vec::new();
        let mut checkers = Vec::new();
        let mut reserved = Vec::new();
        let mut reservers = Vec::new();
        let mut arrivals = Vec::new();
        let mut reads = Vec::new();
        for input in inputs {
            match input {
                Input::Submit(proposal, waiter) => {
                    submitted.push(proposal);
                    submitters.push(waiter);
                }
                Input::Check(proposal, answer) => {
                    checked.push(proposal);
                    checkers.push(answer);
                }
                Input::Reserve(proposal, answer) => {
                    reserved.push(proposal);
                    reservers.push(answer);
                }
                Input::Post(certified, waiter) => {
                    arrivals.push((certified.signed.id(), waiter, self.core.post(certified)?))
                }
                Input::Watch(id, waiter) => arrivals.push((id, waiter, Ok(()))),
                Input::Read(task) => reads.push(task),
                Input::Hurry(answer) => drop(answer.send(self.core.hurry())),
                Input::Replied(validator, channel, reply) => self.replied(validator, channel, reply, now_ms)?,
            }
        }
        let admitted = self.core.submit(&submitted, now_ms)?.into_iter().zip(submitters).zip(&submitted);
        arrivals.extend(admitted.map(|((result, waiter), proposal)| (proposal.signed.id(), waiter, result)));
        let mut verdicts = self.core.reserve(&reserved, now_ms)?;
        verdicts.extend(self.core.check(&checked, now_ms)?);

        let turn = self.core.turn(now_ms)?;
        for (validator, channel, request) in turn.requests {
            let to_input = move |reply| Input::Replied(validator, channel, reply);
            own.call(&self.runtime, (self.links[validator].clone(), request), self.limits.timeout_ms, to_input);
        }
        // The height rises before anyone hears of a settlement, so a read that follows the news waits for the index.
        self.height.send_if_modified(|height| std::mem::replace(height, self.core.replica().height()) != *height);
        metrics::counter!("fastset_settled_total").increment(turn.settled.len() as u64);
        for settlement in &turn.settled {
            let mut waiters = self.waiters.remove(&settlement.certified.signed.id()).unwrap_or_default();
            waiters.drain(..).for_each(|waiter| drop(waiter.answer.send(Ok(Some(settlement.into())))));
        }
        for id in turn.decided {
            self.answer_waiters(id, None)?;
        }
        for (id, waiter, result) in arrivals {
            match result {
                Ok(()) => self.wait(id, waiter)?,
                Err(refusal) => drop(waiter.answer.send(Err(refusal))),
            }
        }
        reservers.into_iter().chain(checkers).zip(verdicts).for_each(|(answer, verdict)| drop(answer.send(verdict)));
        reads.into_iter().for_each(|task| task(&mut self.core));
        self.sweep(now_ms)?;
        Ok(turn.due_in_ms.map_or(TICK, Duration::from_millis))
    }

    fn replied(
        &mut self,
        validator: usize,
        channel: Channel,
        reply: Result<Reply, LinkError>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        if let (Channel::Work, Err(error)) = (channel, &reply) {
            self.work_logs[validator].note_failure(error.clone());
            if matches!(error, LinkError::TooLarge(_)) {
                self.core.refused_as_too_large(validator, now_ms);
                return Ok(());
            }
        }
        self.core.replied(validator, channel, reply.ok(), now_ms)
    }

    fn wait(&mut self, id: Digest, waiter: Waiter) -> Result<(), StoreError> {
        let is_due = waiter.deadline <= Instant::now();
        if !is_due && self.core.status_in_flight(&id).is_some_and(|status| !waiter.until.is_met(status)) {
            self.waiters.entry(id).or_default().push(waiter);
            return Ok(());
        }
        match self.core.progress(&id)? {
            progress if is_due || progress.as_ref().is_some_and(|progress| waiter.until.is_met(progress.status)) => {
                drop(waiter.answer.send(Ok(progress)));
            }
            _ => self.waiters.entry(id).or_default().push(waiter),
        }
        Ok(())
    }

    /// Answers the waiters on one message whose wait is met, or whose deadline is before `now`.
    fn answer_waiters(&mut self, id: Digest, now: Option<Instant>) -> Result<(), StoreError> {
        let (Some(waiters), status) = (self.waiters.get_mut(&id), self.core.status_in_flight(&id)) else {
            return Ok(());
        };
        let is_over = |waiter: &mut Waiter| {
            Some(waiter.deadline) <= now || status.map_or(now.is_none(), |status| waiter.until.is_met(status))
        };
        let over: Vec<_> = waiters.extract_if(.., is_over).collect();
        if !over.is_empty() {
            let progress = self.core.progress(&id)?;
            over.into_iter().for_each(|waiter| drop(waiter.answer.send(Ok(progress.clone()))));
        }
        Ok(())
    }

    fn sweep(&mut self, now_ms: u64) -> Result<(), StoreError> {
        let now = Instant::now();
        if now - self.swept_at < SWEEP_EVERY && self.board.borrow().caught_up == self.core.caught_up() {
            return Ok(());
        }
        let replica = self.core.replica();
        let (validators, behind) = (self.core.health(now_ms).collect(), self.core.behind());
        let (caught_up, is_halted) = (self.core.caught_up(), replica.is_halted());
        self.board.send_replace(Board { validators, caught_up, behind, is_halted });
        if now - self.swept_at < SWEEP_EVERY {
            return Ok(());
        }
        self.swept_at = now;
        self.progress.note(replica.height(), behind);
        metrics::gauge!("fastset_follower_height").set(replica.height() as f64);
        metrics::gauge!("fastset_follower_behind").set(behind as f64);
        metrics::gauge!("fastset_flights").set(self.core.flight_count() as f64);
        for (index, health) in self.core.health(now_ms).enumerate() {
            metrics::gauge!("fastset_validator_reachable", "validator" => index.to_string())
                .set(u8::from(health.reachable));
            self.work_logs[index].note(index, self.core.is_blocked(index, now_ms), health.reachable, now);
        }
        let mut due = Vec::new();
        self.waiters.retain(|id, waiters| {
            waiters.retain(|waiter| !waiter.answer.is_closed());
            due.extend(waiters.iter().any(|waiter| waiter.deadline <= now).then_some(*id));
            !waiters.is_empty()
        });
        due.into_iter().try_for_each(|id| self.answer_waiters(id, Some(now)))
    }
}
