//! Whether the gateway can take messages. It finds out without traffic, and tells the log when that changes.

use std::{pin::pin, sync::Arc, time::Duration};

use fastset_index::Error;
use fastset_proxy::Joining;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{Gateway, history};

/// The rest between two probes. The queue's costs one synced commit.
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// A probe that takes longer than this counts as failed until it is answered.
const PROBE_PATIENCE: Duration = Duration::from_secs(5);
const REPORT_EVERY: Duration = Duration::from_secs(1);
/// Every gateway starts without its validators, so for this long that is no news.
const START_GRACE: Duration = Duration::from_secs(10);

/// The part that keeps a gateway from being ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Validators,
    Follower,
    Joining,
    Stranded,
    Database,
}

/// Why the gateway is not ready.
#[derive(Clone, Debug)]
pub(crate) struct Obstacle {
    part: Part,
    cause: String,
}

impl Obstacle {
    fn new(part: Part, cause: impl Into<String>) -> Self {
        Self { part, cause: cause.into() }
    }

    /// The cause for anyone to read. A database puts the names of its users, hosts and files in quotes, and those are
    /// for the log alone.
    pub(crate) fn public_cause(&self) -> String {
        let pieces = self.cause.split('"').enumerate();
        pieces.map(|(place, piece)| if place % 2 == 0 { piece } else { "…" }).collect()
    }
}

/// The cause of a probe's last failure, until it passes again.
type Finding = Mutex<Option<String>>;

/// What the probes last found.
#[derive(Default)]
pub(crate) struct Findings {
    follower: Finding,
    queue: Finding,
}

impl Gateway {
    /// The index's position, if the gateway can take messages and show them.
    pub(crate) async fn readiness(&self) -> Result<u64, Obstacle> {
        if self.proxy.is_halted() {
            let cause = "the gateway has halted, as it has seen two messages certified for one nonce";
            return Err(Obstacle::new(Part::Follower, cause));
        }
        if let Some(joining) = self.proxy.joining() {
            let part = if joining == Joining::Stranded { Part::Stranded } else { Part::Joining };
            return Err(Obstacle::new(part, history::describe(joining).1));
        }
        if let Some(cause) = self.findings.follower.lock().as_ref() {
            return Err(Obstacle::new(Part::Follower, format!("the gateway's follower takes no work: {cause}")));
        }
        if let Some(cause) = self.findings.queue.lock().as_ref() {
            return Err(Obstacle::new(Part::Database, format!("the database cannot store messages: {cause}")));
        }
        if !self.proxy.is_ready() {
            return Err(Obstacle::new(Part::Validators, self.trouble_with_validators()));
        }
        let behind = || Obstacle::new(Part::Database, format!("the index is {} messages behind", self.index.lag()));
        if self.check_lag().is_err() {
            return Err(behind());
        }
        self.index.sync().await.map_err(|error| match error {
            Error::Behind => behind(),
            _ => Obstacle::new(Part::Database, format!("the index's database cannot be used: {}", cause_of(error))),
        })
    }

    fn trouble_with_validators(&self) -> String {
        let reachable = self.proxy.validators().iter().filter(|health| health.reachable).count();
        let quorum = self.proxy.network().committee().quorum();
        if reachable < quorum {
            return format!("too few validators answer: {reachable}, where a quorum is {quorum}");
        }
        "the gateway is still fetching the validators' history, or its messages do not get through to them".to_owned()
    }
}

fn cause_of(error: Error) -> String {
    match error {
        Error::Unavailable(cause) => cause,
        other => other.to_string(),
    }
}

/// Runs the probes and the reports.
pub(crate) async fn watch(gateway: Arc<Gateway>) {
    // Even an empty list has to pass through the follower's queue and thread.
    let follower = || async { gateway.proxy.flights(None, 0).await.map(drop).map_err(|refusal| refusal.detail) };
    let queue = || async { gateway.queue.probe().await.map_err(cause_of) };
    tokio::join!(
        keep_probing(&gateway.findings.follower, follower),
        keep_probing(&gateway.findings.queue, queue),
        keep_reporting(&gateway)
    );
}

async fn keep_probing<F: Future<Output = Result<(), String>>>(finding: &Finding, start_probe: impl Fn() -> F) {
    loop {
        let mut probe = pin!(start_probe());
        let outcome = match timeout(PROBE_PATIENCE, &mut probe).await {
            Ok(outcome) => outcome,
            Err(_) => {
                *finding.lock() = Some(format!("it has given no answer for {} s", PROBE_PATIENCE.as_secs()));
                probe.await
            }
        };
        *finding.lock() = outcome.err();
        sleep(PROBE_EVERY).await;
    }
}

async fn keep_reporting(gateway: &Gateway) {
    let grace_ends = Instant::now() + START_GRACE;
    // The parts that the log has blamed since the gateway was last ready.
    let mut blamed = Vec::new();
    loop {
        let readiness = gateway.readiness().await;
        metrics::gauge!("fastset_ready").set(u8::from(readiness.is_ok()));
        match readiness {
            Ok(_) if blamed.is_empty() => {}
            Ok(_) => {
                blamed.clear();
                tracing::info!("the gateway is ready again");
            }
            Err(Obstacle { part: Part::Validators, .. }) if Instant::now() < grace_ends => {}
            Err(Obstacle { part, .. }) if blamed.contains(&part) => {}
            Err(Obstacle { part, cause }) => {
                blamed.push(part);
                tracing::warn!("the gateway is not ready: {cause}");
            }
        }
        sleep(REPORT_EVERY).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_public_is_not_told_the_names_that_a_database_quotes() {
        let obstacle = Obstacle::new(Part::Database, r#"no entry for host "10.0.0.7", user "teller", no encryption"#);
        assert_eq!(obstacle.public_cause(), "no entry for host …, user …, no encryption");
    }
}
