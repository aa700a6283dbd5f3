//! `fastset dev`: a whole network in one process.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use axum::Router;
use fastset_api::{FaucetSettings, Settings};
use fastset_net::{Server, ServerLimits};
use fastset_protocol::{Address, Allocation, Genesis, MAX_VALIDATORS, Network, Policy, SecretKey};
use fastset_validator::{History, Limits, Link, Validator, http::HttpLimits};
use futures_util::future::{join_all, select_all, try_join_all};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{
    config::{GATEWAY_ADDRESS, listen_address},
    folder::{Folder, Role, Stage},
    gateway::{Gateway, IndexFlag, Plan, leave_database, without_client_cap},
    hangups::Hangups,
    history::{self, DEVELOPMENT_CHECKPOINT_SECONDS},
    keys, signals,
    validator::ensure_remembers,
};
use crate::{files, operate};

/// Embedded validator i answers under this path and `/i`, as a separate one does on its own port.
pub const EMBEDDED_PATH: &str = "/embedded";
pub const DEFAULT_VALIDATORS: u8 = 4;
/// Enough for a million million of the largest requests.
const FAUCET_FUNDS: u128 = 10u128.pow(36);
const READY_POLL: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub struct Args {
    /// Where to listen; port 0 takes any free one
    #[arg(long, value_name = "ADDRESS", default_value_t = GATEWAY_ADDRESS, value_parser = listen_address)]
    pub listen: SocketAddr,
    /// The folder for keys, genesis and stores; it is made on first use and reopened later
    #[arg(long, value_name = "DIR", default_value = "fastset-data")]
    pub data: PathBuf,
    /// How many validators a new network has [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=MAX_VALIDATORS as i64))]
    pub validators: Option<u8>,
    /// Have a new network admit contracts that the checker cannot prove independent
    #[arg(long)]
    pub allow_unproved: bool,
    /// Keep the network busy with payments and the example contracts
    #[arg(long)]
    pub demo: bool,
    /// The period of checkpoints; 0 for none [default: 60, or 0 where unproved contracts are admitted]
    #[arg(long, value_name = "N")]
    pub checkpoint_seconds: Option<u32>,
    /// Prune the history that is older than this
    #[arg(long, value_name = "N")]
    pub keep_seconds: Option<u64>,
    /// Prune the oldest history while a node has more than this
    #[arg(long, value_name = "N")]
    pub keep_bytes: Option<u64>,
    #[command(flatten)]
    pub index: IndexFlag,
}

