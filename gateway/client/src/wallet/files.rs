//! The wallet's files: private, versioned, and replaced whole or not at all.

use std::{
    fs::{DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use fastset_protocol::text;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use super::Error;

/// The version of the wallet's folder and of each JSON file in it.
pub(super) const FORMAT: u64 = 1;
/// Room for the largest genesis.
const MAX_FILE_BYTES: u64 = 128 << 20;
/// Twice the time for which a sender waits by default.
const LOCK_TIMEOUT: Duration = Duration::from_secs(60);
const LOCK_POLL: Duration = Duration::from_millis(20);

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
pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Error> {
    let Some(text) = read_text(path)? else { return Ok(None) };
    let damaged = |reason| Error::Damaged { path: path.to_owned(), reason };
    let mut fields: Map<_, _> = serde_json::from_str(&text).map_err(|error| damaged(error.to_string()))?;
    match fields.remove("format").and_then(|format| format.as_u64()) {
        Some(FORMAT) => serde_json::from_value(Value::Object(fields)).map_err(|error| damaged(error.to_string())),
        Some(found) if found > FORMAT => Err(Error::NewerFormat { path: path.to_owned(), found }),
        _ => Err(damaged("it has no known format".into())),
    }
}

pub(super) fn write(path: &Path, contents: &impl Serialize) -> Result<(), Error> {
    #[derive(Serialize)]
    struct Versioned<T> {
        format: u64,
        #[serde(flatten)]
        contents: T,
    }
    write_text(path, &pretty(&Versioned { format: FORMAT, contents }))
}

pub(super) fn pretty(contents: &impl Serialize) -> String {
    serde_json::to_string_pretty(contents).expect("the wallet's maps have text for keys") + "\n"
}

/// Replaces a file. It is on disk on return, and only its owner can read it.
pub(super) fn write_text(path: &Path, text: &str) -> Result<(), Error> {
    let write = || {
        let folder = parent(path);
        make_folder(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        sync_folder(folder)
    };
    write().map_err(failed(path))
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

fn sync_folder(folder: &Path) -> io::Result<()> {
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
