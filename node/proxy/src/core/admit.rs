//! Taking a message: it is run on the follower first, so one that is refused is sent to no validator.

use std::sync::Arc;

use fastset_protocol::Address;
use fastset_validator::{
    Authenticated, Code, Finished, JobId, Place, Proposal, Refusal, Standing, StoreError, Validation,
};

use super::Core;
use crate::flight::{Flight, Journalled, Load};

/// What is to become of a message that passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// The proxy journals it, sends it in the next turn, and sees it through. A repeat is always safe.
    Forward,
    /// The caller may send it after the next turn. The proxy only keeps its rivals out.
    Reserve,
    /// Nothing: the caller only wants to know.
    Check,
}

/// Whether a message has passed.
#[derive(Debug, PartialEq)]
pub enum Admission {
    Passed,
    Refused(Refusal),
    /// It is heavy. [`Core::finish`] gives the answer, once this job has run.
    Postponed(JobId),
}

/// A message whose signatures are good, on its way in.
#[derive(Clone)]
pub(super) struct Candidate {
    pub proposal: Arc<Proposal>,
    pub sender: Address,
    pub intent: Intent,
}

/// What the proxy does with the result of a job.
pub(super) enum Continuation {
    Admit(Candidate),
    /// The job runs `unsigned`, to find whose signatures count.
    AddVerifiers {
        repeat: Candidate,
        unsigned: Proposal,
    },
}

impl Candidate {
    fn authenticated(&self) -> Authenticated<'_> {
        Authenticated { proposal: &self.proposal, sender: self.sender }
    }
}

impl Core {
    /// Checks each message as step 3 does, and against what this gateway has sent already.
    pub fn admit(
        &mut self,
        proposals: &[Arc<Proposal>],
        intent: Intent,
        now_ms: u64,
    ) -> Result<Vec<Admission>, StoreError> {
        let senders = self.replica.authenticate(&Vec::from_iter(proposals.iter().map(|proposal| &**proposal)))?;
        let authenticated = proposals.iter().zip(&senders).filter(|(_, sender)| sender.is_ok());
        self.replica.load_accounts(authenticated.map(|(proposal, _)| proposal.signed.message().account))?;

        let mut admissions = Vec::with_capacity(proposals.len());
        let mut fresh = Vec::with_capacity(proposals.len());
        for (proposal, sender) in proposals.iter().zip(senders) {
            let candidate = sender.map(|sender| Candidate { proposal: proposal.clone(), sender, intent });
            let admission = match &candidate {
                Ok(candidate) => self.admission_from_memory(candidate, now_ms)?,
                Err(refusal) => Some(Admission::Refused(refusal.clone())),
            };
            fresh.extend(candidate.ok().filter(|_| admission.is_none()));
            admissions.push(admission);
        }

        let messages = Vec::from_iter(fresh.iter().map(Candidate::authenticated));
        let validations = self.replica.validate(&messages, self.may_postpone(), now_ms)?;
        let open = admissions.iter_mut().filter(|admission| admission.is_none());
        for ((admission, candidate), validation) in open.zip(fresh).zip(validations) {
            *admission = Some(self.take_if_valid(candidate, validation, Load::Light, now_ms)?);
        }
        Ok(admissions.into_iter().flatten().collect())
    }

    /// Takes the result of a job. If a message was postponed for it, this gives that message's admission.
    pub fn finish(&mut self, finished: Finished, now_ms: u64) -> Result<Option<Admission>, StoreError> {
        let Some(finished) = self.replica.finish_settling(finished)? else { return Ok(None) };
        let Some(continuation) = self.postponed.remove(&finished.id()) else { return Ok(None) };
        self.postponed_bytes -= continuation.weight_bytes();
        match continuation {
            Continuation::Admit(candidate) => {
                let validation = self.replica.finish_validating(candidate.authenticated(), finished, now_ms)?;
                self.take_if_valid(candidate, validation, Load::Heavy, now_ms).map(Some)
            }
            Continuation::AddVerifiers { repeat, unsigned } => {
                let message = Authenticated { proposal: &unsigned, sender: repeat.sender };
                let validation = self.replica.finish_validating(message, finished, now_ms)?;
                self.add_named_verifiers(&repeat.proposal, validation);
                Ok(None)
            }
        }
    }

    pub(super) fn may_postpone(&self) -> bool {
        self.postponed_bytes < self.limits.queued_bytes
    }

    pub(super) fn postpone(&mut self, job: JobId, continuation: Continuation) {
        self.postponed_bytes += continuation.weight_bytes();
        self.postponed.insert(job, continuation);
    }

