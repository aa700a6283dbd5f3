//! The gateway checks on every submission that it was saved first and is no rival, so each test shows that too.

use std::time::Duration;

use fastset_client::{
    models::{Code, Receipt, Status},
    protocol::{Address, Kind},
    wallet::{Error, Repair},
};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};

use crate::gateway::{Manner::*, Setup, network, order};

#[tokio::test]
async fn a_message_that_fails_its_simulation_is_never_signed() {
    let setup = Setup::new().await;
    assert_eq!(setup.said(Honest, "false").await, "invalid_claim");
    setup.world().simulated_claims = Some("theft".into());
    assert_eq!(setup.said(Honest, "a").await, "not_believed");
    assert_eq!(setup.world().received, []);
}

#[tokio::test]
async fn the_same_order_after_an_outage_is_paid_once_whether_or_not_it_got_through() {
    for voters in [0, 2, 4] {
        let setup = Setup::new().await;
        assert_eq!(setup.said(Refuses(Code::Overloaded, voters), "a").await, "undelivered");
        assert!(setup.send(Honest, "a").await.unwrap().resumed);
        assert_eq!(setup.world().settled(), ["a"]);
        assert!(!setup.send(Honest, "a").await.unwrap().resumed);
        assert_eq!(setup.world().settled(), ["a", "a"]);
    }
}

#[tokio::test]
async fn a_crash_before_the_outcome_is_reported_does_not_pay_twice() {
    let setup = Setup::new().await;
    let mut lane = setup.lane().await;
    lane.send(&order("a")).await.unwrap();
    let crashed = std::thread::spawn(move || {
        let _held = lane;
        std::panic::resume_unwind(Box::new("crash"))
    });
    assert!(crashed.join().is_err());
    assert!(setup.send(Honest, "a").await.unwrap().resumed);
    assert_eq!(setup.world().settled(), ["a"]);
}

#[tokio::test]
async fn an_unfinished_message_goes_first_or_holds_up_the_next() {
    for status in [Status::Pending, Status::Stalled, Status::AwaitingVerifiers] {
        let setup = Setup::new().await;
        assert_eq!(setup.said(Says(status, 0), "a").await, status.as_str());
        assert_eq!(setup.said(Says(status, 0), "b").await, "unfinished");
        setup.world().manner = Honest;
        let mut lane = setup.lane().await;
        assert_eq!(lane.resume(Duration::ZERO).await.unwrap().unwrap().status, Status::Settled);
        lane.send(&order("b")).await.unwrap();
        assert_eq!(setup.world().settled(), ["a", "b"]);
    }
}

#[tokio::test]
async fn a_late_signature_for_a_message_that_others_have_completed_pays_nothing_more() {
    for (verifiers, settled) in [(vec![crate::key(2)], &["a"][..]), (vec![], &["a", "a"])] {
        let setup = Setup::new().await;
        assert_eq!(setup.said(Says(Status::AwaitingVerifiers, 0), "a").await, "awaiting_verifiers");
        let awaiting = setup.world().received[0].message.clone();
        setup.world().cast(0..4, 0, &awaiting);
        setup.world().manner = Honest;
        let mut again = order("a");
        again.verifiers = verifiers;
        assert_eq!(setup.lane().await.send(&again).await.unwrap().resumed, settled.len() == 1);
        assert_eq!(setup.world().settled(), settled);
    }
}

#[tokio::test]
async fn a_refused_or_expired_message_is_replaced_in_the_next_round() {
    for manner in [Refuses(Code::InsufficientFunds, 0), Refuses(Code::Conflict, 1), Says(Status::Expired, 0)] {
        let setup = Setup::new().await;
        assert_ne!(setup.said(manner, "a").await, "settled");
        assert_ne!(setup.said(manner, "b").await, "settled");
        assert_eq!(setup.send(Honest, "c").await.unwrap().receipt.certificate.unwrap().round, 2);
        assert_eq!(setup.world().settled(), ["c"]);
    }
}

#[tokio::test]
async fn a_gateway_that_forwards_what_it_refused_gets_no_second_payment() {
    for (voters, word) in [(2, "irrevocable"), (4, "too_late")] {
        let setup = Setup::new().await;
        assert_eq!(setup.said(Refuses(Code::InvalidClaim, voters), "a").await, "invalid_claim");
        assert_eq!(setup.said(Honest, "a, once more").await, word);
        assert_eq!(setup.world().received.len(), 1);
    }
}

