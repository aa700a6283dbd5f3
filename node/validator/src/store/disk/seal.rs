//! The seal: a small file that says how far the store had got when it last acknowledged a commit.
//!
//! By itself, a write-ahead log whose end is damaged looks just like one whose last write was torn by a power cut. The
//! seal is written after the log is synced, so a broken commit that the seal covers is damage, and any other was torn.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
};

use xxhash_rust::xxh3::xxh3_64;

use super::stamps::Stamps;

/// The file has three records, each in a disk block of its own. Synced writes take turns between the first two, so a
/// power cut leaves one of those whole. Other writes go to the third. The latest record that is whole counts.
const RECORDS: u64 = 3;
const UNSYNCED_RECORD: u64 = 2;
const BLOCK_BYTES: u64 = 4096;
/// The stamps and then their checksum, each as eight bytes, little-endian.
const STAMPS_BYTES: usize = size_of::<Stamps>();

pub(super) struct Seal {
    file: File,
    /// The record for the next synced write.
    turn: u64,
}

fn encode(stamps: &Stamps) -> Vec<u8> {
    let mut record = stamps.0.map(u64::to_le_bytes).concat();
    record.extend(xxh3_64(&record).to_le_bytes());
    record
}

fn decode(block: &[u8]) -> Option<Stamps> {
    let (stamps, rest) = block.split_first_chunk::<STAMPS_BYTES>()?;
    let (words, _) = stamps.as_chunks();
    rest.starts_with(&xxh3_64(stamps).to_le_bytes())
        .then(|| Stamps(std::array::from_fn(|table| u64::from_le_bytes(words[table]))))
}

impl Seal {
    /// Writes the seal of a store that has no stamped commit yet. The caller syncs the folder.
    pub(super) fn create(path: &Path) -> io::Result<()> {
        let mut block = encode(&Stamps::default());
        block.resize(BLOCK_BYTES as usize, 0);
        let mut file = File::create(path)?;
        file.write_all(&block.repeat(RECORDS as usize))?;
        file.sync_all()
    }

    /// Gives the seal with the stamps that it holds, unless it is too damaged to tell.
    pub(super) fn open(path: &Path) -> io::Result<Option<(Self, Stamps)>> {
        let file = File::options().read(true).write(true).open(path)?;
        let mut bytes = Vec::new();
        (&file).take(RECORDS * BLOCK_BYTES).read_to_end(&mut bytes)?;
        let records: Vec<_> = bytes.chunks(BLOCK_BYTES as usize).map(decode).collect();
        let latest = |record: usize| records.get(record).copied().flatten().map(|stamps| stamps.latest());
        let turn = u64::from(latest(0) > latest(1));
        Ok(records.into_iter().flatten().max_by_key(Stamps::latest).map(|stamps| (Self { file, turn }, stamps)))
    }

    /// Records stamps so that they survive the end of the process. A power cut may leave older ones.
    pub(super) fn write(&mut self, stamps: &Stamps) -> io::Result<()> {
        self.write_record(UNSYNCED_RECORD, stamps)
    }

    /// Records stamps so that they survive a power cut too.
    pub(super) fn write_and_sync(&mut self, stamps: &Stamps) -> io::Result<()> {
        self.write_record(self.turn, stamps)?;
        self.turn = 1 - self.turn;
        self.file.sync_data()
    }

    fn write_record(&mut self, record: u64, stamps: &Stamps) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(record * BLOCK_BYTES))?;
        self.file.write_all(&encode(stamps))
    }
}
