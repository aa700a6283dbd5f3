//! Votes as they are held in memory, sent and stored: each batch once, however many certificates use it.

use std::sync::Arc;

use fastset_protocol::{Address, Committee, Digest, SecretKey, Signature, SignedRoot, Vote, merkle};
use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use smallvec::SmallVec;

use crate::limits::MAX_BATCH_VOTES;

const REMEMBERED_SIGNERS: usize = 16;

/// All the votes that one validator cast in one commit. The signed root is always the tree's.
#[derive(Debug)]
pub struct VoteBatch {
    signed: SignedRoot,
    tree: merkle::Tree,
}

/// What fixes a batch's content. The root alone does not: anyone can replace two sibling leaves by their parent, and
/// get a shorter batch with the same root. The size fixes the tree's shape, and with it the root fixes every leaf.
pub(crate) type BatchKey = (SignedRoot, usize);

impl VoteBatch {
    /// Signs these leaves, unless there are none.
    pub fn sign(network: &Digest, leaves: Vec<Digest>, height: u64, key: &SecretKey) -> Option<Arc<Self>> {
        Self::sign_by(leaves, |root| SignedRoot::sign(network, root, height, key))
    }

    pub(crate) fn sign_by(leaves: Vec<Digest>, sign: impl FnOnce(Digest) -> SignedRoot) -> Option<Arc<Self>> {
        let tree = merkle::Tree::new(leaves)?;
        Some(Arc::new(Self { signed: sign(tree.root()), tree }))
    }

    /// A batch as it was sent or stored, unless it is empty or too large. Its signature is not checked.
    pub(crate) fn from_parts(
        validator: Address,
        height: u64,
        signature: Signature,
        leaves: Vec<Digest>,
    ) -> Option<Self> {
        let tree = (leaves.len() <= MAX_BATCH_VOTES).then(|| merkle::Tree::new(leaves))??;
        Some(Self { signed: SignedRoot { validator, root: tree.root(), height, signature }, tree })
    }

    pub(crate) fn signed_root(&self) -> &SignedRoot {
        &self.signed
    }

    pub(crate) fn key(&self) -> BatchKey {
        (self.signed, self.size())
    }

    pub(crate) fn leaves(&self) -> &[Digest] {
        self.tree.leaves()
    }

    pub(crate) fn size(&self) -> usize {
        self.tree.leaves().len()
    }
}

impl Serialize for VoteBatch {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        (self.signed.validator, self.signed.height, self.signed.signature, self.tree.leaves()).serialize(out)
    }
}

impl<'de> Deserialize<'de> for VoteBatch {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (validator, height, signature, leaves) = <(Address, u64, Signature, Vec<Digest>)>::deserialize(input)?;
        Self::from_parts(validator, height, signature, leaves)
            .ok_or_else(|| de::Error::custom("a batch of votes is empty or too large"))
    }
}

/// One vote, which nobody may have checked yet.
#[derive(Clone, Debug)]
pub struct Ballot(Form);

#[derive(Clone, Debug)]
enum Form {
    Batched(Arc<VoteBatch>, u32),
    Proven(Arc<Vote>),
}

impl Ballot {
    /// The vote at `index` in a batch, if the batch is that long.
    pub fn in_batch(batch: Arc<VoteBatch>, index: u32) -> Option<Self> {
        ((index as usize) < batch.size()).then_some(Self(Form::Batched(batch, index)))
    }

    /// The vote for `leaf` in a batch, which is expected at `index`.
    pub(crate) fn for_leaf(batch: Arc<VoteBatch>, index: u32, leaf: &Digest) -> Option<Self> {
        let leaves = batch.tree.leaves();
        let is_expected = leaves.get(index as usize) == Some(leaf);
        let index = if is_expected { index } else { leaves.iter().position(|other| other == leaf)? as u32 };
        Some(Self(Form::Batched(batch, index)))
    }

    /// The index in the committee of the validator who cast this vote for `leaf`, if one did.
    pub fn voter(&self, leaf: &Digest, committee: &Committee) -> Option<usize> {
        match &self.0 {
            Form::Batched(batch, index) => {
                (batch.tree.leaves()[*index as usize] == *leaf).then(|| committee.signer_of(&batch.signed))?
            }
            Form::Proven(vote) => {
                let Vote { validator, height, signature, .. } = **vote;
                let root = merkle::root_of(*leaf, vote.index, vote.size, &vote.path)?;
                committee.signer_of(&SignedRoot { validator, root, height, signature })
            }
        }
    }

