//! Step 5: from votes to a certificate, and from f + 1 validators that hold it to the follower.

use std::sync::Arc;

use fastset_protocol::{CertificateError, Policy};
use fastset_validator::{
    Answer, Arrival, Certified, Code, Place, Proposal, Refusal, Reply, Slot, StoreError, Taken, VoteChecker,
};

use super::{Core, peer::Peer};
use crate::{
    flight::{Counted, Load, Members, Proof},
    outbox::{Answered, Failure},
};

/// What became of a certificate that was made elsewhere.
#[derive(Debug, PartialEq)]
pub enum Posted {
    /// The proxy sees it through.
    Taken,
    Refused(Refusal),
}

/// Whose answer is being read.
#[derive(Clone, Copy)]
struct Answerer {
    validator: usize,
    /// Whether it held all that the follower does.
    is_up_to_date: bool,
    /// One that is still running a heavy certificate says that it holds it, and yet lacks its changes.
    is_settling_heavy: bool,
}

impl Core {
    pub(super) fn handle_work(
        &mut self,
        validator: usize,
        load: Load,
        reply: Option<Reply>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        let done = if let Some(Reply::Work(done)) = reply { Some(done) } else { None };
        let answered = self.peers[validator].outbox(load).replied(done, &mut self.replica, now_ms);
        let Some(Answered { work, done }) = answered else { return Ok(()) };
        for (certified, taken) in work.certificates.iter().zip(done.certificates) {
            match taken {
                Taken::Held => self.add_holder(validator, certified.signed.slot()),
                Taken::NoRoom | Taken::Invalid => self.note_trouble(certified.signed.slot().place(), now_ms),
            }
        }
        let Peer { light, heavy, .. } = &self.peers[validator];
        let answerer = Answerer {
            validator,
            is_up_to_date: light.is_up_to_date(),
            is_settling_heavy: heavy.has_certificates_out(),
        };
        let committee = self.replica.committee().clone();
        let mut votes = VoteChecker::new(&committee);
        for (proposal, answer) in work.proposals.iter().zip(done.proposals) {
            self.handle_answer(answerer, proposal, answer, &mut votes, now_ms)?;
        }
        Ok(())
    }

    /// Takes the news that a request on [`Channel::Work`](super::Channel::Work) was refused for its size. Call this in
    /// place of [`Core::replied`].
    pub fn refused_as_too_large(&mut self, validator: usize, load: Load, now_ms: u64) {
        let Some(place) = self.peers[validator].outbox(load).failed(Failure::TooLarge, now_ms) else { return };
        if let Some(attempt) = self.journal.get_mut(&place).and_then(|flight| flight.attempt.as_mut()) {
            let detail =
                "the way to this validator passes no request as large as the message: the gateway keeps trying";
            attempt.add_refusal(validator, Refusal::new(Code::TooLarge, detail), false);
        }
        self.note_trouble(place, now_ms);
    }

    /// Step 5 for one answer: a quorum of good votes makes a certificate.
    fn handle_answer(
        &mut self,
        Answerer { validator, is_up_to_date, is_settling_heavy }: Answerer,
        proposal: &Proposal,
        answer: Answer,
        votes: &mut VoteChecker,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        let place = proposal.signed.slot().place();
        let is_only_light_flight = self.journal.light_count() == 1;
        let Some(flight) = self.journal.get_mut(&place).filter(|flight| flight.proof.is_none()) else { return Ok(()) };
        let Some(attempt) = flight.attempt.as_mut().filter(|attempt| attempt.is_for(proposal)) else { return Ok(()) };
        // A heavy message travels apart from the offers, so the first time it may have overtaken what it needs.
        let may_lack_changes = is_settling_heavy || flight.load == Load::Heavy && attempt.reviews == 0;
        // No other lane's changes can undo a promise to a rival.
        let has_rival = matches!(&answer, Answer::Refused(refusal) if refusal.code == Code::Conflict);
        let mut is_firm = is_up_to_date && (has_rival || !may_lack_changes);
        let refusal = match answer {
            Answer::Vote(ballot) => match attempt.add_vote(validator, ballot, votes, self.replica.committee()) {
                Counted::NoQuorumYet => return Ok(()),
                Counted::Certified(certified) => {
                    if is_only_light_flight && flight.load == Load::Light {
                        self.head_start.give(attempt.quickest, now_ms);
                        self.next_entry.propose(&certified);
                    }
                    return self.confirm(certified).map(drop);
                }
                Counted::Bad => Refusal::new(Code::BadSignature, "its vote is not good for this message"),
            },
            Answer::Refused(refusal) => *refusal,
            Answer::Decided => {
                // The next pull of its log brings the certificate.
                is_firm = false;
                Refusal::new(Code::Conflict, "it holds a certificate for this nonce")
            }
        };
        attempt.add_refusal(validator, refusal, is_firm);
        self.note_trouble(place, now_ms);
        Ok(())
    }

