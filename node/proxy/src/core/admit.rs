//! Taking a message: it is run on the follower first, so one that is refused reaches no validator and holds no nonce.

use std::sync::Arc;

use fastset_protocol::{Address, MAX_VERIFIERS, Verification};
use fastset_validator::{Code, Place, Proposal, Refusal, Standing, StoreError};

use super::Core;
use crate::flight::{Flight, Journalled};

/// Whether a message that passes is to be sent on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intent {
    Forward,
    Check,
}

impl Core {
    /// Checks each message and journals those that pass. The next turn sends them. A repeat is always safe.
    pub fn submit(&mut self, proposals: &[Arc<Proposal>], now_ms: u64) -> Result<Vec<Result<(), Refusal>>, StoreError> {
        self.admit_all(proposals, Intent::Forward, now_ms)
    }

    /// What [`Core::submit`] would answer.
    pub fn check(&mut self, proposals: &[Arc<Proposal>], now_ms: u64) -> Result<Vec<Result<(), Refusal>>, StoreError> {
        self.admit_all(proposals, Intent::Check, now_ms)
    }

    fn admit_all(
        &mut self,
        proposals: &[Arc<Proposal>],
        intent: Intent,
        now_ms: u64,
    ) -> Result<Vec<Result<(), Refusal>>, StoreError> {
        let senders = self.replica.authenticate(&proposals.iter().map(|proposal| &**proposal).collect::<Vec<_>>())?;
        let admit = |(proposal, sender)| match sender {
            Ok(sender) => self.admit(proposal, sender, intent, now_ms),
            Err(refusal) => Ok(Err(refusal)),
        };
        proposals.iter().zip(senders).map(admit).collect()
    }

    fn admit(
        &mut self,
        proposal: &Arc<Proposal>,
        sender: Address,
        intent: Intent,
        now_ms: u64,
    ) -> Result<Result<(), Refusal>, StoreError> {
        let (slot, place) = (proposal.signed.slot(), proposal.signed.slot().place());
        if slot.nonce < self.replica.account(&slot.account)?.nonce {
            let is_known = self.replica.standing(&slot)? == Standing::Settled || self.progress(&slot.id)?.is_some();
            if is_known {
                return Ok(Ok(()));
            }
        }
        // With no room, a parked flight stays parked, and the refusal below keeps its rivals out.
        let room = self.check_not_halted().and_then(|()| self.check_room(&place));
        if room.is_ok() && self.journal.unpark(self.replica.draft(), place)? {
            self.send_again(place);
        }
        if let Some(flight) = self.journal.get(&place).filter(|flight| !is_later_round(flight, proposal)) {
            if !flight.messages().any(|signed| signed.id() == slot.id) {
                let holder = flight.holder().unwrap_or(slot.id);
                let detail =
                    format!("{holder} is in flight for nonce {}: wait for it, and never sign a rival", slot.nonce);
                return Ok(Err(Refusal::new(Code::Conflict, detail)));
            }
            if intent == Intent::Forward {
                self.add_verifiers(proposal);
            }
            return Ok(Ok(()));
        }
        if let Err(refusal) = room.and(self.replica.validate(proposal, sender, now_ms)?) {
            return Ok(Err(refusal));
        }
        if intent == Intent::Forward {
            self.forward(proposal, now_ms);
        }
        Ok(Ok(()))
    }

    fn check_not_halted(&self) -> Result<(), Refusal> {
        let detail = "two messages are certified for one nonce: over f validators are faulty";
        if self.replica.is_halted() { Err(Refusal::new(Code::Halted, detail)) } else { Ok(()) }
    }

    /// A flight does not count against its own retry, which may be the only way to end it.
    pub(super) fn check_room(&self, place: &Place) -> Result<(), Refusal> {
        if self.journal.bytes() - self.journal.get(place).map_or(0, Flight::weight_bytes) >= self.limits.in_flight_bytes
        {
            return Err(Refusal::new(Code::Overloaded, "too many messages are in flight: send this one again shortly"));
        }
        Ok(())
    }

    fn forward(&mut self, proposal: &Arc<Proposal>, now_ms: u64) {
        let place = proposal.signed.slot().place();
        let earlier = self.journal.get(&place).and_then(|flight| flight.attempt.as_ref());
        let displaced = earlier.iter().flat_map(|attempt| attempt.row.messages());
        let displaced = displaced.filter(|signed| signed.id() != proposal.signed.id()).cloned().collect();
        self.journal
            .record(self.replica.draft(), Journalled { proposal: proposal.clone(), received_at_ms: now_ms, displaced });
        self.peers.iter_mut().for_each(|peer| peer.outbox.push_proposal(proposal, &self.journal));
        self.head_start.end();
        if self.journal.count() == 1 {
            let is_free = |validator: usize| self.peers[validator].outbox.is_free();
            self.head_start.give_to_quorum(self.replica.committee(), is_free, now_ms);
        }
    }

    /// A validator whose state asks for other signers than the follower's may vote once it is shown more.
    fn add_verifiers(&mut self, repeat: &Proposal) {
        let place = repeat.signed.slot().place();
        let flight = self.journal.get(&place).filter(|flight| flight.proof.is_none());
        let Some(row) = flight.and_then(|flight| flight.attempt.as_ref()).map(|attempt| &attempt.row) else { return };
        let known = &row.proposal.verifiers;
        let is_new = |new: &&Verification| known.iter().all(|old| old.address != new.address);
        let verifiers: Vec<_> =
            known.iter().chain(repeat.verifiers.iter().filter(is_new)).take(MAX_VERIFIERS).copied().collect();
        if row.proposal.signed.id() == repeat.signed.id() && verifiers.len() > known.len() {
            let row = Journalled {
                proposal: Arc::new(Proposal { verifiers, ..Proposal::clone(&row.proposal) }),
                ..row.clone()
            };
            self.journal.record(self.replica.draft(), row);
            self.send_again(place);
        }
    }
}

/// Only a retry in a later round may replace a message in flight, and only if its reports then prove that safe.
fn is_later_round(flight: &Flight, proposal: &Proposal) -> bool {
    flight.proof.is_none()
        && flight.attempt.as_ref().is_none_or(|attempt| attempt.row.proposal.round() < proposal.round())
}
