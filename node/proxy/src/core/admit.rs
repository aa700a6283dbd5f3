//! Taking a message: it is run on the follower first, so one that is refused is sent to no validator.

use std::sync::Arc;

use fastset_protocol::Address;
use fastset_validator::{Code, Place, Proposal, Refusal, Standing, StoreError};

use super::Core;
use crate::flight::{Flight, Journalled};

/// What is to become of a message that passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Intent {
    /// The proxy sends it, and sees it through.
    Forward,
    /// The caller sends it, and the proxy only keeps its rivals out.
    Reserve,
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

    /// Checks each message, and bars the rivals of those that pass. After the next turn the caller may send them.
    pub fn reserve(
        &mut self,
        proposals: &[Arc<Proposal>],
        now_ms: u64,
    ) -> Result<Vec<Result<(), Refusal>>, StoreError> {
        self.admit_all(proposals, Intent::Reserve, now_ms)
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
            // A superseded message has a receipt, but must not be sent again.
            let has_settled = self.replica.standing(&slot)? == Standing::Settled;
            if has_settled || intent != Intent::Reserve && self.progress(&slot.id)?.is_some() {
                return Ok(Ok(()));
            }
        }
        // With no room, a parked flight stays parked, and the refusal below keeps its rivals out.
        let room = self.check_not_halted().and_then(|()| self.check_room(&place));
        if room.is_ok() && self.journal.unpark(self.replica.draft(), place)? {
            self.send_again(place);
        }
        if let Some(flight) = self.journal.get(&place).filter(|flight| !is_later_round(flight, proposal)) {
            let is_repeat = match intent {
                Intent::Forward | Intent::Check => flight.messages().any(|signed| signed.id() == slot.id),
                Intent::Reserve => flight.is_sending(proposal),
            };
            if !is_repeat {
                let holder = flight.holder().unwrap_or(slot.id);
                let detail =
                    format!("{holder} is in flight for nonce {}: wait for it, and never sign a rival", slot.nonce);
                return Ok(Err(Refusal::new(Code::Conflict, detail)));
            }
            if intent == Intent::Forward {
                self.add_verifiers(proposal, sender, now_ms)?;
            }
            return Ok(Ok(()));
        }
        if let Some(held) = self.reservation(place)?.filter(|held| held.bars(proposal)) {
            let detail = format!(
                "votes were asked for {} in round {} of nonce {}: send that message, or close the round",
                held.id, held.round, held.nonce
            );
            return Ok(Err(Refusal::new(Code::Conflict, detail)));
        }
        if let Err(refusal) = room.and(self.replica.validate(proposal, sender, now_ms)?) {
            return Ok(Err(refusal));
        }
        match intent {
            Intent::Forward => self.forward(proposal, now_ms),
            Intent::Reserve => self.reservations.record(self.replica.draft(), proposal)?,
            Intent::Check => {}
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
        let displaced = earlier.map(|attempt| attempt.row.displaced_by(proposal)).unwrap_or_default();
        self.journal
            .record(self.replica.draft(), Journalled { proposal: proposal.clone(), received_at_ms: now_ms, displaced });
        self.peers.iter_mut().for_each(|peer| peer.outbox.push_proposal(proposal, &self.journal));
        self.head_start.end();
        if self.journal.count() == 1 {
            let is_free = |validator: usize| self.peers[validator].outbox.is_free();
            self.head_start.give_to_quorum(self.replica.committee(), is_free, now_ms);
        }
    }
}

/// Only a retry in a later round may replace a message in flight, and only if its reports then prove that safe.
fn is_later_round(flight: &Flight, proposal: &Proposal) -> bool {
    flight.proof.is_none()
        && flight.attempt.as_ref().is_none_or(|attempt| attempt.row.proposal.round() < proposal.round())
}
