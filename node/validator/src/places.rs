//! Where in the log each place has settled.
//!
//! A row's key is a short hash of its place, which halves the table. The hash is salted with a secret of the store's,
//! so nobody can look for two places with one key. By chance, ten billion places have a pair once in a billion stores.

use fastset_protocol::Digest;

use crate::{
    message::Place,
    store::{Changes, Draft, Rows, StoreError, Table, place_key, read},
};

const SALT_KEY: &[u8] = b"salt";
const KEY_BYTES: usize = 12;

#[derive(Clone, Copy)]
pub(crate) struct Places {
    /// With a place, it fits one block of the hash.
    salt: [u8; 14],
}

impl Places {
    /// A store that has no salt gets one with the next commit. No result depends on which.
    pub(crate) fn open(draft: &mut Draft) -> Result<Self, StoreError> {
        if let Some(salt) = draft.read_note(SALT_KEY)? {
            return Ok(Self { salt });
        }
        let mut salt = [0; 14];
        getrandom::fill(&mut salt)
            .map_err(|error| StoreError::Io(format!("there is no source of randomness: {error}")))?;
        draft.write_note(SALT_KEY, &salt);
        Ok(Self { salt })
    }

    pub(crate) fn write(&self, changes: &mut Changes, place: Place, position: u64) {
        changes.write(Table::Places, &self.hash(place).0[..KEY_BYTES], &position);
    }

    pub(crate) fn remove(&self, changes: &mut Changes, place: Place) {
        changes.set(Table::Places, &self.hash(place).0[..KEY_BYTES], None);
        changes.set(Table::Places, &place_key(place), None);
    }

    /// The position may be one that is pruned.
    pub(crate) fn position(&self, rows: &dyn Rows, place: Place) -> Result<Option<u64>, StoreError> {
        match read(rows, Table::Places, &self.hash(place).0[..KEY_BYTES])? {
            // A row from before format 3 has the whole place as its key.
            None => read(rows, Table::Places, &place_key(place)),
            found => Ok(found),
        }
    }

    fn hash(&self, place: Place) -> Digest {
        Digest::of_parts(&[&self.salt, &place_key(place)])
    }
}
