//! The proxy as a synchronous core: submissions, replies and the time go in; one commit happens; requests come out.

mod admit;
mod confirm;
mod verifiers;

use std::{collections::BTreeSet, sync::Arc};

use fastset_protocol::{Address, Digest, Network};
use fastset_validator::{
    Backoff, Limits, Place, Pull, Replica, Reply, Request, Role, Settlement, Slot, StoreError, store::Store,
};

use crate::{
    Health, Progress, Status,
    flight::{Members, Proof},
    head_start::HeadStart,
    journal::Journal,
    outbox::Outbox,
    reservations::{Reservation, Reservations},
};

/// How often the flights in trouble are looked over.
const REVIEW_EVERY_MS: u64 = 50;
/// How often parked flights are brought back while there is room, and how many at a time.
const ROTATE_EVERY_MS: u64 = 2000;
const ROTATED_AT_ONCE: usize = 256;
/// Each that comes back is written again, so a turn of the rotation also ends at this weight.
const ROTATED_BYTES: usize = 512 << 10;
/// A validator counts as answering for this long after a good reply. Its log is polled far more often.
const REACHABLE_FOR_MS: u64 = 5000;

/// Each validator has one request out on each channel, so catching up never delays votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Work,
    Pull,
}

/// What a turn of the core has made durable, and what is to be sent as a result.
#[derive(Debug, Default)]
pub struct Turn {
    /// Each needs one call of [`Core::replied`].
    pub requests: Vec<(usize, Channel, Request)>,
    /// Messages that have been certified or superseded.
    pub decided: Vec<Digest>,
    pub settled: Vec<Settlement>,
    /// When the next turn is due even with no input, if that is before the next tick.
    pub due_in_ms: Option<u64>,
}

struct Peer {
    outbox: Outbox,
    pull: Pull,
    /// The certificates that its pull has brought and that may not have settled yet, with their weights.
    pulled: Vec<(Place, usize)>,
    heard_at_ms: Option<u64>,
}

impl Peer {
    fn answers(&self, now_ms: u64) -> bool {
        self.heard_at_ms.is_some_and(|heard| now_ms.abs_diff(heard) < REACHABLE_FOR_MS)
    }
}

pub struct Core {
    replica: Replica,
    limits: Limits,
    journal: Journal,
    reservations: Reservations,
    peers: Vec<Peer>,
    /// Flights that some validator has refused or not held, and that are sent again when their timers are due.
    troubled: BTreeSet<Place>,
    review: Backoff,
    rotation: Backoff,
    head_start: HeadStart,
    decided: Vec<Digest>,
    hurries: u64,
}

impl Core {
    /// Resumes from the store: all that was in flight is sent again.
    pub fn open(store: Arc<dyn Store>, network: Network, limits: Limits) -> Result<Self, StoreError> {
        let mut replica = Replica::open(store, network, Role::Follower, limits)?;
        let mut journal = Journal::load(replica.draft())?;
        for certified in replica.presettled_from((Address::ZERO, 0)) {
            let proof = Proof { certified: certified.clone(), holders: Members::default(), is_presettled: true };
            journal.edit(certified.signed.slot().place(), |flight| flight.proof = Some(proof));
        }
        let size = replica.committee().size();
        let peer = |index| {
            Ok(Peer {
                outbox: Outbox::load(index, &mut replica)?,
                pull: Pull::new(index),
                pulled: Vec::new(),
                heard_at_ms: None,
            })
        };
        let peers = (0..size).map(peer).collect::<Result<_, StoreError>>()?;
        Ok(Self {
            reservations: Reservations::load(replica.draft())?,
            replica,
            limits,
            journal,
            peers,
            troubled: BTreeSet::new(),
            review: Backoff::new(REVIEW_EVERY_MS),
            rotation: Backoff::new(ROTATE_EVERY_MS),
            head_start: HeadStart::new(),
            decided: Vec::new(),
            hurries: 1,
        })
    }

    /// The follower.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// Takes the reply to a request, or with none, the news that it failed.
    pub fn replied(
        &mut self,
        validator: usize,
        channel: Channel,
        reply: Option<Reply>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        // The outbox keeps count of the work that fails.
        if reply.is_some() || channel == Channel::Pull {
            self.peers[validator].heard_at_ms = reply.is_some().then_some(now_ms);
        }
        match channel {
            Channel::Work => self.handle_work(validator, reply, now_ms),
            Channel::Pull => self.handle_pull(validator, reply, now_ms),
        }
    }

