//! The signed forms, against values that an independent implementation computed.

use curve25519_dalek::{EdwardsPoint, Scalar, constants::EIGHT_TORSION};
use fastset_protocol::{merkle::Tree, *};
use sha2::{Digest as _, Sha512};

const NETWORK: &str = "0361d50e2f803593f50f51fa70d4994e674ac151176dad006ba0ed5b67f436d9";

fn key(byte: u8) -> SecretKey {
    SecretKey::from_seed([byte; 32])
}

fn message() -> Message {
    let claims = format!("transfer({}, 3); claim(\"café\")", key(2).address());
    Message { network: NETWORK.parse().unwrap(), account: key(1).address(), nonce: 0, time: 1_766_190_000_000, claims }
}

fn committee(size: u8) -> Committee {
    let validators = (0..size).map(|index| key(10 + index).address()).collect();
    Committee::new(NETWORK.parse().unwrap(), validators, usize::from(size - 1) / 3).unwrap()
}

fn vote(validator: u8, id: &Digest, round: u32) -> Vote {
    let signed = SignedRoot::sign(&NETWORK.parse().unwrap(), merkle::leaf(id, round), 0, &key(10 + validator));
    Vote { validator: signed.validator, height: 0, index: 0, size: 1, path: vec![], signature: signed.signature }
}

#[test]
fn ids_addresses_and_signatures_have_their_known_values() {
    assert_eq!(key(1).address().to_string(), "fs1qz9g3c7awsylr90a2tdj6096t4ev5ecfhuwegysm7d6gsqd5pah4cudc5hu");
    let contract = Address::new(Kind::Contract, [0xab; 32]);
    assert_eq!(contract.to_string(), "fs1qx46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w46kkl3nf0");
    let id = message().id();
    assert_eq!(id.to_string(), "356e7bf0600ceb48240e04c0a40c96f42c9bb6b365375a183eef928a3b79a51f");
    assert!(message().sign(&key(1)).signature.to_string().starts_with("71a22d80be29c5a532c3388e23cc24d0"));
    assert!(Verification::sign(&id, &key(3)).signature.to_string().starts_with("b546c6531cf0f6028cc3387656c71fe6"));

    let ids = [Digest([0x11; 32]), Digest([0x22; 32]), id, Digest([0x33; 32]), Digest([0x44; 32])];
    let tree = Tree::new(ids.iter().map(|id| merkle::leaf(id, 0)).collect()).unwrap();
    assert_eq!(tree.root().to_string(), "1296fbf1e79182fdc4291743fcd0d825e061c36e8dad5ebe3c619a648ea96f45");
    assert!(tree.path(2)[2].to_string().starts_with("a06e54925b4f69b0"));
    let signed = SignedRoot::sign(&message().network, tree.root(), 17, &key(4));
    assert!(signed.signature.to_string().starts_with("42efceec553db817be47aa4c40753cba"));
}

#[test]
fn every_proof_leads_to_the_root_and_a_longer_or_shorter_one_does_not() {
    for size in 1..40u32 {
        let tree = Tree::new((0..size).map(|round| merkle::leaf(&Digest([0; 32]), round)).collect()).unwrap();
        for (index, &leaf) in (0..).zip(tree.leaves()) {
            let path = tree.path(index);
            assert_eq!(merkle::root_of(leaf, index, size, &path), Some(tree.root()));
            assert_eq!(merkle::root_of(leaf, index, size, &[&path[..], &[leaf]].concat()), None);
            assert!(size == 1 || merkle::root_of(leaf, index, size, &path[1..]).is_none());
        }
        assert_eq!(merkle::root_of(tree.root(), size, size, &[]), None);
    }
}

#[test]
fn an_address_has_one_spelling_in_each_case() {
    let text = key(1).address().to_string();
    assert_eq!(text.to_uppercase().parse(), Ok(key(1).address()));
    assert_eq!(text.replacen('q', "Q", 1).parse::<Address>(), Err(AddressError::Checksum));
    assert_eq!(text.replacen('q', "p", 1).parse::<Address>(), Err(AddressError::Checksum));
    assert_eq!("fs1é".parse::<Address>(), Err(AddressError::Length(4)));
    assert_eq!("éé".parse::<Address>(), Err(AddressError::Prefix));
}

#[test]
fn decimals_have_no_sign_or_leading_zero() {
    assert_eq!(decimal::parse::<u64>("0"), Ok(0));
    for bad in ["", "01", "+1", "-1", " 1", "1.0", "18446744073709551616"] {
        assert!(decimal::parse::<u64>(bad).is_err(), "{bad}");
    }
}

