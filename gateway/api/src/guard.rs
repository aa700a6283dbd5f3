//! What stands between the public and the routes: request ids, rate limits, and bounds on memory and work.

use std::{
    hash::{BuildHasher, RandomState},
    panic::AssertUnwindSafe,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{HeaderName, HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use fastset_models::{HEIGHT_HEADER, HISTORY_START_HEADER, INDEX_POSITION_HEADER, MAX_BODY_BYTES};
use fastset_net::{Client, RateLimiter};
use futures_util::FutureExt;
use metrics::Counter;

use crate::{
    Gateway, Settings,
    budget::{Budget, Pool, Share},
    reply::{Failure, Result},
};

pub(crate) const REQUEST_ID_HEADER: &str = "x-request-id";
/// A body up to this size is bounded well enough by the limit on connections.
pub(crate) const SMALL_BYTES: usize = 16 << 10;
/// How many clients' allowances are remembered.
pub(crate) const MAX_CLIENTS: usize = 100_000;
/// What running SETL adds to a request's cost.
pub(crate) const RUN_COST: u32 = 9;
/// What a search for races adds.
pub(crate) const CHECK_COST: u32 = 199;
/// What asking the validators adds.
const ASK_COST: u32 = 9;
const MAX_REQUEST_ID_BYTES: usize = 64;
/// The threads that read contracts' state for answers.
const READERS: usize = 4;
/// How many requests at once may be waiting for validators, outside the proxy.
const MAX_ASKING: usize = 256;
/// One client may hold this fraction of each budget.
const CLIENTS_PER_BUDGET: usize = 8;

/// The gateway's shared allowances.
pub(crate) struct Guard {
    limiter: Option<RateLimiter>,
    next_request: AtomicU64,
    /// By the status's first digit, less one.
    answered: [Counter; 5],
    /// Bytes of large requests.
    pub requests: Budget,
    /// Bytes of large answers.
    answers: Budget,
    /// Streams and long polls.
    pub waiters: Budget,
    /// Requests that go straight to validators.
    asking: Budget,
    pub reads: Pool,
    /// Runs messages that await verifiers.
    pub admissions: Pool,
    /// Runs queries and simulations.
    pub runs: Pool,
    pub checks: Pool,
}

impl Guard {
    pub fn new(Settings { development, limits, .. }: &Settings) -> Self {
        let counter = |class| metrics::counter!("fastset_api_requests_total", "status" => class);
        let bytes = limits.max_buffered_bytes;
        let memory = |things| Budget::new(things, bytes, MAX_BODY_BYTES.max(bytes / CLIENTS_PER_BUDGET));
        Self {
            limiter: (!development).then(|| RateLimiter::new(limits.rate, MAX_CLIENTS)),
            next_request: RandomState::new().hash_one(0).into(),
            answered: ["1xx", "2xx", "3xx", "4xx", "5xx"].map(counter),
            requests: memory("large requests in progress"),
            answers: memory("large answers waiting to be read"),
            // The server's limit on each client's connections keeps these fair.
            waiters: Budget::new("streams and long polls open", limits.max_waiters, usize::MAX),
            asking: Budget::new("requests waiting for validators", MAX_ASKING, MAX_ASKING / CLIENTS_PER_BUDGET),
            reads: Pool::new(READERS),
            admissions: Pool::new(limits.workers.get()),
            runs: Pool::new(limits.workers.get()),
            checks: Pool::new(limits.workers.get()),
        }
    }

    /// Takes `cost` from the client's allowance.
    pub fn charge(&self, client: &Client, cost: u32) -> Result<()> {
        let Some(limiter) = self.limiter.as_ref().filter(|_| cost > 0 && !client.is_privileged()) else {
            return Ok(());
        };
        limiter.check(client, cost).map_err(|wait| Failure::rate_limited("this client is asking too often", wait))
    }

    /// The client, if it is one that limits apply to.
    pub fn limited(&self, client: Client) -> Option<Client> {
        (self.limiter.is_some() && !client.is_privileged()).then_some(client)
    }

    /// Charges for a request that goes straight to validators, and gives it a place among those.
    pub fn ask(&self, client: Client) -> Result<Share> {
        self.charge(&client, ASK_COST)?;
        self.asking.take(self.limited(client), 1)
    }

    /// A place among the long polls, which a request that does not wait can do without.
    pub fn poll(&self, wait: Duration) -> Result<Option<Share>> {
        (!wait.is_zero()).then(|| self.waiters.take(None, 1)).transpose()
    }

    /// The caller's own id, if it is fit for a log, or else a new one.
    fn request_id(&self, request: &Request) -> HeaderValue {
        let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte);
        let fit = |id: &&HeaderValue| (1..=MAX_REQUEST_ID_BYTES).contains(&id.len()) && id.as_bytes().iter().all(plain);
        let given = request.headers().get(REQUEST_ID_HEADER).filter(fit).cloned();
        given.unwrap_or_else(|| self.next_request.fetch_add(1, Ordering::Relaxed).into())
    }
}

/// The one layer that every request passes, submissions included, so it does little.
pub(crate) async fn admit(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    let guard = &gateway.guard;
    let (id, uri) = (guard.request_id(&request), request.uri().clone());
    // A load balancer's probes must not fail because its clients are busy.
    let cost = u32::from(!matches!(uri.path(), "/health" | "/health/live"));
    let mut response = match guard.charge(&Client::of(request.extensions()), cost) {
        Ok(()) => match AssertUnwindSafe(next.run(request)).catch_unwind().await {
            Ok(response) => response,
            Err(_) => Failure::internal("its handler panicked").into_response(),
        },
        Err(failure) => failure.into_response(),
    };
    let status = response.status().as_u16();
    guard.answered[usize::from(status / 100).clamp(1, 5) - 1].increment(1);
    match status {
        500 => tracing::error!(request_id = ?id, path = uri.path(), status, "answered"),
        _ => tracing::debug!(request_id = ?id, path = uri.path(), status, "answered"),
    }
    response.headers_mut().insert(const { HeaderName::from_static(REQUEST_ID_HEADER) }, id);
    response
}

/// The layer round reads. It reports where the index starts and ends, and bounds what slow readers can hold in memory.
pub(crate) async fn read(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    let client = gateway.guard.limited(Client::of(request.extensions()));
    let mut response = next.run(request).await;
    if let Some(length) = response.body().size_hint().exact().filter(|&n| n > SMALL_BYTES as u64) {
        let share = gateway.guard.answers.take(client, length as usize);
        response = async { hold(response, share?).await }.await.into_response();
    }
    let position = gateway.index.position();
    let headers = response.headers_mut();
    // Or a cache would keep a 404 for a certificate that is about to exist.
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-cache"));
    headers.insert(const { HeaderName::from_static(INDEX_POSITION_HEADER) }, position.into());
    headers.insert(const { HeaderName::from_static(HEIGHT_HEADER) }, (position + gateway.index.lag()).into());
    let start = gateway.index.history_start();
    if !start.is_whole() {
        headers.insert(const { HeaderName::from_static(HISTORY_START_HEADER) }, start.time_ms.into());
    }
    response
}

/// Ties a share of the budget to the answer's bytes, which outlive the response while the client reads them.
async fn hold(response: Response, share: Share) -> Result<Response> {
    struct Held(Bytes, #[expect(dead_code, reason = "it is given back on drop")] Share);
    impl AsRef<[u8]> for Held {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    let (head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, usize::MAX).await.map_err(Failure::internal)?;
    Ok(Response::from_parts(head, Body::from(Bytes::from_owner(Held(bytes, share)))))
}
