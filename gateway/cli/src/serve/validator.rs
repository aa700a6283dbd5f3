//! `fastset validator`: one validator on a port of its own.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, bail, ensure};
use fastset_net::Server;
use fastset_protocol::{Address, Network, SecretKey};
use fastset_validator::{Link, Validator, store::DiskStore};
use tokio_util::sync::CancellationToken;

use super::{
    config::{self, Committee, Listen, ValidatorFile},
    folder::{Folder, Role, Stage},
    hangups::{Certificates, Hangups},
    keys,
    progress::show_joining,
    signals,
    source::Source,
    witness,
};

const WHY_NOT_AGAIN: &str = "A validator that has forgotten its votes could vote twice for a nonce, so its key must \
    not be used again. The network goes on without it, as one of the f faults that it tolerates";

#[derive(clap::Args)]
pub struct Args {
    /// The validator's configuration file
    #[arg(long, value_name = "FILE", required_unless_present = "new_key")]
    config: Option<PathBuf>,
    /// Listen here, whatever the file says
    #[arg(long, value_name = "ADDRESS", value_parser = config::listen_address)]
    listen: Option<SocketAddr>,
    /// Use this data folder, whatever the file says
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Set up the data folder of a key that has never voted, and exit
    #[arg(long)]
    create_store: bool,
    /// Write a new key to this file, print its address for the genesis, and exit
    #[arg(long, value_name = "FILE", conflicts_with_all = ["config", "listen", "data", "create_store"])]
    new_key: Option<PathBuf>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    if let Some(path) = &args.new_key {
        say!("{}", keys::create(path)?.address());
        return Ok(ExitCode::SUCCESS);
    }
    let hangups = Hangups::listen()?;
    let mut setup = Setup::read(&args.config.context("give a --config file")?, args.data)?;
    if args.create_store {
        ensure!(!Folder::exists(&setup.data)?, "{} is set up already, and was left as it is", setup.data.display());
        prepare_folder(&setup.data, &setup.committee.network, setup.key.address())?;
        say!("Set up {}. Start the validator without --create-store.", setup.data.display());
    } else {
        setup.file.listen = args.listen.map_or(setup.file.listen, Listen);
        hangups.reload(Certificates {
            identity: setup.identity.clone(),
            authorities: setup.committee.authorities.clone(),
        });
        setup.serve(signals::stop_token()?).await?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Makes the folder whose existence is the operator's word that a key has never voted.
pub fn prepare_folder(path: &Path, network: &Network, validator: Address) -> anyhow::Result<()> {
    Folder::open(path, Role::Validator)?.tie(network, Some(validator))
}

/// Refuses to put an empty store in the place of one that may have voted.
pub fn ensure_remembers(folder: &Folder, store: &Path) -> anyhow::Result<()> {
    match folder.stage() {
        Stage::Used if !DiskStore::exists(store) => bail!("the store in {} is gone. {WHY_NOT_AGAIN}", store.display()),
        Stage::Stale => bail!("the store in {} lacks votes that its key has signed. {WHY_NOT_AGAIN}", store.display()),
        Stage::New | Stage::Used => Ok(()),
    }
}

struct Setup {
    file: ValidatorFile,
    committee: Committee,
    key: SecretKey,
    data: PathBuf,
    identity: Option<fastset_net::Identity>,
}

impl Setup {
    fn read(path: &Path, data: Option<PathBuf>) -> anyhow::Result<Self> {
        let source = Source::read(path)?;
        let mut file: ValidatorFile = source.parse()?;
        let committee = Committee::load(&source, file.store.timeout_ms)?;
        file.store = config::with_history(&source, file.store, file.history, Role::Validator, &committee.network)?;
        let key = source.load(&["key"], &file.key, keys::read)?;
        let is_member = committee.network.committee().index_of(&key.address()).is_some();
        ensure!(
            is_member,
            "{}: the genesis does not list this key's address, {}",
            source.place(&["key"]),
            key.address()
        );
        let identity = file.tls.as_ref().map(|tls| tls.load(&source)).transpose()?;
        Ok(Self { data: config::data_folder(&source, data, file.data.as_deref())?, file, committee, key, identity })
    }

    async fn serve(self, stop: CancellationToken) -> anyhow::Result<()> {
        fastset_net::install_metrics();
        let (mut folder, network) = (self.open_folder()?, self.committee.network.clone());
        let validator = Validator::start(folder.path(), network, self.key.clone(), self.file.store)?;
        let served = self.answer(&validator, &mut folder, stop).await;
        validator.shutdown().await.context("the validator's store failed")?;
        served
    }

    fn open_folder(&self) -> anyhow::Result<Folder> {
        ensure!(
            Folder::exists(&self.data)?,
            "{} is not a validator's data folder. If the disk is not mounted, mount it. If this key has never voted, \
             run this command once with --create-store. If the store is lost, leave the validator stopped. \
             {WHY_NOT_AGAIN}",
            self.data.display()
        );
        let mut folder = Folder::open(&self.data, Role::Validator)?;
        folder.tie(&self.committee.network, Some(self.key.address()))?;
        ensure_remembers(&folder, folder.path())?;
        Ok(folder)
    }

    async fn answer(self, validator: &Validator, folder: &mut Folder, stop: CancellationToken) -> anyhow::Result<()> {
        let (peers, file) = (self.committee.all_links(), self.file);
        // The port opens only after this, or validators that start together would wait for each other.
        let Some(checked) = stop.run_until_cancelled(ask_peers(validator, &peers, folder)).await else { return Ok(()) };
        checked?;
        let server = Server::bind(file.listen.0)?.with_limits(file.server).with_tls(self.identity);
        let server = server.with_privileged(file.privileged).with_trusted_proxies(file.trusted_proxies);
        folder.reach(Stage::Used)?;
        validator.follow(peers);
        let joining = validator.clone();
        let _progress_bar = show_joining(move || joining.joining());
        let (address, network) = (validator.address(), validator.network().id());
        let height = validator.status().height;
        tracing::info!(url = %server.url(), validator = %address, %network, height, "the validator is listening");
        tokio::select! {
            () = server.serve(fastset_validator::http::router(validator.clone(), &file.requests), stop) => {}
            _ = validator.stopped() => {}
        }
        Ok(())
    }
}

async fn ask_peers(validator: &Validator, peers: &[Arc<dyn Link>], folder: &mut Folder) -> anyhow::Result<()> {
    let height = validator.status().height;
    let forgotten_from = if folder.stage() == Stage::New { 0 } else { height + 1 };
    let committee = validator.network().committee();
    if let Some(voted_at) = witness::find_vote(peers, committee, validator.address(), forgotten_from).await {
        tracing::error!(height, voted_at, "a peer holds a vote by this key that the store does not remember");
        folder.reach(Stage::Stale)?;
    }
    ensure_remembers(folder, folder.path())
}
