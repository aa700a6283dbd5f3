//! The wallet's commands, as a user runs them.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use fastset_e2e::{Ended, Gateway, Port, Process, eventually, run, text};
use fastset_protocol::SecretKey;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

/// A development network, and a wallet with the keys alice, who has 1,000, and bob.
pub struct User {
    pub gateway: Gateway,
    folder: TempDir,
}

impl User {
    pub async fn new(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let user = Self { gateway: Gateway::dev(&folder.path().join("data"), flags).await, folder };
        for command in [&["key", "new", "alice"][..], &["key", "new", "bob"], &["faucet", "1000"]] {
            user.run(command).await.success();
        }
        user
    }

    pub fn path(&self, name: &str) -> String {
        text(&self.folder.path().join(name)).to_owned()
    }

    pub fn start_at(&self, gateway: &str, command: &[&str]) -> Process {
        Process::start(
            &[&command[..1], &["--wallet", &self.path("wallet"), "--gateway", gateway], &command[1..]].concat(),
        )
    }

    fn start(&self, command: &[&str]) -> Process {
        self.start_at(&self.gateway.url, command)
    }

    pub async fn run(&self, command: &[&str]) -> Ended {
        self.start(command).ended().await
    }

    /// The one object that a command prints, which must end with this status.
    pub async fn json(&self, status: i32, command: &[&str]) -> Value {
        let ended = self.run(&[command, &["--json"]].concat()).await;
        assert_eq!(ended.code, Some(status), "{ended:#?}");
        serde_json::from_str(&ended.stdout).unwrap_or_else(|error| panic!("{error}: {ended:#?}"))
    }

    pub async fn key(&self, name: &str) -> SecretKey {
        self.run(&["key", "show", name, "--secret"]).await.success().trim().parse().unwrap()
    }

    pub async fn balance(&self, name: &str) -> Value {
        self.json(0, &["balance", name]).await["balance"].take()
    }

    /// Sends claims that must await verifiers, and gives their id.
    pub async fn hold(&self, claims: &str, flags: &[&str]) -> String {
        let receipt = self.json(3, &[&["send", claims], flags].concat()).await;
        assert_eq!(receipt["status"], "awaiting_verifiers");
        receipt["id"].as_str().unwrap().to_owned()
    }

    /// Has another copy of alice's key split the votes, so that `first` validators vote for paying bob 1 and
    /// `second` for paying him 2.
    async fn split(&self, first: usize, second: usize) {
        let (alice, bob) = (self.key("alice").await, self.key("bob").await.address());
        let mut validators = 0..self.gateway.network.committee().size();
        for (amount, voters) in [(1, first), (2, second)] {
            let submission = self.gateway.sign(&alice, &format!("transfer({bob}, {amount})")).await;
            // A gateway would refuse the second, so each goes straight to the validators.
            for validator in validators.by_ref().take(voters) {
                let port = Port::new(format!("{}/embedded/{validator}", self.gateway.url));
                eventually("the validator votes", async || port.vote(&submission).await.is_ok()).await;
            }
        }
    }
}

#[tokio::test]
async fn a_payment_settles_shows_and_verifies_offline() {
    let mut user = User::new(&[]).await;
    let mut watch = user.start(&["watch", "bob", "--count", "1", "--json"]);
    eventually("it watches", async || watch.stderr().contains("Watching bob")).await;
    user.gateway.restart().await;
    assert!(user.run(&["pay", "bob", "25", "--dry-run"]).await.success().contains("alice pays 25 to bob"));
    user.run(&["pay", "bob", "1001"]).await.assert_failure(&["1001"]);
    user.run(&["pay", "carol", "1"]).await.assert_failure(&["carol", "fastset name add"]);
    let mut receipt = user.json(0, &["pay", "bob", "25"]).await;
    assert_eq!((&receipt["status"], &receipt["certificate"]["round"]), (&json!("settled"), &json!(0)));
    assert_eq!([user.balance("alice").await, user.balance("bob").await], ["975", "25"]);
    assert!(user.run(&["history", "bob"]).await.success().contains("alice pays 25 to bob"));
    assert_eq!(serde_json::from_str::<Value>(&watch.ended().await.success()).unwrap()["id"], receipt["id"]);

    user.gateway.process.kill();
    let (file, genesis) = (user.path("receipt.json"), user.path("data/genesis.json"));
    for contents in [receipt.to_string(), format!("\u{feff}{:#}\r\n", receipt["certificate"])] {
        fs::write(&file, contents).unwrap();
        assert!(run(&["verify", &file, "--genesis", &genesis]).await.success().starts_with("Valid"));
    }
    assert_eq!(user.json(0, &["verify", &file]).await["id"], receipt["id"]);
    receipt["message"]["claims"] = "something else".into();
    fs::write(&file, receipt.to_string()).unwrap();
    assert_eq!(user.json(1, &["verify", &file]).await["error"]["code"], "invalid_certificate");
    assert_eq!(user.json(1, &["balance"]).await["error"]["code"], "unreachable");
}

