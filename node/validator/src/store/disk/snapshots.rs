//! A store's [files](Files) on disk, in the folder `snapshots`.

use std::{
    fs,
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;

use super::files::failed;
use crate::store::{File, Files, StoreError};

/// A file is synced whenever it has grown by this much. One large sync would hold up those of the write-ahead log.
const SYNC_EVERY_BYTES: u64 = 4 << 20;

/// The folder is made when its first file is.
pub(super) struct SnapshotFolder(PathBuf);

struct DiskFile {
    path: PathBuf,
    file: Mutex<fs::File>,
    length: AtomicU64,
}

impl SnapshotFolder {
    pub(super) fn in_store(store: &Path) -> Self {
        Self(store.join("snapshots"))
    }
}

impl Files for SnapshotFolder {
    fn names(&self) -> Result<Vec<String>, StoreError> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(failed(&self.0))?,
        };
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        names.collect::<io::Result<_>>().map_err(failed(&self.0))
    }

    fn open(&self, name: &str) -> Result<Arc<dyn File>, StoreError> {
        let path = self.0.join(name);
        fs::create_dir_all(&self.0).map_err(failed(&self.0))?;
        let file = fs::File::options().read(true).write(true).create(true).truncate(false).open(&path);
        let file = file.map_err(failed(&path))?;
        let length = file.metadata().map_err(failed(&path))?.len().into();
        Ok(Arc::new(DiskFile { path, file: Mutex::new(file), length }))
    }

    fn remove(&self, name: &str) -> Result<(), StoreError> {
        let path = self.0.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(failed(&path)),
        }
    }
}

impl DiskFile {
    fn at<T>(&self, offset: u64, work: impl FnOnce(&mut fs::File) -> io::Result<T>) -> Result<T, StoreError> {
        let mut file = self.file.lock();
        file.seek(SeekFrom::Start(offset)).and_then(|_| work(&mut file)).map_err(failed(&self.path))
    }
}

impl File for DiskFile {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn length(&self) -> u64 {
        self.length.load(SeqCst)
    }

    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>, StoreError> {
        let mut bytes = vec![0; length];
        self.at(offset, |file| file.read_exact(&mut bytes)).map(|()| bytes)
    }

    fn append(&self, bytes: &[u8]) -> Result<(), StoreError> {
        let start = self.length();
        let end = start + bytes.len() as u64;
        self.at(start, |file| {
            file.write_all(bytes)?;
            if end / SYNC_EVERY_BYTES > start / SYNC_EVERY_BYTES { file.sync_data() } else { Ok(()) }
        })?;
        self.length.store(end, SeqCst);
        Ok(())
    }

    fn truncate(&self, length: u64) -> Result<(), StoreError> {
        self.at(0, |file| file.set_len(length)).map(|()| self.length.store(length, SeqCst))
    }

    fn sync(&self) -> Result<(), StoreError> {
        self.at(0, |file| file.sync_all())?;
        let mut folders = self.path.ancestors().skip(1).take(2);
        folders.try_for_each(|folder| fs::File::open(folder)?.sync_all()).map_err(failed(&self.path))
    }
}
