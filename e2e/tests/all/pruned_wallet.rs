//! The wallet's commands at a gateway that has no history: what they say, and their exit statuses.

use std::{fs, sync::Arc};

use axum::{
    body::Bytes,
    http::{Method, StatusCode, Uri},
};
use fastset_e2e::{Ended, http};
use fastset_models::{Code, Problem};
use fastset_protocol::{Address, Checkpoint, KeyProof, Leaf, Proof, ProvedLeaf, Submission};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::wallet::User;

/// What stands between the wallet and the user's gateway.
enum Relay {
    /// It passes submissions on, and loses their answers.
    LosesAnswers,
    /// It has pruned everything that has settled so far, and has this proof in its place.
    Pruned { next_nonce: u64, proof: Option<Box<Proof>> },
}

impl Relay {
    /// The answer that takes the place of the gateway's. `path` is what follows `/v1/`.
    fn answer(&self, method: &Method, path: &[&str], body: &[u8]) -> Option<Result<Value, Code>> {
        let Self::Pruned { next_nonce, proof } = self else { return None };
        match path {
            ["accounts", _, "proof"] => Some(proof.as_ref().map(|proof| json!(proof)).ok_or(Code::NotFound)),
            ["accounts", _, "certificates", nonce] if nonce.parse::<u64>().unwrap() < *next_nonce => {
                Some(Err(Code::Pruned))
            }
            ["messages", _, ..] | ["events"] if method == Method::GET => Some(Err(Code::Pruned)),
            ["messages"] if method == Method::POST => {
                let submission: Submission = serde_json::from_slice(body).unwrap();
                (submission.message.nonce < *next_nonce).then_some(Err(Code::Pruned))
            }
            _ => None,
        }
    }

    async fn serve(self, user: &User) -> String {
        let gateway = user.gateway.url.clone();
        let relay = Arc::new(self);
        let refuse = |code: Code| (StatusCode::from_u16(code.status()).unwrap(), json!(Problem::new(code, "no")));
        let handle = async move |method: Method, uri: Uri, body: Bytes| {
            let path = Vec::from_iter(uri.path().split('/').skip(2));
            let (status, answer) = match relay.answer(&method, &path, &body) {
                Some(answer) => answer.map_or_else(refuse, |answer| (StatusCode::OK, answer)),
                None => {
                    let request = http(None).request(method, format!("{gateway}{uri}"));
                    let response = request.header("content-type", "application/json").body(body).send().await.unwrap();
                    if matches!(*relay, Self::LosesAnswers) && path == ["messages"] {
                        refuse(Code::Overloaded)
                    } else {
                        (response.status(), serde_json::from_str(&response.text().await.unwrap()).unwrap())
                    }
                }
            };
            (status, answer.to_string())
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handle)).into_future());
        url
    }
}

async fn alice(user: &User) -> Address {
    user.key("alice").await.address()
}

/// Alice's account as it is now, in a checkpoint that the network's own validators sign.
async fn proof(user: &User) -> Proof {
    let client = &user.gateway.client;
    let address = alice(user).await;
    let account = client.account(&address).await.unwrap();
    let last = client.certificate_at(&address, account.nonce - 1, Default::default()).await.unwrap().unwrap();
    let leaf =
        Leaf::Account { address, balance: account.balance, nonce: account.nonce, last_id: Some(last.message.id()) };
    let epoch = user.gateway.network.id();
    let mut checkpoint =
        Checkpoint { epoch, time: 0, height: account.nonce, rows: 1, root: leaf.hash(), signatures: vec![] };
    for entry in fs::read_dir(user.path("data")).unwrap().flatten() {
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with("validator-") && name.ends_with(".key") {
            checkpoint.sign(&fs::read_to_string(entry.path()).unwrap().trim().parse().unwrap());
        }
    }
    Proof { checkpoint, of_key: KeyProof::new(ProvedLeaf { leaf, index: 0, path: vec![] }, None, None) }
}

/// The URL of a gateway that has just pruned all of Alice's history.
async fn pruned(user: &User, has_checkpoint: bool) -> String {
    let next_nonce = user.gateway.client.account(&alice(user).await).await.unwrap().nonce;
    let proof = if has_checkpoint { Some(Box::new(proof(user).await)) } else { None };
    Relay::Pruned { next_nonce, proof }.serve(user).await
}

async fn run_at(user: &User, gateway: &str, status: i32, command: &[&str]) -> Ended {
    let ended = user.start_at(gateway, command).ended().await;
    assert_eq!(ended.code, Some(status), "{ended:#?}");
    ended
}

async fn json_at(user: &User, gateway: &str, status: i32, command: &[&str]) -> Value {
    serde_json::from_str(&run_at(user, gateway, status, &[command, &["--json"]].concat()).await.stdout).unwrap()
}

