//! A validator's statements: making one each period, gathering the others' signatures on it, and letting it go.
//!
//! A validator signs only a state that holds all of its pin, and it has settled all of that state before it pins for a
//! later period. Two quorums share an honest signer. So each checkpoint holds all that the earlier ones do.

use std::sync::{Arc, atomic::AtomicBool};

use fastset_protocol::{Checkpoint, SecretKey};
use serde::{Deserialize, Serialize};

use super::{
    Bulletin, Chore, Library, Statement,
    chore::Outcome,
    overlay::Overlay,
    period::{Period, Times},
    snapshot::{self, Snapshot},
};
use crate::{
    history::History,
    limits::MAX_SLOTS,
    message::Slot,
    replica::{Mark, Replica},
    store::{Rows, StoreError, Table, read},
};

const SIGNED_KEY: &[u8] = b"statements";
/// So many of the last statements are served, and so many of the last that reached a quorum.
const LAST_SERVED: usize = 2;
/// So is any of this age or less, which a gateway may still take for the latest.
const YOUNG_SECONDS: u64 = 10;
/// So are this many older ones while they are being fetched: until they have been left alone for a while, or are old.
const MAX_LENT: usize = 2;
const LENT_IDLE_SECONDS: u64 = 300;
const LENT_AGE_SECONDS: u64 = 86_400;
/// If a clock goes back, periods that are not after the last are left out. After a step of this size, that last one is
/// taken for a mistake of the clock's, which no quorum shared.
const WRONG_CLOCK_SECONDS: u64 = 3600;

/// A statement as its validator keeps it.
#[derive(Serialize, Deserialize)]
struct Signed {
    /// With every good signature that has been gathered.
    checkpoint: Checkpoint,
    mark: Mark,
    /// Where the snapshot's file has its table of contents.
    contents_offset: u64,
    /// When a piece of it was last asked for.
    #[serde(skip)]
    lent_at_ms: Option<u64>,
}

/// What a validator's store says that it has signed, each with where its snapshot's file has its table of contents.
pub(super) fn stored_statements(rows: &dyn Rows) -> Result<Vec<(Checkpoint, u64)>, StoreError> {
    let signed: Vec<Signed> = read(rows, Table::Notes, SIGNED_KEY)?.unwrap_or_default();
    Ok(signed.into_iter().map(|one| (one.checkpoint, one.contents_offset)).collect())
}

pub(super) struct Signer {
    key: SecretKey,
    index: usize,
    quorum: usize,
    history: History,
    /// The start of the last period for which the store was pinned.
    pinned_for_ms: u64,
    period: Option<Period>,
    /// The last cut that it made as a leader, with its period's time.
    own_cut: Option<(u64, u64)>,
    /// The pin whose snapshot is being written.
    writing: Option<Mark>,
    /// Oldest first.
    signed: Vec<Signed>,
    /// Those that have reached a quorum since they were last taken.
    certified: Vec<(Checkpoint, Mark)>,
    /// The time of the last checkpoint that was logged as differing from its own statement.
    differed_at_ms: u64,
    library: Library,
}

impl Signer {
    pub(super) fn open(replica: &mut Replica, key: SecretKey, index: usize) -> Result<Self, StoreError> {
        let history = replica.limits().history;
        let signed: Vec<Signed> = replica.draft().read_note(SIGNED_KEY)?.unwrap_or_default();
        let library = Library::new(history.tuning.piece_bytes);
        for one in &signed {
            if library.find(&one.checkpoint.root).is_none() {
                match Snapshot::open(replica.reader().store.files(), &one.checkpoint, one.contents_offset) {
                    Ok(snapshot) => library.add(Arc::new(snapshot)),
                    Err(error) => {
                        tracing::warn!(%error, "a snapshot cannot be served; the next checkpoint brings another")
                    }
                }
            }
        }
        Ok(Self {
            key,
            index,
            quorum: replica.committee().quorum(),
            history,
            pinned_for_ms: signed.last().map_or(0, |last| last.checkpoint.time),
            period: None,
            own_cut: None,
            writing: None,
            signed,
            certified: Vec::new(),
            differed_at_ms: 0,
            library,
        })
    }

