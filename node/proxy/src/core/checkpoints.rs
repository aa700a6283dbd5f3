//! The follower's part in checkpoints: learning of them, joining from a snapshot, and pruning.

use std::sync::Arc;

use fastset_protocol::Checkpoint;
use fastset_validator::{Joining, Place, Request, Settlement, StoreError};

use super::Core;

impl Core {
    /// The last checkpoints that have been seen and checked, the latest first.
    pub fn checkpoints(&self) -> &Arc<[Checkpoint]> {
        self.checkpointer.checkpoints()
    }

    pub fn joining(&self) -> Option<Joining> {
        self.checkpointer.joining(&self.replica)
    }

    /// Keeps the entries from this position on from being pruned.
    pub fn keep_log_from(&mut self, position: u64) {
        self.checkpointer.keep_log_from(position);
    }

    /// Does what is due, adds what that settles to `settled`, and gives what to ask of the validators.
    /// Call it only when all is committed.
    pub(super) fn poll_checkpoints(
        &mut self,
        settled: &mut Vec<Settlement>,
        now_ms: u64,
    ) -> Result<Vec<(usize, Request)>, StoreError> {
        // What this turn has settled must be told with the positions that it has, which an install changes.
        if self.is_install_due && settled.is_empty() {
            if self.checkpointer.install(&mut self.replica, now_ms)? {
                self.peers.iter_mut().for_each(|peer| peer.light.forget_offers());
            }
            settled.extend(self.commit(now_ms)?);
            self.end_overtaken_flights()?;
        }
        self.is_install_due = self.checkpointer.has_snapshot_to_install();
        let requests = self.checkpointer.poll(&mut self.replica, now_ms)?;
        self.replica.commit(now_ms)?;
        Ok(requests)
    }

    /// Ends the flights whose nonces were used by messages that came in a snapshot.
    pub(super) fn end_overtaken_flights(&mut self) -> Result<(), StoreError> {
        if self.replica.log_start().position == 0 {
            return Ok(());
        }
        let mut places: Vec<Place> = self.journal.after(None).map(|(place, _)| *place).collect();
        places.extend(self.journal.shelved_places(self.replica.draft())?);
        for place in places {
            if self.replica.is_pruned(place)? {
                self.journal.unshelve(self.replica.draft(), place)?;
                let messages = self.journal.get(&place).into_iter().flat_map(|flight| flight.messages());
                self.decided.extend(messages.map(|signed| signed.id()));
                let winner = self.replica.settled_id(place)?;
                self.journal.finish(self.replica.draft(), place, winner);
            }
        }
        Ok(())
    }
}
