//! Getting a proof from a checkpoint's signers. A gateway keeps no snapshot of its own.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use fastset_protocol::{Checkpoint, KeyProof, StateKey};
use fastset_validator::{Code, Link, Refusal, Reply, Request, worker::call_within};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::timeout;

use crate::health::Health;

/// How long a validator has before the next is asked too, and how long it has at all.
const HEAD_START: Duration = Duration::from_millis(250);
const TIMEOUT_MS: u64 = 3000;

#[derive(Default)]
pub(crate) struct Prover {
    /// The validators take turns at being asked first.
    turn: AtomicUsize,
}

impl Prover {
    /// `links` and `health` are in the committee's order.
    pub(crate) async fn prove(
        &self,
        links: &[Arc<dyn Link>],
        health: &[Health],
        checkpoint: &Checkpoint,
        key: &StateKey,
    ) -> Result<KeyProof, Refusal> {
        let mut order = Vec::from_iter(links.iter().zip(health));
        order.rotate_left(self.turn.fetch_add(1, Relaxed) % links.len());
        // Others may have signed it too late to be listed.
        let has_signed = |health: &Health| checkpoint.signatures.iter().any(|one| one.validator == health.address);
        order.sort_by_key(|(_, health)| (!health.reachable, !has_signed(health)));

        let request = Request::Prove { root: checkpoint.root, key: key.clone() };
        let mut unasked = order.into_iter();
        let mut calls = FuturesUnordered::new();
        loop {
            calls.extend(unasked.next().map(|(link, _)| call_within(&**link, request.clone(), TIMEOUT_MS)));
            match timeout(HEAD_START, calls.next()).await {
                Ok(Some(Ok(Reply::Proof(proof)))) => match checked(*proof, checkpoint, key) {
                    Some(proof) => return Ok(proof),
                    None => tracing::debug!("a validator has sent a proof that does not hold"),
                },
                Ok(None) => {
                    return Err(Refusal::new(Code::Overloaded, "no validator gives a proof: try again shortly"));
                }
                Ok(Some(_)) | Err(_) => {}
            }
        }
    }
}

/// The proof, if it holds, without the parts that it does not need. Nothing vouches for those.
fn checked(mut proof: KeyProof, checkpoint: &Checkpoint, key: &StateKey) -> Option<KeyProof> {
    let value = match key {
        StateKey::Account(address) => proof.account(checkpoint, address).map(|_| None).ok()?,
        StateKey::Row(key) => proof.row(checkpoint, key).ok()?,
    };
    let next = proof.next.take().filter(|_| proof.leaf.key() < *key);
    let leaf = fastset_protocol::ProvedLeaf { leaf: proof.leaf, index: proof.index, path: proof.path };
    Some(KeyProof::new(leaf, next, value.as_deref()))
}
