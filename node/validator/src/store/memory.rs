//! A store with no disk, for tests and in-memory networks.

use std::{collections::BTreeMap, ops::Bound, sync::Arc};

use parking_lot::Mutex;

use super::{Bytes, Changes, Rows, Store, StoreError, Table, Visitor};

#[derive(Clone, Default)]
struct Tables([BTreeMap<Vec<u8>, Bytes>; Table::ALL.len()]);

/// Rows in memory. A commit copies them only while a snapshot is alive.
#[derive(Default)]
pub struct MemoryStore(Mutex<Arc<Tables>>);

/// The copy starts with the same rows, and changes apart from the original.
impl Clone for MemoryStore {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }
}

impl Rows for Tables {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        Ok(self.0[table as usize].get(key).cloned())
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        for (key, value) in self.0[table as usize].range::<[u8], _>((Bound::Included(from), Bound::Unbounded)) {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }
}

impl Rows for MemoryStore {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.0.lock().get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.snapshot().scan(table, from, visit)
    }
}

impl Store for MemoryStore {
    fn commit(&self, changes: &Changes) -> Result<(), StoreError> {
        let mut tables = self.0.lock();
        let tables = Arc::make_mut(&mut tables);
        for (table, rows) in Table::ALL.into_iter().zip(&mut tables.0) {
            for (key, value) in changes.rows(table) {
                match value {
                    Some(value) => rows.insert(key.to_vec(), value.into()),
                    None => rows.remove(key),
                };
            }
        }
        Ok(())
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        self.0.lock().clone()
    }
}
