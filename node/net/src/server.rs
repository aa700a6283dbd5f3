//! The accept loop, and the life of one connection.

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    num::{NonZeroU64, NonZeroUsize},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Request},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use metrics::{counter, describe_counter, describe_gauge, gauge};
use serde::Deserialize;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::{
    Client, Error, Identity, Networks, address,
    admission::Places,
    deadline::{TimedBody, TimedSocket, UntilStopped},
};

const BACKLOG: u32 = 4096;
/// The most that a connection buffers, which also bounds a request's head.
const BUFFER_BYTES: usize = 64 * 1024;
/// Files that connections must leave for the stores: running out there would stop the process.
const RESERVED_FILES: u64 = 2048;
/// Connections beyond the cap are told so, this many at a time and briefly. The rest are closed unanswered.
const MAX_TURNED_AWAY: usize = 128;
const TURN_AWAY_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// What a server allows its connections.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ServerLimits {
    /// Open connections in all. It is lowered if the process may not open that many files.
    pub max_connections: NonZeroUsize,
    /// Open connections of one client. Trusted proxies and privileged clients are exempt.
    pub max_connections_per_client: NonZeroUsize,
    /// Connections kept, beyond `max_connections`, for privileged clients, so that a crowd cannot lock them out.
    pub privileged_connections: usize,
    /// How long a connection may take to deliver the next request's whole head, idle time included.
    pub idle_timeout_ms: NonZeroU64,
    /// How long a TLS handshake may take.
    pub handshake_timeout_ms: NonZeroU64,
    /// How long a request's whole body may take.
    pub body_timeout_ms: NonZeroU64,
    /// How long a client may leave a response unread.
    pub write_timeout_ms: NonZeroU64,
    /// How long requests under way may go on once the server is told to stop.
    pub shutdown_grace_ms: u64,
}

impl Default for ServerLimits {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).expect("not zero");
        let time = |ms| NonZeroU64::new(ms).expect("not zero");
        Self {
            max_connections: count(16_384),
            max_connections_per_client: count(256),
            privileged_connections: 512,
            idle_timeout_ms: time(30_000),
            handshake_timeout_ms: time(10_000),
            body_timeout_ms: time(30_000),
            write_timeout_ms: time(30_000),
            shutdown_grace_ms: 2_000,
        }
    }
}

fn millis(ms: NonZeroU64) -> Duration {
    Duration::from_millis(ms.get())
}

/// An HTTP/1.1 server that holds its port, and answers once it is given routes.
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    rules: Rules,
}

#[derive(Default)]
struct Rules {
    limits: ServerLimits,
    identity: Option<Identity>,
    proxies: Networks,
    privileged: Networks,
}

impl Server {
    /// Takes the port; with port 0, any free one. It must be called inside a Tokio runtime.
    pub fn bind(address: SocketAddr) -> Result<Self, Error> {
        let listen = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            // On Unix this lets a restart take the port at once. On Windows it would let two servers share it.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            let listener = socket.listen(BACKLOG)?;
            Ok(Self { address: listener.local_addr()?, listener, rules: Rules::default() })
        };
        listen().map_err(|source: io::Error| match source.kind() {
            io::ErrorKind::AddrInUse => Error::InUse(address),
            _ => Error::Listen { address, source },
        })
    }

    pub fn with_limits(mut self, limits: ServerLimits) -> Self {
        self.rules.limits = limits;
        self
    }

    /// Serves TLS only, if there is an identity.
    pub fn with_tls(mut self, identity: Option<Identity>) -> Self {
        self.rules.identity = identity;
        self
    }

    /// Believes `X-Forwarded-For` from these addresses, and from no others.
    pub fn with_trusted_proxies(mut self, proxies: Networks) -> Self {
        self.rules.proxies = proxies;
        self
    }

    /// Keeps connections in reserve for these addresses, and marks their requests' [`Client`] as privileged.
    pub fn with_privileged(mut self, privileged: Networks) -> Self {
        self.rules.privileged = privileged;
        self
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where a client on this machine finds the server, with no slash at the end.
    pub fn url(&self) -> String {
        let scheme = if self.rules.identity.is_some() { "https" } else { "http" };
        match self.address {
            any if any.ip().is_unspecified() => format!("{scheme}://localhost:{}", any.port()),
            address => format!("{scheme}://{address}"),
        }
    }

    /// Answers requests until `stop` is cancelled. Then event streams end at once, other requests get the grace
    /// period, and it returns with every connection closed.
    pub async fn serve(self, routes: Router, stop: CancellationToken) {
        let (rules, listener) = (Arc::new(self.rules), self.listener);
        let limits = &rules.limits;
        let public = Places::new(connection_cap(limits), limits.max_connections_per_client.get());
        let reserved = Places::new(limits.privileged_connections, usize::MAX);
        let turned_away = Places::new(MAX_TURNED_AWAY, usize::MAX);
        // This builds each handler's service once, where axum would otherwise do so for every request.
        let (routes, overloaded) = (routes.with_state(()), Router::new().fallback(too_many_connections));
        let mut connections = JoinSet::new();
        describe_gauge!("fastset_http_connections", "Open connections.");
        describe_counter!("fastset_http_connections_refused_total", "Connections turned away for being too many.");
        let refused = counter!("fastset_http_connections_refused_total");
        loop {
            gauge!("fastset_http_connections").set(connections.len() as f64);
            let (socket, peer) = tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = accept(&listener) => accepted,
            };
            let client = Client::among(peer.ip(), &rules.privileged);
            let counted = (!client.is_privileged() && !rules.proxies.contains(peer.ip())).then_some(client);
            let place = client.is_privileged().then(|| reserved.take(None)).flatten().or_else(|| public.take(counted));
            let connection = |routes: &Router| {
                Connection { rules: rules.clone(), routes: routes.clone(), peer, stop: stop.child_token() }.run(socket)
            };
            if let Some(place) = place {
                let served = connection(&routes);
                connections.spawn(async move {
                    served.await;
                    drop(place);
                });
                continue;
            }
            refused.increment(1);
            if let Some(place) = turned_away.take(None) {
                let told = timeout(TURN_AWAY_TIMEOUT, connection(&overloaded));
                connections.spawn(async move { drop((told.await, place)) });
            }
        }
        drop(listener);
        let finished = async { while connections.join_next().await.is_some() {} };
        if timeout(Duration::from_millis(limits.shutdown_grace_ms), finished).await.is_err() {
            connections.shutdown().await;
        }
    }
}

