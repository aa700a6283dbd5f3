//! Step 5: from votes to a certificate, and from f + 1 validators that hold it to the follower.

use std::sync::Arc;

use fastset_protocol::CertificateError;
use fastset_validator::{
    Answer, Certified, Code, MAX_SLOTS, Origin, Place, Proposal, Refusal, Reply, Slot, StoreError, Taken,
};

use super::{Core, Peer, REVIEW_EVERY_MS, ROTATE_EVERY_MS, ROTATED_AT_ONCE, ROTATED_BYTES};
use crate::{
    flight::{Members, Proof},
    outbox::Failure,
};

impl Core {
    pub(super) fn handle_work(
        &mut self,
        validator: usize,
        reply: Option<Reply>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        let done = if let Some(Reply::Work(done)) = reply { Some(done) } else { None };
        let Some((work, done, is_up_to_date)) = self.peers[validator].outbox.replied(done, &mut self.replica, now_ms)
        else {
            return Ok(());
        };
        for (certified, taken) in work.certificates.iter().zip(done.certificates) {
            match taken {
                Taken::Held => self.add_holder(validator, certified.signed.slot(), now_ms)?,
                Taken::NoRoom | Taken::Invalid => self.note_trouble(certified.signed.slot().place(), now_ms),
            }
        }
        for (proposal, answer) in work.proposals.iter().zip(done.proposals) {
            self.handle_answer(validator, proposal, answer, is_up_to_date, now_ms)?;
        }
        Ok(())
    }

    /// Takes the news that a request on [`Channel::Work`](super::Channel::Work) was refused for its size. Call this in
    /// place of [`Core::replied`].
    pub fn refused_as_too_large(&mut self, validator: usize, now_ms: u64) {
        let Some(place) = self.peers[validator].outbox.failed(Failure::TooLarge, now_ms) else { return };
        if let Some(attempt) = self.journal.get_mut(&place).and_then(|flight| flight.attempt.as_mut()) {
            let detail =
                "the way to this validator passes no request as large as the message: the gateway keeps trying";
            attempt.add_refusal(validator, Refusal::new(Code::TooLarge, detail), false);
        }
        self.note_trouble(place, now_ms);
    }

    fn handle_answer(
        &mut self,
        validator: usize,
        proposal: &Proposal,
        answer: Answer,
        is_up_to_date: bool,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        let (place, is_alone) = (proposal.signed.slot().place(), self.journal.count() == 1);
        let flight = self.journal.get_mut(&place).filter(|flight| flight.proof.is_none());
        let Some(attempt) =
            flight.and_then(|flight| flight.attempt.as_mut()).filter(|attempt| attempt.is_for(proposal))
        else {
            return Ok(());
        };
        let (refusal, is_firm) = match answer {
            Answer::Vote(ballot) => match attempt.add_vote(validator, ballot, self.replica.committee()) {
                Ok(None) => return Ok(()),
                Ok(Some(certified)) => {
                    if is_alone {
                        self.head_start.give(attempt.quickest, now_ms);
                    }
                    return self.confirm(certified).map(drop);
                }
                Err(refusal) => (refusal, is_up_to_date),
            },
            Answer::Refused(refusal) => (*refusal, is_up_to_date),
            // The next pull of its log brings the certificate.
            Answer::Decided => (Refusal::new(Code::Conflict, "it holds a certificate for this nonce"), false),
        };
        attempt.add_refusal(validator, refusal, is_firm);
        self.note_trouble(place, now_ms);
        Ok(())
    }