impl Args {
    fn history(&self, network: &Network) -> anyhow::Result<History> {
        let usual = if network.genesis().policy == Policy::Proved { DEVELOPMENT_CHECKPOINT_SECONDS } else { 0 };
        let mut history = History::default();
        history.checkpoint_seconds = self.checkpoint_seconds.unwrap_or(usual);
        history.keep_seconds = self.keep_seconds;
        history.keep_bytes = self.keep_bytes;
        if let Some((key, why)) = history::fault_in(&history, Role::Dev, network) {
            bail!("cannot use --{}: {why}", key.replace('_', "-"));
        }
        Ok(history)
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let hangups = Hangups::listen()?;
    if args.index.leave_database {
        return leave_database(&args.data, Role::Dev);
    }
    let stop = signals::stop_token()?;
    hangups.stop_with_terminal(stop.clone());
    let demo = args.demo;
    let Some(dev) = stop.run_until_cancelled(Dev::start(args)).await.transpose()? else { return Ok(ExitCode::SUCCESS) };
    let (url, proxy, folder) = (dev.url(), dev.gateway.proxy.clone(), dev.folder.path().to_owned());
    if !dev.server.address().ip().is_loopback() {
        tracing::warn!("other machines can reach this network, which has an open faucet and no rate limits");
    }
    let _greeting = AbortOnDropHandle::new(tokio::spawn(async move {
        while !proxy.is_ready() {
            tokio::time::sleep(READY_POLL).await;
        }
        greet(&url, proxy.network(), &folder);
        if demo {
            let Err(error) = fastset_scenario::demo(url).await;
            tracing::error!(%error, "the demonstration cannot run");
        }
    }));
    dev.serve(stop).await.map(|()| ExitCode::SUCCESS)
}

fn greet(url: &str, network: &Network, folder: &Path) {
    let (committee, policy) = (network.committee(), network.genesis().policy.as_str());
    say!("A FastSet development network is running. Stop it with Ctrl-C.\n");
    say!("  Explorer   {url}/");
    say!("  API docs   {url}/docs");
    say!("  Committee  n = {}, quorum {}, policy {policy}", committee.size(), committee.quorum());
    say!("  Data       {}\n", folder.display());
    say!("Try a payment, in another terminal:\n");
    if url != format!("http://{GATEWAY_ADDRESS}") {
        say!("  export FASTSET_GATEWAY={url}");
    }
    let fastset = own_command();
    for step in ["key new alice", "key new bob", "faucet 1000", "pay bob 25"] {
        say!("  {fastset} {step}");
    }
}

/// This program as a shell must be told it: after `cargo run`, it is not on the path.
fn own_command() -> String {
    let name = std::env::args_os().next().map_or("fastset".into(), |name| name.to_string_lossy().into_owned());
    let is_plain = name.chars().all(|character| character.is_alphanumeric() || "/\\:._-".contains(character));
    if is_plain { name } else { format!("'{}'", name.replace('\'', r"'\''")) }
}

/// The genesis of a development network: no fees, and all the money with a faucet.
pub fn genesis(validators: impl IntoIterator<Item = Address>, faucet: Address) -> Genesis {
    let mut genesis = Genesis::new(validators, vec![Allocation { address: faucet, amount: FAUCET_FUNDS }]);
    genesis.name = "development".into();
    genesis
}

/// A development network that holds its port and its folder, and is ready to serve.
pub struct Dev {
    server: Server,
    gateway: Gateway,
    validators: Vec<Validator>,
    folder: Folder,
}

impl Dev {
    pub async fn start(args: Args) -> anyhow::Result<Self> {
        fastset_net::install_metrics();
        let database = args.index.database()?;
        let server = Server::bind(args.listen)?.with_limits(without_client_cap(ServerLimits::default()));
        let mut folder = Folder::open(&args.data, Role::Dev)?;
        let network = open_network(&mut folder, &args)?;
        let mut settings = Settings::development();
        settings.faucet = Some(FaucetSettings::development(keys::read(&folder.path().join("faucet.key"))?));

        let history = args.history(&network)?;
        let validators = start_validators(&folder, &network, history).await?;
        folder.reach(Stage::Used)?;
        let links: Vec<_> = validators.iter().map(|validator| Arc::new(validator.clone()) as Arc<dyn Link>).collect();
        let plan = Plan { settings, database, store: gateway_limits(history), ..Plan::default() };
        let gateway = Gateway::start(folder.path(), network, links.clone(), plan).await?;
        validators.iter().for_each(|validator| validator.follow(links.clone()));
        Ok(Self { server, gateway, validators, folder })
    }

    /// Where the gateway will answer.
    pub fn url(&self) -> String {
        self.server.url()
    }

