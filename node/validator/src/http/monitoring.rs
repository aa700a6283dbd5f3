//! A validator's readiness and metrics. Each metric exists from the start, so that an alert can tell "all is well" from
//! "nothing is known".

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use axum::http::StatusCode;
use metrics::{counter, describe_counter, describe_gauge, gauge};
use tokio::time::sleep;

use super::{
    Port,
    problem::{CODES, Problem},
};
use crate::LinkError;

const WATCH_EVERY: Duration = Duration::from_secs(1);
const STUCK: &str = "its core has made no progress for a while: the disk may be slow or hung";

/// Describes the metrics, and starts a watch that lasts as long as the port.
pub(super) fn start(port: &Arc<Port>) {
    describe_gauge!("fastset_validator_ready", "1 while the validator's /health succeeds.");
    describe_gauge!("fastset_validator_height", "Messages that the validator has settled.");
    describe_gauge!("fastset_validator_behind", "Messages that its peers have settled and the validator has not.");
    describe_gauge!("fastset_validator_presettled", "Certificates that the validator holds and cannot settle yet.");
    describe_gauge!("fastset_halted", "1 once two messages have been seen certified for one nonce.");
    gauge!("fastset_halted").increment(0);
    describe_gauge!("fastset_checkpoint_time_seconds", "The time of the latest checkpoint that is known, or 0.");
    gauge!("fastset_checkpoint_time_seconds").increment(0);
    describe_counter!("fastset_checkpoint_periods_total", "Periods, by what became of the validator's statement.");
    for outcome in ["signed", "missed", "differed"] {
        counter!("fastset_checkpoint_periods_total", "outcome" => outcome).increment(0);
    }
    describe_counter!("fastset_validator_http_problems_total", "Requests answered with a problem, by its code.");
    for code in CODES {
        counter!("fastset_validator_http_problems_total", "code" => code).increment(0);
    }
    port.show_readiness();
    tokio::spawn(watch(Arc::downgrade(port)));
}

/// Keeps the gauge and the log true from outside the core, which can report nothing while it is stuck.
async fn watch(port: Weak<Port>) {
    let mut was_stuck = false;
    while let Some(port) = port.upgrade() {
        port.show_readiness();
        let is_stuck = port.validator.is_running() && port.validator.is_stuck();
        if is_stuck && !was_stuck {
            tracing::warn!("the validator is not ready: {STUCK}");
        } else if was_stuck && !is_stuck {
            tracing::info!("the validator's core makes progress again");
        }
        was_stuck = is_stuck;
        drop(port);
        sleep(WATCH_EVERY).await;
    }
}

impl Port {
    /// Whether the validator votes, and is near enough to its peers.
    pub(super) fn readiness(&self) -> Result<(), Problem> {
        // In this order, so that a status from before the peers answered is never trusted.
        let awaits_peers = self.validator.awaits_peers();
        let status = self.validator.status();
        if status.halted {
            let detail = "it has seen two messages certified for one nonce, and votes no more";
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "halted", detail));
        }
        if !self.validator.is_running() {
            return Err(LinkError::Stopped.into());
        }
        if self.validator.is_stuck() {
            return Err(Problem::overloaded(STUCK));
        }
        if awaits_peers {
            return Err(Problem::overloaded("it has yet to hear how far its peers have got"));
        }
        if self.validator.joining().is_some() {
            return Err(Problem::overloaded(
                "its peers have pruned what it lacks, so it is taking a snapshot from them",
            ));
        }
        if status.behind > self.ready_within_messages {
            return Err(Problem::overloaded(format!("it is catching up, and has {} messages to go", status.behind)));
        }
        Ok(())
    }

    fn show_readiness(&self) {
        let index = self.validator.network().committee().index_of(&self.validator.address()).unwrap_or_default();
        gauge!("fastset_validator_ready", "validator" => index.to_string()).set(u8::from(self.readiness().is_ok()));
    }
}

#[cfg(test)]
mod tests {
    use fastset_net::Server;
    use fastset_protocol::{Allocation, Genesis, Network, SecretKey};
    use serde_json::Value;
    use tokio::time::timeout;

    use super::*;
    use crate::{
        Limits, Request, Validator,
        http::{HttpLimits, router},
    };

    #[tokio::test]
    async fn a_core_that_hangs_makes_the_validator_unready_until_it_answers_again() {
        let folder = tempfile::tempdir().unwrap();
        let key = SecretKey::from_seed([1; 32]);
        let funds = Allocation { address: key.address(), amount: 1 };
        let network = Network::new(Genesis::new([key.address()], vec![funds])).unwrap();
        let validator = Validator::start(folder.path(), network, key, Limits::default()).unwrap();
        let server = Server::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("{}/health", server.url());
        tokio::spawn(server.serve(router(validator.clone(), &HttpLimits::default()), Default::default()));
        let client = fastset_net::client_builder(None).unwrap().build().unwrap();
        let answer_with = async |status: u16| loop {
            let answer = client.get(&url).send().await.unwrap();
            if answer.status() == status {
                return answer.json::<Value>().await.unwrap();
            }
            sleep(Duration::from_millis(50)).await;
        };
        let patience = Duration::from_secs(60);

        let (release, released) = std::sync::mpsc::channel::<()>();
        crate::InProcess::start_call(&validator, Request::Status, Box::new(move |_| _ = released.recv()));
        let problem = timeout(patience, answer_with(503)).await.unwrap();
        assert_eq!(problem["detail"], STUCK);
        assert_eq!(problem["type"], "about:blank");
        assert_eq!(problem["title"], "Service Unavailable");
        drop(release);
        timeout(patience, answer_with(200)).await.unwrap();
    }
}
