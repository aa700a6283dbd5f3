//! Why a call failed.

use std::time::Duration;

use fastset_models::{Code, Problem};

/// The longest `Retry-After` that is obeyed, so that a gateway cannot put a client to sleep.
const MAX_RETRY_AFTER_SECONDS: u32 = 60;

/// Why a call failed. Unless the gateway refused it with a 4xx problem, the request may have had its effect.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The gateway refused the request.
    #[error(transparent)]
    Problem(Box<Problem>),
    /// The connection failed or timed out.
    #[error("no answer from the gateway at {gateway}")]
    Transport { gateway: String, source: Box<dyn std::error::Error + Send + Sync> },
    /// Something answered, and not as a gateway does.
    #[error("the answer from {url} (HTTP {status}) is not a FastSet gateway's: {detail}")]
    Unexpected { url: String, status: u16, detail: String },
    #[error("the gateway's answer is larger than the limit of {0} bytes")]
    TooLarge(usize),
    #[error("{url:?} is not a gateway's URL, such as http://127.0.0.1:8080: {reason}")]
    Url { url: String, reason: String },
    #[error("cannot set up TLS")]
    Tls(#[source] Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// The gateway's refusal, if this is one.
    pub fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Problem(problem) => Some(problem),
            _ => None,
        }
    }

    /// The code of the gateway's refusal, if this is one.
    pub fn code(&self) -> Option<Code> {
        self.problem().map(|problem| problem.code)
    }

    /// A stable word for programs: the gateway's own code where it refused.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Problem(problem) => problem.code.as_str(),
            Self::Transport { .. } => "unreachable",
            Self::Unexpected { .. } | Self::TooLarge(_) => "bad_answer",
            Self::Url { .. } | Self::Tls(_) => "bad_input",
        }
    }

    /// Whether the same request may well succeed later.
    pub fn is_transient(&self) -> bool {
        let passes = |status: u16| matches!(status, 408 | 429 | 500..);
        match self {
            Self::Problem(problem) => passes(problem.status),
            Self::Unexpected { status, .. } => passes(*status),
            Self::Transport { .. } => true,
            Self::TooLarge(_) | Self::Url { .. } | Self::Tls(_) => false,
        }
    }

    /// How long the gateway asks to be left alone, up to a minute.
    pub fn retry_after(&self) -> Option<Duration> {
        let seconds = self.problem()?.retry_after?;
        Some(Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECONDS).into()))
    }
}

/// Pauses between attempts, each twice the one before.
#[derive(Debug, Default)]
pub(crate) struct Backoff {
    attempts: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(50);
    const MAX_DOUBLINGS: u32 = 6;

    pub fn next(&mut self, asked: Option<Duration>) -> Duration {
        let pause = Self::FIRST * (1 << self.attempts);
        self.attempts = Self::MAX_DOUBLINGS.min(self.attempts + 1);
        pause.max(asked.unwrap_or_default())
    }
}