    /// Commits all that has changed, and only then gives the requests that follow from it.
    pub fn turn(&mut self, now_ms: u64) -> Result<Turn, StoreError> {
        let mut requests = Vec::new();
        self.rotate_parked(now_ms)?;
        self.review_troubled(now_ms)?;
        self.replica.retry_deferred(now_ms)?;
        for (validator, Peer { pull, .. }) in self.peers.iter_mut().enumerate() {
            let is_held = |slot: &Slot| {
                let proof = self.journal.get(&slot.place()).and_then(|flight| flight.proof.as_ref());
                proof.is_some_and(|proof| proof.certified.signed.id() == slot.id)
            };
            requests.extend(
                pull.poll(&mut self.replica, is_held, now_ms)?.map(|request| (validator, Channel::Pull, request)),
            );
        }
        let settled: Vec<Slot> = self.replica.uncommitted().iter().map(|one| one.certified.signed.slot()).collect();
        for slot in settled {
            self.journal.finish(self.replica.draft(), slot.place(), slot.id);
            self.reservations.finish(self.replica.draft(), slot.place())?;
        }
        let settled = self.replica.commit(now_ms)?;
        for (validator, Peer { outbox, .. }) in self.peers.iter_mut().enumerate() {
            if self.head_start.holds_back(validator, now_ms) {
                continue;
            }
            let work = outbox.next_work(&self.journal, &self.replica, now_ms)?;
            requests.extend(work.map(|work| (validator, Channel::Work, Request::Work(work))));
        }
        let (decided, due_in_ms) = (std::mem::take(&mut self.decided), self.head_start.left_ms(now_ms));
        Ok(Turn { requests, decided, settled, due_in_ms })
    }

    /// What is known of a message. Call it only after a turn, when all is on disk.
    pub fn progress(&mut self, id: &Digest) -> Result<Option<Progress>, StoreError> {
        let committee = self.replica.committee().clone();
        match self.journal.progress(self.replica.draft(), id, &committee)? {
            None => Progress::in_ledger(&self.replica.ledger(), id),
            known => Ok(known),
        }
    }

    /// The status of a message that is in flight. It costs far less than [`Core::progress`].
    pub fn status_in_flight(&self, id: &Digest) -> Option<Status> {
        self.journal.flight_of(id).map(|flight| flight.status(id, self.replica.committee()))
    }

    /// The message that holds the nonce of each flight, in order of lane and nonce, for the lanes after this one.
    pub fn flights(&self, after: Option<Address>) -> impl Iterator<Item = Progress> {
        let committee = self.replica.committee();
        self.journal.after(after).filter_map(|(_, flight)| flight.progress(&flight.holder()?, committee))
    }

    /// The message that holds this nonce, if one is in flight or parked.
    pub fn flight(&mut self, place: &Place) -> Result<Option<Progress>, StoreError> {
        match self.journal.get(place) {
            Some(flight) => Ok(flight.holder().and_then(|id| flight.progress(&id, self.replica.committee()))),
            None => self.journal.parked(self.replica.draft(), *place),
        }
    }

    pub(crate) fn reservation(&mut self, place: Place) -> Result<Option<Reservation>, StoreError> {
        self.reservations.get(self.replica.draft(), place)
    }

    pub fn flight_count(&self) -> usize {
        self.journal.count()
    }

    /// Reads the validators' logs at once. [`Core::caught_up`] reaches the result when n - f of them are settled here.
    pub fn hurry(&mut self) -> u64 {
        self.hurries += 1;
        self.peers.iter_mut().for_each(|peer| peer.pull.hurry(self.hurries));
        self.hurries
    }

    /// The last hurry that has been met. It is 1 once the follower has caught up for the first time.
    pub fn caught_up(&self) -> u64 {
        let mut met: Vec<_> = self.peers.iter().map(|peer| peer.pull.met()).collect();
        met.sort_unstable();
        met[self.replica.committee().faults()]
    }

    /// How many entries the follower lacks, by the word of f + 1 validators.
    pub fn behind(&self) -> u64 {
        Pull::behind(self.peers.iter().map(|peer| &peer.pull), &self.replica)
    }

    /// Whether a validator answers, and yet some message cannot be brought to it.
    pub(crate) fn is_blocked(&self, validator: usize, now_ms: u64) -> bool {
        let peer = &self.peers[validator];
        peer.answers(now_ms) && peer.outbox.is_failing(&self.journal)
    }

    pub fn health(&self, now_ms: u64) -> impl Iterator<Item = Health> {
        self.peers.iter().zip(self.replica.committee().validators()).map(move |(peer, &address)| Health {
            address,
            reachable: peer.answers(now_ms) && peer.outbox.is_open(&self.journal),
            height: peer.pull.peer_height(),
            latency_ms: peer.outbox.latency_ms,
        })
    }
}
