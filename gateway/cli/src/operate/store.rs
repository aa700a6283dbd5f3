//! `fastset store verify`: is a stopped node's folder whole?

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, ensure};
use fastset_index::Location;
use fastset_protocol::{Address, Network, text::visible};
use fastset_validator::{StoreError, Verified, verify_store};
use serde::{Deserialize, Serialize};

use crate::{
    files,
    output::progress_bar,
    serve::{
        config,
        folder::{Folder, Role, Stage},
        source::Source,
    },
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check every file, certificate and balance in a stopped node's data folder
    Verify(Args),
}

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if all is whole, 1 on a fault or an error.")]
pub struct Args {
    /// The data folder [default: that of --config, or else fastset-data]
    #[arg(value_name = "DIR")]
    data: Option<PathBuf>,
    /// The node's configuration file, for its genesis and its data folder
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The genesis file [default: that of --config, or else genesis.json in the data folder]
    #[arg(long, value_name = "FILE", conflicts_with = "config")]
    genesis: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

/// The keys that both kinds of configuration file have.
#[derive(Deserialize)]
struct Paths {
    genesis: PathBuf,
    data: Option<PathBuf>,
}

/// What was found in one store or file.
#[derive(Serialize)]
struct Finding {
    path: PathBuf,
    #[serde(flatten)]
    holds: Option<Verified>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fault: Option<String>,
}

pub async fn run(Command::Verify(args): Command) -> anyhow::Result<ExitCode> {
    let (data, network) = args.find()?;
    let folder = Folder::open_as_it_is(&data, &network)?;
    let mut findings = Vec::new();
    for (path, keeper) in stores_in(&folder, &network) {
        findings.push(tokio::task::block_in_place(|| check_store(path, &network, keeper))?);
    }
    match Location::check_files(&data).await {
        Ok(paths) => findings.extend(paths.into_iter().map(|path| Finding { path, holds: None, fault: None })),
        Err(error) => findings.push(Finding { path: data.clone(), holds: None, fault: Some(error.to_string()) }),
    }
    if folder.stage() == Stage::Stale {
        let fault = Some("a peer has shown a vote by its key that its store does not remember".into());
        findings.push(Finding { path: data, holds: None, fault });
    }

    let is_whole = findings.iter().all(|finding| finding.fault.is_none());
    if args.json {
        say!("{:#}", serde_json::json!({ "verdict": if is_whole { "whole" } else { "damaged" }, "parts": findings }));
    } else {
        findings.iter().for_each(print_finding);
        say!(
            "\n{}",
            if is_whole { "The folder is whole." } else { "FAILED: the operating guide says what each part is worth." }
        );
    }
    Ok(if is_whole { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Args {
    /// The data folder, and the network that it should be of.
    fn find(&self) -> anyhow::Result<(PathBuf, Network)> {
        if let Some(path) = &self.config {
            let source = Source::read(path)?;
            let paths: Paths = source.parse()?;
            let network = source.load(&["genesis"], &paths.genesis, files::read_genesis)?;
            return Ok((config::data_folder(&source, self.data.clone(), paths.data.as_deref())?, network));
        }
        let data = self.data.clone().unwrap_or("fastset-data".into());
        ensure!(Folder::exists(&data)?, "{} is not a data folder: name one, or give --config", data.display());
        let genesis = self.genesis.clone().unwrap_or_else(|| data.join("genesis.json"));
        let hint = "certificates are checked against the genesis: give --genesis FILE, or the node's --config FILE";
        Ok((data, files::read_genesis(&genesis).context(hint)?))
    }
}

/// The folder of each store, and the validator whose it is.
fn stores_in(folder: &Folder, network: &Network) -> Vec<(PathBuf, Option<Address>)> {
    let path: &Path = folder.path();
    let gateway = (path.join("proxy"), None);
    let embedded = |(index, &address)| (path.join(format!("validator-{index}")), Some(address));
    match folder.role() {
        // One that has never been started has no store yet.
        Role::Validator if folder.stage() == Stage::New => Vec::new(),
        Role::Validator => vec![(path.to_owned(), folder.validator())],
        Role::Gateway => vec![gateway],
        Role::Dev => network.committee().validators().iter().enumerate().map(embedded).chain([gateway]).collect(),
    }
}

fn check_store(path: PathBuf, network: &Network, keeper: Option<Address>) -> anyhow::Result<Finding> {
    let bar = progress_bar("checking", 0);
    let verified = verify_store(&path, network, keeper, |checked, count| {
        if checked % 1024 == 1 {
            bar.set_length(count);
            bar.set_position(checked);
        }
    });
    bar.finish_and_clear();
    match verified {
        Ok(holds) => Ok(Finding { path, holds: Some(holds), fault: None }),
        Err(StoreError::Damaged(fault)) => Ok(Finding { path, holds: None, fault: Some(fault) }),
        Err(error) => Err(error).with_context(|| format!("cannot check the store in {}", path.display())),
    }
}

fn print_finding(Finding { path, holds, fault }: &Finding) {
    let path = path.display();
    match (holds, fault) {
        (_, Some(fault)) => say!("{path}: DAMAGED: {}", visible(fault)),
        (Some(Verified { height, log_start, accounts, contract_rows, pending_votes, snapshots }), _) => say!(
            "{path}: whole\n  height {height}, certificates {}, accounts {accounts}, rows of contracts {contract_rows}, \
             pending votes {pending_votes}, snapshots {snapshots}",
            height - log_start
        ),
        (None, None) => say!("{path}: whole"),
    }
}
