//! The server and the client against each other, on loopback.

use std::{convert::Infallible, fs, net::SocketAddr, time::Duration};

use axum::{
    Router,
    body::{Body, Bytes},
    http::StatusCode,
    response::{Redirect, Sse, sse::Event},
    routing::{get, post},
};
use fastset_net::{BodyError, Client, Error, Identity, Networks, Server, ServerLimits, client_builder, read_bounded};
use futures_util::{StreamExt, stream};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    sync::mpsc,
    task::JoinHandle,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

const PATIENCE: Duration = Duration::from_secs(20);
const HELLO: &str = "GET / HTTP/1.1\r\nhost: x\r\n\r\n";

struct Running {
    address: SocketAddr,
    url: String,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

fn start(routes: Router, adjust: impl FnOnce(Server) -> Server) -> Running {
    let server = adjust(Server::bind("127.0.0.1:0".parse().unwrap()).unwrap());
    let routes = routes.route("/", get(async |client: Client| format!("{client} {}", client.is_privileged())));
    let stop = CancellationToken::new();
    let (address, url) = (server.address(), server.url());
    Running { address, url, task: tokio::spawn(server.serve(routes, stop.clone())), stop }
}

fn limits(adjust: impl FnOnce(&mut ServerLimits)) -> ServerLimits {
    let mut limits = ServerLimits::default();
    adjust(&mut limits);
    limits
}

fn http() -> reqwest::Client {
    client_builder(None).unwrap().build().unwrap()
}

async fn send(from: &str, to: SocketAddr, text: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(SocketAddr::new(from.parse().unwrap(), 0)).unwrap();
    let mut stream = socket.connect(to).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

async fn status(stream: &mut TcpStream) -> u16 {
    let mut start = [0; 12];
    timeout(PATIENCE, stream.read_exact(&mut start)).await.unwrap().unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let running = start(Router::new(), |server| server);
    assert!(matches!(Server::bind(running.address), Err(Error::InUse(address)) if address == running.address));
}

#[tokio::test]
async fn forwarded_addresses_count_only_behind_a_trusted_proxy() {
    for (proxy, seen) in [("127.0.0.1", "192.0.2.1 false"), ("10.0.0.1", "127.0.0.1 false")] {
        let running = start(Router::new(), |server| server.with_trusted_proxies(Networks::parse([proxy]).unwrap()));
        let reply = http().get(&running.url).header("x-forwarded-for", "192.0.2.1").send().await.unwrap();
        assert_eq!(reply.text().await.unwrap(), seen);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn connections_are_capped_but_for_privileged_clients() {
    let caps = limits(|limits| {
        limits.max_connections = 3.try_into().unwrap();
        limits.max_connections_per_client = 2.try_into().unwrap();
    });
    let privileged = Networks::parse(["127.0.0.9"]).unwrap();
    let running = start(Router::new(), |server| server.with_limits(caps).with_privileged(privileged));
    let mut open = Vec::new();
    for (host, expected) in [(2, 200), (2, 200), (2, 503), (3, 200), (4, 503), (9, 200)] {
        let mut stream = send(&format!("127.0.0.{host}"), running.address, HELLO).await;
        assert_eq!(status(&mut stream).await, expected, "connection {}", open.len());
        open.push(stream);
    }
    open.clear();
    let freed = async { while status(&mut send("127.0.0.2", running.address, HELLO).await).await != 200 {} };
    timeout(PATIENCE, freed).await.unwrap();
}

#[tokio::test]
async fn idle_and_slow_senders_are_dropped() {
    let hasty = limits(|limits| {
        limits.idle_timeout_ms = 200.try_into().unwrap();
        limits.body_timeout_ms = 200.try_into().unwrap();
    });
    let running = start(Router::new().route("/", post(async |_: Bytes| ())), |server| server.with_limits(hasty));
    for text in ["", "GET / HT", HELLO, "POST / HTTP/1.1\r\nhost: x\r\ncontent-length: 9\r\n\r\nhalf"] {
        let mut stream = send("127.0.0.1", running.address, text).await;
        assert!(timeout(PATIENCE, stream.read_to_end(&mut Vec::new())).await.is_ok(), "{text:?}");
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_is_dropped() {
    let (bodies, mut made) = mpsc::unbounded_channel();
    let endless = async move || {
        let (alive, dropped) = tokio::sync::oneshot::channel::<()>();
        bodies.send(dropped).unwrap();
        Body::from_stream(stream::repeat_with(move || Ok::<_, Infallible>(vec![u8::from(alive.is_closed()); 65536])))
    };
    let hasty = limits(|limits| limits.write_timeout_ms = 200.try_into().unwrap());
    let running = start(Router::new().route("/endless", get(endless)), |server| server.with_limits(hasty));
    let _unread = send("127.0.0.1", running.address, "GET /endless HTTP/1.1\r\nhost: x\r\n\r\n").await;
    assert!(timeout(PATIENCE, made.recv().await.unwrap()).await.is_ok());
}

#[tokio::test]
async fn stopping_ends_streams_and_lets_requests_finish() {
    let events =
        async || Sse::new(stream::iter([Ok::<_, Infallible>(Event::default().id("1"))]).chain(stream::pending()));
    let (entered, mut has_entered) = mpsc::unbounded_channel();
    let release = CancellationToken::new();
    let released = release.clone();
    let slow = async move || {
        entered.send(()).unwrap();
        released.cancelled().await;
        "done"
    };
    let routes = Router::new().route("/events", get(events)).route("/slow", get(slow));
    let running = start(routes, |server| server.with_limits(limits(|limits| limits.shutdown_grace_ms = 600_000)));
    let stream = http().get(format!("{}/events", running.url)).send().await.unwrap();
    let slow = tokio::spawn(http().get(format!("{}/slow", running.url)).send());
    has_entered.recv().await;
    running.stop.cancel();
    assert_eq!(timeout(PATIENCE, stream.text()).await.unwrap().unwrap(), "id: 1\n\n");
    release.cancel();
    assert_eq!(slow.await.unwrap().unwrap().text().await.unwrap(), "done");
    timeout(PATIENCE, running.task).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_request_that_never_ends_does_not_hold_up_stopping() {
    let hang = async || Body::from_stream(stream::pending::<Result<Bytes, Infallible>>());
    let hasty = limits(|limits| limits.shutdown_grace_ms = 50);
    let running = start(Router::new().route("/hang", get(hang)), |server| server.with_limits(hasty));
    let reply = http().get(format!("{}/hang", running.url)).send().await.unwrap();
    running.stop.cancel();
    timeout(PATIENCE, running.task).await.unwrap().unwrap();
    assert!(reply.bytes().await.is_err());
}

#[tokio::test]
async fn tls_needs_a_matching_key_and_a_trusted_authority() {
    let folder = tempfile::tempdir().unwrap();
    let [chain, key, other_key] = ["chain.pem", "key.pem", "other.pem"].map(|name| folder.path().join(name));
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(&chain, format!("\u{feff}{}", made.cert.pem().replace('\n', " \r\n"))).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    fs::write(&other_key, rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    for (chain, key, why) in [(&chain, &other_key, "does not go with"), (&key, &key, "no certificate")] {
        let error = Identity::from_files(chain, key).err().unwrap().to_string();
        assert!(error.contains(why), "{error}");
    }
    let running = start(Router::new(), |server| server.with_tls(Some(Identity::from_files(&chain, &key).unwrap())));
    assert!(http().get(&running.url).send().await.is_err());
    let trusting = client_builder(Some(&chain)).unwrap().build().unwrap();
    assert_eq!(trusting.get(&running.url).send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn the_client_follows_no_redirect_and_bounds_replies() {
    let chunks = async || Body::from_stream(stream::repeat(Ok::<_, Infallible>("0123456789")).take(10));
    let routes = Router::new().route("/moved", get(async || Redirect::to("/"))).route("/chunks", get(chunks));
    let running = start(routes, |server| server);
    let fetch = async |path| http().get(format!("{}{path}", running.url)).send().await.unwrap();
    assert_eq!(fetch("/moved").await.status(), StatusCode::SEE_OTHER);
    assert_eq!(read_bounded(fetch("/chunks").await, 100).await.unwrap().len(), 100);
    assert!(matches!(read_bounded(fetch("/chunks").await, 99).await, Err(BodyError::TooLarge(99))));
    assert!(matches!(read_bounded(fetch("/").await, 3).await, Err(BodyError::TooLarge(3))));
}
