//! The callers who wait for a message to get somewhere.

use std::time::Instant;

use fastset_protocol::Digest;
use fastset_validator::{Refusal, Settlement, StoreError};
use foldhash::HashMap;
use tokio::sync::oneshot;

use crate::{
    core::Core,
    progress::{Progress, Until},
};

/// How far the message has got, if it is known.
pub(crate) type Answer = Result<Option<Progress>, Refusal>;

/// A caller who is answered when a message gets so far, or at a deadline with how far it has got.
pub(crate) struct Waiter {
    pub until: Until,
    pub deadline: Instant,
    pub answer: oneshot::Sender<Answer>,
}

impl Waiter {
    pub(crate) fn tell(self, answer: Answer) {
        drop(self.answer.send(answer));
    }
}

/// Use it only after a turn, when all that it tells is on disk.
#[derive(Default)]
pub(crate) struct Waiters {
    by_message: HashMap<Digest, Vec<Waiter>>,
}

impl Waiters {
    /// Answers at once if the wait is over already.
    pub(crate) fn add(&mut self, core: &mut Core, id: Digest, waiter: Waiter, now: Instant) -> Result<(), StoreError> {
        let is_due = waiter.deadline <= now;
        let is_on_its_way = core.status_in_flight(&id).is_some_and(|status| !waiter.until.is_met(status));
        if is_due || !is_on_its_way {
            let progress = core.progress(&id)?;
            if is_due || progress.as_ref().is_some_and(|progress| waiter.until.is_met(progress.status)) {
                waiter.tell(Ok(progress));
                return Ok(());
            }
        }
        self.by_message.entry(id).or_insert_with(|| Vec::with_capacity(1)).push(waiter);
        Ok(())
    }

    pub(crate) fn tell_settled(&mut self, settlement: &Settlement) {
        for waiter in self.by_message.remove(&settlement.certified.signed.id()).unwrap_or_default() {
            waiter.tell(Ok(Some(settlement.into())));
        }
    }

    /// Answers those whose wait has ended because this message has been certified or superseded.
    pub(crate) fn tell_decided(&mut self, core: &mut Core, id: &Digest) -> Result<(), StoreError> {
        let status = core.status_in_flight(id);
        self.tell_if(core, id, |waiter| status.is_none_or(|status| waiter.until.is_met(status)))
    }

    /// Answers those whose deadline has passed, and forgets those who have gone.
    pub(crate) fn sweep(&mut self, core: &mut Core, now: Instant) -> Result<(), StoreError> {
        let mut due = Vec::new();
        self.by_message.retain(|id, waiters| {
            waiters.retain(|waiter| !waiter.answer.is_closed());
            due.extend(waiters.iter().any(|waiter| waiter.deadline <= now).then_some(*id));
            !waiters.is_empty()
        });
        due.iter().try_for_each(|id| self.tell_if(core, id, |waiter| waiter.deadline <= now))
    }

    fn tell_if(&mut self, core: &mut Core, id: &Digest, is_over: impl Fn(&Waiter) -> bool) -> Result<(), StoreError> {
        let Some(waiters) = self.by_message.get_mut(id) else { return Ok(()) };
        let over: Vec<_> = waiters.extract_if(.., |waiter| is_over(waiter)).collect();
        if !over.is_empty() {
            let progress = core.progress(id)?;
            over.into_iter().for_each(|waiter| waiter.tell(Ok(progress.clone())));
        }
        Ok(())
    }
}
