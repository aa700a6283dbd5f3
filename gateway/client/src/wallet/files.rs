//! The wallet's files: private, versioned, and replaced whole or not at all.

use std::{
    fs::{DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use fastset_protocol::text;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use tempfile::{NamedTempFile, PersistError};

use super::Error;

/// Room for the largest genesis.
const MAX_FILE_BYTES: u64 = 128 << 20;
/// Twice the time for which a sender waits by default.
const LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const LOCK_POLL: Duration = Duration::from_millis(20);

/// The contents of a JSON file, which is stored with the version of its format.
pub(super) trait Stored: Serialize + DeserializeOwned {
    /// Every format from 1 to this one is read.
    const NEWEST_FORMAT: u64;

    /// The oldest format that can hold this value.
    fn format(&self) -> u64 {
        Self::NEWEST_FORMAT
    }
}

pub(super) fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |source| Error::Io { path: path.to_owned(), source }
}

/// A file's text, as an editor may have saved it, unless there is no such file.
pub(super) fn read_text(path: &Path) -> Result<Option<String>, Error> {
    let mut bytes = Vec::new();
    let damaged = |reason| Error::Damaged { path: path.to_owned(), reason };
    match File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(failed(path)(error)),
        Ok(size) if size as u64 > MAX_FILE_BYTES => Err(damaged(format!("it has over {MAX_FILE_BYTES} bytes"))),
        Ok(_) => text::decode(&bytes).map(Some).map_err(|error| damaged(error.to_string())),
    }
}

/// Reads a JSON file. The format is looked at first, so that a newer file is named as such.
pub(super) fn read<T: Stored>(path: &Path) -> Result<Option<T>, Error> {
    let Some(text) = read_text(path)? else { return Ok(None) };
    let damaged = |reason| Error::Damaged { path: path.to_owned(), reason };
    let mut fields: Map<_, _> = serde_json::from_str(&text).map_err(|error| damaged(error.to_string()))?;
    match fields.remove("format").and_then(|format| format.as_u64()) {
        Some(found) if found > T::NEWEST_FORMAT => Err(Error::NewerFormat { path: path.to_owned(), found }),
        Some(1..) => serde_json::from_value(Value::Object(fields)).map_err(|error| damaged(error.to_string())),
        _ => Err(damaged("it has no known format".into())),
    }
}

pub(super) fn write(path: &Path, contents: &impl Stored) -> Result<(), Error> {
    write_text(path, &versioned(contents))
}

/// Writes a file unless there is one, and tells whether it did. Of processes that try at once, only one does.
pub(super) fn create(path: &Path, contents: &impl Stored) -> Result<bool, Error> {
    match put(path, &versioned(contents), |file| file.persist_noclobber(path)) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.is_file() => Ok(false),
        written => written.map(|()| true).map_err(failed(path)),
    }
}

/// Makes an empty file, and does not wait for the disk.
pub(super) fn touch(path: &Path) -> io::Result<()> {
    make_folder(parent(path))?;
    OpenOptions::new().create(true).append(true).open(path).map(drop)
}

fn versioned(contents: &impl Stored) -> String {
    #[derive(Serialize)]
    struct Versioned<T> {
        format: u64,
        #[serde(flatten)]
        contents: T,
    }
    pretty(&Versioned { format: contents.format(), contents })
}

pub(super) fn pretty(contents: &impl Serialize) -> String {
    serde_json::to_string_pretty(contents).expect("the wallet's maps have text for keys") + "\n"
}

/// Replaces a file. It is on disk on return, and only its owner can read it.
pub(super) fn write_text(path: &Path, text: &str) -> Result<(), Error> {
    put(path, text, |file| file.persist(path)).map_err(failed(path))
}

/// Writes a temporary file, has `rename` move it to `path`, and syncs both the file and its name.
fn put(path: &Path, text: &str, rename: impl FnOnce(NamedTempFile) -> Result<File, PersistError>) -> io::Result<()> {
    let folder = parent(path);
    make_folder(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    #[cfg(test)]
    super::model::disk::step()?;
    rename(file)?;
    #[cfg(test)]
    super::model::disk::step()?;
    sync_folder(folder)
}

/// The paths in a folder, as far as it can be read.
pub(super) fn list(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes each missing folder durable in its parent, or a crash could take a synced file away with it.
fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() || parent(folder) == folder {
        return Ok(());
    }
    make_folder(parent(folder))?;
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    sync_folder(parent(folder))
}

pub(super) fn sync_folder(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

/// A lock against other processes. The system frees it when its holder dies.
#[derive(Debug)]
pub(super) struct Lock {
    _file: File,
}

impl Lock {
    pub async fn wait(path: &Path) -> Result<Self, Error> {
        let started = Instant::now();
        loop {
            match Self::attempt(path, started)? {
                Some(lock) => return Ok(lock),
                None => tokio::time::sleep(LOCK_POLL).await,
            }
        }
    }

    /// For a lock that is only ever held for a write or two.
    pub fn wait_blocking(path: &Path) -> Result<Self, Error> {
        let started = Instant::now();
        loop {
            match Self::attempt(path, started)? {
                Some(lock) => return Ok(lock),
                None => std::thread::sleep(LOCK_POLL),
            }
        }
    }

    fn attempt(path: &Path, started: Instant) -> Result<Option<Self>, Error> {
        make_folder(parent(path)).map_err(failed(path))?;
        let file = OpenOptions::new().create(true).append(true).open(path).map_err(failed(path))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_TIMEOUT => Ok(None),
            Err(TryLockError::WouldBlock) => Err(Error::Busy { path: path.to_owned() }),
            Err(TryLockError::Error(error)) => Err(failed(path)(error)),
        }
    }
}
