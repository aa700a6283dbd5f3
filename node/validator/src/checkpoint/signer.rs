//! Taking a validator through each period, from its pin to its statement.
//!
//! A validator signs only a state that holds all of its pin, and it has settled all of that state before it pins for a
//! later period. Two quorums share an honest signer. So each checkpoint holds all that the earlier ones do.

use std::sync::{Arc, atomic::AtomicBool};

use fastset_protocol::{Checkpoint, SecretKey};

use super::{
    Bulletin, Chore,
    chore::Outcome,
    overlay::Overlay,
    period::{Period, Times},
    snapshot::{self, Snapshot},
    statements::Statements,
};
use crate::{
    history::History,
    limits::MAX_SLOTS,
    message::Slot,
    replica::{Mark, Replica},
    store::StoreError,
};

/// If a clock goes back, periods that are not after the last are left out. After a step of this size, that last one is
/// taken for a mistake of the clock's, which no quorum shared.
const WRONG_CLOCK_SECONDS: u64 = 3600;

pub(super) struct Signer {
    index: usize,
    history: History,
    /// The start of the last period for which the store was pinned.
    pinned_for_ms: u64,
    period: Option<Period>,
    /// The last cut that it made as a leader, with its period's time.
    own_cut: Option<(u64, u64)>,
    /// The pin whose snapshot is being written.
    writing: Option<Mark>,
    pub statements: Statements,
}

impl Signer {
    pub(super) fn open(replica: &mut Replica, key: SecretKey, index: usize) -> Result<Self, StoreError> {
        let statements = Statements::open(replica, key)?;
        Ok(Self {
            index,
            history: replica.limits().history,
            pinned_for_ms: statements.last_time_ms(),
            period: None,
            own_cut: None,
            writing: None,
            statements,
        })
    }

    /// Its part of a bulletin.
    pub(super) fn bulletin(&self) -> Bulletin {
        Bulletin { latest: None, cut: self.own_cut, statements: self.statements.shown() }
    }

    /// Moves the present period on. Call it only when all is committed.
    pub(super) fn tick(
        &mut self,
        replica: &mut Replica,
        is_dropped: &Arc<AtomicBool>,
        now_ms: u64,
    ) -> Result<Option<Chore>, StoreError> {
        self.statements.let_old_ones_go(replica, now_ms)?;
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
        if let Some(same) = self.statements.library().whole_at_height(height).filter(|_| height == mark.height) {
            self.statements.sign(replica, &same, mark);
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
                self.statements.sign(replica, &snapshot, mark);
                self.statements.library().add(Arc::new(snapshot));
            }
            Err(why) => note_failure(mark.time_ms, &why),
        }
    }

    /// Whether this peer's bulletin is about to have something that the present period needs.
    pub(super) fn awaits(&self, peer: usize, now_ms: u64) -> bool {
        let lacks_cut =
            |period: &Period| period.leader == peer && period.cut.is_none() && now_ms >= period.times.cut_ms;
        self.period.as_ref().is_some_and(lacks_cut) || self.statements.lacks_quorum_for(self.pinned_for_ms)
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
        self.statements.gather(replica, peer, bulletin, latest);
    }
}

fn note_failure(time_ms: u64, why: &str) {
    tracing::warn!(time_ms, "this validator signs no checkpoint for a period: {why}");
    metrics::counter!("fastset_checkpoint_periods_total", "outcome" => "missed").increment(1);
}