    pub(super) fn library(&self) -> Library {
        self.library.clone()
    }

    pub(super) fn file_names(&self) -> Vec<String> {
        self.signed.iter().map(|one| snapshot::file_name(one.checkpoint.height)).collect()
    }

    fn is_certified(&self, signed: &Signed) -> bool {
        signed.checkpoint.signatures.len() >= self.quorum
    }

    pub(super) fn bulletin(&self) -> Bulletin {
        let last_certified = self.signed.iter().rposition(|signed| self.is_certified(signed));
        let statement = |(number, signed): (usize, &Signed)| {
            let shown = if Some(number) == last_certified { self.quorum } else { 1 };
            Statement {
                checkpoint: Checkpoint {
                    signatures: signed.checkpoint.signatures[..shown].to_vec(),
                    ..signed.checkpoint
                },
                is_certified: self.is_certified(signed),
                pinned_height: signed.mark.height,
            }
        };
        let statements = self.signed.iter().enumerate().map(statement).collect();
        Bulletin { latest: None, cut: self.own_cut, statements }
    }

    /// Its log may be cut at the pins of earlier checkpoints than this. Peers that keep up never need those entries.
    pub(super) fn prunable_before_ms(&self) -> u64 {
        let mut certified = self.signed.iter().rev().filter(|signed| self.is_certified(signed));
        certified.nth(LAST_SERVED - 1).map_or(0, |signed| signed.checkpoint.time)
    }

    /// Moves the present period on. Call it only when all is committed.
    pub(super) fn tick(
        &mut self,
        replica: &mut Replica,
        is_dropped: &Arc<AtomicBool>,
        now_ms: u64,
    ) -> Result<Option<Chore>, StoreError> {
        self.let_old_ones_go(replica, now_ms)?;
        if let Some(period) =
            self.period.take_if(|period| !(period.times.start_ms..period.times.end_ms).contains(&now_ms))
        {
            let why = match period.cut {
                _ if self.writing.is_some() => "the last snapshot is still being written: the period is too short",
                None => "its leader named no height",
                Some(_) => "its leader's log did not settle here in time",
            };
            note_failure(period.times.start_ms, why);
        }
        self.pin_if_due(replica, now_ms);
        let Some(period) = &mut self.period else { return Ok(None) };
        if period.leader == self.index && now_ms >= period.times.cut_ms {
            let cut = *period.cut.get_or_insert(replica.height());
            self.own_cut = Some((period.times.start_ms, cut));
            if let Some((from, _)) = period.unlisted() {
                period.take_entries(from, replica.slots(from, MAX_SLOTS)?);
            }
        }
        if let Some(why) = period.obstacle() {
            note_failure(period.times.start_ms, why);
            self.period = None;
        } else if period.is_settled(replica)? && self.writing.is_none() {
            return Ok(self.period.take().and_then(|period| self.start_writing(replica, period, is_dropped.clone())));
        }
        Ok(None)
    }

    fn pin_if_due(&mut self, replica: &mut Replica, now_ms: u64) {
        let Some(times) = Times::around(now_ms, &self.history) else { return };
        let was_wrong = self.pinned_for_ms.saturating_sub(now_ms) > self.history.seconds(WRONG_CLOCK_SECONDS);
        let may_sign = !replica.allows_skipping() && !replica.is_halted();
        if may_sign && times.is_time_to_pin(now_ms) && (times.start_ms > self.pinned_for_ms || was_wrong) {
            self.pinned_for_ms = times.start_ms;
            self.period = Some(Period::start(replica, times, self.index));
        }
    }

