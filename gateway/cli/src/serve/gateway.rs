//! `fastset gateway`: the proxy, the index, the API and the explorer, in front of validators.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, anyhow, ensure};
use axum::Router;
use fastset_api::{Api, FaucetSettings, Settings};
use fastset_index::{Index, Location, Queue, QueueLimits};
use fastset_net::{Server, ServerLimits};
use fastset_protocol::Network;
use fastset_proxy::{Limits, Proxy};
use fastset_validator::Link;
use tokio_util::sync::CancellationToken;

use super::{
    config::{self, Committee, Database, Faucet, GATEWAY_ADDRESS, GatewayFile},
    folder::{Folder, Role},
    hangups::{Certificates, Hangups},
    keys,
    progress::show_joining,
    signals,
    source::Source,
};

const HOW_TO_LEAVE: &str = "Apart from them it could forward a rival to a message of theirs. Give that database's URL \
    in FASTSET_INDEX, --index or the configuration file. To leave it on purpose, run this command once with \
    --leave-database";

#[derive(clap::Args)]
pub struct Args {
    /// The gateway's configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Listen here, whatever the file says
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    listen: Option<SocketAddr>,
    /// Use this data folder, whatever the file says
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    index: IndexFlag,
}

#[derive(clap::Args)]
pub struct IndexFlag {
    /// Keep the index in this PostgreSQL database, and not in SQLite files in the data folder
    #[arg(long, value_name = "URL", env = "FASTSET_INDEX", hide_env_values = true)]
    index: Option<String>,
    /// Have the data folder forget the PostgreSQL database that it shares, and exit
    #[arg(long)]
    pub leave_database: bool,
}

