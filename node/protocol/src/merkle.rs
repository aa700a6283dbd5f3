//! The Merkle trees that let one signature vote for many messages, or vouch for a whole state (RFC 9162, section 2.1).

use crate::Digest;

/// The hash of the leaf that votes for the message `id` in `round`.
pub fn leaf(id: &Digest, round: u32) -> Digest {
    Digest::of_parts(&[&[0], &id.0, &round.to_be_bytes()])
}

fn node(left: &Digest, right: &Digest) -> Digest {
    let mut bytes = [1; 65];
    bytes[1..33].copy_from_slice(&left.0);
    bytes[33..].copy_from_slice(&right.0);
    Digest::of(&bytes)
}

/// A tree with all its nodes, so that any inclusion proof can be read off it.
#[derive(Debug)]
pub struct Tree {
    /// From the leaves up. A node without a sibling rises unchanged, which gives the RFC's shape.
    levels: Vec<Vec<Digest>>,
}

impl Tree {
    /// The tree over these leaf hashes, unless there are none.
    pub fn new(leaves: Vec<Digest>) -> Option<Self> {
        let above = |level: &Vec<Digest>| {
            let join = |pair: &[Digest]| pair.get(1).map_or(pair[0], |right| node(&pair[0], right));
            (level.len() > 1).then(|| level.chunks(2).map(join).collect())
        };
        (!leaves.is_empty()).then(|| Self { levels: std::iter::successors(Some(leaves), above).collect() })
    }

    pub fn root(&self) -> Digest {
        self.levels[self.levels.len() - 1][0]
    }

    pub fn leaves(&self) -> &[Digest] {
        &self.levels[0]
    }

    /// The inclusion proof of a leaf, from the leaf upwards.
    pub fn path(&self, index: u32) -> Vec<Digest> {
        self.path_of_subtree(0, index as usize)
    }

    /// The inclusion proof of the subtree at this index, among those that have 2^`height` leaves.
    #[doc(hidden)]
    pub fn path_of_subtree(&self, height: u32, index: usize) -> Vec<Digest> {
        let levels = self.levels.iter().skip(height as usize).enumerate();
        levels.filter_map(|(above, level)| level.get((index >> above) ^ 1).copied()).collect()
    }
}

/// The root that an inclusion proof leads to, unless the path does not fit a tree of this size.
pub fn root_of(leaf: Digest, index: u32, size: u32, path: &[Digest]) -> Option<Digest> {
    root_of_large(leaf, index.into(), size.into(), path)
}

/// The same for a tree that may have over 2^32 leaves, as a state's may.
pub fn root_of_large(leaf: Digest, mut index: u64, mut size: u64, path: &[Digest]) -> Option<Digest> {
    if index >= size {
        return None;
    }
    let (mut hash, mut path) = (leaf, path.iter());
    while size > 1 {
        if index % 2 == 1 {
            hash = node(path.next()?, &hash);
        } else if index + 1 < size {
            hash = node(&hash, path.next()?);
        }
        (index, size) = (index / 2, size.div_ceil(2));
    }
    path.next().is_none().then_some(hash)
}
