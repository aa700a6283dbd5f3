//! Checkpoints, leaves and proofs: good ones, forged ones, and ones about something else.

use fastset_protocol::{merkle::Tree, *};
use serde_json::json;

const ALICE: &str = "fs1qz9g3c7awsylr90a2tdj6096t4ev5ecfhuwegysm7d6gsqd5pah4cudc5hu";

fn key(byte: u8) -> SecretKey {
    SecretKey::from_seed([byte; 32])
}

fn committee() -> Committee {
    Committee::new(Digest([7; 32]), (10..14).map(|byte| key(byte).address()).collect(), 1).unwrap()
}

fn address(number: u8) -> Address {
    Address::new(Kind::User, [number; 32])
}

fn account(number: u8) -> Leaf {
    Leaf::Account {
        address: address(number),
        balance: 100 + u128::from(number),
        nonce: 1,
        last_id: Some(Digest([1; 32])),
    }
}

/// A row whose value is its key.
fn row(key: &[u8]) -> Leaf {
    Leaf::Row { key: key.to_vec(), value_digest: Digest::of(key) }
}

struct State {
    leaves: Vec<Leaf>,
    tree: Tree,
    checkpoint: Checkpoint,
}

impl State {
    fn of(leaves: Vec<Leaf>) -> Self {
        let tree = Tree::new(leaves.iter().map(Leaf::hash).collect()).unwrap();
        let mut checkpoint = Checkpoint {
            epoch: committee().network(),
            time: 60_000,
            height: 5,
            rows: leaves.len() as u64,
            root: tree.root(),
            signatures: Vec::new(),
        };
        (10..13).for_each(|byte| checkpoint.sign(&key(byte)));
        Self { leaves, tree, checkpoint }
    }

    fn usual() -> Self {
        Self::of(vec![account(2), account(4), account(6), row(&[2]), row(&[2, 0])])
    }

    fn leaf(&self, index: usize) -> ProvedLeaf {
        ProvedLeaf { leaf: self.leaves[index].clone(), index: index as u64, path: self.tree.path(index as u32) }
    }

    /// Any leaf with any other, whether or not they prove anything.
    fn pair(&self, index: usize, next: Option<usize>) -> KeyProof {
        let value = match &self.leaves[index] {
            Leaf::Row { key, .. } => Some(&key[..]),
            Leaf::Account { .. } => None,
        };
        KeyProof::new(self.leaf(index), next.map(|next| self.leaf(next)), value)
    }

    /// Whether the proof shows the key to have a leaf, or to have none.
    fn shows(&self, proof: &KeyProof, key: &StateKey) -> Result<bool, ProofError> {
        match key {
            StateKey::Account(address) => proof.account(&self.checkpoint, address).map(|found| found.balance > 0),
            StateKey::Row(key) => proof.row(&self.checkpoint, key).map(|found| found.is_some()),
        }
    }
}

/// The hashes are from `sha256sum`.
#[test]
fn leaves_and_checkpoints_have_their_known_texts() {
    let unused = Leaf::Account { address: key(1).address(), balance: 997, nonce: 0, last_id: None };
    assert_eq!(unused.to_string(), format!("{ALICE} 997 0 {}", "0".repeat(64)));
    assert_eq!(unused.hash().to_string(), "b3777d7031bc9f8e314fc3b60851b88da961ec2e9fc4ffc97b7b9cda49b64ad4");
    assert_eq!(row(&[0xab]).to_string(), "ab 087d80f7f182dd44f184aa86ca34488853ebcc04f0c60d5294919a466b463831");
    let checkpoint = State::of(vec![unused.clone()]).checkpoint;
    assert_eq!(checkpoint.text(), format!("fastset/1 checkpoint {} 60000 5 1 {}", "07".repeat(32), unused.hash()));
}

#[test]
fn a_leaf_has_exactly_one_text() {
    let largest = Leaf::Account { address: address(1), balance: u128::MAX, nonce: u64::MAX, last_id: None };
    for leaf in [largest, account(2), row(&[]), row(&[0xab, 0])] {
        assert_eq!(leaf.to_string().parse(), Ok(leaf));
    }
    let id = "ab".repeat(32);
    let others = [
        String::new(),
        format!("{} 1 1 {id}", ALICE.to_uppercase()),
        format!("{ALICE} 01 1 {id}"),
        format!("{ALICE} +1 1 {id}"),
        format!("{ALICE} 1 18446744073709551616 {id}"),
        format!("{ALICE}  1 1 {id}"),
        format!("{ALICE} 1 1 {id} "),
        format!("{ALICE} 1 {id}"),
        format!("{ALICE} {id}"),
        format!("AB {id}"),
        format!("0xab {id}"),
        format!("abc {id}"),
        format!("ab {}", id.to_uppercase()),
    ];
    for text in others {
        assert!(text.parse::<Leaf>().is_err(), "{text}");
    }
}

