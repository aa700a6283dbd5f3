//! Appending to the settled log, and remembering its end.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use fastset_protocol::Digest;
use fastset_setl::Effect;
use foldhash::HashMap;
use quick_cache::unsync::Cache;

use crate::{
    ballot::{BatchKey, VoteBatch, worth_sharing},
    batches::BatchWriter,
    message::{Certified, Slot},
    places::Places,
    rows::{Entry, HEAD_KEY, Head, LogRow, Origin, WRITTEN_KEY},
    store::{Changes, Draft, Table},
};

/// How much of the log's end is kept in memory, so that peers who keep up cause no reads.
const RECENT_ENTRIES: usize = 32 << 10;
/// How many stored batches are remembered. One that is forgotten is stored again if it is met again.
const RECENT_BATCHES: usize = 1024;
/// The certificates that use one batch may arrive over several commits.
const BATCH_SLACK: usize = 8;

/// The tables that pruning shortens.
const HISTORY_TABLES: [Table; 4] = [Table::Log, Table::Batches, Table::Places, Table::Ids];

/// A message that has just settled, or been skipped.
#[derive(Clone, Debug)]
pub struct Settlement {
    pub position: u64,
    pub certified: Arc<Certified>,
    pub skipped: bool,
    pub(super) voters: u64,
    pub(super) effects: Vec<Effect>,
    pub(super) origin: Origin,
    pub(super) settled_at_ms: u64,
}

impl Settlement {
    fn row(&self) -> LogRow<'_> {
        let Certified { signed, round, .. } = &*self.certified;
        LogRow {
            slot: signed.slot(),
            time: signed.message().time,
            claims: signed.message().claims.as_str().into(),
            signature: signed.signature(),
            round: *round,
            ballots: Default::default(),
            voters: self.voters,
            skipped: self.skipped,
            effects: self.effects.as_slice().into(),
            origin: std::borrow::Cow::Borrowed(&self.origin),
            settled_at_ms: self.settled_at_ms,
        }
    }

    /// As a follower's commit at this time will store it.
    pub fn settled_at(self, now_ms: u64) -> Self {
        Self { settled_at_ms: now_ms, ..self }
    }

    pub fn to_entry(&self) -> Entry {
        self.row().into_entry(self.position, self.certified.signed.message().network)
    }
}

pub(super) struct Log {
    head: Head,
    /// The size of all the rows that have ever been written to the [`HISTORY_TABLES`].
    pub written_bytes: u64,
    places: Places,
    /// Whether to keep what readers want and voting does not: effects, times and the table of ids.
    keeps_history: bool,
    uncommitted: Vec<Settlement>,
    recent: VecDeque<Slot>,
    /// The position of each of those, by id.
    recent_ids: HashMap<Digest, u64>,
    /// The position after the last that was asked about. Logs have much the same order, so it is often asked next.
    likely_position: AtomicU64,
    batch_numbers: Cache<BatchKey, u64>,
    batch_writer: BatchWriter,
}

impl Log {
    pub(super) fn new(head: Head, written_bytes: u64, places: Places, keeps_history: bool) -> Self {
        Self {
            head,
            written_bytes,
            places,
            keeps_history,
            uncommitted: Vec::new(),
            recent: VecDeque::new(),
            recent_ids: HashMap::default(),
            likely_position: AtomicU64::new(0),
            batch_numbers: Cache::new(RECENT_BATCHES),
            batch_writer: BatchWriter::new(),
        }
    }

    pub(super) fn height(&self) -> u64 {
        self.head.height
    }

    pub(super) fn uncommitted(&self) -> &[Settlement] {
        &self.uncommitted
    }

    /// Whether this message settled lately. Every uncommitted one counts.
    pub(super) fn is_recent(&self, id: &Digest) -> bool {
        let first = self.head.height - self.recent.len() as u64;
        let likely = self.likely_position.load(Relaxed);
        let is_likely = self.recent.get(likely.wrapping_sub(first) as usize).is_some_and(|slot| slot.id == *id);
        let position = if is_likely { Some(likely) } else { self.recent_ids.get(id).copied() };
        position.inspect(|position| self.likely_position.store(position + 1, Relaxed)).is_some()
    }

    /// The slots from this position on, unless it is too long ago.
    pub(super) fn recent_slots(&self, from: u64, limit: usize) -> Option<Vec<Slot>> {
        let count = usize::try_from(self.head.height.saturating_sub(from)).ok()?;
        Some(self.recent.range(self.recent.len().checked_sub(count)?..).take(limit).copied().collect())
    }

    pub(super) fn push(&mut self, settlement: Settlement) {
        let slot = settlement.certified.signed.slot();
        self.head.add(&slot.id);
        self.recent.push_back(slot);
        self.recent_ids.insert(slot.id, settlement.position);
        self.uncommitted.push(settlement);
    }

    /// The number that the next batch to be stored will get.
    pub(super) fn next_batch_number(&self) -> u64 {
        self.head.batches
    }

    pub(super) fn store_batch(&mut self, changes: &mut Changes, batch: &VoteBatch) -> u64 {
        let number = self.head.batches;
        self.batch_writer.write(changes, number, batch);
        self.batch_numbers.insert(batch.key(), number);
        self.head.batches += 1;
        number
    }

    /// From now on, no new row refers to a batch that is stored already.
    pub(super) fn forget_batches(&mut self) {
        self.batch_numbers.clear();
        self.batch_writer = BatchWriter::new();
    }

    /// Writes the new entries into the draft, and hands them over.
    pub(super) fn stage(&mut self, draft: &mut Draft, now_ms: u64) -> Vec<Settlement> {
        let mut settlements = std::mem::take(&mut self.uncommitted);
        let changes = draft.changes();
        let mut numbers = HashMap::default();
        for batch in worth_sharing(settlements.iter().flat_map(|one| &one.certified.ballots), BATCH_SLACK) {
            let stored = self.batch_numbers.get(&batch.key()).copied();
            numbers.insert(Arc::as_ptr(&batch), stored.unwrap_or_else(|| self.store_batch(changes, &batch)));
        }
        for settlement in &mut settlements {
            settlement.settled_at_ms = if self.keeps_history { now_ms } else { 0 };
            let number_of = |batch: &Arc<VoteBatch>| {
                numbers.get(&Arc::as_ptr(batch)).or_else(|| self.batch_numbers.get(&batch.key())).copied()
            };
            let mut row = settlement.row();
            row.ballots = settlement.certified.ballots.iter().map(|ballot| ballot.encode(number_of)).collect();
            row.write(changes, settlement.position);
            self.places.write(changes, row.slot.place(), settlement.position);
            if self.keeps_history {
                changes.write(Table::Ids, &row.slot.id.0, &settlement.position);
            }
        }
        self.written_bytes += changes.bytes_in(&HISTORY_TABLES) as u64;
        draft.write_note(WRITTEN_KEY, &self.written_bytes);
        draft.write_note(HEAD_KEY, &self.head);
        for old in self.recent.drain(..self.recent.len().saturating_sub(RECENT_ENTRIES)) {
            self.recent_ids.remove(&old.id);
        }
        settlements
    }
}
