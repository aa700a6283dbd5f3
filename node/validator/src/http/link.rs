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
/// A connection that is lost under a shorter request is not put down to the request's size.
const LARGE_REQUEST_BYTES: usize = 16 * 1024;

/// One validator at a URL. Each call has a deadline and a bounded reply, and is never repeated.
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
        let bytes = body.len();
        let response = match self.send(url, body).await {
            Ok(response) => response,
            Err(error) if self.was_cut_for_size(&error, bytes).await => return Err(LinkError::TooLarge(bytes)),
            Err(error) => return Err(failed(error)),
        };
        match response.status() {
            StatusCode::OK => {}
            StatusCode::PAYLOAD_TOO_LARGE => return Err(LinkError::TooLarge(bytes)),
            _ => return Err(refused(response).await),
        }
        read_bounded(response, MAX_EXCHANGE_BYTES).await.map_err(|error| match error {
            BodyError::Transport(error) => failed(error),
            other => LinkError::Malformed(other.to_string()),
        })
    }

    async fn send(&self, url: &Url, body: Vec<u8>) -> reqwest::Result<reqwest::Response> {
        let request = self.client.post(url.clone()).timeout(self.timeout).body(body);
        request.header(CONTENT_TYPE, BINARY).header(ADDRESSEE_HEADER, self.addressee.clone()).send().await
    }

    /// A reverse proxy may close the connection while a body is still being sent, and its 413 is then lost. A small
    /// request tells that apart from a validator that has gone away.
    async fn was_cut_for_size(&self, error: &reqwest::Error, bytes: usize) -> bool {
        if bytes < LARGE_REQUEST_BYTES || error.is_connect() || error.is_timeout() {
            return false;
        }
        let small = self.send(&self.exchange, Request::Status.encode()).await;
        small.is_ok_and(|response| response.status() == StatusCode::OK)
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
        "malformed" => LinkError::Malformed(quote(&detail)),
        _ if detail.is_empty() => LinkError::Unreachable(format!("its URL answers {status}")),
        _ => LinkError::Unreachable(quote(&detail)),
    }
}

/// The other side's words, made short and safe for a log.
fn quote(text: &str) -> String {
    visible(&text.chars().take(MAX_QUOTED_CHARS).collect::<String>()).replace('\n', " ")
}

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader, Read, Write},
        net::{TcpListener, TcpStream},
    };

    use super::*;

    const LIMIT_BYTES: usize = 1000;
    const ACCEPTED: &str = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";
    const REFUSED: &str = "HTTP/1.1 413 Too Large\r\nconnection: close\r\ncontent-length: 6\r\n\r\n<html>";
    const HANG_UP: &str = "";

    /// Reads a request's head, and gives the length of its body.
    fn announced_bytes(input: &mut BufReader<&TcpStream>) -> usize {
        let head = input.lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        head.filter_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).last().unwrap()
    }

    /// Posts a large body to a server that gives one answer to small requests, and another to large ones.
    async fn post_large(to_small: &'static str, to_large: &'static str) -> LinkError {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().map(Result::unwrap) {
                let mut input = BufReader::new(&stream);
                let bytes = announced_bytes(&mut input);
                let answer = if bytes > LIMIT_BYTES { to_large } else { to_small };
                if answer != HANG_UP {
                    input.read_exact(&mut vec![0; bytes]).unwrap();
                    stream.write_all(answer.as_bytes()).unwrap();
                }
            }
        });
        let client = fastset_net::client_builder(None).unwrap().build().unwrap();
        let link = HttpLink::new(client, &url, Digest([0; 32]), Address::ZERO, Duration::from_secs(60));
        link.post(&link.exchange, vec![0; 1 << 20]).await.unwrap_err()
    }

    #[tokio::test]
    async fn a_refusal_for_size_is_known_by_its_status_or_by_a_hang_up_that_spares_small_requests() {
        assert_eq!(post_large(ACCEPTED, REFUSED).await, LinkError::TooLarge(1 << 20));
        assert_eq!(post_large(ACCEPTED, HANG_UP).await, LinkError::TooLarge(1 << 20));
        assert!(matches!(post_large(HANG_UP, HANG_UP).await, LinkError::Unreachable(_)));
    }
}
