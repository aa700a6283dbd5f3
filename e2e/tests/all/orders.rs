//! Order keys and exit statuses: a script is never led to pay twice.

use std::sync::atomic::Ordering;

use axum::{
    body::Bytes,
    http::{Method, StatusCode, Uri},
};
use fastset_e2e::{PATIENCE, Process, http};
use fastset_models::{Code, Problem};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::wallet::{User, black_hole};

/// Relays to a gateway, but answers whatever carries a signature with this refusal.
async fn refusing(gateway: &str, code: Code) -> String {
    let gateway = gateway.to_owned();
    let relay = async move |method: Method, uri: Uri, body: Bytes| {
        if method == Method::POST && uri.path().starts_with("/v1/messages") {
            return (StatusCode::from_u16(code.status()).unwrap(), json!(Problem::new(code, "no")).to_string());
        }
        let request = http(None).request(method, format!("{gateway}{uri}")).header("content-type", "application/json");
        let response = request.body(body).send().await.unwrap();
        (response.status(), response.text().await.unwrap())
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(relay)).into_future());
    url
}

/// The error of a command that must end with status 3.
async fn unsettled(user: &User, gateway: &str, command: &[&str]) -> Value {
    let ended = user.start_at(gateway, &[command, &["--json"]].concat()).ended().await;
    assert_eq!(ended.code, Some(3), "{ended:#?}");
    let error = serde_json::from_str::<Value>(&ended.stdout).unwrap()["error"].take();
    assert_eq!(error["may_settle"], true, "{error}");
    error
}

#[tokio::test]
async fn an_order_with_a_key_is_paid_once_whoever_finishes_it() {
    let user = User::new(&[]).await;
    let rent = ["pay", "bob", "100", "--order", "../rent é"];
    let (url, seen) = black_hole(&user.gateway.url, false).await;
    let mut interrupted = user.start_at(&url, &rent);
    interrupted.until("it sends", async || seen.load(Ordering::SeqCst)).await;
    interrupted.signal("TERM");
    assert_eq!(interrupted.ended().await.code, None);

    let id = user.json(0, &["pay", "bob", "1"]).await["earlier"]["id"].take();
    let again = user.json(0, &rent).await;
    assert_eq!((&again["id"], &again["resumed"]), (&id, &json!(true)));
    let other = user.json(1, &["pay", "bob", "99", "--order", "../rent é"]).await;
    assert_eq!((&other["error"]["code"], &other["error"]["id"]), (&json!("order_key_taken"), &id));
    assert_eq!(user.run(&["pay", "bob", "1", "--order", ""]).await.code, Some(2));

    for mut process in [(); 3].map(|()| user.start_at(&user.gateway.url, &["pay", "bob", "10", "--order", "at once"])) {
        process.ended().await.success();
    }
    assert_eq!(user.balance("bob").await, "111");
}

#[tokio::test]
async fn every_sending_command_takes_a_key() {
    let user = User::new(&[]).await;
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/kudos.setl");
    let commands = [
        &["deploy", source, "bob", "--name", "jar", "--order", "deploy"][..],
        &["send", "instance(jar)", "--name", "mine", "--order", "send"],
        &["call", "mine", "tip", "3", "--fund", "10", "--order", "call"],
    ];
    for resumed in [false, true] {
        for command in commands {
            assert_eq!(user.json(0, command).await["resumed"], resumed);
        }
    }
    assert_eq!(user.balance("alice").await, "990");
}

#[tokio::test]
async fn no_failure_has_status_1_while_the_message_can_settle() {
    let mut user = User::new(&[]).await;
    let direct = user.gateway.url.clone();
    let liar = refusing(&direct, Code::InsufficientFunds).await;
    assert_eq!(user.json(1, &["pay", "bob", "1001", "--order", "rent"]).await["error"].get("may_settle"), None);
    let rent = ["pay", "bob", "100", "--order", "rent"];
    let refused = unsettled(&user, &liar, &rent).await;
    assert_eq!(refused["code"], "insufficient_funds");
    let id = refused["id"].as_str().unwrap();
    for command in [&["resume"][..], &["receipt", id]] {
        assert_eq!(unsettled(&user, &direct, command).await["id"], id);
    }

    user.gateway.process.kill();
    for command in [&rent[..], &rent[..3], &["resume"], &["recover", "--cancel"], &["receipt", id]] {
        assert_eq!(unsettled(&user, &direct, command).await["id"], id);
    }
    user.json(1, &["pay", "bob", "100", "--order", "another"]).await;

    user.gateway.restart().await;
    user.json(0, &["recover", "--cancel"]).await;
    assert_eq!(user.json(1, &rent).await["status"], "superseded");
    let awaiting = user.hold("verify(bob, 1); transfer(bob, 7)", &[]).await;
    assert_eq!(unsettled(&user, &liar, &["cosign", &awaiting, "--key", "bob", "--yes"]).await["id"], awaiting);
    let mut verifier = user.start_at(&liar, &["verifier", "--key", "bob", "--once", "--", "true"]);
    assert_eq!(verifier.ended().await.code, Some(3));
    assert_eq!(user.balance("bob").await, "0");
}

#[tokio::test]
async fn what_the_hint_says_to_run_does_not_pay_twice() {
    let user = User::new(&[]).await;
    let outage = refusing(&user.gateway.url, Code::Overloaded).await;
    let error = unsettled(&user, &outage, &["pay", "bob", "100", "--from", "alice", "--wait", "0"]).await;
    let advised: Vec<_> = error["hint"].as_str().unwrap().split('`').nth(1).unwrap().split(' ').collect();
    assert_eq!(advised, ["fastset", "resume", "--key", "alice"]);
    user.json(0, &["pay", "bob", "1"]).await;
    user.json(0, &advised[1..]).await;
    assert_eq!(user.balance("bob").await, "101");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn output_that_cannot_be_written_does_not_make_a_payment_fail() {
    let user = User::new(&[]).await;
    let wallet = user.path("wallet");
    let run = async |command: &[&str]| {
        let command = [command, &["--wallet", &wallet, "--gateway", &user.gateway.url]].concat();
        let ended = Process::start_through(&["sh", "-c", r#"exec "$0" "$@" >/dev/full"#], &command).ended().await;
        assert!(ended.stderr.contains("cannot write to standard output"), "{ended:#?}");
        ended.code
    };
    assert_eq!(run(&["pay", "bob", "1", "--dry-run"]).await, Some(1));
    assert_eq!(run(&["pay", "bob", "1", "--json"]).await, Some(0));
    assert_eq!(run(&["send", "verify(bob, 1)"]).await, Some(3));
    assert_eq!(user.balance("bob").await, "1");
}

#[tokio::test]
async fn an_order_that_never_gets_its_lane_may_still_settle() {
    let user = User::new(&[]).await;
    let rent = ["pay", "bob", "100", "--order", "rent", "--json"];
    let (url, seen) = black_hole(&user.gateway.url, false).await;
    let mut holder = user.start_at(&url, &["pay", "bob", "1"]);
    holder.until("it sends", async || seen.load(Ordering::SeqCst)).await;
    holder.signal("STOP");

    let mut waiting = user.start_at(&user.gateway.url, &rent);
    // The wallet waits for a lane as long as `ended` waits for a process, so it needs a head start.
    tokio::time::sleep(PATIENCE / 2).await;
    let ended = waiting.ended().await;
    assert_eq!(ended.code, Some(3), "{ended:#?}");
    assert_eq!(serde_json::from_str::<Value>(&ended.stdout).unwrap()["error"]["code"], "busy");
}
