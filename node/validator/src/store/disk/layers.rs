//! The rows at one moment: the open buffer, over the full ones that wait to be written out, over the sorted files.

use std::{
    iter::Peekable,
    ops::{Bound, Range},
    sync::Arc,
};

use lsm_tree::SeqNo;

use super::{
    buffer::{Buffer, Extent},
    trees::Trees,
    wal::Start,
};
use crate::store::{
    Bytes, Page, StoreError, Table, Visitor,
    changes::Row,
    listings::{Generation, Source},
};

/// A buffer, up to some commit.
#[derive(Clone)]
pub(super) struct Layer {
    pub buffer: Arc<Buffer>,
    pub extent: Extent,
    /// Where the write-ahead log goes on after that commit, if it is the last of its file.
    pub end: Start,
}

#[derive(Clone)]
pub(super) struct Layers {
    /// Newest first. All but the first are full.
    pub buffers: Vec<Layer>,
    pub trees: Arc<Trees>,
    /// The sorted files of that moment are kept for as long as this is.
    pub pin: Arc<SeqNo>,
    pub generation: Generation,
}

type Change = Result<(Bytes, Option<Bytes>), StoreError>;
type SortedChanges<'a> = Peekable<Box<dyn Iterator<Item = Change> + 'a>>;

impl Layers {
    /// The buffers that wait to be written out, newest first.
    pub(super) fn full_buffers(&self) -> &[Layer] {
        &self.buffers[1..]
    }

    pub(super) fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let buffered = self.buffers.iter().find_map(|layer| layer.buffer.get(table, key, &layer.extent));
        buffered.map_or_else(|| self.trees.get(table, key, *self.pin), Ok)
    }

    /// Visits the rows from one key on, and below another if there is one, in rising order.
    pub(super) fn scan(&self, table: Table, from: &[u8], end: Option<&[u8]>, visit: Visitor) -> Result<(), StoreError> {
        let mut sources: Vec<Box<dyn Iterator<Item = Change>>> = Vec::new();
        for Layer { buffer, extent, .. } in &self.buffers {
            let is_in_range = move |(key, _): &(Bytes, _)| end.is_none_or(|end| **key < *end);
            sources.push(Box::new(buffer.scan(table, from, extent).take_while(is_in_range).map(Ok)));
        }
        let range = (Bound::Included(from), end.map_or(Bound::Unbounded, Bound::Excluded));
        self.merge(sources, table, range, visit)
    }

    /// Visits all of a table's rows. It sorts copies of the buffers, where a scan would sort them under their locks.
    pub(super) fn scan_all(&self, table: Table, visit: Visitor) -> Result<(), StoreError> {
        let sorted = |Layer { buffer, extent, .. }: &Layer| {
            let copy = |(key, value): Row| Ok((Bytes::new(key), value.map(Bytes::new)));
            let changes: Vec<Change> = buffer.with_sorted(table, extent, |rows| rows.map(copy).collect());
            Box::new(changes.into_iter()) as Box<dyn Iterator<Item = Change>>
        };
        self.merge(self.buffers.iter().map(sorted).collect(), table, (Bound::Unbounded, Bound::Unbounded), visit)
    }

    /// Visits the rows that the buffers' changes, newest first, leave over those of the sorted files in a range.
    fn merge<'a>(
        &'a self,
        mut sources: Vec<Box<dyn Iterator<Item = Change> + 'a>>,
        table: Table,
        range: (Bound<&[u8]>, Bound<&[u8]>),
        visit: Visitor,
    ) -> Result<(), StoreError> {
        let stored = self.trees.scan(table, range, *self.pin);
        sources.push(Box::new(stored.map(|row| row.map(|(key, value)| (key, Some(value))))));

        let mut sources: Vec<SortedChanges> = sources.into_iter().map(Iterator::peekable).collect();
        while let Some((key, value)) = take_first(&mut sources)? {
            if let Some(value) = value
                && !visit(&key, &value)?
            {
                break;
            }
        }
        Ok(())
    }
}

/// Takes the lowest key from every source that has it, and gives the change of the first of those.
fn take_first(sources: &mut [SortedChanges]) -> Result<Option<(Bytes, Option<Bytes>)>, StoreError> {
    let mut lowest: Option<(usize, &Bytes)> = None;
    for (index, source) in sources.iter_mut().enumerate() {
        let Some(head) = source.peek() else { continue };
        let (key, _) = head.as_ref().map_err(StoreError::clone)?;
        if lowest.is_none_or(|(_, lowest)| key < lowest) {
            lowest = Some((index, key));
        }
    }
    let Some((index, _)) = lowest else { return Ok(None) };
    let first = sources[index].next().transpose()?;
    if let Some((lowest, _)) = &first {
        for source in &mut sources[index + 1..] {
            source.next_if(|head| head.as_ref().is_ok_and(|(key, _)| key == lowest));
        }
    }
    Ok(first)
}

impl Source for Layers {
    fn look_up(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.get(Table::State, key)
    }

    fn walk(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        let mut page = Page::new();
        if limit > 0 {
            self.scan(Table::State, range.start, Some(range.end), &mut |key, value| {
                page.push((key.to_vec(), value.to_vec()));
                Ok(page.len() < limit)
            })?;
        }
        Ok(page)
    }
}
