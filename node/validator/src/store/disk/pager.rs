//! Pages of SETL's rows on disk, at a cost that does not grow with the rows that were removed or overwritten.
//!
//! The engine does not say how many dead rows a scan stepped over, so a page is timed. The time decides only whether
//! the page is [listed](crate::store::listings), never what it holds.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use fjall::{Keyspace, Readable};
use parking_lot::Mutex;

use super::{unread, visit_all};
use crate::store::{
    Bytes, Change, Page, StoreError, Table,
    listings::{Generation, LATEST, Listings, Source, bounds},
};

/// What SETL charges for a page, for each of its rows, and for each of their bytes. A page that takes longer is slow.
const PAGE_TIME: Duration = Duration::from_micros(50);
const ROW_TIME: Duration = Duration::from_nanos(1_500);
const BYTE_TIME: Duration = Duration::from_nanos(1);

pub(super) struct Pager {
    table: Keyspace,
    listings: Listings,
    /// Held during a commit, and while a page is read to be listed.
    still: Mutex<()>,
}

/// The table as it is now, or as a snapshot has it.
struct View<'a> {
    table: &'a Keyspace,
    snapshot: Option<&'a fjall::Snapshot>,
}

impl Source for View<'_> {
    fn look_up(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let row = self.snapshot.map_or_else(|| self.table.get(key), |snapshot| snapshot.get(self.table, key));
        row.map_err(unread(self.table))
    }

    fn walk(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        let rows = match self.snapshot {
            Some(snapshot) => snapshot.range::<&[u8], _>(self.table, bounds(range)),
            None => self.table.range::<&[u8], _>(bounds(range)),
        };
        let mut page = Page::new();
        if limit > 0 {
            visit_all(self.table, rows, &mut |key, value| {
                page.push((key.to_vec(), value.to_vec()));
                Ok(page.len() < limit)
            })?;
        }
        Ok(page)
    }
}

impl Pager {
    pub(super) fn new(table: Keyspace) -> Self {
        Self { table, listings: Listings::default(), still: Mutex::new(()) }
    }

    /// Read it before a snapshot is taken.
    pub(super) fn generation(&self) -> Generation {
        self.listings.generation()
    }

    /// The first `limit` rows in this range, as they are now or in a snapshot.
    pub(super) fn page(
        &self,
        snapshot: Option<(&fjall::Snapshot, Generation)>,
        range: Range<&[u8]>,
        limit: usize,
    ) -> Result<Page, StoreError> {
        let (page, waste) = self.timed_page(snapshot, range.clone(), limit)?;
        if !waste.is_zero() {
            self.list_if_slow(range, limit)?;
        }
        Ok(page)
    }

    /// Reads the page again, from the latest rows. One that only waited for the disk or a processor is quick this time.
    fn list_if_slow(&self, range: Range<&[u8]>, limit: usize) -> Result<(), StoreError> {
        let _still = self.still.lock();
        let (page, waste) = self.timed_page(None, range.clone(), limit)?;
        if !waste.is_zero() {
            self.listings.learn(range, limit, &page, waste.as_nanos().try_into().unwrap_or(u64::MAX));
        }
        Ok(())
    }

    /// A page, and how much longer it took than it is charged for.
    fn timed_page(
        &self,
        snapshot: Option<(&fjall::Snapshot, Generation)>,
        range: Range<&[u8]>,
        limit: usize,
    ) -> Result<(Page, Duration), StoreError> {
        let view = View { table: &self.table, snapshot: snapshot.map(|(snapshot, _)| snapshot) };
        let generation = snapshot.map_or(LATEST, |(_, generation)| generation);
        let start = Instant::now();
        let page = self.listings.page(&view, generation, range, limit)?;
        let charged = page.iter().map(|(_, value)| ROW_TIME + BYTE_TIME * value.len() as u32).sum::<Duration>();
        Ok((page, start.elapsed().saturating_sub(PAGE_TIME + charged)))
    }

    /// Has `write` make the changes, and keeps the lists true.
    pub(super) fn commit(
        &self,
        changes: Vec<Change>,
        write: impl FnOnce(Vec<Change>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let _still = self.still.lock();
        let mut removed = Vec::new();
        if !self.listings.is_empty() {
            let rows = || changes.iter().filter(|(table, ..)| *table == Table::State);
            self.listings.writing(rows().filter(|(.., value)| value.is_some()).map(|(_, key, _)| &**key));
            removed.extend(rows().filter(|(.., value)| value.is_none()).map(|(_, key, _)| key.clone()));
        }
        write(changes)?;
        self.listings.changed(removed.iter().map(|key| &**key));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use fjall::{Database, KeyspaceCreateOptions};

    use super::*;

    #[test]
    fn a_stretch_of_removed_rows_is_listed_and_its_list_follows_later_commits() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::builder(folder.path()).open().unwrap();
        let table = database.keyspace("state", KeyspaceCreateOptions::default).unwrap();
        let pager = Pager::new(table.clone());
        let key = |index: u16| [&[0], &index.to_be_bytes()[..]].concat();
        let set = |indexes: Range<u16>, value: Option<&str>| {
            let changes = indexes.map(|index| (Table::State, key(index).into(), value.map(Into::into))).collect();
            let write = |changes: Vec<Change>| {
                let mut batch = database.batch();
                for (_, key, value) in changes {
                    match value {
                        Some(value) => batch.insert(&table, key, value),
                        None => batch.remove(&table, key),
                    }
                }
                Ok(batch.commit()?)
            };
            pager.commit(changes, write).unwrap();
        };
        let keys =
            |snapshot| Vec::from_iter(pager.page(snapshot, &[0]..&[1], 64).unwrap().into_iter().map(|row| row.0));
        set(0..20_001, Some("row"));
        set(0..20_000, None);
        let generation = pager.generation();
        let before = database.snapshot();
        assert_eq!(keys(Some((&before, generation))), [key(20_000)]);
        assert!(!pager.listings.is_empty());

        set(7..8, Some("row"));
        set(20_000..20_001, None);
        assert_eq!(keys(None), [key(7)]);
        assert_eq!(keys(Some((&before, generation))), [key(20_000)]);
    }
}