impl IndexFlag {
    pub fn database(&self) -> anyhow::Result<Option<Database>> {
        let url = self.index.clone().filter(|url| !url.is_empty());
        url.map(Database::try_from).transpose().context("cannot use --index")
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let hangups = Hangups::listen()?;
    let stop = signals::stop_token()?;
    let source = Source::read(&args.config)?;
    let file: GatewayFile = source.parse()?;
    let committee = Committee::load(&source, file.store.timeout_ms)?;
    let (listed, quorum) = (committee.links.iter().flatten().count(), committee.network.committee().quorum());
    ensure!(listed >= quorum, "{}: a quorum takes {quorum}, and it lists {listed}", source.place(&["validators"]));

    let mut settings = Settings::default();
    (settings.development, settings.limits) = (file.development, file.requests);
    settings.faucet = file.faucet.map(|faucet| load_faucet(&source, faucet, file.development)).transpose()?;
    let database = args.index.database()?.or(file.index);
    let store = config::with_history(&source, file.store, file.history, Role::Gateway, &committee.network)?;
    let plan = Plan { settings, database, queue: file.queue, store };
    let identity = file.tls.map(|tls| tls.load(&source)).transpose()?;
    let data = config::data_folder(&source, args.data, file.data.as_deref())?;
    if args.index.leave_database {
        return leave_database(&data, Role::Gateway);
    }
    hangups.reload(Certificates { identity: identity.clone(), authorities: committee.authorities.clone() });

    let listen = args.listen.or(file.listen.map(|listen| listen.0)).unwrap_or(GATEWAY_ADDRESS);
    let server = Server::bind(listen)?.with_tls(identity);
    let server = server.with_limits(if file.development { without_client_cap(file.server) } else { file.server });
    let server = server.with_privileged(file.privileged).with_trusted_proxies(file.trusted_proxies);
    let mut folder = Folder::open(&data, Role::Gateway)?;
    folder.tie(&committee.network, None)?;
    let starting = Gateway::start(folder.path(), committee.network.clone(), committee.all_links(), plan);
    if let Some(gateway) = stop.run_until_cancelled(starting).await.transpose()? {
        tracing::info!(url = %server.url(), network = %committee.network.id(), "the gateway is listening");
        gateway.serve(server, Router::new(), stop).await?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Frees a folder to be used with another database, or with SQLite.
pub fn leave_database(data: &Path, role: Role) -> anyhow::Result<ExitCode> {
    ensure!(Folder::exists(data)?, "{} is not a data folder", data.display());
    let folder = Folder::open(data, role)?;
    let outcome = if Location::leave(folder.path())? { "has left its database" } else { "shares no database" };
    say!("{} {outcome}. Start the server without --leave-database.", data.display());
    Ok(ExitCode::SUCCESS)
}

fn load_faucet(source: &Source, faucet: Faucet, development: bool) -> anyhow::Result<FaucetSettings> {
    let key = source.load(&["faucet", "key"], &faucet.key, keys::read)?;
    let mut settings = if development { FaucetSettings::development(key) } else { FaucetSettings::public(key) };
    settings.max_amount = faucet.max_amount.map_or(settings.max_amount, |amount| amount.0);
    settings.rate = faucet.rate.unwrap_or(settings.rate);
    Ok(settings)
}

/// On a development network, one machine may be the whole crowd.
pub fn without_client_cap(mut limits: ServerLimits) -> ServerLimits {
    limits.max_connections_per_client = limits.max_connections;
    limits
}

/// All that a gateway needs beyond its folder and its validators.
#[derive(Default)]
pub struct Plan {
    pub settings: Settings,
    pub database: Option<Database>,
    pub queue: QueueLimits,
    pub store: Limits,
}

/// A gateway's parts, running.
pub struct Gateway {
    pub proxy: Proxy,
    index: Index,
    queue: Queue,
    settings: Settings,
}

impl Gateway {
    pub async fn start(folder: &Path, network: Network, links: Vec<Arc<dyn Link>>, plan: Plan) -> anyhow::Result<Self> {
        fastset_net::install_metrics();
        let location = match plan.database {
            Some(Database(url)) => Location::Postgres { url, folder: folder.to_owned() },
            None => Location::Folder(folder.to_owned()),
        };
        location.join().await.map_err(|error| match error {
            fastset_index::Error::OtherDatabase { .. } => anyhow!("{error}. {HOW_TO_LEAVE}"),
            other => other.into(),
        })?;
        let queue = Queue::open(&location, &network, plan.queue).await.context("cannot open the co-signing queue")?;
        let is_archive = plan.store.history.archive;
        let proxy = Proxy::start(&folder.join("proxy"), network, links, plan.store)?;
        let first_position = proxy.ledger().log_start()?.position;
        if is_archive && first_position > 0 {
            proxy.shutdown().await?;
            anyhow::bail!(
                "{} cannot become an archive, as it lacks the first {first_position} messages: use a new folder or a \
                 copy of an archive's, or turn `archive` off",
                folder.display()
            );
        }
        let index = Index::start(&location, proxy.clone()).await.context("cannot open the index")?;
        Ok(Self { proxy, index, queue, settings: plan.settings })
    }

    /// Serves the API, the explorer and `more` until `stop` is cancelled or the store fails, then closes every part.
    pub async fn serve(self, server: Server, more: Router, stop: CancellationToken) -> anyhow::Result<()> {
        let Self { proxy, index, queue, settings } = self;
        let joining = proxy.clone();
        let _progress_bar = show_joining(move || joining.joining());
        let look = fastset_pages::Settings::default().development(settings.development);
        let pages = fastset_pages::router(proxy.clone(), index.clone(), queue.clone(), look);
        let api = Api::start(proxy.clone(), index.clone(), queue.clone(), settings);
        let (routes, drain) = (api.router(pages).merge(more), CancellationToken::new());
        let watch = async {
            stop.run_until_cancelled(proxy.stopped()).await;
            api.shutdown();
            drain.cancel();
        };
        // As a task, it accepts connections on the threads that serve them, and the main thread is never woken.
        let (served, ()) = tokio::join!(tokio::spawn(server.serve(routes, drain.clone())), watch);
        tokio::join!(index.shutdown(), queue.close());
        proxy.shutdown().await.context("the gateway's store failed")?;
        served.context("the server failed")
    }
}
