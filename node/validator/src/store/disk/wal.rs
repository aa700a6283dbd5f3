//! The write-ahead log: numbered files to which each commit is appended, with one sync.
//!
//! By itself, a file whose last commit is damaged looks just like one whose last write was torn by a power cut. So a
//! commit that holds a promise is also written to a *copy slot* of the same file, before that one sync. If only one of
//! the two is whole, the commit is there. If neither is, it was torn. A commit that is too large for a slot is synced
//! first, and then only its number is written there: such a slot proves that the commit was whole.
//!
//! | Part of a file | Bytes | Holds |
//! |---|---|---|
//! | Head | 4 KiB | A frame with the number of the file's first commit, and the file's own number as its content |
//! | Two copy slots, used in turn | 64 KiB each | A commit's frame, or one with its number and no content |
//! | Commits | The rest | A frame each, and then zeros |
//!
//! A *frame* is the XXH3 of the rest of it, a commit's number, the length of its content, and the content. That of a
//! commit is the length of each table's [changes](crate::store::Changes), and then those. Numbers have eight bytes,
//! little-endian.

use std::{
    fs::{self, File},
    io::{self, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    buffer::Commit,
    files::{damaged, unreadable, write_whole},
};
use crate::store::{Changes, StoreError, Table};

const BLOCK_BYTES: usize = 4096;
const SLOT_BYTES: usize = 64 << 10;
const SLOT_OFFSETS: [usize; 2] = [BLOCK_BYTES, BLOCK_BYTES + SLOT_BYTES];
const COMMITS_OFFSET: usize = BLOCK_BYTES + 2 * SLOT_BYTES;
/// A commit of up to a block that makes the file longer adds this many blocks of zeros. The syncs of the commits that overwrite
/// them need not update the file system's own records.
const BLOCKS_AHEAD: usize = 64;
const FRAME_HEAD_BYTES: usize = 24;

/// A file of the write-ahead log, and the first commit in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) struct Start {
    pub file: u64,
    pub commit: u64,
}

impl Start {
    /// That of a new store.
    pub(super) const FIRST: Self = Self { file: 1, commit: 1 };
}

pub(super) fn folder(store: &Path) -> PathBuf {
    store.join("wal")
}

pub(super) fn path(store: &Path, file: u64) -> PathBuf {
    folder(store).join(file.to_string())
}

/// The file that commits are appended to.
pub(super) struct Appender {
    file: File,
    /// Where the next file would start.
    next: Start,
    end: usize,
    file_bytes: usize,
    slot: usize,
}

impl Appender {
    pub(super) fn create(store: &Path, start: Start) -> io::Result<Self> {
        let path = path(store, start.file);
        write_whole(&path, |file| {
            file.write_all(&frame(start.commit, &[&start.file.to_le_bytes()]))?;
            // So a slot that holds no frame is never one that has yet to be used.
            SLOT_OFFSETS.into_iter().try_for_each(|slot| write_at(file, slot, &frame(start.commit - 1, &[])))?;
            file.set_len(COMMITS_OFFSET as u64)
        })?;
        Ok(Self {
            file: File::options().write(true).open(path)?,
            next: Start { file: start.file + 1, commit: start.commit },
            end: COMMITS_OFFSET,
            file_bytes: COMMITS_OFFSET,
            slot: 0,
        })
    }

    pub(super) fn next(&self) -> Start {
        self.next
    }

    /// Returns once the commit would survive a loss of power.
    pub(super) fn append(&mut self, changes: &Changes) -> io::Result<Commit> {
        let lengths = changes.tables.each_ref().map(|rows| (rows.len() as u64).to_le_bytes());
        let mut content = vec![lengths.as_flattened()];
        content.extend(changes.tables.iter().map(Vec::as_slice));
        let commit = frame(self.next.commit, &content);

        write_at(&mut self.file, self.end, &commit)?;
        self.end += commit.len();
        if self.end > self.file_bytes && commit.len() <= BLOCK_BYTES {
            // Block by block, or the kernel would cache them in large pages, and write one out whole at each sync.
            (0..BLOCKS_AHEAD).try_for_each(|_| self.file.write_all(&[0; BLOCK_BYTES]))?;
            self.file_bytes = self.end + BLOCKS_AHEAD * BLOCK_BYTES;
        }
        if changes.holds_promise && commit.len() <= SLOT_BYTES {
            self.fill_slot(&commit)?;
        } else if changes.holds_promise {
            self.file.sync_data()?;
            self.fill_slot(&frame(self.next.commit, &[]))?;
        }
        self.file.sync_data()?;
        self.next.commit += 1;
        let content = bytes::Bytes::from(commit).slice(FRAME_HEAD_BYTES..);
        Ok(split_tables(content).expect("the lengths are those of its tables"))
    }