/// Raises the limit on open files as far as it goes, and fits the connections within it.
fn connection_cap(limits: &ServerLimits) -> usize {
    let wanted = limits.max_connections.get();
    let Ok(files) = rlimit::increase_nofile_limit(u64::MAX) else { return wanted };
    let reserved = RESERVED_FILES.saturating_add(limits.privileged_connections as u64).min(files / 2);
    let room = usize::try_from(files - reserved).unwrap_or(usize::MAX);
    if room < wanted {
        tracing::warn!(files, max_connections = room, "the limit on open files lowers the limit on connections");
    }
    room.min(wanted)
}

async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if matches!(error.kind(), io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset) => {
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn too_many_connections() -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/problem+json"),
        (header::RETRY_AFTER, "1"),
        (header::CONNECTION, "close"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    ];
    let problem = concat!(
        r#"{"type":"about:blank","title":"Service Unavailable","status":503,"code":"overloaded","#,
        r#""detail":"Too many connections are open. Close those that you do not need, and try again."}"#
    );
    (StatusCode::SERVICE_UNAVAILABLE, headers, problem).into_response()
}

struct Connection {
    rules: Arc<Rules>,
    routes: Router,
    peer: SocketAddr,
    stop: CancellationToken,
}

impl Connection {
    async fn run(self, socket: TcpStream) {
        if let Err(error) = self.open(socket).await {
            tracing::trace!(peer = %self.peer, %error, "a connection ended badly");
        }
    }

    async fn open(&self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let socket = TimedSocket::new(socket, millis(self.rules.limits.write_timeout_ms));
        let Some(identity) = &self.rules.identity else { return self.converse(socket).await };
        // Boxed, so that plain connections do not carry room for a TLS session.
        Box::pin(async {
            let handshake = timeout(millis(self.rules.limits.handshake_timeout_ms), identity.acceptor().accept(socket));
            self.converse(handshake.await??).await
        })
        .await
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(millis(self.rules.limits.idle_timeout_ms))
                .max_buf_size(BUFFER_BYTES)
                .serve_connection(TokioIo::new(stream), service_fn(|request| self.answer(request)))
        );
        if let Some(ended) = self.stop.run_until_cancelled(connection.as_mut()).await {
            return ended.map_err(io::Error::other);
        }
        connection.as_mut().graceful_shutdown();
        connection.await.map_err(io::Error::other)
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<Response, Infallible> {
        let Rules { limits, proxies, privileged, .. } = &*self.rules;
        let client = Client::among(address::origin(self.peer.ip(), request.headers(), proxies), privileged);
        let mut request = request.map(|body| TimedBody::new(body, millis(limits.body_timeout_ms)));
        request.extensions_mut().insert(client);
        request.extensions_mut().insert(ConnectInfo(self.peer));
        let response = self.routes.clone().oneshot(request).await?;
        let kind = response.headers().get(header::CONTENT_TYPE);
        if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            return Ok(response);
        }
        Ok(response
            .map(|body| Body::new(UntilStopped { body, stopped: Box::pin(self.stop.clone().cancelled_owned()) })))
    }
}
