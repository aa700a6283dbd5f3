//! The configuration files of validators and gateways, and what their shared keys lead to.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use fastset_index::QueueLimits;
use fastset_net::{Authorities, Identity, Networks, Rate, ServerLimits};
use fastset_protocol::{Address, Network};
use fastset_validator::{
    History, Limits, Link,
    http::{HttpLimits, HttpLink},
};
use reqwest::Url;
use serde::Deserialize;

use super::{folder::Role, history, links::LoggedLink, source::Source};
use crate::files;

pub const GATEWAY_ADDRESS: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

/// A key that [`Source::read`] or [`Committee::load`] reads. Each file lists the shared keys itself, as serde's
/// `flatten` would let unknown keys pass and lose the line numbers.
type Elsewhere = serde::de::IgnoredAny;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ValidatorFile {
    #[serde(default, rename = "format")]
    _format: Elsewhere,
    #[serde(default, rename = "genesis")]
    _genesis: Elsewhere,
    pub key: PathBuf,
    pub data: Option<PathBuf>,
    pub listen: Listen,
    #[serde(default)]
    pub privileged: Networks,
    #[serde(default)]
    pub trusted_proxies: Networks,
    #[serde(default, rename = "authorities")]
    _authorities: Elsewhere,
    #[serde(default, rename = "validators")]
    _validators: Elsewhere,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub server: ServerLimits,
    #[serde(default)]
    pub requests: HttpLimits,
    #[serde(default)]
    pub store: Limits,
    #[serde(default)]
    pub history: History,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayFile {
    #[serde(default, rename = "format")]
    _format: Elsewhere,
    #[serde(default, rename = "genesis")]
    _genesis: Elsewhere,
    pub data: Option<PathBuf>,
    pub listen: Option<Listen>,
    pub index: Option<Database>,
    #[serde(default)]
    pub development: bool,
    #[serde(default)]
    pub privileged: Networks,
    #[serde(default)]
    pub trusted_proxies: Networks,
    #[serde(default, rename = "authorities")]
    _authorities: Elsewhere,
    #[serde(default, rename = "validators")]
    _validators: Elsewhere,
    pub tls: Option<Tls>,
    pub faucet: Option<Faucet>,
    #[serde(default)]
    pub server: ServerLimits,
    #[serde(default)]
    pub requests: fastset_api::Limits,
    #[serde(default)]
    pub queue: QueueLimits,
    #[serde(default)]
    pub store: Limits,
    #[serde(default)]
    pub history: History,
}

/// The keys that both kinds of file have, and that are enough to reach the validators.
#[derive(Deserialize)]
struct CommitteeFile {
    genesis: PathBuf,
    authorities: Option<PathBuf>,
    validators: Urls,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Faucet {
    pub key: PathBuf,
    pub max_amount: Option<Amount>,
    pub rate: Option<Rate>,
}

/// An amount in quotes, as TOML's own integers stop at 63 bits.
#[derive(Deserialize)]
pub struct Amount(#[serde(with = "fastset_protocol::decimal")] pub u128);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
}

impl Tls {
    pub fn load(&self, source: &Source) -> anyhow::Result<Identity> {
        let (certificate, key) = (source.resolve(&self.certificate), source.resolve(&self.key));
        files::ensure_no_key(&certificate).with_context(|| source.place(&["tls", "certificate"]))?;
        files::ensure_no_key(&key).with_context(|| source.place(&["tls", "key"]))?;
        Identity::from_files(&certificate, &key).map_err(|error| {
            let is_key = matches!(&error, fastset_net::Error::Tls { path, .. } if *path == key);
            anyhow::Error::from(error).context(source.place(&["tls", if is_key { "key" } else { "certificate" }]))
        })
    }
}

/// Where a server listens.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Listen(pub SocketAddr);

impl TryFrom<String> for Listen {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        listen_address(&text).map(Self)
    }
}

/// Reads an IP address and a port. `localhost:PORT` and a bare port mean loopback.
pub fn listen_address(text: &str) -> anyhow::Result<SocketAddr> {
    let text = text.trim();
    let local = text.strip_prefix("localhost:").unwrap_or(text).parse().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let help = "expected an IP address and a port, such as 127.0.0.1:8080, or 0.0.0.0:8080 for every interface";
    local.ok().or_else(|| text.parse().ok()).context(help)
}

/// The URL of a PostgreSQL database. No error quotes it, as it may hold a password.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Database(pub String);

impl TryFrom<String> for Database {
    type Error = anyhow::Error;

    fn try_from(url: String) -> anyhow::Result<Self> {
        let is_postgres = ["postgres://", "postgresql://"].iter().any(|scheme| url.trim().starts_with(scheme));
        ensure!(is_postgres, "the index's URL must start with postgres://; leave it out to use SQLite");
        Ok(Self(url.trim().to_owned()))
    }
}

/// The URL of a server.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint(pub Url);

impl TryFrom<String> for Endpoint {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        match Url::parse(text.trim()) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            _ => bail!("expected a URL such as https://example.org:9100"),
        }
    }
}

