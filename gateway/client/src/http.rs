//! The connection to a gateway: TLS, time-outs and bounded answers.

use std::{fmt::Display, net::IpAddr, time::Duration};

use fastset_models::{Code, MAX_WAIT_SECONDS, hide_credentials};
use reqwest::{Certificate, Method, RequestBuilder, Response, Url, redirect};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Error, error::Backoff};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Room for a full page of the largest messages.
const DEFAULT_MAX_RESPONSE_BYTES: usize = 128 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Shorter than a gateway's own, so that a request is not sent down a connection that is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
/// How much of a body that is not a gateway's goes into the error.
const QUOTED_CHARACTERS: usize = 120;

/// A connection to one gateway. Clones share it. It is safe to repeat any call but [`Client::faucet`].
#[derive(Clone, Debug)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    timeout: Duration,
    patience: Duration,
    pub(crate) max_response_bytes: usize,
}

/// The settings of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    url: String,
    timeout: Duration,
    patience: Duration,
    max_response_bytes: usize,
    authorities: Option<String>,
}

impl Builder {
    /// The longest that a call may take beyond its `wait`. The default is 30 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long a call may pause in all, to be made again after `rate_limited`. By default none is made again.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The largest answer or event that is read. The default is 128 MiB.
    pub fn max_response_bytes(self, max_response_bytes: usize) -> Self {
        Self { max_response_bytes, ..self }
    }

    /// Trusts the certificate authorities in this PEM text instead of the system's.
    pub fn authorities(self, pem: impl Into<String>) -> Self {
        Self { authorities: Some(pem.into()), ..self }
    }

    /// Makes ring the process's rustls provider, unless it has one.
    pub fn build(self) -> Result<Client, Error> {
        let base =
            parse_url(self.url.trim()).map_err(|reason| Error::Url { url: hide_credentials(&self.url), reason })?;
        // The error only says that a provider is already installed, and that one serves as well.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut http = reqwest::Client::builder()
            .user_agent(concat!("fastset-client/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT);
        if is_loopback(&base) {
            http = http.no_proxy();
        }
        if let Some(pem) = &self.authorities {
            http = http.tls_certs_only(parse_authorities(pem).map_err(Error::Tls)?);
        } else if base.scheme() == "http" {
            // Loading the system's authorities takes time, and fails on a machine that has none.
            http = http.tls_certs_only([]);
        }
        let http = http.build().map_err(|error| Error::Tls(error.into()))?;
        let Self { timeout, patience, max_response_bytes, .. } = self;
        Ok(Client { http, base, timeout, patience, max_response_bytes })
    }
}

fn parse_url(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("it must be http:// or https://, then a host")?;
    if url.query().is_some() || url.fragment().is_some() || !url.username().is_empty() || url.password().is_some() {
        return Err("it may have a path, but no user, query or fragment".into());
    }
    Ok(url)
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

fn parse_authorities(pem: &str) -> Result<Vec<Certificate>, Box<dyn std::error::Error + Send + Sync>> {
    let authorities = Certificate::from_pem_bundle(pem.as_bytes())?;
    if authorities.is_empty() { Err("the authorities' text holds no PEM certificate".into()) } else { Ok(authorities) }
}

/// The segments of a path. Each is escaped, so none can reach another route.
pub(crate) type Path<'a> = &'a [&'a (dyn Display + Sync)];

impl Client {
    /// A client with the default settings, for a URL such as `http://127.0.0.1:8080`.
    pub fn new(url: &str) -> Result<Self, Error> {
        Self::builder(url).build()
    }

    pub fn builder(url: &str) -> Builder {
        Builder {
            url: url.to_owned(),
            timeout: DEFAULT_TIMEOUT,
            patience: Duration::ZERO,
            max_response_bytes: DEFAULT_MAX_RESPONSE_BYTES,
            authorities: None,
        }
    }

    /// The gateway's URL in its normal form, with no slash at the end.
    pub fn url(&self) -> &str {
        self.base.as_str().trim_end_matches('/')
    }

    pub(crate) fn request(&self, method: Method, path: Path) -> RequestBuilder {
        let mut url = self.base.clone();
        let segments = path.iter().map(ToString::to_string);
        url.path_segments_mut().expect("an HTTP URL has a path").pop_if_empty().extend(segments);
        self.http.request(method, url)
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: Path<'_>) -> Result<T, Error> {
        self.call(self.request(Method::GET, path), 0).await
    }

    pub(crate) async fn poll<T: DeserializeOwned>(&self, path: Path<'_>, wait: Duration) -> Result<T, Error> {
        let seconds = wait_seconds(wait);
        self.call(self.request(Method::GET, path).query(&[("wait", seconds)]), seconds).await
    }

    pub(crate) async fn post<T: DeserializeOwned>(&self, path: Path<'_>, body: &impl Serialize) -> Result<T, Error> {
        self.call(self.request(Method::POST, path).json(body), 0).await
    }

    pub(crate) async fn call<T: DeserializeOwned>(&self, request: RequestBuilder, wait: u32) -> Result<T, Error> {
        let request = request.timeout(self.timeout.saturating_add(Duration::from_secs(wait.into())));
        let response = self.open_patiently(request).await?;
        let unexpected = unexpected(&response);
        serde_json::from_slice(&self.read(response).await?).map_err(|error| unexpected(error.to_string()))
    }

    async fn open_patiently(&self, request: RequestBuilder) -> Result<Response, Error> {
        let (mut left, mut backoff) = (self.patience, Backoff::default());
        while let Some(copy) = request.try_clone() {
            let error = match self.open(copy).await {
                Err(error) if error.code() == Some(Code::RateLimited) => error,
                other => return other,
            };
            let pause = backoff.next(error.retry_after());
            left = left.checked_sub(pause).ok_or(error)?;
            tokio::time::sleep(pause).await;
        }
        self.open(request).await
    }

    /// Sends a request, and turns any answer but a success into its error.
    pub(crate) async fn open(&self, request: RequestBuilder) -> Result<Response, Error> {
        let response = request.send().await.map_err(|error| self.transport(error.without_url()))?;
        if response.status().is_success() {
            return Ok(response);
        }
        let unexpected = unexpected(&response);
        let body = self.read(response).await?;
        Err(serde_json::from_slice(&body).map(Error::Problem).unwrap_or_else(|_| {
            let start: String = String::from_utf8_lossy(&body).chars().take(QUOTED_CHARACTERS).collect();
            unexpected(format!("it reads {start:?}"))
        }))
    }

    async fn read(&self, mut response: Response) -> Result<Vec<u8>, Error> {
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| self.transport(error.without_url()))? {
            if chunk.len() > self.max_response_bytes - body.len() {
                return Err(Error::TooLarge(self.max_response_bytes));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    /// Gives up on a step that takes longer than a call may.
    pub(crate) async fn in_time<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        tokio::time::timeout(self.timeout, step).await.map_err(|elapsed| self.transport(elapsed))?
    }

    pub(crate) fn transport(&self, source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
        Error::Transport { gateway: self.url().to_owned(), source: source.into() }
    }
}

pub(crate) fn unexpected(response: &Response) -> impl FnOnce(String) -> Error + use<> {
    let (url, status) = (response.url().to_string(), response.status().as_u16());
    move |detail| Error::Unexpected { url, status, detail }
}

/// A duration as a route's `wait`: rounded up, and no longer than a gateway allows.
pub(crate) fn wait_seconds(wait: Duration) -> u32 {
    wait.as_millis().div_ceil(1000).min(MAX_WAIT_SECONDS.into()) as u32
}
