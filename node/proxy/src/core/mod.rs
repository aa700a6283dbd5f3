//! The proxy as a synchronous core: submissions, replies and the time go in; one commit happens; requests come out.

mod admit;
mod catch_up;
mod checkpoints;
mod confirm;
mod early;
mod peer;
mod retry;
mod verifiers;

use std::{collections::BTreeSet, sync::Arc};

use fastset_protocol::{Address, Digest, Network};
use fastset_validator::{
    Arrival, Backoff, Checkpointer, Job, JobId, Limits, Place, Replica, Reply, Request, Role, Schedule, Settlement,
    Slot, StoreError, store::Store,
};
use foldhash::HashMap;

use self::{admit::Continuation, early::NextEntry, peer::Peer};
pub use self::{
    admit::{Admission, Intent},
    confirm::Posted,
};
use crate::{
    flight::{Load, Members, Proof},
    head_start::HeadStart,
    health::Health,
    journal::Journal,
    progress::{Progress, Status},
    reservations::{Reservation, Reservations},
    spares::Spares,
};

/// Each validator has one request out on each channel, so neither catching up nor a heavy message delays other votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    Work(Load),
    Pull,
    /// Bulletins, and the pieces of a snapshot.
    Checkpoint,
}

/// What a turn of the core has made durable, and what is to be sent as a result.
#[derive(Debug, Default)]
pub struct Turn {
    /// Each needs one call of [`Core::replied`].
    pub requests: Vec<(usize, Channel, Request)>,
    /// Messages that have been certified or superseded.
    pub decided: Vec<Digest>,
    pub settled: Vec<Settlement>,
    /// Each needs one call of [`Core::finish`].
    pub jobs: Vec<Job>,
    /// When the next turn is due even with no input, if that is before the next tick.
    pub due_in_ms: Option<u64>,
}

