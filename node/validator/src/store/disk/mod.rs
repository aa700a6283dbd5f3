//! The store on disk: an LSM tree (fjall) in a folder that says whose it is.

mod inspect;
mod label;
mod pager;
mod seal;
mod stamps;
mod wal;
mod writer;

use std::{
    fmt::Display,
    fs::{self, File, TryLockError},
    io,
    ops::Range,
    path::Path,
    sync::Arc,
};

use fastset_protocol::{Address, Digest};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, Readable};
use parking_lot::Mutex;

use self::{
    label::Label,
    pager::Pager,
    seal::Seal,
    stamps::{STEP_KEY, Stamps, Step},
    writer::Writer,
};
use super::{Bytes, Change, Page, Rows, Store, StoreError, Table, Visitor, decode, listings::Generation};
use crate::Limits;

const TABLE_NAMES: [&str; Table::ALL.len()] =
    ["notes", "pending", "accounts", "state", "log", "batches", "places", "ids"];
/// Start-up reads the write-ahead log, so this bounds its time whatever the length of the history.
const WRITE_AHEAD_BYTES: u64 = 64 << 20;
const OPEN_FILES: usize = 128;

/// A store in a folder. It refuses to open if any commit that it acknowledged is damaged or missing.
pub struct DiskStore {
    tables: Arc<[Keyspace]>,
    writer: Mutex<Writer>,
    /// As of the last commit.
    latest: Mutex<Arc<Snapshot>>,
    pager: Arc<Pager>,
    /// Held until the database above has closed.
    _lock: File,
}

impl DiskStore {
    /// Whether a store has been created in this folder.
    pub fn exists(folder: &Path) -> bool {
        folder.join("store").exists()
    }

    /// Opens the store of one validator, or with no `keeper` of a gateway, and creates it on first use.
    /// A store of anyone else, of another network or of a newer format is left untouched, as is a damaged one.
    pub fn open(folder: &Path, network: Digest, keeper: Option<Address>, limits: &Limits) -> Result<Self, StoreError> {
        let lock = lock(folder)?;
        let label = Label::new(network, keeper);
        if !Self::exists(folder) {
            create(folder, &label, limits)?;
        }
        let store = folder.join("store");
        if label.check(folder)? == 1 {
            upgrade_format_1(&store, &label, limits)?;
        }
        let seal_path = store.join("seal");
        let seal = Seal::open(&seal_path).map_err(unreadable(&seal_path))?;
        let (seal, sealed) = seal.ok_or_else(|| damaged(&seal_path, "has no record that is whole"))?;
        let (database, tables, write_buffer_bytes) = reopen(&store.join("rows"), Some(sealed), limits)?;
        let last_step = tables[Table::Notes as usize].get(STEP_KEY)?.map(|row| decode::<Step>(&row)).transpose()?;
        let stamps = last_step.unwrap_or_default().after;
        let mut writer = Writer { database, tables: tables.clone(), seal, stamps, write_buffer_bytes };
        // The last run may have ended between a commit and its seal, and this one will answer for that commit.
        writer.sync_seal()?;
        let pager = Arc::new(Pager::new(tables[Table::State as usize].clone()));
        let latest = Mutex::new(Snapshot::between_commits(&writer, &pager));
        Ok(Self { tables, latest, writer: Mutex::new(writer), pager, _lock: lock })
    }
}

fn lock(folder: &Path) -> Result<File, StoreError> {
    fs::create_dir_all(folder).map_err(failed(folder))?;
    let lock = File::options().create(true).append(true).open(folder.join("lock")).map_err(failed(folder))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::InUse(folder.into()),
        TryLockError::Error(error) => failed(folder)(error),
    })?;
    Ok(lock)
}

/// The store appears whole or not at all, so a half-made one is never taken for one that has lost its rows.
fn create(folder: &Path, label: &Label, limits: &Limits) -> Result<(), StoreError> {
    let unfinished = folder.join("store.unfinished");
    if unfinished.exists() {
        fs::remove_dir_all(&unfinished).map_err(failed(folder))?;
    }
    drop(open_tables(&open_database(&unfinished.join("rows"), limits)?, limits)?);
    let publish = || {
        Seal::create(&unfinished.join("seal"))?;
        label.write(&unfinished)?;
        fs::rename(&unfinished, folder.join("store"))?;
        // The store's name, and its folder's own name, must both survive a loss of power.
        folder.canonicalize()?.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())
    };
    publish().map_err(failed(folder))
}

/// Commits of format 1 have no stamps, so they are moved out of the write-ahead log, where their loss would not show.
/// Until the label changes, the store is still one of format 1.
fn upgrade_format_1(store: &Path, label: &Label, limits: &Limits) -> Result<(), StoreError> {
    let (database, tables, _) = reopen(&store.join("rows"), None, limits)?;
    writer::flush(&database, &tables)?;
    Seal::create(&store.join("seal")).and_then(|()| label.write(store)).map_err(failed(store))?;
    tracing::info!(store = %store.display(), format = label::FORMAT, "upgraded the store");
    Ok(())
}

