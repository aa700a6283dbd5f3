//! Fields as rows. An entry is a row of its own, a collection's row holds its size, and whatever is zero has no row.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Place, Store, damaged, decode};
use crate::{
    Content, Page, PageEntry, Type, Value,
    fault::Result,
    meter::{self, require_size},
    value::encode,
};

/// Text is cut at fixed offsets, so its rows do not depend on how it grew, and appending touches only its end.
pub(crate) const CHUNK_BYTES: usize = 2048;
/// Longer text is described by its first chunk.
const SHOWN_BYTES: u64 = 256 * 1024;
/// A page ends early once it has cost this much, so that large entries cannot make it fail.
const PAGE_WORK: u64 = crate::limits::WORK / 10;

#[derive(Serialize, Deserialize)]
enum Cell {
    Value(Value),
    /// A `String` or `Bytes`: so many whole chunks, and then the rest.
    Text {
        chunks: u64,
        tail: Vec<u8>,
    },
    Size(u64),
}

/// An entry's key is kept in its row, as the row's own key may hold only its hash.
type Row = (Option<Value>, Cell);

fn text_value(ty: &Type, bytes: Vec<u8>) -> Value {
    match ty {
        // Only a cut can leave half a character.
        Type::String => String::from_utf8_lossy(&bytes).as_ref().into(),
        _ => Value::Bytes(bytes.into()),
    }
}

fn text_bytes(value: &Value) -> Option<&[u8]> {
    match value {
        Value::String(text) => Some(text.as_bytes()),
        Value::Bytes(bytes) => Some(bytes),
        _ => None,
    }
}

impl Cell {
    /// Entries, or bytes of text.
    fn size(&self) -> u64 {
        match self {
            Self::Value(_) => 0,
            Self::Text { chunks, tail } => chunks.saturating_mul(CHUNK_BYTES as u64).saturating_add(tail.len() as u64),
            Self::Size(size) => *size,
        }
    }
}

