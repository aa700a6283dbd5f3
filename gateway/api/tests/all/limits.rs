use fastset_api::Settings;
use fastset_models::{Code, MAX_BODY_BYTES, Status};
use fastset_net::Rate;
use futures_util::{StreamExt, stream};
use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn every_bad_request_gets_a_problem_document() {
    let world = World::new().await;
    let alice = address(1);
    for path in [
        "/v1/accounts/fs1nonsense".into(),
        "/v1/accounts/%ff".into(),
        "/v1/messages/abc".into(),
        "/v1/messages?limit=0".into(),
        "/v1/messages?limit=201".into(),
        "/v1/messages?limit=many".into(),
        "/v1/messages?cursor=x".into(),
        "/v1/messages?acount=x".into(),
        "/v1/pending?cursor=x".into(),
        format!("/v1/accounts/{alice}/certificates/01"),
        format!("/v1/accounts/{alice}/certificates/0?wait=61"),
    ] {
        world.get(&path).await.problem(Code::Malformed);
    }
    for body in ["", "{\"message\": ", "[]", "{}", "{} {}", &format!("{{\"message\": {}", "[".repeat(100_000))] {
        Reply::to(world.posting("/v1/messages").body(body.to_owned())).await.problem(Code::Malformed);
    }
    let mut submission = json!(world.sign(1, "true").await);
    submission["retry"] = json!(null);
    world.post("/v1/messages", &submission).await.problem(Code::Malformed);
    submission["message"]["nonce"] = 0.into();
    assert!(world.post("/v1/messages", &submission).await.problem(Code::Malformed).detail.contains("`message.nonce`"));
    for path in ["/v1", "/v1/", "/v1/nowhere", "/v1/accounts/a/b/c/d"] {
        world.get(path).await.problem(Code::NotFound);
    }
    assert_eq!(world.get("/elsewhere").await.text, "a page");
    for (path, allowed) in [("/v1/batches", "POST"), ("/v1/network", "GET,HEAD"), ("/v1/messages", "GET,HEAD,POST")] {
        let wrong = Reply::to(world.client.delete(format!("{}{path}", world.url))).await;
        wrong.problem(Code::MethodNotAllowed);
        assert_eq!(wrong.headers["allow"], allowed);
    }
    let trickle = stream::iter([Ok::<_, std::io::Error>("{")]).chain(stream::pending());
    let mut impatient = fastset_net::ServerLimits::default();
    impatient.body_timeout_ms = 500.try_into().unwrap();
    let slow = world.client.post(format!("{}/v1/messages", world.serve(impatient)));
    Reply::to(slow.body(reqwest::Body::wrap_stream(trickle))).await.problem(Code::Timeout);
    Reply::to(world.posting("/v1/messages").body(vec![b' '; MAX_BODY_BYTES + 1])).await.problem(Code::TooLarge);
}

#[tokio::test]
async fn requests_are_read_as_people_save_them_and_answers_suit_browsers() {
    let world = World::new().await;
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for encode in [String::into_bytes as fn(String) -> Vec<u8>, utf16] {
        let submission = world.sign(1, "claim(\"é\");\r\ntrue").await;
        let text = format!("\u{feff}{:#}\r\n", json!(submission))
            .replace(&address(1).to_string(), &address(1).to_string().to_uppercase());
        Reply::to(world.posting(&format!("/v1/messages?{PATIENT}")).body(encode(text))).await.receipt(Status::Settled);
    }
    let path = format!("/v1/accounts/{}", address(1).to_string().to_uppercase());
    let small =
        Reply::to(world.getting(&path).header("accept-encoding", "gzip").header("x-request-id", "mine-1")).await;
    assert_eq!((&small.json()["nonce"], small.headers.get("content-encoding")), (&json!("2"), None));
    assert_eq!(
        (&small.headers["x-request-id"], &small.headers["access-control-allow-origin"]),
        (&"mine-1".parse().unwrap(), &"*".parse().unwrap())
    );
    let large =
        Reply::to(world.getting("/openapi.json").header("accept-encoding", "gzip").header("x-request-id", "a b")).await;
    assert_eq!(large.headers["content-encoding"], "gzip");
    assert_ne!(large.headers["x-request-id"], "a b");
    let preflight =
        Reply::to(world.client.request(reqwest::Method::OPTIONS, format!("{}/v1/messages", world.url))).await;
    assert_eq!((preflight.status, preflight.headers["access-control-allow-headers"].as_bytes()), (200, &b"*"[..]));
    assert!(
        world.get("/docs").await.headers["location"] == "/docs/"
            && world.get("/docs/").await.text.contains("swagger-ui")
    );
}

#[tokio::test]
async fn a_client_over_its_rate_is_told_to_wait_and_probes_are_not() {
    let mut settings = Settings::default();
    settings.limits.rate = Rate::new(0.001, 15);
    let world = World::with(settings, |_| {}).await;
    world.post("/v1/faucet", &json!({"address": address(1), "amount": "1"})).await.problem(Code::NotFound);
    let query = json!({"expression": "1"});
    world.post("/v1/queries", &query).await.json();
    world.post("/v1/queries", &query).await.problem(Code::RateLimited);
    for _ in 0..3 {
        world.get("/v1/network").await.json();
    }
    let refused = world.get("/v1/network").await;
    refused.problem(Code::RateLimited);
    assert_eq!(refused.headers["access-control-allow-origin"], "*");
    world.get("/health").await.json();
}

#[tokio::test]
async fn overload_is_refused_and_payments_go_on() {
    let mut settings = development();
    (settings.limits.max_waiters, settings.limits.max_buffered_bytes, settings.limits.max_index_lag) = (1, 50_000, 1);
    let world = World::with(settings, |_| {}).await;
    let stream = world.getting("/v1/events").send().await.unwrap();
    world.get("/v1/events").await.problem(Code::Overloaded);
    world.get(&format!("/v1/accounts/{}/certificates/0?wait=1", address(1))).await.problem(Code::Overloaded);
    let large = |bytes| json!({"expression": format!("1{}", " ".repeat(bytes))});
    world.post("/v1/queries", &large(200_000)).await.problem(Code::Overloaded);
    world.post("/v1/queries", &large(40_000)).await.json();
    world.settle(1, &pay(2, 1)).await;
    drop(stream);
    eventually("the place is free", async || world.getting("/v1/events").send().await.unwrap().status() == 200).await;

    // An ordinary payment needs no database, until the index is too far behind.
    world.get("/health").await.json();
    world.index.shutdown().await;
    world.queue.close().await;
    for path in ["/health", "/v1/messages", "/v1/awaiting"] {
        world.get(path).await.problem(Code::Overloaded);
    }
    assert_eq!(world.get("/health/live").await.status, 200);
    world.settle(1, &pay(2, 1)).await;
    world.settle(1, &pay(2, 1)).await;
    eventually("the lag is seen", async || world.index.lag() == 2).await;
    world.submit(&world.sign(1, &pay(2, 1)).await).await.problem(Code::Overloaded);
}
