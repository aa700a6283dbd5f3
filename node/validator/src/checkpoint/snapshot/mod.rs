//! The snapshot of a checkpoint: all its rows in one file, from which pieces and proofs are read.
//!
//! The file is a series of [records](crate::store::File). Rows are stored in *groups*, each an aligned subtree of the
//! state's tree. A large value is a record of its own before its group, so that no proof reads more than one. The last
//! records list the groups. Only that list and the tree above the groups are kept in memory.

mod library;
mod piece;
mod read;
mod writer;

use std::sync::{Arc, atomic::AtomicBool};

use fastset_protocol::{Checkpoint, Digest, Leaf, StateKey, merkle::Tree};
use serde::{Deserialize, Serialize};

pub use self::piece::{Piece, SnapshotRow};
pub(super) use self::writer::write;
pub(crate) use self::{
    library::Library,
    piece::{Content, MAX_PIECE_ROWS},
};
use crate::store::{File, Files, StoreError};

/// A group has 2 to this power of rows. The last may have fewer.
const GROUP_HEIGHT: u32 = 8;
const GROUP_ROWS: u64 = 1 << GROUP_HEIGHT;

/// A row in its group.
#[derive(Serialize, Deserialize)]
enum Stored {
    Small(SnapshotRow),
    /// One of SETL's, whose value is the record at this offset.
    Large {
        key: Vec<u8>,
        value_digest: Digest,
        value_bytes: u64,
        offset: u64,
    },
}

impl Stored {
    fn leaf(&self) -> Leaf {
        match self {
            Self::Small(row) => row.leaf(),
            Self::Large { key, value_digest, .. } => Leaf::Row { key: key.clone(), value_digest: *value_digest },
        }
    }

    /// About its size in a piece.
    fn bytes(&self) -> u64 {
        match self {
            Self::Small(row) => row.bytes(),
            Self::Large { key, value_bytes, .. } => key.len() as u64 + value_bytes,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Group {
    offset: u64,
    /// About the size of its rows in a piece.
    bytes: u64,
    first_key: StateKey,
    root: Digest,
}

pub(crate) struct Snapshot {
    pub height: u64,
    pub rows: u64,
    /// Where the list of groups starts.
    pub contents_offset: u64,
    file: Arc<dyn File>,
    groups: Vec<Group>,
    /// Over the roots of the groups.
    tree: Tree,
    /// Whether a read has failed.
    is_damaged: AtomicBool,
    /// Whether a piece has been read since this was last cleared.
    is_lent: AtomicBool,
}

pub(super) const FILE_PREFIX: &str = "state-";

/// A validator's states each hold the one before, so their heights tell them apart.
pub(super) fn file_name(height: u64) -> String {
    format!("{FILE_PREFIX}{height}")
}

impl Snapshot {
    /// There is none without rows.
    fn new(height: u64, rows: u64, contents_offset: u64, file: Arc<dyn File>, groups: Vec<Group>) -> Option<Self> {
        let tree = Tree::new(groups.iter().map(|group| group.root).collect())?;
        Some(Self {
            height,
            rows,
            contents_offset,
            file,
            groups,
            tree,
            is_damaged: false.into(),
            is_lent: false.into(),
        })
    }

    /// Opens the file of a checkpoint that this validator has signed.
    pub(crate) fn open(files: &dyn Files, checkpoint: &Checkpoint, contents_offset: u64) -> Result<Self, StoreError> {
        let file = files.open(&file_name(checkpoint.height))?;
        let mut groups = Vec::new();
        let mut offset = contents_offset;
        while offset < file.length() {
            let (more, next) = file.read_record::<Vec<Group>>(offset)?;
            groups.extend(more);
            offset = next;
        }
        let wrong = StoreError::Damaged(format!("{} is not the state that was signed", file.name()));
        let snapshot = Self::new(checkpoint.height, checkpoint.rows, contents_offset, file, groups);
        snapshot.filter(|snapshot| snapshot.root() == checkpoint.root).ok_or(wrong)
    }

    pub(crate) fn root(&self) -> Digest {
        self.tree.root()
    }
}
