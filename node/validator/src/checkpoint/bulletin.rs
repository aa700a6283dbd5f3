//! What a validator tells anyone who asks about checkpoints. Its reader checks every signature.

use fastset_protocol::Checkpoint;
use serde::{Deserialize, Serialize};

use crate::wire::at_most;

/// More than a validator ever keeps.
const MAX_STATEMENTS: usize = 32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bulletin {
    /// The latest checkpoint that it knows of.
    pub latest: Option<Checkpoint>,
    /// The time of the last period that it led, and the height of its log that it named: the *cut*.
    pub cut: Option<(u64, u64)>,
    /// The states that it has signed and still serves, oldest first.
    #[serde(deserialize_with = "at_most::<_, _, MAX_STATEMENTS>")]
    pub statements: Vec<Statement>,
}

/// One validator's word on the state of one period.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    /// The validator's own signature is the first. The last that is certified has the others too.
    pub checkpoint: Checkpoint,
    /// Whether it has seen a quorum sign the same.
    pub is_certified: bool,
    /// The length of its log when it pinned its store. The state holds all of those entries.
    pub pinned_height: u64,
}
