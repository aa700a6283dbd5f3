//! Messages settle, or their lanes are explained, whatever f validators do.

use std::time::Duration;

use fastset_protocol::{Choice, Close, Message, Retry, Submission};
use fastset_proxy::*;
use fastset_validator::Code;

use crate::cluster::*;

#[tokio::test]
async fn one_hung_dead_or_lying_validator_holds_nothing_up() {
    let cluster = Cluster::new(4);
    let mut limits = Limits::default();
    limits.timeout_ms = 3_600_000;
    let proxy = cluster.proxy_with("gateway", limits);
    for (nonce, mood) in (0..).zip([Mood::Honest, Mood::Lying, Mood::Dead, Mood::Hung]) {
        cluster.set(0, mood);
        settle(&proxy, cluster.payment(0, nonce, 1, 1)).await;
    }
    settle(&proxy, cluster.payment(0, 0, 1, 1)).await;
    assert_eq!(proxy.ledger().account(&user(1).address()).unwrap().balance, 104);
}

#[tokio::test]
async fn a_message_in_flight_bars_rivals_and_is_finished_after_a_restart() {
    let (cluster, now) = (Cluster::new(4), Duration::ZERO);
    let (payment, rival, proxy) = (cluster.payment(0, 0, 1, 1), cluster.payment(0, 0, 1, 2), cluster.proxy("gateway"));
    (0..4).for_each(|index| cluster.set(index, Mood::Dead));
    assert_eq!(proxy.submit(cluster.payment(0, 0, 1, 101), now).await.unwrap_err().code, Code::Setl);
    assert_eq!(proxy.submit(payment.clone(), now).await.unwrap().status, Status::Pending);
    proxy.shutdown().await.unwrap();
    drop(proxy);

    let proxy = cluster.proxy("gateway");
    assert_eq!(proxy.submit(rival, now).await.unwrap_err().code, Code::Conflict);
    (0..3).for_each(|index| cluster.set(index, Mood::Honest));
    until(&proxy, &payment, |progress| progress.status == Status::Settled).await;
}

#[tokio::test]
async fn settled_is_said_only_once_f_plus_one_validators_hold_the_certificate() {
    let cluster = Cluster::new(4);
    let (payment, proxy) = (cluster.payment(0, 0, 1, 1), cluster.proxy("gateway"));
    (1..4).for_each(|index| cluster.set(index, Mood::Forgetful));
    proxy.submit(payment.clone(), Duration::ZERO).await.unwrap();
    until(&proxy, &payment, |_| cluster.wires[0].0.status().height == 1).await;
    assert_eq!(proxy.submit(payment.clone(), Duration::from_millis(500)).await.unwrap().status, Status::Certified);
    cluster.set(1, Mood::Honest);
    settle(&proxy, payment).await;
}

#[tokio::test]
async fn a_validator_that_missed_the_funding_is_repaired_and_asked_again() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    cluster.set(3, Mood::Dead);
    settle(&proxy, cluster.payment(0, 0, 1, 100)).await;
    settle(&proxy, cluster.payment(1, 0, 2, 200)).await;
    cluster.set(3, Mood::Honest);
    cluster.set(0, Mood::Dead);
    settle(&proxy, cluster.payment(2, 0, 3, 300)).await;
}

#[tokio::test]
async fn a_second_gateway_learns_the_history_and_its_rival_is_superseded() {
    let cluster = Cluster::new(4);
    let (first, second) = (cluster.proxy("first"), cluster.proxy("second"));
    let (winner, loser) = (cluster.payment(0, 0, 1, 100), cluster.payment(0, 0, 2, 1));
    cluster.lock(0..3, &winner).await;
    second.submit(loser.clone(), Duration::ZERO).await.unwrap();
    until(&second, &loser, |progress| progress.status == Status::Stalled).await;
    let id = settle(&first, winner).await.id;
    until(&second, &loser, |progress| (progress.status, progress.superseded_by) == (Status::Superseded, Some(id)))
        .await;
    assert!(second.catch_up(PATIENCE).await);
    settle(&second, cluster.payment(1, 0, 2, 200)).await;
    assert_eq!(second.submit(loser, Duration::ZERO).await.unwrap().status, Status::Superseded);
}

