//! No rival leaves a gateway by any route, and a signed message can be withdrawn safely.

use std::time::Duration;

use fastset_models::{Code, LaneState, Receipt, Recovery, RecoveryChoice, Status, Votes};
use fastset_protocol::{Close, Digest, MAX_VERIFIERS, Retry, SecretKey, Submission, Verification};
use futures_util::future::join_all;

use crate::{harness::*, postgres::Postgres};

async fn ask(gateway: &Gateway, validator: u8, submission: &Submission) -> Reply {
    gateway.post(&format!("/v1/votes?validator={}", address(validator)), submission).await
}

async fn close(gateway: &Gateway, owner: u8, nonce: u64, round: u32) -> Recovery {
    gateway
        .post("/v1/recoveries", &Close::sign(&gateway.network.id(), address(owner), nonce, round, &key(owner)))
        .await
        .ok()
}

fn retried(submission: &Submission, owner: u8, recovery: &Recovery) -> Submission {
    let retry = Retry::sign(&submission.message.id(), recovery.round, recovery.reports.clone(), &key(owner));
    Submission { retry: Some(retry), ..submission.clone() }
}

/// A payment of 5 to account 9 that account 10 must co-sign.
fn guarded() -> String {
    format!("verify({}, 1); {}", address(10), pay(9, 5))
}

/// As many good signatures as a message may have, from keys that nothing asks for.
fn useless_signatures(id: &Digest) -> Vec<Verification> {
    let stranger = |number: usize| SecretKey::from_seed(Digest::of(&number.to_be_bytes()).0);
    (0..MAX_VERIFIERS).map(|number| Verification::sign(id, &stranger(number))).collect()
}

#[tokio::test]
async fn asking_for_a_vote_bars_rivals_across_a_restart_and_finishes_nothing() {
    let world = World::new().await;
    let first = world.sign(1, &pay(2, 1)).await;
    let rival = world.sign(1, &pay(2, 2)).await;
    assert_eq!(ask(&world, 100, &first).await.ok::<Votes>().votes.len(), 1);
    let world = world.restart().await;
    ask(&world, 101, &rival).await.problem(Code::Conflict);
    world.submit(&rival).await.problem(Code::Conflict);
    world.settle(3, &pay(4, 1)).await;
    eventually("all answer", async || world.lane(1).await.silent.is_empty()).await;
    assert!(world.lane(1).await.rivals.iter().all(|rival| rival.voters == [address(100)]));
    assert_eq!(world.ids("/v1/pending").await, []);

    world.submit(&first).await.receipt(Status::Settled);
    assert_eq!(world.lane(1).await.state, LaneState::Free);
    world.settle(1, &pay(2, 2)).await;
}

#[tokio::test]
async fn of_rivals_that_race_by_both_routes_one_leaves() {
    let world = World::new().await;
    race(&world, &world).await;
}

/// Sends four rivals at once, two for votes and two to be settled, for each of several lanes.
async fn race(one: &Gateway, other: &Gateway) {
    for owner in 1..=5 {
        let rivals: Vec<_> = (0..4).map(|amount| one.sign_at(owner, 0, &pay(9, amount))).collect();
        let routes = [(one, "/v1/votes"), (other, "/v1/votes"), (one, "/v1/messages"), (other, "/v1/messages")];
        let sends = routes.iter().cycle().skip(owner.into()).zip(&rivals);
        let replies = join_all(sends.map(|((gateway, path), rival)| gateway.post(path, rival))).await;
        let mut classes: Vec<_> = replies.iter().map(|reply| reply.status / 100).collect();
        classes.sort_unstable();
        assert_eq!(classes, [2, 4, 4, 4], "{replies:?}");
    }
}

#[tokio::test]
async fn a_nonce_that_only_the_gateway_holds_is_shown_as_locked_and_can_be_recovered() {
    let world = World::new().await;
    hold_and_recover(&world, &world).await;
}

/// Two messages are asked for in turn through the world's gateway, and reach no validator. `other` must know of both.
async fn hold_and_recover(world: &World, other: &Gateway) {
    let messages = [1, 2, 3].map(|amount| world.sign_at(6, 0, &pay(7, amount)));
    let ask_in_vain = async |submission: &Submission| {
        world.cut(&[0]);
        assert_eq!(ask(world, 100, submission).await.ok::<Votes>().votes, []);
        world.cut(&[]);
    };
    ask_in_vain(&messages[0]).await;
    assert_eq!(other.lane(6).await.state, LaneState::Locked);

    let recovery = close(other, 6, 0, other.lane(6).await.round).await;
    ask_in_vain(&retried(&messages[1], 6, &recovery)).await;
    for barred in [&retried(&messages[0], 6, &recovery), &messages[1]] {
        ask(other, 101, barred).await.problem(Code::Conflict);
    }
    other.submit(&retried(&messages[2], 6, &recovery)).await.problem(Code::Conflict);

    let recovery = close(other, 6, 0, other.lane(6).await.round).await;
    assert_eq!((recovery.round, recovery.choice), (2, RecoveryChoice::Any));
    other.submit(&retried(&messages[2], 6, &recovery)).await.receipt(Status::Settled);
}

