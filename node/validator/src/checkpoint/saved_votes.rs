//! Pending votes whose batches are pruned.
//!
//! A pending vote never expires, and refers to its place in a stored batch. If that kept the batch, anyone could stop
//! pruning by leaving a message half-signed. So such a vote is first copied, with its proof, into a note of its own.

use std::collections::BTreeSet;

use fastset_protocol::{Vote, merkle};

use crate::{
    ballot::EncodedVote,
    ledger::{Ledger, Reader},
    replica::{BatchPosition, Pending},
    store::{Changes, Rows, StoreError, Table, read},
};

const PREFIX: &[u8] = b"vote/";
const COMMIT_BYTES: usize = 1 << 20;

fn key(BatchPosition { batch, index }: BatchPosition) -> Vec<u8> {
    [PREFIX, &batch.to_be_bytes(), &index.to_be_bytes()].concat()
}

/// The vote that was at this position, if it was pending when its batch was pruned.
pub(crate) fn saved_vote(rows: &dyn Rows, position: BatchPosition) -> Result<Option<Vote>, StoreError> {
    read(rows, Table::Notes, &key(position))
}

/// Copies the votes that are pending in a pin and are in batches before this one. It drops the copies of all others.
/// The core never writes these notes, so the commits cannot race with its own.
pub(super) fn save(reader: &Reader, pin: &Ledger, first_kept_batch: u64) -> Result<(), StoreError> {
    let mut changes = Changes::default();
    let commit_from = |least_bytes: usize, changes: &mut Changes| {
        if changes.bytes_in(&[Table::Notes]) < least_bytes {
            return Ok(());
        }
        changes.holds_promise = true;
        reader.store.commit(&std::mem::take(changes))
    };
    let mut needed = BTreeSet::new();
    pin.rows.scan_all(Table::Pending, &mut |_, row| {
        for vote in Pending::decode(row)?.own_votes().filter(|vote| vote.position.batch < first_kept_batch) {
            if saved_vote(&*pin.rows, vote.position)?.is_none() {
                let BatchPosition { batch, index } = vote.position;
                let leaf = merkle::leaf(&vote.id, vote.round);
                let ballot = reader.batches.ballot(&*pin.rows, EncodedVote::Batched { batch, index }, &leaf)?;
                let lost = || StoreError::Damaged(format!("the batch of votes {batch} lacks that for {}", vote.id));
                changes.write(Table::Notes, &key(vote.position), &ballot.ok_or_else(lost)?.to_vote());
            }
            needed.insert(key(vote.position));
        }
        commit_from(COMMIT_BYTES, &mut changes).map(|()| true)
    })?;
    pin.rows.scan(Table::Notes, PREFIX, &mut |key, _| {
        if key.starts_with(PREFIX) && !needed.contains(key) {
            changes.set(Table::Notes, key, None);
        }
        commit_from(COMMIT_BYTES, &mut changes).map(|()| key.starts_with(PREFIX))
    })?;
    commit_from(1, &mut changes)
}