#[tokio::test]
async fn a_gateway_that_knows_it_is_behind_refuses_nothing_for_its_state() {
    let cluster = Cluster::new(4);
    settle(&cluster.proxy("first"), cluster.payment(0, 0, 1, 100)).await;
    (0..4).for_each(|index| cluster.set(index, Mood::Stingy));
    let second = cluster.proxy("second");
    let has_heard = async {
        while second.validators().iter().filter(|health| health.height == 1).count() < 2 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, has_heard).await.unwrap();
    let (funded, next) = (cluster.payment(1, 0, 2, 200), cluster.payment(0, 1, 2, 0));
    for submission in [&funded, &next] {
        assert_eq!(second.submit(submission.clone(), Duration::ZERO).await.unwrap_err().code, Code::Overloaded);
    }
    (0..4).for_each(|index| cluster.set(index, Mood::Honest));
    submit_when_there_is_room(&second, &funded).await.unwrap();
    assert_eq!(submit_when_there_is_room(&second, &cluster.payment(2, 0, 1, 1000)).await, Err(Code::Setl));
}

#[tokio::test]
async fn a_split_vote_is_recovered_at_six_and_named_hopeless_at_four() {
    for (size, outlook) in [(4, Outlook::Unrecoverable), (6, Outlook::Recoverable(None))] {
        let (cluster, half) = (Cluster::new(size), usize::from(size) / 2);
        let (proxy, owner) = (cluster.proxy("gateway"), user(0).address());
        assert_eq!(proxy.lane(owner).await.unwrap().outlook, Outlook::Free);
        let stuck = cluster.payment(0, 0, 1, 1);
        cluster.lock(half..2 * half, &cluster.payment(0, 0, 1, 2)).await;
        proxy.submit(stuck.clone(), Duration::ZERO).await.unwrap();
        until(&proxy, &stuck, |progress| progress.status == Status::Stalled && progress.votes().len() == half).await;
        let lane = proxy.lane(owner).await.unwrap();
        assert_eq!((lane.outlook, lane.rivals.len(), lane.rivals[0].votes.len()), (outlook, 2, half));

        let recovery = proxy.close(Close::sign(&cluster.network.id(), owner, 0, lane.round, &user(0))).await.unwrap();
        let mut fresh = cluster.payment(0, 0, 2, 3);
        fresh.retry = Some(Retry::sign(&fresh.message.id(), 1, recovery.reports, &user(0)));
        if recovery.choice == Choice::Any {
            assert_eq!(settle(&proxy, fresh).await.round(), 1);
            until(&proxy, &stuck, |progress| progress.status == Status::Superseded).await;
        } else {
            assert_eq!((size, proxy.submit(fresh, PATIENCE).await.unwrap_err().code), (4, Code::Conflict));
        }
    }
}

#[tokio::test]
async fn locked_lanes_do_not_crowd_out_the_rest() {
    let (cluster, mut limits) = (Cluster::new(4), Limits::default());
    limits.in_flight_bytes = 4000;
    let proxy = cluster.proxy_with("gateway", limits);
    for owner in 0..6 {
        let stuck = cluster.payment(owner, 0, 7, 1);
        cluster.lock(0..2, &cluster.payment(owner, 0, 7, 2)).await;
        submit_when_there_is_room(&proxy, &stuck).await.unwrap();
        until(&proxy, &stuck, |progress| progress.status == Status::Stalled).await;
    }
    for owner in 0..6 {
        assert_eq!(submit_when_there_is_room(&proxy, &cluster.payment(owner, 0, 7, 3)).await, Err(Code::Conflict));
    }
    submit_when_there_is_room(&proxy, &cluster.payment(7, 0, 0, 1)).await.unwrap();
    settle(&proxy, cluster.payment(7, 0, 0, 1)).await;
}

/// A full gateway says so, until it has parked some stuck messages.
async fn submit_when_there_is_room(proxy: &Proxy, submission: &Submission) -> Result<(), Code> {
    let poll = async {
        loop {
            match proxy.submit(submission.clone(), Duration::ZERO).await.map(drop).map_err(|refusal| refusal.code) {
                Err(Code::Overloaded) => tokio::time::sleep(Duration::from_millis(20)).await,
                answer => return answer,
            }
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.expect("room is made")
}

#[tokio::test]
async fn a_half_signed_message_that_a_stranger_made_too_dear_settles_when_it_is_sent_again() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    let sign = |from: u8, claims: String| {
        Message { network: cluster.network.id(), account: user(from).address(), nonce: 0, time: 0, claims }
            .sign(&user(from))
    };
    let creation = sign(1, "contract(n : Int; instance raise(v : Int) { v >= 0; n += v; })".to_owned());
    let counter = fastset_setl::created_address(&creation.message, 0, fastset_protocol::Kind::Contract);
    settle(&proxy, creation).await;
    let heavy = sign(0, format!("k = {counter}; {}", "k.n >= 0;".repeat(13_500)));
    for index in 0..2 {
        while cluster.wires[index].0.status().height == 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    cluster.lock(0..2, &heavy).await;
    settle(&proxy, sign(2, format!("v = {}; {} {counter}.raise(v)", 1u128 << 127, "v = v * v;".repeat(5)))).await;
    settle(&proxy, heavy).await;
}
