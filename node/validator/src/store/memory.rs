//! A store with no disk, for tests and in-memory networks.

use std::{collections::BTreeMap, ops::Bound, panic::UnwindSafe, sync::Arc};

use parking_lot::Mutex;

use super::{Bytes, Changes, Files, Floor, Rows, Store, StoreError, Table, Visitor, memory_files::MemoryFiles};

#[derive(Clone, Default)]
struct Tables([BTreeMap<Vec<u8>, Bytes>; Table::ALL.len()]);

/// Rows in memory. A commit copies them only while a snapshot is alive.
#[derive(Default)]
pub struct MemoryStore {
    tables: Mutex<Arc<Tables>>,
    files: MemoryFiles,
}

/// Programs may rely on this, and the locks around its files would otherwise take it away.
impl UnwindSafe for MemoryStore {}

/// The copy starts with the same rows, and changes apart from the original.
impl Clone for MemoryStore {
    fn clone(&self) -> Self {
        Self { tables: Mutex::new(self.tables.lock().clone()), files: self.files.clone() }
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
        self.tables.lock().get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.snapshot().scan(table, from, visit)
    }
}

impl Store for MemoryStore {
    fn commit(&self, changes: &Changes) -> Result<(), StoreError> {
        let mut tables = self.tables.lock();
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
        self.tables.lock().clone()
    }

    fn files(&self) -> &dyn Files {
        &self.files
    }

    fn discard(&self, floor: Floor) {
        let mut tables = self.tables.lock();
        let tables = &mut Arc::make_mut(&mut tables).0;
        tables[Table::Log as usize].retain(|key, _| **key >= floor.position.to_be_bytes()[..]);
        tables[Table::Batches as usize].retain(|key, _| **key >= floor.batch.to_be_bytes()[..]);
        for table in [Table::Places, Table::Ids] {
            tables[table as usize].retain(|_, row| !floor.is_above(row));
        }
    }
}
