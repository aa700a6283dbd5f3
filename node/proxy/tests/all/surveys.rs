//! Reading a lane when not every validator has its say.

use std::time::Duration;

use fastset_protocol::{Choice, Close};
use fastset_proxy::*;

use crate::cluster::*;

#[tokio::test]
async fn a_lane_is_read_without_a_hung_validator_and_is_not_free_without_a_quorum() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    let owner = user(0).address();
    cluster.set(3, Mood::Hung);
    let lane = proxy.lane(owner).await.unwrap();
    assert_eq!((lane.outlook, lane.silent), (Outlook::Free, vec![cluster.wires[3].0.address()]));
    cluster.set(2, Mood::Dead);
    let lane = proxy.lane(owner).await.unwrap();
    assert_eq!((lane.outlook, lane.silent.len()), (Outlook::NeedsValidators, 2));
}

#[tokio::test]
async fn a_validator_that_is_a_nonce_behind_counts_towards_a_free_lane() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    cluster.set(3, Mood::Idle);
    settle(&proxy, cluster.payment(0, 0, 1, 1)).await;
    cluster.set(0, Mood::Dead);
    let lane = proxy.lane(user(0).address()).await.unwrap();
    assert_eq!((lane.nonce, lane.outlook, lane.silent.len()), (1, Outlook::Free, 1));
}

#[tokio::test]
async fn a_recovery_names_a_message_that_no_validator_shows_and_shows_the_gateways_own_copy() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    let payment = cluster.payment(0, 0, 1, 1);
    cluster.lock(0..2, &payment).await;
    cluster.set_all(Mood::Secretive);
    let close = Close::sign(&cluster.network.id(), user(0).address(), 0, 0, &user(0));
    let recovery = proxy.close(close).await.unwrap();
    assert_eq!((recovery.choice, recovery.rivals.len()), (Choice::Only(payment.message.id()), 0));
    proxy.submit(payment.clone(), Duration::ZERO).await.unwrap();
    assert_eq!(proxy.close(close).await.unwrap().rivals[0].message, payment.message);
}

#[tokio::test]
async fn of_the_large_messages_that_retries_replace_only_the_last_is_kept() {
    let cluster = Cluster::new(4);
    let proxy = cluster.proxy("gateway");
    let close = Close::sign(&cluster.network.id(), user(0).address(), 0, 9, &user(0));
    let reports = proxy.close(close).await.unwrap().reports;
    let mut ids = Vec::new();
    for (round, bytes) in [(1, 100), (2, 20_000), (3, 20_001), (4, 20_002), (10, 101)] {
        let mut retry = cluster.bulky(0, 0, bytes);
        ids.push(retry.message.id());
        retry.retry = Some(fastset_protocol::Retry::sign(&retry.message.id(), round, reports.clone(), &user(0)));
        proxy.submit(retry, Duration::ZERO).await.unwrap();
    }
    proxy.progress(ids[4], Until::Settled, PATIENCE).await.unwrap();
    let mut statuses = Vec::new();
    for id in ids {
        statuses.push(proxy.progress(id, Until::Settled, Duration::ZERO).await.unwrap().map(|known| known.status));
    }
    assert_eq!(statuses, [Some(Status::Superseded), None, None, Some(Status::Superseded), Some(Status::Settled)]);
}
