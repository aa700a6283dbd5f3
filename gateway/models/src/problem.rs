//! Errors.

use std::fmt;

use fastset_protocol::decimal::{self, Decimal};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Requirement;

macro_rules! codes {
    ($($variant:ident $(= $number:literal)? $name:literal $status:literal $meaning:literal,)*) => {
        /// What went wrong, in a word that programs can rely on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        #[schema(as = ProblemCode)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $meaning] $variant $(= $number)?,)*
            /// A code that is newer than this library. No gateway sends this name.
            #[serde(other)]
            Unknown = 21,
        }

        impl Code {
            /// Every code that a gateway sends.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The code's name in JSON.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* Self::Unknown => "unknown" }
            }

            /// The HTTP status that goes with the code.
            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* Self::Unknown => 500 }
            }

            /// What the code means, in a sentence.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* Self::Unknown => "The code is newer than this library." }
            }
        }
    };
}

codes! {
    Malformed "malformed" 400 "The body, path, query or a header cannot be read.",
    WrongNetwork "wrong_network" 400 "The message is for another network.",
    BadSignature "bad_signature" 400 "A signature does not hold, or a certificate lacks a quorum.",
    BadTime "bad_time" 400 "The message's time is outside the network's window.",
    NotFound "not_found" 404 "There is no such thing or route.",
    MethodNotAllowed "method_not_allowed" 405 "The route does not take this method.",
    Timeout "timeout" 408 "The request's body came too slowly.",
    WrongNonce "wrong_nonce" 409 "The nonce is not the lane's next, which `expected_nonce` gives.",
    Conflict "conflict" 409 "Another message is in flight for that nonce.",
    TooLarge "too_large" 413 "The body, the claims or a batch is over its limit.",
    SyntaxError "syntax_error" 422 "The SETL text does not parse.",
    TypeError "type_error" 422 "The SETL text is ill-typed.",
    TooComplex "too_complex" 422 "The SETL text is over a limit on depth or work.",
    NotOwner "not_owner" 422 "The acting account does not own what it calls.",
    InsufficientFunds "insufficient_funds" 422 "A transfer or the fee is more than the balance.",
    InvalidClaim "invalid_claim" 422 "A guard failed, or another step is invalid.",
    Unproved "unproved" 422 "The network admits only code that is proved safe to run in parallel.",
    MissingVerifiers "missing_verifiers" 422 "Votes or a retry were asked for without the verifiers that `missing` lists.",
    RateLimited "rate_limited" 429 "This client or account is over a limit. Try again after `Retry-After`.",
    Internal "internal" 500 "The gateway has a fault. Its log has the request id.",
    Overloaded "overloaded" 503 "The gateway is busy, or something it needs is away. Try again after `Retry-After`.",
    Pruned = 22 "pruned" 410 "This gateway lacks the history that would tell. It may well have happened, so do not pay again.",
}

/// An error, as `application/problem+json` (RFC 9457).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Problem {
    /// The code as a URI: `urn:fastset:problem:` and then the code. An older gateway leaves it out.
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    #[schema(example = "urn:fastset:problem:wrong_nonce")]
    pub type_uri: Option<String>,
    /// The HTTP status.
    #[schema(example = 409)]
    pub status: u16,
    /// What the code means.
    pub title: String,
    pub code: Code,
    /// What happened, and what to do about it.
    #[schema(example = "the lane's next nonce is 7: sign again with that")]
    pub detail: String,
    /// The line of the fault in SETL text, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    /// The column of the fault in SETL text, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<u32>,
    /// A way to mend the SETL text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    /// The fault in SETL text as a compiler prints it, with its code and excerpts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diagnostic: Option<String>,
    /// The lane's next nonce, with `wrong_nonce`.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub expected_nonce: Option<u64>,
    /// The unmet `verify` statements, with `missing_verifiers`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<Requirement>,
    /// The seconds to wait before trying again, as in the `Retry-After` header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<u32>,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self {
            type_uri: Some(format!("urn:fastset:problem:{}", code.as_str())),
            status: code.status(),
            title: code.meaning().to_owned(),
            code,
            detail: detail.into(),
            line: None,
            column: None,
            hint: None,
            diagnostic: None,
            expected_nonce: None,
            missing: Vec::new(),
            retry_after: matches!(code, Code::RateLimited | Code::Overloaded).then_some(1),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.code.as_str(), self.detail)?;
        match self.line.zip(self.column) {
            Some((line, column)) => write!(f, " (line {line}, column {column})"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Problem {}
