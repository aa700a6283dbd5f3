//! The sorted files: one LSM tree a table, which takes rows only in sorted bulk.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    sync::Arc,
};

use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, Guard, SeqNo, SequenceNumberCounter, compaction::Leveled,
    config::BlockSizePolicy,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    buffer::Buffer,
    files::{damaged, failed, unreadable, write_whole},
    pruned::SharedFloor,
    wal::{self, Start},
};
use crate::{
    Limits,
    store::{Bytes, Floor, StoreError, Table, changes::Row, decode, encode},
};

const OPEN_FILES: usize = 128;
/// The files of these tables are small, and are checked whole. In the others, each block is checked when it is read.
pub(super) const CHECKED_WHOLE: [Table; 2] = [Table::Notes, Table::Pending];
/// The log is read in runs, and compresses better in large blocks.
const LOG_BLOCK_BYTES: u32 = 16 << 10;
/// A tree merges its new files into the older ones once it has this many, and cuts the result into files of this size.
const MERGED_AT_ONCE: u8 = 8;
const FILE_BYTES: u64 = 8 << 20;

/// What the sorted files hold. It is the content of the file `flushed`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Flushed {
    /// They hold every commit before this point of the write-ahead log.
    pub up_to: Start,
    /// For each table, the number of a manifest that lists those commits' rows. Every later one does too.
    manifests: [u64; Table::ALL.len()],
}

impl Flushed {
    pub(super) fn read(store: &Path) -> Result<Self, StoreError> {
        let path = store.join("flushed");
        let bytes = fs::read(&path).map_err(unreadable(&path))?;
        decode(wal::read_frame(&bytes).ok_or_else(|| damaged(&path, "does not match its checksum"))?.content)
    }
}

pub(super) struct Trees {
    store: PathBuf,
    trees: Vec<AnyTree>,
    /// It rises with each change to the files of any tree.
    sequence_number: SequenceNumberCounter,
    pub floor: SharedFloor,
}

/// The folder of a table's tree.
pub(super) fn folder(store: &Path, table: Table) -> PathBuf {
    keyspace_folder(store, keyspace_id(table))
}

pub(super) fn keyspace_folder(store: &Path, id: u64) -> PathBuf {
    store.join("rows/keyspaces").join(id.to_string())
}

pub(super) fn keyspace_id(table: Table) -> u64 {
    table as u64 + 1
}

impl Trees {
    /// Opens the trees once their files have passed inspection.
    pub(super) fn open(store: &Path, flushed: &Flushed, limits: &Limits) -> Result<Self, StoreError> {
        for table in Table::ALL {
            let folder = folder(store, table);
            if check_manifest(&folder)? < flushed.manifests[table as usize] {
                return Err(damaged(&folder.join("current"), "is out of date"));
            }
        }
        let trees = Self::open_or_create(store, limits)?;
        CHECKED_WHOLE.iter().try_for_each(|&table| check_whole(trees.tree(table)))?;
        Ok(trees)
    }

    /// A tree that is missing is made anew, and empty.
    pub(super) fn open_or_create(store: &Path, limits: &Limits) -> Result<Self, StoreError> {
        let sequence_number = SequenceNumberCounter::new(1);
        let cache = Arc::new(Cache::with_capacity_bytes(limits.block_cache_bytes));
        let files = Arc::new(DescriptorTable::new(OPEN_FILES));
        let floor = SharedFloor::default();
        let open = |table| {
            let holds_positions = matches!(table, Table::Places | Table::Ids);
            let config = Config::new(folder(store, table), sequence_number.clone(), SequenceNumberCounter::default())
                .with_compaction_filter_factory(holds_positions.then(|| Arc::new(floor.clone()) as _))
                .use_cache(cache.clone())
                .use_descriptor_table(Some(files.clone()));
            let tree = open_tree(tuned_for(table, config))?;
            sequence_number.fetch_max(tree.get_highest_persisted_seqno().map_or(0, |highest| highest + 1));
            Ok(tree)
        };
        let trees = Table::ALL.into_iter().map(open).collect::<Result<_, StoreError>>()?;
        Ok(Self { store: store.to_owned(), trees, sequence_number, floor })
    }

    pub(super) fn check_every_file(&self) -> Result<(), StoreError> {
        self.trees.iter().try_for_each(check_whole)
    }

    fn tree(&self, table: Table) -> &AnyTree {
        &self.trees[table as usize]
    }

    /// Names the files as they are now. Reads at this number find them until [`Trees::release_before`] passes it.
    pub(super) fn sequence_number(&self) -> SeqNo {
        self.sequence_number.get()
    }

    pub(super) fn get(&self, table: Table, key: &[u8], at: SeqNo) -> Result<Option<Bytes>, StoreError> {
        self.tree(table).get(key, at).map_err(|error| self.failure(table, error))
    }

