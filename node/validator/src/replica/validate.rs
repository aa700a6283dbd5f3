//! The rest of step 3, which a validator and a gateway share: a message's nonce, round, time and claims.

use fastset_protocol::{Address, Message, Policy};
use fastset_setl::{Ending, Outcome};

use super::{Replica, runs::Slice};
use crate::{
    job::{Finished, JobId, MAX_VALIDATING_JOBS, Purpose},
    message::Proposal,
    refusal::{Code, Refusal},
    run::Run,
    store::StoreError,
    view::Source,
};

/// A proposal whose signatures are good.
#[derive(Clone, Copy)]
pub struct Authenticated<'a> {
    pub proposal: &'a Proposal,
    pub sender: Address,
}

/// What step 3 makes of a message.
#[derive(Debug)]
pub enum Validation {
    /// It is valid in this replica's state.
    Valid,
    /// It is invalid here, but half-signed and past the height test. It may have a vote, and step 7 will skip it.
    ToBeSkipped,
    Refused(Box<Refusal>),
    /// It is heavy. Give this job's result to [`Replica::finish_validating`].
    Postponed(JobId),
}

impl From<Refusal> for Validation {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

/// How far one thread got with a message.
enum Examined {
    Done(Validation),
    Heavy(Purpose),
}

impl Replica {
    /// Validates each message in the present state, side by side. It changes nothing that a later step depends on.
    ///
    /// Unless the caller `may_postpone`, a heavy message is refused as overload.
    pub fn validate(
        &mut self,
        messages: &[Authenticated],
        may_postpone: bool,
        now_ms: u64,
    ) -> Result<Vec<Validation>, StoreError> {
        self.load_accounts(messages.iter().map(|message| message.proposal.signed.message().account))?;
        let examined = self.map_in_parallel(messages, |replica, slice, &message| {
            replica.examine(slice, message, None, replica.schedule.light_work, now_ms)
        })?;
        let conclude = |(examined, message): (Examined, &Authenticated)| match examined {
            Examined::Done(validation) => validation,
            Examined::Heavy(_) if !may_postpone || self.validating_jobs >= MAX_VALIDATING_JOBS => {
                Refusal::new(Code::Overloaded, "too many heavy messages wait to be run: send it again shortly").into()
            }
            Examined::Heavy(purpose) => {
                self.validating_jobs += 1;
                Validation::Postponed(self.start_job(message.proposal.signed.clone(), purpose))
            }
        };
        Ok(examined.into_iter().zip(messages).map(conclude).collect())
    }

    /// Validates a message that was postponed, with the result of its job. It is not postponed again.
    pub fn finish_validating(
        &mut self,
        message: Authenticated,
        finished: Finished,
        now_ms: u64,
    ) -> Result<Validation, StoreError> {
        self.validating_jobs -= 1;
        // The job's state may be a moment old. Under `proved` that is as if the answer had been slow on its way. Under
        // `any` a vote's height must be that of a state in which the message is valid.
        let is_valid = matches!(finished.run.ending, Ending::Valid { .. });
        let is_usable = !is_valid && finished.job.purpose != Purpose::Endorsed
            || self.network.genesis().policy == Policy::Proved
            || self.state.is_current(&finished.run)?;
        let run = is_usable.then_some(finished.run);
        match self.with_slice(|replica, slice| replica.examine(slice, message, run, u64::MAX, now_ms))? {
            Examined::Done(validation) => Ok(validation),
            Examined::Heavy(_) => unreachable!("a run with no bound is not interrupted"),
        }
    }

    /// Step 3 for one message. It is run unless `run` is given.
    fn examine(
        &self,
        slice: &mut Slice,
        Authenticated { proposal, sender }: Authenticated,
        run: Option<Box<Run>>,
        most_work: u64,
        now_ms: u64,
    ) -> Result<Examined, StoreError> {
        let message = proposal.signed.message();
        let refused = |refusal: Refusal| Ok(Examined::Done(refusal.into()));
        let next_nonce = slice.state.account(&message.account)?.nonce;
        if message.nonce != next_nonce {
            return refused(Refusal::wrong_nonce(message.nonce, next_nonce));
        }
        if let Err(refusal) = self.check_round(proposal, &sender) {
            return refused(refusal);
        }
        // An honest endorser has made the time, `verify`, `admit` and work checks, so anyone may finish the message.
        let endorsers = self.endorsers(proposal);
        let purpose = if endorsers.is_some() {
            Purpose::Endorsed
        } else if let Err(refusal) = self.check_not_ahead(message, now_ms) {
            return refused(refusal);
        } else {
            Purpose::Admit { signers: proposal.verifiers.iter().map(|one| one.address).chain([sender]).collect() }
        };

        let run = run.map_or_else(|| self.run(&slice.state, message, purpose.stage(), most_work), Ok)?;
        match &run.ending {
            Ending::Interrupted => Ok(Examined::Heavy(purpose)),
            Ending::Valid { outcome, .. } => {
                if let (None, Err(refusal)) = (&endorsers, self.check_admitted(message, outcome, now_ms)) {
                    return refused(refusal);
                }
                slice.keep(proposal.signed.id(), run);
                Ok(Examined::Done(Validation::Valid))
            }
            _ if endorsers.is_some_and(|heights| self.may_skip_by_heights(&heights)) => {
                Ok(Examined::Done(Validation::ToBeSkipped))
            }
            Ending::Refused(error) => refused(Refusal::from((**error).clone())),
            Ending::Blocked(_) => unreachable!("only step 7 blocks a message"),
        }
    }

    fn check_not_ahead(&self, message: &Message, now_ms: u64) -> Result<(), Refusal> {
        let ahead_ms = self.network.genesis().time_window.ahead_ms;
        if message.time > now_ms.saturating_add(ahead_ms) {
            return Err(bad_time(format!("over {ahead_ms} ms ahead"), now_ms));
        }
        Ok(())
    }

    /// The checks that depend on what the claims did: that their time is fresh if they read it, and their verifiers.
    fn check_admitted(&self, message: &Message, outcome: &Outcome, now_ms: u64) -> Result<(), Refusal> {
        let behind_ms = self.network.genesis().time_window.behind_ms;
        if outcome.reads_time && message.time < now_ms.saturating_sub(behind_ms) {
            return Err(bad_time(format!("over {behind_ms} ms old, and it runs code that reads the time"), now_ms));
        }
        if !outcome.missing.is_empty() {
            let refusal = Refusal::new(Code::MissingVerifiers, "a `verify` lacks its quorum of signatures");
            return Err(Refusal { missing: outcome.missing.clone(), ..refusal });
        }
        Ok(())
    }
}

fn bad_time(how: String, now_ms: u64) -> Refusal {
    let detail = format!("its time is {how}: withdraw it by closing its round, and sign one with a time near {now_ms}");
    Refusal::new(Code::BadTime, detail)
}
