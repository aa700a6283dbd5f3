//! `fastset audit`: do validators that have settled the same messages hold the same state, and good certificates?

mod certificates;
mod checkpoints;
mod compare;
mod report;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, ensure};
use fastset_protocol::Network;
use fastset_validator::{
    LinkError,
    http::{HttpLink, Snapshot},
};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout_at};

use self::{
    checkpoints::{SignedState, Statements},
    compare::{Comparison, Pinned},
    report::Report,
};
use crate::serve::{
    config::{Committee, Endpoint, GATEWAY_ADDRESS},
    dev::EMBEDDED_PATH,
    source::Source,
};

const REQUEST_TIMEOUT_MS: u64 = 10_000;
const REPIN_PAUSE: Duration = Duration::from_millis(50);
/// The present state says more than a checkpoint does, so it is tried for this long first.
const PINS_ONLY: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if all agree, 1 on a fault or an error, 3 if some could not be compared.")]
pub struct Args {
    /// A gateway's or a validator's configuration file, for the genesis and the validators' URLs
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Without --config: the URL of a running `fastset dev`, whose embedded validators are audited
    #[arg(long, value_name = "URL", env = "FASTSET_GATEWAY", default_value_t = format!("http://{GATEWAY_ADDRESS}"))]
    gateway: String,
    /// How long to look for a moment at which all validators have settled the same messages, or a checkpoint that all
    /// have signed
    #[arg(long, value_name = "SECONDS", default_value_t = 15)]
    wait: u32,
    /// How long reading the states and the certificates may take
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    timeout: u32,
    /// Check only this many of each validator's latest certificates, and not all
    #[arg(long, value_name = "COUNT")]
    last_certificates: Option<u64>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let committee = match &args.config {
        Some(path) => Committee::load(&Source::read(path)?, REQUEST_TIMEOUT_MS)?,
        None => embedded(&args.gateway).await?,
    };
    let Chosen { pins, statements } = choose_states(&committee, Duration::from_secs(args.wait.into())).await;
    let mut report = Report::new(&committee.network, &pins);
    let deadline = Instant::now() + Duration::from_secs(args.timeout.into());
    if let Some(statements) = statements {
        report.set_checkpoint(&statements);
        let members = committee.links.iter().zip(&statements).enumerate().filter_map(|(index, (link, statement))| {
            Some((index, SignedState::new(link.as_ref()?, statement.as_ref()?, deadline)))
        });
        report.add(compare::read(members.collect()).await);
    } else {
        compare_pins(&committee.links, &pins, deadline).await.into_iter().for_each(|comparison| report.add(comparison));
    }
    // A log needs no pin, so it can wait until the states are read.
    let logs = committee.links.iter().zip(&pins).map(async |(link, pin)| {
        let height = pin.as_ref().ok()?.height;
        let from = args.last_certificates.map_or(0, |count| height.saturating_sub(count));
        Some(certificates::check(link.as_ref()?, committee.network.committee(), from..height, deadline).await)
    });
    report.add_certificates(join_all(logs).await);
    report.conclude();
    if args.json {
        say!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        report.print();
    }
    Ok(report.exit_code())
}

async fn embedded(url: &str) -> anyhow::Result<Committee> {
    let gateway = fastset_client::Client::new(url)?;
    let hint = "give a --config file, or the --gateway of a running `fastset dev`";
    let network = Network::new(gateway.genesis().await.context(hint)?)?;
    let client = fastset_net::client_builder(None)?.build()?;
    let base = format!("{}{EMBEDDED_PATH}", gateway.url().trim_end_matches('/'));
    let probe = client.get(format!("{base}/0/health/live")).timeout(Duration::from_millis(REQUEST_TIMEOUT_MS));
    ensure!(probe.send().await?.status().is_success(), "that gateway has no embedded validators: {hint}");
    let url = |(index, &address)| anyhow::Ok((address, Endpoint::try_from(format!("{base}/{index}"))?));
    let urls = network.committee().validators().iter().enumerate().map(url).collect::<Result<_, _>>()?;
    Ok(Committee::new(network, &urls, &client, REQUEST_TIMEOUT_MS))
}

