//! The seal: a small file that says how far the store had got when it last acknowledged a commit.
//!
//! It is written after the write-ahead log is synced. So a write-ahead log that does not reach the seal is damaged, and not torn.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
};

use xxhash_rust::xxh3::xxh3_64;

use super::files::{damaged, unreadable};
use crate::store::StoreError;

/// The file has three records, each in a disk block of its own. Synced writes take turns between the first two, so a
/// power cut leaves one of those whole. Other writes go to the third. The latest record that is whole counts.
const RECORDS: u64 = 3;
const UNSYNCED_RECORD: u64 = 2;
const BLOCK_BYTES: u64 = 4096;

/// A record is so many numbers, which rise, and then their checksum. Each has eight bytes, little-endian.
pub(super) struct Seal<const NUMBERS: usize> {
    file: File,
    /// The record for the next synced write.
    turn: u64,
}

fn encode<const NUMBERS: usize>(numbers: [u64; NUMBERS]) -> Vec<u8> {
    let mut record = numbers.map(u64::to_le_bytes).concat();
    record.extend(xxh3_64(&record).to_le_bytes());
    record
}

fn decode<const NUMBERS: usize>(block: &[u8]) -> Option<[u64; NUMBERS]> {
    let numbers = block.as_chunks().0.first_chunk::<NUMBERS>()?.map(u64::from_le_bytes);
    block.starts_with(&encode(numbers)).then_some(numbers)
}

impl<const NUMBERS: usize> Seal<NUMBERS> {
    /// Writes the seal of a store that has no commit yet. The caller syncs the folder.
    pub(super) fn create(path: &Path) -> io::Result<()> {
        let mut block = encode([0; NUMBERS]);
        block.resize(BLOCK_BYTES as usize, 0);
        let mut file = File::create(path)?;
        file.write_all(&block.repeat(RECORDS as usize))?;
        file.sync_all()
    }

    /// Gives the seal with the numbers that it holds.
    pub(super) fn open(path: &Path) -> Result<(Self, [u64; NUMBERS]), StoreError> {
        let file = File::options().read(true).write(true).open(path).map_err(unreadable(path))?;
        let mut bytes = Vec::new();
        (&file).take(RECORDS * BLOCK_BYTES).read_to_end(&mut bytes).map_err(unreadable(path))?;
        let records: Vec<_> = bytes.chunks(BLOCK_BYTES as usize).map(decode).collect();
        let turn = u64::from(records.first() > records.get(1));
        let latest = records.into_iter().flatten().max().ok_or_else(|| damaged(path, "has no record that is whole"))?;
        Ok((Self { file, turn }, latest))
    }

    /// Records numbers so that they survive the end of the process. A power cut may leave older ones.
    pub(super) fn write(&mut self, numbers: [u64; NUMBERS]) -> io::Result<()> {
        self.write_record(UNSYNCED_RECORD, numbers)
    }

    /// Records numbers so that they survive a power cut too.
    pub(super) fn write_and_sync(&mut self, numbers: [u64; NUMBERS]) -> io::Result<()> {
        self.write_record(self.turn, numbers)?;
        self.turn = 1 - self.turn;
        self.file.sync_data()
    }

    fn write_record(&mut self, record: u64, numbers: [u64; NUMBERS]) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(record * BLOCK_BYTES))?;
        self.file.write_all(&encode(numbers))
    }
}
