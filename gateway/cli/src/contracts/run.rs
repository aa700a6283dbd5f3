//! `fastset run`: scenarios, in memory or on a real network.

use std::{path::PathBuf, process::ExitCode};

use fastset_client::Client;
use fastset_protocol::text::visible;
use fastset_scenario::Scenario;

use super::count;

#[derive(clap::Args)]
pub struct Args {
    /// Scenario files. Each stops at its first failure, and the others still run
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Run on this gateway's network, with new keys that its faucet funds, and not in memory
    #[arg(long, value_name = "URL")]
    gateway: Option<String>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let client = args.gateway.as_deref().map(Client::new).transpose()?;
    let mut failed = 0;
    for path in &args.files {
        let name = visible(&path.to_string_lossy()).into_owned();
        let outcome = match (Scenario::load(path), &client) {
            (Ok(scenario), Some(client)) => Ok(scenario.run_on(client).await),
            (loaded, _) => loaded.map(|scenario| scenario.run()),
        };
        outcome.iter().flat_map(|run| &run.output).for_each(|line| say!("{line}"));
        match outcome.and_then(|run| run.failure.map_or(Ok((run.settled, run.checks)), Err)) {
            Ok((settled, checks)) => say!("ok      {name}: {}, {}", count(settled, "message"), count(checks, "check")),
            Err(failure) => {
                note!("{failure}");
                say!("FAILED  {name}");
                failed += 1;
            }
        }
    }
    if args.files.len() > 1 {
        say!("{} passed, {failed} failed", args.files.len() - failed);
    }
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
