//! The store on disk, in a folder that says whose it is.
//!
//! A commit is appended to the [write-ahead log](wal) and kept in a [`buffer`]. The store's [own thread](upkeep) writes each full
//! buffer out to the [`trees`] in one sorted pass. A read looks through the [`layers`] from the newest to the oldest.

mod buffer;
mod files;
mod inspected;
mod label;
mod layers;
mod pager;
mod pruned;
mod recovery;
mod seal;
mod snapshots;
mod trees;
mod upgrade;
mod upkeep;
mod wal;

use std::{
    fs::{self, File, TryLockError},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
};

use fastset_protocol::{Address, Digest};
use parking_lot::{Condvar, Mutex};

pub(crate) use self::inspected::InspectedStore;
use self::{
    files::failed,
    label::Label,
    layers::{Layer, Layers},
    pager::Pager,
    recovery::{WalSeal, seal_path, sealed_before},
    snapshots::SnapshotFolder,
    trees::{Flushed, Trees},
    upkeep::Upkeep,
    wal::{Appender, Start},
};
use super::{Bytes, Changes, Files, Floor, Page, Rows, Store, StoreError, Table, Visitor};
use crate::Limits;

/// Commits wait while this many full buffers are in memory. So a slow disk slows the node and does not fill its memory.
/// There is room for several, so that one slow flush or merge holds up no vote.
const MAX_FULL_BUFFERS: usize = 4;
/// The least that [`Limits::write_buffer_bytes`] counts as, and the most.
const BUFFER_BYTES: Range<u64> = 1 << 20..1 << 30;

/// A store in a folder. It refuses to open if any commit that it acknowledged is damaged or missing.
pub struct DiskStore {
    writer: Mutex<Writer>,
    shared: Arc<Shared>,
    files: SnapshotFolder,
    upkeep: Option<JoinHandle<()>>,
}

struct Writer {
    store: PathBuf,
    appender: Appender,
    seal: WalSeal,
    full_buffer_bytes: u64,
}

/// What the store shares with its thread and its snapshots.
struct Shared {
    state: Mutex<State>,
    /// Is notified when a buffer has filled or been written out, and when the store closes or fails.
    changed: Condvar,
    pager: Pager,
    /// Held until every file above has closed.
    _lock: File,
}

struct State {
    /// As of the last commit.
    latest: Arc<Layers>,
    is_closing: bool,
    failure: Option<StoreError>,
}

impl Shared {
    fn latest(&self) -> Arc<Layers> {
        self.state.lock().latest.clone()
    }

    fn update(&self, change: impl FnOnce(&mut Layers)) {
        change(Arc::make_mut(&mut self.state.lock().latest));
    }

    fn page(&self, layers: &Layers, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.pager.page(layers, || self.latest(), range, limit)
    }

