//! What is to be sent to one validator. One request is out at a time, and the next is whatever queued up meanwhile.
//!
//! Nothing here has to be kept: when a queue overflows or a request fails, the flights fill it again, and offers of
//! the follower's log find the settled certificates that the validator missed.

use std::{collections::VecDeque, sync::Arc};

use fastset_validator::{
    Backoff, Certified, Done, MAX_REQUEST_ITEMS, MAX_SLOTS, Proposal, Replica, StoreError, TARGET_EXCHANGE_BYTES, Work,
    store::Table,
};

use crate::{flight::Flight, journal::Journal};

const LONGEST_BACKOFF_MS: u64 = 1000;
/// Offers travel with other work. With none, they go by themselves this often.
const OFFER_EVERY_MS: u64 = 200;
/// How far a queue may outweigh the flights, for a validator that is a little slower than the quorum.
const QUEUE_SLACK_BYTES: usize = 16 << 20;

/// The request that is out.
struct Sent {
    work: Work,
    /// How many of its certificates are repairs. They come first.
    repairs: usize,
    /// Whether its offers reach the end of the follower's log.
    offers_all: bool,
    at_ms: u64,
}

pub(crate) struct Outbox {
    validator: usize,
    certificates: VecDeque<Arc<Certified>>,
    proposals: VecDeque<Arc<Proposal>>,
    bytes: usize,
    slack_bytes: usize,
    /// Whether the queues must be filled again from the flights.
    is_stale: bool,
    /// How much of the follower's log has been offered.
    offered: u64,
    /// Positions in that log that the validator said it lacks. Each is sent once, so a liar gains nothing.
    repairs: VecDeque<u64>,
    offer_timer: Backoff,
    timer: Backoff,
    sent: Option<Sent>,
    /// How long the last request with a proposal took.
    pub latency_ms: Option<u64>,
}

fn offered_key(validator: usize) -> Vec<u8> {
    format!("offered/{validator}").into_bytes()
}

impl Outbox {
    pub(crate) fn load(validator: usize, replica: &mut Replica) -> Result<Self, StoreError> {
        let offered = replica.draft().read(Table::Notes, &offered_key(validator))?.unwrap_or(0);
        let (certificates, proposals, bytes, repairs, sent, latency_ms) = Default::default();
        let (offer_timer, timer) = (Backoff::new(OFFER_EVERY_MS), Backoff::new(LONGEST_BACKOFF_MS));
        Ok(Self {
            validator,
            certificates,
            proposals,
            bytes,
            slack_bytes: QUEUE_SLACK_BYTES,
            is_stale: true,
            offered,
            repairs,
            offer_timer,
            timer,
            sent,
            latency_ms,
        })
    }

    /// Whether a request could go now, to a validator that answered the last one.
    pub(crate) fn is_free(&self) -> bool {
        self.sent.is_none() && !self.timer.is_failing()
    }

    pub(crate) fn push_certificate(&mut self, certified: &Arc<Certified>, journal: &Journal) {
        if self.has_room(certified.weight_bytes(), journal) {
            self.certificates.push_back(certified.clone());
        }
    }

    pub(crate) fn push_proposal(&mut self, proposal: &Arc<Proposal>, journal: &Journal) {
        if self.has_room(proposal.weight_bytes(), journal) {
            self.proposals.push_back(proposal.clone());
        }
    }

    fn has_room(&mut self, weight_bytes: usize, journal: &Journal) -> bool {
        self.bytes += weight_bytes;
        if self.is_stale || self.bytes.saturating_sub(2 * journal.bytes()) > self.slack_bytes {
            self.discard();
        }
        !self.is_stale
    }

    fn discard(&mut self) {
        (self.certificates, self.proposals, self.bytes, self.is_stale) = (VecDeque::new(), VecDeque::new(), 0, true);
    }

    /// Queues whatever the flight still needs of this validator.
    pub(crate) fn push_flight(&mut self, flight: &Flight, journal: &Journal, replica: &Replica) {
        match (&flight.proof, &flight.attempt) {
            (Some(proof), _) if !proof.holders.has(self.validator) => self.push_certificate(&proof.certified, journal),
            (None, Some(attempt)) if !attempt.has_vote_of(self.validator) => {
                self.push_proposal(&attempt.proposal(replica.committee()), journal);
            }
            _ => {}
        }
    }

