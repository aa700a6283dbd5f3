//! The changes that the next commit will make, and reads that see them.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{Bytes, Change, Store, StoreError, Table, decode, encode, interim::Interim};

type Page = Vec<(Vec<u8>, Vec<u8>)>;

pub struct Draft {
    store: Arc<dyn Store>,
    changes: [BTreeMap<Bytes, Option<Bytes>>; Table::ALL.len()],
    /// Rows that nothing reads before they are committed.
    appended: Vec<Change>,
    interim: Interim,
    /// Whether any change needs a commit of its own.
    due: bool,
}

impl Draft {
    pub(crate) fn open(store: Arc<dyn Store>) -> Result<Self, StoreError> {
        let interim = Interim::recover(&*store)?;
        Ok(Self { store, changes: Default::default(), appended: Vec::new(), interim, due: false })
    }

    /// The committed rows. Those of [`Table::Pending`] can be read here only before the first commit.
    pub fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let bundled = || if table == Table::Pending { self.interim.get(key) } else { None };
        match self.changes[table as usize].get(key).or_else(bundled) {
            Some(changed) => Ok(changed.clone()),
            None => self.store.get(table, key),
        }
    }

    pub fn read<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>, StoreError> {
        self.get(table, key)?.map(|bytes| decode(&bytes)).transpose()
    }

    /// The first `limit` rows from a key on that start with `prefix`.
    pub(crate) fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Page, StoreError> {
        let (changes, mut rows) = (&self.changes[table as usize], Page::new());
        self.store.scan(table, from, &mut |key, value| {
            if key.starts_with(prefix) && !changes.contains_key(key) {
                rows.push((key.to_vec(), value.to_vec()));
            }
            Ok(key.starts_with(prefix) && rows.len() < limit)
        })?;
        let changed = changes.range::<[u8], _>((Bound::Included(from), Bound::Unbounded));
        let changed = changed.take_while(|(key, _)| key.starts_with(prefix));
        rows.extend(changed.filter_map(|(key, value)| Some((key.to_vec(), value.as_ref()?.to_vec()))).take(limit));
        rows.sort_unstable();
        rows.truncate(limit);
        Ok(rows)
    }

    pub(crate) fn set(&mut self, table: Table, key: &[u8], value: Option<Bytes>) {
        self.changes[table as usize].insert(key.into(), value);
        self.due = true;
    }

    pub fn write(&mut self, table: Table, key: &[u8], value: &impl Serialize) {
        self.set(table, key, Some(encode(value).into()));
    }

    pub fn remove(&mut self, table: Table, key: &[u8]) {
        self.set(table, key, None);
    }

    /// Writes a new row that will not be read or written again before the commit.
    pub(crate) fn append(&mut self, table: Table, key: &[u8], value: &impl Serialize) {
        self.appended.push((table, key.into(), Some(encode(value).into())));
        self.due = true;
    }

    /// Writes a note whose loss costs only repeated work. It goes with the next commit that has another reason.
    pub fn jot(&mut self, key: &[u8], value: &impl Serialize) {
        self.changes[Table::Notes as usize].insert(key.into(), Some(encode(value).into()));
    }

    pub(crate) fn is_due(&self) -> bool {
        self.due
    }

    pub(crate) fn commit(&mut self) -> Result<(), StoreError> {
        let mut changes = std::mem::take(&mut self.appended);
        // In order, as neighbouring keys share most of their way through the store's in-memory tree.
        changes.sort_unstable_by(|left, right| (left.0, &*left.1).cmp(&(right.0, &*right.1)));
        let short_lived = std::mem::take(&mut self.changes[Table::Pending as usize]);
        self.interim.stage(short_lived, &*self.store, &mut changes)?;
        for (table, rows) in Table::ALL.into_iter().zip(&mut self.changes) {
            changes.extend(std::mem::take(rows).into_iter().map(|(key, value)| (table, key, value)));
        }
        self.due = false;
        self.store.commit(changes)
    }
}
