//! Step 4 and step 5: votes, and the certificate that a quorum of them makes.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Address, Digest, Message, SecretKey, Signature,
    decimal::{self, Decimal},
    merkle,
};

/// A validator's signature on the root of one batch of its votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SignedRoot {
    pub validator: Address,
    pub root: Digest,
    /// The length of the validator's settled log when it voted.
    #[serde(with = "decimal")]
    pub height: u64,
    pub signature: Signature,
}

impl SignedRoot {
    pub fn sign(network: &Digest, root: Digest, height: u64, validator: &SecretKey) -> Self {
        let signature = validator.sign(&vote_text(network, &root, height));
        Self { validator: validator.address(), root, height, signature }
    }
}

pub(crate) fn vote_text(network: &Digest, root: &Digest, height: u64) -> String {
    format!("fastset/1 vote {network} {root} {height}")
}

/// A validator's vote: its signature on a Merkle root, and the proof that the message is under that root.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Vote {
    pub validator: Address,
    /// The length of the validator's settled log when it voted.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub height: u64,
    /// The place of the message's leaf in the tree, from 0.
    pub index: u32,
    /// How many leaves the tree has.
    pub size: u32,
    /// The inclusion proof, from the leaf upwards.
    pub path: Vec<Digest>,
    /// The validator's signature on `fastset/1 vote {network} {root} {height}`.
    pub signature: Signature,
}

impl Vote {
    /// What the validator must have signed, if this is a vote for the message `id` in `round`.
    pub fn signed_root(&self, id: &Digest, round: u32) -> Option<SignedRoot> {
        let root = merkle::root_of(merkle::leaf(id, round), self.index, self.size, &self.path)?;
        Some(SignedRoot { validator: self.validator, root, height: self.height, signature: self.signature })
    }
}

/// A message with a quorum of votes of one round. It is final.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Certificate {
    pub message: Message,
    /// The sender's signature. The voters checked it, so a certificate's validity does not depend on it.
    pub signature: Signature,
    /// 0, unless the lane was recovered.
    pub round: u32,
    pub votes: Vec<Vote>,
}
