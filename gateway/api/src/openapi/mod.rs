//! The OpenAPI document: what the routes declare, completed with what they all share, in forms that generators like.

mod browser;
mod examples;
mod legacy;
mod schemas;

use std::sync::LazyLock;

use fastset_models::{
    Account, Claim, Code, FieldEntry, HEIGHT_HEADER, HISTORY_START_HEADER, Holding, INDEX_POSITION_HEADER, MessageKind,
    Problem, Receipt, Transfer, ValidatorHealth,
};
use fastset_protocol::{Certificate, Checkpoint};
use serde_json::{Map, Value, json};
use utoipa::{OpenApi, ToSchema};

pub(crate) use self::browser::router;
use crate::{guard::REQUEST_ID_HEADER, reply::PROBLEM_JSON, routes};

/// Generators make better types of one named schema a list than of a generic one.
macro_rules! pages {
    ($($name:ident of $item:ident),*) => {$(
        /// One page of a list. It may have fewer items than were asked for, even none, and still have a `next`.
        #[derive(ToSchema)]
        #[expect(dead_code, reason = "it only describes `Page`")]
        pub(crate) struct $name {
            items: Vec<$item>,
            /// The `cursor` of the next page. The last page has none.
            next: Option<String>,
        }
    )*};
}

pages!(
    AccountPage of Account, CertificatePage of Certificate, ClaimPage of Claim, FieldEntryPage of FieldEntry,
    HoldingPage of Holding, ReceiptPage of Receipt, TransferPage of Transfer, ValidatorPage of ValidatorHealth,
    CheckpointPage of Checkpoint
);

#[derive(OpenApi)]
#[openapi(
    info(
        title = "FastSet gateway",
        description = "Send signed blocks of SETL claims, get their certificates, and read the settled state.\n\n\
            Amounts, nonces, times and positions are decimal strings. An absent field is left out, and later \
            releases may add fields. An error is a problem document (RFC 9457) with a stable `code`. \
            Sending a message again is always safe.",
        license(name = "MIT OR Apache-2.0", identifier = "MIT OR Apache-2.0"),
    ),
    tags(
        (name = "sending", description = "Trying, sending and co-signing messages."),
        (name = "messages", description = "Receipts, certificates, history and events."),
        (name = "accounts", description = "Balances, nonces and holdings."),
        (name = "contracts", description = "Templates, contracts, instances and their state."),
        (name = "proofs", description = "Checkpoints, and proofs of the balances and fields that they hold."),
        (name = "validators", description = "The protocol's steps one at a time, without the gateway's proxy."),
        (name = "recovery", description = "Freeing a lane whose votes are split."),
        (name = "network", description = "The network, and the gateway's health."),
    ),
    components(schemas(Problem, MessageKind))
)]
struct Frame;

/// A version of the OpenAPI specification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenApiVersion {
    V3_1,
    /// For generators that read nothing later.
    V3_0,
}

/// The API's OpenAPI document, as JSON text.
pub fn openapi(version: OpenApiVersion) -> &'static str {
    static CURRENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", document()));
    static LEGACY: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", legacy::convert(document())));
    match version {
        OpenApiVersion::V3_1 => &CURRENT,
        OpenApiVersion::V3_0 => &LEGACY,
    }
}

fn document() -> Value {
    let (sending, reading) = (routes::sending().into_openapi(), routes::reading().into_openapi());
    let mut document = json!(Frame::openapi().merge_from(sending.clone()).merge_from(reading));
    document["info"].as_object_mut().map(|info| info.remove("contact"));
    for (path, methods) in members(&mut document["paths"]) {
        for (method, operation) in members(methods) {
            let sends = method == "post" && sending.paths.paths.contains_key(path);
            complete(operation, path, !sends);
        }
    }
    let schemas = &mut document["components"]["schemas"];
    schemas["ProblemCode"]["enum"] = Code::ALL.iter().map(|code| code.as_str()).collect();
    schemas["ProblemCode"]["description"] = format!("What went wrong.\n\n{}", meanings(|_| true)).into();
    examples::add(schemas);
    schemas::simplify(&mut document);
    document
}

fn members(object: &mut Value) -> impl Iterator<Item = (&String, &mut Value)> {
    object.as_object_mut().into_iter().flatten()
}

/// Calls `change` on every object in the tree, inner ones first.
fn each_object(tree: &mut Value, change: &impl Fn(&mut Map<String, Value>)) {
    match tree {
        Value::Array(items) => items.iter_mut().for_each(|item| each_object(item, change)),
        Value::Object(object) => {
            object.values_mut().for_each(|member| each_object(member, change));
            change(object);
        }
        _ => {}
    }
}

fn meanings(wanted: impl Fn(&&Code) -> bool) -> String {
    let line = |code: &Code| format!("- `{}`: {}", code.as_str(), code.meaning());
    Code::ALL.iter().filter(wanted).map(line).collect::<Vec<_>>().join("\n")
}

/// A route declares only the error statuses that are its own. This adds the common ones, and describes them all.
fn complete(operation: &mut Value, path: &str, reads: bool) {
    let mut statuses = vec![400, 429, 500, 503];
    statuses.extend(path.contains('{').then_some(404));
    statuses.extend(operation.get("requestBody").map(|_| [408, 413]).into_iter().flatten());
    let responses = &mut operation["responses"];
    for status in statuses {
        responses[status.to_string()] = json!({});
    }
    let header = |description: &str| json!({"description": description, "schema": {"type": "string"}});
    for (status, response) in members(responses) {
        let status: u16 = status.parse().expect("routes declare numeric statuses");
        if let Some(code) = Code::ALL.iter().find(|code| code.status() == status) {
            let (schema, example) = (json!({"$ref": "#/components/schemas/Problem"}), examples::problem(*code));
            response["description"] = meanings(|code| code.status() == status).into();
            response["content"] = json!({PROBLEM_JSON: {"schema": schema, "example": example}});
            if matches!(status, 429 | 503) {
                response["headers"]["Retry-After"] = header("The seconds to wait before trying again.");
            }
            continue;
        }
        response["headers"][REQUEST_ID_HEADER] = header("The request's name in the gateway's log.");
        if reads {
            response["headers"][INDEX_POSITION_HEADER] = header("How many messages the index holds.");
            response["headers"][HEIGHT_HEADER] = header("How many messages the gateway has settled.");
            response["headers"][HISTORY_START_HEADER] = header("When its history starts, unless that is at genesis.");
        }
    }
}
