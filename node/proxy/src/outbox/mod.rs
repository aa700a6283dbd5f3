//! What is to be sent to one validator. One request is out at a time, and the next is whatever queued up meanwhile.
//!
//! Nothing here has to be kept: when a queue overflows or a request fails, the flights fill it again, and offers of
//! the follower's log find the settled certificates that the validator missed.

mod blocked;
mod budget;

use std::{collections::VecDeque, sync::Arc};

use fastset_validator::{
    Backoff, Certified, Done, MAX_REQUEST_ITEMS, MAX_SLOTS, Place, Proposal, Replica, Slot, StoreError, Work,
};

use self::{
    blocked::{Blocked, LONGEST_BACKOFF_MS},
    budget::{Budget, Room},
};
use crate::{
    flight::{Flight, Load},
    journal::Journal,
    spares::Pace,
};

/// Offers travel with other work. With none, they go by themselves this often.
const OFFER_EVERY_MS: u64 = 200;
/// How far a queue may outweigh the flights, for a validator that is a little slower than the quorum.
const QUEUE_SLACK_BYTES: usize = 16 << 20;
/// The most that an ordinary message weighs.
const ORDINARY_BYTES: usize = 16 << 10;

/// A request has at most this many heavy messages of each kind, so that it is answered well before its time is up.
const MAX_HEAVY_ITEMS: usize = 16;
/// Nobody waits for a spare to hold a certificate. So it rests between requests, and one sync serves more of them.
const SPARE_REST_MS: u64 = 10;
/// Offers go on top of a request's budget, and may weigh this fraction of it.
const OFFERS_DIVISOR: usize = 4;
/// A repair that fails this often, while other requests pass, is given up.
const MAX_REPAIR_FAILURES: u32 = 3;

/// Why a request got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    TooLarge,
    Other,
}

/// What a flight still needs of one validator.
enum Need {
    Hold(Arc<Certified>),
    Vote(Arc<Proposal>),
}

/// A request with a reply that fits it.
pub(crate) struct Answered {
    pub work: Work,
    pub done: Done,
}

/// The request that is out.
struct Sent {
    work: Work,
    weight_bytes: usize,
    /// How many of its certificates are repairs. They come first.
    repairs: usize,
    /// Whether its offers reach the end of the follower's log.
    offers_all: bool,
    /// Whether a snapshot has been installed since, so that its offers say nothing of the present log.
    is_of_old_log: bool,
    at_ms: u64,
}

impl Sent {
    /// The place of the one message or certificate in the request, if it holds nothing else.
    fn lone_place(&self) -> Option<Place> {
        match (&self.work.certificates[..], &self.work.proposals[..], &self.work.offers[..]) {
            ([certified], [], []) => Some(certified.signed.slot().place()),
            ([], [proposal], []) => Some(proposal.signed.slot().place()),
            _ => None,
        }
    }
}

pub(crate) struct Outbox {
    validator: usize,
    /// Which flights it carries. Offers and repairs go with the light ones.
    load: Load,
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
    /// Whether the first of them has just failed alone, and so lets other work go ahead once.
    is_repair_failing: bool,
    /// How often it has failed alone, just after a request that succeeded.
    repair_failures: u32,
    budget: Budget,
    blocked: Blocked,
    offer_timer: Backoff,
    timer: Backoff,
    sent: Option<Sent>,
    /// How long the last request with a proposal took.
    pub latency_ms: Option<u64>,
    pace: Option<Pace>,
    /// Runs from each reply.
    rest: Backoff,
    /// Whether by its last reply the validator held all that the follower did and can still offer.
    is_up_to_date: bool,
}

fn offered_key(validator: usize) -> Vec<u8> {
    format!("offered/{validator}").into_bytes()
}

impl Outbox {
    pub(crate) fn load(validator: usize, load: Load, replica: &mut Replica) -> Result<Self, StoreError> {
        let offered = replica.draft().read_note(&offered_key(validator))?.unwrap_or(0);
        Ok(Self {
            validator,
            load,
            certificates: VecDeque::new(),
            proposals: VecDeque::new(),
            bytes: 0,
            slack_bytes: QUEUE_SLACK_BYTES,
            is_stale: true,
            offered,
            repairs: VecDeque::new(),
            is_repair_failing: false,
            repair_failures: 0,
            budget: Budget::new(),
            blocked: Blocked::new(),
            offer_timer: Backoff::new(OFFER_EVERY_MS),
            timer: Backoff::new(LONGEST_BACKOFF_MS),
            sent: None,
            latency_ms: None,
            pace: None,
            rest: Backoff::new(SPARE_REST_MS),
            is_up_to_date: false,
        })
    }

