//! The label of a store: its format, its network and its keeper. It is read before anything else is opened.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use fastset_protocol::{Address, Digest};

use super::files::{damaged, unreadable, write_whole};
use crate::store::StoreError;

/// The version of the folder's layout and of every row in it.
pub(super) const FORMAT: u32 = 4;

pub(super) struct Label {
    network: Digest,
    keeper: String,
}

impl Label {
    pub(super) fn new(network: Digest, keeper: Option<Address>) -> Self {
        Self { network, keeper: keeper.map_or("a gateway".into(), |address| format!("the validator {address}")) }
    }

    /// Writes the label with the present format, whole or not at all. What `store` held before is made durable first.
    pub(super) fn write(&self, store: &Path) -> io::Result<()> {
        let text = format!("format {FORMAT}\nnetwork {}\nkeeper {}\n", self.network, self.keeper);
        write_whole(&store.join("label"), |file| file.write_all(text.as_bytes()))
    }

    /// Checks that the store in a data folder has this label, and gives its format.
    pub(super) fn check(&self, folder: &Path) -> Result<u32, StoreError> {
        let path = folder.join("store/label");
        let bytes = fs::read(&path).map_err(unreadable(&path))?;
        let text = String::from_utf8_lossy(&bytes);
        let garbled = || damaged(&path, "cannot be read");
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim).ok_or_else(garbled);
        let format = field("format ")?.parse().ok().filter(|&format| format > 0).ok_or_else(garbled)?;
        let folder = folder.to_owned();
        if format > FORMAT {
            return Err(StoreError::NewerFormat { folder, found: format, known: FORMAT });
        }
        match (field("network ")?, field("keeper ")?) {
            (found, _) if found != self.network.to_string() => {
                Err(StoreError::OtherNetwork { folder, found: found.into(), expected: self.network })
            }
            (_, found) if found != self.keeper => {
                Err(StoreError::OtherKeeper { folder, found: found.into(), expected: self.keeper.clone() })
            }
            _ => Ok(format),
        }
    }
}
