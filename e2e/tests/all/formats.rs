//! What a release stored still opens, whole, and can be built on.

use fastset_e2e::{Gateway, eventually, run, text, unpack};
use fastset_models::MessageFilter;
use fastset_protocol::Network;
use serde_json::Value;

#[tokio::test]
async fn a_network_and_a_wallet_of_format_1_open_whole_and_settle_more() {
    opens_whole_and_settles_more("format-1.tar.gz").await;
}

#[tokio::test]
async fn a_network_of_format_2_opens_whole_and_settles_more() {
    opens_whole_and_settles_more("format-2.tar.gz").await;
}

#[tokio::test]
async fn a_network_of_format_3_opens_whole_and_settles_more() {
    opens_whole_and_settles_more("format-3.tar.gz").await;
}

#[tokio::test]
async fn a_network_of_format_4_opens_whole_and_settles_more() {
    opens_whole_and_settles_more("format-4.tar.gz").await;
}

async fn opens_whole_and_settles_more(archive: &str) {
    let folder = unpack(archive);
    let (data, wallet) = (folder.path().join("data"), folder.path().join("wallet"));
    let gateway = Gateway::dev(&data, &["--checkpoint-seconds", "1"]).await;
    let fastset = async |command: &[&str]| {
        let place = ["--wallet", text(&wallet), "--gateway", &gateway.url];
        run(&[&command[..1], &place, &command[1..]].concat()).await.success()
    };
    fastset(&["network", "trust", text(&data.join("genesis.json"))]).await;

    let network = Network::new(gateway.client.genesis().await.unwrap()).unwrap();
    let history = gateway.client.messages(&MessageFilter::default()).page().await.unwrap().items;
    assert_eq!(history.len(), 5);
    for receipt in history {
        let certificate = gateway.client.certificate(&receipt.id, Default::default()).await.unwrap().unwrap();
        assert_eq!(network.committee().check(&certificate), Ok(receipt.id));
    }
    let carol = fastset(&["key", "show", "carol"]).await.trim().parse().unwrap();
    let lane = serde_json::to_value(gateway.client.lane(&carol).await.unwrap()).unwrap();
    assert_eq!(lane["rivals"][0]["message"]["claims"], r#"claim("half-signed")"#, "{lane}");

    fastset(&["pay", "bob", "5"]).await;
    fastset(&["call", "coin", "send", "bob", "3"]).await;
    let query =
        r#"[balanceOf(alice), balanceOf(bob), coin.balance[bob], coin.name, isSettled(alice, claim("kept", 1))]"#;
    let found: Value = serde_json::from_str(&fastset(&["query", query, "--json"]).await).unwrap();
    assert_eq!(found["value"], serde_json::json!(["970", "30", "10", "Coin", true]));
    run(&["audit", "--gateway", &gateway.url]).await.success();

    // The faucet last sent before the upgrade, when no account's row had its last id.
    let faucet = gateway.client.network().await.unwrap().faucet.unwrap().address;
    let last = gateway.client.certificate_at(&faucet, 0, Default::default()).await.unwrap().unwrap();
    eventually("a checkpoint is signed", async || gateway.client.checkpoint().await.unwrap().is_some()).await;
    let proof = gateway.client.account_proof(&faucet).await.unwrap().unwrap();
    assert_eq!(proof.check_account(network.committee(), &faucet).unwrap().last_id, Some(last.message.id()));
    drop(gateway);
    run(&["store", "verify", text(&data)]).await.success();
}