    pub(super) fn handle_pull(
        &mut self,
        validator: usize,
        reply: Option<Reply>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        if let Some(Reply::Log { slots, .. }) = &reply {
            self.add_holder_by_log(validator, slots, now_ms)?;
        }
        let Peer { pull, pulled, .. } = &mut self.peers[validator];
        let certificates = pull.replied(reply, now_ms);
        pulled.retain(|(place, _)| self.journal.get(place).is_some());
        // A liar can send good certificates from far ahead, which cannot settle for long. Each validator has a share
        // of its own, so an honest one's, which come in order, always find room.
        let share_bytes = self.limits.in_flight_bytes / (2 * self.replica.committee().faults()).max(1);
        let mut bytes: usize = pulled.iter().map(|(_, weight_bytes)| weight_bytes).sum();
        for certified in certificates {
            if bytes > share_bytes {
                break;
            }
            let Ok(certified) = certified.checked(self.replica.committee()) else {
                self.peers[validator].pull.fail(now_ms);
                break;
            };
            bytes += certified.weight_bytes();
            self.peers[validator].pulled.push((certified.signed.slot().place(), certified.weight_bytes()));
            self.confirm(certified.clone())?;
            self.add_holder(validator, certified.signed.slot(), now_ms)?;
        }
        Ok(())
    }

    /// A validator that cannot be brought a certificate may have got it by another way. Its log then says so.
    fn add_holder_by_log(&mut self, validator: usize, slots: &[Slot], now_ms: u64) -> Result<(), StoreError> {
        for slot in slots.iter().take(MAX_SLOTS) {
            if self.peers[validator].outbox.is_blocked(&slot.place()) {
                self.add_holder(validator, *slot, now_ms)?;
            }
        }
        Ok(())
    }

    /// Takes a certificate that was made elsewhere, and sees it through.
    pub fn post(&mut self, certified: Arc<Certified>) -> Result<Result<(), Refusal>, StoreError> {
        let certified = match certified.checked(self.replica.committee()) {
            Ok(certified) => certified,
            Err(error @ CertificateError::WrongNetwork { .. }) => {
                return Ok(Err(Refusal::new(Code::WrongNetwork, error.to_string())));
            }
            Err(error) => return Ok(Err(Refusal::new(Code::BadSignature, error.to_string()))),
        };
        let place = certified.signed.slot().place();
        if let (None, Err(refusal)) = (self.journal.get(&place), self.check_room(&place)) {
            return Ok(Err(refusal));
        }
        let conflict = || {
            Refusal::new(Code::Conflict, "another message is certified for this nonce: over f validators are faulty")
        };
        Ok(self.confirm(certified)?.then_some(()).ok_or_else(conflict))
    }

    /// Sends a checked certificate to every validator. It returns false if another message is certified in its place.
    fn confirm(&mut self, certified: Arc<Certified>) -> Result<bool, StoreError> {
        let (id, place) = (certified.signed.id(), certified.signed.slot().place());
        let held =
            self.journal.get(&place).and_then(|flight| flight.proof.as_ref()).map(|proof| proof.certified.clone());
        if held.is_some() || self.replica.is_decided(&place)? {
            return self.compare(certified, held);
        }
        self.journal.unpark(self.replica.draft(), place)?;
        self.journal.edit(place, |flight| {
            self.decided.extend(flight.messages().map(|signed| signed.id()).filter(|rival| *rival != id).chain([id]));
            flight.proof =
                Some(Proof { certified: certified.clone(), holders: Members::default(), is_presettled: false });
            flight.timer.succeed(0);
        });
        self.troubled.remove(&place);
        self.peers.iter_mut().for_each(|peer| peer.outbox.push_certificate(&certified, &self.journal));
        Ok(true)
    }

    /// Meets a second certificate for one place. If it is for another message, the follower keeps both and halts,
    /// and the validators are shown it so that they halt too.
    fn compare(&mut self, certified: Arc<Certified>, held: Option<Arc<Certified>>) -> Result<bool, StoreError> {
        if let Some(held) = held.filter(|_| self.replica.presettled_at(&certified.signed.slot().place()).is_none()) {
            if held.signed.id() == certified.signed.id() {
                return Ok(true);
            }
            self.replica.presettle(held, Origin::default())?;
        }
        let agrees = self.replica.presettle(certified.clone(), Origin::default())? != Taken::Invalid;
        if !agrees {
            self.peers.iter_mut().for_each(|peer| peer.outbox.push_certificate(&certified, &self.journal));
        }
        Ok(agrees)
    }

