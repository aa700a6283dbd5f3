//! Rewriting the bytes of an exchange, so that its signatures still hold but its shape is one that no honest node sends.
//!
//! This knows the wire format for itself, as an attacker would, and shares no code with the nodes' decoder.

use fastset_protocol::{Address, Digest, Message, Signature, Vote, merkle::Tree};
use serde::{Deserialize, Serialize};

/// In a request and in a reply, the tag of a body whose first field is a list of certificates.
const WORK_TAG: u32 = 0;
const CERTIFICATES_TAG: u32 = 2;

/// Gives a number below the one given.
pub(crate) type Choose<'a> = &'a mut dyn FnMut(usize) -> usize;

#[derive(Clone, Serialize, Deserialize)]
struct Batch {
    validator: Address,
    height: u64,
    signature: Signature,
    leaves: Vec<Digest>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Ballot {
    Batched { batch: usize, index: usize },
    Proven(Vote),
}

#[derive(Clone, Serialize, Deserialize)]
struct Certificate {
    message: Message,
    signature: Signature,
    round: u32,
    ballots: Vec<Ballot>,
}

/// The start of an exchange that carries certificates.
#[derive(Serialize, Deserialize)]
struct Exchange {
    version: u8,
    batches: Vec<Batch>,
    tag: u32,
    certificates: Vec<Certificate>,
}

/// Reshapes a request for work, unless it has no certificate.
pub(crate) fn request(bytes: &[u8], choose: Choose) -> Option<Vec<u8>> {
    reshape(bytes, WORK_TAG, choose)
}

/// Reshapes a reply, unless it has no certificate.
pub(crate) fn reply(bytes: &[u8], choose: Choose) -> Option<Vec<u8>> {
    reshape(bytes, CERTIFICATES_TAG, choose)
}

fn reshape(bytes: &[u8], tag: u32, choose: Choose) -> Option<Vec<u8>> {
    let (mut exchange, rest) = postcard::take_from_bytes::<Exchange>(bytes).ok()?;
    if exchange.tag != tag || exchange.certificates.is_empty() {
        return None;
    }
    // Whatever is left out comes later, in its true shape.
    let kept = choose(exchange.certificates.len());
    exchange.certificates.swap(0, kept);
    exchange.certificates.truncate(1 + choose(2) * choose(exchange.certificates.len()));
    for certificate in 0..exchange.certificates.len() {
        for ballot in 0..exchange.certificates[certificate].ballots.len() {
            exchange.reshape_ballot(certificate, ballot, choose);
        }
        let ballots = &mut exchange.certificates[certificate].ballots;
        match choose(8) {
            0 => ballots.reverse(),
            1 => ballots.extend(ballots.first().cloned()),
            _ => {}
        }
    }
    let mut bytes = postcard::to_stdvec(&exchange).ok()?;
    bytes.extend(rest);
    Some(bytes)
}

impl Exchange {
    /// Gives one vote a batch of its own, with the true root and mostly with fewer leaves.
    fn reshape_ballot(&mut self, certificate: usize, ballot: usize, choose: Choose) {
        let ballot = &mut self.certificates[certificate].ballots[ballot];
        let Ballot::Batched { batch, index } = *ballot else { return };
        let Some(batch) = self.batches.get(batch).cloned() else { return };
        let mut shapes = shapes(&batch.leaves, index);
        if shapes.is_empty() {
            return;
        }
        let (leaves, index) = shapes.swap_remove(choose(shapes.len()));
        let Batch { validator, height, signature, .. } = batch;
        *ballot = match Tree::new(leaves.clone()).filter(|_| choose(4) == 0) {
            Some(tree) => {
                let path = tree.path(index as u32);
                Ballot::Proven(Vote {
                    validator,
                    height,
                    index: index as u32,
                    size: leaves.len() as u32,
                    path,
                    signature,
                })
            }
            None => {
                self.batches.push(Batch { leaves, ..batch });
                Ballot::Batched { batch: self.batches.len() - 1, index }
            }
        };
    }
}

/// The shorter lists of leaves that have the same root and keep the leaf at `index`, each with that leaf's new index.
/// Each replaces the leaves before some point, or after one, or both, by the root of their own tree.
fn shapes(leaves: &[Digest], index: usize) -> Vec<(Vec<Digest>, usize)> {
    let root = |leaves: &[Digest]| Tree::new(leaves.to_vec()).map(|tree| tree.root());
    let mut shapes = Vec::new();
    for start in 0..=index {
        for end in index + 1..=leaves.len() {
            let before = Vec::from_iter(root(&leaves[..start]));
            let shape = [&before[..], &leaves[start..end], root(&leaves[end..]).as_slice()].concat();
            if shape.len() < leaves.len() && root(&shape) == root(leaves) {
                shapes.push((shape, before.len() + index - start));
            }
        }
    }
    shapes
}
