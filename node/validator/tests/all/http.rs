//! The public port of a one-validator network, over loopback.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode, routing::post};
use fastset_net::{Networks, Rate, Server};
use fastset_protocol::{Allocation, Certificate, Close, Genesis, Message, Network, Report, SecretKey, Submission};
use fastset_validator::{
    Answer, Limits, Link, LinkError, MAX_EXCHANGE_BYTES, Reply, Request, Validator, Work,
    http::{HttpLimits, HttpLink, Section, router},
};
use futures_util::{StreamExt, future::select_all, stream};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

const PATIENCE: Duration = Duration::from_secs(30);

fn key(seed: u8) -> SecretKey {
    SecretKey::from_seed([seed; 32])
}

fn serve(routes: Router, privileged: &[&str]) -> String {
    let server = Server::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = server.url();
    let server = server.with_privileged(Networks::parse(privileged.iter().copied()).unwrap());
    tokio::spawn(server.serve(routes, CancellationToken::new()));
    url
}

struct Port {
    validator: Validator,
    url: String,
    client: reqwest::Client,
    _folder: tempfile::TempDir,
}

impl Port {
    fn start(adjust: impl FnOnce(&mut HttpLimits), privileged: &[&str]) -> Self {
        let funds = Allocation { address: key(2).address(), amount: 100 };
        let network = Network::new(Genesis::new([key(1).address()], vec![funds])).unwrap();
        let (folder, mut limits) = (tempfile::tempdir().unwrap(), HttpLimits::default());
        adjust(&mut limits);
        let validator = Validator::start(folder.path(), network, key(1), Limits::default()).unwrap();
        let client = fastset_net::client_builder(None).unwrap().build().unwrap();
        Self { url: serve(router(validator.clone(), &limits), privileged), validator, client, _folder: folder }
    }

    fn link_to(&self, url: &str, validator: u8, timeout: Duration) -> HttpLink {
        let network = self.validator.network().id();
        HttpLink::new(self.client.clone(), &url.parse().unwrap(), network, key(validator).address(), timeout)
    }

    fn link(&self) -> HttpLink {
        self.link_to(&self.url, 1, PATIENCE)
    }

    fn payment(&self, nonce: u64, amount: u32) -> Submission {
        let (network, claims) = (self.validator.network().id(), format!("transfer({}, {amount})", key(3).address()));
        Message { network, account: key(2).address(), nonce, time: 0, claims }.sign(&key(2))
    }

    async fn send(&self, request: reqwest::RequestBuilder) -> (u16, Value) {
        let response = request.send().await.unwrap();
        (response.status().as_u16(), response.json().await.unwrap())
    }

    async fn get(&self, path: &str) -> (u16, Value) {
        self.send(self.client.get(format!("{}{path}", self.url))).await
    }

    async fn post(&self, path: &str, body: &impl serde::Serialize) -> (u16, Value) {
        self.send(self.client.post(format!("{}{path}", self.url)).json(body)).await
    }

    async fn certify(&self, submission: Submission) -> Certificate {
        let (status, body) = self.post("/v1/votes", &submission).await;
        assert_eq!(status, 200, "{body}");
        let votes = vec![serde_json::from_value(body["vote"].clone()).unwrap()];
        Certificate { message: submission.message, signature: submission.signature, round: 0, votes }
    }

    async fn settle(&self, nonce: u64, amount: u32) {
        let certificate = self.certify(self.payment(nonce, amount)).await;
        assert_eq!(self.post("/v1/certificates", &certificate).await.1["status"], "settled");
    }
}

fn code((status, body): (u16, Value)) -> String {
    format!("{status} {}", body["code"].as_str().unwrap_or_default())
}

#[tokio::test]
async fn a_client_settles_a_payment_with_no_gateway() {
    let port = Port::start(|_| (), &[]);
    let account = format!("/v1/accounts/{}", key(2).address());
    let certificate = port.certify(port.payment(0, 30)).await;
    assert_eq!(port.get(&account).await.1["pending"][0]["id"], json!(certificate.message.id()));
    assert_eq!(code(port.post("/v1/votes", &port.payment(0, 31)).await), "409 conflict");

    assert_eq!(port.post("/v1/certificates", &certificate).await.1["status"], "settled");
    port.settle(1, 5).await;
    let (_, lane) = port.get(&account).await;
    assert_eq!((&lane["balance"], &lane["nonce"], &lane["pending"]), (&json!("65"), &json!("2"), &json!([])));
    assert_eq!(port.get(&format!("{account}/certificates/0")).await.1, json!(certificate));
    assert_eq!(port.get("/v1/log?limit=1").await.1, json!({"height": "2", "items": [certificate], "next": "1"}));
    assert_eq!(port.get(&format!("/v1/log?from={}", u64::MAX)).await.1, json!({"height": "2", "items": []}));
    assert_eq!(code(port.post("/v1/votes", &port.payment(0, 31)).await), "409 decided");
}

