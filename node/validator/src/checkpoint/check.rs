//! Checking a stopped validator's snapshots, as a node that fetched them would.

use std::sync::Arc;

use super::{Library, snapshot::Snapshot, statements};
use crate::{
    history::Tuning,
    request::{Reply, Request},
    store::{Store, StoreError},
};

/// Reads each snapshot that the store's statements refer to, piece by piece, and gives their number.
pub(crate) fn check_snapshots(store: &dyn Store) -> Result<u64, StoreError> {
    let library = Library::new(Tuning::default().piece_bytes);
    let names = store.files().names()?;
    let mut count = 0;
    for (checkpoint, contents_offset) in statements::stored_statements(store)? {
        let root = checkpoint.root;
        let name = super::snapshot::file_name(checkpoint.height);
        let damaged = |what| StoreError::Damaged(format!("snapshots/{name} {what}; the node writes another in time"));
        if library.find(&root).is_some() {
            continue;
        }
        if !names.contains(&name) {
            return Err(damaged("is missing"));
        }
        library.add(Arc::new(Snapshot::open(store.files(), &checkpoint, contents_offset)?));
        let mut first = 0;
        while first < checkpoint.rows {
            first = match library.answer(&Request::Piece { root, first }) {
                Reply::Piece(piece) if piece.is_part_of(&checkpoint) => piece.end(),
                _ => return Err(damaged("is not the state that was signed")),
            };
        }
        count += 1;
    }
    Ok(count)
}
