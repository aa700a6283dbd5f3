//! Committing: one batch to the engine with its stamps, then the seal, and then any full buffer is written out.

use std::{sync::Arc, time::Duration};

use fjall::{AbstractTree, Database, Keyspace, PersistMode};

use super::{
    seal::Seal,
    stamps::{STEP_KEY, Stamps, Step},
};
use crate::store::{Change, StoreError, Table, encode};

/// Commits wait while a table has this many full buffers in memory. At one more the engine itself would wait, for ever
/// if its worker has failed.
const MAX_FULL_BUFFERS: usize = 3;
const FLUSH_POLL: Duration = Duration::from_millis(5);

pub(super) struct Writer {
    pub database: Database,
    pub tables: Arc<[Keyspace]>,
    pub seal: Seal,
    /// As of the last commit.
    pub stamps: Stamps,
    pub write_buffer_bytes: u64,
}

impl Writer {
    pub(super) fn commit(&mut self, changes: Vec<Change>) -> Result<(), StoreError> {
        let stamp = self.database.seqno() + 1;
        let mut step = Step { before: self.stamps, after: self.stamps };
        step.after.0[Table::Notes as usize] = stamp;
        let mut has_new_row = [false; Table::ALL.len()];
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (table, key, value) in changes {
            step.after.0[table as usize] = stamp;
            has_new_row[table as usize] |= value.is_some();
            match value {
                Some(value) => batch.insert(&self.tables[table as usize], key, value),
                None => batch.remove(&self.tables[table as usize], key),
            }
        }
        // Compaction drops a removal with its sequence number. So a table that only loses rows gets the step too.
        for table in Table::ALL {
            let only_loses_rows = step.after.0[table as usize] == stamp && !has_new_row[table as usize];
            if table == Table::Notes || only_loses_rows {
                batch.insert(&self.tables[table as usize], STEP_KEY, encode(&step));
            }
        }
        batch.commit()?;
        self.stamps = step.after;
        self.seal.write(&self.stamps).map_err(unsealed)?;
        self.hand_over_full_buffers()
    }

    pub(super) fn sync_seal(&mut self) -> Result<(), StoreError> {
        self.seal.write_and_sync(&self.stamps).map_err(unsealed)
    }

    /// The engine would leave this to its worker, asking again at each commit. While the worker is slow those requests
    /// fill its queue, to which it then sends and blocks for good, and the buffer grows without limit.
    fn hand_over_full_buffers(&self) -> Result<(), StoreError> {
        for table in self.tables.iter() {
            let is_full = || table.tree.active_memtable().size() > self.write_buffer_bytes;
            if is_full() {
                wait_for_worker(&self.database, || table.sealed_memtable_count() < MAX_FULL_BUFFERS)?;
                // The worker may have taken it meanwhile.
                if is_full() {
                    table.rotate_memtable()?;
                }
            }
        }
        Ok(())
    }
}

/// Writes every buffer out to the sorted files.
pub(super) fn flush(database: &Database, tables: &[Keyspace]) -> Result<(), StoreError> {
    for table in tables {
        table.rotate_memtable()?;
    }
    wait_for_worker(database, || tables.iter().all(|table| table.sealed_memtable_count() == 0))
}

fn wait_for_worker(database: &Database, is_done: impl Fn() -> bool) -> Result<(), StoreError> {
    while !is_done() {
        // This does nothing, but fails if the worker has.
        database.persist(PersistMode::Buffer)?;
        std::thread::sleep(FLUSH_POLL);
    }
    Ok(())
}

fn unsealed(error: std::io::Error) -> StoreError {
    StoreError::Io(format!("the seal cannot be written: {error}"))
}

#[cfg(test)]
mod tests {
    use fastset_protocol::Digest;

    use super::*;
    use crate::{
        Limits,
        store::{DiskStore, Store},
    };

    #[test]
    fn a_stalled_flush_holds_up_commits_at_a_bounded_size_and_all_goes_on_afterwards() {
        let folder = tempfile::tempdir().unwrap();
        let limits = Limits { write_buffer_bytes: 1 << 20, ..Limits::default() };
        drop(DiskStore::open(folder.path(), Digest([0; 32]), None, &limits).unwrap());
        // The size that counts is the one with which the store was created.
        let store = DiskStore::open(folder.path(), Digest([0; 32]), None, &Limits::default()).unwrap();
        let log = &store.tables[Table::Log as usize];
        let commit =
            |key: u32, bytes| store.commit(vec![(Table::Log, key.to_be_bytes().into(), Some(vec![7; bytes].into()))]);

        let stall = log.tree.get_flush_lock();
        (0..3).for_each(|key| commit(key, 1 << 20).unwrap());
        // More commits than the worker's queue has room for.
        (3..1100).for_each(|key| commit(key, 1).unwrap());
        assert_eq!(log.sealed_memtable_count(), MAX_FULL_BUFFERS);
        assert!(log.tree.active_memtable().size() < 1 << 20);
        std::thread::scope(|scope| {
            let held_up = scope.spawn(|| commit(1100, 1 << 20));
            while log.tree.active_memtable().size() < 1 << 20 {
                std::thread::yield_now();
            }
            assert!(!held_up.is_finished());
            drop(stall);
            held_up.join().unwrap().unwrap();
        });
        flush(&store.writer.lock().database, &store.tables).unwrap();
        assert_eq!(log.len().unwrap(), 1101);
    }
}
