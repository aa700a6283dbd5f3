//! Checkpoints: the root of one state, signed by a quorum of validators.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Address, Digest, SecretKey, Signature,
    decimal::{self, Decimal},
};

/// A state that n - f validators have each reached by settling certificates.
/// [`Committee::check_checkpoint`](crate::Committee::check_checkpoint) checks it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Checkpoint {
    /// The committee that signs. For the committee of genesis, it is the network's id.
    pub epoch: Digest,
    /// The start of its period, in milliseconds since 1970. The state is that of a few seconds later.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub time: u64,
    /// How many messages have settled in the state.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub height: u64,
    /// How many leaves the state's tree has.
    pub rows: u64,
    /// The root of that tree.
    pub root: Digest,
    pub signatures: Vec<CheckpointSignature>,
}

/// A validator's signature on `fastset/1 checkpoint {epoch} {time} {height} {rows} {root}`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CheckpointSignature {
    pub validator: Address,
    pub signature: Signature,
}

/// Why a checkpoint is not one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CheckpointError {
    #[error("the checkpoint is of the epoch {found}, and this committee's is {expected}")]
    WrongEpoch { found: Digest, expected: Digest },
    #[error("the checkpoint has {signatures} signatures, and the network has only {validators} validators")]
    TooManySignatures { signatures: usize, validators: usize },
    #[error("{good} distinct validators have a good signature on this checkpoint, and it needs {quorum}")]
    NoQuorum { good: usize, quorum: usize },
}

impl Checkpoint {
    /// The text that validators sign.
    pub fn text(&self) -> String {
        let Self { epoch, time, height, rows, root, .. } = self;
        format!("fastset/1 checkpoint {epoch} {time} {height} {rows} {root}")
    }

    /// Adds a validator's signature.
    pub fn sign(&mut self, validator: &SecretKey) {
        let signature = validator.sign(&self.text());
        self.signatures.push(CheckpointSignature { validator: validator.address(), signature });
    }

    /// Whether the two say the same, whoever has signed them.
    pub fn says_the_same_as(&self, other: &Self) -> bool {
        self.text() == other.text()
    }
}
