//! A snapshot on its way to this node: a file of the pieces that have been checked, in the order in which they came.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastset_protocol::Checkpoint;

use super::{MAX_PIECE_ROWS, Piece, SnapshotRow};
use crate::store::{File, Files, StoreError};

/// The rows are cut into *spans* of this length, which are fetched side by side. No piece reaches over the end of one.
const SPAN_ROWS: u64 = MAX_PIECE_ROWS as u64;

pub(crate) struct Download {
    checkpoint: Checkpoint,
    file: Arc<dyn File>,
    /// The first missing row of each span that is not whole.
    missing: BTreeSet<u64>,
    /// Where each piece is in the file, by its first row.
    offsets: BTreeMap<u64, u64>,
    fetched_rows: u64,
}

pub(super) const FILE_PREFIX: &str = "download-";

pub(super) fn file_name(checkpoint: &Checkpoint) -> String {
    format!("{FILE_PREFIX}{}", checkpoint.root)
}

impl Download {
    /// Goes on from the pieces that the file has. Its end may have been torn by a crash, and is then cut off.
    pub(super) fn open(files: &dyn Files, checkpoint: Checkpoint) -> Result<Self, StoreError> {
        let mut download = Self {
            file: files.open(&file_name(&checkpoint))?,
            missing: (0..checkpoint.rows).step_by(SPAN_ROWS as usize).collect(),
            offsets: BTreeMap::new(),
            fetched_rows: 0,
            checkpoint,
        };
        let mut offset = 0;
        while offset < download.file.length() {
            match download.file.read_record::<Piece>(offset) {
                Ok((piece, next)) if download.is_missing(&piece) => {
                    download.record(&piece, offset);
                    offset = next;
                }
                Ok(_) | Err(StoreError::Damaged(_)) => download.file.truncate(offset)?,
                Err(error) => return Err(error),
            }
        }
        Ok(download)
    }

    /// Opens one that was whole and synced.
    pub(crate) fn open_whole(files: &dyn Files, checkpoint: Checkpoint) -> Result<Self, StoreError> {
        let download = Self::open(files, checkpoint)?;
        let damaged = StoreError::Damaged(format!("{} has lost pieces during its install", download.file.name()));
        if download.is_complete() { Ok(download) } else { Err(damaged) }
    }

    pub(crate) fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    pub(super) fn fetched_rows(&self) -> u64 {
        self.fetched_rows
    }

    pub(super) fn is_complete(&self) -> bool {
        self.missing.is_empty()
    }

    /// The row to ask a source for. When all are asked of others it is one of those, so no slow source holds up the end.
    pub(super) fn next_wanted(&self, is_asked: impl Fn(u64) -> bool, source: usize) -> Option<u64> {
        let mut missing = self.missing.iter().copied();
        let unasked = missing.clone().find(|&row| !is_asked(row));
        unasked.or_else(|| missing.nth(source % self.missing.len().max(1)))
    }

    pub(super) fn is_missing(&self, piece: &Piece) -> bool {
        self.missing.contains(&piece.first)
    }

    /// Keeps a piece that is missing and has been checked.
    pub(super) fn add(&mut self, piece: &Piece) -> Result<(), StoreError> {
        self.file.append_record(piece).map(|offset| self.record(piece, offset))
    }

    fn record(&mut self, piece: &Piece, offset: u64) {
        self.missing.remove(&piece.first);
        if !self.ends_span(piece) {
            self.missing.insert(piece.end());
        }
        self.offsets.insert(piece.first, offset);
        self.fetched_rows += piece.rows.len() as u64;
    }

    pub(super) fn ends_span(&self, piece: &Piece) -> bool {
        piece.end().is_multiple_of(SPAN_ROWS) || piece.end() == self.checkpoint.rows
    }

    pub(crate) fn sync(&self) -> Result<(), StoreError> {
        self.file.sync()
    }

    /// The rows in the order of the tree's leaves.
    pub(crate) fn rows(&self) -> impl Iterator<Item = Result<SnapshotRow, StoreError>> {
        self.offsets.values().flat_map(|&offset| {
            let (rows, error) = match self.file.read_record::<Piece>(offset) {
                Ok((piece, _)) => (piece.rows, None),
                Err(error) => (Vec::new(), Some(error)),
            };
            rows.into_iter().map(Ok).chain(error.map(Err))
        })
    }
}
