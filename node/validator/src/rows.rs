//! The stored form of the settled log. A change to any type here is a change of the store's format.

use std::{borrow::Cow, sync::Arc};

use fastset_protocol::{Digest, Message, Signature, Verification};
use fastset_setl::Effect;
use quick_cache::{Weighter, sync::Cache};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    Ballot, Entry, Slot, StoreError, VoteBatch,
    ballot::Packed,
    store::{Rows, Table, read},
};

pub(crate) const HEAD_KEY: &[u8] = b"head";
/// How many votes the decoded batches may hold between them, at 64 bytes each.
const CACHED_VOTES: u64 = 128 << 10;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Head {
    pub height: u64,
    /// The sum of the settled ids, half by half.
    pub settled: Digest,
    pub batches: u64,
}

impl Default for Head {
    fn default() -> Self {
        Self { height: 0, settled: Digest([0; 32]), batches: 0 }
    }
}

impl Head {
    pub(crate) fn add(&mut self, id: &Digest) {
        self.height += 1;
        for (sum, term) in self.settled.0.as_chunks_mut().0.iter_mut().zip(id.0.as_chunks().0) {
            *sum = u128::from_le_bytes(*sum).wrapping_add(u128::from_le_bytes(*term)).to_le_bytes();
        }
    }
}

/// What only the gateway that forwarded a message knows of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    pub verifiers: Vec<Verification>,
    pub received_at_ms: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LogRow<'a> {
    pub slot: Slot,
    pub time: u64,
    pub claims: Cow<'a, str>,
    pub signature: Signature,
    pub round: u32,
    pub ballots: SmallVec<[Packed; 4]>,
    pub voters: u64,
    pub skipped: bool,
    pub effects: Cow<'a, [Effect]>,
    pub origin: Cow<'a, Origin>,
    pub settled_at_ms: u64,
}

impl LogRow<'_> {
    pub(crate) fn into_entry(self, position: u64, network: Digest) -> Entry {
        let Self { slot: Slot { account, nonce, id }, time, signature, round, voters, skipped, settled_at_ms, .. } =
            self;
        let message = Message { network, account, nonce, time, claims: self.claims.into_owned() };
        let (effects, Origin { verifiers, received_at_ms }) = (self.effects.into_owned(), self.origin.into_owned());
        Entry {
            position,
            id,
            message,
            signature,
            round,
            skipped,
            voters,
            effects,
            verifiers,
            received_at_ms,
            settled_at_ms,
        }
    }
}

#[derive(Clone)]
struct ByVotes;

impl Weighter<u64, Arc<VoteBatch>> for ByVotes {
    fn weight(&self, _: &u64, batch: &Arc<VoteBatch>) -> u64 {
        batch.size() as u64 + 8
    }
}

/// Stored batches of votes with their trees rebuilt, by number.
#[derive(Clone)]
pub(crate) struct BatchCache(Arc<Cache<u64, Arc<VoteBatch>, ByVotes>>);

impl BatchCache {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Cache::with_weighter(64, CACHED_VOTES, ByVotes)))
    }

    /// The vote for `leaf` that a row holds or refers to. There is none if the batch referred to lacks that leaf.
    pub(crate) fn unpack(&self, rows: &dyn Rows, packed: Packed, leaf: &Digest) -> Result<Option<Ballot>, StoreError> {
        match packed {
            Packed::Batched { batch: number, index } => {
                let missing = || StoreError::Damaged(format!("the batch of votes {number} is missing"));
                let load = || read(rows, Table::Batches, &number.to_be_bytes())?.ok_or_else(missing);
                Ok(Ballot::for_leaf(self.0.get_or_insert_with(&number, load)?, index, leaf))
            }
            Packed::Proven(vote) => Ok(Some(Ballot::from(*vote))),
        }
    }
}