    /// The answer that earlier messages dictate, unless this one is new here and has no rival.
    fn admission_from_memory(&mut self, candidate: &Candidate, now_ms: u64) -> Result<Option<Admission>, StoreError> {
        let Candidate { proposal, intent, .. } = candidate;
        let slot = proposal.signed.slot();
        let conflict = |detail: String| Ok(Some(Admission::Refused(Refusal::new(Code::Conflict, detail))));
        if slot.nonce < self.replica.account(&slot.account)?.nonce {
            if let Some(refusal) = self.replica.refusal_of_pruned(&slot)? {
                return Ok(Some(Admission::Refused(refusal)));
            }
            // A superseded message has a receipt, but must not be sent again.
            let has_settled = self.replica.standing(&slot)? == Standing::Settled;
            if has_settled || *intent != Intent::Reserve && self.progress(&slot.id)?.is_some() {
                return Ok(Some(Admission::Passed));
            }
        }
        // With no room, a shelved flight stays shelved, and the refusal below keeps its rivals out.
        let room = self.check_not_halted().and_then(|()| self.check_room(&slot.place()));
        if room.is_ok() && self.journal.unshelve(self.replica.draft(), slot.place())? {
            self.send_again(slot.place());
        }
        if let Some(flight) = self.journal.get(&slot.place()).filter(|flight| !is_later_round(flight, proposal)) {
            let is_repeat = match intent {
                Intent::Forward | Intent::Check => flight.messages().any(|signed| signed.id() == slot.id),
                Intent::Reserve => flight.is_sending(proposal),
            };
            if !is_repeat {
                let holder = flight.holder().unwrap_or(slot.id);
                let nonce = slot.nonce;
                return conflict(format!(
                    "{holder} is in flight for nonce {nonce}: wait for it, and never sign a rival"
                ));
            }
            if *intent == Intent::Forward {
                self.add_verifiers(candidate, now_ms)?;
            }
            return Ok(Some(Admission::Passed));
        }
        if let Some(held) = self.reservation(slot.place())?.filter(|held| held.bars(proposal)) {
            return conflict(format!(
                "votes were asked for {} in round {} of nonce {}: send that message, or close the round",
                held.id, held.round, held.nonce
            ));
        }
        Ok(room.err().map(Admission::Refused))
    }

    /// A rival may have been taken while the message was being validated, so this looks again.
    fn take_if_valid(
        &mut self,
        candidate: Candidate,
        validation: Validation,
        load: Load,
        now_ms: u64,
    ) -> Result<Admission, StoreError> {
        if let Validation::Postponed(job) = validation {
            self.postpone(job, Continuation::Admit(candidate));
            return Ok(Admission::Postponed(job));
        }
        if let Some(admission) = self.admission_from_memory(&candidate, now_ms)? {
            return Ok(admission);
        }
        match (validation, candidate.intent) {
            (Validation::Refused(refusal), _) => return Ok(Admission::Refused(*refusal)),
            (_, Intent::Forward) => self.forward(candidate.proposal, load, now_ms),
            (_, Intent::Reserve) => self.reservations.record(self.replica.draft(), &candidate.proposal)?,
            (_, Intent::Check) => {}
        }
        Ok(Admission::Passed)
    }

    fn check_not_halted(&self) -> Result<(), Refusal> {
        let detail = "two messages are certified for one nonce: over f validators are faulty";
        if self.replica.is_halted() { Err(Refusal::new(Code::Halted, detail)) } else { Ok(()) }
    }

    /// A flight does not count against its own retry, which may be the only way to end it.
    pub(super) fn check_room(&self, place: &Place) -> Result<(), Refusal> {
        let own_bytes = || self.journal.get(place).map_or(0, Flight::weight_bytes);
        let limit = self.limits.in_flight_bytes;
        if self.journal.bytes() >= limit && self.journal.bytes() - own_bytes() >= limit {
            return Err(Refusal::new(Code::Overloaded, "too many messages are in flight: send this one again shortly"));
        }
        Ok(())
    }

    /// Journals a message, and queues it for the validators whose votes it needs.
    fn forward(&mut self, proposal: Arc<Proposal>, load: Load, now_ms: u64) {
        let place = proposal.signed.slot().place();
        let earlier = self.journal.get(&place).and_then(|flight| flight.attempt.as_ref());
        let displaced = earlier.map(|attempt| attempt.row.displaced_by(&proposal)).unwrap_or_default();
        let row = Journalled { proposal: proposal.clone(), received_at_ms: now_ms, displaced };
        self.journal.record(self.replica.draft(), row, Some(load));

        let is_alone = load == Load::Light && self.journal.light_count() == 1;
        let may_spare = load == Load::Light && !is_alone;
        let spared = if may_spare { self.spares.hold_back(place, now_ms) } else { Default::default() };
        for (_, peer) in self.peers.iter_mut().enumerate().filter(|(validator, _)| !spared.has(*validator)) {
            peer.outbox(load).push_proposal(&proposal, &self.journal);
        }
        self.head_start.end();
        if is_alone {
            let is_free = |validator: usize| self.peers[validator].light.is_free();
            self.head_start.give_to_quorum(self.replica.committee(), is_free, now_ms);
        }
    }
}

impl Continuation {
    fn weight_bytes(&self) -> usize {
        let (Self::Admit(candidate) | Self::AddVerifiers { repeat: candidate, .. }) = self;
        candidate.proposal.weight_bytes()
    }
}

/// Only a retry in a later round may replace a message in flight, and only if its reports then prove that safe.
fn is_later_round(flight: &Flight, proposal: &Proposal) -> bool {
    flight.proof.is_none()
        && flight.attempt.as_ref().is_none_or(|attempt| attempt.row.proposal.round() < proposal.round())
}