    /// The rows from one key on and below another, in rising order.
    pub(super) fn scan(
        &self,
        table: Table,
        range: (std::ops::Bound<&[u8]>, std::ops::Bound<&[u8]>),
        at: SeqNo,
    ) -> impl Iterator<Item = Result<(Bytes, Bytes), StoreError>> + use<'_> {
        let rows = self.tree(table).range::<&[u8], _>(range, at, None);
        rows.map(move |row| row.into_inner().map_err(|error| self.failure(table, error)))
    }

    /// Writes a buffer out, as one new run of files in each tree that it changes.
    pub(super) fn take_in(&self, buffer: &Buffer) -> Result<(), StoreError> {
        for table in Table::ALL {
            let tree = self.tree(table);
            let ingested = buffer.with_sorted(table, &buffer.extent(), |rows| {
                // Nearly every pending vote comes and goes within one buffer. If a look-up fails, the removal stays.
                let is_needed =
                    |(key, value): &Row| value.is_some() || tree.contains_key(key, SeqNo::MAX).unwrap_or(true);
                let mut rows = rows.filter(is_needed).peekable();
                // An ingestion of no rows would leave an empty file behind.
                if rows.peek().is_none() {
                    return Ok(());
                }
                let mut ingestion = tree.ingestion()?;
                for (key, value) in rows {
                    match value {
                        Some(value) => ingestion.write(key, value)?,
                        None => ingestion.write_tombstone(key)?,
                    }
                }
                ingestion.finish()
            });
            ingested.map_err(|error| self.failure(table, error))?;
        }
        Ok(())
    }

    /// Records that the trees hold all of the write-ahead log before this point.
    pub(super) fn record_flushed(&self, up_to: Start) -> Result<(), StoreError> {
        let flushed = Flushed { up_to, manifests: Table::ALL.map(|table| self.tree(table).current_version().id()) };
        let path = self.store.join("flushed");
        write_whole(&path, |file| file.write_all(&wal::frame(0, &[&encode(&flushed)]))).map_err(failed(&path))
    }

    /// Does one step of merging in each tree that needs it, and says whether any did. No reader is before `oldest`.
    pub(super) fn compact(&self, oldest: SeqNo) -> Result<bool, StoreError> {
        let before = self.sequence_number();
        let strategy =
            Arc::new(Leveled::default().with_l0_threshold(MERGED_AT_ONCE).with_table_target_size(FILE_BYTES));
        for table in Table::ALL {
            self.tree(table).compact(strategy.clone(), oldest).map_err(|error| self.failure(table, error))?;
        }
        Ok(self.sequence_number() > before)
    }

    /// Drops the files of the log and of the batches that hold nothing from the floor on.
    pub(super) fn drop_below(&self, floor: Floor) -> Result<(), StoreError> {
        for (table, first_kept) in [(Table::Log, floor.position), (Table::Batches, floor.batch)] {
            self.tree(table).drop_range(..first_kept.to_be_bytes()).map_err(|error| self.failure(table, error))?;
        }
        Ok(())
    }

    /// Whether some tree has so many unmerged runs that its reads are slow.
    pub(super) fn is_far_from_compact(&self) -> bool {
        self.trees.iter().any(|tree| tree.l0_run_count() >= 2 * usize::from(MERGED_AT_ONCE))
    }

    /// Deletes the files that only readers before this sequence number could need.
    pub(super) fn release_before(&self, oldest: SeqNo) -> Result<(), StoreError> {
        for table in Table::ALL {
            let tree = self.tree(table);
            let released = tree.get_version_history_lock().maintenance(&tree.tree_config().path, oldest);
            released.map_err(|error| self.failure(table, error))?;
        }
        Ok(())
    }

    fn failure(&self, table: Table, error: lsm_tree::Error) -> StoreError {
        let files = folder(&self.store, table).join("tables");
        match error {
            lsm_tree::Error::Io(error) => failed(&files)(error),
            other => damaged(&files, format_args!("has a block that cannot be read ({other})")),
        }
    }
}

fn tuned_for(table: Table, config: Config) -> Config {
    use lsm_tree::{CompressionType, config::CompressionPolicy};
    let uncompressed = || CompressionPolicy::all(CompressionType::None);
    match table {
        Table::Log => config.expect_point_read_hits(true).data_block_size_policy(BlockSizePolicy::all(LOG_BLOCK_BYTES)),
        Table::Batches => config.expect_point_read_hits(true).data_block_compression_policy(uncompressed()),
        // Their keys are random, and their values are short.
        Table::Accounts | Table::Places | Table::Ids => config.data_block_compression_policy(uncompressed()),
        Table::Notes | Table::Pending | Table::State => config,
    }
}

/// Gives the number of the manifest that lists a tree's files. `current` holds that number, and a checksum of the
/// manifest, which the engine writes and never reads. Without `current` the engine would start the tree afresh.
pub(super) fn check_manifest(folder: &Path) -> Result<u64, StoreError> {
    let current_path = folder.join("current");
    let current = fs::read(&current_path).map_err(unreadable(&current_path))?;
    let (number, checksum) = current.split_first_chunk().ok_or_else(|| damaged(&current_path, "is cut short"))?;
    let number = u64::from_le_bytes(*number);
    let manifest_path = folder.join(format!("v{number}"));
    let manifest = fs::read(&manifest_path).map_err(unreadable(&manifest_path))?;
    if !checksum.starts_with(&xxh3_128(&manifest).to_le_bytes()) {
        return Err(damaged(&manifest_path, "does not match its checksum in `current`"));
    }
    Ok(number)
}

pub(super) fn open_tree(config: Config) -> Result<AnyTree, StoreError> {
    let files = config.path.join("tables");
    config.open().map_err(|error| match error {
        lsm_tree::Error::Unrecoverable => damaged(&files, "has lost a file, or has one that does not belong"),
        other => damaged(&files, format_args!("has a file that cannot be read ({other})")),
    })
}

pub(super) fn check_whole(tree: &AnyTree) -> Result<(), StoreError> {
    for file in tree.current_version().iter_tables() {
        if xxh3_128(&fs::read(&*file.path).map_err(unreadable(&file.path))?) != file.checksum().into_u128() {
            return Err(damaged(&file.path, "does not match its checksum"));
        }
    }
    Ok(())
}
