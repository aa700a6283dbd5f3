//! Checking a stopped gateway's SQLite files.

use std::path::{Path, PathBuf};

use sqlx::{ConnectOptions, sqlite::SqliteConnectOptions};

use super::{Location, Store};
use crate::error::{Error, Result};

impl Location {
    /// Has SQLite check each page and index of the files that a folder has, and gives those that it checked.
    #[doc(hidden)]
    pub async fn check_files(folder: &Path) -> Result<Vec<PathBuf>> {
        let paths = [Store::Index, Store::Queue].map(|store| folder.join(format!("{}.sqlite", store.name())));
        let paths: Vec<_> = paths.into_iter().filter(|path| path.exists()).collect();
        for path in &paths {
            match first_fault(path).await {
                Ok(verdict) if verdict == "ok" => {}
                Ok(fault) => return Err(Error::damaged(format!("{}: {fault}", path.display()))),
                Err(error) => return Err(Error::damaged(format!("{}: {error}", path.display()))),
            }
        }
        Ok(paths)
    }
}

async fn first_fault(path: &Path) -> sqlx::Result<String> {
    let mut connection = SqliteConnectOptions::new().filename(path).read_only(true).connect().await?;
    sqlx::query_scalar("PRAGMA integrity_check(1)").fetch_one(&mut connection).await
}
