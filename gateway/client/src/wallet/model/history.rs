//! What a gateway keeps of the lane's history, and the proofs that it gives for the rest, true or not.

use fastset_protocol::{Address, Checkpoint, Digest, KeyProof, Leaf, Proof, ProvedLeaf, SecretKey, merkle::Tree};
use rand::{RngExt, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use super::{
    owner,
    validators::{Validators, key},
};

/// A stranger's nonce in every checkpoint, which is beyond any that the owner reaches.
const STRANGERS_NONCE: u64 = 1000;

/// The default is an honest gateway that keeps everything.
#[derive(Clone, Copy, Debug, Default)]
pub struct History {
    /// All but this many of the last certificates are pruned.
    pub keeps: Option<usize>,
    /// Even a nonce that is unused is called pruned.
    pub calls_all_pruned: bool,
    pub proof: Shown,
}

/// What the wallet gets when it asks for a proof.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Shown {
    #[default]
    Latest,
    /// A true proof from this many messages ago.
    Stale(usize),
    Nothing,
    /// A true proof of a stranger's account.
    Strangers,
    /// The lie, in a checkpoint that only f validators have signed, each of them many times.
    Unsigned(Lie),
    /// The lie, beside a true checkpoint.
    Grafted(Lie),
}

/// What a forged leaf says of the nonce that the wallet has asked about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lie {
    /// The message that was sent last has used it.
    Settled,
    Superseded,
    LongAgo,
}

impl History {
    /// An honest gateway that has pruned every certificate.
    pub const PRUNED: Self = Self { keeps: Some(0), calls_all_pruned: false, proof: Shown::Latest };

    pub fn draw(random: &mut ChaCha8Rng) -> Self {
        let keeps = *[None, Some(0), Some(0), Some(0), Some(1), Some(2)].choose(random).unwrap();
        if random.random_bool(0.6) {
            return Self { keeps, ..Self::default() };
        }
        let proof = *Shown::all().choose(random).unwrap();
        Self { keeps, calls_all_pruned: random.random_bool(0.5), proof }
    }

    /// Whether a true proof stands in for every certificate that is gone.
    pub fn is_honest(&self) -> bool {
        !self.calls_all_pruned && self.proof == Shown::Latest
    }

    /// Whether the certificate of a nonce is said to be pruned, when the lane has used so many.
    pub fn has_pruned(&self, nonce: u64, used: u64) -> bool {
        self.calls_all_pruned || self.keeps.is_some_and(|keeps| nonce + (keeps as u64) < used)
    }

    /// The owner's proof. Forgeries are aimed at the nonce that was `asked` for, and the message that was `sent` last.
    pub fn proof(&self, validators: &Validators, asked: u64, sent: Option<Digest>) -> Option<Proof> {
        let own = owner().address();
        // The balance is false too, so that no forgery is true by chance.
        let forge = |nonce, last_id| Leaf::Account { address: own, balance: 2, nonce, last_id };
        let false_leaf = |lie| match lie {
            Lie::Settled => forge(asked + 1, sent),
            Lie::Superseded => forge(asked + 1, Some(Digest([7; 32]))),
            Lie::LongAgo => forge(asked + 2, Some(Digest([7; 32]))),
        };
        let committee = validators.network.committee();
        let quorum = Vec::from_iter(0..committee.quorum());
        let latest = true_leaf(validators, 0);
        Some(match self.proof {
            Shown::Nothing => return None,
            Shown::Latest => prove(validators, latest, own, &quorum),
            Shown::Stale(age) => prove(validators, true_leaf(validators, age), own, &quorum),
            Shown::Strangers => prove(validators, latest, stranger(), &quorum),
            Shown::Unsigned(lie) => {
                let faulty = Vec::from_iter((0..committee.faults()).cycle().take(committee.size()));
                prove(validators, false_leaf(lie), own, &faulty)
            }
            Shown::Grafted(lie) => {
                let mut proof = prove(validators, latest, own, &quorum);
                proof.of_key.leaf = false_leaf(lie);
                proof
            }
        })
    }
}

impl Shown {
    pub fn all() -> Vec<Self> {
        let lies = [Lie::Settled, Lie::Superseded, Lie::LongAgo];
        let true_ones = [Self::Latest, Self::Stale(1), Self::Stale(2), Self::Nothing, Self::Strangers];
        true_ones.into_iter().chain(lies.map(Self::Unsigned)).chain(lies.map(Self::Grafted)).collect()
    }
}

fn stranger() -> Address {
    SecretKey::from_seed([3; 32]).address()
}

/// An account's true leaf. The wallet reads no balance, so each has the same.
fn leaf(address: Address, nonce: u64, last_id: Option<Digest>) -> Leaf {
    Leaf::Account { address, balance: 1, nonce, last_id }
}

/// The owner's leaf as it was `age` messages ago.
fn true_leaf(validators: &Validators, age: usize) -> Leaf {
    let settled = &validators.settled[..validators.settled.len().saturating_sub(age)];
    leaf(owner().address(), settled.len() as u64, settled.last().map(|certificate| certificate.message.id()))
}

/// Proves one account of a state that holds the owner's leaf and a stranger's, under these validators' signatures.
fn prove(validators: &Validators, owners_leaf: Leaf, account: Address, signers: &[usize]) -> Proof {
    let mut leaves = [owners_leaf, leaf(stranger(), STRANGERS_NONCE, Some(Digest([8; 32])))];
    leaves.sort_by_key(Leaf::key);
    let tree = Tree::new(leaves.iter().map(Leaf::hash).collect()).unwrap();
    let mut checkpoint = Checkpoint {
        epoch: validators.network.id(),
        time: 0,
        height: STRANGERS_NONCE + validators.nonce(),
        rows: leaves.len() as u64,
        root: tree.root(),
        signatures: Vec::new(),
    };
    signers.iter().for_each(|&index| checkpoint.sign(&key(index)));
    let is_wanted = |leaf: &Leaf| matches!(leaf, Leaf::Account { address, .. } if *address == account);
    let index = leaves.iter().position(is_wanted).unwrap();
    let proved = ProvedLeaf { leaf: leaves[index].clone(), index: index as u64, path: tree.path(index as u32) };
    Proof { checkpoint, of_key: KeyProof::new(proved, None, None) }
}