    /// Offers the follower's log again from its start, as an install has put other entries in its positions.
    pub(crate) fn forget_offers(&mut self) {
        self.offered = 0;
        self.repairs.clear();
        if let Some(sent) = &mut self.sent {
            sent.is_of_old_log = true;
            sent.repairs = 0;
        }
    }

    /// Whether a request could go now, to a validator that answered the last one.
    pub(crate) fn is_free(&self) -> bool {
        self.sent.is_none() && !self.timer.is_failing()
    }

    /// Whether the validator may still be running certificates that were sent to it this way.
    pub(crate) fn has_certificates_out(&self) -> bool {
        self.timer.is_failing() || self.sent.as_ref().is_some_and(|sent| !sent.work.certificates.is_empty())
    }

    pub(crate) fn is_up_to_date(&self) -> bool {
        self.is_up_to_date
    }

    /// How quickly the validator answers, unless its last request failed.
    pub(crate) fn pace(&self, now_ms: u64) -> Option<Pace> {
        let out_ms = self.sent.as_ref().map_or(0, |sent| now_ms.saturating_sub(sent.at_ms));
        let pace = self.pace.filter(|_| !self.timer.is_failing())?;
        Some(Pace { lately_ms: pace.lately_ms.max(out_ms), ..pace })
    }

    /// How much longer it may rest if the validator is a spare. It may not once its vote is wanted.
    pub(crate) fn rest_left_ms(&self, now_ms: u64) -> Option<u64> {
        self.rest.left_ms(now_ms).filter(|_| self.proposals.is_empty() && !self.is_stale)
    }

    fn most_items(&self) -> usize {
        if self.load == Load::Heavy { MAX_HEAVY_ITEMS } else { MAX_REQUEST_ITEMS }
    }

    /// Whether the last request failed, or some flight cannot be brought to the validator.
    pub(crate) fn is_failing(&self, journal: &Journal) -> bool {
        self.fails_up_to(usize::MAX, journal)
    }

    /// Whether ordinary messages get through. Large ones do not count, or any stranger could make a gateway unready.
    pub(crate) fn is_open(&self, journal: &Journal) -> bool {
        !self.fails_up_to(ORDINARY_BYTES, journal)
    }

    fn fails_up_to(&self, weight_bytes: usize, journal: &Journal) -> bool {
        let mut blocked = self.blocked.places().filter_map(|place| journal.get(place));
        self.timer.is_failing() || blocked.any(|flight| flight.weight_bytes() <= weight_bytes)
    }

    pub(crate) fn is_blocked(&self, place: &Place) -> bool {
        self.blocked.contains(place)
    }

    pub(crate) fn push_certificate(&mut self, certified: &Arc<Certified>, journal: &Journal) {
        self.blocked.remove(&certified.signed.slot().place());
        if self.has_room(certified.weight_bytes(), journal) {
            self.certificates.push_back(certified.clone());
        }
    }

    pub(crate) fn push_proposal(&mut self, proposal: &Arc<Proposal>, journal: &Journal) {
        self.blocked.remove(&proposal.signed.slot().place());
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
        self.certificates = VecDeque::new();
        self.proposals = VecDeque::new();
        self.bytes = 0;
        self.is_stale = true;
    }

    /// Queues whatever the flight in this place still needs of this validator. A blocked one waits for its own turn.
    pub(crate) fn push_flight(&mut self, place: &Place, journal: &Journal, replica: &Replica) {
        let flight = journal.get(place).filter(|_| !self.blocked.contains(place));
        match flight.and_then(|flight| self.need_of(flight, replica)) {
            Some(Need::Hold(certified)) => self.push_certificate(&certified, journal),
            Some(Need::Vote(proposal)) => self.push_proposal(&proposal, journal),
            None => {}
        }
    }

