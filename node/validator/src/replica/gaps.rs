//! The parts of its peers' logs that a replica has passed over unread.
//!
//! Each pruned entry is in some checkpoint, and each checkpoint holds all that the earlier ones do. So nothing is missed
//! in a part that a checkpoint covers, if the replica holds that checkpoint or a later one. Any other part is a *gap*.
//!
//! At least f + 1 honest validators have signed each checkpoint. While there are gaps in no more than f logs, one of
//! those signers supplies all of it. With more, some gap is an honest peer's, and the replica needs a snapshot.
//!
//! A peer that installs a snapshot leaves a gap, even for a replica that lacks nothing. Such gaps must not add up over
//! the years, so they close once f + 1 other logs have supplied a checkpoint that covers them.

use serde::{Deserialize, Serialize};

use super::Replica;
use crate::{
    rows::LogStart,
    store::{Draft, StoreError},
};

const GAPS_KEY: &[u8] = b"gaps";

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Gaps {
    /// The time of the latest checkpoint that the replica is known to hold.
    held_time_ms: u64,
    /// For each validator, where the last gap in its log ends.
    by_peer: Vec<Option<LogStart>>,
    /// For each validator, how many of its first entries a held checkpoint covers, by its own word.
    #[serde(skip)]
    covered: Vec<u64>,
    /// For each validator, the time of the latest checkpoint that its log has supplied whole, by its own word.
    #[serde(skip)]
    supplied_time_ms: Vec<u64>,
    /// Whether a snapshot is on its way, so that fetching certificates would be wasted.
    #[serde(skip)]
    awaits_snapshot: bool,
}

impl Gaps {
    pub(super) fn load(draft: &Draft, validators: usize) -> Result<Self, StoreError> {
        let mut gaps: Self = draft.read_note(GAPS_KEY)?.unwrap_or_default();
        gaps.by_peer.resize(validators, None);
        gaps.covered.resize(validators, 0);
        gaps.supplied_time_ms.resize(validators, 0);
        Ok(gaps)
    }
}

impl Replica {
    pub(crate) fn held_checkpoint_time_ms(&self) -> u64 {
        self.gaps.held_time_ms
    }

    /// Records that all the messages of the checkpoint of this time have settled here.
    pub(crate) fn hold_checkpoint(&mut self, time_ms: u64) {
        self.gaps.held_time_ms = self.gaps.held_time_ms.max(time_ms);
        self.gaps.by_peer.iter_mut().for_each(|gap| _ = gap.take_if(|gap| gap.time_ms <= time_ms));
        self.state.draft.write_note(GAPS_KEY, &self.gaps);
    }

    /// Takes a peer's word that its log starts here, beyond what has been read of it.
    pub(crate) fn pass_over_pruned(&mut self, peer: usize, start: LogStart) -> Result<(), StoreError> {
        if start.time_ms > self.gaps.held_time_ms {
            self.gaps.by_peer[peer] = Some(start);
            self.state.draft.write_note_lazily(GAPS_KEY, &self.gaps);
        }
        self.extend_prefix(peer, start.position)
    }

    /// Takes a peer's word that a held checkpoint covers so many of its first entries.
    pub(crate) fn note_covered(&mut self, peer: usize, length: u64) {
        self.gaps.covered[peer] = self.gaps.covered[peer].max(length);
    }

    pub(crate) fn covered(&self, peer: usize) -> u64 {
        self.gaps.covered[peer]
    }

    /// Takes a peer's word that all of the checkpoint of this time is among so many of its first entries.
    pub(crate) fn note_supplied(&mut self, peer: usize, time_ms: u64, length: u64) {
        // An archive closes gaps on a peer's word, so the lack of one proves nothing there.
        if self.limits.history.archive || self.gaps.by_peer[peer].is_some() || self.prefix(peer) < length {
            return;
        }
        self.gaps.supplied_time_ms[peer] = self.gaps.supplied_time_ms[peer].max(time_ms);
        let mut times_ms = self.gaps.supplied_time_ms.clone();
        times_ms.sort_unstable();
        let vouched_time_ms = times_ms[times_ms.len() - 1 - self.committee().faults()];
        if self.gaps.by_peer.iter().flatten().any(|gap| gap.time_ms <= vouched_time_ms) {
            self.hold_checkpoint(vouched_time_ms);
        }
    }

    /// If it may lack pruned messages, a height and a time that f + 1 gaps reach.
    pub(crate) fn missed_history(&self) -> Option<LogStart> {
        let reached = |of: fn(&LogStart) -> u64| {
            let mut values = Vec::from_iter(self.gaps.by_peer.iter().flatten().map(of));
            values.sort_unstable();
            values.into_iter().rev().nth(self.committee().faults())
        };
        Some(LogStart { position: reached(|gap| gap.position)?, time_ms: reached(|gap| gap.time_ms)? })
    }

    pub(crate) fn gap_count(&self) -> usize {
        self.gaps.by_peer.iter().flatten().count()
    }

    /// Takes the news that a peer's log has been read to its end, and whether nothing had been added to it lately.
    ///
    /// An archive installs no snapshot, so only logs can close its gaps. Their word proves nothing, and
    /// [`Replica::note_shortfall`] opens a gap again if it was false.
    pub(crate) fn close_gaps_of_archive(&mut self, peer: usize, is_idle: bool) {
        let height = self.height();
        let prefix = self.prefix(peer);
        if !self.limits.history.archive || prefix > height {
            return;
        }
        if self.gaps.by_peer[peer].is_none() {
            // It has read a whole log that reaches past the gaps.
            if self.missed_history().is_none_or(|missed| missed.position > prefix) {
                return;
            }
            self.gaps.by_peer.iter_mut().for_each(|gap| _ = gap.take_if(|gap| gap.position <= height));
        } else if is_idle && prefix == height {
            // It got by other ways what that peer has pruned.
            self.gaps.by_peer[peer] = None;
        } else {
            return;
        }
        self.state.draft.write_note(GAPS_KEY, &self.gaps);
    }

    /// Takes the news that a peer's log is longer than this one, though all that was listed of it has settled here.
    /// Something is then missing from the part that was passed over.
    pub(crate) fn note_shortfall(&mut self, peer: usize) {
        if self.limits.history.archive && !self.allows_skipping() && self.gaps.by_peer[peer].is_none() {
            self.gaps.by_peer[peer] = Some(LogStart { position: self.height() + 1, time_ms: 0 });
            self.state.draft.write_note_lazily(GAPS_KEY, &self.gaps);
        }
    }

    pub(crate) fn awaits_snapshot(&self) -> bool {
        self.gaps.awaits_snapshot
    }

    pub(crate) fn set_awaits_snapshot(&mut self, awaits: bool) {
        self.gaps.awaits_snapshot = awaits;
    }
}