#[test]
fn a_message_survives_json_and_binary() {
    let json = serde_json::to_value(message()).unwrap();
    assert_eq!(json["time"], "1766190000000");
    assert_eq!(serde_json::from_value::<Message>(json).unwrap(), message());
    assert_eq!(postcard::from_bytes::<Message>(&postcard::to_stdvec(&message()).unwrap()).unwrap(), message());
}

#[test]
fn a_certificate_needs_n_minus_f_distinct_members_of_one_round() {
    let id = message().id();
    let check = |size, votes| {
        committee(size).check(&Certificate { message: message(), signature: Signature([0; 64]), round: 0, votes })
    };
    let with = |last| vec![vote(0, &id, 0), vote(1, &id, 0), last];
    assert_eq!(check(4, with(vote(2, &id, 0))), Ok(id));
    assert_eq!(check(5, with(vote(2, &id, 0))), Err(CertificateError::NoQuorum { good: 3, quorum: 4 }));
    for bad in [vote(1, &id, 0), vote(2, &id, 1), vote(7, &id, 0), Vote { height: 1, ..vote(2, &id, 0) }] {
        assert_eq!(check(4, with(bad)), Err(CertificateError::NoQuorum { good: 2, quorum: 3 }));
    }
}

#[test]
fn a_batch_names_exactly_its_bad_signatures() {
    let (id, good) = (message().id(), message().sign(&key(1)).signature);
    for (size, bad) in [(1, vec![0]), (2, vec![1]), (33, vec![32]), (600, vec![0, 31, 32, 511, 599]), (70, vec![])] {
        let mut batch = SignatureBatch::default();
        for tag in 0..size {
            batch.add_sender(tag, &id, &key(if bad.contains(&tag) { 2 } else { 1 }).address(), &good);
        }
        assert_eq!(batch.bad_tags(), bad);
    }
}

/// A signature by the key with this secret scalar, whose commitment is off by a point of small order.
fn crafted(secret: Scalar, nonce: Scalar, offset: EdwardsPoint, text: &str) -> (Address, Signature) {
    let public = EdwardsPoint::mul_base(&secret).compress().0;
    let commitment = (EdwardsPoint::mul_base(&nonce) + offset).compress().0;
    let hash = Sha512::digest([&commitment, &public, text.as_bytes()].concat());
    let response = nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * secret;
    (Address::new(Kind::User, public), Signature([commitment, response.to_bytes()].concat().try_into().unwrap()))
}

#[test]
fn a_signature_gets_one_verdict_alone_and_in_any_batch() {
    let id = message().id();
    let honest = |number| Verification::sign(&id, &key(number));
    for (offset, nonce) in EIGHT_TORSION.into_iter().flat_map(|offset| [(offset, 0u8), (offset, 9)]) {
        let craft = |role: &str| crafted(7u8.into(), nonce.into(), offset, &format!("fastset/1 {role} {id}"));
        let (address, signature) = craft("send");
        assert!(Submission { signature, ..message().sign(&key(1)) }.is_signed_by(&address));
        let wrong = Verification { address, signature };
        let odd = Verification { address, signature: craft("verify").1 };
        assert!(odd.approves(&id) && !wrong.approves(&id));
        for others in [0, 1, 2, 3, 5, 8, 40] {
            for (tested, expected) in [(odd, vec![]), (wrong, vec![0])] {
                let mut batch = SignatureBatch::default();
                batch.add_verifier(0, &id, &tested);
                (1..=others).for_each(|number| batch.add_verifier(number.into(), &id, &honest(number)));
                assert_eq!(batch.bad_tags(), expected);
            }
        }
    }
}

#[test]
fn a_signature_cannot_be_changed_into_another_by_adding_the_group_order() {
    let id = message().id();
    let mut changed = Verification::sign(&id, &key(1));
    let mut carry = 1;
    for (byte, term) in changed.signature.0[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
        carry += u16::from(*byte) + u16::from(term);
        *byte = carry as u8;
        carry >>= 8;
    }
    let mut batch = SignatureBatch::default();
    (0..3).for_each(|tag| batch.add_verifier(tag, &id, &changed));
    assert_eq!((changed.approves(&id), batch.bad_tags()), (false, vec![0, 1, 2]));
}

#[test]
fn a_vote_is_held_to_the_strict_rule() {
    let (network, root) = (Digest([1; 32]), Digest([2; 32]));
    for offset in EIGHT_TORSION {
        let (validator, signature) =
            crafted(7u8.into(), 9u8.into(), offset, &format!("fastset/1 vote {network} {root} 0"));
        let committee = Committee::new(network, vec![validator], 0).unwrap();
        let signer = committee.signer_of(&SignedRoot { validator, root, height: 0, signature });
        assert_eq!(signer.is_some(), offset == EIGHT_TORSION[0]);
    }
}