    /// Serves until `stop` is cancelled or any store fails, then closes every store.
    pub async fn serve(self, stop: CancellationToken) -> anyhow::Result<()> {
        let Self { server, gateway, validators, folder: _held } = self;
        let mut limits = HttpLimits::default();
        (limits.rate, limits.max_requests_per_client) = (fastset_net::Rate::new(1e9, u32::MAX), limits.max_requests);
        let ports = validators.iter().enumerate().fold(Router::new(), |ports, (index, validator)| {
            let port = fastset_validator::http::router(validator.clone(), &limits);
            ports.nest_service(&format!("{EMBEDDED_PATH}/{index}"), port)
        });
        let stop = stop.child_token();
        let serve = async { (gateway.serve(server, ports, stop.clone()).await, stop.cancel()).0 };
        let watch = async {
            stop.run_until_cancelled(select_all(validators.iter().map(|one| Box::pin(one.stopped())))).await;
            stop.cancel();
        };
        let (served, ()) = tokio::join!(serve, watch);
        for (index, ended) in join_all(validators.iter().map(Validator::shutdown)).await.into_iter().enumerate() {
            ended.with_context(|| format!("the store of validator {index} failed"))?;
        }
        served
    }
}

fn key_path(folder: &Folder, index: usize) -> PathBuf {
    folder.path().join(format!("validator-{index}.key"))
}

/// Reads the folder's genesis, making it first if the folder is new, and checks the flags against it.
fn open_network(folder: &mut Folder, args: &Args) -> anyhow::Result<Network> {
    let path = folder.path().join("genesis.json");
    if !folder.has_network() && !path.try_exists()? {
        operate::genesis::write(&path, &create_network(folder, args)?)?;
    }
    let network = files::read_genesis(&path)?;
    folder.tie(&network, None)?;
    let (data, size) = (folder.path().display(), network.committee().size());
    ensure!(
        args.validators.is_none_or(|count| usize::from(count) == size),
        "the network in {data} has {size} validators, and its genesis cannot change: leave out --validators, or \
         choose another folder with --data"
    );
    ensure!(
        !args.allow_unproved || network.genesis().policy == Policy::Any,
        "the network in {data} admits only proved code, and its genesis cannot change: leave out --allow-unproved, \
         or choose another folder with --data"
    );
    Ok(network)
}

/// Each file appears whole and the genesis comes last, so a start that was cut short left only keys, which are kept.
fn create_network(folder: &Folder, args: &Args) -> anyhow::Result<Network> {
    let address = |path: PathBuf| {
        let key = if path.try_exists()? { keys::read(&path) } else { keys::create(&path) };
        key.map(|key: SecretKey| key.address())
    };
    let count = args.validators.unwrap_or(DEFAULT_VALIDATORS).into();
    let validators = (0..count).map(|index| address(key_path(folder, index))).collect::<Result<Vec<_>, _>>()?;
    let mut genesis = genesis(validators, address(folder.path().join("faucet.key"))?);
    if args.allow_unproved {
        genesis.policy = Policy::Any;
    }
    Ok(Network::new(genesis)?)
}

/// Every node's store is in this one process, so each gets half the usual memory for blocks and new rows.
fn shared_limits() -> Limits {
    let mut limits = Limits::default();
    limits.block_cache_bytes /= 2;
    limits.write_buffer_bytes /= 2;
    limits
}

/// A gateway whose store was deleted replays all that its validators still have.
fn gateway_limits(history: History) -> Limits {
    let mut limits = shared_limits();
    limits.history = history;
    limits.history.replay_up_to_messages = u64::MAX;
    limits
}

/// The validators keep several processors busy by themselves, so each spreads its batches over only half of them.
fn validator_limits(history: History) -> Limits {
    let mut limits = shared_limits();
    limits.history = history;
    limits.threads = std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2);
    limits
}

async fn start_validators(folder: &Folder, network: &Network, history: History) -> anyhow::Result<Vec<Validator>> {
    let mut starts = Vec::new();
    for (index, address) in network.committee().validators().iter().enumerate() {
        let (path, store) = (key_path(folder, index), folder.path().join(format!("validator-{index}")));
        let (key, network) = (keys::read(&path)?, network.clone());
        ensure!(key.address() == *address, "{} is not the key that the genesis lists, {address}", path.display());
        let afresh = || format!("cannot reopen this network: delete {} to start a new one", folder.path().display());
        ensure_remembers(folder, &store).with_context(afresh)?;
        starts.push(move || Validator::start(&store, network, key, validator_limits(history)));
    }
    let started = try_join_all(starts.into_iter().map(tokio::task::spawn_blocking)).await?;
    Ok(started.into_iter().collect::<Result<_, _>>()?)
}
