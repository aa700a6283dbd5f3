//! Reading requests. Unlike axum's own, these extractors fail with problem documents.

use std::{fmt::Display, str::FromStr, sync::Arc, time::Duration};

use axum::{
    body::HttpBody,
    extract::{FromRequest, FromRequestParts, Request},
    http::request::Parts,
};
use bytes::Bytes;
use fastset_index::PageRequest;
use fastset_models::{Code, MAX_BODY_BYTES, MAX_PAGE_ITEMS, MAX_WAIT_SECONDS};
use fastset_net::Client;
use futures_util::StreamExt;
use serde::de::DeserializeOwned;

use crate::{
    Gateway,
    budget::Share,
    guard::{Guard, SMALL_BYTES},
    reply::{Failure, Result},
};

const DEFAULT_PAGE_ITEMS: u32 = 50;

/// The parameters in a request's path.
pub(crate) struct Path<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0)).map_err(|error| Failure::malformed(error.body_text()))
    }
}

/// A request's query string.
pub(crate) struct Query<T>(pub T);

impl<T: DeserializeOwned + Default, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        if parts.uri.query().is_none() {
            return Ok(Self(T::default()));
        }
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|error| Failure::malformed(error.body_text()))
    }
}

/// A request's JSON body, and its share of the memory for large requests. Keep that for as long as the value.
pub(crate) struct Body<T>(pub T, pub Option<Share>);

impl<T: DeserializeOwned> FromRequest<Arc<Gateway>> for Body<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, gateway: &Arc<Gateway>) -> Result<Self> {
        let (bytes, share) = read(request, &gateway.guard).await?;
        let bytes = match bytes[..] {
            [0xef, 0xbb, 0xbf, ..] => bytes.slice(3..),
            // JSON escapes the line ends inside strings, so decoding changes no signed text.
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, ..] | [_, 0, ..] => {
                let text = fastset_protocol::text::decode(&bytes);
                text.map_err(|_| Failure::malformed("the body is neither UTF-8 nor UTF-16: send it as UTF-8"))?.into()
            }
            _ => bytes,
        };
        Ok(Self(parse(&bytes)?, share))
    }
}

/// Memory is claimed as bytes arrive, so that announcing a large body takes nothing from others.
async fn read(request: Request, guard: &Guard) -> Result<(Bytes, Option<Share>)> {
    let (client, mut chunks) = (Client::of(request.extensions()), request.into_body().into_data_stream());
    let mut next = chunks.next().await.transpose().map_err(broken)?;
    if let Some(only) = next.take_if(|first| chunks.is_end_stream() && first.len() <= SMALL_BYTES) {
        return Ok((only, None));
    }
    let (mut whole, mut share) = (Vec::new(), guard.requests.share(guard.limited(client)));
    while let Some(chunk) = next {
        let claimed = match whole.len() + chunk.len() {
            ..=SMALL_BYTES => Ok(()),
            length if length <= MAX_BODY_BYTES => share.grow(chunk.len()),
            _ => Err(Failure::new(Code::TooLarge, "the body is over 4 MiB: send less in one request")),
        };
        if let Err(failure) = claimed {
            drop((whole, share, chunk));
            discard(chunks).await;
            return Err(failure);
        }
        whole.extend_from_slice(&chunk);
        drop(chunk);
        next = chunks.next().await.transpose().map_err(broken)?;
    }
    Ok((whole.into(), Some(share)))
}

/// Many clients read no answer until they have sent their whole body, and would see only a broken connection.
async fn discard(mut chunks: axum::body::BodyDataStream) {
    let mut left = 4 * MAX_BODY_BYTES;
    while let Some(Ok(chunk)) = chunks.next().await
        && chunk.len() < left
    {
        left -= chunk.len();
    }
}

fn broken(error: axum::Error) -> Failure {
    let first: &(dyn std::error::Error + 'static) = &error;
    let mut kinds = std::iter::successors(Some(first), |error| error.source())
        .filter_map(|error| error.downcast_ref().map(std::io::Error::kind));
    if kinds.any(|kind| kind == std::io::ErrorKind::TimedOut) {
        return Failure::new(Code::Timeout, "the body did not arrive in time: send the request again");
    }
    Failure::malformed(format!("the body broke off: {error}"))
}

/// Parses a JSON object. Keeping track of the path is slow, so only a failed parse is repeated with it.
fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Failure::malformed("expected a JSON object"));
    }
    serde_json::from_slice(json).map_err(|error| {
        let again = serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(json));
        match again.err().map(|traced| traced.path().to_string()).filter(|path| path.len() > 1) {
            Some(path) => Failure::malformed(format!("bad JSON at `{path}`: {error}")),
            None => Failure::malformed(format!("bad JSON: {error}")),
        }
    })
}

pub(crate) fn wait(seconds: Option<u32>, default_seconds: u32) -> Result<Duration> {
    match seconds.unwrap_or(default_seconds) {
        seconds @ ..=MAX_WAIT_SECONDS => Ok(Duration::from_secs(seconds.into())),
        _ => Err(Failure::malformed(format!("`wait` is at most {MAX_WAIT_SECONDS} seconds"))),
    }
}

pub(crate) fn limit(limit: Option<u32>) -> Result<usize> {
    match limit.unwrap_or(DEFAULT_PAGE_ITEMS) {
        limit @ 1..=MAX_PAGE_ITEMS => Ok(limit as usize),
        _ => Err(Failure::malformed(format!("`limit` is from 1 to {MAX_PAGE_ITEMS}"))),
    }
}

pub(crate) fn cursor<T: FromStr>(text: Option<&str>) -> Result<Option<T>> {
    text.map(str::parse).transpose().map_err(|_| bad_cursor())
}

pub(crate) fn bad_cursor() -> Failure {
    Failure::malformed("`cursor` is not one of this list: pass the `next` of the page before, unchanged")
}

pub(crate) fn page(items: Option<u32>, next: Option<&str>) -> Result<PageRequest> {
    Ok(PageRequest { cursor: cursor(next)?, limit: limit(items)? })
}

pub(crate) fn decimal(name: impl Display, text: &str) -> Result<u64> {
    fastset_protocol::decimal::parse(text).map_err(|error| Failure::malformed(format!("`{name}`: {error}")))
}