/// Relays to a gateway, but never answers a submission. It says when one has come.
pub async fn black_hole(gateway: &str, forwards: bool) -> (String, Arc<AtomicBool>) {
    let (listener, seen) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<AtomicBool>::default());
    let (url, flag) = (format!("http://{}", listener.local_addr().unwrap()), seen.clone());
    let gateway = gateway.trim_start_matches("http://").to_owned();
    let relay = async move |mut near: TcpStream| {
        let (mut far, mut is_held) = (TcpStream::connect(&gateway).await?, false);
        let (mut request, mut answer) = (vec![0; 65536], vec![0; 65536]);
        loop {
            tokio::select! {
                size = near.read(&mut request) => {
                    let request = &request[..size?];
                    is_held |= request.starts_with(b"POST /v1/messages");
                    if request.is_empty() {
                        return std::io::Result::Ok(());
                    } else if is_held && !forwards {
                        flag.store(true, Ordering::SeqCst);
                    } else {
                        far.write_all(request).await?;
                    }
                }
                size = far.read(&mut answer) => match size? {
                    0 => return Ok(()),
                    _ if is_held => flag.store(true, Ordering::SeqCst),
                    size => near.write_all(&answer[..size]).await?,
                },
            }
        }
    };
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let relay = relay.clone();
            tokio::spawn(async move { relay(near).await });
        }
    });
    (url, seen)
}

#[tokio::test]
async fn a_wallet_killed_after_saving_pays_once() {
    let user = User::new(&[]).await;
    let crash = async |forwards: bool, amount: &str| {
        let (url, seen) = black_hole(&user.gateway.url, forwards).await;
        let mut wallet = user.start_at(&url, &["pay", "bob", amount]);
        wallet.until("it sends", async || seen.load(Ordering::SeqCst)).await;
        wallet.kill();
    };
    crash(false, "1").await;
    assert_eq!(user.balance("bob").await, "0");
    assert_eq!(user.json(0, &["pay", "bob", "1"]).await["resumed"], true);

    crash(true, "10").await;
    assert_eq!(user.json(0, &["pay", "bob", "10"]).await["resumed"], true);
    assert_eq!(user.balance("bob").await, "11");

    crash(false, "100").await;
    assert_eq!(user.json(0, &["pay", "bob", "200"]).await["earlier"]["status"], "settled");
    crash(false, "400").await;
    assert_eq!(user.json(0, &["resume"]).await["status"], "settled");
    assert_eq!(user.json(0, &["resume"]).await["status"], "idle");
    crash(false, "50").await;
    assert_eq!(user.json(0, &["recover", "--cancel"]).await["action"], "cancelled");
    assert_eq!(user.balance("bob").await, "711");
}

#[tokio::test]
async fn processes_that_pay_at_once_take_turns() {
    let user = User::new(&[]).await;
    for mut process in [(); 5].map(|()| user.start(&["pay", "bob", "1"])) {
        process.ended().await.success();
    }
    assert_eq!(user.balance("bob").await, "5");
}

#[tokio::test]
async fn contracts_are_deployed_called_and_queried_by_name() {
    let user = User::new(&[]).await;
    let (file, source) = (user.path("two.setl"), include_str!("../../../examples/kudos.setl"));
    let note = "parallel NOTE: instance words : String; instance write(alice : String) { words := alice; }";
    fs::write(&file, format!("\u{feff}{source}\n{note}").replace('\n', "\r\n")).unwrap();
    user.run(&["deploy", &file]).await.assert_failure(&["TIP_JAR, NOTE", "--template"]);
    let deploy = ["deploy", &file, "bob", "--template", "TIP_JAR", "--name", "jar", "--instance", "mine"];
    let template = user.json(0, &deploy).await["created"][0].take();
    fs::write(user.path("spaced.setl"), source.replace('\n', " \t\n")).unwrap();
    assert_eq!(
        user.json(0, &["deploy", &user.path("spaced.setl"), "--no-contract"]).await["created"],
        json!([template])
    );
    user.run(&deploy).await.assert_failure(&["jar is taken"]);

    assert!(user.run(&["call", "mine", "tip", "3", "--fund", "10"]).await.success().contains("jar.given[alice] += 3"));
    user.run(&["call", "mine", "tip", "-3"]).await.assert_failure(&["amount > 0"]);
    user.run(&["call", "mine", "tip", "1); transfer(bob, 900"]).await.assert_failure(&["one SETL expression"]);
    assert_eq!(user.run(&["query", "jar.given[alice] + balanceOf(bob)"]).await.success(), "6\n");

    user.run(&["deploy", &file, "--template", "NOTE", "--name", "notes"]).await.success();
    user.run(&["send", "instance(notes)", "--name", "page"]).await.success();
    let written = user.json(0, &["call", "page", "write", "bob \"é\"", "--lane", "page"]).await;
    assert_eq!(written["message"]["nonce"], "0");
    assert_eq!(user.json(0, &["query", "page.words"]).await["value"], "bob \"é\"");
    assert_eq!(user.json(0, &["recover", "--lane", "page", "--round", "0"]).await["action"], "cancelled");
}