    /// The other slot stays whole if this write is torn.
    fn fill_slot(&mut self, frame: &[u8]) -> io::Result<()> {
        self.slot = 1 - self.slot;
        write_at(&mut self.file, SLOT_OFFSETS[self.slot], frame)
    }
}

fn write_at(file: &mut File, offset: usize, bytes: &[u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset as u64))?;
    file.write_all(bytes)
}

/// Gives each commit of one file to `replay`, and says where the next file starts. The file's content is not changed.
pub(super) fn read(store: &Path, start: Start, mut replay: impl FnMut(Commit)) -> Result<End, StoreError> {
    let path = path(store, start.file);
    let bytes = fs::read(&path).map_err(unreadable(&path))?;
    let frame_at = |offset: usize| read_frame(bytes.get(offset..)?);
    match frame_at(0) {
        Some(head) if head.content == start.file.to_le_bytes() && head.number == start.commit => {}
        Some(head) if head.content == start.file.to_le_bytes() => {
            let why = "does not follow on from the file before it, which is broken, cut short or out of date";
            return Err(damaged(&path, why));
        }
        _ => return Err(damaged(&path, "has a broken head")),
    }
    let slots: Vec<Frame> = SLOT_OFFSETS.into_iter().filter_map(frame_at).collect();
    // A power cut can tear only the slot that was being written.
    if slots.is_empty() || bytes.len() < COMMITS_OFFSET {
        return Err(damaged(&path, "has lost its copies of the last promises"));
    }
    let mut end = End { next: Start { file: start.file + 1, ..start }, offset: COMMITS_OFFSET, path };
    loop {
        let candidates = frame_at(end.offset).into_iter().chain(slots.iter().copied());
        let mut whole = candidates.filter(|frame| frame.number == end.next.commit);
        let Some((frame, commit)) = whole.find_map(|frame| Some((frame, split_tables(frame.content.to_vec().into())?)))
        else {
            break;
        };
        replay(commit);
        end.offset += FRAME_HEAD_BYTES + frame.content.len();
        end.next.commit += 1;
    }
    slots.iter().try_for_each(|slot| end.require(slot.number))?;
    // The last run may have ended between a write and its sync, and this one will answer for that commit.
    File::options().write(true).open(&end.path).and_then(|file| file.sync_data()).map_err(unreadable(&end.path))?;
    Ok(end)
}

/// Where the whole commits of a file end.
pub(super) struct End {
    pub next: Start,
    path: PathBuf,
    offset: usize,
}

impl End {
    /// Fails unless they reach this commit.
    pub(super) fn require(&self, commit: u64) -> Result<(), StoreError> {
        if commit < self.next.commit {
            return Ok(());
        }
        let why = format!("has a broken commit at byte {}, and commits that were acknowledged are lost", self.offset);
        Err(damaged(&self.path, why))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub number: u64,
    pub content: &'a [u8],
}

pub(super) fn frame(number: u64, content: &[&[u8]]) -> Vec<u8> {
    let length: usize = content.iter().map(|part| part.len()).sum();
    let mut bytes = Vec::with_capacity(FRAME_HEAD_BYTES + length);
    bytes.extend([0, number, length as u64].map(u64::to_le_bytes).as_flattened());
    content.iter().for_each(|part| bytes.extend_from_slice(part));
    let (checksum, rest) = bytes.split_at_mut(size_of::<u64>());
    checksum.copy_from_slice(&xxh3_64(rest).to_le_bytes());
    bytes
}

/// The frame that these bytes start with, unless it is broken.
pub(super) fn read_frame(mut bytes: &[u8]) -> Option<Frame<'_>> {
    let checksum = take_number(&mut bytes)?;
    let checked = bytes;
    let number = take_number(&mut bytes)?;
    let content = take_number(&mut bytes).and_then(|length| take_bytes(&mut bytes, length))?;
    (checksum == xxh3_64(&checked[..checked.len() - bytes.len()])).then_some(Frame { number, content })
}

fn split_tables(content: bytes::Bytes) -> Option<Commit> {
    let (mut lengths, mut rest) = content.split_at_checked(Table::ALL.len() * size_of::<u64>())?;
    let mut commit = Commit::default();
    for rows in &mut commit {
        *rows = content.slice_ref(take_bytes(&mut rest, take_number(&mut lengths)?)?);
    }
    Some(commit)
}

fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(take_bytes(bytes, 8)?.try_into().ok()?))
}

fn take_bytes<'a>(bytes: &mut &'a [u8], length: u64) -> Option<&'a [u8]> {
    bytes.split_off(..usize::try_from(length).ok()?)
}
