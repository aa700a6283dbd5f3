//! The changes that the next commit will make, and reads that see them.

use std::{cell::Cell, collections::BTreeMap, ops::Range, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Bytes, Changes, Page, Rows, Store, StoreError, Table, decode, encode,
    listings::{LATEST, Listings, Source, bounds, end_of_page},
};

/// New values by key. With none, the row is removed.
pub(crate) type Overlaid = BTreeMap<Bytes, Option<Bytes>>;

/// Notes and SETL's rows can be read back from a draft. Whoever writes to another table keeps its own copy.
pub struct Draft {
    store: Arc<dyn Store>,
    changes: Changes,
    notes: Overlaid,
    state: Overlaid,
    /// The live keys of SETL's wherever a scan has met rows that these changes remove.
    listings: Listings,
    /// Whether any note needs a commit of its own.
    has_urgent_note: bool,
}

impl Draft {
    pub(crate) fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            changes: Changes::default(),
            notes: Overlaid::new(),
            state: Overlaid::new(),
            listings: Listings::default(),
            has_urgent_note: false,
        }
    }

    /// The committed rows.
    pub fn committed(&self) -> &dyn Rows {
        &*self.store
    }

    /// For the rows of tables other than the notes and SETL's.
    pub fn changes(&mut self) -> &mut Changes {
        &mut self.changes
    }

    pub fn read_note<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, StoreError> {
        self.get(Table::Notes, &self.notes, key)?.map(|bytes| decode(&bytes)).transpose()
    }

    pub fn write_note(&mut self, key: &[u8], value: &impl Serialize) {
        self.write_note_lazily(key, value);
        self.has_urgent_note = true;
    }

    /// Writes a note whose loss costs only repeated work. It goes with the next commit that has another reason.
    pub fn write_note_lazily(&mut self, key: &[u8], value: &impl Serialize) {
        self.notes.insert(key.into(), Some(encode(value).into()));
    }

    pub fn remove_note(&mut self, key: &[u8]) {
        self.notes.insert(key.into(), None);
        self.has_urgent_note = true;
    }

    pub(crate) fn state_row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.get(Table::State, &self.state, key)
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

    pub(crate) fn set_state_row(&mut self, key: Bytes, value: Option<Bytes>) {
        self.listings.commit([(&*key, value.as_deref())]);
        self.state.insert(key, value);
    }

    fn get(&self, table: Table, overlaid: &Overlaid, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        overlaid.get(key).map_or_else(|| self.store.get(table, key), |changed| Ok(changed.clone()))
    }

    /// Whether there is anything that a commit must write.
    pub(crate) fn is_due(&self) -> bool {
        self.has_urgent_note || !self.state.is_empty() || !self.changes.is_empty()
    }

    pub(crate) fn commit(&mut self) -> Result<(), StoreError> {
        for (table, rows) in [(Table::Notes, &mut self.notes), (Table::State, &mut self.state)] {
            std::mem::take(rows).into_iter().for_each(|(key, value)| self.changes.set(table, &key, value.as_deref()));
        }
        self.store.commit(&self.changes)?;
        self.changes.clear();
        self.listings = Listings::default();
        self.has_urgent_note = false;
        Ok(())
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
        self.draft.state_row(key)
    }

    fn walk(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        walk_overlaid(&*self.draft.store, &self.draft.state, range, limit, || self.steps.update(|steps| steps + 1))
    }
}

/// The first `limit` of SETL's rows in a range, with changes on top. It calls `step` for each page that it reads, and
/// each removed row that it passes.
pub(crate) fn walk_overlaid(
    rows: &dyn Rows,
    changes: &Overlaid,
    range: Range<&[u8]>,
    limit: usize,
    step: impl Fn(),
) -> Result<Page, StoreError> {
    let mut page = Page::new();
    let mut from = range.start.to_vec();
    while page.len() < limit && *from < *range.end {
        let stored = rows.state_page(&from..range.end, limit)?;
        step();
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
                None => step(),
            }
        }
        page.extend(stored);
        from = end;
    }
    page.truncate(limit);
    Ok(page)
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
        let mut draft = Draft::new(store.clone());
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut live = BTreeMap::new();
        let mut snapshots = vec![(store.snapshot(), live.clone())];
        for step in 0..1_500u32 {
            let key = vec![random.random_range(0..4), random.random_range(0..50)];
            let value = random.random_ratio(1, 3).then(|| step.to_be_bytes().to_vec());
            draft.set_state_row(key.clone().into(), value.clone().map(Into::into));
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
        let mut draft = Draft::new(Arc::new(MemoryStore::default()));
        let key = |index: u16| [&[0], &index.to_be_bytes()[..]].concat();
        (0..1_000).for_each(|index| draft.set_state_row(key(index).into(), Some([1].into())));
        draft.commit().unwrap();
        (0..999).for_each(|index| draft.set_state_row(key(index).into(), None));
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