#[test]
fn a_checkpoint_needs_a_quorum_of_distinct_members_on_exactly_its_text() {
    let good = State::usual().checkpoint;
    let check = |change: &dyn Fn(&mut Checkpoint)| {
        let mut checkpoint = good.clone();
        change(&mut checkpoint);
        committee().check_checkpoint(&checkpoint)
    };
    let only = |good| Err(CheckpointError::NoQuorum { good, quorum: 3 });
    assert_eq!(check(&|_| {}), Ok(()));
    assert_eq!(check(&|it| it.sign(&key(99))), Ok(()));
    assert_eq!(check(&|it| it.signatures.truncate(2)), only(2));
    assert_eq!(check(&|it| it.signatures[2] = it.signatures[0]), only(2));
    assert_eq!(check(&|it| it.signatures[2].validator = key(13).address()), only(2));
    let by_a_stranger = |it: &mut Checkpoint| {
        it.signatures.pop();
        it.sign(&key(99));
    };
    assert_eq!(check(&by_a_stranger), only(2));
    assert_eq!(check(&|it| it.time += 1), only(0));
    assert_eq!(check(&|it| it.height += 1), only(0));
    assert_eq!(check(&|it| it.rows -= 1), only(0));
    assert_eq!(check(&|it| it.root.0[0] ^= 1), only(0));
    assert!(matches!(check(&|it| it.epoch.0[0] ^= 1), Err(CheckpointError::WrongEpoch { .. })));
    let doubled = |it: &mut Checkpoint| it.signatures.extend_from_within(..);
    assert!(matches!(check(&doubled), Err(CheckpointError::TooManySignatures { .. })));
}

/// Every small state, every key in or around it, and every leaf or pair of true leaves that a liar could offer.
#[test]
fn true_leaves_can_show_the_truth_about_any_key_and_nothing_else() {
    let all = [account(2), account(4), account(6), row(&[2]), row(&[2, 0]), row(&[3])];
    let accounts = (1..=7).map(|number| StateKey::Account(address(number)));
    let rows = [&[][..], &[1, 9], &[2], &[2, 0], &[2, 0, 0], &[3], &[4]].map(|key| StateKey::Row(key.to_vec()));
    let keys: Vec<_> = accounts.chain(rows).collect();
    for subset in 1..1u32 << all.len() {
        let chosen = (0..all.len()).filter(|place| subset >> place & 1 == 1);
        let state = State::of(chosen.map(|place| all[place].clone()).collect());
        let size = state.leaves.len();
        for key in &keys {
            let found = state.leaves.binary_search_by_key(key, Leaf::key);
            let honest = match found {
                Ok(index) => state.pair(index, None),
                Err(0) => state.pair(0, None),
                Err(after) => state.pair(after - 1, (after < size).then_some(after)),
            };
            assert_eq!(state.shows(&honest, key), Ok(found.is_ok()), "{key:?} in {subset:b}");
            for index in 0..size {
                for next in (0..size).map(Some).chain([None]) {
                    let shown = state.shows(&state.pair(index, next), key);
                    let is_sound = shown == Ok(found.is_ok()) || shown == Err(ProofError::OtherKey);
                    assert!(is_sound, "{key:?} in {subset:b} by {index} and {next:?}: {shown:?}");
                }
            }
        }
    }
}

#[test]
fn a_forged_leaf_index_or_path_is_refused() {
    let state = State::usual();
    let forgeries: [fn(&mut KeyProof); 7] = [
        |proof| proof.leaf = Leaf::Account { address: address(4), balance: 1000, nonce: 1, last_id: None },
        |proof| proof.index = 0,
        |proof| proof.index += 8,
        |proof| proof.index = u64::MAX,
        |proof| proof.path[0].0[0] ^= 1,
        |proof| proof.path.truncate(2),
        |proof| proof.path.push(Digest([0; 32])),
    ];
    for forge in forgeries {
        let mut proof = state.pair(1, None);
        forge(&mut proof);
        assert_eq!(proof.account(&state.checkpoint, &address(4)), Err(ProofError::Path));
    }
    let of_another_state = State::of(vec![account(2), account(4)]).pair(1, None);
    assert_eq!(of_another_state.account(&state.checkpoint, &address(4)), Err(ProofError::Path));
}

#[test]
fn a_forged_neighbour_hides_no_account() {
    let state = State::usual();
    let renumbered = ProvedLeaf { index: 1, ..state.leaf(2) };
    let made_up = ProvedLeaf { leaf: account(5), ..state.leaf(1) };
    for next in [renumbered, made_up] {
        let proof = KeyProof::new(state.leaf(0), Some(next), None);
        assert_eq!(proof.account(&state.checkpoint, &address(4)), Err(ProofError::Path));
    }
}

#[test]
fn a_rows_value_must_be_the_one_that_its_leaf_hashes() {
    let state = State::usual();
    let mut proof = state.pair(3, None);
    assert_eq!(proof.row(&state.checkpoint, &[2]), Ok(Some(vec![2])));
    for value in [None, Some(""), Some("03"), Some("0200"), Some("zz")] {
        proof.value = value.map(str::to_owned);
        assert_eq!(proof.row(&state.checkpoint, &[2]), Err(ProofError::Value), "{value:?}");
    }
}

#[test]
fn a_whole_proof_is_flat_json_and_needs_its_signatures() {
    let state = State::usual();
    let mut proof = Proof { checkpoint: state.checkpoint.clone(), of_key: state.pair(1, Some(2)) };
    let json = json!(proof);
    assert_eq!((&json["leaf"], &json["index"]), (&json!(account(4).to_string()), &json!(1)));
    assert_eq!(serde_json::from_str::<Proof>(&json.to_string()).unwrap(), proof);

    let found = proof.check_account(&committee(), &address(4)).unwrap();
    assert_eq!((found.balance, found.nonce, found.last_id), (104, 1, Some(Digest([1; 32]))));
    assert_eq!(proof.check_account(&committee(), &address(5)), Ok(ProvedAccount::default()));
    assert_eq!(proof.check_account(&committee(), &address(6)), Err(ProofError::OtherKey));
    proof.checkpoint.signatures.pop();
    assert!(matches!(proof.check_account(&committee(), &address(4)), Err(ProofError::Checkpoint(_))));
}
