//! Reading the write-ahead log back at start-up, and refusing one that lacks a commit which was acknowledged.

use std::{fs, path::Path, sync::Arc};

use super::{
    buffer::Buffer,
    files::{failed, unreadable},
    label::Label,
    layers::Layer,
    seal::Seal,
    trees::Trees,
    wal::{self, Start},
};
use crate::{Limits, store::StoreError};

/// The seal of the present format: the number of the last commit, and that of the last file of the write-ahead log.
pub(super) type WalSeal = Seal<2>;

pub(super) fn seal_path(store: &Path) -> std::path::PathBuf {
    wal::folder(store).join("seal")
}

/// What the seal holds when the write-ahead log's next file would start here.
pub(super) fn sealed_before(next: Start) -> [u64; 2] {
    [next.commit - 1, next.file - 1]
}

/// Makes a store of the present format out of trees that hold all its rows, or out of none. The label changes last.
pub(super) fn create(store: &Path, label: &Label, limits: &Limits) -> Result<(), StoreError> {
    let folder = wal::folder(store);
    fs::create_dir_all(&folder).map_err(failed(&folder))?;
    WalSeal::create(&seal_path(store)).and_then(|()| fs::File::open(&folder)?.sync_all()).map_err(failed(&folder))?;
    Trees::open_or_create(store, limits)?.record_flushed(Start::FIRST)?;
    label.write(store).map_err(failed(store))
}

/// A buffer for each file of the write-ahead log from `start` on, newest first.
pub(super) fn replay(store: &Path, mut start: Start, sealed: [u64; 2]) -> Result<Vec<Layer>, StoreError> {
    let [sealed_commit, sealed_file] = sealed;
    let last_file = file_numbers(store)?.into_iter().max().unwrap_or(0).max(sealed_file);
    // Only a store that has never been opened has no file that is yet to be written out.
    let last_file = if start == Start::FIRST { last_file } else { last_file.max(start.file) };
    let mut buffers = Vec::new();
    while start.file <= last_file {
        let buffer = Arc::new(Buffer::default());
        let end = wal::read(store, start, |commit| buffer.add(commit))?;
        if start.file == last_file {
            end.require(sealed_commit)?;
        }
        start = end.next;
        buffers.insert(0, Layer { extent: buffer.extent(), buffer, end: start });
    }
    Ok(buffers)
}

/// Deletes the files that were written out just before the last run ended.
pub(super) fn delete_before(store: &Path, start: Start) -> Result<(), StoreError> {
    for file in file_numbers(store)?.into_iter().filter(|&file| file < start.file) {
        let path = wal::path(store, file);
        fs::remove_file(&path).map_err(failed(&path))?;
    }
    Ok(())
}

fn file_numbers(store: &Path) -> Result<Vec<u64>, StoreError> {
    let folder = wal::folder(store);
    let mut numbers = Vec::new();
    for entry in fs::read_dir(&folder).map_err(unreadable(&folder))? {
        let name = entry.map_err(unreadable(&folder))?.file_name();
        numbers.extend(name.to_str().and_then(|name| name.parse::<u64>().ok()));
    }
    Ok(numbers)
}