#[tokio::test]
async fn a_message_that_a_retry_replaced_gets_no_vote_in_that_round_or_later() {
    let world = World::new().await;
    let first = world.sign(1, &pay(2, 1)).await;
    let second = world.sign(1, &pay(2, 2)).await;
    let recovery = close(&world, 1, 0, 0).await;
    world.cut(&[0, 1, 2, 3]);
    for submission in [&first, &retried(&second, 1, &recovery)] {
        world.post("/v1/messages?wait=0", submission).await.receipt(Status::Pending);
    }
    ask(&world, 100, &retried(&first, 1, &recovery)).await.problem(Code::Conflict);
    world.cut(&[]);
    world.await_settled(second.message.id()).await;
    ask(&world, 100, &retried(&first, 1, &recovery)).await.problem(Code::WrongNonce);
}

#[tokio::test]
async fn gateways_on_one_database_bar_the_rivals_of_each_others_requests_for_votes() {
    let postgres = Postgres::new();
    let world = World::on_postgres(postgres.new_database()).await;
    let second = world.another("second").await;
    race(&world, &second).await;
    hold_and_recover(&world, &second).await;

    let asked = world.sign(8, &pay(9, 1)).await;
    ask(&second, 100, &asked).await.ok::<Votes>();
    // Adoption takes every flight that is old enough, so it has had its chance once it finishes this later one.
    let flights = world.queue.flights().unwrap();
    let orphan = world.sign(7, &pay(9, 1)).await;
    flights.reserve(&orphan, now_ms()).await.unwrap();
    world.await_settled(orphan.message.id()).await;
    world.get(&format!("/v1/messages/{}", asked.message.id())).await.problem(Code::NotFound);
    assert_eq!(world.ids(&format!("/v1/pending?account={}", address(8))).await, []);

    // Once it is sent in earnest it outlives its gateway, whatever is asked after that.
    world.cut(&[0, 1, 2, 3]);
    second.post("/v1/messages?wait=0", &asked).await.receipt(Status::Pending);
    let padding = vec![Verification::sign(&asked.message.id(), &key(50))];
    ask(&second, 100, &Submission { verifiers: padding, ..asked.clone() }).await.ok::<Votes>();
    second.stop().await;
    world.cut(&[]);
    world.await_settled(asked.message.id()).await;
}

#[tokio::test]
async fn a_strangers_copy_does_not_replace_the_one_that_gateways_would_adopt() {
    let postgres = Postgres::new();
    let world = World::on_postgres(postgres.new_database()).await;
    let mut sent = world.sign(1, &guarded()).await;
    let id = sent.message.id();
    sent.verifiers.push(Verification::sign(&id, &key(10)));
    world.cut(&[0, 1, 2, 3]);
    world.post("/v1/messages?wait=0", &sent).await.receipt(Status::Pending);
    let copy = Submission { verifiers: [50, 51].map(|n| Verification::sign(&id, &key(n))).into(), ..sent.clone() };
    world.post("/v1/messages?wait=0", &copy).await.receipt(Status::Pending);
    assert_eq!(world.queue.flights().unwrap().get(&id).await.unwrap().unwrap().submission, sent);

    let plain = world.sign(2, "claim(1)").await;
    let id = plain.message.id();
    world.post("/v1/messages?wait=0", &plain).await.receipt(Status::Pending);
    let retry = Some(fastset_protocol::Retry::sign(&id, 0, Vec::new(), &key(50)));
    world.post("/v1/votes", &Submission { retry, ..plain.clone() }).await;
    assert_eq!(world.queue.flights().unwrap().get(&id).await.unwrap().unwrap().submission, plain);
}

#[tokio::test]
async fn useless_signatures_keep_no_verifier_from_a_waiting_message() {
    let world = World::new().await;
    let sent = world.sign(1, &guarded()).await;
    let id = sent.message.id();
    world.submit(&sent).await.receipt(Status::AwaitingVerifiers);
    let padded = Submission { verifiers: useless_signatures(&id), ..sent };
    assert_eq!(world.submit(&padded).await.receipt(Status::AwaitingVerifiers).verifiers, []);
    world.cosign(id, 10).await.receipt(Status::Settled);
}

