//! Separate processes that die, hang and come back.

use fastset_e2e::{Cluster, Traffic, eventually, text};
use fastset_models::{Code, SendOptions, Status};

use crate::new_key;

#[tokio::test]
async fn each_process_is_killed_in_turn_under_traffic() {
    let mut cluster = Cluster::dev(4).await;
    let mut traffic = Traffic::start(&cluster.gateway, 6).await;
    for validator in 0..4 {
        // The next kill leaves a quorum only if this validator has caught up and votes again.
        cluster.validators[validator].kill();
        traffic.advance(20).await;
        cluster.restart(validator).await;
    }
    cluster.gateway.restart().await;
    traffic.advance(20).await;
    let paid = traffic.stop().await;
    paid.assert_kept_by(&cluster.gateway).await;
    cluster.layout.audit(&["--wait", "50"]).await.success();

    let newcomer = cluster.layout.start_gateway(&["--data", text(&cluster.layout.path("second"))]).await;
    paid.assert_kept_by(&newcomer).await;
}

#[tokio::test]
async fn a_validator_catches_up_from_its_peers_with_no_gateway() {
    let mut cluster = Cluster::dev(4).await;
    cluster.validators[2].signal("TERM");
    cluster.validators[2].ended().await.success();
    let mut traffic = Traffic::start(&cluster.gateway, 6).await;
    traffic.advance(40).await;
    let paid = traffic.stop().await;
    cluster.gateway.process.signal("TERM");
    cluster.gateway.process.ended().await.success();
    cluster.restart(2).await;
    cluster.layout.port(2).reaches(paid.recipient, paid.total()).await;
}

#[tokio::test]
async fn a_hung_validator_holds_nobody_up_and_catches_up_when_it_wakes() {
    let mut cluster = Cluster::dev(4).await;
    let mut traffic = Traffic::start(&cluster.gateway, 4).await;
    cluster.validators[1].signal("STOP");
    traffic.advance(60).await;
    cluster.validators[1].signal("CONT");
    cluster.validators[0].signal("STOP");
    traffic.advance(20).await;
    cluster.validators[0].signal("CONT");
    traffic.stop().await.assert_kept_by(&cluster.gateway).await;
    cluster.layout.audit(&["--wait", "50"]).await.success();
}

#[tokio::test]
async fn without_a_quorum_the_gateway_lives_is_not_ready_and_keeps_the_message() {
    let mut cluster = Cluster::dev(4).await;
    let (alice, bob) = (cluster.gateway.user(10).await, new_key().address());
    let client = cluster.gateway.client.clone();
    let payment = cluster.gateway.sign(&alice, &format!("transfer({bob}, 1)")).await;
    let rival = cluster.gateway.sign(&alice, &format!("transfer({bob}, 2)")).await;
    cluster.validators[..2].iter_mut().for_each(|validator| validator.kill());
    let at_once = SendOptions { wait: Some(0), ..SendOptions::default() };
    assert_eq!(client.submit(&payment, &at_once).await.unwrap().status, Status::Pending);
    eventually("it is not ready", async || client.health().await.is_err()).await;
    eventually("it says why", async || cluster.gateway.process.stderr().contains("cannot be reached")).await;

    cluster.gateway.process.restart();
    let live = fastset_e2e::Port::new(cluster.gateway.url.clone());
    cluster.gateway.process.until("it lives", async || live.get("/v1/network").await.is_ok()).await;
    assert_eq!(client.submit(&rival, &at_once).await.unwrap_err().code(), Some(Code::Conflict));
    cluster.restart(0).await;
    cluster.gateway.settled(&payment.message.id()).await;
    assert_eq!(cluster.gateway.balance(bob).await, 1);
}
