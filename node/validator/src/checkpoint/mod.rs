//! Checkpoints, snapshots and pruning. None of it pauses a node or needs agreement.
//!
//! Every node reads its peers' [bulletins](Bulletin) to learn of checkpoints, [joins](join) from a snapshot if it must,
//! and [prunes](pruner) if it may. A validator also [signs](signer). Like the cores, this is synchronous: requests come
//! out, replies and the time go in, and slow work is handed out as a [`Chore`].

mod bulletin;
mod check;
mod chore;
mod download;
mod join;
mod known;
mod overlay;
mod period;
mod pruner;
mod saved_votes;
mod served;
mod signer;
mod snapshot;
mod statements;
mod threads;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use fastset_protocol::{Checkpoint, SecretKey};

pub use self::{
    bulletin::{Bulletin, Statement},
    chore::{Chore, ChoreDone},
    snapshot::{Piece, SnapshotRow},
};
pub(crate) use self::{
    check::check_snapshots,
    download::Download,
    saved_votes::saved_vote,
    snapshot::{Content, Library, MAX_PIECE_ROWS},
    threads::{ChoreThreads, LibraryThread},
};
use self::{chore::Outcome, join::Join, known::Known, pruner::Pruner, signer::Signer};
use crate::{
    backoff::Backoff,
    history::{History, Joining},
    limits::MAX_SLOTS,
    replica::{OWN_ENTRIES_FILE, Replica},
    request::{Reply, Request},
    store::StoreError,
};

/// How often a second a peer's bulletin is read: if no checkpoint is known, usually, and while one is being made.
const READS_WITH_NONE: u64 = 1;
const USUAL_READS: u64 = 2;
const EAGER_READS: u64 = 10;
const LONGEST_BACKOFF_SECONDS: u64 = 2;

/// One node's part in checkpoints, snapshots and pruning.
pub struct Checkpointer {
    history: History,
    /// One for each validator. There are none where messages may be skipped, as no state is then common to all.
    peers: Vec<Peer>,
    known: Known,
    signer: Option<Signer>,
    join: Join,
    pruner: Pruner,
    chores: Vec<Chore>,
    /// Tells the chores that nobody waits for them any more.
    is_dropped: Arc<AtomicBool>,
}

/// Each peer has one request out at a time, so a dead, slow or lying one holds up no other.
struct Peer {
    index: usize,
    asked: Option<Request>,
    backoff: Backoff,
    bulletin_asked_at_ms: Option<u64>,
    /// Whether that was the last request.
    was_asked_for_bulletin: bool,
    has_answered: bool,
}

impl Checkpointer {
    /// A validator gives its key. Call it only when all is committed.
    pub fn open(replica: &mut Replica, key: Option<SecretKey>) -> Result<Self, StoreError> {
        let history = replica.limits().history;
        let own_index = key.as_ref().and_then(|key| replica.committee().index_of(&key.address()));
        let peer = |index| Peer {
            index,
            asked: None,
            backoff: Backoff::new(history.seconds(LONGEST_BACKOFF_SECONDS).max(Backoff::FIRST_DELAY_MS)),
            bulletin_asked_at_ms: None,
            was_asked_for_bulletin: false,
            has_answered: false,
        };
        let others = (0..replica.committee().size()).filter(|&index| Some(index) != own_index);
        let checkpointer = Self {
            history,
            peers: others.filter(|_| !replica.allows_skipping()).map(peer).collect(),
            known: Known::load(replica)?,
            signer: key.zip(own_index).map(|(key, index)| Signer::open(replica, key, index)).transpose()?,
            join: Join::open(replica, own_index)?,
            pruner: Pruner::load(replica)?,
            chores: Vec::new(),
            is_dropped: Arc::default(),
        };
        checkpointer.remove_leftover_files(replica)?;
        Ok(checkpointer)
    }

