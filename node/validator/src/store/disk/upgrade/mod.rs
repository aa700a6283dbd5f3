//! Bringing a store of an earlier format to the present one.
//!
//! Format 3 differs only in its rows: accounts lack their last ids, which the replica fills in when it opens.
//!
//! In formats 1 and 2, fjall kept a write-ahead log of its own in front of the same trees. So the upgrade has fjall write that log
//! out, starts an empty one of the new kind, and then changes the label. A kill before that leaves a store of the old format. No
//! row is copied, so the time does not grow with the history.

mod fjall_log;
mod inspect;
mod stamps;

use std::{
    fs::{self, File},
    io,
    path::Path,
    time::Duration,
};

use fjall::{Database, KeyspaceCreateOptions, PersistMode};

use self::stamps::{STEP_KEY, Stamps};
use super::{
    files::{damaged, failed},
    label::{self, Label},
    recovery,
    seal::Seal,
    trees,
};
use crate::{
    Limits,
    store::{Changes, Store, StoreError, Table, decode},
};

const TABLE_NAMES: [&str; Table::ALL.len()] =
    ["notes", "pending", "accounts", "state", "log", "batches", "places", "ids"];
/// The keyspace in which fjall lists the others.
const CATALOGUE_ID: u64 = 0;
/// In the old formats, a commit's pending rows were one *bundle*, under a key that starts with this byte.
const BUNDLE_PREFIX: u8 = 0xff;
const FLUSH_POLL: Duration = Duration::from_millis(5);

pub(super) fn from_format(format: u32, store: &Path, label: &Label, limits: &Limits) -> Result<(), StoreError> {
    if format == 3 {
        return label.write(store).map_err(failed(store));
    }
    let shown = store.display();
    tracing::info!(store = %shown, from = format, to = label::FORMAT, "upgrading the store: checking its files");
    let sealed = if format == 1 { None } else { Some(Stamps(Seal::open(&store.join("seal"))?.1)) };
    inspect::inspect(store, sealed)?;
    write_out_log(store)?;
    recovery::create(store, label, limits)?;
    tracing::info!(store = %shown, format = label::FORMAT, "upgraded the store");
    Ok(())
}

fn write_out_log(store: &Path) -> Result<(), StoreError> {
    let rows = store.join("rows");
    let failure = |error| match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => failed(&rows)(error),
        fjall::Error::Poisoned => StoreError::Io(format!("{} cannot be written: is the disk full?", rows.display())),
        other => damaged(&rows, format_args!("cannot be read ({other})")),
    };
    // fjall's own lock file holds nothing, but must be there.
    File::options().create(true).append(true).open(rows.join("lock")).map_err(failed(&rows))?;
    // With more workers, fjall's first spins, handing compactions back to the queue while the others are busy.
    let database = Database::builder(&rows).worker_threads(1).open().map_err(failure)?;
    for (done, name) in TABLE_NAMES.iter().enumerate() {
        tracing::info!(store = %store.display(), "upgrading the store: table {} of {}", done + 1, TABLE_NAMES.len());
        if !database.keyspace_exists(name) {
            return Err(damaged(&rows, format_args!("has lost the table `{name}`")));
        }
        let table = database.keyspace(name, KeyspaceCreateOptions::default).map_err(failure)?;
        table.rotate_memtable().map_err(failure)?;
        while table.sealed_memtable_count() > 0 {
            // This does nothing, but fails if the worker has.
            database.persist(PersistMode::Buffer).map_err(failure)?;
            std::thread::sleep(FLUSH_POLL);
        }
    }
    Ok(())
}

/// Clears away the rows and files that only the old formats had. It runs at each start, as a kill may cut it short.
pub(super) fn finish(store: &Path, opened: &dyn Store) -> Result<(), StoreError> {
    let mut changes = Changes::default();
    if opened.get(Table::Notes, STEP_KEY)?.is_some() {
        Table::ALL.into_iter().for_each(|table| changes.set(table, STEP_KEY, None));
    }
    opened.scan(Table::Pending, &[BUNDLE_PREFIX], &mut |key, bundle| {
        for (lane, row) in decode::<Vec<(Vec<u8>, Option<Vec<u8>>)>>(bundle)? {
            changes.set(Table::Pending, &lane, row.as_deref());
        }
        changes.set(Table::Pending, key, None);
        Ok(true)
    })?;
    if !changes.is_empty() {
        opened.commit(&changes)?;
    }
    delete_old_files(store).map_err(failed(store))
}

fn delete_old_files(store: &Path) -> io::Result<()> {
    let mut paths = vec![store.join("seal")];
    for entry in fs::read_dir(store.join("rows"))? {
        paths.push(entry?.path());
    }
    paths.iter().filter(|path| path.is_file()).try_for_each(fs::remove_file)?;
    let catalogue = trees::keyspace_folder(store, CATALOGUE_ID);
    if catalogue.exists() { fs::remove_dir_all(catalogue) } else { Ok(()) }
}
