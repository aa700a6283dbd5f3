//! Reading fjall's write-ahead log, the `.jnl` files, without changing it.
//!
//! A file is a run of commits, and then zeros. In fjall's disk format 3, with numbers little-endian, a commit is:
//!
//! | Part | Bytes |
//! |---|---|
//! | Start | 1; the number of items (4); the sequence number (8), which no checksum covers |
//! | Each item | 2; its kind (1); its compression (1); its keyspace (8); the lengths of its key (2), its value (4) and its value as stored (4); the key; the value |
//! | End | 3; the XXH3 of the items (8); `FJL` and 3 |

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    path::Path,
};

use xxhash_rust::xxh3::xxh3_64;

use super::stamps::{STEP_KEY, Step};
use crate::store::{Table, decode, disk::trees::keyspace_id};

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
/// It ends each commit, and is all that the engine's `version` file holds.
pub(super) const MAGIC: &[u8] = b"FJL\x03";

/// A commit that is whole.
pub(super) struct Commit {
    pub sequence_number: u64,
    /// A commit of format 1 has none.
    pub step: Option<Step>,
    pub length: usize,
}

/// Reads a file but for the zeros at its end. A new one has 64 MiB of them, which are looked at a block at a time.
pub(super) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
    let mut file = File::open(path)?;
    let mut length = file.metadata()?.len();
    let mut block = Vec::new();
    while length > 0 {
        let start = length.saturating_sub(ZEROS.len() as u64);
        block.resize((length - start) as usize, 0);
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(&mut block)?;
        if !ZEROS.starts_with(&block) {
            length -= block.iter().rev().take_while(|byte| **byte == 0).count() as u64;
            break;
        }
        length = start;
    }
    let mut bytes = vec![0; length as usize];
    file.rewind()?;
    file.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// The commit that these bytes start with, unless it is broken.
pub(super) fn read_commit(bytes: &[u8]) -> Option<Commit> {
    let mut rest = bytes.strip_prefix(&[START])?;
    let count = u32::from_le_bytes(take(&mut rest)?);
    let sequence_number = u64::from_le_bytes(take(&mut rest)?);
    let from_items = rest;
    let mut step = None;
    for _ in 0..count {
        let (keyspace, key, value) = take_item(&mut rest)?;
        if keyspace == keyspace_id(Table::Notes) && key == STEP_KEY {
            step = Some(decode(value).ok()?);
        }
    }
    let items = &from_items[..from_items.len() - rest.len()];
    rest = rest.strip_prefix(&[END])?;
    let checksum = u64::from_le_bytes(take(&mut rest)?);
    rest = rest.strip_prefix(MAGIC)?;
    (checksum == xxh3_64(items)).then_some(Commit { sequence_number, step, length: bytes.len() - rest.len() })
}

/// Whether a whole commit starts anywhere in these bytes.
pub(super) fn has_commit(bytes: &[u8]) -> bool {
    (0..bytes.len()).any(|start| read_commit(&bytes[start..]).is_some())
}

fn take_item<'a>(rest: &mut &'a [u8]) -> Option<(u64, &'a [u8], &'a [u8])> {
    let [ITEM, _kind, _compression] = take(rest)? else { return None };
    let keyspace = u64::from_le_bytes(take(rest)?);
    let key_length = u16::from_le_bytes(take(rest)?);
    let _uncompressed_length: [u8; 4] = take(rest)?;
    let value_length = u32::from_le_bytes(take(rest)?);
    let key = rest.split_off(..key_length.into())?;
    let value = rest.split_off(..value_length as usize)?;
    Some((keyspace, key, value))
}

fn take<const LENGTH: usize>(rest: &mut &[u8]) -> Option<[u8; LENGTH]> {
    rest.split_off(..LENGTH)?.try_into().ok()
}