    fn start_writing(&mut self, replica: &mut Replica, period: Period, is_dropped: Arc<AtomicBool>) -> Option<Chore> {
        let Period { pin, mark, cut, slots, .. } = period;
        let height = cut?;
        // Each of its states holds the ones before, so one of the same height is the same.
        if let Some(same) = self.library.whole_at_height(height).filter(|_| height == mark.height) {
            self.sign(replica, &same, mark);
            return None;
        }
        self.writing = Some(mark);
        let later = replica.ledger();
        let engine = replica.engine().clone();
        let store = replica.reader().store.clone();
        Some(Chore::new(Outcome::Written, move || {
            let overlay = Overlay::new(pin, &slots, &later, &engine, height)?;
            drop((slots, later));
            snapshot::write(store.files(), height, overlay, &is_dropped)
        }))
    }

    pub(super) fn finish_writing(&mut self, replica: &mut Replica, written: Result<Snapshot, String>) {
        let Some(mark) = self.writing.take() else { return };
        match written {
            Ok(snapshot) => {
                self.sign(replica, &snapshot, mark);
                self.library.add(Arc::new(snapshot));
            }
            Err(why) => note_failure(mark.time_ms, &why),
        }
    }

    fn sign(&mut self, replica: &mut Replica, snapshot: &Snapshot, mark: Mark) {
        let mut checkpoint = Checkpoint {
            epoch: replica.network().id(),
            time: mark.time_ms,
            height: snapshot.height,
            rows: snapshot.rows,
            root: snapshot.root(),
            signatures: Vec::new(),
        };
        checkpoint.sign(&self.key);
        if self.quorum == 1 {
            self.certified.push((checkpoint.clone(), mark));
        }
        self.signed.push(Signed { checkpoint, mark, contents_offset: snapshot.contents_offset, lent_at_ms: None });
        replica.draft().write_note(SIGNED_KEY, &self.signed);
        metrics::counter!("fastset_checkpoint_periods_total", "outcome" => "signed").increment(1);
    }

    /// Whether this peer's bulletin is about to have something that the present period needs.
    pub(super) fn awaits(&self, peer: usize, now_ms: u64) -> bool {
        let lacks_cut =
            |period: &Period| period.leader == peer && period.cut.is_none() && now_ms >= period.times.cut_ms;
        let lacks_quorum = |signed: &Signed| signed.checkpoint.time == self.pinned_for_ms && !self.is_certified(signed);
        self.period.as_ref().is_some_and(lacks_cut) || self.signed.last().is_some_and(lacks_quorum)
    }

    /// The position from which this peer's log is yet to be listed, and how many entries that leaves.
    pub(super) fn entries_wanted_of(&self, peer: usize) -> Option<(u64, u64)> {
        self.period.as_ref().filter(|period| period.leader == peer)?.unlisted()
    }

    /// Takes a listing of a peer's log, and says whether the peer may be asked for more at once.
    pub(super) fn take_entries(&mut self, peer: usize, from: u64, slots: Vec<Slot>) -> bool {
        self.period
            .as_mut()
            .filter(|period| period.leader == peer)
            .is_none_or(|period| period.take_entries(from, slots))
    }

