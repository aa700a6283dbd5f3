//! `fastset network`: the genesis that certificates are checked against.

use std::{path::PathBuf, process::ExitCode};

use fastset_client::wallet::Wallet;
use fastset_protocol::Network;
use serde_json::json;

use super::{Options, context::Sender, show};
use crate::files;

#[derive(clap::Args)]
#[group(id = "network-args")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the pinned network (the default)
    Show,
    /// Pin the gateway to a genesis file, or to the network that it serves now
    Trust { genesis: Option<PathBuf> },
    /// Forget an account's nonce and unfinished message. This is safe only if the network itself was wiped
    Forget(Sender),
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let (wallet, client) = (options.wallet()?, options.client()?);
    let gateway = client.url().to_owned();
    let network = match args.action.unwrap_or(Action::Show) {
        Action::Show => options.connect().await?.session.network().clone(),
        Action::Trust { genesis: None } => wallet.trust(client).await?.network().clone(),
        Action::Trust { genesis: Some(path) } => {
            let network = files::read_genesis(&path)?;
            wallet.pin(&gateway, &network)?;
            network
        }
        Action::Forget(sender) => {
            let mut lane = sender.lane(&options.connect().await?).await?;
            lane.forget()?;
            if options.json {
                show::json(&json!({ "forgotten": lane.account() }));
            } else {
                say!("The wallet has forgotten what {} sent on this network", lane.account());
            }
            return Ok(ExitCode::SUCCESS);
        }
    };
    describe(&wallet, &gateway, &network, options.json);
    Ok(ExitCode::SUCCESS)
}

fn describe(wallet: &Wallet, gateway: &str, network: &Network, json: bool) {
    let (id, genesis, committee) = (network.id(), network.genesis(), network.committee());
    let (path, fees) = (wallet.genesis_path(&id), genesis.fees);
    if json {
        return show::json(&json!({
            "gateway": gateway, "id": id, "name": genesis.name, "validators": genesis.validators,
            "quorum": committee.quorum(), "policy": genesis.policy, "fees": fees, "genesis": path.to_string_lossy(),
        }));
    }
    say!("{gateway} is pinned to the network {id}");
    say!("  name        {}", show::one_line(&genesis.name));
    say!("  validators  {}, of which {} make a certificate", committee.size(), committee.quorum());
    say!("  policy      {}", genesis.policy.as_str());
    say!("  fees        {} a message, {} a byte, {} an account", fees.base, fees.per_byte, fees.per_account);
    say!("  genesis     {}", path.display());
}
