//! Appending to the settled log, and remembering its end.

use std::{collections::VecDeque, sync::Arc};

use fastset_protocol::Digest;
use fastset_setl::Effect;
use foldhash::HashSet;
use quick_cache::unsync::Cache;

use crate::{
    Certified, Entry, Slot, VoteBatch,
    ballot::{BatchKey, worth_sharing},
    rows::{HEAD_KEY, Head, LogRow, Origin},
    store::{Draft, Table, place_key},
};

/// How much of the log's end is kept in memory, so that peers who keep up cause no reads.
const RECENT_ENTRIES: usize = 32 << 10;
/// How many stored batches are remembered. One that is forgotten is stored again if it is met again.
const RECENT_BATCHES: usize = 1024;
/// The certificates that use one batch may arrive over several commits.
const BATCH_SLACK: usize = 8;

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

    pub fn to_entry(&self) -> Entry {
        self.row().into_entry(self.position, self.certified.signed.message().network)
    }
}

pub(crate) struct Log {
    head: Head,
    /// Whether to keep what readers want and voting does not: effects, times and the table of ids.
    keeps_history: bool,
    uncommitted: Vec<Settlement>,
    recent: VecDeque<Slot>,
    recent_ids: HashSet<Digest>,
    batch_numbers: Cache<BatchKey, u64>,
}

impl Log {
    pub(super) fn new(head: Head, keeps_history: bool) -> Self {
        let (uncommitted, recent, recent_ids) = Default::default();
        Self { head, keeps_history, uncommitted, recent, recent_ids, batch_numbers: Cache::new(RECENT_BATCHES) }
    }

    pub(super) fn height(&self) -> u64 {
        self.head.height
    }

    pub(super) fn uncommitted(&self) -> &[Settlement] {
        &self.uncommitted
    }

    /// Whether this message settled lately. Every uncommitted one counts.
    pub(super) fn is_recent(&self, id: &Digest) -> bool {
        self.recent_ids.contains(id)
    }

    /// The slots from this position on, unless it is too long ago.
    pub(super) fn recent_slots(&self, from: u64, limit: usize) -> Option<Vec<Slot>> {
        let count = usize::try_from(self.head.height.saturating_sub(from)).ok()?;
        Some(self.recent.range(self.recent.len().checked_sub(count)?..).take(limit).copied().collect())
    }

    pub(super) fn push(&mut self, mut settlement: Settlement) {
        let slot = settlement.certified.signed.slot();
        self.head.add(&slot.id);
        self.recent.push_back(slot);
        self.recent_ids.insert(slot.id);
        if !self.keeps_history {
            settlement.effects = Vec::new();
        }
        self.uncommitted.push(settlement);
    }

    /// The number that the next batch to be stored will get.
    pub(crate) fn next_batch_number(&self) -> u64 {
        self.head.batches
    }

    pub(crate) fn store_batch(&mut self, draft: &mut Draft, batch: &VoteBatch) {
        draft.append(Table::Batches, &self.head.batches.to_be_bytes(), batch);
        self.batch_numbers.insert(batch.key(), self.head.batches);
        self.head.batches += 1;
    }

    /// Writes the new entries into the draft, and hands them over.
    pub(super) fn stage(&mut self, draft: &mut Draft, now_ms: u64) -> Vec<Settlement> {
        let mut settlements = std::mem::take(&mut self.uncommitted);
        for batch in worth_sharing(settlements.iter().flat_map(|one| &one.certified.ballots), BATCH_SLACK) {
            if self.batch_numbers.get(&batch.key()).is_none() {
                self.store_batch(draft, &batch);
            }
        }
        for settlement in &mut settlements {
            settlement.settled_at_ms = if self.keeps_history { now_ms } else { 0 };
            let (mut row, position) = (settlement.row(), settlement.position);
            let number_of = |batch: &Arc<VoteBatch>| self.batch_numbers.get(&batch.key()).copied();
            row.ballots = settlement.certified.ballots.iter().map(|ballot| ballot.pack(number_of)).collect();
            draft.append(Table::Log, &position.to_be_bytes(), &row);
            draft.append(Table::Places, &place_key(row.slot.place()), &position);
            if self.keeps_history {
                draft.append(Table::Ids, &row.slot.id.0, &position);
            }
        }
        draft.write(Table::Notes, HEAD_KEY, &self.head);
        for old in self.recent.drain(..self.recent.len().saturating_sub(RECENT_ENTRIES)) {
            self.recent_ids.remove(&old.id);
        }
        settlements
    }
}