/// A validator's pinned state, or why it has none.
type Pin = Result<Snapshot, String>;

/// The states to compare.
struct Chosen {
    pins: Vec<Pin>,
    /// If more validators can be compared by what they have signed for one period than by their pins.
    statements: Option<Statements>,
}

/// Pins every validator's state, again and again until those that answer all hold the same set of messages. Under load
/// they never do, so after a moment a period that they have all signed will do as well.
async fn choose_states(committee: &Committee, wait: Duration) -> Chosen {
    let links = &committee.links;
    let first = async |link: &Option<HttpLink>| match link {
        Some(link) => patiently(|| link.pin()).await.map_err(|error| error.to_string()),
        None => Err("the configuration gives no URL for it".to_owned()),
    };
    let mut pins = join_all(links.iter().map(first)).await;
    let deadline = Instant::now() + wait;
    loop {
        repin(links, &mut pins, deadline.min(Instant::now() + PINS_ONLY), deadline).await;
        let alike = |pin: &Snapshot| pins.iter().flatten().filter(|other| *other == pin).count();
        let most_alike = pins.iter().flatten().map(alike).max().unwrap_or(0);
        let answering = pins.iter().flatten().count();
        if most_alike == answering {
            return Chosen { pins, statements: None };
        }
        let asked = Vec::from_iter(links.iter().zip(&pins).map(|(link, pin)| link.clone().filter(|_| pin.is_ok())));
        let statements = checkpoints::best_period(&asked, committee.network.committee()).await;
        let signers = statements.iter().flatten().count();
        if signers == answering || Instant::now() >= deadline {
            return Chosen { pins, statements: (signers > most_alike).then_some(statements) };
        }
    }
}

/// Pins again until the pins are alike or it is time to `stop`. A request may last until the `deadline`.
async fn repin(links: &[Option<HttpLink>], pins: &mut [Pin], stop: Instant, deadline: Instant) {
    while Instant::now() < stop && pins.iter().flatten().min() != pins.iter().flatten().max() {
        sleep(REPIN_PAUSE).await;
        // A validator keeps the pin before its latest, so that one stands if this request fails.
        let again = links.iter().zip(&mut *pins).map(async |(link, pin)| {
            let Some(link) = link.as_ref().filter(|_| pin.is_ok()) else { return };
            if let Ok(Ok(snapshot)) = timeout_at(deadline, link.pin()).await {
                *pin = Ok(snapshot);
            }
        });
        join_all(again).await;
    }
}

/// Compares each group of validators whose pins are alike.
async fn compare_pins(links: &[Option<HttpLink>], pins: &[Pin], deadline: Instant) -> Vec<Comparison> {
    let mut snapshots: Vec<Snapshot> = pins.iter().flatten().copied().collect();
    snapshots.sort_unstable();
    snapshots.dedup();
    // All groups are read at once, as a snapshot that waited for its turn would expire.
    let groups = snapshots.into_iter().map(|snapshot| {
        let members = links.iter().zip(pins).enumerate().filter(|(_, (_, pin))| **pin == Ok(snapshot));
        let pinned = |link| Pinned { link, snapshot, deadline };
        compare::read(members.filter_map(|(index, (link, _))| Some((index, pinned(link.as_ref()?)))).collect())
    });
    join_all(groups).await
}

/// Waits out a validator's rate limit.
async fn patiently<T, F: Future<Output = Result<T, LinkError>>>(ask: impl Fn() -> F) -> Result<T, LinkError> {
    const TRIES: usize = 40;
    const PAUSE: Duration = Duration::from_millis(250);
    for _ in 1..TRIES {
        match ask().await {
            Err(LinkError::Overloaded) => sleep(PAUSE).await,
            answer => return answer,
        }
    }
    ask().await
}
