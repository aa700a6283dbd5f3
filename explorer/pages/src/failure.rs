//! The pages for what is missing, mistyped or broken.

use std::fmt::Display;

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use fastset_validator::{Code, Refusal, StoreError};

use crate::{
    format::full_time,
    frame::Page,
    html::{html, shorten, text},
    parts::{Icon, icon},
};

/// Why a page cannot be shown, and what the reader can do.
#[derive(Debug)]
pub(crate) struct Failure {
    status: StatusCode,
    title: &'static str,
    advice: String,
}

impl Failure {
    pub(crate) fn missing(title: &'static str, advice: impl Into<String>) -> Self {
        Self { status: StatusCode::NOT_FOUND, title, advice: advice.into() }
    }

    /// It may be from before this gateway's history, which starts at `start_ms`.
    pub(crate) fn gone(title: &'static str, start_ms: u64, advice: &str) -> Self {
        let advice = format!("History on this gateway starts at {}. {advice}", full_time(start_ms));
        Self { status: StatusCode::GONE, title, advice }
    }

    pub(crate) fn no_such_page() -> Self {
        Self::missing("There is no such page", "Check the link, or search for a message id, an address or a name.")
    }

    /// Something in the request, named by `title`, cannot be read.
    pub(crate) fn malformed(title: &'static str, given: &str, cause: impl Display) -> Self {
        Self { status: StatusCode::BAD_REQUEST, title, advice: format!("“{}”: {cause}.", shorten(given, 80)) }
    }

    /// A request that no handler was given.
    pub(crate) fn refused(status: StatusCode) -> Self {
        let advice = "The link is damaged, or the request is of a kind that the explorer's pages do not take.";
        Self { status, title: "The request cannot be read", advice: advice.to_owned() }
    }

    pub(crate) fn busy(advice: &str) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, title: "The explorer is busy", advice: advice.to_owned() }
    }

    /// The cause goes to the log only, as it may name files and hosts.
    pub(crate) fn internal(cause: impl Display) -> Self {
        tracing::error!(%cause, "a page could not be made");
        let advice = "The gateway could not read its own data. Its log has the cause. No settled message is affected.";
        Self { status: StatusCode::INTERNAL_SERVER_ERROR, title: "Something went wrong", advice: advice.to_owned() }
    }

    /// Turns "there is none" into `None`, and keeps any other failure.
    pub(crate) fn unless_missing<T>(self) -> Result<Option<T>, Self> {
        if self.status == StatusCode::NOT_FOUND { Ok(None) } else { Err(self) }
    }

    pub(crate) fn page(&self) -> Page {
        let main = html! {
            <div class="failure">
                {icon(Icon::Logo)}
                <p class="code">{self.status.as_str()}</p>
                <h1>{self.title}</h1>
                <p class="muted">{text(&self.advice)}</p>
                <p class="row">
                    <a class="button primary" href="/">"Go to the home page"</a>
                    <a class="button" href="/pending">"See what is pending"</a>
                </p>
            </div>
        };
        Page::new(self.title, "", [main]).status(self.status)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut response = self.page().into_response();
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("2"));
        }
        response
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::internal(error)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal.code {
            Code::Overloaded => Self::busy("The gateway has more work than it can take. Try again in a moment."),
            _ => Self::internal(refusal),
        }
    }
}

impl From<fastset_index::Error> for Failure {
    fn from(error: fastset_index::Error) -> Self {
        match error {
            fastset_index::Error::Pruned(start) => {
                return Self::gone(
                    "That is before this gateway’s history",
                    start.time_ms,
                    "An archive gateway has it.",
                );
            }
            fastset_index::Error::Seeding => {
                return Self::busy(
                    "This gateway has just joined, and is still filling this list. Try again in a moment.",
                );
            }
            _ if !error.is_temporary() => return Self::internal(error),
            _ => {}
        }
        tracing::debug!(%error, "a page waits for the index");
        Self::busy("The index is catching up, or its database is away. Messages still settle. Try again in a moment.")
    }
}