    fn remove_leftover_files(&self, replica: &Replica) -> Result<(), StoreError> {
        let mut needed = self.signer.as_ref().map(|signer| signer.statements.file_names()).unwrap_or_default();
        needed.extend(self.join.file_name());
        let files = replica.reader().store.files();
        // The folder may be a disk of its own, with `lost+found` in it.
        let is_own = |name: &str| {
            name == OWN_ENTRIES_FILE
                || name.starts_with(snapshot::FILE_PREFIX)
                || name.starts_with(download::FILE_PREFIX)
        };
        let is_leftover = |name: &&String| is_own(name) && !needed.contains(name);
        files.names()?.iter().filter(is_leftover).try_for_each(|name| files.remove(name))
    }

    /// The last checkpoints that have been seen and checked, the latest first.
    pub fn checkpoints(&self) -> &Arc<[Checkpoint]> {
        self.known.recent()
    }

    pub fn joining(&self, replica: &Replica) -> Option<Joining> {
        self.join.progress(replica)
    }

    /// Keeps the entries from this position on from being pruned.
    pub fn keep_log_from(&mut self, position: u64) {
        self.pruner.keep_from = position;
    }

    /// The snapshots that a validator serves.
    pub(crate) fn library(&self) -> Library {
        self.signer.as_ref().map(|signer| signer.statements.library().clone()).unwrap_or_default()
    }

    /// Call it only when all is committed, so that no signature leaves before it is on disk.
    pub(crate) fn bulletin(&self) -> Bulletin {
        let mut bulletin = self.signer.as_ref().map(Signer::bulletin).unwrap_or_default();
        bulletin.latest = self.known.latest().cloned();
        bulletin
    }

    /// Whether a snapshot has arrived whole, and [`Checkpointer::install`] is due.
    pub fn has_snapshot_to_install(&self) -> bool {
        self.join.is_complete()
    }

    /// Installs that snapshot, and says whether the log has changed. Call it only when all is committed.
    pub fn install(&mut self, replica: &mut Replica, now_ms: u64) -> Result<bool, StoreError> {
        let has_switched = self.join.install(replica, now_ms)?;
        // The peers' bulletins say where to go on in their logs.
        self.peers.iter_mut().for_each(|peer| peer.bulletin_asked_at_ms = None);
        Ok(has_switched)
    }

    /// Does what is due, and gives what to ask of the peers. Each request needs one [`Checkpointer::replied`].
    /// Call it only when all is committed.
    pub fn poll(&mut self, replica: &mut Replica, now_ms: u64) -> Result<Vec<(usize, Request)>, StoreError> {
        if let Some(signer) = &mut self.signer {
            self.chores.extend(signer.tick(replica, &self.is_dropped, now_ms)?);
        }
        self.take_certified(replica);
        let answered = self.peers.iter().filter(|peer| peer.has_answered).count();
        self.join.tick(replica, self.known.latest(), answered, now_ms)?;
        let served_before_ms = self.signer.as_ref().map(|signer| signer.statements.prunable_before_ms());
        self.chores.extend(self.pruner.tick(replica, served_before_ms, now_ms)?);

        let mut requests = Vec::new();
        for number in 0..self.peers.len() {
            if let Some(request) = self.next_request(&self.peers[number], now_ms) {
                let peer = &mut self.peers[number];
                peer.was_asked_for_bulletin = matches!(request, Request::Bulletin);
                if peer.was_asked_for_bulletin {
                    peer.bulletin_asked_at_ms = Some(now_ms);
                }
                peer.asked = Some(request.clone());
                requests.push((peer.index, request));
            }
        }
        Ok(requests)
    }

    fn next_request(&self, peer: &Peer, now_ms: u64) -> Option<Request> {
        if peer.asked.is_some() || !peer.backoff.is_due(now_ms) {
            return None;
        }
        if let Some((from, count)) = self.signer.as_ref().and_then(|signer| signer.entries_wanted_of(peer.index)) {
            return Some(Request::Log { from, limit: count.min(MAX_SLOTS as u64) as usize });
        }
        let reads = match &self.signer {
            Some(signer) if signer.awaits(peer.index, now_ms) => EAGER_READS,
            _ if self.known.latest().is_some() => USUAL_READS,
            _ => READS_WITH_NONE,
        };
        let is_due = |then_ms| now_ms.abs_diff(then_ms) >= self.history.seconds(1) / reads;
        let bulletin = peer.bulletin_asked_at_ms.is_none_or(is_due).then_some(Request::Bulletin);
        let is_asked = |row| {
            self.peers.iter().any(|other| matches!(other.asked, Some(Request::Piece { first, .. }) if first == row))
        };
        let piece = self.join.next_request(peer.index, is_asked, now_ms);
        // They take turns. Over a slow line a bulletin is always due, and no piece would ever be asked for.
        if peer.was_asked_for_bulletin { piece.or(bulletin) } else { bulletin.or(piece) }
    }

