//! `fastset bench`: drives a real network through its public REST API, and checks the result.

mod cast;
mod join;
mod limit;
mod load;
mod lone;
mod network;
mod report;

use std::{
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::ensure;
use fastset_client::Client;
use fastset_validator::worker::now_ms;
use tokio_util::sync::CancellationToken;

use self::{cast::Cast, load::Sender, network::Processes, report::Report};

/// How many transfers are timed one after another, on the idle network.
const IDLE_SAMPLES: usize = 300;

#[derive(clap::Args, Clone)]
pub struct Args {
    /// How long to send for
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Send this many messages, however long that takes
    #[arg(long, value_name = "N", conflicts_with = "seconds", value_parser = clap::value_parser!(u64).range(1..))]
    messages: Option<u64>,
    /// How many accounts take turns to send
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(2..=10_000_000))]
    accounts: u32,
    /// Send a token, by calls of a contract, and not the native coin
    #[arg(long)]
    token: bool,
    /// Have every account pay the same recipient
    #[arg(long)]
    hot: bool,
    /// Transfers in each message
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=200))]
    transfers: u32,
    /// Messages in each request; 1 uses POST /v1/messages, and more POST /v1/batches [default: 200, or 1 with --rate]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    batch: Option<u32>,
    /// The most messages on their way at once
    #[arg(long, value_name = "N", default_value_t = 4000, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    in_flight: u32,
    /// Send this many messages a second, and time each from when it was due
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Leave the certificates out of the receipts
    #[arg(long)]
    no_certificates: bool,
    /// How many validators
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(4..=10))]
    validators: u8,
    /// Run each validator as a process of its own
    #[arg(long)]
    processes: bool,
    /// Have the validators sign a checkpoint this often; 0 for none
    #[arg(long, value_name = "N", default_value_t = 0, conflicts_with_all = ["gateway", "lone"])]
    checkpoint_seconds: u32,
    /// Have every node prune what is older than this, and report the size on disk over each such stretch
    #[arg(long, value_name = "N", requires = "checkpoint_seconds", conflicts_with = "processes")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=86_400))]
    keep_seconds: Option<u64>,
    /// Afterwards, time a new gateway that starts from a snapshot, and one that replays the log
    #[arg(long, requires = "checkpoint_seconds", conflicts_with_all = ["processes", "keep_seconds"])]
    join: bool,
    /// Keep the network's data in this new folder, and not in a temporary one
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Drive this running development network, and start none
    #[arg(long, value_name = "URL", conflicts_with_all = ["validators", "processes", "data"])]
    gateway: Option<String>,
    /// Time one validator by itself, fed prepared work, on one processor and then on more
    #[arg(long, conflicts_with_all = [
        "seconds", "token", "transfers", "batch", "in_flight", "rate", "no_certificates", "processes", "gateway",
    ])]
    lone: bool,
    /// Print the figures as one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    fn batch(&self) -> usize {
        let batch = self.batch.unwrap_or(if self.rate.is_some() { 1 } else { (200 / self.transfers).max(10) });
        batch.min(self.accounts).min(self.in_flight) as usize
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    // Dropping the measurement ends the processes that it started, and removes their data.
    let stop = crate::serve::signals::stop_token()?;
    crate::serve::hangups::Hangups::listen()?.stop_with_terminal(stop.clone());
    if args.lone {
        let report = tokio::task::block_in_place(|| lone::measure(&args, &stop))?;
        return show(&args, &report, lone::Report::print);
    }
    let report = stop.run_until_cancelled(measure(&args)).await;
    show(&args, &report.ok_or_else(|| anyhow::anyhow!("interrupted"))??, Report::print)
}

fn show<R: serde::Serialize>(args: &Args, report: &R, print: fn(&R)) -> anyhow::Result<ExitCode> {
    if args.json {
        say!("{}", serde_json::to_string_pretty(report)?);
    } else {
        print(report);
    }
    Ok(ExitCode::SUCCESS)
}

async fn measure(args: &Args) -> anyhow::Result<Report> {
    let checks_per_second = tokio::task::spawn_blocking(limit::checks_per_second).await?;
    let mut processes = if args.gateway.is_some() { None } else { Some(Processes::start(args).await?) };
    let url = args.gateway.clone().or(processes.as_ref().map(Processes::url)).unwrap_or_default();
    let client = Client::new(&url)?;
    let network = client.network().await?;
    ensure!(network.development && network.faucet.is_some(), "{url} is not a development network with a faucet");

    let cast = Arc::new(Cast::fund(&client, network.id, args).await?);
    let sender = Arc::new(Sender::new(&url, cast.clone(), args)?);
    let samples = args.messages.map_or(IDLE_SAMPLES, |messages| IDLE_SAMPLES.min(messages as usize));
    // On the runtime's own threads, as the connection is, so that waking the main thread is not timed.
    let idle = tokio::spawn(sender.clone().one_by_one(samples)).await??;
    network::await_everywhere(&client).await?;
    let bytes_before = processes.as_ref().map(Processes::bytes_on_disk);

    let start = Instant::now();
    // A task of its own, as sending at a fixed rate blocks this one.
    let is_over = CancellationToken::new();
    let disk_watch = processes.as_ref().zip(args.keep_seconds).map(|(processes, seconds)| {
        tokio::spawn(network::watch_disk(processes.folder().to_owned(), Duration::from_secs(seconds), is_over.clone()))
    });
    let load = sender.drive(args).await?;
    is_over.cancel();
    network::await_everywhere(&client).await?;
    let mut report = Report::new(args, network.validators.len(), checks_per_second, &idle, load, start.elapsed());

    if let Some(disk_watch) = disk_watch {
        report.disk_bytes_by_retention = disk_watch.await?;
    }
    report.last_checkpoint_age_seconds =
        client.checkpoint().await?.map(|last| now_ms().saturating_sub(last.time) / 1000);
    if let Some((processes, bytes_before)) = processes.as_mut().zip(bytes_before) {
        report.peak_memory_bytes = processes.peak_memory_bytes();
        report.restart_seconds = Some(processes.kill_and_restart().await?.as_secs_f64());
        report.disk_bytes_per_message = Some(processes.bytes_on_disk().saturating_sub(bytes_before) / report.messages);
    }
    // After the restart, so that what is checked is what reached the disk.
    report.balances_checked = cast.check_sample_of_balances(&client).await?;
    report.certificates_checked = cast.check_sample_of_certificates(&client, args.keep_seconds.is_some()).await?;
    if let Some(processes) = processes.as_ref().filter(|_| args.join) {
        report.joins = Some(join::measure(processes, &client, &cast).await?);
    }
    Ok(report)
}
