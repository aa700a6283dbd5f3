//! A snapshot's rows, and the pieces in which they travel. Each piece can be checked by itself.

use std::cmp::Ordering;

use fastset_protocol::{Address, Checkpoint, Digest, Leaf, merkle};
use serde::{Deserialize, Serialize};

use crate::{
    rows::AccountRow,
    store::{StoreError, Table},
    wire::at_most,
};

/// The most rows in a piece. It is a power of two.
pub(crate) const MAX_PIECE_ROWS: usize = 4096;
const ACCOUNT_BYTES: u64 = 80;

/// An account, or one of SETL's rows with its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotRow(pub(crate) Content);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Content {
    Account(Address, AccountRow),
    /// A key and a value.
    Setl(Vec<u8>, Vec<u8>),
}

impl SnapshotRow {
    pub(crate) fn of_account(address: Address, row: AccountRow) -> Self {
        Self(Content::Account(address, row))
    }

    pub fn of_setl(key: &[u8], value: &[u8]) -> Self {
        Self(Content::Setl(key.to_vec(), value.to_vec()))
    }

    /// From a row of the accounts, or of SETL's table.
    pub fn from_stored(table: Table, key: &[u8], value: &[u8]) -> Result<Self, StoreError> {
        if table == Table::State {
            return Ok(Self::of_setl(key, value));
        }
        let address = Address::from_bytes(key).map_err(|error| StoreError::Damaged(error.to_string()))?;
        Ok(Self::of_account(address, AccountRow::decode(value)?))
    }

    pub fn leaf(&self) -> Leaf {
        match &self.0 {
            &Content::Account(address, AccountRow { account, last_id }) => {
                Leaf::Account { address, balance: account.balance, nonce: account.nonce, last_id }
            }
            Content::Setl(key, value) => Leaf::Row { key: key.clone(), value_digest: Digest::of(value) },
        }
    }

    pub(crate) fn table(&self) -> Table {
        match self.0 {
            Content::Account(..) => Table::Accounts,
            Content::Setl(..) => Table::State,
        }
    }

    /// How its key compares with another of its table.
    pub(crate) fn compare_key(&self, other: &[u8]) -> Ordering {
        match &self.0 {
            Content::Account(address, _) => address.to_bytes()[..].cmp(other),
            Content::Setl(key, _) => key[..].cmp(other),
        }
    }

    pub(crate) fn account_row(&self) -> Option<AccountRow> {
        if let Content::Account(_, row) = self.0 { Some(row) } else { None }
    }

    pub(crate) fn value(&self) -> Option<&[u8]> {
        if let Content::Setl(_, value) = &self.0 { Some(value) } else { None }
    }

    /// About its size on the wire.
    pub(crate) fn bytes(&self) -> u64 {
        match &self.0 {
            Content::Account(..) => ACCOUNT_BYTES,
            Content::Setl(key, value) => (key.len() + value.len()) as u64,
        }
    }

    /// Whether it is the only row with its leaf. A leaf's text has zeros for no last id, so a row must not.
    fn is_canonical(&self) -> bool {
        self.account_row().is_none_or(|row| row.last_id != Some(Digest([0; 32])))
    }
}

/// The rows of one aligned subtree of a state's tree, with the path from that subtree to the root.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    /// The index of its first leaf.
    pub first: u64,
    /// The subtree has room for 2 to this power of leaves. Only the last of the tree may have fewer.
    pub height: u32,
    #[serde(deserialize_with = "at_most::<_, _, MAX_PIECE_ROWS>")]
    pub rows: Vec<SnapshotRow>,
    pub path: Vec<Digest>,
}

impl Piece {
    /// Whether these are the checkpoint's rows from `first` on.
    pub fn is_part_of(&self, checkpoint: &Checkpoint) -> bool {
        if self.height > MAX_PIECE_ROWS.ilog2() || !self.rows.iter().all(SnapshotRow::is_canonical) {
            return false;
        }
        let room = 1 << self.height;
        let is_whole = self.rows.len() as u64 == checkpoint.rows.saturating_sub(self.first).min(room);
        let subtree = merkle::Tree::new(self.rows.iter().map(|row| row.leaf().hash()).collect());
        let root = subtree.filter(|_| is_whole && self.first.is_multiple_of(room)).and_then(|subtree| {
            merkle::root_of_large(subtree.root(), self.first / room, checkpoint.rows.div_ceil(room), &self.path)
        });
        root == Some(checkpoint.root)
    }

    /// The index of the leaf after its last.
    pub fn end(&self) -> u64 {
        self.first + self.rows.len() as u64
    }
}
