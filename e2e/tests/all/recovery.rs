//! An owner who signs two messages for one nonce, and splits the validators evenly.

use std::{collections::BTreeSet, fs};

use fastset_e2e::{Cluster, Ended, run, text};
use fastset_models::LaneState;
use fastset_protocol::{Digest, SecretKey};

use crate::new_key;

async fn split(cluster: &Cluster) -> (SecretKey, [Digest; 2]) {
    let (alice, size) = (cluster.gateway.user(100).await, cluster.validators.len());
    let pay = async || cluster.gateway.sign(&alice, &format!("transfer({}, 100)", new_key().address())).await;
    let rivals = [pay().await, pay().await];
    for validator in 0..size {
        let port = cluster.layout.port(validator);
        port.reaches(alice.address(), 100).await;
        port.vote(&rivals[validator % 2]).await.unwrap();
    }
    let lane = cluster.gateway.client.lane(&alice.address()).await.unwrap();
    let shown: BTreeSet<_> = lane.rivals.iter().map(|rival| (rival.id, rival.voters.len())).collect();
    let ids = rivals.map(|rival| rival.message.id());
    assert_eq!(shown, ids.map(|id| (id, size / 2)).into());
    (alice, ids)
}

async fn recover(cluster: &Cluster, owner: &SecretKey) -> Ended {
    let (wallet, key) = (cluster.layout.path("wallet"), cluster.layout.path("owner.key"));
    let options = ["--wallet", text(&wallet), "--gateway", &cluster.gateway.url];
    fs::write(&key, owner.to_hex()).unwrap();
    run(&[&["key", "import", "owner", text(&key)], &options[..]].concat()).await.success();
    run(&[&["recover"], &options[..]].concat()).await
}

#[tokio::test]
async fn six_validators_recover_a_split_vote() {
    let mut cluster = Cluster::dev(6).await;
    let (alice, _) = split(&cluster).await;
    assert_eq!(cluster.gateway.client.lane(&alice.address()).await.unwrap().state, LaneState::Locked);
    cluster.restart(0).await;
    recover(&cluster, &alice).await.success();

    let account = cluster.gateway.client.account(&alice.address()).await.unwrap();
    assert_eq!((account.nonce, account.balance), (1, 100));
    let certificate = cluster.gateway.client.certificate_at(&alice.address(), 0, <_>::default()).await.unwrap();
    assert_eq!(certificate.unwrap().round, 1);
    let bob = new_key().address();
    cluster.gateway.settle(&alice, &format!("transfer({bob}, 100)")).await;
    assert_eq!(cluster.gateway.balance(bob).await, 100);
    cluster.layout.audit(&["--wait", "50"]).await.success();
}

#[tokio::test]
async fn four_validators_split_in_half_say_that_no_recovery_is_safe() {
    let cluster = Cluster::dev(4).await;
    let (alice, ids) = split(&cluster).await;
    let state = async || cluster.gateway.client.lane(&alice.address()).await.unwrap().state;
    assert_eq!(state().await, LaneState::Unrecoverable);
    recover(&cluster, &alice).await.assert_failure(&[&ids[0].to_string(), &ids[1].to_string(), "never send again"]);
    assert_eq!(state().await, LaneState::Unrecoverable);
    let account = cluster.gateway.client.account(&alice.address()).await.unwrap();
    assert_eq!((account.nonce, account.balance), (0, 100));
}