/// Has a payment settle without the wallet hearing of it, and gives its id.
async fn settle_unheard(user: &User, command: &[&str]) -> String {
    let lossy = Relay::LosesAnswers.serve(user).await;
    let failure = json_at(user, &lossy, 3, &[command, &["--wait", "0"]].concat()).await;
    let id = failure["error"]["id"].as_str().unwrap().to_owned();
    user.gateway.settled(&id.parse().unwrap()).await;
    id
}

/// Another copy of Alice's key uses her next nonce.
async fn pay_elsewhere(user: &User) {
    user.gateway.settle(&user.key("alice").await, "claim(1)").await;
}

#[tokio::test]
async fn a_checkpoint_finishes_an_order_and_wakes_a_dormant_account() {
    let user = User::new(&[]).await;
    let rent = ["pay", "bob", "100", "--order", "rent"];
    let id = settle_unheard(&user, &rent).await;
    let no_checkpoint = pruned(&user, false).await;
    for command in [&rent[..], &["resume"], &["recover", "--cancel"], &["receipt", &id]] {
        assert_eq!(json_at(&user, &no_checkpoint, 3, command).await["error"]["code"], "unproved");
    }

    let gateway = pruned(&user, true).await;
    for command in [&["receipt", &id][..], &["resume"], &rent] {
        let receipt = json_at(&user, &gateway, 0, command).await;
        assert_eq!(receipt["status"], "settled");
        assert_eq!(receipt["id"], id);
    }

    pay_elsewhere(&user).await;
    let gateway = pruned(&user, true).await;
    run_at(&user, &gateway, 0, &["pay", "bob", "1"]).await;
    assert_eq!(json_at(&user, &gateway, 0, &rent).await["resumed"], true);
    assert_eq!(user.balance("bob").await, "101");
}

#[tokio::test]
async fn an_unknown_outcome_has_status_3_and_is_never_paid_again() {
    let user = User::new(&[]).await;
    let rent = ["pay", "bob", "100", "--order", "rent"];
    let keyless = ["pay", "bob", "10"];
    let cases = [(&rent[..], &rent[..]), (&keyless, &keyless), (&keyless, &["resume"]), (&keyless, &["recover"])];
    for (payment, again) in cases {
        let id = settle_unheard(&user, payment).await;
        pay_elsewhere(&user).await;
        let error = json_at(&user, &pruned(&user, true).await, 3, again).await["error"].take();
        assert_eq!(error["code"], "outcome_unknown");
        assert_eq!(error["id"], id);
        assert_eq!(error["may_settle"], true);
    }

    let id = settle_unheard(&user, &keyless).await;
    pay_elsewhere(&user).await;
    let gateway = pruned(&user, true).await;
    assert_eq!(json_at(&user, &gateway, 0, &["pay", "bob", "1"]).await["earlier_unknown"], id);
    let said = run_at(&user, &gateway, 3, &rent).await.stderr;
    assert!(said.contains("it is unknown whether") && !said.contains("Run the same command"), "{said}");
    assert_eq!(user.json(0, &rent).await["status"], "settled");
    assert_eq!(user.balance("bob").await, "141");
}

#[tokio::test]
async fn a_410_by_id_is_no_failure_and_stops_a_watch() {
    let user = User::new(&[]).await;
    let awaiting = user.hold("verify(bob, 1); transfer(bob, 7)", &[]).await;
    let gateway = pruned(&user, false).await;
    let stranger = "ab".repeat(32);
    for command in [&["receipt", &stranger][..], &["cosign", &awaiting, "--key", "bob", "--yes"]] {
        assert_eq!(json_at(&user, &gateway, 3, command).await["error"]["code"], "pruned");
    }
    run_at(&user, &gateway, 3, &["verifier", "--key", "bob", "--once", "--", "true"]).await;
    let watch = run_at(&user, &gateway, 1, &["watch", "--after", "1"]).await;
    watch.assert_failure(&["pruned messages after event 1", "--gateway"]);
}

#[tokio::test]
async fn an_order_that_another_command_saw_settle_is_known_after_pruning() {
    let user = User::new(&[]).await;
    for finish in [&["resume"][..], &["recover"], &["pay", "bob", "1"]] {
        let order = ["pay", "bob", "100", "--order", finish[0]];
        settle_unheard(&user, &order).await;
        run_at(&user, &user.gateway.url, 0, finish).await;
        run_at(&user, &user.gateway.url, 0, &["pay", "bob", "1"]).await;
        assert_eq!(json_at(&user, &pruned(&user, true).await, 0, &order).await["resumed"], true);
    }
    assert_eq!(user.balance("bob").await, "304");
}
