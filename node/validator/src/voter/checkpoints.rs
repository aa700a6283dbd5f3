//! A validator's part in checkpoints. Its requests travel apart from its pulls.

use std::sync::Arc;

use fastset_protocol::Checkpoint;

use super::Core;
use crate::{
    checkpoint::{Bulletin, Chore, ChoreDone, Library},
    history::Joining,
    request::{Reply, Request},
    store::StoreError,
};

#[doc(hidden)]
impl Core {
    /// Does what is due for checkpoints, snapshots and pruning, and gives what to ask of the peers for those. Each
    /// request needs one [`Core::checkpoint_replied`].
    pub fn poll_checkpoints(&mut self, now_ms: u64) -> Result<Vec<(usize, Request)>, StoreError> {
        self.commit()?;
        if self.checkpointer.has_snapshot_to_install() {
            self.checkpointer.install(&mut self.replica, now_ms)?;
            self.commit()?;
        }
        let requests = self.checkpointer.poll(&mut self.replica, now_ms)?;
        self.commit()?;
        Ok(requests)
    }

    /// Takes a peer's reply, or with none, the news that the request failed.
    pub fn checkpoint_replied(&mut self, peer: usize, reply: Option<Reply>, now_ms: u64) -> Result<(), StoreError> {
        self.checkpointer.replied(&mut self.replica, peer, reply, now_ms)
    }

    /// The chores that have come up since the last call. Each needs one [`Core::finish_chore`].
    pub fn take_chores(&mut self) -> Vec<Chore> {
        self.checkpointer.take_chores()
    }

    pub fn finish_chore(&mut self, done: ChoreDone) {
        self.checkpointer.finish(&mut self.replica, done);
    }

    /// The last checkpoints that it has seen and checked, the latest first.
    pub fn checkpoints(&self) -> &Arc<[Checkpoint]> {
        self.checkpointer.checkpoints()
    }

    pub fn joining(&self) -> Option<Joining> {
        self.checkpointer.joining(&self.replica)
    }

    /// What it answers [`Request::Bulletin`] with. Call it only when all is committed.
    pub fn bulletin(&self) -> Bulletin {
        self.checkpointer.bulletin()
    }

    /// Answers a request for a piece or a proof, which takes no turn.
    pub fn read_snapshot(&self, request: &Request) -> Reply {
        self.library().answer(request)
    }

    pub(crate) fn library(&self) -> Library {
        self.checkpointer.library()
    }
}
