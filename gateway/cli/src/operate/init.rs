//! `fastset init`: the genesis, keys and configuration of a network that one operator runs.

use std::{
    fs,
    net::Ipv6Addr,
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, ensure};
use fastset_net::Networks;
use fastset_protocol::{Allocation, Committee, Fees, Genesis, MAX_VALIDATORS, Network, Policy, SecretKey};

use super::genesis::{self, Rules};
use crate::{
    files::{self, Readers},
    serve::{
        config::{Endpoint, GATEWAY_ADDRESS},
        dev,
        history::{CHECKPOINT_SECONDS, DEVELOPMENT_CHECKPOINT_SECONDS},
        keys,
        source::FORMAT,
        validator::prepare_folder,
    },
};

const SUPPLY: u128 = 10u128.pow(24);
const LOOPBACK: &str = "127.0.0.1";

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// How many validators; six let any locked account be recovered
    #[arg(long, value_name = "N", default_value_t = dev::DEFAULT_VALIDATORS)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_VALIDATORS as i64))]
    validators: u8,
    /// Validator i listens on this port plus i
    #[arg(long, value_name = "PORT", default_value_t = 9100, value_parser = clap::value_parser!(u16).range(1..))]
    base_port: u16,
    /// Make a development network: no fees, no rate limits, and a faucet
    #[arg(long)]
    dev: bool,
    /// Each validator's host name, in order; they then listen on every interface [default: loopback]
    #[arg(long = "host", value_name = "NAME", value_delimiter = ',', value_parser = host)]
    hosts: Vec<String>,
    /// The IP addresses or networks of the gateways and peers, which validators do not rate limit
    #[arg(long, value_name = "NETWORK", value_delimiter = ',', default_value = LOOPBACK)]
    privileged: Vec<String>,
    /// All the money that there will ever be, which goes to the treasury's key [default: 10^24]
    #[arg(long, value_name = "AMOUNT", conflicts_with = "dev")]
    supply: Option<std::num::NonZeroU128>,
    /// The period of checkpoints; 0 for none [default: 600, 60 with --dev, and 0 with --allow-unproved]
    #[arg(long, value_name = "N", conflicts_with = "allow_unproved")]
    checkpoint_seconds: Option<u32>,
    #[command(flatten)]
    rules: Rules,
}

/// A host as a URL writes it.
fn host(text: &str) -> anyhow::Result<String> {
    let host = text.trim().parse::<Ipv6Addr>().map_or(text.trim().to_owned(), |address| format!("[{address}]"));
    let url = Endpoint::try_from(format!("http://{host}:1")).ok().map(|endpoint| endpoint.0);
    let is_bare = url.is_some_and(|url| url.host_str().is_some_and(|parsed| parsed.eq_ignore_ascii_case(&host)));
    ensure!(is_bare && !host.contains('"'), "expected a host name or an IP address, with no scheme or port");
    Ok(host)
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let count = usize::from(args.validators);
    ensure!(args.base_port.checked_add(u16::from(args.validators) - 1).is_some(), "the ports would pass 65535");
    ensure!([0, count].contains(&args.hosts.len()), "give a --host for each of the {count} validators, or none");
    Networks::parse(args.privileged.iter().map(String::as_str)).context("cannot use --privileged")?;
    let validators = (0..count).map(|_| SecretKey::generate()).collect::<Result<Vec<_>, _>>()?;
    let funded = SecretKey::generate()?;
    let network = args.network(&validators, &funded)?;

    files::create_folder(&args.folder).with_context(|| format!("cannot use the folder {}", args.folder.display()))?;
    ensure_unused(&args.folder)?;
    let path = |name: &str| args.folder.join(name);
    keys::write(&path(args.funded_key()), &funded)?;
    for (index, key) in validators.iter().enumerate() {
        let name = format!("validator-{index}");
        keys::write(&path(&format!("{name}.key")), key)?;
        files::create(&path(&format!("{name}.toml")), &args.validator_file(&network, index), Readers::Anyone)?;
        prepare_folder(&path(&name), &network, key.address())?;
    }
    files::create(&path("gateway.toml"), &args.gateway_file(&network), Readers::Anyone)?;
    // Nothing starts without the genesis, so a run that is cut short leaves no network that half works.
    genesis::write(&path("genesis.json"), &network)?;

    genesis::describe(&network);
    if let Some(advice) = size_advice(network.committee()).filter(|_| !args.dev) {
        say!("\n{advice}");
    }
    say!("\nAll the money is with {}, whose key is {}.", funded.address(), path(args.funded_key()).display());
    say!("Start each of these:\n");
    (0..count)
        .for_each(|index| say!("  fastset validator --config {}", path(&format!("validator-{index}.toml")).display()));
    say!("  fastset gateway --config {}", path("gateway.toml").display());
    Ok(ExitCode::SUCCESS)
}

