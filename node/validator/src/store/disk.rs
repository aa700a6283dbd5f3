//! The store on disk: an LSM tree (fjall) in a folder that says whose it is.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    path::Path,
    sync::Arc,
};

use fastset_protocol::{Address, Digest};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable};

use super::{Bytes, Change, Rows, Store, StoreError, Table, Visitor};
use crate::Limits;

/// The version of the folder's layout and of every row in it.
const FORMAT: u32 = 1;
const TABLE_NAMES: [&str; Table::ALL.len()] =
    ["notes", "pending", "accounts", "state", "log", "batches", "places", "ids"];
/// Start-up reads the journal, so this bounds its time whatever the length of the history.
const JOURNAL_BYTES: u64 = 64 << 20;
const OPEN_FILES: usize = 128;

pub struct DiskStore {
    database: Database,
    tables: Arc<[Keyspace]>,
    /// Held until the database above has closed.
    _lock: File,
}

impl DiskStore {
    /// Whether a store has been created in this folder.
    pub fn exists(folder: &Path) -> bool {
        folder.join("store").exists()
    }

    /// Opens the store of one validator, or with no `keeper` of a gateway, and creates it on first use.
    /// A store of anyone else, of another network or of a newer format is left untouched.
    pub fn open(folder: &Path, network: Digest, keeper: Option<Address>, limits: &Limits) -> Result<Self, StoreError> {
        let failed = |error: std::io::Error| StoreError::Io(format!("{}: {error}", folder.display()));
        fs::create_dir_all(folder).map_err(failed)?;
        let lock = File::options().create(true).append(true).open(folder.join("lock")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::InUse(folder.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let keeper = keeper.map_or("a gateway".into(), |address| format!("the validator {address}"));
        let store = folder.join("store");
        if !Self::exists(folder) {
            // It appears whole or not at all, so a half-made store is never taken for one that has lost its rows.
            let unfinished = folder.join("store.unfinished");
            if unfinished.exists() {
                fs::remove_dir_all(&unfinished).map_err(failed)?;
            }
            drop(open_tables(&unfinished.join("rows"), limits)?);
            let label = format!("format {FORMAT}\nnetwork {network}\nkeeper {keeper}\n");
            publish(&unfinished, &label, &store).map_err(failed)?;
        }
        check_label(folder, &fs::read_to_string(store.join("label")).map_err(failed)?, network, keeper)?;
        // Without this file fjall would start afresh, and a validator would forget its votes.
        if !store.join("rows/version").exists() {
            return Err(StoreError::Damaged(format!("{} has lost its rows", store.display())));
        }
        let (database, tables) = open_tables(&store.join("rows"), limits)?;
        Ok(Self { database, tables, _lock: lock })
    }
}

fn publish(unfinished: &Path, label: &str, store: &Path) -> std::io::Result<()> {
    let mut file = File::create(unfinished.join("label"))?;
    file.write_all(label.as_bytes())?;
    file.sync_all()?;
    File::open(unfinished)?.sync_all()?;
    fs::rename(unfinished, store)?;
    // The store's folder, and that folder's own name, must both survive a loss of power.
    store.canonicalize()?.ancestors().skip(1).take(2).try_for_each(|folder| File::open(folder)?.sync_all())
}

fn check_label(folder: &Path, label: &str, network: Digest, keeper: String) -> Result<(), StoreError> {
    let unreadable = || StoreError::Damaged(format!("{}/store/label cannot be read", folder.display()));
    let field =
        |name: &str| label.lines().find_map(|line| line.strip_prefix(name)).map(str::trim).ok_or_else(unreadable);
    let (folder, format) = (folder.to_owned(), field("format ")?.parse().map_err(|_| unreadable())?);
    if format > FORMAT {
        return Err(StoreError::NewerFormat { folder, found: format, known: FORMAT });
    }
    match (field("network ")?, field("keeper ")?) {
        (found, _) if found != network.to_string() => {
            Err(StoreError::OtherNetwork { folder, found: found.into(), expected: network })
        }
        (_, found) if found != keeper => Err(StoreError::OtherKeeper { folder, found: found.into(), expected: keeper }),
        _ => Ok(()),
    }
}

fn open_tables(path: &Path, limits: &Limits) -> Result<(Database, Arc<[Keyspace]>), StoreError> {
    let database = Database::builder(path)
        .cache_size(limits.block_cache_bytes)
        .max_journaling_size(JOURNAL_BYTES)
        .max_cached_files(Some(OPEN_FILES))
        // With more, fjall's first worker spins, handing compactions back to the queue while the others are busy.
        .worker_threads(1)
        // The large rows are hashes and signatures, which do not compress.
        .journal_compression(fjall::CompressionType::None)
        .open()?;
    let options = || KeyspaceCreateOptions::default().max_memtable_size(limits.write_buffer_bytes.max(1 << 20));
    let tables = TABLE_NAMES.iter().map(|name| database.keyspace(name, options)).collect::<Result<_, _>>()?;
    Ok((database, tables))
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => Self::Io(error.to_string()),
            fjall::Error::Poisoned => Self::Io("a write in the background failed: is the disk full?".into()),
            other => Self::Damaged(other.to_string()),
        }
    }
}

fn visit_all(rows: fjall::Iter, visit: Visitor) -> Result<(), StoreError> {
    for row in rows {
        let (key, value) = row.into_inner()?;
        if !visit(&key, &value)? {
            break;
        }
    }
    Ok(())
}

impl Rows for DiskStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.tables[table as usize].get(key)?)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        visit_all(self.tables[table as usize].range(from..), visit)
    }
}

impl Store for DiskStore {
    fn commit(&self, changes: Vec<Change>) -> Result<(), StoreError> {
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (table, key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.tables[table as usize], key, value),
                None => batch.remove(&self.tables[table as usize], key),
            }
        }
        Ok(batch.commit()?)
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        Arc::new(Snapshot { instant: self.database.snapshot(), tables: self.tables.clone() })
    }
}

struct Snapshot {
    instant: fjall::Snapshot,
    tables: Arc<[Keyspace]>,
}

impl Rows for Snapshot {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.instant.get(&self.tables[table as usize], key)?)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        visit_all(self.instant.range(&self.tables[table as usize], from..), visit)
    }
}
