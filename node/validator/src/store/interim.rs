//! Short-lived rows. Nearly every pending vote and message in flight is removed within moments, and writing and
//! removing each under its own random key would be a third of a store's work.
//!
//! So a commit's changes to [`Table::Pending`] go to disk as one *bundle* row, and stay in memory for reading. Only what
//! is still current when its bundle is retired gets a row of its own, in the same commit that removes the bundle.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use serde::{Serialize, Serializer};

use super::{Bytes, Change, Store, StoreError, Table, decode, encode};

/// No key of a lane starts with this byte, so bundles come after all other rows.
const BUNDLE_PREFIX: u8 = 0xff;
/// The oldest bundle is retired when there are more than this many, or they are larger than this together.
const MAX_BUNDLES: usize = 256;
const MAX_BUNDLE_BYTES: usize = 4 << 20;

struct Bundle {
    number: u64,
    keys: Vec<Bytes>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Interim {
    /// The latest change to each key that a bundle holds, and that bundle's number.
    latest: HashMap<Bytes, (u64, Option<Bytes>)>,
    bundles: VecDeque<Bundle>,
    bytes: usize,
    next_number: u64,
}

fn bundle_key(number: u64) -> Bytes {
    [&[BUNDLE_PREFIX][..], &number.to_be_bytes()].concat().into()
}

/// Is written in one piece, and read back as a list of bytes.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bytes(self.0)
    }
}

impl Interim {
    /// Retires every bundle that the last run left, so that the table holds plain rows only.
    pub(super) fn recover(store: &dyn Store) -> Result<Self, StoreError> {
        let mut rows = BTreeMap::new();
        store.scan(Table::Pending, &[BUNDLE_PREFIX], &mut |key, bundle| {
            rows.extend(decode::<Vec<(Vec<u8>, Option<Vec<u8>>)>>(bundle)?);
            rows.insert(key.to_vec(), None);
            Ok(true)
        })?;
        let mut changes = Vec::new();
        for (key, value) in rows {
            changes.extend(plain_row(store, key.into(), value.map(Into::into))?);
        }
        if !changes.is_empty() {
            store.commit(changes)?;
        }
        Ok(Self::default())
    }

    /// The row under this key, if a bundle decides it.
    pub(super) fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.latest.get(key).map(|(_, value)| value)
    }

    /// Adds to a commit the bundle of these rows, and the retirement of the bundles that it pushes out.
    pub(super) fn stage(
        &mut self,
        rows: BTreeMap<Bytes, Option<Bytes>>,
        store: &dyn Store,
        changes: &mut Vec<Change>,
    ) -> Result<(), StoreError> {
        if rows.is_empty() {
            return Ok(());
        }
        let encoded =
            encode(&rows.iter().map(|(key, value)| (Raw(key), value.as_deref().map(Raw))).collect::<Vec<_>>());
        let bundle = Bundle { number: self.next_number, keys: rows.keys().cloned().collect(), bytes: encoded.len() };
        changes.push((Table::Pending, bundle_key(bundle.number), Some(encoded.into())));
        self.latest.extend(rows.into_iter().map(|(key, value)| (key, (bundle.number, value))));
        // The new bundle joins the queue afterwards, as one commit must not write a key twice.
        while self.bundles.len() >= MAX_BUNDLES || self.bytes + bundle.bytes > MAX_BUNDLE_BYTES {
            let Some(oldest) = self.bundles.pop_front() else { break };
            self.retire(oldest, store, changes)?;
        }
        (self.bytes, self.next_number) = (self.bytes + bundle.bytes, bundle.number + 1);
        self.bundles.push_back(bundle);
        Ok(())
    }

    fn retire(&mut self, bundle: Bundle, store: &dyn Store, changes: &mut Vec<Change>) -> Result<(), StoreError> {
        self.bytes -= bundle.bytes;
        changes.push((Table::Pending, bundle_key(bundle.number), None));
        for key in bundle.keys {
            if let std::collections::hash_map::Entry::Occupied(latest) = self.latest.entry(key)
                && latest.get().0 == bundle.number
            {
                let (key, (_, value)) = latest.remove_entry();
                changes.extend(plain_row(store, key, value)?);
            }
        }
        Ok(())
    }
}

/// The change that gives a key its own row. Removing one that was never written takes none.
fn plain_row(store: &dyn Store, key: Bytes, value: Option<Bytes>) -> Result<Option<Change>, StoreError> {
    let is_needed = value.is_some() || store.get(Table::Pending, &key)?.is_some();
    Ok(is_needed.then_some((Table::Pending, key, value)))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::store::{Draft, MemoryStore, read_all};

    #[test]
    fn every_committed_row_is_read_back_through_retirements_and_restarts() {
        let (mut random, store) = (ChaCha8Rng::seed_from_u64(0), Arc::new(MemoryStore::default()));
        let (mut draft, mut expected) = (Draft::open(store.clone()).unwrap(), BTreeMap::new());
        for commit in 0..6000u32 {
            for _ in 0..random.random_range(0..3) {
                let key = [0, random.random_range(0..4), random.random_range(0..120)];
                if random.random_bool(0.5) {
                    draft.remove(Table::Pending, &key);
                    expected.remove(&key);
                } else {
                    let size = if random.random_ratio(1, 400) { 3 << 20 } else { 1 };
                    draft.write(Table::Pending, &key, &(commit, "x".repeat(size)));
                    expected.insert(key, commit);
                }
            }
            draft.commit().unwrap();
            let key = [0, random.random_range(0..4), random.random_range(0..120)];
            assert_eq!(draft.read::<u32>(Table::Pending, &key).unwrap(), expected.get(&key).copied());
            if commit % 1000 == 999 {
                draft = Draft::open(store.clone()).unwrap();
                let rows: Vec<u32> = read_all(&*store, Table::Pending, &[]).unwrap();
                assert_eq!(rows, Vec::from_iter(expected.values().copied()));
            }
        }
    }
}