#[tokio::test]
async fn closing_a_round_gives_a_report_or_the_certificate() {
    let port = Port::start(|_| (), &[]);
    let (network, alice) = (port.validator.network(), key(2));
    let close = |signer: &SecretKey| Close::sign(&network.id(), alice.address(), 0, 0, signer);
    let certificate = port.certify(port.payment(0, 30)).await;
    assert_eq!(code(port.post("/v1/recoveries", &close(&key(3))).await), "400 bad_signature");
    let report = port.post("/v1/recoveries", &close(&alice)).await.1["report"].clone();
    let report: Report = serde_json::from_value(report).unwrap();
    assert!(report.is_valid(network.committee(), &alice.address(), 0));
    assert_eq!(report.votes[0].id, certificate.message.id());
    port.post("/v1/certificates", &certificate).await;
    assert_eq!(port.post("/v1/recoveries", &close(&alice)).await.1["certificate"], json!(certificate));
}

#[tokio::test]
async fn bad_requests_are_named() {
    let port = Port::start(|_| (), &[]);
    assert_eq!(code(port.post("/v1/votes", &port.payment(0, 101)).await), "422 insufficient_funds");
    assert_eq!(port.post("/v1/votes", &port.payment(4, 1)).await.1["expected_nonce"], "0");
    let mut forged = port.certify(port.payment(0, 1)).await;
    forged.message.claims += " ";
    assert_eq!(code(port.post("/v1/certificates", &forged).await), "400 bad_signature");
    for path in ["/v1/votes", "/v1/certificates", "/v1/recoveries", "/v1/exchange", "/v1/audit"] {
        assert_eq!(code(port.post(path, &"nonsense").await), "400 malformed", "{path}");
        assert_eq!(code(port.get(path).await), "405 method_not_allowed", "{path}");
    }
    for path in ["/v1/accounts/fs1nonsense", "/v1/log?limit=0", "/v1/log?from=-1", "/v1/log?form=1"] {
        assert_eq!(code(port.get(path).await), "400 malformed", "{path}");
    }
    assert_eq!(code(port.get("/nowhere").await), "404 not_found");
    let large = port.client.post(format!("{}/v1/votes", port.url)).body(vec![b' '; (4 << 20) + 1]);
    assert_eq!(code(port.send(large).await), "413 too_large");
}

#[tokio::test]
async fn strangers_are_rate_limited_and_privileged_clients_are_not() {
    for (privileged, last) in [(&[][..], "429 rate_limited"), (&["127.0.0.0/8"][..], "200 ")] {
        let port = Port::start(|limits| limits.rate = Rate::new(0.001, 2), privileged);
        assert_eq!([port.get("/v1/status").await.0, port.get("/v1/status").await.0], [200, 200]);
        assert_eq!(code(port.get("/v1/status").await), last);
        assert_eq!(
            port.link().call(Request::Status).await.err(),
            privileged.is_empty().then_some(LinkError::Overloaded)
        );
        assert_eq!(port.get("/health").await.0, 200);
    }
}

#[tokio::test]
async fn memory_for_requests_is_bounded_and_given_back() {
    let port = Port::start(|limits| limits.max_buffered_bytes = 2000, &[]);
    assert_eq!(code(port.post("/v1/votes", &" ".repeat(2001)).await), "503 overloaded");
    for nonce in 0..5 {
        port.settle(nonce, 1).await;
    }
}

#[tokio::test]
async fn one_stranger_may_have_only_two_large_requests_open() {
    let port = Port::start(|_| (), &[]);
    let unfinished = |_| {
        let body = stream::iter([Ok::<_, Infallible>(vec![b' '; 257 * 1024])]).chain(stream::pending());
        port.client.post(format!("{}/v1/votes", port.url)).body(reqwest::Body::wrap_stream(body)).send()
    };
    let (third, _, _open) = tokio::time::timeout(PATIENCE, select_all((0..3).map(unfinished))).await.unwrap();
    // The server hangs up on the rest of the body, which the client may notice before it reads the answer.
    assert!(third.ok().is_none_or(|response| response.status() == 503));
    let large = port.client.post(format!("{}/v1/votes", port.url)).body(vec![b' '; 256 * 1024 + 1]);
    assert_eq!(code(port.send(large).await), "503 overloaded");
    port.settle(0, 1).await;
}

