//! The HTTP form of [`Link`].

use std::time::Duration;

use fastset_net::{BodyError, causes, read_bounded};
use fastset_protocol::{Address, Certificate, Digest, text::visible};
use reqwest::{
    Client, StatusCode, Url,
    header::{CONTENT_TYPE, HeaderValue},
};
use serde::{Deserialize, de::DeserializeOwned};

use super::{
    ADDRESSEE_HEADER, AUDIT_PATH, BINARY, EXCHANGE_PATH,
    audit::{self, Question, Section, Snapshot, StateRow},
};
use crate::{BoxFuture, Link, LinkError, MAX_EXCHANGE_BYTES, Reply, Request, store::encode};

const MAX_PROBLEM_BYTES: usize = 16 * 1024;
/// JSON may take six bytes for one of a message.
const MAX_LOG_PAGE_BYTES: usize = 3 * MAX_EXCHANGE_BYTES;
const MAX_QUOTED_CHARS: usize = 300;

/// One validator at a URL. Each call is one request, with a deadline and a bounded reply, and is never repeated.
#[derive(Clone, Debug)]
pub struct HttpLink {
    client: Client,
    exchange: Url,
    audit: Url,
    addressee: HeaderValue,
    timeout: Duration,
}

impl HttpLink {
    /// `client` should come from `fastset_net::client_builder`. The URL may have a path, as behind a reverse proxy.
    pub fn new(client: Client, url: &Url, network: Digest, validator: Address, timeout: Duration) -> Self {
        let route = |path: &str| {
            let mut route = url.clone();
            route.set_path(&[url.path().trim_end_matches('/'), path].concat());
            route
        };
        let addressee = format!("{network} {validator}").try_into().expect("ids and addresses are ASCII");
        Self { client, exchange: route(EXCHANGE_PATH), audit: route(AUDIT_PATH), addressee, timeout }
    }

    /// Has the validator keep its present state for a while.
    #[doc(hidden)]
    pub async fn pin(&self) -> Result<Snapshot, LinkError> {
        self.inquire(Question::Pin).await
    }

    /// The next rows of a pinned state. There are none after the last.
    #[doc(hidden)]
    pub async fn rows(
        &self,
        pinned: Snapshot,
        section: Section,
        after: Option<&[u8]>,
    ) -> Result<Vec<StateRow>, LinkError> {
        self.inquire(Question::Rows { height: pinned.height, section, after: after.map(<[u8]>::to_vec) }).await
    }

    /// Certificates of the settled log, as a client gets them. There are none if the validator fails to read one.
    #[doc(hidden)]
    pub async fn log_page(&self, from: u64, limit: usize) -> Result<Option<Vec<Certificate>>, LinkError> {
        #[derive(Deserialize)]
        struct Page {
            items: Vec<Certificate>,
        }
        let malformed = |error: &dyn std::fmt::Display| LinkError::Malformed(quote(&error.to_string()));
        let url = self.audit.join(&format!("log?from={from}&limit={limit}")).map_err(|error| malformed(&error))?;
        let response = self.client.get(url).timeout(self.timeout).send().await.map_err(failed)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::INTERNAL_SERVER_ERROR => return Ok(None),
            _ => return Err(refused(response).await),
        }
        let body = read_bounded(response, MAX_LOG_PAGE_BYTES).await.map_err(|error| malformed(&error))?;
        serde_json::from_slice(&body).map(|page: Page| Some(page.items)).map_err(|error| malformed(&error))
    }

    async fn inquire<T: DeserializeOwned>(&self, question: Question) -> Result<T, LinkError> {
        let reply = self.post(&self.audit, encode(&(audit::VERSION, question))).await?;
        postcard::from_bytes(&reply).map_err(|error| LinkError::Malformed(error.to_string()))
    }

    async fn post(&self, url: &Url, body: Vec<u8>) -> Result<Vec<u8>, LinkError> {
        let request = self.client.post(url.clone()).timeout(self.timeout).body(body);
        let request = request.header(CONTENT_TYPE, BINARY).header(ADDRESSEE_HEADER, self.addressee.clone());
        let response = request.send().await.map_err(failed)?;
        if response.status() != StatusCode::OK {
            return Err(refused(response).await);
        }
        read_bounded(response, MAX_EXCHANGE_BYTES).await.map_err(|error| match error {
            BodyError::Transport(error) => failed(error),
            other => LinkError::Malformed(other.to_string()),
        })
    }
}

impl Link for HttpLink {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        Box::pin(async move { Reply::decode(&self.post(&self.exchange, request.encode()).await?) })
    }
}

/// The URL is left out, as gateways show these errors to the public, and it may hold a password.
fn failed(error: reqwest::Error) -> LinkError {
    if error.is_timeout() {
        return LinkError::TimedOut;
    }
    let error = error.without_url();
    let innermost = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
    LinkError::Unreachable(quote(&causes(innermost.unwrap_or(&error))))
}

async fn refused(response: reqwest::Response) -> LinkError {
    #[derive(Default, Deserialize)]
    struct Problem {
        code: String,
        detail: String,
    }
    let status = response.status();
    let body = read_bounded(response, MAX_PROBLEM_BYTES).await.unwrap_or_default();
    let Problem { code, detail } = serde_json::from_slice(&body).unwrap_or_default();
    match code.as_str() {
        "stopped" => LinkError::Stopped,
        "overloaded" | "rate_limited" => LinkError::Overloaded,
        "malformed" | "too_large" => LinkError::Malformed(quote(&detail)),
        _ if detail.is_empty() => LinkError::Unreachable(format!("its URL answers {status}")),
        _ => LinkError::Unreachable(quote(&detail)),
    }
}

/// The other side's words, made short and safe for a log.
fn quote(text: &str) -> String {
    visible(&text.chars().take(MAX_QUOTED_CHARS).collect::<String>()).replace('\n', " ")
}
