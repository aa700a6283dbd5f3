//! Reading pieces and proofs off a snapshot.

use fastset_protocol::{Digest, KeyProof, ProvedLeaf, StateKey, merkle::Tree};

use super::{Content, GROUP_HEIGHT, GROUP_ROWS, MAX_PIECE_ROWS, Piece, Snapshot, SnapshotRow, Stored};
use crate::store::StoreError;

/// One group's rows, with their tree.
struct OpenGroup {
    number: usize,
    rows: Vec<Stored>,
    tree: Tree,
}

/// The greatest height, up to `most`, of an aligned run of items that starts at `first` and that `fits`. It is at least 0.
fn greatest_height(first: usize, most: u32, fits: impl Fn(std::ops::Range<usize>) -> bool) -> u32 {
    (1..=most.min(first.trailing_zeros())).rev().find(|height| fits(first..first + (1 << height))).unwrap_or(0)
}

/// The items in a range that may pass their end.
fn within<T>(items: &[T], range: std::ops::Range<usize>) -> &[T] {
    &items[range.start..range.end.min(items.len())]
}

impl Snapshot {
    fn stored_rows(&self, group: usize) -> Result<Vec<Stored>, StoreError> {
        self.file.read_record(self.groups[group].offset).map(|(rows, _)| rows)
    }

    fn open_group(&self, number: usize) -> Result<OpenGroup, StoreError> {
        let rows = self.stored_rows(number)?;
        let tree = Tree::new(rows.iter().map(|row| row.leaf().hash()).collect());
        let tree = tree.filter(|tree| tree.root() == self.groups[number].root);
        let wrong = || StoreError::Damaged(format!("{} has rows that are not those of its tree", self.file.name()));
        Ok(OpenGroup { number, rows, tree: tree.ok_or_else(wrong)? })
    }

    fn whole_row(&self, stored: &Stored) -> Result<SnapshotRow, StoreError> {
        Ok(match stored {
            Stored::Small(row) => row.clone(),
            Stored::Large { key, offset, .. } => {
                SnapshotRow(Content::Setl(key.clone(), self.file.read_record(*offset)?.0))
            }
        })
    }

    /// The path of the subtree of this height that starts at a row of a group.
    fn path(&self, group: &OpenGroup, row: usize, height: u32) -> Vec<Digest> {
        let mut path = group.tree.path_of_subtree(height, row >> height);
        path.extend(self.tree.path_of_subtree(0, group.number));
        path
    }

    /// The largest piece that starts at this row, and that is within `most_bytes` unless it has only one row.
    /// The caller keeps `first` below the number of rows.
    pub(super) fn piece(&self, first: u64, most_bytes: u64) -> Result<Piece, StoreError> {
        let number = (first / GROUP_ROWS) as usize;
        let row = (first % GROUP_ROWS) as usize;
        if row > 0 || self.groups[number].bytes > most_bytes {
            let group = self.open_group(number)?;
            let fits = |range| within(&group.rows, range).iter().map(Stored::bytes).sum::<u64>() <= most_bytes;
            let height = greatest_height(row, GROUP_HEIGHT, fits);
            let rows = within(&group.rows, row..row + (1 << height)).iter().map(|stored| self.whole_row(stored));
            return Ok(Piece {
                first,
                height,
                rows: rows.collect::<Result<_, _>>()?,
                path: self.path(&group, row, height),
            });
        }
        let fits = |range| within(&self.groups, range).iter().map(|group| group.bytes).sum::<u64>() <= most_bytes;
        let above = greatest_height(number, MAX_PIECE_ROWS.ilog2() - GROUP_HEIGHT, fits);
        let mut rows = Vec::new();
        for group in number..self.groups.len().min(number + (1 << above)) {
            for stored in &self.stored_rows(group)? {
                rows.push(self.whole_row(stored)?);
            }
        }
        Ok(Piece { first, height: GROUP_HEIGHT + above, rows, path: self.tree.path_of_subtree(above, number >> above) })
    }

    /// The leaf of a key, or the leaves around where it would be.
    pub(super) fn prove(&self, key: &StateKey) -> Result<KeyProof, StoreError> {
        let group = self.open_group(self.groups.partition_point(|group| group.first_key <= *key).saturating_sub(1))?;
        let row = group.rows.partition_point(|row| row.leaf().key() <= *key).saturating_sub(1);
        let found = self.proved_leaf(&group, row);
        let mut next = None;
        let mut value = None;
        match found.leaf.key().cmp(key) {
            std::cmp::Ordering::Equal => value = Some(self.whole_row(&group.rows[row])?),
            std::cmp::Ordering::Less if row + 1 < group.rows.len() => next = Some(self.proved_leaf(&group, row + 1)),
            std::cmp::Ordering::Less if group.number + 1 < self.groups.len() => {
                next = Some(self.proved_leaf(&self.open_group(group.number + 1)?, 0));
            }
            _ => {}
        }
        Ok(KeyProof::new(found, next, value.as_ref().and_then(SnapshotRow::value)))
    }

    fn proved_leaf(&self, group: &OpenGroup, row: usize) -> ProvedLeaf {
        let index = group.number as u64 * GROUP_ROWS + row as u64;
        ProvedLeaf { leaf: group.rows[row].leaf(), index, path: self.path(group, row, 0) }
    }
}