/// Why a committee of fewer than 5f + 1 is unfit for real money.
fn size_advice(committee: &Committee) -> Option<String> {
    let size = committee.size();
    let faults = committee.faults().max(1);
    let needed = 5 * faults + 1;
    (size < needed).then(|| {
        format!(
            "For real money, make the network again with --validators {needed}: a committee can never be changed.\n\
             Six validators are needed for one fault, and 5f + 1 for f. With fewer, two messages for one nonce can\n\
             split the votes so that either may have a hidden certificate. No recovery is safe then, and the\n\
             account's money is locked for good."
        )
    })
}

fn ensure_unused(folder: &Path) -> anyhow::Result<()> {
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let whole = ["genesis.json", "gateway", "gateway.toml", "faucet.key", "treasury.key", "fastset.json"];
        let is_ours = whole.contains(&name.as_str()) || name.starts_with("validator-");
        ensure!(!is_ours, "{} already holds {name}, and was left as it is: choose another folder", folder.display());
    }
    Ok(())
}

impl Args {
    fn network(&self, validators: &[SecretKey], funded: &SecretKey) -> anyhow::Result<Network> {
        let (validators, address) = (validators.iter().map(SecretKey::address), funded.address());
        let mut genesis = if self.dev {
            dev::genesis(validators, address)
        } else {
            let amount = self.supply.map_or(SUPPLY, Into::into);
            let mut genesis = Genesis::new(validators, vec![Allocation { address, amount }]);
            genesis.fees = Rules::FEES;
            genesis
        };
        self.rules.apply(&mut genesis);
        if genesis.fees != Fees::NONE && genesis.fees.recipient == Fees::NONE.recipient {
            genesis.fees.recipient = address;
        }
        Network::new(genesis).context("these arguments make no genesis")
    }

    fn funded_key(&self) -> &'static str {
        if self.dev { "faucet.key" } else { "treasury.key" }
    }

    fn port(&self, index: usize) -> usize {
        usize::from(self.base_port) + index
    }

    fn urls(&self, network: &Network) -> String {
        let line = |(index, address)| {
            let host = self.hosts.get(index).map_or(LOOPBACK, String::as_str);
            format!("{address} = \"http://{host}:{}\"\n", self.port(index))
        };
        network.committee().validators().iter().enumerate().map(line).collect()
    }

    fn validator_file(&self, network: &Network, index: usize) -> String {
        let interface = match self.hosts.get(index) {
            None => LOOPBACK,
            Some(host) if host.starts_with('[') => "[::]",
            Some(_) => "0.0.0.0",
        };
        let privileged: Vec<_> = self.privileged.iter().map(|entry| entry.trim()).collect();
        let (port, urls) = (self.port(index), self.urls(network));
        let checkpoint_seconds = self.checkpoint_seconds.unwrap_or(match network.genesis().policy {
            Policy::Any => 0,
            Policy::Proved if self.dev => DEVELOPMENT_CHECKPOINT_SECONDS,
            Policy::Proved => CHECKPOINT_SECONDS,
        });
        format!(
            "# Validator {index}. Paths are relative to this file. The operating guide lists every key.\n\
             format = {FORMAT}\n\
             genesis = \"genesis.json\"\n\
             key = \"validator-{index}.key\"\n\
             data = \"validator-{index}\"\n\
             listen = \"{interface}:{port}\"\n\
             # Gateways and peers: they are not rate limited, and have room kept for them.\n\
             privileged = {privileged:?}\n\
             # Every validator needs the same period. Add history.keep_seconds or history.keep_bytes to prune.\n\
             history.checkpoint_seconds = {checkpoint_seconds}\n\n\
             [validators]\n{urls}"
        )
    }

    fn gateway_file(&self, network: &Network) -> String {
        let (development, urls) = (self.dev, self.urls(network));
        let faucet = if development { "\n[faucet]\nkey = \"faucet.key\"\n" } else { "" };
        format!(
            "# A gateway. Paths are relative to this file. The operating guide lists every key.\n\
             format = {FORMAT}\n\
             genesis = \"genesis.json\"\n\
             data = \"gateway\"\n\
             listen = \"{GATEWAY_ADDRESS}\"\n\
             # A development gateway has no rate limits, and tells clients that its money is worthless.\n\
             development = {development}\n\n\
             [validators]\n{urls}{faucet}"
        )
    }
}
