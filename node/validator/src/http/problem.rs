//! Errors as `application/problem+json`, with the gateway's codes wherever they mean the same.

use std::time::Duration;

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::{Code, LinkError, Refusal, StoreError};

/// A detail may quote the request, and must not be a way to make a large answer.
const MAX_DETAIL_CHARS: usize = 2000;

/// Every code that a validator sends.
pub(super) const CODES: [&str; 25] = [
    "bad_signature",
    "bad_time",
    "conflict",
    "decided",
    "halted",
    "insufficient_funds",
    "internal",
    "invalid_claim",
    "malformed",
    "method_not_allowed",
    "missing_verifiers",
    "not_found",
    "not_owner",
    "overloaded",
    "pruned",
    "rate_limited",
    "stopped",
    "syntax_error",
    "too_complex",
    "too_large",
    "type_error",
    "unproved",
    "wrong_network",
    "wrong_nonce",
    "wrong_validator",
];

pub(super) struct Problem {
    status: StatusCode,
    code: &'static str,
    detail: String,
    more: Map<String, Value>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl AsRef<str>) -> Self {
        debug_assert!(CODES.contains(&code), "{code} must be listed in CODES, for its counter to exist from the start");
        Self { status, code, detail: detail.as_ref().chars().take(MAX_DETAIL_CHARS).collect(), more: Map::new() }
    }

    pub fn malformed(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "malformed", detail)
    }

    pub fn not_found(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", detail)
    }

    pub fn pruned(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::GONE, "pruned", detail)
    }

    pub fn overloaded(detail: impl AsRef<str>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail).with("retry_after", 1)
    }

    pub fn rate_limited(wait: Duration) -> Self {
        let detail = "this client is over its allowance: wait, or ask the operator to list it as privileged";
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail).with("retry_after", wait.as_secs() + 1)
    }

    pub fn internal(error: impl std::fmt::Display) -> Self {
        tracing::error!(%error, "a request failed");
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "the validator has a fault, which its log names")
    }

    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.more.insert(name.to_owned(), json!(value));
        self
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        metrics::counter!("fastset_validator_http_problems_total", "code" => self.code).increment(1);
        let (status, code, detail) = (self.status, self.code, self.detail.clone());
        let wait = self.more.get("retry_after").map(|seconds| [(header::RETRY_AFTER, seconds.to_string())]);
        // Under this type, RFC 9457 wants the status phrase as the title.
        let body = self.with("type", "about:blank").with("title", status.canonical_reason());
        let body = body.with("status", status.as_u16());
        let body = Json(body.with("code", code).with("detail", detail).more);
        (status, wait, [(header::CONTENT_TYPE, "application/problem+json")], body).into_response()
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (bad, invalid) = (StatusCode::BAD_REQUEST, StatusCode::UNPROCESSABLE_ENTITY);
        let (status, code) = match refusal.code {
            Code::Malformed => (bad, "malformed"),
            Code::WrongNetwork => (bad, "wrong_network"),
            Code::BadSignature => (bad, "bad_signature"),
            Code::BadTime => (bad, "bad_time"),
            Code::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Code::WrongNonce => (StatusCode::CONFLICT, "wrong_nonce"),
            Code::Conflict => (StatusCode::CONFLICT, "conflict"),
            Code::MissingVerifiers => (invalid, "missing_verifiers"),
            Code::Setl => (invalid, refusal.error.as_ref().map_or("invalid_claim", |error| error.kind.as_str())),
            Code::Overloaded => return Self::overloaded(refusal.detail),
            Code::Pruned => (StatusCode::GONE, "pruned"),
            Code::Halted => (StatusCode::SERVICE_UNAVAILABLE, "halted"),
        };
        let mut problem = Self::new(status, code, refusal.detail);
        if let Some(nonce) = refusal.expected_nonce {
            problem = problem.with("expected_nonce", nonce.to_string());
        }
        if let Some(error) = refusal.error {
            problem = problem.with("line", error.line).with("column", error.column);
        }
        if refusal.missing.is_empty() { problem } else { problem.with("missing", refusal.missing) }
    }
}

impl From<LinkError> for Problem {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Stopped => Self::new(StatusCode::SERVICE_UNAVAILABLE, "stopped", error.to_string()),
            _ => Self::overloaded(error.to_string()),
        }
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Self::internal(error)
    }
}
