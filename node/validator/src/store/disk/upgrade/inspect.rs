//! Checking the files of format 1 or 2 before fjall, their engine, opens them.
//!
//! fjall mends what it finds, in silence: it cuts its write-ahead log at the first entry that it cannot read, and
//! deletes a keyspace that has lost its `current` file. Either can drop a vote. So it is given only files that hold
//! every commit which the seal covers. Anything less is refused, with the files left for the operator to see.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use lsm_tree::{AbstractTree, AnyTree};

use super::{
    CATALOGUE_ID, TABLE_NAMES,
    fjall_log::{self, Commit},
    stamps::Stamps,
};
use crate::store::{
    StoreError, Table,
    disk::{
        files::{damaged, unreadable},
        trees::{self, CHECKED_WHOLE, check_whole, keyspace_id},
    },
};

/// Between a commit's stamp and its sequence number, only a few flushes and compactions can take numbers.
const MAX_SKIPPED_NUMBERS: u64 = 1 << 20;
/// No store gets this far, and the engine panics at 2^63.
const MAX_SEQUENCE_NUMBER: u64 = 1 << 56;

/// Checks the engine's folder, and cuts off any write that was torn. `sealed` is none for a store of format 1.
pub(super) fn inspect(store: &Path, sealed: Option<Stamps>) -> Result<(), StoreError> {
    let rows = &store.join("rows");
    // Without this file the engine would start afresh.
    let version = rows.join("version");
    if fs::read(&version).map_err(unreadable(&version))? != fjall_log::MAGIC {
        return Err(damaged(&version, "does not give the engine's format"));
    }
    check_whole(&open_keyspace(store, CATALOGUE_ID)?)?;
    let mut flushed = Stamps::default();
    for table in Table::ALL {
        let tree = open_keyspace(store, keyspace_id(table))?;
        if CHECKED_WHOLE.contains(&table) {
            check_whole(&tree)?;
        }
        flushed.0[table as usize] = tree.get_highest_persisted_seqno().map_or(0, |number| number + 1);
    }
    let mut replay = Replay { rows, held: flushed, next_number: 0, broken_ends: Vec::new() };
    for path in log_files(rows)? {
        replay.read(path, sealed.is_some())?;
    }
    replay.require(&sealed.unwrap_or_default())?;
    replay.cut_broken_ends()
}

fn open_keyspace(store: &Path, id: u64) -> Result<AnyTree, StoreError> {
    let folder = trees::keyspace_folder(store, id);
    trees::check_manifest(&folder)?;
    trees::open_tree(lsm_tree::Config::new(folder, Default::default(), Default::default()))
}

/// The files of the write-ahead log, oldest first.
fn log_files(rows: &Path) -> Result<Vec<PathBuf>, StoreError> {
    let mut files = Vec::new();
    for entry in fs::read_dir(rows).map_err(unreadable(rows))? {
        let path = entry.map_err(unreadable(rows))?.path();
        if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("jnl")) {
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            files.push((number.ok_or_else(|| damaged(&path, "does not belong there"))?, path));
        }
    }
    if files.is_empty() {
        return Err(damaged(rows, "has lost its write-ahead log, the .jnl files"));
    }
    files.sort_unstable();
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

/// Follows what the engine will do with its write-ahead log.
struct Replay<'a> {
    rows: &'a Path,
    /// How far each table will have got.
    held: Stamps,
    next_number: u64,
    /// The files in which something other than zeros follows the last whole commit, and where.
    broken_ends: Vec<(PathBuf, usize)>,
}

impl Replay<'_> {
    fn read(&mut self, path: PathBuf, is_sealed: bool) -> Result<(), StoreError> {
        let bytes = fjall_log::read_file(&path).map_err(unreadable(&path))?;
        let mut offset = 0;
        while let Some(commit) = fjall_log::read_commit(&bytes[offset..]) {
            // With no seal, a broken commit is known to have been synced only if another follows it.
            if let (false, Some(broken)) = (is_sealed, self.broken_ends.first()) {
                return Err(broken_at(broken));
            }
            if !self.is_in_order(&commit) {
                return Err(damaged(&path, format_args!("has a commit out of order near byte {offset}")));
            }
            if let Some(step) = commit.step {
                self.require(&step.before)?;
                self.held.raise_to(&step.after);
            }
            self.next_number = commit.sequence_number + 1;
            offset += commit.length;
        }
        let rest = &bytes[offset..];
        if !rest.is_empty() {
            let broken = (path, offset);
            if !is_sealed && fjall_log::has_commit(rest) {
                return Err(broken_at(&broken));
            }
            self.broken_ends.push(broken);
        }
        Ok(())
    }

    /// A wrong sequence number would have the engine skip a commit, or let an old row hide a newer one.
    fn is_in_order(&self, commit: &Commit) -> bool {
        let expected = match commit.step.map(|step| step.after.latest().saturating_sub(1)) {
            Some(lowest) if lowest < self.next_number => return false,
            Some(lowest) => lowest..lowest.saturating_add(MAX_SKIPPED_NUMBERS),
            None => self.next_number..MAX_SEQUENCE_NUMBER,
        };
        expected.contains(&commit.sequence_number)
    }

    /// Fails unless every table has got this far, by its sorted files or by the log so far.
    fn require(&self, needed: &Stamps) -> Result<(), StoreError> {
        let Some(table) = self.held.behind(needed) else { return Ok(()) };
        let name = TABLE_NAMES[table as usize];
        let why = format!("has lost commits to the table `{name}`: a .jnl file is missing, cut short or out of date");
        Err(self.broken_ends.last().map_or_else(|| damaged(self.rows, why), broken_at))
    }

    /// Nothing that was acknowledged is in them. The engine would refuse some, and misread others.
    fn cut_broken_ends(&self) -> Result<(), StoreError> {
        for (path, offset) in &self.broken_ends {
            tracing::warn!(file = %path.display(), offset, "dropping a broken write that no answer depended on");
            let cut = |file: File| file.set_len(*offset as u64).and_then(|()| file.sync_all());
            File::options().write(true).open(path).and_then(cut).map_err(unreadable(path))?;
        }
        Ok(())
    }
}

fn broken_at((path, offset): &(PathBuf, usize)) -> StoreError {
    damaged(path, format_args!("has a broken commit at byte {offset}, and commits that were acknowledged are lost"))
}