    /// Takes a peer's reply, or with none, the news that the request failed. What it changes joins the next commit.
    pub fn replied(
        &mut self,
        replica: &mut Replica,
        index: usize,
        reply: Option<Reply>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        let Some(number) = self.peers.iter().position(|peer| peer.index == index) else { return Ok(()) };
        let is_good = match (self.peers[number].asked.take(), reply, &mut self.signer) {
            (Some(Request::Bulletin), Some(Reply::Bulletin(bulletin)), _) => {
                self.peers[number].has_answered = true;
                self.read_bulletin(replica, index, *bulletin)
            }
            (Some(Request::Log { from, .. }), Some(Reply::Log { slots, .. }), Some(signer)) => {
                signer.take_entries(index, from, slots)
            }
            (Some(Request::Piece { root, .. }), Some(reply), _) => self.join.take_reply(index, root, reply, now_ms)?,
            _ => false,
        };
        let backoff = &mut self.peers[number].backoff;
        if is_good {
            backoff.succeed(0)
        } else {
            backoff.fail(now_ms)
        }
        Ok(())
    }

    /// It says whether the bulletin holds nothing false.
    fn read_bulletin(&mut self, replica: &mut Replica, peer: usize, bulletin: Bulletin) -> bool {
        let is_held = |statement: &&Statement| statement.checkpoint.time <= replica.held_checkpoint_time_ms();
        let certified = bulletin.statements.iter().filter(|statement| statement.is_certified);
        let covered = certified.filter(is_held).map(|statement| statement.pinned_height).max();
        replica.note_covered(peer, covered.unwrap_or(0));
        // A validator has settled all of a state that it signs before it pins its store again.
        for (signed, next) in bulletin.statements.iter().zip(bulletin.statements.iter().skip(1)) {
            if signed.is_certified {
                replica.note_supplied(peer, signed.checkpoint.time, next.pinned_height);
            }
        }

        self.join.served.read_bulletin(peer, &bulletin);
        let is_true = bulletin.latest.as_ref().is_none_or(|latest| self.known.learn(replica, latest));
        if let Some(signer) = &mut self.signer {
            signer.read_bulletin(replica, peer, &bulletin, self.known.latest());
        }
        self.take_certified(replica);
        is_true
    }

    /// Takes the checkpoints that this validator has signed, and that have just reached a quorum.
    fn take_certified(&mut self, replica: &mut Replica) {
        for (checkpoint, mark) in
            self.signer.as_mut().map(|signer| signer.statements.take_certified()).unwrap_or_default()
        {
            replica.hold_checkpoint(checkpoint.time);
            self.known.learn(replica, &checkpoint);
            self.pruner.add(replica, mark);
        }
    }

    /// The chores that have come up since the last call. Each needs one [`Checkpointer::finish`].
    pub fn take_chores(&mut self) -> Vec<Chore> {
        std::mem::take(&mut self.chores)
    }

    /// Takes the result of a chore. What it changes joins the next commit.
    pub fn finish(&mut self, replica: &mut Replica, done: ChoreDone) {
        match (done.0, &mut self.signer) {
            (Outcome::Written(written), Some(signer)) => signer.finish_writing(replica, written),
            (Outcome::VotesSaved(saved), _) => self.pruner.finish_saving(saved),
            (Outcome::Written(_), None) => {}
        }
    }
}

impl Drop for Checkpointer {
    fn drop(&mut self) {
        self.is_dropped.store(true, Relaxed);
    }
}