/// Where each validator is, by its address.
pub type Urls = BTreeMap<Address, Endpoint>;

/// A network, and the way to those of its validators that have a URL.
pub struct Committee {
    pub network: Network,
    /// In the committee's order.
    pub links: Vec<Option<HttpLink>>,
    /// Those that the links trust, if the file adds any to the system's.
    pub authorities: Option<Authorities>,
}

impl Committee {
    pub fn load(source: &Source, timeout_ms: u64) -> anyhow::Result<Self> {
        let file: CommitteeFile = source.parse()?;
        ensure!(timeout_ms > 0, "{}: no validator could answer in no time", source.place(&["store", "timeout_ms"]));
        let network = source.load(&["genesis"], &file.genesis, files::read_genesis)?;
        if let Some(stranger) = file.validators.keys().find(|address| network.committee().index_of(address).is_none()) {
            bail!("{}: the genesis has no such validator", source.place(&["validators", &stranger.to_string()]));
        }
        let read = |path: &Path| anyhow::Ok(Authorities::from_file(path)?);
        let authorities = file.authorities.map(|path| source.load(&["authorities"], &path, read)).transpose()?;
        let builder = match &authorities {
            Some(authorities) => authorities.client_builder(),
            None => fastset_net::client_builder(None)?,
        };
        Ok(Self { authorities, ..Self::new(network, &file.validators, &builder.build()?, timeout_ms) })
    }

    pub fn new(network: Network, urls: &Urls, client: &reqwest::Client, timeout_ms: u64) -> Self {
        let timeout = Duration::from_millis(timeout_ms);
        let link = |&address: &Address| {
            urls.get(&address).map(|url| HttpLink::new(client.clone(), &url.0, network.id(), address, timeout))
        };
        Self { links: network.committee().validators().iter().map(link).collect(), network, authorities: None }
    }

    /// A link for every validator. One with no URL counts as down.
    pub fn all_links(&self) -> Vec<Arc<dyn Link>> {
        let logged = |(index, link)| Arc::new(LoggedLink::new(index, link)) as Arc<dyn Link>;
        self.links.iter().cloned().enumerate().map(logged).collect()
    }
}

/// The data folder: the one on the command line, or else the file's.
pub fn data_folder(source: &Source, flag: Option<PathBuf>, key: Option<&Path>) -> anyhow::Result<PathBuf> {
    let folder = flag.or_else(|| key.map(|path| source.resolve(path)));
    folder.with_context(|| format!("{}: name the data folder there, or with --data", source.place(&["data"])))
}

/// The limits of a server's store, with the table `[history]` once that has been checked.
pub fn with_history(
    source: &Source,
    mut store: Limits,
    history: History,
    role: Role,
    network: &Network,
) -> anyhow::Result<Limits> {
    if let Some((key, why)) = history::fault_in(&history, role, network) {
        bail!("{}: {why}", source.place(&["history", key]));
    }
    store.history = history;
    Ok(store)
}
