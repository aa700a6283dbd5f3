//! An HTTP client that goes only where it is sent.

use std::{path::Path, time::Duration};

use reqwest::{ClientBuilder, Response, redirect::Policy};
use rustls::ClientConfig;

use crate::{Error, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Shorter than a server's default idle time-out, so that a request is not sent down a connection that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// A client that follows no redirect and ignores the environment's proxy settings. It trusts the system's
/// certificate authorities, and those in the PEM file `extra_authorities`.
pub fn client_builder(extra_authorities: Option<&Path>) -> Result<ClientBuilder, Error> {
    let roots = tls::roots(extra_authorities)?;
    Ok(builder_with(tls::client_config_builder().with_root_certificates(roots).with_no_client_auth()))
}

pub(crate) fn builder_with(tls: ClientConfig) -> ClientBuilder {
    ClientBuilder::new()
        .tls_backend_preconfigured(tls)
        .no_proxy()
        .redirect(Policy::none())
        .tcp_nodelay(true)
        .connect_timeout(CONNECT_TIMEOUT)
        .pool_idle_timeout(IDLE_TIMEOUT)
}

/// Why a reply's body was not read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    #[error(transparent)]
    Transport(#[from] reqwest::Error),
}

/// Reads a reply's body, giving up as soon as it passes `max_bytes`.
pub async fn read_bounded(mut response: Response, max_bytes: usize) -> Result<Vec<u8>, BodyError> {
    if response.content_length().is_some_and(|length| length > max_bytes as u64) {
        return Err(BodyError::TooLarge(max_bytes));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > max_bytes {
            return Err(BodyError::TooLarge(max_bytes));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
