//! The snapshots that a validator serves. Any thread may read them, so no vote waits for a piece or a proof.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use fastset_protocol::Digest;
use parking_lot::RwLock;

use super::Snapshot;
use crate::{
    refusal::{Code, Refusal},
    request::{Reply, Request},
};

#[derive(Clone, Default)]
pub(crate) struct Library {
    snapshots: Arc<RwLock<Vec<Arc<Snapshot>>>>,
    piece_bytes: u64,
}

fn refused(code: Code, detail: impl Into<String>) -> Reply {
    Reply::Refused(Box::new(Refusal::new(code, detail)))
}

impl Library {
    pub(crate) fn new(piece_bytes: u64) -> Self {
        Self { piece_bytes, ..Self::default() }
    }

    /// It takes the place of a damaged one of the same state.
    pub(crate) fn add(&self, snapshot: Arc<Snapshot>) {
        self.remove(&snapshot.root());
        self.snapshots.write().push(snapshot);
    }

    pub(crate) fn remove(&self, root: &Digest) {
        self.snapshots.write().retain(|snapshot| snapshot.root() != *root);
    }

    pub(crate) fn find(&self, root: &Digest) -> Option<Arc<Snapshot>> {
        self.snapshots.read().iter().find(|snapshot| snapshot.root() == *root).cloned()
    }

    /// The snapshot of the state with so many messages, unless a read of it has failed.
    pub(crate) fn whole_at_height(&self, height: u64) -> Option<Arc<Snapshot>> {
        let snapshots = self.snapshots.read();
        snapshots.iter().find(|snapshot| snapshot.height == height && !snapshot.is_damaged.load(Relaxed)).cloned()
    }

    /// The roots of those from which a piece has been read since the last call.
    pub(crate) fn take_lent(&self) -> Vec<Digest> {
        let snapshots = self.snapshots.read();
        snapshots.iter().filter(|one| one.is_lent.swap(false, Relaxed)).map(|one| one.root()).collect()
    }

    /// Whether the library is the one to answer a request.
    pub(crate) fn answers(request: &Request) -> bool {
        matches!(request, Request::Piece { .. } | Request::Prove { .. })
    }

    pub(crate) fn answer(&self, request: &Request) -> Reply {
        let (Request::Piece { root, .. } | Request::Prove { root, .. }) = request else {
            return refused(Code::Malformed, "that is no request for a piece or a proof");
        };
        let Some(snapshot) = self.find(root) else {
            return refused(Code::Pruned, "this validator has no snapshot with that root: use a later checkpoint");
        };
        let read = match request {
            Request::Prove { key, .. } => snapshot.prove(key).map(|proof| Reply::Proof(Box::new(proof))),
            &Request::Piece { first, .. } if first < snapshot.rows => {
                snapshot.is_lent.store(true, Relaxed);
                snapshot.piece(first, self.piece_bytes).map(Reply::Piece)
            }
            _ => return refused(Code::Malformed, format!("the snapshot has only {} rows", snapshot.rows)),
        };
        read.unwrap_or_else(|error| {
            if !snapshot.is_damaged.swap(true, Relaxed) {
                tracing::error!(%error, "a snapshot cannot be read; the next checkpoint brings another");
            }
            refused(Code::Halted, "the validator's snapshot cannot be read there: ask another validator")
        })
    }
}