    /// Takes a certificate that was made elsewhere, and sees it through.
    pub fn post(&mut self, certified: Arc<Certified>) -> Result<Posted, StoreError> {
        let certified = match certified.checked(self.replica.committee()) {
            Ok(certified) => certified,
            Err(error @ CertificateError::WrongNetwork { .. }) => {
                return Ok(Posted::Refused(Refusal::new(Code::WrongNetwork, error.to_string())));
            }
            Err(error) => return Ok(Posted::Refused(Refusal::new(Code::BadSignature, error.to_string()))),
        };
        if let Some(refusal) = self.replica.refusal_of_pruned(&certified.signed.slot())? {
            return Ok(Posted::Refused(refusal));
        }
        let place = certified.signed.slot().place();
        if let (None, Err(refusal)) = (self.journal.get(&place), self.check_room(&place)) {
            return Ok(Posted::Refused(refusal));
        }
        let conflict = "another message is certified for this nonce: over f validators are faulty";
        Ok(if self.confirm(certified)? {
            Posted::Taken
        } else {
            Posted::Refused(Refusal::new(Code::Conflict, conflict))
        })
    }

    /// Sends a checked certificate to every validator. It returns false if another message is certified in its place.
    pub(super) fn confirm(&mut self, certified: Arc<Certified>) -> Result<bool, StoreError> {
        let id = certified.signed.id();
        let place = certified.signed.slot().place();
        let held =
            self.journal.get(&place).and_then(|flight| flight.proof.as_ref()).map(|proof| proof.certified.clone());
        if held.is_some() || self.replica.is_decided(&place)? {
            return self.compare(certified, held);
        }
        self.journal.unshelve(self.replica.draft(), place)?;
        let mut load = Load::Light;
        self.journal.edit(place, |flight| {
            // Where order can matter, certificates all take one way, and so keep theirs.
            if self.replica.network().genesis().policy == Policy::Any {
                flight.load = Load::Light;
            }
            load = flight.load;
            self.decided.extend(flight.messages().map(|signed| signed.id()).filter(|rival| *rival != id).chain([id]));
            flight.proof =
                Some(Proof { certified: certified.clone(), holders: Members::default(), is_presettled: false });
            flight.timer.succeed(0);
        });
        self.troubled.remove(&place);
        self.peers.iter_mut().for_each(|peer| peer.outbox(load).push_certificate(&certified, &self.journal));
        Ok(true)
    }

    /// Meets a second certificate for one place. If it is for another message, the follower keeps both and halts,
    /// and the validators are shown it so that they halt too.
    fn compare(&mut self, certified: Arc<Certified>, held: Option<Arc<Certified>>) -> Result<bool, StoreError> {
        if let Some(held) = held.filter(|_| self.replica.presettled_at(&certified.signed.slot().place()).is_none()) {
            if held.signed.id() == certified.signed.id() {
                return Ok(true);
            }
            self.replica.presettle(vec![held.into()])?;
        }
        let agrees = self.replica.presettle(vec![certified.clone().into()])? != [Taken::Invalid];
        if !agrees {
            self.peers.iter_mut().for_each(|peer| peer.light.push_certificate(&certified, &self.journal));
        }
        Ok(agrees)
    }

    pub(super) fn add_holder(&mut self, validator: usize, slot: Slot) {
        let proof = self.journal.get_mut(&slot.place()).and_then(|flight| flight.proof.as_mut());
        if let Some(proof) = proof.filter(|proof| proof.certified.signed.id() == slot.id) {
            proof.holders.set(validator, true);
            self.queue_for_follower(slot.place());
        }
    }

    /// Among f + 1 holders one is honest, so the certificate reaches every validator even if this gateway is lost.
    pub(super) fn queue_for_follower(&mut self, place: Place) {
        let faults = self.replica.committee().faults();
        let Some(flight) = self.journal.get_mut(&place) else { return };
        if let Some(proof) =
            flight.proof.as_mut().filter(|proof| !proof.is_presettled && proof.holders.count() > faults)
        {
            proof.is_presettled = true;
            let certified = proof.certified.clone();
            self.for_follower.push(Arrival {
                origin: flight.origin(&certified.signed.id()),
                certified,
                is_urgent: false,
            });
        }
    }

    /// Steps 6 and 7 on the follower, for all that has been queued for it.
    pub(super) fn hand_to_follower(&mut self, now_ms: u64) -> Result<(), StoreError> {
        let arrivals = std::mem::take(&mut self.for_follower);
        let places: Vec<Place> = arrivals.iter().map(|arrival| arrival.certified.signed.slot().place()).collect();
        let taken = self.replica.presettle(arrivals)?;
        for (place, _) in places.into_iter().zip(taken).filter(|(_, taken)| *taken != Taken::Held) {
            if let Some(proof) = self.journal.get_mut(&place).and_then(|flight| flight.proof.as_mut()) {
                proof.is_presettled = false;
            }
            self.note_trouble(place, now_ms);
        }
        Ok(())
    }
}
