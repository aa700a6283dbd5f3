//! The commands for people who write contracts, and the demo.

use std::fs;

use fastset_e2e::{Gateway, Process, eventually, run, text};
use fastset_models::{AwaitingFilter, CreatedFilter, SendOptions, Status};
use fastset_protocol::SecretKey;
use serde_json::Value;
use tempfile::TempDir;

/// A folder with the examples in it.
struct Examples(TempDir);

impl Examples {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        run(&["examples", text(folder.path())]).await.success();
        Self(folder)
    }

    fn path(&self, name: &str) -> String {
        text(&self.0.path().join(name)).to_owned()
    }

    fn scenarios(&self) -> Vec<String> {
        let paths = fs::read_dir(self.0.path()).unwrap().map(|entry| text(&entry.unwrap().path()).to_owned());
        paths.filter(|path| path.ends_with(".scenario")).collect()
    }
}

#[tokio::test]
async fn examples_are_listed_and_never_overwrite() {
    assert!(run(&["examples"]).await.success().lines().any(|line| line.starts_with("token  ")));
    let examples = Examples::new().await;
    fs::write(examples.path("token.setl"), "mine").unwrap();
    fs::remove_file(examples.path("races/last_seat.setl")).unwrap();
    let said = run(&["examples", &examples.path("")]).await.success();
    assert!(said.contains("token.setl, which differs") && said.contains("Wrote 1 file "), "{said}");
    assert_eq!(fs::read_to_string(examples.path("token.setl")).unwrap(), "mine");

    let ended = run(&["run", &examples.path("token.scenario"), &examples.path("races/last_seat.scenario")]).await;
    ended.assert_failure(&["token.setl:1"]);
    assert!(ended.stdout.contains("A, then B") && ended.stdout.ends_with("1 passed, 1 failed\n"), "{ended:#?}");
}

#[tokio::test]
async fn check_has_an_exit_status_for_each_verdict_and_its_race_replays() {
    let examples = Examples::new().await;
    let [proved, racy, warned, missing, saved] =
        ["kudos.setl", "races/last_seat.setl", "warned.setl", "missing.setl", "races/saved.scenario"]
            .map(|name| examples.path(name));
    fs::write(&warned, "TRUSTING: believe(n) { isSettled(claim(n)); }").unwrap();
    let statuses: [(&[&str], i32); 4] =
        [(&[&proved, &warned], 0), (&["--deny-warnings", &warned], 1), (&[&racy, &proved], 1), (&[&missing, &racy], 2)];
    for (arguments, status) in statuses {
        assert_eq!(run(&[&["check"], arguments].concat()).await.code, Some(status), "{arguments:?}");
    }

    let json: Value = serde_json::from_str(&run(&["check", "--json", &racy, &missing]).await.stdout).unwrap();
    assert_eq!(json[0]["templates"][0]["proved"], false);
    assert!(json[1]["error"]["message"].as_str().unwrap().contains("cannot read"));
    let printed = run(&["check", &racy]).await.stdout;
    let pasted = printed.split("replays:").nth(1).unwrap().trim_end().rsplit_once('\n').unwrap().0;
    for scenario in [json[0]["templates"][0]["races"][0]["scenario"].as_str().unwrap(), pasted] {
        fs::write(&saved, scenario).unwrap();
        assert!(run(&["run", &saved]).await.success().contains("race: each is invalid after the other"));
    }
}

#[tokio::test]
async fn every_proved_example_passes_on_a_real_network() {
    let examples = Examples::new().await;
    let gateway = Gateway::dev(examples.path("data").as_ref(), &[]).await;
    let on_gateway = |path: &String| Process::start(&["run", "--gateway", &gateway.url, path]);
    let scenarios = examples.scenarios();
    assert!(scenarios.len() > 15);
    for some in scenarios.chunks(6) {
        for mut process in some.iter().map(on_gateway).collect::<Vec<_>>() {
            assert!(process.ended().await.success().starts_with("ok"));
        }
    }

    let height = gateway.client.health().await.unwrap().height;
    on_gateway(&examples.path("races/last_seat.scenario")).ended().await.assert_failure(&["two orders"]);
    let path = examples.path("failing.scenario");
    fs::write(&path, "policy any\npeople alice").unwrap();
    on_gateway(&path).ended().await.assert_failure(&["the policy `proved`"]);
    assert_eq!(gateway.client.health().await.unwrap().height, height);
    fs::write(&path, "people alice, bob\nalice: transfer(bob, 1); transfer(bob, 1000)").unwrap();
    on_gateway(&path).ended().await.assert_failure(&["insufficient_funds", "failing.scenario:2:26"]);
}

#[tokio::test]
async fn the_example_verifier_signs_a_true_result_and_rejects_a_false_one() {
    let examples = Examples::new().await;
    let gateway = Gateway::dev(examples.path("data").as_ref(), &[]).await;
    let (shop, vera, wallet) = (gateway.user(10).await, SecretKey::generate().unwrap(), examples.path("wallet"));
    fs::write(examples.path("vera.key"), vera.to_hex()).unwrap();
    run(&["key", "import", "vera", &examples.path("vera.key"), "--wallet", &wallet]).await.success();
    let (source, customer) = (fs::read_to_string(examples.path("verified_computation.setl")).unwrap(), vera.address());
    let set_up = format!("T = template({source}); c = contract(T[T, {customer}, 1]); instance(c); instance(c)");
    let created = gateway.settle(&shop, &set_up).await.created.unwrap();

    let mut ids = Vec::new();
    for (lane, after) in [(created[2], 57), (created[3], 58)] {
        let mut message = gateway.sign(&shop, "").await.message;
        let run =
            format!("\"dup 10 div pay add\", [{lane}, 0, [[{customer}, 50]]], 7, transfer({customer}, 5), {after}");
        (message.account, message.nonce, message.claims) = (lane, 0, format!("{lane}.report({run})"));
        let receipt = gateway.client.submit(&message.sign(&shop), &SendOptions::default()).await.unwrap();
        assert_eq!(receipt.status, Status::AwaitingVerifiers);
        ids.push(receipt.id);
    }
    let service = ["verifier", "--wallet", &wallet, "--gateway", &gateway.url, "--once", "--timeout", "60", "--"];
    let command = ["python3", &examples.path("abacus_verifier.py"), &created[1].to_string()];
    let said = run(&[&service[..], &command].concat()).await.success();
    assert!(said.contains(&format!("rejected {}", ids[1])) && said.contains("ends with 57, not 58"), "{said}");
    gateway.settled(&ids[0]).await;
}

#[tokio::test]
async fn the_demo_makes_contracts_and_waiting_messages_and_carries_on_after_a_restart() {
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::dev(data.path(), &["--demo"]).await;
    let client = gateway.client.clone();
    let contracts = async || {
        let all = CreatedFilter { limit: Some(200), ..CreatedFilter::default() };
        client.contracts(&all).page().await.unwrap().items.len()
    };
    let is_one_waiting = async || !client.awaiting(&AwaitingFilter::default()).page().await.unwrap().items.is_empty();
    eventually("a message awaits verifiers", is_one_waiting).await;
    eventually("there are contracts", async || contracts().await >= 6).await;
    assert!(!gateway.process.stderr().contains("the demo was interrupted"), "{}", gateway.process.stderr());

    gateway.restart().await;
    let before = contracts().await;
    eventually("there are more contracts", async || contracts().await >= before + 4).await;
}
