//! The large files that a store keeps beside its rows: snapshots, and what an install needs.
//!
//! A file counts only once it is synced and a committed note refers to it. Others are left over from a crash.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};
use xxhash_rust::xxh3::xxh3_64;

use super::{StoreError, decode, encode};

/// A record starts with the length of its content and the XXH3 of that, as eight bytes each, little-endian.
const HEAD_BYTES: u64 = 16;

/// One store's files, by name.
pub trait Files: Send + Sync {
    fn names(&self) -> Result<Vec<String>, StoreError>;

    /// A file that is missing is created, empty.
    fn open(&self, name: &str) -> Result<Arc<dyn File>, StoreError>;

    /// Whoever has it open can still read it.
    fn remove(&self, name: &str) -> Result<(), StoreError>;
}

/// A file that is written only at its end.
pub trait File: Send + Sync {
    /// What errors call it.
    fn name(&self) -> String;

    fn length(&self) -> u64;

    /// The caller keeps within the file's length.
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>, StoreError>;

    fn append(&self, bytes: &[u8]) -> Result<(), StoreError>;

    fn truncate(&self, length: u64) -> Result<(), StoreError>;

    /// Returns once the file would survive a loss of power.
    fn sync(&self) -> Result<(), StoreError>;
}

impl dyn File {
    /// Appends a value with its checksum, and gives its offset.
    pub(crate) fn append_record(&self, value: &impl Serialize) -> Result<u64, StoreError> {
        let offset = self.length();
        let content = encode(value);
        let head = [content.len() as u64, xxh3_64(&content)].map(u64::to_le_bytes);
        self.append(&[head.as_flattened(), &content].concat())?;
        Ok(offset)
    }

    /// The value at an offset, and the offset of the next.
    pub(crate) fn read_record<T: DeserializeOwned>(&self, offset: u64) -> Result<(T, u64), StoreError> {
        let broken = || StoreError::Damaged(format!("{} has a broken record at byte {offset}", self.name()));
        let room = self.length().checked_sub(offset.saturating_add(HEAD_BYTES)).ok_or_else(broken)?;
        let head = self.read(offset, HEAD_BYTES as usize)?;
        let [length, checksum] = [0, 1].map(|number| u64::from_le_bytes(head.as_chunks().0[number]));
        if length > room.min(super::MAX_RECORD_BYTES) {
            return Err(broken());
        }
        let content = self.read(offset + HEAD_BYTES, length as usize)?;
        if xxh3_64(&content) != checksum {
            return Err(broken());
        }
        Ok((decode(&content)?, offset + HEAD_BYTES + length))
    }
}