    fn add_holder(&mut self, validator: usize, slot: Slot, now_ms: u64) -> Result<(), StoreError> {
        let place = slot.place();
        let proof = self.journal.get_mut(&place).and_then(|flight| flight.proof.as_mut());
        let Some(proof) = proof.filter(|proof| proof.certified.signed.id() == slot.id) else {
            return Ok(());
        };
        proof.holders.set(validator, true);
        self.hand_to_follower(place, now_ms)
    }

    /// Among f + 1 holders one is honest, so the certificate reaches every validator even if this gateway is lost.
    fn hand_to_follower(&mut self, place: Place, now_ms: u64) -> Result<(), StoreError> {
        let faults = self.replica.committee().faults();
        let Some(flight) = self.journal.get_mut(&place) else { return Ok(()) };
        let Some(proof) = flight.proof.as_ref().filter(|proof| !proof.is_presettled && proof.holders.count() > faults)
        else {
            return Ok(());
        };
        let taken = self.replica.presettle(proof.certified.clone(), flight.origin(&proof.certified.signed.id()))?;
        flight.proof.iter_mut().for_each(|proof| proof.is_presettled = taken == Taken::Held);
        if taken != Taken::Held {
            self.note_trouble(place, now_ms);
        }
        Ok(())
    }

    fn note_trouble(&mut self, place: Place, now_ms: u64) {
        if let Some(flight) = self.journal.get_mut(&place)
            && self.troubled.insert(place)
        {
            flight.timer.fail(now_ms);
        }
    }

    /// No refusal is final, so those who gave one are asked again, after the repairs that their offers led to.
    pub(super) fn review_troubled(&mut self, now_ms: u64) -> Result<(), StoreError> {
        if !self.review.is_due(now_ms) {
            return Ok(());
        }
        self.review.succeed(now_ms + REVIEW_EVERY_MS);
        let is_due = |place: &Place| self.journal.get(place).is_none_or(|flight| flight.timer.is_due(now_ms));
        for place in self.troubled.extract_if(.., is_due).collect::<Vec<_>>() {
            let may_park = self.journal.get_mut(&place).is_some_and(|flight| flight.review(self.replica.committee()));
            if may_park && self.is_crowded() {
                self.journal.park(self.replica.draft(), place);
            } else {
                self.send_again(place);
                self.hand_to_follower(place, now_ms)?;
            }
        }
        Ok(())
    }

    fn is_crowded(&self) -> bool {
        self.journal.bytes() > self.limits.in_flight_bytes / 2
    }

    /// A parked message may be able to settle by now, and its sender may never ask again. So each gets its turn.
    pub(super) fn rotate_parked(&mut self, now_ms: u64) -> Result<(), StoreError> {
        if !self.rotation.is_due(now_ms) {
            return Ok(());
        }
        self.rotation.succeed(now_ms + ROTATE_EVERY_MS);
        let most_bytes = self.journal.bytes() + ROTATED_BYTES;
        for _ in 0..ROTATED_AT_ONCE {
            if self.is_crowded() || self.journal.bytes() >= most_bytes {
                break;
            }
            let Some(place) = self.journal.next_parked(self.replica.draft())? else { break };
            if self.journal.unpark(self.replica.draft(), place)? {
                self.send_again(place);
            }
        }
        Ok(())
    }

    /// Queues a flight for each validator that has not yet voted for it, or does not hold its certificate.
    pub(super) fn send_again(&mut self, place: Place) {
        self.peers.iter_mut().for_each(|peer| peer.outbox.push_flight(&place, &self.journal, &self.replica));
    }
}
