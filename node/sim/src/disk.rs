//! A store that can lose power.

use std::sync::Arc;

use fastset_validator::{
    Ledger, Reader, StoreError,
    store::{Bytes, Changes, Files, Floor, MemoryStore, Rows, Store, Table, Visitor},
};
use parking_lot::Mutex;

/// Where in a commit the power goes. Either way the caller sees only an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    BeforeSync,
    AfterSync,
}

#[derive(Default)]
struct Power {
    cut: Option<Cut>,
    /// How many commits succeed before the one that is cut.
    commits_left: u64,
    is_lost: bool,
    /// What a crash would leave, if that is less than has been written.
    synced: Option<MemoryStore>,
}

pub(crate) struct Disk {
    written: MemoryStore,
    /// Whether it breaks [`Store::commit`]'s promise, and syncs only when it is told to.
    is_hasty: bool,
    power: Mutex<Power>,
    /// Another thread's reader, and what it has seen after each commit.
    watcher: Mutex<Option<(Reader, Vec<Ledger>)>>,
}

impl Disk {
    pub(crate) fn new(written: MemoryStore, is_hasty: bool) -> Arc<Self> {
        Arc::new(Self { written, is_hasty, power: Mutex::default(), watcher: Mutex::default() })
    }

    /// Has the power go during the next commit, or with none, stay on.
    pub(crate) fn plan_cut(&self, cut: Option<Cut>) {
        let mut power = self.power.lock();
        power.cut = cut;
        power.commits_left = 0;
    }

    /// Has the power go during the commit that follows so many others.
    pub(crate) fn plan_cut_after(&self, commits: u64, cut: Cut) {
        let mut power = self.power.lock();
        power.cut = Some(cut);
        power.commits_left = commits;
    }

    /// Has a reader take a snapshot after each commit, as another thread might.
    pub(crate) fn start_watching(&self, reader: Reader) {
        *self.watcher.lock() = Some((reader, Vec::new()));
    }

    /// Gives those snapshots.
    pub(crate) fn stop_watching(&self) -> Vec<Ledger> {
        self.watcher.lock().take().map(|(_, seen)| seen).unwrap_or_default()
    }

    pub(crate) fn has_lost_power(&self) -> bool {
        self.power.lock().is_lost
    }

    pub(crate) fn sync(&self) {
        self.power.lock().synced = None;
    }

    /// The disk as it would be found after a crash now.
    pub(crate) fn after_crash(&self) -> Arc<Self> {
        Self::new(self.power.lock().synced.as_ref().unwrap_or(&self.written).clone(), self.is_hasty)
    }

    pub(crate) fn table(&self, table: Table) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let mut rows = Vec::new();
        self.scan(table, &[], &mut |key, value| {
            rows.push((key.into(), value.into()));
            Ok(true)
        })?;
        Ok(rows)
    }
}

impl Rows for Disk {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.written.get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.written.scan(table, from, visit)
    }
}

impl Store for Disk {
    fn commit(&self, changes: &Changes) -> Result<(), StoreError> {
        let mut power = self.power.lock();
        let cut = power.cut.filter(|_| power.commits_left == 0);
        power.commits_left = power.commits_left.saturating_sub(1);
        if self.is_hasty || cut == Some(Cut::BeforeSync) {
            power.synced.get_or_insert_with(|| self.written.clone());
        }
        self.written.commit(changes)?;
        power.is_lost |= cut.is_some();
        if let Some((reader, seen)) = self.watcher.lock().as_mut().filter(|_| !power.is_lost) {
            seen.push(reader.ledger());
        }
        if power.is_lost { Err(StoreError::Io("the power failed".into())) } else { Ok(()) }
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        self.written.snapshot()
    }

    fn files(&self) -> &dyn Files {
        self.written.files()
    }

    fn discard(&self, floor: Floor) {
        self.written.discard(floor);
    }
}