#[test]
fn a_key_of_small_order_signs_nothing() {
    // With the identity as key, the identity as R and zero as s satisfy the equation for every text.
    let identity = std::array::from_fn(|index| u8::from(index == 0));
    let forged = Signature(std::array::from_fn(|index| u8::from(index == 0)));
    let mut batch = SignatureBatch::default();
    (0..4).for_each(|tag| batch.add_sender(tag, &message().id(), &Address::new(Kind::User, identity), &forged));
    assert_eq!(batch.bad_tags(), [0, 1, 2, 3]);
}

fn reports(votes: &[Option<Digest>]) -> Vec<Report> {
    let Message { network, account, .. } = message();
    let close = Close::sign(&network, account, 0, 0, &key(1));
    let report = |(index, id): (u8, &Option<Digest>)| {
        let votes = id.iter().map(|&id| ReportedVote { round: 0, id, vote: vote(index, &id, 0) }).collect();
        Report::sign(&network, &close, votes, &key(10 + index))
    };
    (0..).zip(votes).map(report).collect()
}

#[test]
fn reports_exclude_only_what_cannot_be_certified() {
    let (x, y) = (Digest([1; 32]), Digest([2; 32]));
    let choice = |size, votes: &[Option<Digest>]| Choice::from_reports(&committee(size), &reports(votes), 0);
    assert_eq!(choice(4, &[Some(x), Some(x), Some(y), Some(y)]), Choice::Contested(vec![x, y]));
    assert_eq!(choice(4, &[Some(x), Some(x), Some(y), None]), Choice::Only(x));
    assert_eq!(choice(4, &[Some(x), Some(y), None, None]), Choice::Any);
    assert_eq!(choice(4, &[None, None]), Choice::TooFewReports);
    assert_eq!(choice(6, &[Some(x), Some(x), Some(x), Some(y), Some(y), Some(y)]), Choice::Any);
    assert_eq!(choice(6, &[Some(x), Some(x), Some(x), Some(y), Some(y)]), Choice::Only(x));
    let one_validator_thrice = [reports(&[None]), reports(&[None]), reports(&[None])].concat();
    assert_eq!(Choice::from_reports(&committee(4), &one_validator_thrice, 0), Choice::TooFewReports);
}

#[test]
fn a_report_cannot_be_edited_or_moved() {
    let report = reports(&[Some(Digest([1; 32]))]).remove(0);
    assert!(report.is_valid(&committee(4), &message().account, 0));
    assert!(!Report { votes: vec![], ..report.clone() }.is_valid(&committee(4), &message().account, 0));
    assert!(!Report { nonce: 1, ..report }.is_valid(&committee(4), &message().account, 1));
}

#[test]
fn genesis_is_checked_and_its_id_ignores_the_order_of_balances() {
    let funds = |byte, amount| Allocation { address: key(byte).address(), amount };
    let genesis = |balances| Genesis::new(committee(4).validators().to_vec(), balances);
    let id = |balances| Network::new(genesis(balances)).map(|network| network.id());
    assert_eq!(id(vec![funds(1, 5), funds(2, 6)]), id(vec![funds(2, 6), funds(1, 5)]));
    assert_ne!(id(vec![funds(1, 5)]), id(vec![funds(1, 6)]));
    assert_eq!(id(vec![funds(1, u128::MAX), funds(2, 1)]), Err(GenesisError::Supply));
    assert_eq!(id(vec![funds(1, 1), funds(1, 1)]), Err(GenesisError::Repeated(key(1).address())));
    let mut fragile = genesis(vec![]);
    fragile.faults = 2;
    assert_eq!(Network::new(fragile).unwrap_err(), GenesisError::TooFewValidators { validators: 4, faults: 2 });
    assert_eq!(Genesis::from_json(r#"{"format": 2, "new": 1}"#), Err(GenesisError::Format(2)));
}

#[test]
fn files_decode_however_they_were_saved() {
    let units = || "é\r\nb".encode_utf16();
    let little: Vec<u8> = [0xfeff].into_iter().chain(units()).flat_map(u16::to_le_bytes).collect();
    let big_unmarked: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
    for bytes in ["\u{feff}é\r\nb".as_bytes(), "é\rb".as_bytes(), &little, &big_unmarked] {
        assert_eq!(text::decode(bytes).unwrap(), "é\nb");
    }
    assert_eq!(text::decode(b"a\ncaf\xe9"), Err(text::TextError::NotUtf8 { line: 2, byte: 0xe9 }));
    assert_eq!(text::visible("a\u{202e}b\x1b[0m\n"), "a\\u{202e}b\\u{1b}[0m\n");
}