#[tokio::test]
async fn a_replacement_that_needs_verifiers_takes_the_next_nonce() {
    let setup = Setup::new().await;
    assert_eq!(setup.said(Honest, "verify a").await, "awaiting_verifiers");
    let mut replacement = order("verify b");
    replacement.replace = true;
    let receipt = setup.lane().await.send(&replacement).await.unwrap().receipt;
    assert_eq!((receipt.status, receipt.message.unwrap().nonce), (Status::AwaitingVerifiers, 1));
    assert_eq!(setup.world().settled(), [""]);
}

#[tokio::test]
async fn no_claim_of_finality_is_believed_without_the_messages_own_certificate() {
    let setup = Setup::new().await;
    setup.send(Honest, "a").await.unwrap();
    let lies = [Says(Status::Settled, 0), Says(Status::Superseded, 0), Refuses(Code::WrongNonce, 0)];
    for manner in lies.into_iter().chain([Forges, Substitutes]) {
        assert_eq!(setup.said(manner, "b").await, "not_believed", "{manner:?}");
    }
    assert!(setup.send(Honest, "b").await.unwrap().resumed);
}

#[tokio::test]
async fn a_receipt_cannot_pass_off_a_strangers_contract_as_the_one_created() {
    let setup = Setup::new().await;
    let mut receipt = setup.send(Honest, "a").await.unwrap().receipt;
    let (id, session) = (receipt.id, setup.wallet().connect(setup.client.clone()).await.unwrap());
    receipt.created = Some(vec![fastset_setl::created_address(receipt.message.as_ref().unwrap(), 0, Kind::Contract)]);
    session.confirm(&id, receipt.clone()).await.unwrap();
    receipt.created = Some(vec![Address::new(Kind::Contract, [1; 32])]);
    assert!(matches!(session.confirm(&id, receipt).await, Err(Error::NotBelieved(_))));
}

#[tokio::test]
async fn a_nonce_is_taken_only_with_proof() {
    let setup = Setup::new().await;
    setup.send(Honest, "a").await.unwrap();
    for (nonce, word) in [(0, "behind"), (2, "not_believed"), (u64::MAX, "not_believed")] {
        setup.world().told_nonce = Some(nonce);
        assert_eq!(setup.said(Honest, "b").await, word);
    }
    assert_eq!(setup.world().received.len(), 1);
}

#[tokio::test]
async fn another_copy_of_the_key_is_made_way_for() {
    let setup = Setup::new().await;
    assert_eq!(setup.said(Says(Status::Pending, 0), "a").await, "pending");
    let other = setup.world().message("other");
    setup.world().cast(0..4, 0, &other);
    setup.world().manner = Honest;
    let mut lane = setup.lane().await;
    assert!(!lane.send(&order("a")).await.unwrap().resumed);
    assert_eq!(lane.earlier().unwrap().status, Status::Superseded);
    assert_eq!(setup.world().settled(), ["other", "a"]);

    let other = setup.world().message("half way");
    setup.world().cast(0..2, 0, &other);
    assert!(matches!(lane.send(&order("b")).await, Err(Error::Occupied { nonce: 2, .. })));
}

#[tokio::test]
async fn a_nonce_is_free_only_if_a_quorum_says_so() {
    let setup = Setup::new().await;
    setup.world().silent = 2;
    assert_eq!(setup.said(Honest, "a").await, "too_few_answers");
    let mut repair = Repair::default();
    repair.wait = Duration::ZERO;
    assert!(matches!(setup.lane().await.recover(&repair).await, Err(Error::TooFewAnswers { answered: 2, .. })));
    assert_eq!(setup.world().received, []);
    setup.world().silent = 1;
    assert_eq!(setup.said(Honest, "a").await, "settled");
}

#[tokio::test]
async fn a_saved_message_is_not_sent_into_the_votes_of_another_copy_of_the_key() {
    let setup = Setup::new().await;
    assert_eq!(setup.said(Refuses(Code::Overloaded, 0), "a").await, "undelivered");
    let other = setup.world().message("other");
    setup.world().cast(0..2, 0, &other);
    assert!(matches!(setup.lane().await.resume(Duration::ZERO).await, Err(Error::Occupied { .. })));
    assert_eq!(setup.said(Honest, "a").await, "occupied");
    assert_eq!(setup.world().received.len(), 1);
}

