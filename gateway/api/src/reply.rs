//! Answers: JSON bodies, and errors as problem documents.

use std::{fmt::Display, time::Duration};

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use fastset_index::QueueLimit;
use fastset_models::{Code, Problem};
use fastset_setl::ErrorKind;
use fastset_validator::{Refusal, StoreError};
use serde::Serialize;

use crate::{convert, history};

pub(crate) const PROBLEM_JSON: &str = "application/problem+json";
/// Room for a receipt with its certificate, so that the commonest answer is written without growing its buffer.
const USUAL_BYTES: usize = 4096;
/// Parsers quote what they could not read, which may be megabytes.
const MAX_DETAIL_BYTES: usize = 2000;

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// A JSON answer with the status 200.
pub(crate) struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        self.with_room_for(1)
    }
}

impl<T: Serialize> Json<T> {
    /// For an answer with so many receipts.
    pub fn with_room_for(self, receipts: usize) -> Response {
        respond(StatusCode::OK, "application/json", &self.0, receipts * USUAL_BYTES)
    }
}

fn respond(status: StatusCode, content_type: &'static str, body: &impl Serialize, room_bytes: usize) -> Response {
    let mut bytes = Vec::with_capacity(room_bytes);
    serde_json::to_writer(&mut bytes, body).expect("the API's bodies have only string keys");
    let mut response = Response::new(Body::from(bytes));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Why a request was not carried out.
#[derive(Clone, Debug)]
pub(crate) struct Failure(pub Box<Problem>);

impl Failure {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        let mut detail = detail.into();
        if detail.len() > MAX_DETAIL_BYTES {
            let start = detail.floor_char_boundary(MAX_DETAIL_BYTES / 2);
            detail.replace_range(start..detail.floor_char_boundary(detail.len() - MAX_DETAIL_BYTES / 2), "…");
        }
        Self(Box::new(Problem::new(code, detail)))
    }

    pub fn malformed(detail: impl Into<String>) -> Self {
        Self::new(Code::Malformed, detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(Code::NotFound, detail)
    }

    pub fn overloaded(cause: impl Display) -> Self {
        Self::new(Code::Overloaded, format!("{cause}; send the same request again shortly"))
    }

    pub fn rate_limited(cause: &str, wait: Duration) -> Self {
        let seconds = u32::try_from(wait.as_secs() + 1).unwrap_or(u32::MAX);
        let mut failure = Self::new(Code::RateLimited, format!("{cause}; try again in {seconds} s"));
        failure.0.retry_after = Some(seconds);
        failure
    }

    /// The cause goes to the log alone, as it may name files and hosts.
    pub fn internal(cause: impl Display) -> Self {
        tracing::error!(%cause, "a request failed");
        Self::new(Code::Internal, "the gateway has a fault; give its operator this answer's x-request-id")
    }

    pub fn wrong_nonce(expected: u64) -> Self {
        let mut failure = Self::new(Code::WrongNonce, format!("the lane's next nonce is {expected}"));
        failure.0.expected_nonce = Some(expected);
        failure
    }

    pub fn code(&self) -> Code {
        self.0.code
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        metrics::counter!("fastset_api_problems_total", "code" => self.code().as_str()).increment(1);
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = respond(status, PROBLEM_JSON, &self.0, USUAL_BYTES);
        if let Some(seconds) = self.0.retry_after {
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        response
    }
}

impl From<fastset_setl::Error> for Failure {
    fn from(error: fastset_setl::Error) -> Self {
        let code = match error.kind {
            ErrorKind::Syntax => Code::SyntaxError,
            ErrorKind::Type => Code::TypeError,
            ErrorKind::TooComplex => Code::TooComplex,
            ErrorKind::NotOwner => Code::NotOwner,
            ErrorKind::InsufficientFunds => Code::InsufficientFunds,
            ErrorKind::Invalid => Code::InvalidClaim,
            ErrorKind::Unproved => Code::Unproved,
        };
        let diagnostic = error.render("setl");
        let mut failure = Self::new(code, error.message);
        failure.0.line = Some(convert::count(error.line));
        failure.0.column = Some(convert::count(error.column));
        failure.0.hint = error.hint;
        failure.0.diagnostic = Some(diagnostic);
        failure
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        use fastset_validator::Code as Refused;
        if let Some(error) = refusal.error {
            return Self::from(*error);
        }
        let code = match refusal.code {
            Refused::Malformed => Code::Malformed,
            Refused::WrongNetwork => Code::WrongNetwork,
            Refused::BadSignature => Code::BadSignature,
            Refused::BadTime => Code::BadTime,
            Refused::TooLarge => Code::TooLarge,
            Refused::WrongNonce => Code::WrongNonce,
            Refused::Conflict => Code::Conflict,
            Refused::MissingVerifiers => Code::MissingVerifiers,
            Refused::Setl => Code::InvalidClaim,
            Refused::Pruned => Code::Pruned,
            _ => Code::Overloaded,
        };
        let mut failure = Self::new(code, refusal.detail);
        failure.0.expected_nonce = refusal.expected_nonce;
        failure.0.missing = convert::requirements(refusal.missing);
        failure
    }
}

impl From<fastset_index::Error> for Failure {
    fn from(error: fastset_index::Error) -> Self {
        use fastset_index::Error;
        match error {
            Error::Behind => Self::overloaded("the index is catching up"),
            Error::Seeding => Self::overloaded("the gateway has just joined, and is still filling this list"),
            Error::Pruned(start) => history::before_start(start),
            Error::Unavailable(cause) => {
                tracing::debug!(%cause, "the database is unavailable");
                Self::overloaded("the gateway's database is unavailable")
            }
            Error::Full(QueueLimit::PerAccount(most)) => {
                let cause = format!("{most} messages of this account await verifiers, until one of them settles");
                Self::rate_limited(&cause, Duration::from_secs(59))
            }
            Error::Full(QueueLimit::Verifiers(_)) => Self::new(Code::TooLarge, error.to_string()),
            Error::Full(_) => Self::overloaded(error),
            _ => Self::internal(error),
        }
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::internal(error)
    }
}

impl From<tokio::task::JoinError> for Failure {
    fn from(error: tokio::task::JoinError) -> Self {
        if error.is_cancelled() { Self::overloaded("the gateway is stopping") } else { Self::internal(error) }
    }
}