    fn wait_for_room(&self) -> Result<(), StoreError> {
        let mut state = self.state.lock();
        let is_full =
            |state: &mut State| state.failure.is_none() && state.latest.full_buffers().len() >= MAX_FULL_BUFFERS;
        self.changed.wait_while(&mut state, is_full);
        state.failure.clone().map_or(Ok(()), Err)
    }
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
        let format = label.check(folder)?;
        if format < label::FORMAT {
            upgrade::from_format(format, &store, &label, limits)?;
        }
        let opened = Self::recover(&store, lock, limits)?;
        upgrade::finish(&store, &opened)?;
        Ok(opened)
    }

    /// Each run appends to a new file of the write-ahead log, so a torn write is never built on.
    fn recover(store: &Path, lock: File, limits: &Limits) -> Result<Self, StoreError> {
        let flushed = Flushed::read(store)?;
        let (mut seal, sealed) = WalSeal::open(&seal_path(store))?;
        let mut buffers = recovery::replay(store, flushed.up_to, sealed)?;
        let trees = Arc::new(Trees::open(store, &flushed, limits)?);
        recovery::delete_before(store, flushed.up_to)?;
        let start = buffers.first().map_or(flushed.up_to, |newest| newest.end);
        let appender = start_file(store, start, &mut seal).map_err(failed(store))?;
        buffers.insert(0, empty_layer(&appender));

        let pin = Arc::new(trees.sequence_number());
        let pins = [Arc::downgrade(&pin)].into();
        let latest = Arc::new(Layers { buffers, trees: trees.clone(), pin, generation: 0 });
        let state = Mutex::new(State { latest, is_closing: false, failure: None });
        let shared = Arc::new(Shared { state, changed: Condvar::new(), pager: Pager::default(), _lock: lock });
        let seal_file = File::options().write(true).open(seal_path(store)).map_err(failed(store))?;
        let upkeep = Upkeep { store: store.to_owned(), shared: shared.clone(), trees, seal: seal_file, pins };
        let upkeep = std::thread::Builder::new().name("store".into()).spawn(|| upkeep.run()).map_err(failed(store))?;
        let full_buffer_bytes = limits.write_buffer_bytes.clamp(BUFFER_BYTES.start, BUFFER_BYTES.end);
        let writer = Mutex::new(Writer { store: store.to_owned(), appender, seal, full_buffer_bytes });
        Ok(Self { writer, shared, files: SnapshotFolder::in_store(store), upkeep: Some(upkeep) })
    }

    fn append(&self, writer: &mut Writer, changes: &Changes) -> io::Result<()> {
        let commit = writer.appender.append(changes)?;
        let end = writer.appender.next();
        writer.seal.write(sealed_before(end))?;
        let buffer = self.shared.latest().buffers[0].buffer.clone();
        self.shared.pager.commit(changes, |generation| {
            buffer.add(commit);
            let open = Layer { extent: buffer.extent(), buffer: buffer.clone(), end };
            self.shared.update(|layers| {
                layers.buffers[0] = open;
                layers.generation = generation;
            });
        });
        if buffer.largest_table_bytes() >= writer.full_buffer_bytes {
            writer.appender = start_file(&writer.store, end, &mut writer.seal)?;
            self.shared.update(|layers| layers.buffers.insert(0, empty_layer(&writer.appender)));
            self.shared.changed.notify_all();
        }
        Ok(())
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        self.shared.state.lock().is_closing = true;
        self.shared.changed.notify_all();
        drop(self.upkeep.take().map(JoinHandle::join));
    }
}

/// The seal knows of a file before any commit is in it, so the file cannot go missing unnoticed.
fn start_file(store: &Path, start: Start, seal: &mut WalSeal) -> io::Result<Appender> {
    let appender = Appender::create(store, start)?;
    seal.write_and_sync(sealed_before(appender.next()))?;
    Ok(appender)
}

fn empty_layer(appender: &Appender) -> Layer {
    Layer { buffer: Arc::default(), extent: Default::default(), end: appender.next() }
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
    fs::create_dir_all(trees::folder(&unfinished, Table::Notes)).map_err(failed(folder))?;
    recovery::create(&unfinished, label, limits)?;
    let publish = || {
        // Every folder on the way to a tree must survive a loss of power: those in the store, its own, and the next.
        let notes = trees::folder(&unfinished, Table::Notes);
        notes.ancestors().take(3).try_for_each(|folder| File::open(folder)?.sync_all())?;
        fs::rename(&unfinished, folder.join("store"))?;
        folder.canonicalize()?.ancestors().take(2).try_for_each(|folder| File::open(folder)?.sync_all())
    };
    publish().map_err(failed(folder))
}

impl Rows for DiskStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.shared.latest().get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.shared.latest().scan(table, from, None, visit)
    }

    fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.shared.page(&self.shared.latest(), range, limit)
    }
}

impl Store for DiskStore {
    fn commit(&self, changes: &Changes) -> Result<(), StoreError> {
        let mut writer = self.writer.lock();
        self.shared.wait_for_room()?;
        // After a failed write or sync nobody knows what the file holds, so nothing more may be built on it.
        let appended = self.append(&mut writer, changes).map_err(failed(&wal::folder(&writer.store)));
        appended.inspect_err(|error| self.shared.state.lock().failure = Some(error.clone()))
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        Arc::new(Snapshot { layers: self.shared.latest(), shared: self.shared.clone() })
    }

    fn files(&self) -> &dyn Files {
        &self.files
    }

    fn discard(&self, floor: Floor) {
        self.shared.latest().trees.floor.set(floor);
    }
}

struct Snapshot {
    layers: Arc<Layers>,
    shared: Arc<Shared>,
}

impl Rows for Snapshot {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.layers.get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.layers.scan(table, from, None, visit)
    }

    fn scan_all(&self, table: Table, visit: Visitor) -> Result<(), StoreError> {
        self.layers.scan_all(table, visit)
    }

    fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.shared.page(&self.layers, range, limit)
    }
}
