//! The validators of a network, and the check of their signatures.

use std::{fmt, sync::Arc};

use ed25519_dalek::VerifyingKey;
use quick_cache::sync::Cache;

use crate::{
    Address, Certificate, Checkpoint, CheckpointError, CheckpointSignature, Digest, GenesisError, SecretKey,
    SignedRoot, certificate::vote_text, key,
};

/// The largest committee.
pub const MAX_VALIDATORS: usize = 64;
/// How many good vote signatures a committee remembers.
const CHECKED_ROOTS: usize = 8192;

/// Why a certificate is not one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertificateError {
    #[error("the certificate is for the network {found}, and this is {expected}")]
    WrongNetwork { found: Digest, expected: Digest },
    #[error("the certificate has {votes} votes, and the network has only {validators} validators")]
    TooManyVotes { votes: usize, validators: usize },
    #[error("{good} distinct validators have a good vote for this message, and a certificate needs {quorum}")]
    NoQuorum { good: usize, quorum: usize },
}

/// All that is needed to check a certificate offline. Clones share their memory of checked signatures.
#[derive(Clone)]
pub struct Committee(Arc<Members>);

struct Members {
    network: Digest,
    validators: Vec<Address>,
    keys: Vec<VerifyingKey>,
    faults: usize,
    checked: Cache<SignedRoot, ()>,
}

impl Committee {
    /// A committee that tolerates `faults` Byzantine members, which takes at least `3 * faults + 1`.
    pub fn new(network: Digest, validators: Vec<Address>, faults: usize) -> Result<Self, GenesisError> {
        let size = validators.len();
        if size > MAX_VALIDATORS {
            return Err(GenesisError::TooManyValidators(size));
        }
        if size <= faults.saturating_mul(3) {
            return Err(GenesisError::TooFewValidators { validators: size, faults });
        }
        if let Some(twice) = (1..size).find(|&index| validators[..index].contains(&validators[index])) {
            return Err(GenesisError::Repeated(validators[twice]));
        }
        let key_of = |address: &Address| key::public_key(address).ok_or(GenesisError::NotAKey(*address));
        let keys = validators.iter().map(key_of).collect::<Result<_, _>>()?;
        Ok(Self(Arc::new(Members { network, validators, keys, faults, checked: Cache::new(CHECKED_ROOTS) })))
    }

    pub(crate) fn with_own_checks(&self) -> Self {
        let Members { network, faults, .. } = *self.0;
        let (validators, keys) = (self.0.validators.clone(), self.0.keys.clone());
        Self(Arc::new(Members { network, validators, keys, faults, checked: Cache::new(CHECKED_ROOTS) }))
    }

    /// The id of the network.
    pub fn network(&self) -> Digest {
        self.0.network
    }

    pub fn validators(&self) -> &[Address] {
        &self.0.validators
    }

    /// n.
    pub fn size(&self) -> usize {
        self.0.validators.len()
    }

    /// f: how many validators may be Byzantine.
    pub fn faults(&self) -> usize {
        self.0.faults
    }

    /// n - f. Two quorums share at least f + 1 validators at every n, which 2f + 1 does not give at n = 5.
    pub fn quorum(&self) -> usize {
        self.size() - self.faults()
    }

    /// How many votes of one round let a validator skip the time, `verify` and `admit` checks: max(f + 1, n - 3f).
    pub fn endorsement(&self) -> usize {
        (self.faults() + 1).max(self.size() - 3 * self.faults())
    }

    pub fn index_of(&self, validator: &Address) -> Option<usize> {
        self.0.validators.iter().position(|member| member == validator)
    }

    /// The index of the validator who signed this root, if one did.
    pub fn signer_of(&self, signed: &SignedRoot) -> Option<usize> {
        let index = self.index_of(&signed.validator)?;
        if self.0.checked.get(signed).is_none() {
            let text = vote_text(&self.0.network, &signed.root, signed.height);
            key::verifies(&self.0.keys[index], text.as_bytes(), &signed.signature).then_some(())?;
            self.0.checked.insert(*signed, ());
        }
        Some(index)
    }

    /// Signs a root, and remembers it as good, so that a validator need not check its own votes in certificates.
    pub fn sign_root(&self, root: Digest, height: u64, validator: &SecretKey) -> SignedRoot {
        let signed = SignedRoot::sign(&self.0.network, root, height, validator);
        self.0.checked.insert(signed, ());
        signed
    }

    /// Checks a certificate, and returns the id of the message that it makes final.
    pub fn check(&self, certificate: &Certificate) -> Result<Digest, CertificateError> {
        let Certificate { message, round, votes, .. } = certificate;
        if message.network != self.network() {
            return Err(CertificateError::WrongNetwork { found: message.network, expected: self.network() });
        }
        if votes.len() > self.size() {
            return Err(CertificateError::TooManyVotes { votes: votes.len(), validators: self.size() });
        }
        let id = message.id();
        let voters = votes.iter().filter_map(|vote| self.signer_of(&vote.signed_root(&id, *round)?));
        let good = voters.fold(0u64, |set, index| set | 1 << index).count_ones() as usize;
        if good < self.quorum() {
            return Err(CertificateError::NoQuorum { good, quorum: self.quorum() });
        }
        Ok(id)
    }

    /// Checks that n - f validators have signed a checkpoint.
    pub fn check_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), CheckpointError> {
        let Checkpoint { epoch, signatures, .. } = checkpoint;
        if *epoch != self.network() {
            return Err(CheckpointError::WrongEpoch { found: *epoch, expected: self.network() });
        }
        if signatures.len() > self.size() {
            return Err(CheckpointError::TooManySignatures { signatures: signatures.len(), validators: self.size() });
        }
        let signers = signatures.iter().filter_map(|signature| self.signer_of_checkpoint(checkpoint, signature));
        let good = signers.fold(0u64, |set, index| set | 1 << index).count_ones() as usize;
        if good < self.quorum() {
            return Err(CheckpointError::NoQuorum { good, quorum: self.quorum() });
        }
        Ok(())
    }

    /// The index of the validator who made this signature on a checkpoint, if one did.
    pub fn signer_of_checkpoint(&self, checkpoint: &Checkpoint, signed: &CheckpointSignature) -> Option<usize> {
        let index = self.index_of(&signed.validator)?;
        key::verifies(&self.0.keys[index], checkpoint.text().as_bytes(), &signed.signature).then_some(index)
    }
}

impl fmt::Debug for Committee {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Committee({}, n = {}, f = {})", self.network(), self.size(), self.faults())
    }
}