/// A gateway's proxy, with its follower.
pub struct Core {
    replica: Replica,
    limits: Limits,
    journal: Journal,
    reservations: Reservations,
    peers: Vec<Peer>,
    checkpointer: Checkpointer,
    /// Flights that some validator has refused or not held, and that are sent again when their timers are due.
    troubled: BTreeSet<Place>,
    review: Backoff,
    rotation: Backoff,
    head_start: HeadStart,
    spares: Spares,
    next_entry: NextEntry,
    /// The messages that await the result of a job.
    postponed: HashMap<JobId, Continuation>,
    postponed_bytes: usize,
    /// The certificates that f + 1 validators have come to hold since the last turn.
    for_follower: Vec<Arrival>,
    /// The messages that have been certified or superseded since the last turn.
    decided: Vec<Digest>,
    /// The number of the last catch-up that was asked for.
    catch_ups: u64,
    /// Whether the last turn ended with a whole snapshot, so that others have been told of its install.
    is_install_due: bool,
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
        let (next_entry, certified) = NextEntry::recover(&mut replica)?.unzip();
        let next_entry = next_entry.unwrap_or_default();
        if let Some(certified) = certified {
            let place = certified.signed.slot().place();
            let proof = Proof { certified, holders: Members::default(), is_presettled: false };
            journal.edit(place, |flight| _ = flight.proof.get_or_insert(proof));
        }
        let size = replica.committee().size();
        let peers = (0..size).map(|validator| Peer::load(validator, &mut replica)).collect::<Result<_, _>>()?;
        let mut core = Self {
            checkpointer: Checkpointer::open(&mut replica, None)?,
            reservations: Reservations::load(replica.draft())?,
            replica,
            limits,
            journal,
            peers,
            troubled: BTreeSet::new(),
            review: Backoff::new(retry::REVIEW_EVERY_MS),
            rotation: Backoff::new(retry::ROTATE_EVERY_MS),
            head_start: HeadStart::new(),
            decided: Vec::new(),
            spares: Spares::default(),
            next_entry,
            postponed: HashMap::default(),
            postponed_bytes: 0,
            for_follower: Vec::new(),
            catch_ups: 1,
            is_install_due: false,
        };
        core.end_overtaken_flights()?;
        Ok(core)
    }

    pub fn with_schedule(mut self, schedule: Schedule) -> Self {
        self.replica.set_schedule(schedule);
        self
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
        if reply.is_some() && channel != Channel::Checkpoint || channel == Channel::Pull {
            self.peers[validator].heard_at_ms = reply.is_some().then_some(now_ms);
        }
        match channel {
            Channel::Work(load) => self.handle_work(validator, load, reply, now_ms),
            Channel::Pull => self.handle_pull(validator, reply, now_ms),
            Channel::Checkpoint => self.checkpointer.replied(&mut self.replica, validator, reply, now_ms),
        }
    }

    /// Commits all that has changed, and only then gives the requests that follow from it.
    pub fn turn(&mut self, now_ms: u64) -> Result<Turn, StoreError> {
        let mut requests = Vec::new();
        self.rotate_shelved(now_ms)?;
        self.review_troubled(now_ms);
        self.call_on_spares(now_ms);
        if !self.awaits_recovered_entry() && !self.is_install_due {
            self.hand_to_follower(now_ms)?;
        }
        self.replica.retry_deferred(now_ms)?;
        for validator in 0..self.peers.len() {
            requests.extend(self.poll_pull(validator, now_ms)?.map(|request| (validator, Channel::Pull, request)));
        }
        let is_next_turn_due = self.write_next_entry();
        let mut settled = self.commit(now_ms)?;
        let asked = self.poll_checkpoints(&mut settled, now_ms)?;
        requests.extend(asked.into_iter().map(|(validator, request)| (validator, Channel::Checkpoint, request)));

        let paces = Vec::from_iter(self.peers.iter().map(|peer| peer.light.pace(now_ms)));
        self.spares.choose(&paces, self.replica.committee(), now_ms);
        let mut waits_ms = Vec::from_iter(self.spares.left_ms(now_ms).into_iter().chain(is_next_turn_due.then_some(0)));
        waits_ms.extend(self.head_start.left_ms(now_ms));
        for (validator, peer) in self.peers.iter_mut().enumerate() {
            let is_resting = self.spares.has(validator) && self.journal.light_count() > 1;
            let rest_ms = peer.light.rest_left_ms(now_ms).filter(|_| is_resting);
            waits_ms.extend(rest_ms);
            let is_held_back = rest_ms.is_some() || self.head_start.holds_back(validator, now_ms);
            for load in [Load::Light, Load::Heavy].into_iter().filter(|_| !is_held_back) {
                let work = peer.outbox(load).next_work(&self.journal, &self.replica, now_ms)?;
                requests.extend(work.map(|work| (validator, Channel::Work(load), Request::Work(work))));
            }
        }
        Ok(Turn {
            requests,
            decided: std::mem::take(&mut self.decided),
            settled,
            jobs: self.replica.take_jobs(),
            due_in_ms: waits_ms.into_iter().min(),
        })
    }

    /// A flight ends in the same commit in which its place settles.
    fn commit(&mut self, now_ms: u64) -> Result<Vec<Settlement>, StoreError> {
        let settled: Vec<Slot> = self.replica.uncommitted().iter().map(|one| one.certified.signed.slot()).collect();
        for slot in settled {
            self.journal.finish(self.replica.draft(), slot.place(), Some(slot.id));
            self.reservations.finish(self.replica.draft(), slot.place())?;
        }
        self.replica.commit(now_ms)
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

    /// The message that holds this nonce, if one is in flight or shelved.
    pub fn flight(&mut self, place: &Place) -> Result<Option<Progress>, StoreError> {
        match self.journal.get(place) {
            Some(flight) => Ok(flight.holder().and_then(|id| flight.progress(&id, self.replica.committee()))),
            None => self.journal.shelved(self.replica.draft(), *place),
        }
    }

    pub(crate) fn reservation(&mut self, place: Place) -> Result<Option<Reservation>, StoreError> {
        self.reservations.get(self.replica.draft(), place)
    }

    pub fn flight_count(&self) -> usize {
        self.journal.count()
    }

    /// Whether a validator answers, and yet some message cannot be brought to it.
    pub(crate) fn is_blocked(&self, validator: usize, now_ms: u64) -> bool {
        let peer = &self.peers[validator];
        peer.answers(now_ms) && (peer.light.is_failing(&self.journal) || peer.heavy.is_failing(&self.journal))
    }

    pub fn health(&self, now_ms: u64) -> impl Iterator<Item = Health> {
        self.peers.iter().zip(self.replica.committee().validators()).map(move |(peer, &address)| Health {
            address,
            reachable: peer.answers(now_ms) && peer.light.is_open(&self.journal),
            height: peer.pull.peer_height(),
            latency_ms: peer.light.latency_ms,
        })
    }
}
