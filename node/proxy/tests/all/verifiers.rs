//! Signatures that no `verify` asks for, which anyone can add to a copy of a message.

use std::time::Duration;

use fastset_protocol::{Digest, MAX_VERIFIERS, SecretKey, Submission, Verification};

use crate::cluster::*;

/// A payment that user 1 or user 2 must co-sign, with the signatures of these users.
fn guarded(cluster: &Cluster, signers: &[u8]) -> Submission {
    let claims = format!("verify({{{}, {}}}, 1)", user(1).address(), user(2).address());
    let submission = cluster.message(0, 0, claims);
    let verifiers = signers.iter().map(|&signer| Verification::sign(&submission.message.id(), &user(signer))).collect();
    Submission { verifiers, ..submission }
}

/// Fills the room for verifiers with good signatures from new keys, ahead of those that it has.
fn padded(submission: Submission, seed: usize) -> Submission {
    let stranger = |number: usize| SecretKey::from_seed(Digest::of(&(seed + number).to_be_bytes()).0);
    let padding = (submission.verifiers.len()..MAX_VERIFIERS)
        .map(|number| Verification::sign(&submission.message.id(), &stranger(number)));
    Submission { verifiers: padding.chain(submission.verifiers.iter().copied()).collect(), ..submission }
}

fn has_signed(verifiers: &[Verification], signer: u8) -> bool {
    verifiers.iter().any(|verification| verification.address == user(signer).address())
}

#[tokio::test]
async fn a_flight_takes_only_the_signatures_that_a_verify_names() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    cluster.set_all(Mood::Dead);
    proxy.submit(guarded(&cluster, &[1]), Duration::ZERO).await.unwrap();
    let progress = proxy.submit(padded(guarded(&cluster, &[2, 2]), 0), Duration::ZERO).await.unwrap();
    assert_eq!(progress.verifiers, guarded(&cluster, &[1, 2]).verifiers);
}

#[tokio::test]
async fn padding_in_the_first_copy_makes_way_for_a_named_signer() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    cluster.set_all(Mood::Dead);
    proxy.submit(padded(guarded(&cluster, &[1]), 0), Duration::ZERO).await.unwrap();
    let verifiers = proxy.submit(guarded(&cluster, &[2]), Duration::ZERO).await.unwrap().verifiers;
    assert!(has_signed(&verifiers, 1) && has_signed(&verifiers, 2));
    cluster.set_all(Mood::Honest);
    settle(&proxy, guarded(&cluster, &[])).await;
}

#[tokio::test]
async fn padding_that_voters_show_does_not_push_out_the_signature_that_they_share() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    for voter in 0..3 {
        cluster.lock(voter..voter + 1, &padded(guarded(&cluster, &[1]), voter * MAX_VERIFIERS)).await;
    }
    let verifiers = &proxy.lane(user(0).address()).await.unwrap().rivals[0].verifiers;
    assert!(has_signed(verifiers, 1) && verifiers.len() == MAX_VERIFIERS);
}
