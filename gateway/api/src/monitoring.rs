//! A gateway's metrics. Each exists from the start, so that an alert can tell "all is well" from "nothing is known".

use fastset_models::Code;
use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

use crate::Gateway;

const GAUGES: [(&str, &str); 10] = [
    ("fastset_ready", "1 while the gateway's /health succeeds."),
    ("fastset_halted", "1 once two messages have been seen certified for one nonce."),
    ("fastset_follower_height", "Messages that the gateway has settled."),
    ("fastset_follower_behind", "Messages that validators have settled and the gateway has not."),
    ("fastset_checkpoint_time_seconds", "The time of the latest checkpoint that is known, or 0."),
    ("fastset_flights", "Messages on their way to settlement."),
    ("fastset_index_position", "Messages that lists can show."),
    ("fastset_index_lag", "Settled messages that lists cannot show yet."),
    ("fastset_api_waiters", "Open event streams and long polls."),
    ("fastset_api_request_bytes", "Bytes of large requests in progress."),
];

const COUNTERS: [(&str, &str); 2] = [
    ("fastset_settled_total", "Messages that the gateway has settled since it started."),
    ("fastset_index_messages_total", "Messages that this gateway has added to the index since it started."),
];

impl Gateway {
    /// Describes every metric of the API, the proxy and the index, and registers those that have no value yet.
    pub(crate) fn declare_metrics(&self) {
        for (name, help) in GAUGES {
            describe_gauge!(name, help);
            gauge!(name).increment(0);
        }
        for (name, help) in COUNTERS {
            describe_counter!(name, help);
            counter!(name).increment(0);
        }
        describe_gauge!("fastset_validator_reachable", "1 while this validator answers the gateway.");
        for index in 0..self.proxy.network().committee().size() {
            gauge!("fastset_validator_reachable", "validator" => index.to_string()).increment(0);
        }
        describe_counter!("fastset_api_problems_total", "Requests answered with a problem, by its code.");
        for code in Code::ALL {
            counter!("fastset_api_problems_total", "code" => code.as_str()).increment(0);
        }
        describe_counter!("fastset_api_requests_total", "Requests answered, by the class of their status.");
        describe_histogram!("fastset_index_commit_seconds", "The time of one commit to the index.");
        drop(histogram!("fastset_index_commit_seconds"));
    }

    /// Sets the gauges that are read at each scrape, so that they are true even if the part that they watch is stuck.
    pub(crate) fn refresh_metrics(&self) {
        gauge!("fastset_index_lag").set(self.index.lag() as f64);
        gauge!("fastset_api_waiters").set(self.guard.waiters.taken() as f64);
        gauge!("fastset_api_request_bytes").set(self.guard.requests.taken() as f64);
    }
}