    fn need_of(&self, flight: &Flight, replica: &Replica) -> Option<Need> {
        match (&flight.proof, &flight.attempt) {
            _ if flight.load != self.load || !flight.awaits(self.validator) => None,
            (Some(proof), _) => Some(Need::Hold(proof.certified.clone())),
            (None, attempt) => Some(Need::Vote(attempt.as_ref()?.proposal(replica.committee()))),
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
        self.sent = match self.next_blocked(journal, replica, now_ms) {
            None => self.next_queued(journal, replica, now_ms)?,
            blocked => blocked,
        };
        Ok(self.sent.as_ref().map(|sent| sent.work.clone()))
    }

    fn next_blocked(&mut self, journal: &Journal, replica: &Replica, now_ms: u64) -> Option<Sent> {
        let awaits = |flight: &Flight| flight.load == self.load && flight.awaits(self.validator);
        let is_needed = |place: &Place| journal.get(place).is_some_and(awaits);
        let place = self.blocked.next(is_needed, now_ms)?;
        let flight = journal.get(&place)?;
        let mut work = Work::default();
        match self.need_of(flight, replica)? {
            Need::Hold(certified) => work.certificates.push(certified),
            Need::Vote(proposal) => work.proposals.push(proposal),
        }
        Some(Sent {
            work,
            weight_bytes: flight.weight_bytes(),
            repairs: 0,
            offers_all: false,
            is_of_old_log: false,
            at_ms: now_ms,
        })
    }

    fn next_queued(&mut self, journal: &Journal, replica: &Replica, now_ms: u64) -> Result<Option<Sent>, StoreError> {
        if std::mem::take(&mut self.is_stale) {
            // With their endorsements the flights may outweigh the limit, and must be sent all the same.
            self.slack_bytes = usize::MAX;
            journal.after(None).for_each(|(place, _)| self.push_flight(place, journal, replica));
            self.slack_bytes = QUEUE_SLACK_BYTES + self.bytes;
        }
        // A validator that lacks what is pruned here gets it from its peers.
        let start = replica.log_start().position;
        self.offered = self.offered.max(start);
        while self.repairs.pop_front_if(|position| *position < start).is_some() {}
        let mut work = Work::default();
        let mut room = Room::new(&self.budget);
        if !std::mem::take(&mut self.is_repair_failing) {
            self.take_repairs(&mut work, &mut room, replica)?;
        }
        let repairs = work.certificates.len();
        self.take_certificates(&mut work, &mut room);
        // A message may need any certificate that is queued, and an offer of a queued one would have it sent twice.
        let mut offers_all = false;
        if self.certificates.is_empty() {
            self.take_proposals(&mut work, &mut room, journal);
            let is_offer_due = self.load == Load::Light && (room.bytes > 0 || self.offer_timer.is_due(now_ms));
            if self.repairs.is_empty() && is_offer_due && room.bytes < room.budget_bytes {
                let limit = MAX_SLOTS.min(room.budget_bytes / OFFERS_DIVISOR / size_of::<Slot>());
                work.offers = replica.slots(self.offered, limit)?;
                offers_all = self.offered + work.offers.len() as u64 >= replica.height();
                self.offer_timer.succeed(if offers_all { now_ms + OFFER_EVERY_MS } else { 0 });
            }
        }
        let weight_bytes = room.bytes + size_of_val(&work.offers[..]);
        // After a failure even an empty request goes, as only an answer shows that the way is open again.
        let is_worth_sending = weight_bytes > 0 || self.timer.is_failing();
        // With nothing left to offer, as when the rest is pruned, no reply will come to say that it lacks nothing.
        self.is_up_to_date |= offers_all && !is_worth_sending;
        Ok(is_worth_sending.then_some(Sent {
            work,
            weight_bytes,
            repairs,
            offers_all,
            is_of_old_log: false,
            at_ms: now_ms,
        }))
    }

    fn take_repairs(&self, work: &mut Work, room: &mut Room, replica: &Replica) -> Result<(), StoreError> {
        let Some(ledger) = (!self.repairs.is_empty()).then(|| replica.ledger()) else { return Ok(()) };
        for &position in self.repairs.iter().take(MAX_REQUEST_ITEMS) {
            let missing = || StoreError::Damaged(format!("the log has no entry {position}"));
            let certified = ledger.certified(position)?.ok_or_else(missing)?;
            if !room.takes(certified.weight_bytes()) {
                break;
            }
            work.certificates.push(certified);
        }
        Ok(())
    }

    fn take_certificates(&mut self, work: &mut Work, room: &mut Room) {
        while work.certificates.len() < self.most_items() {
            let Some(certified) = self.certificates.pop_front_if(|next| room.takes(next.weight_bytes())) else { break };
            self.bytes -= certified.weight_bytes();
            work.certificates.push(certified);
        }
    }

    /// A message that has its quorum by now is left out, which spares a slow validator the work of voting.
    fn take_proposals(&mut self, work: &mut Work, room: &mut Room, journal: &Journal) {
        while let Some(next) = self.proposals.front().filter(|_| work.proposals.len() < self.most_items()) {
            let is_needed = journal.get(&next.signed.slot().place()).is_some_and(|flight| flight.proof.is_none());
            if is_needed && !room.takes(next.weight_bytes()) {
                break;
            }
            self.bytes -= next.weight_bytes();
            work.proposals.extend(self.proposals.pop_front().filter(|_| is_needed));
        }
    }

    /// Ends the request that is out. A reply that does not fit it counts as a failure.
    pub(crate) fn replied(&mut self, done: Option<Done>, replica: &mut Replica, now_ms: u64) -> Option<Answered> {
        let Work { certificates, offers, proposals } = &self.sent.as_ref()?.work;
        let asked = (certificates.len(), offers.len(), proposals.len());
        let Some(done) =
            done.filter(|done| asked == (done.certificates.len(), done.offers.len(), done.proposals.len()))
        else {
            self.failed(Failure::Other, now_ms);
            return None;
        };
        let sent = self.sent.take()?;
        if let Some(place) = sent.lone_place().filter(|place| self.blocked.contains(place)) {
            self.blocked.remove(&place);
            self.blocked.try_now();
        }
        let Sent { work, repairs, offers_all, is_of_old_log, at_ms, .. } = sent;
        if self.timer.is_failing() {
            self.blocked.try_now();
        }
        if repairs > 0 {
            self.repair_failures = 0;
        }
        self.timer.succeed(0);
        self.budget.grow(now_ms);
        self.rest.succeed(now_ms + SPARE_REST_MS);
        self.note_time(now_ms.saturating_sub(at_ms), &work);
        if self.load == Load::Light && !is_of_old_log {
            self.repairs.drain(..repairs);
            let lacked = (self.offered..).zip(&done.offers).filter(|(_, held)| !**held);
            self.repairs.extend(lacked.map(|(position, _)| position));
            self.offered += work.offers.len() as u64;
            let resume_from = self.repairs.front().unwrap_or(&self.offered);
            replica.draft().write_note_lazily(&offered_key(self.validator), resume_from);
            self.is_up_to_date = offers_all && self.repairs.is_empty();
        }
        Some(Answered { work, done })
    }

    fn note_time(&mut self, took_ms: u64, work: &Work) {
        if !work.proposals.is_empty() {
            self.latency_ms = Some(took_ms);
        }
        let before = self.pace.unwrap_or(Pace { quickest_ms: took_ms, lately_ms: took_ms });
        // A slow request is forgotten over the next few.
        let lately_ms = took_ms.max(before.lately_ms - before.lately_ms.div_ceil(8));
        self.pace = Some(Pace { quickest_ms: before.quickest_ms.min(took_ms), lately_ms });
    }

    /// Ends the request that is out. Requests get lighter until what cannot pass goes alone, and is then kept apart.
    /// It gives the place of the flight that has failed alone, if one has.
    pub(crate) fn failed(&mut self, failure: Failure, now_ms: u64) -> Option<Place> {
        let sent = self.sent.take()?;
        let is_repair = sent.repairs > 0;
        let lone = sent.lone_place();
        if let Some(place) = lone.filter(|place| !is_repair && self.blocked.contains(place)) {
            self.blocked.fail(place, now_ms);
            return lone;
        }
        let can_be_lighter = self.budget.shrink(sent.weight_bytes);
        if failure == Failure::TooLarge {
            self.budget.limit(sent.weight_bytes, now_ms);
        }
        match (lone, failure) {
            (None, _) => {}
            (Some(place), _) if !is_repair => self.blocked.fail(place, now_ms),
            (Some(_), _) => self.repair_failed(failure),
        }
        // A refusal for size shows that the way is open, so a different request need not wait.
        if failure == Failure::Other || lone.is_none() && !can_be_lighter {
            self.timer.fail(now_ms);
        }
        self.discard();
        lone.filter(|_| !is_repair)
    }

    /// Gives up a repair that cannot pass, or it would hold up all later ones. The validator gets that certificate by
    /// its own pull, as a reverse proxy limits requests and not replies.
    fn repair_failed(&mut self, failure: Failure) {
        self.repair_failures += u32::from(!self.timer.is_failing());
        if failure == Failure::TooLarge || self.repair_failures >= MAX_REPAIR_FAILURES {
            self.repairs.pop_front();
            self.repair_failures = 0;
        } else {
            self.is_repair_failing = true;
        }
    }
}
