//! Pages of SETL's rows on disk, at a cost that does not grow with the rows that were removed or overwritten.
//!
//! The engine does not say how many dead rows a scan stepped over, so a page is timed. The time decides only whether
//! the page is [listed](crate::store::listings), never what it holds.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::layers::Layers;
use crate::store::{
    Changes, Page, StoreError, Table,
    listings::{Generation, Listings},
};

/// What SETL charges for a page, for each of its rows, and for each of their bytes. A page that takes longer is slow.
const PAGE_TIME: Duration = Duration::from_micros(50);
const ROW_TIME: Duration = Duration::from_nanos(1_500);
const BYTE_TIME: Duration = Duration::from_nanos(1);

#[derive(Default)]
pub(super) struct Pager {
    listings: Listings,
    /// Held while a commit becomes visible, and while a page is read to be listed.
    still: Mutex<()>,
}

impl Pager {
    /// The first `limit` rows in this range of `layers`.
    pub(super) fn page(
        &self,
        layers: &Layers,
        latest: impl FnOnce() -> Arc<Layers>,
        range: Range<&[u8]>,
        limit: usize,
    ) -> Result<Page, StoreError> {
        let (page, waste) = self.timed_page(layers, range.clone(), limit)?;
        if !waste.is_zero() {
            // It is read again, from the latest rows. One that only waited for the disk or a processor is quick now.
            let _still = self.still.lock();
            let (latest_page, waste) = self.timed_page(&latest(), range.clone(), limit)?;
            if !waste.is_zero() {
                self.listings.learn(range, limit, &latest_page, waste.as_nanos().try_into().unwrap_or(u64::MAX));
            }
        }
        Ok(page)
    }

    /// A page, and how much longer it took than it is charged for.
    fn timed_page(&self, layers: &Layers, range: Range<&[u8]>, limit: usize) -> Result<(Page, Duration), StoreError> {
        let start = Instant::now();
        let page = self.listings.page(layers, layers.generation, range, limit)?;
        let charged = page.iter().map(|(_, value)| ROW_TIME + BYTE_TIME * value.len() as u32).sum::<Duration>();
        Ok((page, start.elapsed().saturating_sub(PAGE_TIME + charged)))
    }

    /// Brings the lists up to date with a commit, and has `publish` make it visible as this generation.
    pub(super) fn commit(&self, changes: &Changes, publish: impl FnOnce(Generation)) {
        if changes.rows(Table::State).next().is_none() {
            return publish(self.listings.generation());
        }
        let _still = self.still.lock();
        self.listings.commit(changes.rows(Table::State));
        publish(self.listings.generation());
    }
}

#[cfg(test)]
mod tests {
    use fastset_protocol::Digest;

    use super::*;
    use crate::{
        Limits,
        store::{DiskStore, Rows, Store},
    };

    #[test]
    fn a_stretch_of_removed_rows_is_listed_and_its_list_follows_later_commits() {
        let folder = tempfile::tempdir().unwrap();
        let store = DiskStore::open(folder.path(), Digest([0; 32]), None, &Limits::default()).unwrap();
        let key = |index: u16| [&[0], &index.to_be_bytes()[..]].concat();
        let set = |indexes: Range<u16>, value: Option<&[u8]>| {
            let mut changes = Changes::default();
            indexes.for_each(|index| changes.set(Table::State, &key(index), value));
            store.commit(&changes).unwrap();
        };
        let keys =
            |rows: &dyn Rows| Vec::from_iter(rows.state_page(&[0]..&[1], 64).unwrap().into_iter().map(|row| row.0));
        set(0..20_001, Some(b"row"));
        set(0..20_000, None);
        let before = store.snapshot();
        assert_eq!(keys(&*before), [key(20_000)]);
        assert!(!store.shared.pager.listings.is_empty());

        set(7..8, Some(b"row"));
        set(20_000..20_001, None);
        assert_eq!(keys(&store), [key(7)]);
        assert_eq!(keys(&*before), [key(20_000)]);
    }
}
