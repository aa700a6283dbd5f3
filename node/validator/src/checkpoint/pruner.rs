//! When to prune, and how far. The log is only ever cut at a [mark](Mark).
//!
//! A validator's marks are the pins of the checkpoints that it has signed, so it drops only what a snapshot holds. A
//! follower makes its own as time passes: f + 1 validators held each of its entries before it did.

use super::{Chore, chore::Outcome, saved_votes};
use crate::{
    history::History,
    replica::{Mark, Replica},
    store::StoreError,
};

const MARKS_KEY: &[u8] = b"marks";
/// With more, those that are nearest to their neighbours are dropped.
const MAX_MARKS: usize = 64;
/// A follower makes about this many marks over the time, or the size, that it keeps.
const MARKS_PER_RETENTION: u64 = 16;
const RETRY_SECONDS: u64 = 60;

pub(super) struct Pruner {
    history: History,
    /// Oldest first.
    marks: Vec<Mark>,
    /// No entry from this position on may be pruned.
    pub keep_from: u64,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Idle,
    /// A chore copies the pending votes out of the batches before this mark.
    SavingVotes(Mark),
    ReadyToCut(Mark),
    /// That chore has failed, and this is when that was first seen.
    Failed(Option<u64>),
}

impl Pruner {
    pub(super) fn load(replica: &mut Replica) -> Result<Self, StoreError> {
        let marks = replica.draft().read_note(MARKS_KEY)?.unwrap_or_default();
        Ok(Self { history: replica.limits().history, marks, keep_from: u64::MAX, state: State::Idle })
    }

    pub(super) fn add(&mut self, replica: &mut Replica, mark: Mark) {
        let last = self.marks.last().copied().unwrap_or(replica.floor());
        if !self.history.prunes() || mark.height <= last.height {
            return;
        }
        self.marks.push(mark);
        if self.marks.len() > MAX_MARKS {
            let scale =
                |mark: &Mark| if self.history.keep_seconds.is_some() { mark.time_ms } else { mark.written_bytes };
            let span = |&middle: &usize| scale(&self.marks[middle + 1]).abs_diff(scale(&self.marks[middle - 1]));
            let nearest = (1..MAX_MARKS).min_by_key(span).unwrap_or(1);
            self.marks.remove(nearest);
        }
        replica.draft().write_note(MARKS_KEY, &self.marks);
    }

    /// Prunes if that is due. A validator gives the time before which its marks may be used.
    /// Call it only when all is committed.
    pub(super) fn tick(
        &mut self,
        replica: &mut Replica,
        usable_before_ms: Option<u64>,
        now_ms: u64,
    ) -> Result<Option<Chore>, StoreError> {
        if !self.history.prunes() || replica.allows_skipping() {
            return Ok(None);
        }
        if usable_before_ms.is_none() && self.is_mark_due(replica, now_ms) {
            let mark = replica.mark(now_ms);
            self.add(replica, mark);
        }
        // An install takes the follower's own entries beyond the snapshot from its log.
        if usable_before_ms.is_none() && (replica.awaits_snapshot() || replica.missed_history().is_some()) {
            return Ok(None);
        }
        match (self.state, self.last_due(replica, usable_before_ms.unwrap_or(u64::MAX), now_ms)) {
            (State::ReadyToCut(mark), _) => self.cut(replica, mark)?,
            (State::Idle, Some(mark)) if usable_before_ms.is_none() => self.cut(replica, mark)?,
            (State::Idle, Some(mark)) => {
                self.state = State::SavingVotes(mark);
                let reader = replica.reader().clone();
                let pin = reader.ledger();
                let save = move || saved_votes::save(&reader, &pin, mark.batches).map_err(|error| error.to_string());
                return Ok(Some(Chore::new(Outcome::VotesSaved, save)));
            }
            (State::Failed(None), _) => self.state = State::Failed(Some(now_ms)),
            (State::Failed(Some(then_ms)), _) if now_ms.abs_diff(then_ms) > self.history.seconds(RETRY_SECONDS) => {
                self.state = State::Idle;
            }
            _ => {}
        }
        Ok(None)
    }

    pub(super) fn finish_saving(&mut self, saved: Result<(), String>) {
        self.state = match (self.state, saved) {
            (State::SavingVotes(mark), Ok(())) => State::ReadyToCut(mark),
            (_, saved) => {
                tracing::warn!(
                    "the log is not pruned, and that will be tried again: {}",
                    saved.err().unwrap_or_default()
                );
                State::Failed(None)
            }
        };
    }

    fn is_mark_due(&self, replica: &Replica, now_ms: u64) -> bool {
        let last = self.marks.last().copied().unwrap_or(replica.floor());
        let is_late = |seconds| now_ms.abs_diff(last.time_ms) >= self.history.seconds(seconds) / MARKS_PER_RETENTION;
        let is_far = |bytes: u64| replica.written_bytes() - last.written_bytes >= bytes / MARKS_PER_RETENTION;
        replica.height() > last.height
            && (self.history.keep_seconds.is_some_and(is_late) || self.history.keep_bytes.is_some_and(is_far))
    }

    /// The last mark up to which the log is too old or too large.
    fn last_due(&self, replica: &Replica, usable_before_ms: u64, now_ms: u64) -> Option<Mark> {
        let floor = replica.floor();
        let mut cut = floor;
        // An install moves entries, so a mark from before it may lie between an entry's new position and its old one.
        let is_usable = |mark: &&Mark| mark.height > floor.height && mark.written_bytes > floor.written_bytes;
        for mark in self.marks.iter().filter(is_usable) {
            let is_old = |seconds| now_ms.saturating_sub(mark.time_ms) >= self.history.seconds(seconds);
            let is_large = |bytes| replica.written_bytes() - cut.written_bytes > bytes;
            let is_due = self.history.keep_seconds.is_some_and(is_old) || self.history.keep_bytes.is_some_and(is_large);
            if !is_due || mark.time_ms >= usable_before_ms || mark.height > self.keep_from {
                break;
            }
            cut = *mark;
        }
        (cut != floor).then_some(cut)
    }

    fn cut(&mut self, replica: &mut Replica, mark: Mark) -> Result<(), StoreError> {
        self.state = State::Idle;
        self.marks.retain(|later| later.height > mark.height);
        replica.draft().write_note(MARKS_KEY, &self.marks);
        replica.prune(mark)
    }
}