#[tokio::test]
async fn the_link_carries_votes_and_names_a_wrong_url_or_a_stopped_validator() {
    let port = Port::start(|_| (), &[]);
    let work = Work { proposals: vec![Arc::new(port.payment(0, 1).into())], ..Work::default() };
    let reply = port.link().call(Request::Work(work)).await.unwrap();
    assert!(matches!(reply, Reply::Work(done) if matches!(done.proposals[..], [Answer::Vote(_)])));
    let error = port.link_to(&port.url, 9, PATIENCE).call(Request::Status).await.unwrap_err();
    assert!(error.to_string().contains(&format!("that of the validator {}", key(1).address())), "{error}");

    port.validator.shutdown().await.unwrap();
    assert_eq!(port.link().call(Request::Status).await.unwrap_err(), LinkError::Stopped);
    assert_eq!([port.get("/health").await.0, port.get("/health/live").await.0], [503, 503]);
}

#[tokio::test]
async fn the_link_survives_a_hung_huge_or_rude_reply() {
    let port = Port::start(|_| (), &[]);
    let rude = json!({"code": "x", "detail": format!("\u{1b}[2J\n{}", "a".repeat(5000))}).to_string();
    let routes = Router::new()
        .route("/hung/v1/exchange", post(std::future::pending::<()>))
        .route("/huge/v1/exchange", post(async || vec![1; MAX_EXCHANGE_BYTES + 1]))
        .route("/junk/v1/exchange", post(async || "junk"))
        .route("/rude/v1/exchange", post(async || (StatusCode::IM_A_TEAPOT, rude)));
    let url = serve(routes, &[]);
    let ask = async |path, timeout| port.link_to(&format!("{url}/{path}/"), 1, timeout).call(Request::Status).await;
    assert_eq!(ask("hung", Duration::from_millis(100)).await.unwrap_err(), LinkError::TimedOut);
    assert!(matches!(ask("huge", PATIENCE).await, Err(LinkError::Malformed(why)) if why.contains("larger than")));
    assert!(matches!(ask("junk", PATIENCE).await, Err(LinkError::Malformed(_))));
    let quoted = ask("rude", PATIENCE).await.unwrap_err().to_string();
    assert!(quoted.len() < 400 && !quoted.contains(char::is_control), "{quoted}");
}

#[tokio::test]
async fn a_pinned_state_stays_as_it_was_until_newer_pins_replace_it() {
    let port = Port::start(|_| (), &["127.0.0.1"]);
    let link = port.link();
    let balances = async |pin| {
        let rows = link.rows(pin, Section::Accounts, None).await?;
        Ok::<_, LinkError>(Vec::from_iter(rows.iter().map(|row| row.account.unwrap().balance)))
    };
    let first = link.pin().await.unwrap();
    port.settle(0, 50).await;
    let second = link.pin().await.unwrap();
    assert_eq!((balances(first).await, balances(second).await), (Ok(vec![100]), Ok(vec![50, 50])));
    let rows = link.rows(second, Section::Accounts, None).await.unwrap();
    assert_eq!(link.rows(second, Section::Accounts, Some(&rows[0].key)).await.unwrap(), rows[1..]);
    assert!(matches!(link.rows(second, Section::Contracts, Some(&[1; 70_000])).await, Err(LinkError::Malformed(_))));
    port.settle(1, 1).await;
    link.pin().await.unwrap();
    assert!(balances(first).await.is_err() && balances(second).await.is_ok());
}

#[tokio::test]
async fn a_pin_expires_even_while_it_is_read() {
    let port = Port::start(|limits| limits.snapshot_lifetime_ms = 1, &["127.0.0.1"]);
    let (link, pause) = (port.link(), Duration::from_millis(50));
    let pin = link.pin().await.unwrap();
    let expired = async {
        loop {
            match link.rows(pin, Section::Contracts, None).await {
                Ok(_) => tokio::time::sleep(pause).await,
                Err(error) => return error.to_string(),
            }
        }
    };
    assert!(tokio::time::timeout(PATIENCE, expired).await.unwrap().contains("expired"));
}