impl Store<'_> {
    fn cell(&mut self, key: Vec<u8>) -> Result<Option<Cell>> {
        let cell = self.decoded::<Row>(key)?.map(|(_, cell)| cell);
        self.charge_parts(None, cell.as_ref()).map(|()| cell)
    }

    /// Two bytes of a row can hold a part that takes an allocation, so nested values are charged by their measure.
    /// No commuting write stores one in a cell, so other lanes cannot change this charge. The price of a key that the
    /// run itself supplied is paid beforehand, whether or not the row exists.
    fn charge_parts(&mut self, key: Option<&Value>, cell: Option<&Cell>) -> Result<()> {
        let value = if let Some(Cell::Value(value)) = cell { Some(value) } else { None };
        let nested = key.into_iter().chain(value).map(Value::measure).filter(|measure| measure.depth > 0);
        self.meter.charge(nested.map(|measure| measure.bytes * meter::CODED_BYTE).sum())
    }

    fn charged_cell(&mut self, place: &Place) -> Result<Option<Cell>> {
        let key_bytes: u64 = place.keys.iter().map(|key| key.measure().bytes).sum();
        self.meter.charge(meter::ROW + key_bytes * meter::CODED_BYTE)?;
        self.cell(place.key())
    }

    fn put_cell(&mut self, row_key: Vec<u8>, key: Option<&Value>, cell: Option<Cell>) {
        self.put(row_key, cell.map(|cell| encode(&(key, cell))));
    }

    /// Whether the place holds anything but zero.
    pub fn is_present(&mut self, place: &Place) -> Result<bool> {
        Ok(self.charged_cell(place)?.is_some())
    }

    pub fn size(&mut self, place: &Place) -> Result<u64> {
        Ok(self.charged_cell(place)?.map_or(0, |cell| cell.size()))
    }

    /// An item of a list that is known to have it.
    pub fn item(&mut self, list: &Place, index: u64) -> Result<Value> {
        self.meter.charge(meter::ROW)?;
        match self.cell(list.item_key(index))? {
            Some(Cell::Value(item)) => Ok(item),
            _ => Err(damaged()),
        }
    }

    /// All that the place holds.
    pub fn load(&mut self, place: &Place) -> Result<Value> {
        let cell = self.charged_cell(place)?;
        self.value(place, cell)
    }

    fn value(&mut self, place: &Place, cell: Option<Cell>) -> Result<Value> {
        match (cell, &place.ty) {
            (None, ty) => Ok(ty.zero()),
            (Some(Cell::Value(value)), _) => Ok(value),
            (Some(Cell::Text { chunks, tail }), ty) => {
                require_size(chunks.saturating_mul(CHUNK_BYTES as u64))?;
                let mut bytes = self.chunks(place, chunks)?;
                bytes.extend(tail);
                Ok(text_value(ty, bytes))
            }
            (Some(Cell::Size(size)), Type::List) => {
                self.meter.charge(size.saturating_mul(meter::STEP))?;
                (0..size).map(|index| self.item(place, index)).collect::<Result<Vec<_>>>().map(Value::list)
            }
            (Some(Cell::Size(size)), Type::Set) => {
                Ok(Value::set(self.entries(place, size)?.into_iter().map(|(member, _)| member)))
            }
            (Some(Cell::Size(size)), _) => {
                let entries = self.entries(place, size)?.into_iter();
                let load = |(key, cell): (Value, Cell)| Ok((key.clone(), self.value(&place.entry(key), Some(cell))?));
                entries.map(load).collect::<Result<Vec<_>>>().map(Value::map)
            }
        }
    }

    fn chunks(&mut self, place: &Place, count: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for index in 0..count {
            self.meter.charge(meter::ROW + CHUNK_BYTES as u64)?;
            bytes.extend_from_slice(self.get(place.chunk_key(index))?.ok_or_else(damaged)?);
        }
        Ok(bytes)
    }

    /// These chunks of a text, whose tail counts as its last chunk. It asks for them all before it misses any.
    pub fn part_of_text(&mut self, place: &Place, wanted: Range<u64>) -> Result<Vec<u8>> {
        let Some(Cell::Text { chunks, tail }) = self.charged_cell(place)? else { return Ok(Vec::new()) };
        let mut found = Vec::new();
        for index in wanted.start..wanted.end.min(chunks) {
            self.meter.charge(meter::ROW + CHUNK_BYTES as u64)?;
            found.push(self.get(place.chunk_key(index))?.map(<[u8]>::to_vec));
        }
        if wanted.contains(&chunks) {
            found.push(Some(tail));
        }
        let found: Option<Vec<_>> = found.into_iter().collect();
        found.map(|chunks| chunks.concat()).ok_or_else(damaged)
    }

    fn entries(&mut self, collection: &Place, size: u64) -> Result<Vec<(Value, Cell)>> {
        let keys = self.keys_under(&collection.entries_prefix(), size)?;
        let entry = |key| match self.decoded::<Row>(key)? {
            Some((Some(key), cell)) => self.charge_parts(Some(&key), Some(&cell)).map(|()| (key, cell)),
            _ => Err(damaged()),
        };
        keys.into_iter().map(entry).collect()
    }

    /// Replaces the place's cell, and keeps the sizes above it true. It charges as if every one of them changed.
    fn change(
        &mut self,
        place: &Place,
        new: impl FnOnce(&mut Self, Option<Cell>) -> Result<Option<Cell>>,
    ) -> Result<()> {
        let levels = place.keys.len() as u64 + 1;
        self.meter.charge(levels * (meter::ROW + place.key_bytes() * meter::KEPT_BYTE))?;
        let old = self.cell(place.key())?;
        let existed = old.is_some();
        let cell = new(self, old)?;
        let exists = cell.is_some();
        if existed || exists {
            self.put_cell(place.key(), place.keys.last(), cell);
        }
        if existed == exists { Ok(()) } else { self.resize_above(place, exists) }
    }

    /// An inner collection that becomes empty, or stops being so, is itself an entry lost or gained.
    fn resize_above(&mut self, place: &Place, gained: bool) -> Result<()> {
        for level in (0..place.keys.len()).rev() {
            let before = self.cell(place.ancestor_key(level))?.map_or(0, |cell| cell.size());
            let after = if gained { before.checked_add(1) } else { before.checked_sub(1) }.ok_or_else(damaged)?;
            self.put_cell(
                place.ancestor_key(level),
                place.keys[..level].last(),
                (after > 0).then_some(Cell::Size(after)),
            );
            if before > 0 && after > 0 {
                break;
            }
        }
        Ok(())
    }

    /// Replaces an `Int` or `Address` with a function of what it was.
    pub fn update(&mut self, place: &Place, new: impl FnOnce(Value) -> Result<Value>) -> Result<()> {
        self.change(place, |store, old| {
            let value = new(store.value(place, old)?)?;
            Ok((!value.is_zero()).then_some(Cell::Value(value)))
        })
    }

    /// The value is of the place's type.
    pub fn assign(&mut self, place: &Place, value: &Value) -> Result<()> {
        self.change(place, |store, old| {
            old.map_or(Ok(()), |old| store.erase_below(place, old))?;
            store.fill_below(place, value)
        })
    }

    pub fn append(&mut self, place: &Place, text: &Value) -> Result<()> {
        let more = text_bytes(text).unwrap_or_default();
        self.change(place, |store, old| match old {
            Some(Cell::Text { chunks, tail }) => Ok(store.spill(place, chunks, &[&tail, more].concat())),
            _ => Ok(store.spill(place, 0, more)),
        })
    }

    pub fn push(&mut self, list: &Place, item: &Value) -> Result<()> {
        self.change(list, |store, old| {
            let size = old.map_or(0, |cell| cell.size());
            store.put_item(list, size, item).map(|()| Some(Cell::Size(size + 1)))
        })
    }

    fn put_item(&mut self, list: &Place, index: u64, item: &Value) -> Result<()> {
        self.put_cell(list.item_key(index), None, Some(Cell::Value(item.clone())));
        self.meter.charge(meter::ROW + list.key_bytes() * meter::KEPT_BYTE)
    }

    /// Writes the whole chunks of `bytes` after the `chunks` already there.
    fn spill(&mut self, place: &Place, mut chunks: u64, bytes: &[u8]) -> Option<Cell> {
        let (whole, tail) = bytes.as_chunks::<CHUNK_BYTES>();
        for chunk in whole {
            self.put(place.chunk_key(chunks), Some(chunk.to_vec()));
            chunks += 1;
        }
        (chunks > 0 || !tail.is_empty()).then(|| Cell::Text { chunks, tail: tail.to_vec() })
    }

    /// Deletes every row that belongs to the place but its own.
    fn erase_below(&mut self, place: &Place, cell: Cell) -> Result<()> {
        let (count, key_of) = match cell {
            Cell::Value(_) => return Ok(()),
            Cell::Text { chunks, .. } => (chunks, Place::chunk_key as fn(&Place, u64) -> Vec<u8>),
            Cell::Size(size) if place.ty == Type::List => (size, Place::item_key as _),
            Cell::Size(size) => {
                return self.entries(place, size)?.into_iter().try_for_each(|(key, cell)| {
                    let entry = place.entry(key);
                    self.put(entry.key(), None);
                    self.erase_below(&entry, cell)
                });
            }
        };
        self.meter.charge(count.saturating_mul(meter::ROW))?;
        (0..count).for_each(|index| self.put(key_of(place, index), None));
        Ok(())
    }

    /// Writes every row that the value needs but the place's own, whose cell it returns.
    fn fill_below(&mut self, place: &Place, value: &Value) -> Result<Option<Cell>> {
        let size = match value {
            _ if value.is_zero() => return Ok(None),
            _ if let Some(bytes) = text_bytes(value) => return Ok(self.spill(place, 0, bytes)),
            Value::List(items) => {
                (0..).zip(items.iter()).try_for_each(|(index, item)| self.put_item(place, index, item))?;
                items.len()
            }
            Value::Set(members) => {
                members.iter().try_for_each(|member| self.fill_entry(place, member, &Value::Bool(true)))?;
                members.len()
            }
            Value::Map(entries) => {
                entries.iter().try_for_each(|(key, value)| self.fill_entry(place, key, value))?;
                entries.len()
            }
            _ => return Ok(Some(Cell::Value(value.clone()))),
        };
        Ok(Some(Cell::Size(size as u64)))
    }

    fn fill_entry(&mut self, collection: &Place, key: &Value, value: &Value) -> Result<()> {
        let entry = collection.entry(key.clone());
        self.meter.charge(meter::ROW + entry.key_bytes() * meter::KEPT_BYTE)?;
        let cell = self.fill_below(&entry, value)?;
        self.put_cell(entry.key(), Some(key), cell);
        Ok(())
    }

    pub fn content(&mut self, place: &Place) -> Result<Content> {
        let cell = self.charged_cell(place)?;
        self.summarized(place, cell)
    }

    /// Once a description has cost as much as a page may, long text is cut short whatever its length.
    fn summarized(&mut self, place: &Place, cell: Option<Cell>) -> Result<Content> {
        let size = cell.as_ref().map_or(0, Cell::size);
        if place.ty.is_collection() {
            return Ok(Content::Collection { size });
        }
        if size > SHOWN_BYTES || (size > CHUNK_BYTES as u64 && self.meter.used() > 2 * PAGE_WORK) {
            return Ok(Content::Long { start: text_value(&place.ty, self.chunks(place, 1)?), length_bytes: size });
        }
        self.value(place, cell).map(Content::Value)
    }

    /// The entries after the cursor, which is the end of a row's key. It does not see this run's changes.
    pub fn page(&mut self, place: &Place, after: Option<&[u8]>, limit: usize) -> Result<Page> {
        let (prefix, start) = (place.entries_prefix(), self.meter.used());
        let mut page = Page { ty: place.ty.clone(), size: self.size(place)?, entries: Vec::new(), next: None };
        let mut cursor = after.map(|after| [&prefix, after].concat());
        loop {
            let rows = self.scan(&prefix, cursor.as_deref(), super::SCAN_ROWS / 4)?;
            if rows.is_empty() {
                return Ok(page);
            }
            for (key, row) in rows {
                if !page.entries.is_empty() && (page.entries.len() >= limit || self.meter.used() - start > PAGE_WORK) {
                    return Ok(Page { next: cursor.map(|last| last[prefix.len()..].to_vec()), ..page });
                }
                page.entries.push(self.page_entry(place, &key, &row)?);
                cursor = Some(key);
            }
        }
    }

    fn page_entry(&mut self, collection: &Place, row_key: &[u8], row: &[u8]) -> Result<PageEntry> {
        let row = decode::<Row>(row)?;
        self.charge_parts(row.0.as_ref(), Some(&row.1))?;
        match (row, row_key.last_chunk()) {
            ((Some(key), cell), _) => {
                Ok(PageEntry { content: self.summarized(&collection.entry(key.clone()), Some(cell))?, key })
            }
            ((None, Cell::Value(item)), Some(index)) => {
                Ok(PageEntry { key: u64::from_be_bytes(*index).into(), content: Content::Value(item) })
            }
            _ => Err(damaged()),
        }
    }
}
