//! What every wallet command starts from: the wallet, the gateway, and the key that signs.

use std::{path::PathBuf, pin::pin, time::Duration};

use anyhow::{Context as _, bail};
use fastset_client::{
    Client,
    wallet::{Book, Lane, Session, Wallet},
};
use fastset_protocol::{Address, Message, SecretKey};

use crate::files;

const MAX_AUTHORITIES_BYTES: u64 = 4 << 20;
/// How long a call waits out a rate limit, which a script or a long history soon meets.
const RATE_LIMIT_PATIENCE: Duration = Duration::from_secs(10);
/// How long a step may take before the user is told what it waits for.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(next_help_heading = "Wallet")]
pub struct Options {
    /// The wallet's folder [default: ~/.fastset]
    #[arg(long, global = true, env = "FASTSET_WALLET", value_name = "DIR")]
    wallet: Option<PathBuf>,
    /// The gateway's URL
    #[arg(long, global = true, env = "FASTSET_GATEWAY", value_name = "URL", default_value = "http://127.0.0.1:8080")]
    gateway: String,
    /// A PEM file of the authorities to trust for HTTPS, in place of the system's
    #[arg(long, global = true, env = "FASTSET_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print JSON, errors included
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(clap::Args)]
pub struct Signer {
    /// The key that signs [default: the wallet's default key]
    #[arg(long, visible_alias = "from", env = "FASTSET_KEY", value_name = "NAME")]
    key: Option<String>,
}

/// The lane that a command sends on.
#[derive(clap::Args)]
pub struct Sender {
    #[command(flatten)]
    signer: Signer,
    /// Use the lane of this instance of a parallel template, which the key owns
    #[arg(long, value_name = "INSTANCE")]
    lane: Option<String>,
    /// How long to wait for settlement
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    wait: u32,
}

/// A wallet that is connected to its gateway.
pub struct Context {
    pub wallet: Wallet,
    pub session: Session,
    pub book: Book,
    pub json: bool,
}

impl Options {
    pub fn wallet(&self) -> anyhow::Result<Wallet> {
        let at_home = || std::env::home_dir().map(|home| home.join(".fastset"));
        let folder = self.wallet.clone().or_else(at_home).context("there is no home folder: give --wallet DIR")?;
        Ok(Wallet::open(folder)?)
    }

    pub fn client(&self) -> anyhow::Result<Client> {
        let mut builder = Client::builder(&self.gateway).patience(RATE_LIMIT_PATIENCE);
        if let Some(path) = &self.ca {
            builder = builder.authorities(files::read_text(path, MAX_AUTHORITIES_BYTES)?);
        }
        Ok(builder.build()?)
    }

    /// The gateway's URL as the wallet's pins have it. A URL that is of no use is pinned to nothing.
    pub fn gateway(&self) -> String {
        self.client().map_or_else(|_| self.gateway.clone(), |client| client.url().to_owned())
    }

    pub async fn connect(&self) -> anyhow::Result<Context> {
        let wallet = self.wallet()?;
        let session = wallet.connect(self.client()?).await?;
        let network = session.network().id();
        if session.is_first_use() {
            note!("First use of {}: it is now pinned to the network {network}", session.client().url());
        }
        Ok(Context { book: wallet.book(Some(&network))?, wallet, session, json: self.json })
    }
}

impl Signer {
    pub fn key(&self, wallet: &Wallet) -> anyhow::Result<SecretKey> {
        Ok(wallet.key(&name_or_default(wallet, self.key.as_deref())?)?)
    }
}

impl Sender {
    pub fn wait(&self) -> Duration {
        Duration::from_secs(self.wait.into())
    }

    /// The flags that choose this lane in another command, each after a space.
    pub fn flags(&self) -> String {
        let key = self.signer.key.iter().map(|name| format!(" --key {name}"));
        key.chain(self.lane.iter().map(|lane| format!(" --lane {}", lane.trim()))).collect()
    }

    /// The lane's unfinished message, as far as the wallet's files show it without a gateway.
    pub fn unfinished(&self, options: &Options) -> Option<Message> {
        let wallet = options.wallet().ok()?;
        let name = name_or_default(&wallet, self.lane.as_deref().or(self.signer.key.as_deref())).ok()?;
        let is_here = |message: &Message| {
            let account = wallet.book(Some(&message.network)).and_then(|book| book.resolve(&name));
            account.is_ok_and(|account| account == message.account)
        };
        wallet.unfinished(&options.gateway()).into_iter().find(is_here)
    }

    pub async fn lane(&self, context: &Context) -> anyhow::Result<Lane> {
        let key = self.signer.key(&context.wallet)?;
        let account = self.lane.as_deref().map_or(Ok(key.address()), |lane| context.book.resolve(lane))?;
        Ok(patiently(context.session.lane(account, key), "another process that is sending from this account").await?)
    }
}

impl Context {
    pub fn client(&self) -> &Client {
        self.session.client()
    }

    /// The account that is named, or else that of the key which signs by default.
    pub fn account(&self, named: Option<&str>) -> anyhow::Result<Address> {
        let named = named.map(str::to_owned).or_else(|| std::env::var("FASTSET_KEY").ok());
        Ok(self.book.resolve(&name_or_default(&self.wallet, named.as_deref())?)?)
    }
}

pub fn name_or_default(wallet: &Wallet, name: Option<&str>) -> anyhow::Result<String> {
    if let Some(name) = name.map(str::to_owned).or(wallet.default_key()?) {
        return Ok(name);
    }
    match wallet.keys()?.into_keys().next() {
        Some(name) => bail!("the wallet has no default key: choose one, as in `fastset key default {name}`"),
        None => bail!("the wallet in {} has no key: make one with `fastset key new NAME`", wallet.folder().display()),
    }
}

/// Runs a step, and says what it waits for if it is slow.
pub async fn patiently<T>(step: impl Future<Output = T>, what: &str) -> T {
    let mut step = pin!(step);
    if let Ok(result) = tokio::time::timeout(PATIENCE, &mut step).await {
        return result;
    }
    note!("Waiting for {what}...");
    step.await
}
