//! In format 2, stamps tell how far each table has got, so that a commit which has gone missing is noticed.
//!
//! A commit's stamp is one more than the engine's sequence number just before it. So stamps rise with each commit, 0
//! stands for none, and a table holds a commit just if its highest sequence number, plus one, reaches that stamp.

use serde::Deserialize;

use crate::store::Table;

/// The key of the row in which each commit records its [`Step`]. No table has any other row under this key.
pub(super) const STEP_KEY: &[u8] = b"\xfe\xfestep";

/// For each table, the stamp of the last commit that changed it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub(super) struct Stamps(pub [u64; Table::ALL.len()]);

/// What one commit builds on, and what it leaves.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub(super) struct Step {
    pub before: Stamps,
    pub after: Stamps,
}

impl Stamps {
    /// The stamp of the last commit. Every commit changes the notes.
    pub(super) fn latest(&self) -> u64 {
        self.0[Table::Notes as usize]
    }

    /// A table that has not got as far as in `needed`, if there is one.
    pub(super) fn behind(&self, needed: &Self) -> Option<Table> {
        Table::ALL.into_iter().find(|&table| self.0[table as usize] < needed.0[table as usize])
    }

    pub(super) fn raise_to(&mut self, other: &Self) {
        for (own, other) in self.0.iter_mut().zip(other.0) {
            *own = other.max(*own);
        }
    }
}