    /// The next request, if one is due. Call it only when the journal is committed.
    pub(crate) fn next_work(
        &mut self,
        journal: &Journal,
        replica: &Replica,
        now_ms: u64,
    ) -> Result<Option<Work>, StoreError> {
        if self.sent.is_some() || !self.timer.is_due(now_ms) {
            return Ok(None);
        }
        if std::mem::take(&mut self.is_stale) {
            // With their endorsements the flights may outweigh the limit, and must be sent all the same.
            self.slack_bytes = usize::MAX;
            journal.after(None).for_each(|(_, flight)| self.push_flight(flight, journal, replica));
            self.slack_bytes = QUEUE_SLACK_BYTES + self.bytes;
        }
        let mut work = Work::default();
        let mut bytes = self.load_repairs(&mut work, replica)?;
        let repairs = work.certificates.len();
        while work.certificates.len() < MAX_REQUEST_ITEMS && bytes < TARGET_EXCHANGE_BYTES {
            let Some(certified) = self.certificates.pop_front() else { break };
            (bytes, self.bytes) = (bytes + certified.weight_bytes(), self.bytes - certified.weight_bytes());
            work.certificates.push(certified);
        }
        // A message may need any certificate that is queued, and an offer of a queued one would have it sent twice.
        let mut offers_all = false;
        if self.certificates.is_empty() {
            self.take_proposals(&mut work, bytes, journal);
            let has_other_work = !work.certificates.is_empty() || !work.proposals.is_empty();
            if self.repairs.is_empty() && (has_other_work || self.offer_timer.is_due(now_ms)) {
                work.offers = replica.slots(self.offered, MAX_SLOTS)?;
                offers_all = self.offered + work.offers.len() as u64 >= replica.height();
                self.offer_timer.succeed(if offers_all { now_ms + OFFER_EVERY_MS } else { 0 });
            }
        }
        if work.certificates.is_empty() && work.offers.is_empty() && work.proposals.is_empty() {
            return Ok(None);
        }
        self.sent = Some(Sent { work: work.clone(), repairs, offers_all, at_ms: now_ms });
        Ok(Some(work))
    }

    fn load_repairs(&self, work: &mut Work, replica: &Replica) -> Result<usize, StoreError> {
        let Some(ledger) = (!self.repairs.is_empty()).then(|| replica.ledger()) else { return Ok(0) };
        let mut bytes = 0;
        for &position in self.repairs.iter().take(MAX_REQUEST_ITEMS) {
            let missing = || StoreError::Damaged(format!("the log has no entry {position}"));
            let certified = ledger.certified(position)?.ok_or_else(missing)?;
            bytes += certified.weight_bytes();
            work.certificates.push(certified);
            if bytes >= TARGET_EXCHANGE_BYTES {
                break;
            }
        }
        Ok(bytes)
    }

    /// A message that has its quorum by now is left out, which spares a slow validator the work of voting.
    fn take_proposals(&mut self, work: &mut Work, mut bytes: usize, journal: &Journal) {
        while work.proposals.len() < MAX_REQUEST_ITEMS && bytes < TARGET_EXCHANGE_BYTES {
            let Some(proposal) = self.proposals.pop_front() else { break };
            self.bytes -= proposal.weight_bytes();
            if journal.get(&proposal.signed.slot().place()).is_some_and(|flight| flight.proof.is_none()) {
                bytes += proposal.weight_bytes();
                work.proposals.push(proposal);
            }
        }
    }

    /// Ends the request that is out. If the reply fits it, this gives both, and whether the validator was up to date.
    pub(crate) fn replied(
        &mut self,
        done: Option<Done>,
        replica: &mut Replica,
        now_ms: u64,
    ) -> Option<(Work, Done, bool)> {
        let Sent { work, repairs, offers_all, at_ms } = self.sent.take()?;
        let asked = (work.certificates.len(), work.offers.len(), work.proposals.len());
        let Some(done) =
            done.filter(|done| asked == (done.certificates.len(), done.offers.len(), done.proposals.len()))
        else {
            self.timer.fail(now_ms);
            self.discard();
            return None;
        };
        self.timer.succeed(0);
        if !work.proposals.is_empty() {
            self.latency_ms = Some(now_ms.saturating_sub(at_ms));
        }
        self.repairs.drain(..repairs);
        self.repairs
            .extend((self.offered..).zip(&done.offers).filter(|(_, held)| !**held).map(|(position, _)| position));
        self.offered += work.offers.len() as u64;
        replica.draft().jot(&offered_key(self.validator), self.repairs.front().unwrap_or(&self.offered));
        Some((work, done, offers_all && self.repairs.is_empty()))
    }
}
