//! Writing a small file whole, and errors that name their file.

use std::{
    fmt::Display,
    fs::{self, File},
    io,
    path::Path,
};

use crate::store::StoreError;

/// Writes a file whole or not at all. What its folder held before is made durable first.
pub(super) fn write_whole(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = File::create(&unfinished)?;
    fill(&mut file)?;
    file.sync_all()?;
    let folder = File::open(path.parent().unwrap_or(path))?;
    folder.sync_all()?;
    fs::rename(unfinished, path)?;
    folder.sync_all()
}

pub(super) fn failed(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Io(format!("{}: {error}", path.display()))
}

/// For a file that must be there.
pub(super) fn unreadable(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| match error.kind() {
        io::ErrorKind::NotFound => damaged(path, "is missing"),
        _ => failed(path)(error),
    }
}

pub(super) fn damaged(path: &Path, what: impl Display) -> StoreError {
    StoreError::Damaged(format!("{} {what}", path.display()))
}
