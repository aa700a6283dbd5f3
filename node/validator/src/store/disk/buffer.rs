//! The commits of one file of the write-ahead log, kept in memory until they are written out to the sorted files.
//!
//! A commit only adds its bytes. Most rows are never read here, so a table is indexed when a read first needs that.

use std::{collections::BTreeSet, hash::BuildHasher, ops::Bound};

use foldhash::{HashMap, fast::RandomState};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::store::{
    Bytes, Table,
    changes::{Row, first_row, rows_in},
};

/// How many keys a scan takes each time that it locks a table.
const KEYS_PER_LOCK: usize = 32;

/// For each table, how many commits had changed it at some moment. A reader of that moment sees only those.
pub(super) type Extent = [u32; Table::ALL.len()];

/// One commit's [changes](crate::store::Changes) to each table, as parts of the bytes that were written.
pub(super) type Commit = [bytes::Bytes; Table::ALL.len()];

#[derive(Default)]
pub(super) struct Buffer([RwLock<TableBuffer>; Table::ALL.len()]);

#[derive(Default)]
struct TableBuffer {
    commits: Vec<bytes::Bytes>,
    bytes: u64,
    /// The first commits, up to this many, are in `versions` and `latest`.
    indexed_commits: u32,
    versions: Vec<Version>,
    /// By the hash of a key, its last version.
    latest: HashMap<u64, u32>,
    hasher: RandomState,
    /// The first commits, up to this many, have their keys in `keys`.
    sorted_commits: u32,
    keys: BTreeSet<Bytes>,
}

/// Where one change to a row is.
struct Version {
    commit: u32,
    offset: u32,
    /// The version before it whose key has the same hash.
    previous: Option<u32>,
}

impl TableBuffer {
    fn index_up_to(&mut self, commits: u32) {
        for commit in self.indexed_commits..commits {
            for (offset, (key, _)) in rows_in(&self.commits[commit as usize]) {
                let previous = self.latest.insert(self.hasher.hash_one(key), self.versions.len() as u32);
                self.versions.push(Version { commit, offset: offset as u32, previous });
            }
            self.indexed_commits += 1;
        }
    }

    fn sort_up_to(&mut self, commits: u32) {
        for commit in self.sorted_commits..commits {
            self.keys.extend(rows_in(&self.commits[commit as usize]).map(|(_, (key, _))| Bytes::new(key)));
            self.sorted_commits += 1;
        }
    }

    fn last_change(&self, key: &[u8], commits: u32) -> Option<Option<Bytes>> {
        let latest = self.latest.get(&self.hasher.hash_one(key)).map(|&number| &self.versions[number as usize]);
        std::iter::successors(latest, |version| version.previous.map(|number| &self.versions[number as usize]))
            .filter(|version| version.commit < commits)
            .filter_map(|version| first_row(&self.commits[version.commit as usize][version.offset as usize..]))
            .find(|((found, _), _)| *found == key)
            .map(|((_, value), _)| value.map(Bytes::new))
    }
}

impl Buffer {
    pub(super) fn add(&self, commit: Commit) {
        for (table, rows) in self.0.iter().zip(commit).filter(|(_, rows)| !rows.is_empty()) {
            let mut table = table.write();
            table.bytes += rows.len() as u64;
            table.commits.push(rows);
        }
    }

    pub(super) fn extent(&self) -> Extent {
        self.0.each_ref().map(|table| table.read().commits.len() as u32)
    }

    pub(super) fn largest_table_bytes(&self) -> u64 {
        self.0.iter().map(|table| table.read().bytes).max().unwrap_or(0)
    }

    /// The last change to this key, if there is one.
    pub(super) fn get(&self, table: Table, key: &[u8], extent: &Extent) -> Option<Option<Bytes>> {
        let commits = extent[table as usize];
        if commits == 0 {
            return None;
        }
        self.indexed(table, commits).last_change(key, commits)
    }

    fn indexed(&self, table: Table, commits: u32) -> RwLockReadGuard<'_, TableBuffer> {
        let lock = &self.0[table as usize];
        if let Some(ready) = Some(lock.read()).filter(|table| table.indexed_commits >= commits) {
            return ready;
        }
        let mut table = lock.write();
        table.index_up_to(commits);
        RwLockWriteGuard::downgrade(table)
    }

    /// The last change to each key from this one on, in rising order.
    pub(super) fn scan(
        &self,
        table: Table,
        from: &[u8],
        extent: &Extent,
    ) -> impl Iterator<Item = (Bytes, Option<Bytes>)> + use<'_> {
        let commits = extent[table as usize];
        self.0[table as usize].write().sort_up_to(commits);
        let mut start = Bound::Included(Bytes::new(from));
        let next_keys = move || {
            let table = self.0[table as usize].read();
            let keys = table.keys.range::<Bytes, _>((start.as_ref(), Bound::Unbounded));
            let keys: Vec<Bytes> = keys.take(KEYS_PER_LOCK).cloned().collect();
            start = Bound::Excluded(keys.last()?.clone());
            Some(keys)
        };
        std::iter::from_fn(next_keys).flatten().filter_map(move |key| {
            let change = self.indexed(table, commits).last_change(&key, commits)?;
            Some((key, change))
        })
    }

    /// Shows the last change to each key of a table, in rising order. It holds no lock meanwhile.
    pub(super) fn with_sorted<T>(
        &self,
        table: Table,
        extent: &Extent,
        use_rows: impl FnOnce(&mut dyn Iterator<Item = Row>) -> T,
    ) -> T {
        let commits = self.0[table as usize].read().commits[..extent[table as usize] as usize].to_vec();
        let rows = commits.iter().flat_map(|commit| rows_in(commit));
        let mut rows: Vec<(u64, Row)> = rows.map(|(_, row)| (0, row)).collect();
        let shared = shared_prefix_length(rows.iter().map(|(_, (key, _))| *key));
        rows.iter_mut().for_each(|(leading, (key, _))| *leading = leading_bytes(&key[shared..]));
        // The sort is stable, so each key's changes stay in the order in which they were made.
        rows.sort_by_key(|&(leading, (key, _))| (leading, key));
        let by_key = rows.chunk_by(|left, right| left.0 == right.0 && left.1.0 == right.1.0);
        use_rows(&mut by_key.filter_map(|changes| changes.last().map(|(_, row)| *row)))
    }
}

/// The rows of one busy contract have long keys that differ only near their ends.
fn shared_prefix_length<'a>(keys: impl Iterator<Item = &'a [u8]>) -> usize {
    let shared = keys.reduce(|prefix, key| &prefix[..prefix.iter().zip(key).take_while(|(a, b)| a == b).count()]);
    shared.map_or(0, <[u8]>::len)
}

/// The start of a key as a number, which decides most comparisons without a look at the key.
fn leading_bytes(key: &[u8]) -> u64 {
    let mut bytes = [0; 8];
    let length = key.len().min(bytes.len());
    bytes[..length].copy_from_slice(&key[..length]);
    u64::from_be_bytes(bytes)
}
