use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use axum::{
    Json, Router,
    extract::{Query, State},
    http::{StatusCode, header},
    routing::get,
};
use fastset_client::{
    Client, Error,
    models::{Code, EventFilter, MessageFilter, Problem, Receipt, Status},
    protocol::Digest,
};
use futures_util::TryStreamExt;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{key, serve};

fn receipt(number: u8) -> Receipt {
    Receipt::new(Digest([number; 32]), Status::Settled)
}

#[test]
fn a_url_is_checked_and_has_one_form() {
    assert_eq!(Client::new(" HTTP://LocalHost:80/fastset/ ").unwrap().url(), "http://localhost/fastset");
    for url in ["", "127.0.0.1:8080", "localhost:8080", "ftp://localhost", "http://me:secret@localhost"] {
        assert!(matches!(Client::new(url), Err(Error::Url { .. })), "{url}");
    }
}

#[tokio::test]
async fn a_list_keeps_its_filter_and_passes_empty_pages_but_not_a_loop() {
    let page = async |Query(query): Query<HashMap<String, String>>| {
        assert_eq!(query["account"], key(1).address().to_string());
        Json(match query.get("cursor").map(String::as_str) {
            None => json!({"items": [receipt(1), receipt(2)], "next": "a&b=c"}),
            Some("a&b=c") => json!({"items": [], "next": "last"}),
            Some("last") => json!({"items": [receipt(3)]}),
            Some(other) => json!({"items": [], "next": other}),
        })
    };
    let url = serve(Router::new().route("/under/v1/messages", get(page))).await;
    let client = Client::new(&format!("{url}/under")).unwrap();
    let mut filter = MessageFilter { account: Some(key(1).address()), ..MessageFilter::default() };
    assert_eq!(client.messages(&filter).items().try_collect::<Vec<_>>().await.unwrap(), [1, 2, 3].map(receipt));
    filter.cursor = Some("loop".into());
    assert!(matches!(client.messages(&filter).items().try_next().await, Err(Error::Unexpected { .. })));
}

#[tokio::test]
async fn events_resume_behind_the_last_whole_one() {
    let stream = async |Query(filter): Query<EventFilter>| {
        let event = |id: u64| format!("event: settled\nid: {id}\ndata: {}\n\n", json!(receipt(id as u8)));
        // Each connection repeats an event, gives one more, and breaks in the middle of the next.
        let body = filter.after.map_or("id: 7\n\n".into(), |id| event(id) + &event(id + 1) + event(id + 2).trim_end());
        ([(header::CONTENT_TYPE, "text/event-stream")], body)
    };
    let client = Client::new(&serve(Router::new().route("/v1/events", get(stream))).await).unwrap();
    let mut events = client.events(&EventFilter::default()).await.unwrap();
    for id in 8..11 {
        let event = events.next().await.unwrap();
        assert_eq!((event.id, event.receipt), (id, receipt(id as u8)));
    }
}

#[tokio::test]
async fn events_that_are_pruned_end_the_stream_and_are_not_skipped() {
    let stream = async |Query(filter): Query<EventFilter>| {
        if filter.after != Some(7) {
            return Err((StatusCode::GONE, Json(Problem::new(Code::Pruned, "the history starts later"))));
        }
        let event = format!("event: settled\nid: 8\ndata: {}\n\n", json!(receipt(8)));
        Ok(([(header::CONTENT_TYPE, "text/event-stream")], event))
    };
    let client = Client::new(&serve(Router::new().route("/v1/events", get(stream))).await).unwrap();
    let after = |id| EventFilter { after: Some(id), ..EventFilter::default() };
    assert_eq!(client.events(&after(3)).await.unwrap_err().code(), Some(Code::Pruned));

    let mut events = client.events(&after(7)).await.unwrap();
    assert_eq!(events.next().await.unwrap().id, 8);
    for _ in 0..2 {
        let error = events.next().await.unwrap_err();
        assert_eq!(error.code(), Some(Code::Pruned));
        assert!(!error.is_transient());
        assert_eq!(events.position(), 8);
    }
}

#[tokio::test]
async fn answers_are_bounded_in_size_and_time_and_a_strangers_is_named() {
    let router = Router::new()
        .route("/v1/network", get(async || "x".repeat(2000)))
        .route("/v1/events", get(async || ([(header::CONTENT_TYPE, "text/event-stream")], "x".repeat(2000))))
        .route("/v1/genesis", get(std::future::pending::<()>))
        .route("/health", get(async || (StatusCode::BAD_GATEWAY, "<h1>\x1b[2J")));
    let builder = Client::builder(&serve(router).await).max_response_bytes(1000);
    let client = builder.clone().build().unwrap();
    assert!(matches!(client.network().await, Err(Error::TooLarge(1000))));
    assert!(matches!(client.events(&EventFilter::default()).await, Err(Error::TooLarge(1000))));
    let stranger = client.health().await.unwrap_err();
    assert!(stranger.is_transient() && stranger.to_string().ends_with(r#"it reads "<h1>\u{1b}[2J""#), "{stranger}");
    let hasty = builder.timeout(Duration::from_millis(50)).build().unwrap();
    assert!(matches!(hasty.genesis().await, Err(Error::Transport { .. })));
}

#[tokio::test]
async fn a_rate_limit_is_waited_out_only_as_far_as_patience_goes() {
    let calls = Arc::new(AtomicU32::new(0));
    let limited = async |State(calls): State<Arc<AtomicU32>>| {
        calls.fetch_add(1, Ordering::SeqCst);
        (StatusCode::TOO_MANY_REQUESTS, Json(Problem::new(Code::RateLimited, "wait a second")))
    };
    let builder = Client::builder(&serve(Router::new().fallback(limited).with_state(calls.clone())).await);
    for (patience_ms, expected) in [(0, 1), (1500, 2)] {
        let client = builder.clone().patience(Duration::from_millis(patience_ms)).build().unwrap();
        assert_eq!(client.health().await.unwrap_err().code(), Some(Code::RateLimited));
        assert_eq!(calls.swap(0, Ordering::SeqCst), expected);
    }
}

#[tokio::test]
async fn tls_trusts_the_given_authority_and_no_other() {
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let builder = Client::builder(&format!("https://{}", listener.local_addr().unwrap()));
    let [trusting, wary] = [&own, &other].map(|it| builder.clone().authorities(it.cert.pem()).build().unwrap());
    let secret = own.signing_key.serialize_der().try_into().unwrap();
    let provider = rustls::crypto::CryptoProvider::get_default().unwrap().clone();
    let config = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = config.with_no_client_auth();
    let config = config.with_single_cert(vec![own.cert.der().clone()], secret).unwrap();
    tokio::spawn(async move {
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
        let body = r#"{"version": "1", "height": "2", "index_position": "2"}"#;
        let answer = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        loop {
            let Ok(mut stream) = acceptor.accept(listener.accept().await.unwrap().0).await else { continue };
            assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0);
            stream.write_all(answer.as_bytes()).await.unwrap();
            stream.shutdown().await.unwrap();
        }
    });
    assert!(matches!(wary.health().await, Err(Error::Transport { .. })));
    assert_eq!(trusting.health().await.unwrap().height, 2);
    assert!(matches!(builder.authorities("no PEM").build(), Err(Error::Tls(_))));
}