    /// Who the vote says cast it, and at what height.
    pub(crate) fn cast_by(&self) -> (Address, u64) {
        match &self.0 {
            Form::Batched(batch, _) => (batch.signed.validator, batch.signed.height),
            Form::Proven(vote) => (vote.validator, vote.height),
        }
    }

    /// The vote with its proof, as a certificate shows it.
    pub fn to_vote(&self) -> Vote {
        match &self.0 {
            Form::Batched(batch, index) => {
                let SignedRoot { validator, height, signature, .. } = batch.signed;
                let path = batch.tree.path(*index);
                Vote { validator, height, index: *index, size: batch.size() as u32, path, signature }
            }
            Form::Proven(vote) => Vote::clone(vote),
        }
    }

    /// Lets go of the batch, which can be hundreds of times the size of the proof. Call it on a vote that must wait.
    pub fn detach(&mut self) {
        if matches!(self.0, Form::Batched(..)) {
            *self = self.to_vote().into();
        }
    }

    /// Writes this vote as a reference where `number_of` has a number for its batch, and with its proof otherwise.
    pub(crate) fn encode(&self, number_of: impl FnOnce(&Arc<VoteBatch>) -> Option<u64>) -> EncodedVote {
        if let Form::Batched(batch, index) = &self.0
            && let Some(batch) = number_of(batch)
        {
            return EncodedVote::Batched { batch, index: *index };
        }
        EncodedVote::Proven(Box::new(self.to_vote()))
    }
}

impl From<Vote> for Ballot {
    fn from(vote: Vote) -> Self {
        Self(Form::Proven(Arc::new(vote)))
    }
}

/// Checks many votes in a row. Those share few batches, so it remembers who signed the last of those.
pub struct VoteChecker<'a> {
    pub(crate) committee: &'a Committee,
    signers: SmallVec<[(Arc<VoteBatch>, Option<usize>); REMEMBERED_SIGNERS]>,
}

impl<'a> VoteChecker<'a> {
    pub fn new(committee: &'a Committee) -> Self {
        Self { committee, signers: SmallVec::new() }
    }

    /// What [`Ballot::voter`] gives.
    pub fn voter(&mut self, ballot: &Ballot, leaf: &Digest) -> Option<usize> {
        let Form::Batched(batch, index) = &ballot.0 else { return ballot.voter(leaf, self.committee) };
        if batch.leaves()[*index as usize] != *leaf {
            return None;
        }
        if let Some((_, signer)) = self.signers.iter().rev().find(|(known, _)| Arc::ptr_eq(known, batch)) {
            return *signer;
        }
        if self.signers.len() == REMEMBERED_SIGNERS {
            self.signers.remove(0);
        }
        let signer = self.committee.signer_of(&batch.signed);
        self.signers.push((batch.clone(), signer));
        signer
    }
}

/// A vote on the wire or on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum EncodedVote {
    Batched { batch: u64, index: u32 },
    Proven(Box<Vote>),
}

impl EncodedVote {
    pub(crate) fn decode(self, batch_of: impl FnOnce(u64) -> Option<Arc<VoteBatch>>) -> Option<Ballot> {
        match self {
            Self::Batched { batch, index } => Ballot::in_batch(batch_of(batch)?, index),
            Self::Proven(vote) => Some(Ballot::from(*vote)),
        }
    }
}

/// The batches that take no more than `slack` times the room of these votes' separate proofs, in order of first use.
///
/// So a faulty validator cannot make others carry a huge batch for the sake of one vote in it.
pub(crate) fn worth_sharing<'a>(ballots: impl Iterator<Item = &'a Ballot>, slack: usize) -> Vec<Arc<VoteBatch>> {
    let mut uses: Vec<(&Arc<VoteBatch>, usize)> = Vec::new();
    let mut places = HashMap::default();
    for ballot in ballots {
        if let Form::Batched(batch, _) = &ballot.0 {
            let place = *places.entry(Arc::as_ptr(batch)).or_insert(uses.len());
            if place == uses.len() {
                uses.push((batch, 0));
            }
            uses[place].1 += 1;
        }
    }
    // In hashes: a proof is its path, and about three for the validator and the signature.
    let pays = |batch: &VoteBatch, uses| {
        batch.size() > 1 && batch.size() <= uses * slack * (batch.size().ilog2() as usize + 3)
    };
    uses.into_iter().filter(|(batch, uses)| pays(batch, *uses)).map(|(batch, _)| batch.clone()).collect()
}
