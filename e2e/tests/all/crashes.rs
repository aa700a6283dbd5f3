//! Killing and stopping the development network.

use std::{fs, time::Duration};

use fastset_e2e::{Gateway, Port, Process, Traffic, eventually, free_ports, http, run, text};
use fastset_models::SendOptions;
use fastset_protocol::{Digest, Message, SecretKey, Submission};

use crate::new_key;

const KILLS: usize = 6;

/// With no fees, an account that holds nothing can send this.
fn first_message(network: Digest, sender: &SecretKey, time: u64) -> Submission {
    let claims = format!("transfer({}, 0)", sender.address());
    Message { network, account: sender.address(), nonce: 0, time, claims }.sign(sender)
}

/// Takes votes for ever new lanes until the validator dies, and gives the lanes that got one.
async fn take_votes(port: Port, network: Digest) -> Vec<SecretKey> {
    let mut voted = Vec::new();
    loop {
        let key = new_key();
        match port.vote(&first_message(network, &key, 1)).await {
            Ok(_) => voted.push(key),
            Err(code) if code.is_empty() => return voted,
            Err(code) => panic!("refused: {code}"),
        }
    }
}

/// Hands messages over without waiting, until the gateway dies, and gives those that it said it had taken.
async fn hand_over(client: fastset_client::Client, network: Digest) -> Vec<Digest> {
    let (mut taken, at_once) = (Vec::new(), SendOptions { wait: Some(0), ..SendOptions::default() });
    while let Ok(receipt) = client.submit(&first_message(network, &new_key(), 1), &at_once).await {
        taken.push(receipt.id);
    }
    taken
}

#[tokio::test]
async fn kills_under_traffic_lose_nothing_and_no_validator_votes_twice() {
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::dev(data.path(), &[]).await;
    let network = gateway.network.id();
    let ports: Vec<_> = (0..4).map(|index| Port::new(format!("{}/embedded/{index}", gateway.url))).collect();
    let mut traffic = Traffic::start(&gateway, 8).await;
    let (mut votes_checked, mut handed_over) = (0, 0);
    for kill in 0..KILLS {
        let voters: Vec<_> = ports.iter().map(|port| tokio::spawn(take_votes(port.clone(), network))).collect();
        let unwatched = tokio::spawn(hand_over(gateway.client.clone(), network));
        traffic.advance(16 + 5 * kill).await;
        gateway.process.kill();
        let (voted, taken) = (futures_util::future::join_all(voters).await, unwatched.await.unwrap());
        gateway.restart().await;

        for (port, keys) in ports.iter().zip(voted) {
            // The last votes before the kill are the ones that would be lost if they left before they were written.
            for key in keys.unwrap().iter().rev().take(10) {
                assert_eq!(port.vote(&first_message(network, key, 2)).await, Err("conflict".into()));
                votes_checked += 1;
            }
        }
        for id in taken.iter().rev().take(10) {
            gateway.settled(id).await;
            handed_over += 1;
        }
    }
    assert!(votes_checked >= KILLS && handed_over >= KILLS, "{votes_checked} votes, {handed_over} messages");
    traffic.stop().await.assert_kept_by(&gateway).await;
    run(&["audit", "--gateway", &gateway.url, "--wait", "50"]).await.success();
}

#[tokio::test]
async fn a_kill_during_the_first_start_leaves_a_folder_that_starts() {
    let folder = tempfile::tempdir().unwrap();
    let (data, listen) = (folder.path().join("data"), format!("127.0.0.1:{}", free_ports(1)));
    for landmark in ["fastset.json", "validator-1.key", "genesis.json", "validator-2", "proxy", "index.sqlite"] {
        let mut process = Process::start(&["dev", "--data", text(&data), "--listen", &listen]);
        while !data.join(landmark).exists() {
            assert!(process.is_running(), "it ended before it made {landmark}");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
    let gateway = Gateway::dev(&data, &[]).await;
    assert_eq!(gateway.balance(gateway.user(5).await.address()).await, 5);
}

#[tokio::test]
async fn interrupt_and_terminate_stop_it_cleanly_with_streams_open() {
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::dev(data.path(), &[]).await;
    let mut traffic = Traffic::start(&gateway, 4).await;
    for signal in ["INT", "TERM"] {
        let stream = http(None).get(format!("{}/v1/events", gateway.url)).send().await.unwrap();
        traffic.advance(8).await;
        gateway.process.signal(signal);
        assert!(stream.text().await.unwrap().contains("id:"));
        let ended = gateway.process.ended().await;
        assert!(!ended.stderr.contains("ERROR") && !ended.stderr.contains("panicked"), "{ended:#?}");
        assert!(ended.success().contains(&format!("{}/docs", gateway.url)));
        gateway.restart().await;
    }
    traffic.stop().await.assert_kept_by(&gateway).await;
}

#[tokio::test]
async fn a_deleted_index_is_rebuilt() {
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::dev(data.path(), &["--validators", "1"]).await;
    let mut traffic = Traffic::start(&gateway, 4).await;
    traffic.advance(30).await;
    let paid = traffic.stop().await;
    gateway.process.kill();
    fs::remove_file(data.path().join("index.sqlite")).unwrap();
    gateway.restart().await;
    paid.assert_kept_by(&gateway).await;
}

#[tokio::test]
async fn the_payment_that_it_suggests_works() {
    let (data, wallet) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let gateway = Gateway::dev(data.path(), &["--validators", "1"]).await;
    eventually("it greets", async || gateway.process.stdout().contains(" pay ")).await;
    let greeting = gateway.process.stdout();
    let script = greeting.split_once("terminal:").unwrap().1;
    let mut shell = tokio::process::Command::new("sh");
    let ran = shell.args(["-ec", script]).env_clear().env("FASTSET_WALLET", wallet.path()).output().await.unwrap();
    assert!(ran.status.success(), "{ran:?}");
    let transfers = gateway.client.transfers(&<_>::default()).page().await.unwrap().items;
    assert_eq!(Vec::from_iter(transfers.iter().map(|transfer| transfer.amount)), [25, 1000]);
}
