//! Timing a new gateway in front of the network under test: from a snapshot, and by replaying the log.

use std::{
    fmt::Write,
    fs,
    net::Ipv4Addr,
    process::Child,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use fastset_client::Client;
use fastset_models::AccountFilter;
use serde::Serialize;

use super::{
    cast::Cast,
    network::{POLL, Processes, command, free_ports},
};
use crate::serve::dev::EMBEDDED_PATH;

const PATIENCE: Duration = Duration::from_secs(3600);

/// From the start of the process.
#[derive(Serialize)]
pub struct Joined {
    /// Until it is ready, and so takes payments and gives balances.
    pub ready_seconds: f64,
    /// Until it lists accounts too.
    pub listing_seconds: f64,
}

#[derive(Serialize)]
pub struct Joins {
    pub from_snapshot: Joined,
    pub by_replay: Joined,
}

struct Running(Child);

impl Running {
    async fn seconds_until(&mut self, start: Instant, is_done: impl AsyncFn() -> bool) -> anyhow::Result<f64> {
        while !is_done().await {
            ensure!(self.0.try_wait()?.is_none(), "the new gateway has ended");
            ensure!(start.elapsed() < PATIENCE, "the new gateway has not caught up");
            tokio::time::sleep(POLL).await;
        }
        Ok(start.elapsed().as_secs_f64())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}

/// The snapshot is that of the latest checkpoint, so the gateway also fetches whatever has settled since.
pub async fn measure(network: &Processes, client: &Client, cast: &Cast) -> anyhow::Result<Joins> {
    ensure!(client.checkpoint().await?.is_some(), "there is no checkpoint yet: send for longer than two periods");
    Ok(Joins {
        from_snapshot: join(network, client, cast, "from-snapshot", "replay_up_to_messages = 0").await?,
        by_replay: join(network, client, cast, "by-replay", "archive = true").await?,
    })
}

async fn join(network: &Processes, first: &Client, cast: &Cast, name: &str, history: &str) -> anyhow::Result<Joined> {
    let listen = format!("{}:{}", Ipv4Addr::LOCALHOST, free_ports(1)?);
    let mut config = format!("genesis = \"genesis.json\"\ndata = \"{name}\"\nlisten = \"{listen}\"\n");
    write!(config, "development = true\nhistory.{history}\n[validators]\n")?;
    for (index, validator) in first.network().await?.validators.iter().enumerate() {
        writeln!(config, "{} = \"{}{EMBEDDED_PATH}/{index}\"", validator.address, network.url())?;
    }
    let path = network.folder().join(format!("{name}.toml"));
    fs::write(&path, config).with_context(|| format!("cannot write {}", path.display()))?;

    let client = Client::new(&format!("http://{listen}"))?;
    let start = Instant::now();
    let mut gateway = Running(command(&["gateway".into(), "--config".into(), path.into()])?.spawn()?);
    let is_ready = async || client.health().await.is_ok();
    let ready_seconds = gateway.seconds_until(start, is_ready).await?;
    let one = AccountFilter { limit: Some(1), ..AccountFilter::default() };
    let lists = async || client.accounts(&one).page().await.is_ok();
    let listing_seconds = gateway.seconds_until(start, lists).await?;
    cast.check_sample_of_balances(&client).await?;
    Ok(Joined { ready_seconds, listing_seconds })
}
