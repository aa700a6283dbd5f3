//! Links that pass only small requests.

use std::{sync::Arc, time::Duration};

use fastset_proxy::*;
use fastset_validator::{Code, Link};
use futures_util::future::join_all;

use crate::cluster::*;

fn reachable(proxy: &Proxy) -> usize {
    proxy.validators().iter().filter(|health| health.reachable).count()
}

#[tokio::test]
async fn messages_that_are_too_large_together_settle_in_smaller_requests() {
    for mood in [Mood::Narrow(100_000), Mood::Choked(100_000)] {
        let cluster = Cluster::new(4);
        let proxy = cluster.proxy("gateway");
        cluster.set_all(Mood::Dead);
        let large: Vec<_> = (0..8).map(|owner| cluster.bulky(owner, 0, 24_000)).collect();
        join_all(large.iter().map(|one| proxy.submit(one.clone(), Duration::ZERO))).await;
        cluster.set_all(mood);
        join_all(large.into_iter().map(|one| settle(&proxy, one))).await;
        join_all((0..8).map(|owner| settle(&proxy, cluster.bulky(owner, 1, 24_000)))).await;
        eventually("all are reachable", || proxy.is_ready() && reachable(&proxy) == 4).await;
    }
}

#[tokio::test]
async fn a_large_message_that_cannot_pass_blocks_no_other_and_leaves_the_gateway_ready() {
    for mood in [Mood::Narrow(100_000), Mood::Choked(100_000)] {
        let cluster = Cluster::new(4);
        let proxy = cluster.proxy("gateway");
        eventually("it is ready", || proxy.is_ready()).await;
        cluster.set_all(mood);
        let stuck = cluster.bulky(0, 0, 200_000);
        proxy.submit(stuck.clone(), Duration::ZERO).await.unwrap();
        for nonce in 0..3 {
            join_all((1..8).map(|owner| settle(&proxy, cluster.payment(owner, nonce, 0, 1)))).await;
        }
        assert!(proxy.catch_up(PATIENCE).await);
        eventually("all are reachable", || proxy.is_ready() && reachable(&proxy) == 4).await;
        until(&proxy, &stuck, |progress| progress.certificate().is_none()).await;
        if matches!(mood, Mood::Narrow(_)) {
            let codes = |progress: &Progress| progress.refusals.iter().map(|(_, why)| why.code).collect::<Vec<_>>();
            until(&proxy, &stuck, |progress| codes(progress) == [Code::TooLarge; 4]).await;
        }

        cluster.set_all(Mood::Honest);
        settle(&proxy, stuck).await;
        eventually("all are reachable", || proxy.is_ready() && reachable(&proxy) == 4).await;
    }
}

#[tokio::test]
async fn an_ordinary_message_that_cannot_pass_ends_readiness() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    eventually("it is ready", || proxy.is_ready()).await;
    cluster.set_all(Mood::Narrow(2000));
    let stuck = cluster.bulky(0, 0, 4000);
    proxy.submit(stuck.clone(), Duration::ZERO).await.unwrap();
    eventually("none is reachable", || reachable(&proxy) == 0).await;
    assert!(proxy.catch_up(PATIENCE).await && !proxy.is_ready());
    cluster.set_all(Mood::Honest);
    settle(&proxy, stuck).await;
    eventually("it is ready again", || proxy.is_ready()).await;
}

#[tokio::test]
async fn a_validator_that_lists_its_log_and_takes_no_work_is_unreachable_until_it_does() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    eventually("all are reachable", || reachable(&proxy) == 4).await;
    cluster.set(3, Mood::Idle);
    settle(&proxy, cluster.payment(0, 0, 1, 1)).await;
    eventually("one is unreachable", || reachable(&proxy) == 3).await;
    for _ in 0..5 {
        assert!(proxy.catch_up(PATIENCE).await);
        assert!(!proxy.validators()[3].reachable);
    }
    cluster.set(3, Mood::Honest);
    eventually("it is back", || reachable(&proxy) == 4).await;
}

#[tokio::test]
async fn a_repair_that_cannot_pass_keeps_no_vote_from_a_validator() {
    for mood in [Mood::Narrow(100_000), Mood::Choked(100_000)] {
        let cluster = Cluster::new(4);
        let proxy = cluster.proxy("gateway");
        cluster.set(3, Mood::Dead);
        settle(&proxy, cluster.bulky(0, 0, 200_000)).await;
        cluster.set(3, mood);
        cluster.set(0, Mood::Dead);
        for nonce in 0..3 {
            settle(&proxy, cluster.payment(1, nonce, 2, 1)).await;
        }
    }
}

#[tokio::test]
async fn validators_and_gateways_catch_up_through_a_link_that_passes_only_short_fetches() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    cluster.set(3, Mood::Dead);
    for nonce in 0..8 {
        join_all((0..8).map(|owner| settle(&proxy, cluster.payment(owner, nonce, 0, 1)))).await;
    }
    proxy.shutdown().await.unwrap();
    // A fetch takes 35 bytes for each of the 64 certificates.
    cluster.set_all(Mood::Narrow(500));
    let late = &cluster.wires[3].0;
    late.follow(cluster.wires.iter().map(|wire| wire.clone() as Arc<dyn Link>).collect());
    let second = cluster.proxy("second");
    eventually("both catch up", || late.status().height == 64 && *second.height().borrow() == 64).await;
    late.shutdown().await.unwrap();
}
