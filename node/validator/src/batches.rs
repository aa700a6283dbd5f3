//! The stored form of batches of votes.
//!
//! The voters of a certificate put mostly the same leaves in their batches, in the same order. So a row holds only the
//! leaves that no recent row has, and names the stretches that it borrows from those.

use std::sync::Arc;

use fastset_protocol::{Address, Digest, Signature};
use quick_cache::{Weighter, sync::Cache};
use serde::{Deserialize, Serialize};

use crate::{
    ballot::{Ballot, EncodedVote, VoteBatch},
    recent::Recent,
    store::{Changes, Rows, StoreError, Table, decode, decode_start},
};

/// How many votes the decoded batches may hold between them, at 64 bytes each.
const CACHED_VOTES: u64 = 128 << 10;
/// How many of the last leaves that were stored can be borrowed.
const LENDABLE_LEAVES: usize = 16 << 10;

/// A row starts with this. If it borrows any leaves, a list of [`Loan`]s follows.
#[derive(Serialize, Deserialize)]
struct Own {
    validator: Address,
    height: u64,
    signature: Signature,
    leaves: Vec<Digest>,
}

/// Where a leaf is among the own leaves of a row.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct LeafAt {
    batch: u64,
    index: usize,
}

/// A stretch of an earlier row's own leaves.
#[derive(Serialize, Deserialize)]
struct Loan {
    /// How many of the borrower's own leaves come before it.
    after: usize,
    first: LeafAt,
    count: usize,
}

pub(crate) struct BatchWriter(Recent<Digest, LeafAt>);

impl BatchWriter {
    pub(crate) fn new() -> Self {
        Self(Recent::new(LENDABLE_LEAVES, |_, _| 1))
    }

    pub(crate) fn write(&mut self, changes: &mut Changes, number: u64, batch: &VoteBatch) {
        self.0.age(|_, _| {});
        let signed = batch.signed_root();
        let mut own =
            Own { validator: signed.validator, height: signed.height, signature: signed.signature, leaves: vec![] };
        let mut loans: Vec<Loan> = Vec::new();
        for leaf in batch.leaves() {
            let after = own.leaves.len();
            match (self.0.get(leaf).copied().filter(|at| at.batch != number), loans.last_mut()) {
                (Some(at), Some(loan)) if loan.after == after && loan.goes_on_with(at) => loan.count += 1,
                (Some(first), _) => loans.push(Loan { after, first, count: 1 }),
                (None, _) => {
                    self.0.insert(*leaf, LeafAt { batch: number, index: after });
                    own.leaves.push(*leaf);
                }
            }
        }
        if loans.is_empty() {
            changes.write(Table::Batches, &number.to_be_bytes(), &own);
        } else {
            changes.write(Table::Batches, &number.to_be_bytes(), &(own, loans));
        }
    }
}

impl Loan {
    fn goes_on_with(&self, leaf: LeafAt) -> bool {
        leaf.batch == self.first.batch && leaf.index == self.first.index + self.count
    }
}

/// The batch with this number, if there is one.
pub(crate) fn read_batch(rows: &dyn Rows, number: u64) -> Result<Option<Arc<VoteBatch>>, StoreError> {
    let Some(row) = rows.get(Table::Batches, &number.to_be_bytes())? else { return Ok(None) };
    let broken = || StoreError::Damaged(format!("the batch of votes {number} refers to leaves that are not there"));
    let (own, rest) = decode_start::<Own>(&row)?;
    let loans: Vec<Loan> = if rest.is_empty() { Vec::new() } else { decode(rest)? };
    let mut lenders = foldhash::HashMap::<u64, Own>::default();
    let mut leaves = Vec::new();
    let mut own_taken = 0;
    for Loan { after, first, count } in loans {
        leaves.extend_from_slice(own.leaves.get(own_taken..after).ok_or_else(broken)?);
        own_taken = after;
        if let std::collections::hash_map::Entry::Vacant(unread) = lenders.entry(first.batch) {
            unread.insert(decode(&rows.get(Table::Batches, &first.batch.to_be_bytes())?.ok_or_else(broken)?)?);
        }
        let lent = lenders[&first.batch].leaves.get(first.index..).and_then(|rest| rest.get(..count));
        leaves.extend_from_slice(lent.ok_or_else(broken)?);
    }
    leaves.extend_from_slice(&own.leaves[own_taken..]);
    let batch = VoteBatch::from_parts(own.validator, own.height, own.signature, leaves).ok_or_else(broken)?;
    Ok(Some(Arc::new(batch)))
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
    pub(crate) fn ballot(
        &self,
        rows: &dyn Rows,
        vote: EncodedVote,
        leaf: &Digest,
    ) -> Result<Option<Ballot>, StoreError> {
        match vote {
            EncodedVote::Batched { batch: number, index } => {
                let missing = || StoreError::Damaged(format!("the batch of votes {number} is missing"));
                let load = || read_batch(rows, number)?.ok_or_else(missing);
                Ok(Ballot::for_leaf(self.0.get_or_insert_with(&number, load)?, index, leaf))
            }
            EncodedVote::Proven(vote) => Ok(Some(Ballot::from(*vote))),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastset_protocol::SecretKey;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::store::{MemoryStore, Store};

    #[test]
    fn batches_that_overlap_in_any_way_are_read_back_whole_and_store_each_leaf_once() {
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let key = SecretKey::from_seed([1; 32]);
        let store = MemoryStore::default();
        let mut writer = BatchWriter::new();
        let mut stored_bytes = 0;
        for number in 0..200 {
            let mut stretch = || {
                let first = random.random_range(0..1_000u32);
                first..first + random.random_range(1..200)
            };
            let leaves = stretch().chain(stretch()).map(|leaf| Digest::of(&leaf.to_le_bytes())).collect();
            let batch = VoteBatch::sign(&Digest([0; 32]), leaves, number, &key).unwrap();
            let mut changes = Changes::default();
            writer.write(&mut changes, number, &batch);
            stored_bytes += changes.rows(Table::Batches).flat_map(|(_, row)| row).flatten().count();
            store.commit(&changes).unwrap();
            assert_eq!(read_batch(&store, number).unwrap().unwrap().key(), batch.key());
        }
        assert!(stored_bytes < 1_200 * 32 + 200 * 200, "{stored_bytes}");
    }
}
