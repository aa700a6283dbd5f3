//! The figures of one run.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::{
    Args,
    join::Joins,
    load::{Load, STRETCH_MESSAGES},
};

#[derive(Serialize)]
pub struct Report {
    /// Transfers, from the first signature until every validator and the index hold every message.
    settled_per_second: u64,
    messages_per_second: u64,
    /// The messages a second that checking senders' signatures alone would allow on this machine.
    limit_per_second: u64,
    /// Of one message on the idle network, or with a fixed rate, of the messages sent at that rate.
    latency_p50_ms: f64,
    latency_p99_ms: f64,
    /// Of the timed requests. Without a fixed rate, these mostly measure the queue that the benchmark keeps full.
    loaded_p50_ms: f64,
    loaded_p99_ms: f64,
    pub messages: u64,
    seconds: f64,
    resent_requests: u64,
    messages_per_second_by_100000: Vec<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_memory_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_bytes_per_message: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restart_seconds: Option<f64>,
    /// With pruning, the mean size of all stores over each stretch as long as the retention.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub disk_bytes_by_retention: Vec<u64>,
    /// At the end of the load.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_checkpoint_age_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub joins: Option<Joins>,
    pub balances_checked: usize,
    pub certificates_checked: usize,
    validators: usize,
    processes: bool,
    accounts: u32,
    token: bool,
    hot: bool,
    transfers_per_message: u32,
    messages_per_request: usize,
    certificates_in_receipts: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    rate: Option<u32>,
}

impl Report {
    pub fn new(
        args: &Args,
        validators: usize,
        checks_per_second: f64,
        idle_us: &Histogram<u64>,
        load: Load,
        took: Duration,
    ) -> Self {
        let ms = |latency_us: &Histogram<u64>, quantile| latency_us.value_at_quantile(quantile) as f64 / 1000.0;
        let latency_us = if args.rate.is_some() { &load.latency_us } else { idle_us };
        let per_second = load.messages as f64 / took.as_secs_f64();
        Self {
            settled_per_second: (per_second * f64::from(args.transfers)) as u64,
            messages_per_second: per_second as u64,
            limit_per_second: checks_per_second as u64 / (validators as u64 + 1),
            latency_p50_ms: ms(latency_us, 0.5),
            latency_p99_ms: ms(latency_us, 0.99),
            loaded_p50_ms: ms(&load.latency_us, 0.5),
            loaded_p99_ms: ms(&load.latency_us, 0.99),
            messages: load.messages,
            seconds: took.as_secs_f64(),
            resent_requests: load.resent_requests,
            messages_per_second_by_100000: load.stretches,
            peak_memory_bytes: None,
            disk_bytes_per_message: None,
            restart_seconds: None,
            disk_bytes_by_retention: Vec::new(),
            last_checkpoint_age_seconds: None,
            joins: None,
            balances_checked: 0,
            certificates_checked: 0,
            validators,
            processes: args.processes,
            accounts: args.accounts,
            token: args.token,
            hot: args.hot,
            transfers_per_message: args.transfers,
            messages_per_request: args.batch(),
            certificates_in_receipts: !args.no_certificates,
            rate: args.rate,
        }
    }

    pub fn print(&self) {
        let Self { settled_per_second, messages, seconds, limit_per_second, latency_p50_ms, latency_p99_ms, .. } = self;
        say!(
            "Settled    {settled_per_second} transfers a second ({messages} messages in {seconds:.1} s, {} validators)",
            self.validators
        );
        let share = 100 * self.messages_per_second / limit_per_second.max(&1);
        say!("Limit      {limit_per_second} messages a second by signature checks alone; this run reached {share}%");
        let load = self.rate.map_or("on the idle network".into(), |rate| format!("at {rate} messages a second"));
        say!("Latency    {latency_p50_ms:.2} ms median, {latency_p99_ms:.2} ms p99, {load}");
        if let [first, .., last] = self.messages_per_second_by_100000[..] {
            say!("Trend      {first} messages a second over the first {STRETCH_MESSAGES}, {last} over the last");
        }
        if let Some(bytes) = self.peak_memory_bytes {
            say!("Memory     {} MiB at its peak", bytes >> 20);
        }
        if let Some((bytes, seconds)) = self.disk_bytes_per_message.zip(self.restart_seconds) {
            say!("Disk       {bytes} bytes a message, over all stores and their journals");
            say!("Restart    {seconds:.2} s after a kill");
        }
        if !self.disk_bytes_by_retention.is_empty() {
            let sizes = Vec::from_iter(self.disk_bytes_by_retention.iter().map(|bytes| (bytes >> 20).to_string()));
            say!("Pruned     {} MiB on disk, over each retention in turn", sizes.join(", "));
        }
        if let Some(seconds) = self.last_checkpoint_age_seconds {
            say!("Checkpoint {seconds} s old at the end");
        }
        if let Some(Joins { from_snapshot, by_replay }) = &self.joins {
            for (how, joined) in [("from a snapshot", from_snapshot), ("by replay", by_replay)] {
                say!(
                    "Joined     {how}: ready in {:.1} s, listing in {:.1} s",
                    joined.ready_seconds,
                    joined.listing_seconds
                );
            }
        }
        say!("Checked    {} balances and {} certificates", self.balances_checked, self.certificates_checked);
    }
}
