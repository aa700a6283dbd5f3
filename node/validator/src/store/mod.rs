//! Where a core keeps its rows: on disk, or for a test, in memory. The rows' keys and encoding are internal.

mod changes;
mod disk;
mod draft;
mod files;
mod listings;
mod memory;
mod memory_files;

use std::{ops::Range, path::PathBuf, sync::Arc};

#[doc(hidden)]
pub use changes::Changes;
pub use disk::DiskStore;
pub(crate) use disk::InspectedStore;
#[doc(hidden)]
pub use draft::Draft;
pub(crate) use draft::{Overlaid, walk_overlaid};
use fastset_protocol::{Address, Digest};
#[doc(hidden)]
pub use files::{File, Files};
pub use memory::MemoryStore;
use serde::{Serialize, de::DeserializeOwned};

/// The most that one record of a file holds.
const MAX_RECORD_BYTES: u64 = 64 << 20;

/// A key or a value. It is cheap to clone.
#[doc(hidden)]
pub type Bytes = lsm_tree::Slice;

/// The tables of a store. Rows of one kind of key stay together, as that keeps compaction cheap.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// Few or short-lived rows, under a word that says what they are.
    Notes,
    /// By lane: a validator's votes for its next nonce. By place: a gateway's messages in flight.
    Pending,
    /// By address: balance, nonce and last id.
    Accounts,
    /// SETL's own rows.
    State,
    /// By position: the settled log.
    Log,
    /// By number: the batches of votes that other rows refer to.
    Batches,
    /// By the hash of a place: the position in the log.
    Places,
    /// By message id: the position in the log. Only a follower has these.
    Ids,
}

impl Table {
    pub const ALL: [Self; 8] =
        [Self::Notes, Self::Pending, Self::Accounts, Self::State, Self::Log, Self::Batches, Self::Places, Self::Ids];
}

/// Is shown each key and value in turn, and says whether to go on.
#[doc(hidden)]
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool, StoreError>;

/// Keys and values, in rising order.
#[doc(hidden)]
pub type Page = Vec<(Vec<u8>, Vec<u8>)>;

/// Rows that can be read.
#[doc(hidden)]
pub trait Rows: Send + Sync {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// Visits the rows from this key on, in rising order.
    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError>;

    /// Visits all of a table's rows, in rising order, and holds up no commit for long.
    fn scan_all(&self, table: Table, visit: Visitor) -> Result<(), StoreError> {
        self.scan(table, &[], visit)
    }

    /// The first `limit` of SETL's rows in this range. A store that keeps dead rows must not walk them every time.
    fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        let mut page = Page::new();
        self.scan(Table::State, range.start, &mut |key, value| {
            let is_wanted = key < range.end && page.len() < limit;
            page.extend(is_wanted.then(|| (key.to_vec(), value.to_vec())));
            Ok(is_wanted)
        })?;
        Ok(page)
    }
}

/// A [`DiskStore`] or a [`MemoryStore`]. Only this workspace implements it.
pub trait Store: Rows {
    /// Makes all of the changes or none, and returns only once they would survive a loss of power.
    #[doc(hidden)]
    fn commit(&self, changes: &Changes) -> Result<(), StoreError>;

    /// The rows as they are now, unaffected by later commits.
    #[doc(hidden)]
    fn snapshot(&self) -> Arc<dyn Rows>;

    #[doc(hidden)]
    fn files(&self) -> &dyn Files;

    /// Lets the store drop the rows below a floor, at its leisure. No later snapshot may read them.
    #[doc(hidden)]
    fn discard(&self, floor: Floor);
}

/// The first position of the log, and the first batch of votes, that are still needed.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Floor {
    pub position: u64,
    pub batch: u64,
}

impl Floor {
    /// Whether it is above the position in a row of the places or the ids.
    fn is_above(&self, row: &[u8]) -> bool {
        decode(row).is_ok_and(|position: u64| position < self.position)
    }
}

/// A store cannot be opened or has failed. A core that meets one must be dropped, never used again.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("{0} is in use by another process: stop that one, or choose another data folder")]
    InUse(PathBuf),
    #[error("{folder} belongs to the network {found}, and this genesis is {expected}: choose another data folder")]
    OtherNetwork { folder: PathBuf, found: String, expected: Digest },
    #[error("{folder} is the store of {found}, not of {expected}: choose another data folder")]
    OtherKeeper { folder: PathBuf, found: String, expected: String },
    #[error("{folder} has format {found}, and this release reads format {known}: use a newer release")]
    NewerFormat { folder: PathBuf, found: u32, known: u32 },
    #[error("{0} is not in the committee of this genesis")]
    NotAMember(Address),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("the store failed: {0}")]
    Io(String),
}

#[doc(hidden)]
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(320)).expect("rows hold nothing that postcard cannot write")
}

#[doc(hidden)]
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    decode_start(bytes).map(|(value, _)| value)
}

/// Decodes the start of a row, and gives the rest of it too.
pub(crate) fn decode_start<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8]), StoreError> {
    let damaged = |error| StoreError::Damaged(format!("a row is not a {}: {error}", std::any::type_name::<T>()));
    postcard::take_from_bytes(bytes).map_err(damaged)
}

/// Reads and decodes one row.
#[doc(hidden)]
pub fn read<T: DeserializeOwned>(rows: &dyn Rows, table: Table, key: &[u8]) -> Result<Option<T>, StoreError> {
    rows.get(table, key)?.map(|bytes| decode(&bytes)).transpose()
}

/// Reads and decodes every row whose key starts with `prefix`.
#[doc(hidden)]
pub fn read_all<T: DeserializeOwned>(rows: &dyn Rows, table: Table, prefix: &[u8]) -> Result<Vec<T>, StoreError> {
    let mut all = Vec::new();
    rows.scan(table, prefix, &mut |key, value| {
        if key.starts_with(prefix) {
            all.push(decode(value)?);
        }
        Ok(key.starts_with(prefix))
    })?;
    Ok(all)
}

/// The keys of SETL's that start with `prefix` and come after `after`.
pub(crate) fn scan_range(prefix: &[u8], after: Option<&[u8]>) -> Range<Vec<u8>> {
    let start = after.map_or(Vec::new(), |key| [key, &[0]].concat()).max(prefix.to_vec());
    let end = match prefix.iter().rposition(|&byte| byte < u8::MAX) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        // Each key starts with the kind of an address, which is a small number.
        None => vec![u8::MAX],
    };
    start..end
}

/// The key of a lane and nonce. Keys of one lane rise with the nonce.
#[doc(hidden)]
pub fn place_key((account, nonce): (Address, u64)) -> [u8; 41] {
    let mut key = [0; 41];
    key[..33].copy_from_slice(&account.to_bytes());
    key[33..].copy_from_slice(&nonce.to_be_bytes());
    key
}
