//! A store's [files](Files) with no disk.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;

use super::{File, Files, StoreError};

#[derive(Default)]
pub(super) struct MemoryFiles(Mutex<BTreeMap<String, Arc<MemoryFile>>>);

struct MemoryFile {
    name: String,
    content: Mutex<Content>,
}

#[derive(Default)]
struct Content {
    bytes: Vec<u8>,
    synced_bytes: usize,
}

/// The copy is what a loss of power might leave: of the bytes that were not synced, it has only the first half.
impl Clone for MemoryFiles {
    fn clone(&self) -> Self {
        let copy = |(name, file): (&String, &Arc<MemoryFile>)| {
            let Content { bytes, synced_bytes } = &*file.content.lock();
            let kept = synced_bytes.midpoint(bytes.len());
            let content = Mutex::new(Content { bytes: bytes[..kept].to_vec(), synced_bytes: kept });
            (name.clone(), Arc::new(MemoryFile { name: name.clone(), content }))
        };
        Self(Mutex::new(self.0.lock().iter().map(copy).collect()))
    }
}

impl Files for MemoryFiles {
    fn names(&self) -> Result<Vec<String>, StoreError> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn open(&self, name: &str) -> Result<Arc<dyn File>, StoreError> {
        let empty = || Arc::new(MemoryFile { name: name.to_owned(), content: Mutex::default() });
        Ok(self.0.lock().entry(name.to_owned()).or_insert_with(empty).clone())
    }

    fn remove(&self, name: &str) -> Result<(), StoreError> {
        self.0.lock().remove(name);
        Ok(())
    }
}

impl File for MemoryFile {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn length(&self) -> u64 {
        self.content.lock().bytes.len() as u64
    }

    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>, StoreError> {
        Ok(self.content.lock().bytes[offset as usize..][..length].to_vec())
    }

    fn append(&self, bytes: &[u8]) -> Result<(), StoreError> {
        self.content.lock().bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn truncate(&self, length: u64) -> Result<(), StoreError> {
        let mut content = self.content.lock();
        content.bytes.truncate(length as usize);
        content.synced_bytes = content.synced_bytes.min(length as usize);
        Ok(())
    }

    fn sync(&self) -> Result<(), StoreError> {
        let mut content = self.content.lock();
        content.synced_bytes = content.bytes.len();
        Ok(())
    }
}