    /// Takes from a peer's bulletin its cut and its signatures. `latest` has been checked.
    pub(super) fn read_bulletin(
        &mut self,
        replica: &mut Replica,
        peer: usize,
        bulletin: &Bulletin,
        latest: Option<&Checkpoint>,
    ) {
        if let Some((period, (time_ms, height))) = self.period.as_mut().zip(bulletin.cut)
            && (period.leader, period.times.start_ms) == (peer, time_ms)
        {
            period.cut.get_or_insert(height);
        }
        let address = replica.committee().validators()[peer];
        for number in 0..self.signed.len() {
            let own = &self.signed[number].checkpoint;
            let stated = bulletin.statements.iter().map(|one| &one.checkpoint).find(|one| one.time == own.time);
            let mut signatures = Vec::from_iter(stated.and_then(|stated| stated.signatures.first()));
            signatures.retain(|signature| signature.validator == address);
            if let Some(latest) = latest.filter(|latest| latest.time == own.time) {
                if latest.says_the_same_as(own) {
                    signatures.extend(&latest.signatures);
                } else if std::mem::replace(&mut self.differed_at_ms, own.time) != own.time {
                    let (own, signed) = (own.text(), latest.text());
                    tracing::error!(
                        own,
                        signed,
                        "a quorum has signed another state than this one's: run `fastset audit`"
                    );
                    metrics::counter!("fastset_checkpoint_periods_total", "outcome" => "differed").increment(1);
                }
            }
            signatures.into_iter().for_each(|signature| self.add_signature(replica, number, *signature));
        }
    }

    fn add_signature(
        &mut self,
        replica: &mut Replica,
        number: usize,
        signature: fastset_protocol::CheckpointSignature,
    ) {
        let Signed { checkpoint, mark, .. } = &mut self.signed[number];
        let is_new = checkpoint.signatures.iter().all(|held| held.validator != signature.validator);
        if is_new
            && checkpoint.signatures.len() < self.quorum
            && replica.committee().signer_of_checkpoint(checkpoint, &signature).is_some()
        {
            checkpoint.signatures.push(signature);
            if checkpoint.signatures.len() == self.quorum {
                self.certified.push((checkpoint.clone(), *mark));
                replica.draft().write_note(SIGNED_KEY, &self.signed);
            }
        }
    }

    /// The checkpoints of its own that have reached a quorum since the last call, with the pins that they hold.
    pub(super) fn take_certified(&mut self) -> Vec<(Checkpoint, Mark)> {
        std::mem::take(&mut self.certified)
    }

    /// Stops serving the snapshots that nobody needs any more, and deletes their files.
    fn let_old_ones_go(&mut self, replica: &mut Replica, now_ms: u64) -> Result<(), StoreError> {
        for root in self.library.take_lent() {
            let lent = self.signed.iter_mut().rev().find(|signed| signed.checkpoint.root == root);
            lent.into_iter().for_each(|signed| signed.lent_at_ms = Some(now_ms));
        }
        let is_within = |then_ms: u64, seconds| now_ms.abs_diff(then_ms) <= self.history.seconds(seconds);
        let certified_from_ms = self.prunable_before_ms();
        let mut lent_count = 0;
        let mut is_served = |(number, signed): (usize, &Signed)| {
            let time_ms = signed.checkpoint.time;
            let is_recent = time_ms >= certified_from_ms || is_within(time_ms, YOUNG_SECONDS);
            let is_lent = signed.lent_at_ms.is_some_and(|lent_at_ms| is_within(lent_at_ms, LENT_IDLE_SECONDS));
            if number + LAST_SERVED >= self.signed.len() || self.is_certified(signed) && is_recent {
                return true;
            }
            let may_stay = is_lent && is_within(time_ms, LENT_AGE_SECONDS) && lent_count < MAX_LENT;
            lent_count += usize::from(may_stay);
            may_stay
        };
        let Some(number) = self.signed.iter().enumerate().position(|one| !is_served(one)) else { return Ok(()) };
        let Checkpoint { height, root, .. } = self.signed.remove(number).checkpoint;
        replica.draft().write_note(SIGNED_KEY, &self.signed);
        if self.signed.iter().all(|signed| signed.checkpoint.root != root) {
            self.library.remove(&root);
            replica.reader().store.files().remove(&snapshot::file_name(height))?;
        }
        Ok(())
    }
}

fn note_failure(time_ms: u64, why: &str) {
    tracing::warn!(time_ms, "this validator signs no checkpoint for a period: {why}");
    metrics::counter!("fastset_checkpoint_periods_total", "outcome" => "missed").increment(1);
}
