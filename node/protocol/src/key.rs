//! Ed25519 keys, and the two rules by which a signature is checked.

use std::{fmt, str::FromStr};

use curve25519_dalek::{
    EdwardsPoint, Scalar, constants::ED25519_BASEPOINT_POINT, edwards::CompressedEdwardsY,
    traits::VartimeMultiscalarMul,
};
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha512};

use crate::{Address, HexError, Kind, Signature};

/// A user's or a validator's private key. Its text form is the seed in hex.
#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    /// A new key from the operating system's random source.
    pub fn generate() -> std::io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(std::io::Error::other)?;
        Ok(Self::from_seed(seed))
    }

    pub fn address(&self) -> Address {
        Address::new(Kind::User, self.0.verifying_key().to_bytes())
    }

    /// The seed in hex, as a key file holds it.
    pub fn to_hex(&self) -> String {
        const_hex::encode(self.0.as_bytes())
    }

    pub(crate) fn sign(&self, text: &str) -> Signature {
        Signature(self.0.sign(text.as_bytes()).to_bytes())
    }
}

impl FromStr for SecretKey {
    type Err = HexError;
    fn from_str(text: &str) -> Result<Self, HexError> {
        crate::hex::parse(text).map(Self::from_seed)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "SecretKey({})", self.address())
    }
}

/// The key of a user, unless it is off the curve or of small order: anyone can sign for such a key.
pub(crate) fn public_key(address: &Address) -> Option<VerifyingKey> {
    let key = (address.kind() == Kind::User).then(|| VerifyingKey::from_bytes(address.body()).ok())??;
    (!key.is_weak()).then_some(key)
}

/// The strict rule, for everything that is never checked in a batch: votes, reports, closes and retries.
pub(crate) fn verifies(key: &VerifyingKey, text: &[u8], signature: &Signature) -> bool {
    key.verify_strict(text, &ed25519_dalek::Signature::from_bytes(&signature.0)).is_ok()
}

pub(crate) fn signed_by(address: &Address, text: &str, signature: &Signature) -> bool {
    public_key(address).is_some_and(|key| verifies(&key, text.as_bytes(), signature))
}

/// The cofactored rule of RFC 8032, section 5.1.7, for senders and verifiers: `[8]([s]B - R - [k]A)` is the identity.
///
/// A key's holder can craft a signature whose equation is off by a point of small order. The strict rule refuses it,
/// but a batch check cannot do so reliably. This rule takes it alone and in any batch, so the verdict is always one.
pub(crate) fn verifies_cofactored(key: &VerifyingKey, text: &[u8], signature: &Signature) -> bool {
    Equation::new(key, text, signature).is_some_and(|Equation { commitment, response, challenge }| {
        let expected = EdwardsPoint::vartime_double_scalar_mul_basepoint(&challenge, &-key.to_edwards(), &response);
        (expected - commitment).is_small_order()
    })
}

/// The cofactored rule for many signatures at once: it checks a sum of their equations, each times a weight.
///
/// The weights have 128 bits, and come from a hash of every equation. So nobody can make the errors of bad signatures
/// cancel. `ed25519_dalek::verify_batch` does the same without the cofactor, and with a far slower hash.
pub(crate) fn all_verify_cofactored(keys: &[VerifyingKey], texts: &[&[u8]], signatures: &[Signature]) -> bool {
    let equation = |index: usize| Equation::new(&keys[index], texts[index], &signatures[index]);
    let Some(equations) = (0..keys.len()).map(equation).collect::<Option<Vec<_>>>() else { return false };
    // A challenge is itself a hash of its commitment, its key and its text.
    let mut terms: Vec<&[u8]> = vec![b"fastset/1 batch\n"];
    for Equation { challenge, response, .. } in &equations {
        terms.extend([&challenge.as_bytes()[..], response.as_bytes()]);
    }
    let seed = crate::sha256::hash(&terms);

    let mut scalars = Vec::with_capacity(2 * keys.len() + 1);
    let mut points = Vec::with_capacity(2 * keys.len() + 1);
    let mut responses = Scalar::ZERO;
    for (index, (equation, key)) in (0u64..).zip(equations.iter().zip(keys)) {
        let hash = crate::sha256::hash(&[&seed, &index.to_le_bytes()]);
        let weight = Scalar::from(u128::from_le_bytes(hash.as_chunks().0[0]));
        responses += weight * equation.response;
        scalars.extend([weight, weight * equation.challenge]);
        points.extend([equation.commitment, key.to_edwards()]);
    }
    scalars.push(-responses);
    points.push(ED25519_BASEPOINT_POINT);
    EdwardsPoint::vartime_multiscalar_mul(&scalars, &points).is_small_order()
}

/// The terms of `[s]B = R + [k]A` that a signature gives: R, s and k.
struct Equation {
    commitment: EdwardsPoint,
    response: Scalar,
    challenge: Scalar,
}

impl Equation {
    /// There is none if the signature's halves are not a point and a reduced scalar.
    fn new(key: &VerifyingKey, text: &[u8], signature: &Signature) -> Option<Self> {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        let hash = Sha512::new().chain_update(signature.r_bytes()).chain_update(key.as_bytes()).chain_update(text);
        Some(Self {
            commitment: CompressedEdwardsY(*signature.r_bytes()).decompress()?,
            response: Scalar::from_canonical_bytes(*signature.s_bytes()).into_option()?,
            challenge: Scalar::from_bytes_mod_order_wide(&hash.finalize().into()),
        })
    }
}

pub(crate) fn signed_cofactored_by(address: &Address, text: &str, signature: &Signature) -> bool {
    public_key(address).is_some_and(|key| verifies_cofactored(&key, text.as_bytes(), signature))
}