/// Opens an engine that exists, once its files have passed inspection. It also gives the size of a full buffer.
fn reopen(
    rows: &Path,
    sealed: Option<Stamps>,
    limits: &Limits,
) -> Result<(Database, Arc<[Keyspace]>, u64), StoreError> {
    let write_buffer_bytes = inspect::inspect(rows, sealed)?;
    // The engine's own lock file holds nothing, but must be there.
    File::options().create(true).append(true).open(rows.join("lock")).map_err(failed(rows))?;
    let database = open_database(rows, limits)?;
    if let Some(lost) = TABLE_NAMES.iter().find(|name| !database.keyspace_exists(name)) {
        return Err(damaged(rows, format_args!("has lost the table `{lost}`")));
    }
    let tables = open_tables(&database, limits)?;
    Ok((database, tables, write_buffer_bytes))
}

fn open_database(rows: &Path, limits: &Limits) -> Result<Database, StoreError> {
    let builder = Database::builder(rows)
        .cache_size(limits.block_cache_bytes)
        .max_journaling_size(WRITE_AHEAD_BYTES)
        .max_cached_files(Some(OPEN_FILES))
        // With more, fjall's first worker spins, handing compactions back to the queue while the others are busy.
        .worker_threads(1)
        // The large rows are hashes and signatures, which do not compress.
        .journal_compression(fjall::CompressionType::None);
    Ok(builder.open()?)
}

/// Opens the tables, and creates any that is missing.
fn open_tables(database: &Database, limits: &Limits) -> Result<Arc<[Keyspace]>, StoreError> {
    let options = || KeyspaceCreateOptions::default().max_memtable_size(limits.write_buffer_bytes.max(1 << 20));
    Ok(TABLE_NAMES.iter().map(|name| database.keyspace(name, options)).collect::<Result<_, _>>()?)
}

/// The engine numbers its keyspaces from 1, in the order of their creation.
fn keyspace_id(table: Table) -> u64 {
    table as u64 + 1
}

fn failed(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Io(format!("{}: {error}", path.display()))
}

/// For a file that must be there.
fn unreadable(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| match error.kind() {
        io::ErrorKind::NotFound => damaged(path, "is missing"),
        _ => failed(path)(error),
    }
}

fn damaged(path: &Path, what: impl Display) -> StoreError {
    StoreError::Damaged(format!("{} {what}", path.display()))
}

/// Names the files behind a read that failed.
fn unread(table: &Keyspace) -> impl Fn(fjall::Error) -> StoreError {
    move |error| {
        let files = table.path().join("tables");
        match StoreError::from(error) {
            StoreError::Damaged(why) => damaged(&files, format_args!("has a block that cannot be read ({why})")),
            other => StoreError::Io(format!("{}: {other}", files.display())),
        }
    }
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => Self::Io(error.to_string()),
            fjall::Error::Poisoned => {
                Self::Io("work in the background failed: the disk may be full, or a file damaged".into())
            }
            other => Self::Damaged(other.to_string()),
        }
    }
}

/// Visits the rows, but for the store's own record of its last step.
fn visit_all(table: &Keyspace, rows: fjall::Iter, visit: Visitor) -> Result<(), StoreError> {
    for row in rows {
        let (key, value) = row.into_inner().map_err(unread(table))?;
        if key != STEP_KEY && !visit(&key, &value)? {
            break;
        }
    }
    Ok(())
}

impl Rows for DiskStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let table = &self.tables[table as usize];
        table.get(key).map_err(unread(table))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        let table = &self.tables[table as usize];
        visit_all(table, table.range(from..), visit)
    }

    fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.pager.page(None, range, limit)
    }
}

impl Store for DiskStore {
    fn commit(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let mut writer = self.writer.lock();
        self.pager.commit(changes, |changes| writer.commit(changes))?;
        *self.latest.lock() = Snapshot::between_commits(&writer, &self.pager);
        Ok(())
    }

    fn seal(&self) -> Result<(), StoreError> {
        self.writer.lock().sync_seal()
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        self.latest.lock().clone()
    }
}

struct Snapshot {
    instant: fjall::Snapshot,
    tables: Arc<[Keyspace]>,
    pager: Arc<Pager>,
    generation: Generation,
}

impl Snapshot {
    /// A flush can raise the engine's visible sequence number past a commit that is under way. A snapshot taken then
    /// would gain that commit's rows one by one. So only the holder of the writer takes one.
    fn between_commits(writer: &Writer, pager: &Arc<Pager>) -> Arc<Self> {
        let generation = pager.generation();
        let instant = writer.database.snapshot();
        Arc::new(Self { instant, tables: writer.tables.clone(), pager: pager.clone(), generation })
    }
}

impl Rows for Snapshot {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let table = &self.tables[table as usize];
        self.instant.get(table, key).map_err(unread(table))
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        let table = &self.tables[table as usize];
        visit_all(table, self.instant.range(table, from..), visit)
    }

    fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.pager.page(Some((&self.instant, self.generation)), range, limit)
    }
}
