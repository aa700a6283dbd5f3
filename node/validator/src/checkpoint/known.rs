//! The checkpoints that a node has seen and checked.

use std::sync::Arc;

use fastset_protocol::Checkpoint;

use crate::{replica::Replica, store::StoreError};

const KNOWN_KEY: &[u8] = b"checkpoints";
const REMEMBERED: usize = 20;

/// The latest first.
pub(super) struct Known(Arc<[Checkpoint]>);

impl Known {
    pub(super) fn load(replica: &mut Replica) -> Result<Self, StoreError> {
        let known = Self(replica.draft().read_note::<Vec<Checkpoint>>(KNOWN_KEY)?.unwrap_or_default().into());
        known.show_latest();
        Ok(known)
    }

    pub(super) fn recent(&self) -> &Arc<[Checkpoint]> {
        &self.0
    }

    pub(super) fn latest(&self) -> Option<&Checkpoint> {
        self.0.first()
    }

    /// Takes a checkpoint if it is later than all the others. It returns false if that one is forged.
    pub(super) fn learn(&mut self, replica: &mut Replica, checkpoint: &Checkpoint) -> bool {
        if self.latest().is_some_and(|latest| latest.time >= checkpoint.time) {
            return true;
        }
        let committee = replica.committee();
        if committee.check_checkpoint(checkpoint).is_err() {
            return false;
        }
        // A bad signature beside a quorum of good ones would be shown as if it were its validator's.
        let mut checkpoint = checkpoint.clone();
        let mut signatures = std::mem::take(&mut checkpoint.signatures);
        signatures.retain(|signature| committee.signer_of_checkpoint(&checkpoint, signature).is_some());
        signatures.sort_by_key(|signature| committee.index_of(&signature.validator));
        signatures.dedup_by_key(|signature| signature.validator);
        checkpoint.signatures = signatures;

        self.0 = [checkpoint].into_iter().chain(self.0.iter().cloned()).take(REMEMBERED).collect();
        replica.draft().write_note(KNOWN_KEY, &&self.0[..]);
        self.show_latest();
        true
    }

    fn show_latest(&self) {
        let time_ms = self.latest().map_or(0, |latest| latest.time);
        metrics::gauge!("fastset_checkpoint_time_seconds").set(time_ms as f64 / 1000.0);
    }
}
