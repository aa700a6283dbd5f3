//! Every lane's [pending](Pending): in memory while it is recent, and otherwise on disk only.

use std::{borrow::Cow, hash::BuildHasher};

use fastset_protocol::Address;
use foldhash::fast::RandomState;

use super::pending::Pending;
use crate::{
    recent::Recent,
    store::{Draft, StoreError, Table},
};

/// The memory for recent ones. Nearly every one is cleared within moments.
const RECENT_BYTES: usize = 32 << 20;
/// The size of the filter of lanes that have a row on disk only.
const FILTER_BITS: usize = 1 << 20;

pub(super) struct Promises {
    recent: Recent<Address, Pending>,
    on_disk: LaneFilter,
}

impl Promises {
    /// For a follower, which promises nothing, and keeps other rows in the table.
    pub(super) fn none() -> Self {
        Self::within(RECENT_BYTES)
    }

    fn within(bytes: usize) -> Self {
        let on_disk = LaneFilter { words: vec![0; FILTER_BITS / 64], hasher: RandomState::default() };
        Self { recent: Recent::new(bytes, |_, pending| pending.weight_bytes()), on_disk }
    }

    /// `queued_bytes` is the limit of that name. A node that queues little also remembers little.
    pub(super) fn load(draft: &Draft, queued_bytes: usize) -> Result<Self, StoreError> {
        let mut promises = Self::within(RECENT_BYTES.min(queued_bytes));
        draft.committed().scan(Table::Pending, &[], &mut |lane, _| {
            promises.on_disk.add(lane);
            Ok(true)
        })?;
        Ok(promises)
    }

    /// What is pending for a lane's next nonce.
    pub(super) fn get(&self, draft: &Draft, lane: &Address) -> Result<Cow<'_, Pending>, StoreError> {
        if let Some(pending) = self.recent.get(lane) {
            return Ok(Cow::Borrowed(pending));
        }
        let key = lane.to_bytes();
        let row = if self.on_disk.may_hold(&key) { draft.committed().get(Table::Pending, &key)? } else { None };
        Ok(Cow::Owned(row.map(|row| Pending::decode(&row)).transpose()?.unwrap_or_default()))
    }

    pub(super) fn set(&mut self, draft: &mut Draft, lane: Address, pending: Pending) {
        pending.write(draft.changes(), &lane.to_bytes());
        self.recent.insert(lane, pending);
    }

    /// Ends what is pending for a nonce that has just been used.
    pub(super) fn clear(&mut self, draft: &mut Draft, lane: &Address) {
        let key = lane.to_bytes();
        let was_recent = self.recent.remove(lane).is_some();
        let may_be_on_disk = self.on_disk.may_hold(&key);
        if was_recent || may_be_on_disk {
            draft.changes().set(Table::Pending, &key, None);
        }
        if may_be_on_disk {
            // Until the commit, a read would find the row of the nonce before.
            self.recent.insert(*lane, Pending::default());
        }
    }

    /// Brings memory back within its limit. Call it only when all is committed.
    pub(super) fn trim(&mut self) {
        self.recent.age(|lane, _| self.on_disk.add(&lane.to_bytes()));
    }
}

/// A set of lanes that may seem to hold more than it does, which costs only a read.
struct LaneFilter {
    words: Vec<u64>,
    hasher: RandomState,
}

impl LaneFilter {
    fn add(&mut self, lane: &[u8]) {
        let bit = self.bit(lane);
        self.words[bit / 64] |= 1 << (bit % 64);
    }

    fn may_hold(&self, lane: &[u8]) -> bool {
        let bit = self.bit(lane);
        self.words[bit / 64] & 1 << (bit % 64) != 0
    }

    fn bit(&self, lane: &[u8]) -> usize {
        self.hasher.hash_one(lane) as usize % FILTER_BITS
    }
}
