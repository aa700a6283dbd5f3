//! The changes that the next commit will make, and reads that see them.

use std::{cell::Cell, collections::BTreeMap, ops::Range, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Bytes, Change, Page, Store, StoreError, Table, decode, encode,
    interim::Interim,
    listings::{LATEST, Listings, Source, bounds, end_of_page},
};

pub struct Draft {
    store: Arc<dyn Store>,
    changes: [BTreeMap<Bytes, Option<Bytes>>; Table::ALL.len()],
    /// Rows that nothing reads before they are committed.
    appended: Vec<Change>,
    interim: Interim,
    /// The live keys of SETL's wherever a scan has met rows that these changes remove.
    listings: Listings,
    /// Whether any change needs a commit of its own.
    due: bool,
}

impl Draft {
    pub(crate) fn open(store: Arc<dyn Store>) -> Result<Self, StoreError> {
        let interim = Interim::recover(&*store)?;
        let listings = Listings::default();
        Ok(Self { store, changes: Default::default(), appended: Vec::new(), interim, listings, due: false })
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

    /// The first `limit` of SETL's rows in this range.
    pub(crate) fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        let overlay = Overlay { draft: self, steps: Cell::new(0) };
        let page = self.listings.page(&overlay, LATEST, range.clone(), limit)?;
        // One page from the store is what a scan is charged for.
        if let waste @ 1.. = overlay.steps.get().saturating_sub(1) {
            self.listings.learn(range, limit, &page, waste);
        }
        Ok(page)
    }

    pub(crate) fn set(&mut self, table: Table, key: &[u8], value: Option<Bytes>) {
        match (table, &value) {
            (Table::State, Some(_)) => self.listings.writing([key]),
            (Table::State, None) => self.listings.changed([key]),
            _ => {}
        }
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
        self.listings = Listings::default();
        self.due = false;
        self.store.commit(changes)
    }
}

/// SETL's committed rows, with a draft's changes on top.
struct Overlay<'a> {
    draft: &'a Draft,
    /// The pages read from the store, and the removed rows stepped over.
    steps: Cell<u64>,
}

impl Source for Overlay<'_> {
    fn look_up(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.draft.get(Table::State, key)
    }

    fn walk(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        let changes = &self.draft.changes[Table::State as usize];
        let mut page = Page::new();
        let mut from = range.start.to_vec();
        while page.len() < limit && *from < *range.end {
            let stored = self.draft.store.state_page(&from..range.end, limit)?;
            self.steps.update(|steps| steps + 1);
            let end = end_of_page(&stored, limit, range.end);
            let mut stored = stored.into_iter().peekable();
            for (key, change) in changes.range::<[u8], _>(bounds(&from..&end)) {
                page.extend(std::iter::from_fn(|| stored.next_if(|(earlier, _)| **earlier < **key)));
                if page.len() >= limit {
                    break;
                }
                stored.next_if(|(replaced, _)| **replaced == **key);
                match change {
                    Some(value) => page.push((key.to_vec(), value.to_vec())),
                    None => self.steps.update(|steps| steps + 1),
                }
            }
            page.extend(stored);
            from = end;
        }
        page.truncate(limit);
        Ok(page)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::{
        Limits,
        store::{DiskStore, MemoryStore},
    };

    #[test]
    fn a_page_holds_the_live_rows_in_the_draft_on_disk_and_in_an_old_snapshot() {
        let folder = tempfile::tempdir().unwrap();
        let network = fastset_protocol::Digest([0; 32]);
        let store = Arc::new(DiskStore::open(folder.path(), network, None, &Limits::default()).unwrap());
        let mut draft = Draft::open(store.clone()).unwrap();
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut live = BTreeMap::new();
        let mut snapshots = vec![(store.snapshot(), live.clone())];
        for step in 0..1_500u32 {
            let key = vec![random.random_range(0..4), random.random_range(0..50)];
            let value = random.random_ratio(1, 3).then(|| step.to_be_bytes().to_vec());
            draft.set(Table::State, &key, value.clone().map(Into::into));
            match value {
                Some(value) => live.insert(key, value),
                None => live.remove(&key),
            };
            if step % 40 == 39 {
                draft.commit().unwrap();
                snapshots.push((store.snapshot(), live.clone()));
            }
            let start = vec![random.random_range(0..4), random.random_range(0..50)];
            let end = vec![start[0] + 1];
            let limit = random.random_range(0..8);
            let expected = |rows: &BTreeMap<Vec<u8>, Vec<u8>>| -> Page {
                rows.range(start.clone()..end.clone())
                    .take(limit)
                    .map(|(key, row)| (key.clone(), row.clone()))
                    .collect()
            };
            assert_eq!(draft.state_page(&start..&end, limit), Ok(expected(&live)));
            let (snapshot, then) = &snapshots[random.random_range(0..snapshots.len())];
            assert_eq!(snapshot.state_page(&start..&end, limit), Ok(expected(then)));
        }
    }

    #[test]
    fn rows_that_the_draft_removes_are_stepped_over_once() {
        let mut draft = Draft::open(Arc::new(MemoryStore::default())).unwrap();
        let key = |index: u16| [&[0], &index.to_be_bytes()[..]].concat();
        (0..1_000).for_each(|index| draft.write(Table::State, &key(index), &index));
        draft.commit().unwrap();
        (0..999).for_each(|index| draft.remove(Table::State, &key(index)));
        let steps = |draft: &Draft| {
            let overlay = Overlay { draft, steps: Cell::new(0) };
            assert_eq!(draft.listings.page(&overlay, LATEST, &[0]..&[1], 64).unwrap().len(), 1);
            overlay.steps.get()
        };
        assert!(steps(&draft) > 999);
        draft.state_page(&[0]..&[1], 64).unwrap();
        assert_eq!(steps(&draft), 0);
    }
}
