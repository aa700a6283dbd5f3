//! `fastset balance --prove` and `fastset prove`, against a real network and against a gateway that lies.

use std::{sync::Arc, time::SystemTime};

use fastset_e2e::{Ended, eventually, run, text};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    prover::{Lie, Prover, alice, bob},
    wallet::User,
};

/// A wallet that knows the names alice and coin, and a mock gateway.
struct Mocked {
    prover: Arc<Prover>,
    url: String,
    wallet: TempDir,
}

impl Mocked {
    async fn new(age_seconds: u64) -> Self {
        let now_seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let (prover, url) = Prover::start((now_seconds - age_seconds) * 1000).await;
        let mocked = Self { prover, url, wallet: tempfile::tempdir().unwrap() };
        mocked.run(&["name", "add", "alice", &alice().to_string()]).await.success();
        mocked.run(&["name", "add", "coin", &mocked.prover.token.to_string()]).await.success();
        mocked
    }

    async fn run(&self, command: &[&str]) -> Ended {
        run(&[command, &["--wallet", text(self.wallet.path()), "--gateway", &self.url]].concat()).await
    }

    async fn json(&self, status: i32, command: &[&str]) -> Value {
        let ended = self.run(&[command, &["--json"]].concat()).await;
        assert_eq!(ended.code, Some(status), "{ended:#?}");
        serde_json::from_str(&ended.stdout).unwrap()
    }
}

#[tokio::test]
async fn a_proved_balance_says_as_of_when_and_takes_no_amount_from_the_gateway() {
    let mocked = Mocked::new(0).await;
    let ended = mocked.run(&["balance", "alice", "--prove"]).await;
    assert!(!ended.stderr.contains("warning"), "{ended:#?}");
    let shown = ended.success();
    for words in ["had 1000 as of 20", "and 900 of the token coin\n", "and not of now"] {
        assert!(shown.contains(words), "{shown}");
    }
    let proved = mocked.json(0, &["balance", "alice", "--prove", "--token", "coin"]).await;
    assert_eq!((&proved["balance"], &proved["as_of"]["height"]), (&json!("1000"), &json!("1")));
    assert_eq!(proved["holdings"].as_array().unwrap().len(), 1);
    assert_eq!(proved["holdings"][0]["amount"], "900");
    let unlisted = mocked.json(0, &["balance", &bob().to_string(), "--prove", "--token", "coin"]).await;
    assert_eq!(unlisted["holdings"][0]["amount"], "0");
}

#[tokio::test]
async fn a_lying_gateway_makes_the_commands_fail_and_print_no_amount() {
    let mocked = Mocked::new(0).await;
    let of_accounts = [Lie::Balance, Lie::OtherHolder, Lie::Absence, Lie::TwoSignatures, Lie::OwnKeys];
    let of_fields = [Lie::Amount, Lie::NoEntry, Lie::OtherField, Lie::OtherTemplate, Lie::OtherToken, Lie::Padding];
    for lie in of_accounts.into_iter().chain(of_fields) {
        mocked.prover.tell(lie);
        let ended = mocked.run(&["balance", "alice", "--prove"]).await;
        ended.assert_failure(&["proof is not valid"]);
        assert_eq!(ended.stdout, "", "{lie:?}");
    }
    for (lie, code) in [(Lie::NoEntry, "invalid_proof"), (Lie::NoCheckpoint, "no_checkpoint")] {
        mocked.prover.tell(lie);
        for command in [&["balance", "alice", "--prove"][..], &["prove", "coin", "balance", "alice"]] {
            assert_eq!(mocked.json(1, command).await["error"]["code"], code);
        }
    }
}

#[tokio::test]
async fn an_old_checkpoint_earns_a_warning_or_with_a_limit_fails() {
    let mocked = Mocked::new(3 * 3600).await;
    for command in [&["balance", "alice", "--prove"][..], &["prove", "coin", "name"]] {
        let ended = mocked.run(command).await;
        assert!(ended.stderr.contains("warning: the checkpoint of") && ended.stderr.contains("3 h old"), "{ended:#?}");
        assert!(ended.success().contains("(3 h ago)"));
        let limited = mocked.json(1, &[command, &["--max-age", "3600"]].concat()).await;
        assert_eq!(limited["error"]["code"], "old_checkpoint");
        mocked.json(0, &[command, &["--max-age", "86400"]].concat()).await;
    }
}

#[tokio::test]
async fn a_proved_field_stays_text_and_bad_input_is_named() {
    let mocked = Mocked::new(0).await;
    let shown = mocked.run(&["prove", "coin", "name"]).await.success();
    assert!(shown.starts_with(r#"coin.name was "co\u001bin" as of "#), "{shown}");
    mocked.run(&["prove", "coin", "balance", "carol"]).await.assert_failure(&["`carol` is not a name"]);
    mocked.run(&["prove", "coin", "balance", "-3"]).await.assert_failure(&["expected Address"]);
    mocked.run(&["prove", "coin", "nmae"]).await.assert_failure(&["no field `nmae`"]);
}

#[tokio::test]
async fn a_real_network_proves_a_payment_a_token_and_a_field() {
    let user = User::new(&["--checkpoint-seconds", "1"]).await;
    let token = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/token.setl");
    user.run(&["deploy", token, "Gold", "500", "--name", "gold"]).await.success();
    user.run(&["call", "gold", "send", "bob", "40"]).await.success();
    user.run(&["pay", "bob", "25"]).await.success();
    eventually("a checkpoint holds the payment", async || {
        user.run(&["balance", "bob", "--prove"]).await.stdout.contains("had 25 as of")
    })
    .await;
    let proved = user.json(0, &["balance", "alice", "--prove"]).await;
    assert_eq!((&proved["balance"], &proved["nonce"]), (&json!("975"), &json!("3")));
    assert_eq!(proved["holdings"][0]["amount"], "460");
    assert_eq!(user.json(0, &["prove", "gold", "balance", "bob"]).await["value"], "40");
    assert_eq!(user.json(0, &["prove", "gold", "balance"]).await["size"], "2");
    assert_eq!(user.json(0, &["prove", "gold", "name"]).await["value"], "Gold");
    assert_eq!(user.json(1, &["prove", "gold", "colour"]).await["error"]["code"], "type_error");
}
