//! `fastset run`: scenarios, in memory or on a real network.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use fastset_client::Client;
use fastset_protocol::text::visible;
use fastset_scenario::Scenario;

use super::count;
use crate::files;

const MAX_PEM_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Scenario files. Each stops at its first failure, and the others still run
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Run on this gateway's network, with new keys that its faucet funds, and not in memory
    #[arg(long, value_name = "URL")]
    gateway: Option<String>,
    /// A PEM file of the authorities to trust for HTTPS, in place of the system's
    #[arg(long, env = "FASTSET_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let client = args.gateway.as_deref().map(|url| connect(url, args.ca.as_deref())).transpose()?;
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

fn connect(url: &str, ca: Option<&Path>) -> anyhow::Result<Client> {
    let builder = Client::builder(url);
    let builder = match ca {
        Some(path) => builder.authorities(files::read_text(path, MAX_PEM_BYTES)?),
        None => builder,
    };
    Ok(builder.build()?)
}
