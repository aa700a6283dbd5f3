//! The changes of one commit, in the form that the write-ahead log holds them.

use serde::Serialize;

use super::{Bytes, Table};

/// Each row starts with the length of its key, as two bytes, and that of its value, as four. Both are little-endian.
const HEAD_BYTES: usize = 6;
/// The length that stands for no value.
const REMOVAL: u32 = u32::MAX;
/// How much memory each table keeps from one commit for the next.
const KEPT_BYTES: usize = 1 << 20;

/// A key with its new value, or with none if its row is removed.
pub type Row<'a> = (&'a [u8], Option<&'a [u8]>);

/// Rows to write and to remove. Of two changes to one key, the later counts.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    pub(super) tables: [Vec<u8>; Table::ALL.len()],
    /// Whether they hold a vote or a close. Peers can give back all that has settled, but nobody can give back those.
    /// So damage to such a commit must never pass for a write that a power cut tore.
    pub(crate) holds_promise: bool,
}

impl Changes {
    /// Writes a row, or with no value removes it.
    pub fn set(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        let rows = self.start_row(table, key, value.map_or(REMOVAL, |value| value.len() as u32));
        rows.extend_from_slice(value.unwrap_or_default());
    }

    /// Encodes a value and writes it.
    pub fn write(&mut self, table: Table, key: &[u8], value: &impl Serialize) {
        let rows = self.start_row(table, key, 0);
        let value_start = rows.len();
        postcard::to_io(value, &mut *rows).expect("rows hold nothing that postcard cannot write");
        let length = (rows.len() - value_start) as u32;
        let head_end = value_start - key.len();
        rows[head_end - size_of::<u32>()..head_end].copy_from_slice(&length.to_le_bytes());
    }

    fn start_row(&mut self, table: Table, key: &[u8], value_length: u32) -> &mut Vec<u8> {
        let key_length = u16::try_from(key.len()).expect("keys are shorter than 1 KiB");
        let rows = &mut self.tables[table as usize];
        rows.extend_from_slice(&key_length.to_le_bytes());
        rows.extend_from_slice(&value_length.to_le_bytes());
        rows.extend_from_slice(key);
        rows
    }

    /// The changes to one table, in the order in which they were made.
    pub fn rows(&self, table: Table) -> impl Iterator<Item = Row<'_>> {
        rows_in(&self.tables[table as usize]).map(|(_, row)| row)
    }

    /// The size of the changes to these tables.
    pub(crate) fn bytes_in(&self, tables: &[Table]) -> usize {
        tables.iter().map(|&table| self.tables[table as usize].len()).sum()
    }

    /// Empties it, and keeps the memory of a commit of the usual size for the next.
    pub(super) fn clear(&mut self) {
        self.holds_promise = false;
        for rows in &mut self.tables {
            rows.clear();
            rows.shrink_to(KEPT_BYTES);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.tables.iter().all(Vec::is_empty)
    }
}

impl<const COUNT: usize> From<[(Table, Bytes, Option<Bytes>); COUNT]> for Changes {
    fn from(rows: [(Table, Bytes, Option<Bytes>); COUNT]) -> Self {
        let mut changes = Self::default();
        rows.iter().for_each(|(table, key, value)| changes.set(*table, key, value.as_deref()));
        changes
    }
}

/// The row that these bytes start with, and its length.
pub(super) fn first_row(bytes: &[u8]) -> Option<(Row<'_>, usize)> {
    let (key_length, rest) = bytes.split_first_chunk()?;
    let (value_length, rest) = rest.split_first_chunk()?;
    let (key, rest) = rest.split_at_checked(u16::from_le_bytes(*key_length).into())?;
    let value = match u32::from_le_bytes(*value_length) {
        REMOVAL => None,
        length => Some(rest.get(..length as usize)?),
    };
    Some(((key, value), HEAD_BYTES + key.len() + value.map_or(0, <[u8]>::len)))
}

/// The rows of one table's changes, each with where it starts.
pub(super) fn rows_in(bytes: &[u8]) -> impl Iterator<Item = (usize, Row<'_>)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end;
        let (row, length) = first_row(&bytes[start..])?;
        end += length;
        Some((start, row))
    })
}