#[tokio::test]
async fn a_cosigner_sees_all_and_an_awaiting_message_can_be_withdrawn() {
    let user = User::new(&[]).await;
    let id = user.hold("verify(bob, 1); transfer(bob, 7); claim(\"a\u{202e}b\") // \u{1b}[2J", &[]).await;
    assert_eq!(user.json(1, &["pay", "bob", "1"]).await["error"]["code"], "unfinished");
    assert_eq!(user.json(0, &["cosign", "--key", "bob"]).await["id"], id);
    assert_eq!(user.json(1, &["cosign", &id, "--yes"]).await["error"]["code"], "not_asked");
    let shown = user.run(&["cosign", &id, "--key", "bob"]).await;
    shown.assert_failure(&["nothing was signed"]);
    assert!(shown.stdout.contains(r"a\u{202e}b") && shown.stdout.contains("alice pays 7 to bob"), "{shown:#?}");
    assert!(!shown.stdout.contains(['\u{202e}', '\u{1b}']));
    assert_eq!(user.json(0, &["cosign", &id, "--key", "bob", "--yes"]).await["status"], "settled");

    user.hold("verify(bob, 1); transfer(bob, 100)", &[]).await;
    let id = user.hold("verify(bob, 1); transfer(bob, 200)", &["--replace"]).await;
    user.run(&["pay", "bob", "1", "--replace"]).await.success();
    assert_eq!(user.json(1, &["cosign", &id, "--key", "bob", "--yes"]).await["error"]["code"], "not_awaiting");
    user.run(&["send", "verify(bob, 1); transfer(bob, 2)", "--cosign", "bob"]).await.success();
    assert_eq!(user.balance("bob").await, "10");
}

#[tokio::test]
async fn a_verifier_signs_only_what_its_command_approves() {
    let user = User::new(&[]).await;
    let id = user.hold("verify(bob, 1); transfer(bob, 500)", &[]).await;
    let slow = user.run(&["verifier", "--key", "bob", "--once", "--timeout", "1", "--", "sleep", "60"]).await;
    assert!(slow.code == Some(1) && slow.stdout.starts_with(&format!("failed {id}")), "{slow:#?}");

    let mut service = user.start(&["verifier", "--key", "bob", "--", "grep", "-q", r#""amount":"5""#]);
    eventually("it rejects", async || service.stdout().starts_with(&format!("rejected {id}"))).await;
    let sent = user.run(&["send", "verify(bob, 1); transfer(bob, 5)", "--replace", "--json"]).await;
    let id = serde_json::from_value(serde_json::from_str::<Value>(&sent.stdout).unwrap()["id"].take()).unwrap();
    user.gateway.settled(&id).await;
    service.signal("TERM");
    assert_eq!(service.ended().await.success().matches("rejected").count(), 1);
    assert_eq!(user.balance("bob").await, "5");
}

#[tokio::test]
async fn six_validators_recover_any_split() {
    let user = User::new(&["--validators", "6"]).await;
    assert_eq!(user.json(0, &["recover"]).await["action"], "none");
    user.split(3, 3).await;
    assert_eq!(user.json(0, &["recover"]).await["action"], "cancelled");
    user.split(4, 2).await;
    assert_eq!(user.json(0, &["recover"]).await["action"], "finished");
    user.run(&["pay", "bob", "10"]).await.success();
    assert_eq!(user.balance("bob").await, "11");
}

#[tokio::test]
async fn an_even_split_of_four_is_said_to_have_no_safe_recovery() {
    let user = User::new(&[]).await;
    user.split(2, 2).await;
    user.run(&["recover"]).await.assert_failure(&["no safe recovery exists", ", 1)", ", 2)"]);
    let alice = user.key("alice").await.address();
    assert_eq!(user.gateway.client.certificate_at(&alice, 0, Duration::ZERO).await.unwrap(), None);
}

#[tokio::test]
async fn a_development_network_made_again_needs_one_command() {
    let mut user = User::new(&[]).await;
    user.hold("verify(bob, 1)", &[]).await;
    user.gateway.process.kill();
    fs::remove_dir_all(user.path("data")).unwrap();
    user.gateway.restart().await;
    user.run(&["faucet"]).await.assert_failure(&["pinned", "fastset network trust"]);
    for command in [&["network", "trust"][..], &["faucet"], &["pay", "bob", "1"]] {
        user.run(command).await.success();
    }
    assert_eq!(user.balance("bob").await, "1");
}
