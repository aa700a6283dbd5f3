//! A store that can lose power.

use std::sync::Arc;

use fastset_validator::{
    StoreError,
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
    is_lost: bool,
    /// What a crash would leave, if that is less than has been written.
    synced: Option<MemoryStore>,
}

pub(crate) struct Disk {
    written: MemoryStore,
    /// Whether it breaks [`Store::commit`]'s promise, and syncs only when it is told to.
    is_hasty: bool,
    power: Mutex<Power>,
}

impl Disk {
    pub(crate) fn new(written: MemoryStore, is_hasty: bool) -> Arc<Self> {
        Arc::new(Self { written, is_hasty, power: Mutex::default() })
    }

    /// Has the power go during the next commit, or with none, stay on.
    pub(crate) fn plan_cut(&self, cut: Option<Cut>) {
        self.power.lock().cut = cut;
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
        if self.is_hasty || power.cut == Some(Cut::BeforeSync) {
            power.synced.get_or_insert_with(|| self.written.clone());
        }
        self.written.commit(changes)?;
        power.is_lost |= power.cut.is_some();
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
