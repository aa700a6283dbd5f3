//! A stopped node's store, opened only to be read. No commit is added, and no file is merged or upgraded.

use std::{fs::File, path::Path, sync::Arc};

use fastset_protocol::{Address, Digest};

use super::{
    DiskStore,
    label::Label,
    layers::Layers,
    lock,
    recovery::{self, WalSeal, seal_path},
    snapshots::SnapshotFolder,
    trees::{Flushed, Trees},
};
use crate::{
    Limits,
    store::{Bytes, Changes, Files, Floor, Rows, Store, StoreError, Table, Visitor},
};

/// The first format with the present layout of files.
const FIRST_READABLE_FORMAT: u32 = 3;

pub(crate) struct InspectedStore {
    layers: Arc<Layers>,
    files: SnapshotFolder,
    _lock: File,
}

impl InspectedStore {
    /// Makes every check of a start, and also checks each sorted file whole.
    pub(crate) fn open(folder: &Path, network: Digest, keeper: Option<Address>) -> Result<Self, StoreError> {
        let store = folder.join("store");
        if !DiskStore::exists(folder) {
            return Err(StoreError::Damaged(format!("{} is missing", store.display())));
        }
        let lock = lock(folder)?;
        let format = Label::new(network, keeper).check(folder)?;
        if format < FIRST_READABLE_FORMAT {
            let advice = "start the node once with this release, which upgrades it";
            return Err(StoreError::Io(format!("{} has format {format}: {advice}", store.display())));
        }
        let flushed = Flushed::read(&store)?;
        let (_, sealed) = WalSeal::open(&seal_path(&store))?;
        let buffers = recovery::replay(&store, flushed.up_to, sealed)?;
        let trees = Arc::new(Trees::open(&store, &flushed, &Limits::default())?);
        trees.check_every_file()?;
        let pin = Arc::new(trees.sequence_number());
        let layers = Arc::new(Layers { buffers, trees, pin, generation: 0 });
        Ok(Self { layers, files: SnapshotFolder::in_store(&store), _lock: lock })
    }
}

impl Rows for Layers {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.scan(table, from, None, visit)
    }
}

impl Rows for InspectedStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.layers.get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.layers.scan(table, from, None, visit)
    }
}

impl Store for InspectedStore {
    fn commit(&self, _: &Changes) -> Result<(), StoreError> {
        Err(StoreError::Io("the store is open only to be read".into()))
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        self.layers.clone()
    }

    fn files(&self) -> &dyn Files {
        &self.files
    }

    fn discard(&self, _: Floor) {}
}