#[tokio::test]
async fn a_refused_message_that_a_stranger_sends_later_cannot_lock_an_owner_who_withdraws_it() {
    for size in [4, 6] {
        let world = World::of(size).await;
        let refused = world.sign(1, &pay(2, FUNDS + 1)).await;
        world.submit(&refused).await.problem(Code::InsufficientFunds);
        let recovery = close(&world, 1, 0, 0).await;
        assert_eq!(recovery.choice, RecoveryChoice::Any);

        world.settle(3, &pay(1, 1)).await;
        assert_eq!(world.post("/v1/votes", &refused).await.ok::<Votes>().votes, []);
        world.submit(&retried(&world.sign(1, &pay(3, 5)).await, 1, &recovery)).await.receipt(Status::Settled);
        assert_eq!(world.balance(2).await, FUNDS);
    }
}

#[tokio::test]
async fn a_waiting_message_is_not_sent_against_a_rival_or_into_a_closed_round() {
    let world = World::new().await;
    let waiting = [1, 2].map(|owner| world.sign_at(owner, 0, &guarded()));
    for submission in &waiting {
        world.submit(submission).await.receipt(Status::AwaitingVerifiers);
    }
    let rival = world.sign(1, &pay(2, 1)).await;
    world.vote_directly(0, &rival).await;
    world.vote_directly(1, &rival).await;
    close(&world, 2, 0, 0).await;
    for submission in &waiting {
        world.cosign(submission.message.id(), 10).await.problem(Code::Conflict);
    }
    assert_eq!(world.ids("/v1/pending").await, []);
    world.submit(&rival).await.receipt(Status::Settled);
}

/// Withdraws a message as the manual teaches, and tells whether that was in time.
async fn withdraw(gateway: &Gateway, owner: u8, signed: &Submission) -> bool {
    let nonce = signed.message.nonce;
    let recovery = close(gateway, owner, nonce, 0).await;
    let next = match recovery.choice {
        RecoveryChoice::Certified => return false,
        RecoveryChoice::Any => gateway.sign_at(owner, nonce, ""),
        RecoveryChoice::Only => {
            let shown = recovery.rivals.iter().find(|rival| rival.id == recovery.candidates[0]).unwrap();
            Submission { verifiers: shown.verifiers.clone(), ..signed.clone() }
        }
        _ => panic!("{recovery:?}"),
    };
    gateway.submit(&retried(&next, owner, &recovery)).await.receipt(Status::Settled);
    recovery.choice == RecoveryChoice::Any
}

#[tokio::test]
async fn a_withdrawal_that_races_the_last_signature_never_locks_the_lane_and_tells_the_truth() {
    for size in [4, 6] {
        let world = World::of(size).await;
        let elsewhere = world.another("elsewhere").await;
        for attempt in 0..8 {
            let owner = 1 + attempt;
            let gateway = if attempt % 2 == 0 { &world.gateway } else { &elsewhere };
            let waiting = world.sign(owner, &guarded()).await;
            let id = world.submit(&waiting).await.receipt(Status::AwaitingVerifiers).id;
            assert!(gateway.proxy.catch_up(Duration::from_secs(60)).await);
            // Each attempt gives the co-signer a longer start, so that the close meets the message at each stage.
            let withdrawal = async {
                tokio::time::sleep(Duration::from_millis(4 * u64::from(attempt))).await;
                withdraw(gateway, owner, &waiting).await
            };
            let (_, is_withdrawn) = tokio::join!(world.cosign(id, 10), withdrawal);
            let receipt: Receipt = world.get(&format!("/v1/messages/{id}?{PATIENT}")).await.ok();
            assert_eq!(receipt.status, if is_withdrawn { Status::Superseded } else { Status::Settled });
            world
                .get(&format!("/v1/accounts/{}/certificates/{}?{PATIENT}", address(owner), waiting.message.nonce))
                .await
                .json();
            world.settle(owner, "").await;
        }
    }
}

#[tokio::test]
async fn a_half_signed_message_is_withdrawn_or_finished_whatever_votes_it_has() {
    for size in [4, 6] {
        let world = World::of(size).await;
        for voters in 0..=size {
            let owner = voters + 1;
            let mut signed = world.sign(owner, &guarded()).await;
            let unsigned = signed.clone();
            signed.verifiers.push(Verification::sign(&signed.message.id(), &key(10)));
            for validator in 0..voters {
                world.vote_directly(validator.into(), &signed).await;
            }
            // It can be withdrawn while 2f + 1 validators have not voted for it.
            assert_eq!(withdraw(&world, owner, &unsigned).await, size - voters >= 3, "{voters} of {size}");
        }
    }
}
