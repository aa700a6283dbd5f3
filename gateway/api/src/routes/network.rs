//! The network, and the gateway's health.

use axum::{extract, response::Response};
use fastset_models::{FaucetInfo, Health, HistoryInfo, NetworkInfo, Page, ValidatorHealth};
use fastset_protocol::Genesis;

use super::State;
use crate::{
    convert::count,
    now_ms,
    openapi::ValidatorPage,
    reply::{Failure, Json, Result},
};

/// Get the network
///
/// All that is needed to sign a message and to check a certificate.
#[utoipa::path(get, path = "/v1/network", tag = "network",
    responses((status = 200, description = "The network.", body = NetworkInfo)))]
pub(super) async fn get_network(extract::State(gateway): State) -> Json<NetworkInfo> {
    let network = gateway.proxy.network();
    let genesis = network.genesis();
    let faucet = gateway.faucet.as_ref();
    Json(NetworkInfo {
        id: network.id(),
        name: genesis.name.clone(),
        validators: genesis.validators.clone(),
        faults: count(genesis.faults),
        quorum: count(network.committee().quorum()),
        policy: genesis.policy,
        fees: genesis.fees,
        time_window: genesis.time_window,
        supply: network.supply(),
        time: now_ms(),
        development: gateway.settings.development,
        awaiting_limit_ms: gateway.queue.limits().max_age_ms,
        faucet: faucet.map(|faucet| FaucetInfo { address: faucet.address, max_amount: faucet.max_amount }),
    })
}

/// Get the genesis
///
/// The network's id is its hash. Save it to check certificates offline.
#[utoipa::path(get, path = "/v1/genesis", tag = "network",
    responses((status = 200, description = "The genesis.", body = Genesis)))]
pub(super) async fn get_genesis(extract::State(gateway): State) -> Result<Response> {
    let pool = &gateway.guard.reads;
    let network = gateway.proxy.network().clone();
    // It may have a million balances.
    pool.run(move || Ok(axum::response::IntoResponse::into_response(Json(network.genesis())))).await
}

/// Get the extent of the history
///
/// A gateway that prunes, or that joined from a snapshot, has the whole state but only the later messages. This tells
/// from when, and how far joining has got. It answers whether or not the gateway is ready.
#[utoipa::path(get, path = "/v1/history", tag = "network",
    responses((status = 200, description = "Where its history starts.", body = HistoryInfo)))]
pub(super) async fn get_history(extract::State(gateway): State) -> Result<Json<HistoryInfo>> {
    gateway.history().map(Json)
}

/// List the validators
///
/// In the committee's order, as this gateway last saw them.
#[utoipa::path(get, path = "/v1/validators", tag = "network",
    responses((status = 200, description = "All of them, on one page.", body = ValidatorPage)))]
pub(super) async fn list_validators(extract::State(gateway): State) -> Json<Page<ValidatorHealth>> {
    let items = gateway.proxy.validators().into_iter().map(|health| ValidatorHealth {
        address: health.address,
        reachable: health.reachable,
        height: health.height,
        latency_ms: health.latency_ms,
    });
    Json(Page { items: items.collect(), next: None })
}

/// Check readiness
///
/// It succeeds while a quorum of validators answers, the gateway has their history, its database takes writes, and its
/// index has caught up. Otherwise the problem's `detail` gives the cause.
#[utoipa::path(get, path = "/health", tag = "network",
    responses((status = 200, description = "Messages can settle.", body = Health)))]
pub(super) async fn get_health(extract::State(gateway): State) -> Result<Json<Health>> {
    if gateway.stop.is_cancelled() {
        return Err(Failure::overloaded("the gateway is stopping"));
    }
    let index_position = gateway.readiness().await.map_err(|obstacle| Failure::overloaded(obstacle.public_cause()))?;
    let (version, height) = (env!("CARGO_PKG_VERSION").to_owned(), *gateway.proxy.height().borrow());
    Ok(Json(Health { version, height, index_position }))
}

/// Check liveness
///
/// It succeeds for as long as the process serves requests, ready or not.
#[utoipa::path(get, path = "/health/live", tag = "network",
    responses((status = 200, description = "The process is alive.", body = String, content_type = "text/plain")))]
pub(super) async fn get_liveness() -> &'static str {
    "alive\n"
}

/// Get metrics
#[utoipa::path(get, path = "/metrics", tag = "network",
    responses((status = 200, description = "Prometheus text.", body = String, content_type = "text/plain")))]
pub(super) async fn get_metrics(extract::State(gateway): State) -> Response {
    gateway.refresh_metrics();
    fastset_net::metrics_response()
}
