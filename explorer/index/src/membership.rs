//! What a gateway's folder remembers of the database that it shares.
//!
//! Gateways keep each other from forwarding rivals only while they use one database. So a folder that has used one is
//! refused with any other, and with SQLite, until it is told to leave.

use std::{fs, io, path::Path};

use serde::{Deserialize, Serialize};

use crate::{
    Location,
    database::{Database, ServerAddress, Store, cannot_open, sql},
    error::{Error, Result},
};

/// The name of the gateway's row in a shared index. A folder that has this file is a member of that database.
pub(crate) const NAME_FILE: &str = "index-name";
/// Where that database was last found. A member need not have this file.
const PLACE_FILE: &str = "index-place.json";
const PLACE_FORMAT: u64 = 1;
const SQLITE_QUEUE_FILE: &str = "queue.sqlite";
const SQLITE_FILES: [&str; 4] = ["index.sqlite", "index.sqlite-wal", SQLITE_QUEUE_FILE, "queue.sqlite-wal"];

#[derive(Serialize, Deserialize)]
struct PlaceFile {
    format: u64,
    /// In words and with no password. There is none for a URL that is not safe to show.
    #[serde(default)]
    place: Option<String>,
}

impl Location {
    /// Checks that the gateway's folder does not belong with another shared database, and has it remember this one.
    /// Call it before opening the index or the queue. A refusal is [`Error::OtherDatabase`], and changes nothing.
    ///
    /// A database is the same if it is at the same address, or if it holds this gateway's place in the index. So
    /// it may move, and its password may change.
    pub async fn join(&self) -> Result<()> {
        match self {
            Self::Folder(folder) => join_sqlite(folder),
            Self::Postgres { url, folder } => self.join_postgres(&ServerAddress::parse(url)?, folder).await,
        }
    }

    /// Has a gateway's folder forget its shared database, and tells whether it had one. The database is not touched.
    pub fn leave(folder: &Path) -> Result<bool> {
        let was_member = is_member(folder)?;
        for file in [NAME_FILE, PLACE_FILE].map(|name| folder.join(name)) {
            match fs::remove_file(&file) {
                Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                    return Err(cannot_open(file.display(), cause));
                }
                _ => {}
            }
        }
        Ok(was_member)
    }

    async fn join_postgres(&self, address: &ServerAddress, folder: &Path) -> Result<()> {
        let last_place = read_place(folder)?.and_then(|file| file.place);
        let place = address.known_place();
        if place.is_some() && place == last_place {
            return Ok(());
        }
        if !is_member(folder)? {
            if folder.join(SQLITE_QUEUE_FILE).exists() {
                tracing::warn!("any messages that await verifiers in {SQLITE_QUEUE_FILE} do not move to PostgreSQL");
            }
        } else if !self.has_row_for(read_name(&folder.join(NAME_FILE))).await? {
            return Err(other_database(last_place, format!("{}, which does not know it", address.place())));
        }
        let file = folder.join(PLACE_FILE);
        let text = serde_json::to_string(&PlaceFile { format: PLACE_FORMAT, place }).map_err(Error::damaged)?;
        write_line(&file, &text).map_err(|cause| cannot_open(file.display(), cause))
    }

    /// Looks for a gateway's row, without setting up a database that may be the wrong one.
    async fn has_row_for(&self, name: Option<u64>) -> Result<bool> {
        let Some(name) = name else { return Ok(false) };
        let database = Database::open(self, Store::Index).await?;
        let found = async {
            let mut session = database.session().await?;
            let tables = sql!("SELECT count(to_regclass('fastset_index.followers'))");
            let rows = sql!("SELECT count(*) FROM followers WHERE name = ?", name);
            Ok(session.number(tables).await? > 0 && session.number(rows).await? > 0)
        };
        let found = found.await;
        database.close().await;
        found
    }
}

fn join_sqlite(folder: &Path) -> Result<()> {
    if !is_member(folder)? {
        return Ok(());
    }
    let place_file = read_place(folder)?;
    // A release that kept no place also left the name behind when a gateway went over to SQLite.
    if place_file.is_none() && has_used_sqlite_since_joining(folder) {
        tracing::warn!(
            "this gateway once shared a PostgreSQL database, has used SQLite since, and goes on with SQLite"
        );
        return Location::leave(folder).map(drop);
    }
    Err(other_database(place_file.and_then(|file| file.place), "none".to_owned()))
}

fn has_used_sqlite_since_joining(folder: &Path) -> bool {
    let written_at = |name: &str| folder.join(name).metadata().and_then(|about| about.modified()).ok();
    SQLITE_FILES.into_iter().any(|name| written_at(name) > written_at(NAME_FILE))
}

fn other_database(last_place: Option<String>, given: String) -> Error {
    Error::OtherDatabase { shared: last_place.unwrap_or_else(|| "a PostgreSQL database".to_owned()), given }
}

fn is_member(folder: &Path) -> Result<bool> {
    let file = folder.join(NAME_FILE);
    file.try_exists().map_err(|cause| cannot_open(file.display(), cause))
}

fn read_place(folder: &Path) -> Result<Option<PlaceFile>> {
    let path = folder.join(PLACE_FILE);
    let bytes = match fs::read(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|cause| cannot_open(path.display(), cause))?,
    };
    let file: PlaceFile = serde_json::from_slice(&bytes)
        .map_err(|cause| cannot_open(path.display(), format!("it is damaged, and may be deleted: {cause}")))?;
    if file.format > PLACE_FORMAT {
        let place = path.display().to_string();
        return Err(Error::NewerFormat { place, found: file.format, supported: PLACE_FORMAT });
    }
    Ok(Some(file))
}

pub(crate) fn read_name(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

pub(crate) fn write_name(file: &Path, name: u64) -> io::Result<u64> {
    write_line(file, &name.to_string()).map(|()| name)
}

/// Replaces a file whole and durably, so that no crash makes a member forget.
fn write_line(file: &Path, line: &str) -> io::Result<()> {
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let draft = file.with_extension("new");
    let mut output = fs::File::create(&draft)?;
    io::Write::write_all(&mut output, format!("{line}\n").as_bytes())?;
    output.sync_all()?;
    fs::rename(&draft, file)?;
    if cfg!(unix) { fs::File::open(folder)?.sync_all() } else { Ok(()) }
}
