//! Proofs of what a checkpoint's state holds under one key, or that it holds nothing there.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Address, Checkpoint, CheckpointError, Committee, Digest, Leaf, StateKey, merkle};

/// A leaf, with its path to a checkpoint's root.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ProvedLeaf {
    pub leaf: Leaf,
    /// The place of the leaf in the tree, from 0.
    pub index: u64,
    /// The inclusion proof, from the leaf upwards.
    pub path: Vec<Digest>,
}

/// What a state holds under one key.
///
/// If the key has a leaf, that is `leaf`. If it has none, `leaf` is the last before the key and `next` is the one after
/// that, unless the tree ends there. If no leaf is before the key, `leaf` is the tree's first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct KeyProof {
    pub leaf: Leaf,
    /// The place of the leaf in the tree, from 0.
    pub index: u64,
    /// The inclusion proof, from the leaf upwards.
    pub path: Vec<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<ProvedLeaf>,
    /// The value in hex, if the key is that of one of SETL's rows and has a leaf.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
}

/// A checkpoint, and what its state holds under one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Proof {
    pub checkpoint: Checkpoint,
    #[serde(flatten)]
    pub of_key: KeyProof,
}

/// An account as a checkpoint has it. One that was never used has zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProvedAccount {
    pub balance: u128,
    /// The next nonce to use.
    pub nonce: u64,
    /// The message that used the nonce before that.
    pub last_id: Option<Digest>,
}

/// Why a proof shows nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    #[error(transparent)]
    Checkpoint(#[from] CheckpointError),
    #[error("a leaf's path does not lead to the checkpoint's root")]
    Path,
    #[error("the proof is about something else: its leaves are not that of the key, nor the two around it")]
    OtherKey,
    #[error("the value is not the one whose hash is in the leaf")]
    Value,
}

fn check_path(checkpoint: &Checkpoint, leaf: &Leaf, index: u64, path: &[Digest]) -> Result<(), ProofError> {
    let root = merkle::root_of_large(leaf.hash(), index, checkpoint.rows, path);
    if root == Some(checkpoint.root) { Ok(()) } else { Err(ProofError::Path) }
}

impl KeyProof {
    pub fn new(ProvedLeaf { leaf, index, path }: ProvedLeaf, next: Option<ProvedLeaf>, value: Option<&[u8]>) -> Self {
        Self { leaf, index, path, next, value: value.map(const_hex::encode) }
    }

    /// The account as this checkpoint has it. The caller checks the checkpoint's signatures.
    pub fn account(&self, checkpoint: &Checkpoint, address: &Address) -> Result<ProvedAccount, ProofError> {
        Ok(match self.leaf_of(checkpoint, &StateKey::Account(*address))? {
            Some(&Leaf::Account { balance, nonce, last_id, .. }) => ProvedAccount { balance, nonce, last_id },
            _ => ProvedAccount::default(),
        })
    }

    /// The value of one of SETL's rows, if this checkpoint has one. The caller checks the checkpoint's signatures.
    pub fn row(&self, checkpoint: &Checkpoint, key: &[u8]) -> Result<Option<Vec<u8>>, ProofError> {
        let Some(Leaf::Row { value_digest, .. }) = self.leaf_of(checkpoint, &StateKey::Row(key.to_vec()))? else {
            return Ok(None);
        };
        let value = self.value.as_ref().and_then(|value| const_hex::decode(value).ok());
        value.filter(|value| Digest::of(value) == *value_digest).map(Some).ok_or(ProofError::Value)
    }

    /// The key's leaf, or none if the proof shows that it has none.
    fn leaf_of(&self, checkpoint: &Checkpoint, key: &StateKey) -> Result<Option<&Leaf>, ProofError> {
        check_path(checkpoint, &self.leaf, self.index, &self.path)?;
        let is_absent = match (self.leaf.key().cmp(key), &self.next) {
            (std::cmp::Ordering::Equal, _) => return Ok(Some(&self.leaf)),
            (std::cmp::Ordering::Greater, _) => self.index == 0,
            (std::cmp::Ordering::Less, None) => self.index + 1 == checkpoint.rows,
            (std::cmp::Ordering::Less, Some(next)) => {
                check_path(checkpoint, &next.leaf, next.index, &next.path)?;
                next.index == self.index + 1 && next.leaf.key() > *key
            }
        };
        if is_absent { Ok(None) } else { Err(ProofError::OtherKey) }
    }
}

impl Proof {
    /// Checks all of the proof, and gives the account as it was at the checkpoint.
    pub fn check_account(&self, committee: &Committee, address: &Address) -> Result<ProvedAccount, ProofError> {
        committee.check_checkpoint(&self.checkpoint)?;
        self.of_key.account(&self.checkpoint, address)
    }
}
