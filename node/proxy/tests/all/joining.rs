//! A gateway that starts from a snapshot, or falls behind the validators' pruning.

use fastset_protocol::{Address, Allocation, Digest, Kind, StateKey};
use fastset_proxy::*;
use fastset_validator::Code;

use crate::cluster::*;

const IDLE_ACCOUNTS: u64 = 9000;

/// Validators with a checkpoint each second, over a state of three spans of pieces.
fn cluster(keep_seconds: Option<u64>) -> Cluster {
    let funded =
        |number: u64| Allocation { address: Address::new(Kind::User, Digest::of(&number.to_be_bytes()).0), amount: 1 };
    let mut limits = Limits::default();
    limits.history.checkpoint_seconds = 1;
    limits.history.keep_seconds = keep_seconds;
    let cluster = Cluster::with(4, (0..IDLE_ACCOUNTS).map(funded).collect(), limits);
    cluster.follow();
    cluster
}

/// A hung request for a piece lasts for the whole test.
fn from_snapshot() -> Limits {
    let mut limits = Limits::default();
    limits.history.replay_up_to_messages = 0;
    limits.timeout_ms = 3_600_000;
    limits
}

async fn stop(cluster: Cluster) {
    for wire in &cluster.wires {
        wire.0.shutdown().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_gateway_resumes_its_snapshot_and_no_lying_or_hung_source_holds_it_up() {
    let cluster = cluster(None);
    let first = cluster.proxy("first");
    let old = Vec::from_iter((0..2).map(|nonce| cluster.payment(0, nonce, 1, 10)));
    for submission in &old {
        settle(&first, submission.clone()).await;
    }
    eventually("a checkpoint has both", || first.checkpoints().iter().filter(|one| one.height == 2).count() > 1).await;

    cluster.set_all(Mood::StuckAtRow(4096));
    let joining = cluster.proxy_with("new", from_snapshot());
    let has_one_span = |proxy: &Proxy| matches!(proxy.joining(), Some(Joining::Fetching { fetched_rows: 4096, .. }));
    eventually("the first span arrives", || has_one_span(&joining)).await;
    assert!(!joining.is_ready());
    joining.shutdown().await.unwrap();
    drop(joining);

    cluster.set_all(Mood::StuckAtRow(0));
    let joining = cluster.proxy_with("new", from_snapshot());
    assert!(has_one_span(&joining));
    joining.shutdown().await.unwrap();
    drop(joining);

    cluster.set(1, Mood::Forging);
    cluster.set(2, Mood::Honest);
    cluster.set(3, Mood::Honest);
    let joined = cluster.proxy_with("new", from_snapshot());
    eventually("it is ready", || joined.is_ready()).await;
    assert_eq!(joined.ledger().log_start().unwrap().position, 2);
    assert_eq!(joined.ledger().accounts_from(&[], 10_000).unwrap(), first.ledger().accounts_from(&[], 10_000).unwrap());
    settle(&joined, cluster.payment(1, 0, 2, 120)).await;

    for submission in old {
        assert_eq!(joined.submit(submission, PATIENCE).await.unwrap_err().code, Code::Pruned);
    }
    assert_eq!(joined.submit(cluster.payment(0, 0, 2, 1), PATIENCE).await.unwrap_err().code, Code::Pruned);
    assert_eq!(joined.submit(cluster.payment(0, 1, 2, 1), PATIENCE).await.unwrap_err().code, Code::WrongNonce);
    for _ in 0..4 {
        let checkpoint = joined.checkpoints()[0].clone();
        let proof = joined.prove(&checkpoint, &StateKey::Account(user(0).address())).await.unwrap();
        assert_eq!(proof.account(&checkpoint, &user(0).address()).unwrap().balance, 80);
    }
    stop(cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_the_pruning_a_gateway_installs_a_snapshot_and_an_archive_says_that_it_is_stranded() {
    let cluster = cluster(Some(1));
    let away = cluster.proxy("away");
    settle(&away, cluster.payment(2, 0, 3, 1)).await;
    cluster.set_all(Mood::Dead);
    let in_flight = cluster.payment(0, 0, 1, 1);
    assert_eq!(away.submit(in_flight.clone(), Default::default()).await.unwrap().status, Status::Pending);
    away.shutdown().await.unwrap();
    drop(away);

    cluster.set_all(Mood::Honest);
    let other = cluster.proxy("other");
    settle(&other, in_flight.clone()).await;
    settle(&other, cluster.payment(0, 1, 1, 1)).await;
    let has_pruned = |wire: &std::sync::Arc<Wire>| wire.0.ledger().log_start().unwrap().position == 3;
    eventually("the validators prune", || cluster.wires.iter().all(has_pruned)).await;

    let back = cluster.proxy("away");
    eventually("it is ready", || back.is_ready()).await;
    assert!(back.flights(None, 9).await.unwrap().is_empty());
    assert_eq!(back.submit(in_flight.clone(), PATIENCE).await.unwrap_err().code, Code::Pruned);
    settle(&back, cluster.payment(0, 2, 1, 1)).await;

    let mut limits = Limits::default();
    limits.history.archive = true;
    let archive = cluster.proxy_with("archive", limits);
    eventually("it finds the gaps", || archive.joining() == Some(Joining::Stranded)).await;
    assert!(!archive.is_ready() && archive.ledger().log_start().unwrap().position == 0);
    assert_eq!(archive.submit(in_flight, PATIENCE).await.unwrap_err().code, Code::Overloaded, "it cannot judge");
    stop(cluster).await;
}
