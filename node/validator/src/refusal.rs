//! Why a message got no vote.

use fastset_setl::Requirement;
use serde::{Deserialize, Serialize};

/// The kind of a refusal. None is final: the refuser may lack a payment that another lane has made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Code {
    Malformed,
    WrongNetwork,
    BadSignature,
    BadTime,
    TooLarge,
    /// The nonce is not the lane's next. If it is above `expected_nonce`, the refuser may be behind.
    WrongNonce,
    /// Another message holds this nonce, or its round is closed.
    Conflict,
    /// All else holds, but a `verify` lacks signatures.
    MissingVerifiers,
    /// The claims are not valid in the refuser's state.
    Setl,
    Overloaded,
    /// The refuser has stopped: its store failed, it is shutting down, or it has proof that over f are faulty.
    Halted,
    /// The nonce is used, and the refuser no longer has the message that used it. That may be this very message.
    Pruned,
}

/// SETL's code for a message that is over the work limit.
const TOO_MUCH_WORK: &str = "E304";

/// A refusal stores nothing, and names what is missing so that the caller can repair it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Refusal {
    pub code: Code,
    pub detail: String,
    pub expected_nonce: Option<u64>,
    /// With [`Code::Setl`]. It does not cross the wire.
    #[serde(skip)]
    pub error: Option<Box<fastset_setl::Error>>,
    /// With [`Code::MissingVerifiers`]. It does not cross the wire.
    #[serde(skip)]
    pub missing: Vec<Requirement>,
}

impl Refusal {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into(), expected_nonce: None, error: None, missing: Vec::new() }
    }

    pub fn wrong_nonce(nonce: u64, expected: u64) -> Self {
        let detail = if nonce < expected {
            format!("nonce {nonce} is used: sign the message again with nonce {expected}")
        } else {
            format!("nonce {nonce} skips ahead: the next is {expected}, and each must settle before the one after it")
        };
        Self { expected_nonce: Some(expected), ..Self::new(Code::WrongNonce, detail) }
    }

    /// Whether the message may be one that has gone stale, or grown too dear, since enough validators voted for it.
    #[doc(hidden)]
    pub fn yields_to_endorsement(&self) -> bool {
        self.code == Code::BadTime || self.error.as_ref().is_some_and(|error| error.code == TOO_MUCH_WORK)
    }

    /// Whether certificates that the refuser lacks could change its answer.
    pub fn depends_on_state(&self, nonce: u64) -> bool {
        use fastset_setl::ErrorKind::{Syntax, TooComplex};
        match self.code {
            Code::WrongNonce => self.expected_nonce.is_some_and(|expected| expected < nonce),
            Code::Setl => self.error.as_ref().is_none_or(|error| !matches!(error.kind, Syntax | TooComplex)),
            _ => false,
        }
    }
}

impl From<fastset_setl::Error> for Refusal {
    fn from(error: fastset_setl::Error) -> Self {
        let refusal = Self::new(Code::Setl, error.to_string());
        Self { error: Some(Box::new(error)), ..refusal }
    }
}
