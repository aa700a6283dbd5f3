//! A validator's public port, and the [`Link`](crate::Link) that reaches it.
//!
//! Gateways and peers use one binary route. The JSON routes let anyone gather votes and settle without a gateway.
//! Serve the router with `fastset_net::Server`, which tells it who each client is.

mod audit;
mod guard;
mod json;
mod link;
mod monitoring;
mod problem;

use std::{num::NonZeroUsize, sync::Arc};

#[doc(hidden)]
pub use audit::{Section, Snapshot, StateRow};
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::Response,
    routing::{get, post},
};
use fastset_net::Rate;
#[doc(hidden)]
pub use json::MAX_PAGE_ITEMS;
pub use link::HttpLink;
use serde::Deserialize;
use tower_http::cors::CorsLayer;

use self::{
    audit::Pins,
    guard::{Guard, Visit},
    problem::Problem,
};
use crate::{MAX_EXCHANGE_BYTES, Request, Validator};

const EXCHANGE_PATH: &str = "/v1/exchange";
const AUDIT_PATH: &str = "/v1/audit";
const BINARY: &str = "application/octet-stream";
/// Whom the caller means to reach, as the network's id and the validator's address, so that a wrong URL is named.
const ADDRESSEE_HEADER: &str = "fastset-addressee";

/// What a validator's port allows. Privileged clients have no rate, and a set of the other allowances to themselves.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpLimits {
    /// Each client's allowance. A request costs 1, and about 1 more for each signature or 4 KiB that it may involve.
    pub rate: Rate,
    /// How many clients' allowances are remembered.
    pub tracked_clients: usize,
    /// Requests under way, from their head to the last byte of their answer.
    pub max_requests: NonZeroUsize,
    /// The same for one client that is not privileged.
    pub max_requests_per_client: NonZeroUsize,
    /// Strangers' requests inside the core or the store at once. The rest wait their turn.
    pub max_working: NonZeroUsize,
    /// The memory for requests being read and answers not yet read.
    pub max_buffered_bytes: u32,
    /// The validator is not ready while it is more than this many messages behind its peers.
    pub ready_within_messages: u64,
    /// Snapshots held for audits.
    pub max_snapshots: usize,
    /// A snapshot is dropped when it has not been read for this long.
    pub snapshot_idle_ms: u64,
    /// A snapshot is dropped at this age, as it keeps old rows on disk.
    pub snapshot_lifetime_ms: u64,
}

impl Default for HttpLimits {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).expect("not zero");
        Self {
            rate: Rate::new(2000.0, 4096),
            tracked_clients: 65_536,
            max_requests: count(2048),
            max_requests_per_client: count(32),
            max_working: count(8),
            max_buffered_bytes: 128 << 20,
            ready_within_messages: 20_000,
            max_snapshots: 4,
            snapshot_idle_ms: 60_000,
            snapshot_lifetime_ms: 3_600_000,
        }
    }
}

/// What the routes share.
struct Port {
    validator: Validator,
    addressee: String,
    guard: Guard,
    pins: Arc<Pins>,
    ready_within_messages: u64,
}

type Shared = State<Arc<Port>>;

/// All of a validator's routes. Call it within a tokio runtime.
pub fn router(validator: Validator, limits: &HttpLimits) -> Router {
    let port = Arc::new(Port {
        addressee: format!("{} {}", validator.network().id(), validator.address()),
        validator,
        guard: Guard::new(limits),
        pins: Pins::start(limits),
        ready_within_messages: limits.ready_within_messages,
    });
    monitoring::start(&port);
    let wrong_method = async || Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "wrong method");
    json::routes()
        .layer(CorsLayer::permissive())
        .route(EXCHANGE_PATH, post(exchange))
        .route(AUDIT_PATH, post(audit::answer))
        .route("/metrics", get(metrics))
        .method_not_allowed_fallback(wrong_method)
        .fallback(async || Problem::not_found("this is a validator, and it has no such route: try GET /v1/status"))
        .with_state(port)
}

impl Port {
    fn check_addressee(&self, headers: &HeaderMap) -> Result<(), Problem> {
        if headers.get(ADDRESSEE_HEADER).is_none_or(|addressee| addressee == &self.addressee) {
            return Ok(());
        }
        let (address, network) = (self.validator.address(), self.validator.network().id());
        let detail = format!("this URL is that of the validator {address} of the network {network}");
        Err(Problem::new(StatusCode::MISDIRECTED_REQUEST, "wrong_validator", detail))
    }
}

async fn exchange(State(port): Shared, mut visit: Visit, request: axum::extract::Request) -> Result<Response, Problem> {
    port.check_addressee(request.headers())?;
    let decode = |body: &[u8]| Request::decode(body).map_err(|error| Problem::malformed(error.to_string()));
    let request = visit.parse(request.into_body(), MAX_EXCHANGE_BYTES, decode).await?;
    let reply = visit.ask(request).await?;
    visit.answer(StatusCode::OK, BINARY, reply.encode())
}

async fn metrics(visit: Visit) -> Result<Response, Problem> {
    visit.charge(guard::PAGE_COST)?;
    Ok(fastset_net::metrics_response())
}