#[tokio::test]
async fn a_message_is_not_called_void_on_the_gateways_word() {
    let setup = Setup::new().await;
    let paid = setup.send(Honest, "a").await.unwrap().receipt;
    let session = setup.wallet().connect(setup.client.clone()).await.unwrap();
    for status in [Status::Superseded, Status::Skipped] {
        let lie = Receipt { status, ..paid.clone() };
        assert!(matches!(session.confirm(&paid.id, lie).await, Err(Error::NotBelieved(_))), "{status:?}");
    }

    assert_eq!(setup.said(Says(Status::Pending, 2), "b").await, "pending");
    setup.world().manner = Says(Status::Expired, 2);
    let mut lane = setup.lane().await;
    assert!(matches!(lane.send(&order("c")).await, Err(Error::Irrevocable(_))));
    assert_eq!(lane.earlier(), None);
}

#[tokio::test]
async fn a_new_network_at_the_same_url_needs_trust_and_starts_clean() {
    let setup = Setup::new().await;
    assert_eq!(setup.said(Says(Status::Pending, 1), "old").await, "pending");
    setup.world().wipe(network("second"));
    assert!(matches!(setup.wallet().connect(setup.client.clone()).await, Err(Error::OtherNetwork { .. })));
    setup.wallet().trust(setup.client.clone()).await.unwrap();
    setup.send(Honest, "new").await.unwrap();
    assert_eq!(setup.world().settled(), ["new"]);
}

#[tokio::test]
async fn a_network_wiped_under_one_genesis_is_behind_until_the_lane_is_forgotten() {
    let setup = Setup::new().await;
    setup.send(Honest, "a").await.unwrap();
    setup.send(Honest, "b").await.unwrap();
    setup.world().wipe(network("first"));
    assert_eq!(setup.said(Honest, "c").await, "behind");
    setup.lane().await.forget().unwrap();
    assert_eq!(setup.said(Honest, "c").await, "settled");
}

#[tokio::test]
async fn senders_on_one_lane_take_turns() {
    let setup = Setup::new().await;
    let first = setup.lane().await;
    assert!(tokio::time::timeout(Duration::from_millis(100), setup.lane()).await.is_err());
    drop(first);
    let said = futures_util::future::join_all(["a", "a", "b", "c"].map(|claims| setup.said(Honest, claims))).await;
    assert_eq!((said, setup.world().settled().len()), (vec!["settled"; 4], 4));
}

#[tokio::test]
async fn no_run_of_lies_gets_a_rival_or_locks_the_lane() {
    let statuses = [Status::Pending, Status::Stalled, Status::Expired, Status::AwaitingVerifiers, Status::Superseded];
    let codes = [Code::InvalidClaim, Code::Conflict, Code::WrongNonce, Code::Overloaded];
    for seed in 0..12 {
        let (setup, mut random) = (Setup::new().await, rand_chacha::ChaCha8Rng::seed_from_u64(seed));
        let mut repair = Repair::default();
        repair.wait = Duration::ZERO;
        for step in 0..20 {
            let (voters, mut order) = (random.random_range(0..4), order(&format!("step {step}")));
            let says = Says(*statuses.choose(&mut random).unwrap(), voters);
            let refuses = Refuses(*codes.choose(&mut random).unwrap(), voters);
            setup.world().manner = *[Honest, Forges, says, says, refuses, refuses].choose(&mut random).unwrap();
            setup.world().told_nonce = random.random_bool(0.2).then(|| random.random_range(0..5));
            setup.world().shows_lane = random.random_bool(0.5);
            setup.world().reporters = random.random_range(2..=4);
            (order.replace, repair.cancel) = (random.random_bool(0.4), random.random_bool(0.4));
            let mut lane = setup.lane().await;
            // Any error will do here. What counts is what the gateway was sent.
            let _ =
                if random.random_bool(0.8) { lane.send(&order).await.err() } else { lane.recover(&repair).await.err() };
        }
        setup.world().told_nonce = None;
        setup.world().manner = Honest;
        setup.world().reporters = 4;
        (repair.cancel, repair.round) = (false, Some(0));
        setup.lane().await.recover(&repair).await.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!(setup.said(Honest, "last").await, "settled", "seed {seed}");
    }
}
