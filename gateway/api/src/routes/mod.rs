//! The routes. One registration gives both the route and its OpenAPI entry, and doc comments are the API's text.

mod accounts;
mod certificates;
mod contracts;
mod events;
mod lists;
mod network;
mod proofs;
mod recovery;
mod sending;
mod setl;
mod validators;

use std::sync::Arc;

use axum::{
    Router,
    http::{Method, Uri},
    routing::any,
};
use fastset_models::Code;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{Gateway, reply::Failure};

/// A page ends early once its messages are this large.
const MAX_PAGE_BYTES: usize = 2 << 20;

type State = axum::extract::State<Arc<Gateway>>;

macro_rules! router {
    ($($module:ident: $($handler:ident),*;)*) => {
        OpenApiRouter::new()$($(.routes(routes!($module::$handler)))*)*
    };
}

/// The routes that carry messages towards validators.
pub(crate) fn sending() -> OpenApiRouter<Arc<Gateway>> {
    router! {
        sending: submit_message, submit_batch, add_verification, submit_certificate, request_funds;
        validators: request_votes;
        recovery: close_round;
    }
}

/// The routes that change nothing.
pub(crate) fn reading() -> OpenApiRouter<Arc<Gateway>> {
    router! {
        network: get_network, get_genesis, get_history, list_validators, get_health, get_liveness, get_metrics;
        setl: simulate, query, check;
        certificates: get_message, get_certificate, get_certificate_at, list_certificates;
        lists: list_messages, list_account_messages, list_transfers, list_claims, list_awaiting, list_pending;
        events: stream_events;
        accounts: get_account, list_accounts, list_holdings, list_templates, list_contracts, list_instances;
        contracts: get_template, get_contract, get_instance, list_field_entries;
        proofs: list_checkpoints, get_latest_checkpoint, prove_account, prove_field;
        validators: get_votes, get_validator_lane, list_validator_log;
        recovery: get_lane;
    }
}

pub(crate) fn unknown() -> Router<Arc<Gateway>> {
    let refuse = async |uri: Uri| Failure::not_found(format!("there is no route {}: /docs lists them", uri.path()));
    ["/v1", "/v1/", "/v1/{*rest}"].into_iter().fold(Router::new(), |router, path| router.route(path, any(refuse)))
}

pub(crate) async fn wrong_method(method: Method) -> Failure {
    Failure::new(Code::MethodNotAllowed, format!("this route does not take {method}: see the Allow header"))
}
