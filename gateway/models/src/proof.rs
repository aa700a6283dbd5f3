//! Proofs of what a contract's or an instance's field holds.

use fastset_protocol::{Checkpoint, KeyProof};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

/// The rows of a checkpoint that show what a field holds.
///
/// It states no value. A checker finds the field in the template's row, and reads the value from the others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FieldProof {
    pub checkpoint: Checkpoint,
    /// At most 20.
    pub rows: Vec<RowProof>,
}

impl FieldProof {
    pub fn new(checkpoint: Checkpoint, rows: Vec<RowProof>) -> Self {
        Self { checkpoint, rows }
    }
}

/// What a checkpoint holds under the key of one of SETL's rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RowProof {
    /// The row's key, in hex.
    pub key: String,
    pub proof: KeyProof,
}

/// Which entry of a field to prove.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FieldProofOptions {
    /// The keys that lead to the entry, as a SETL list such as `["red", 2]`. The last may be a set's member, a list's
    /// index, or the number of a 32 KiB piece of text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<String>,
}
