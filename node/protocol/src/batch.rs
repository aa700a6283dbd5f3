//! Batched checks of senders' and verifiers' signatures.
//!
//! A signature gets one verdict, alone and in any batch: that of the cofactored rule. A group passes only if all of
//! its signatures meet that rule, and a signature is called bad only after it has been checked by itself.
//!
//! Votes never come here, as they are held to the strict rule.

use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use quick_cache::sync::Cache;

use crate::{Address, Digest, Signature, Verification, key, message};

/// Beyond this size a batch saves little more, and a bad signature spoils more work.
const LARGE_GROUP: usize = 1024;
/// A failed group is cut into groups of this size, and those that fail again are checked singly. So one bad
/// signature costs its group about twice the work, and no input costs more than three checks a signature.
const SMALL_GROUP: usize = 32;

/// Signers' keys as curve points. Decoding a key is about a fifth of a batched check, and signers come back.
#[derive(Clone)]
pub struct KeyCache(Arc<Cache<Address, VerifyingKey>>);

impl KeyCache {
    /// Each key takes about 270 bytes.
    pub fn new(keys: usize) -> Self {
        Self(Arc::new(Cache::new(keys)))
    }

    fn public_key(&self, signer: &Address) -> Option<VerifyingKey> {
        self.0.get(signer).or_else(|| key::public_key(signer).inspect(|&key| self.0.insert(*signer, key)))
    }
}

/// Signatures to be checked together. Each carries a tag, by which the bad ones are reported.
#[derive(Default)]
pub struct SignatureBatch {
    tags: Vec<usize>,
    texts: Vec<String>,
    signatures: Vec<Signature>,
    keys: Vec<VerifyingKey>,
    bad: Vec<usize>,
    cache: Option<KeyCache>,
}

impl SignatureBatch {
    /// An empty batch that looks its keys up in this cache.
    pub fn with_cache(cache: &KeyCache) -> Self {
        Self { cache: Some(cache.clone()), ..Self::default() }
    }

    /// Adds the signature by which `signer` sends the message `id`.
    pub fn add_sender(&mut self, tag: usize, id: &Digest, signer: &Address, signature: &Signature) {
        self.add(tag, message::send_text(id), signer, signature);
    }

    /// Adds a verifier's signature on the message `id`.
    pub fn add_verifier(&mut self, tag: usize, id: &Digest, verification: &Verification) {
        self.add(tag, message::verify_text(id), &verification.address, &verification.signature);
    }

    fn add(&mut self, tag: usize, text: String, signer: &Address, signature: &Signature) {
        let key = self.cache.as_ref().map_or_else(|| key::public_key(signer), |cache| cache.public_key(signer));
        let Some(key) = key else { return self.bad.push(tag) };
        self.tags.push(tag);
        self.texts.push(text);
        self.signatures.push(*signature);
        self.keys.push(key);
    }

    /// The tags of the signatures that do not hold.
    pub fn bad_tags(mut self) -> Vec<usize> {
        let texts: Vec<&[u8]> = self.texts.iter().map(String::as_bytes).collect();
        let holds = |start: usize, end: usize| match end - start {
            1 => key::verifies_cofactored(&self.keys[start], texts[start], &self.signatures[start]),
            _ => key::all_verify_cofactored(&self.keys[start..end], &texts[start..end], &self.signatures[start..end]),
        };
        let mut suspects = vec![(0, texts.len())];
        for (level, size) in [LARGE_GROUP, SMALL_GROUP, 1].into_iter().enumerate() {
            let groups = |(start, end): (usize, usize)| {
                let known_bad = level > 0 && end - start <= size;
                (start..end).step_by(size).map(move |from| (from, end.min(from + size), known_bad))
            };
            let failed = suspects.into_iter().flat_map(groups).filter(|&(from, to, bad)| bad || !holds(from, to));
            suspects = failed.map(|(from, to, _)| (from, to)).collect();
        }
        self.bad.extend(suspects.into_iter().map(|(index, _)| self.tags[index]));
        self.bad
    }
}
