//! Signing and sending the messages, and timing them.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure};
use fastset_models::{Batch, Status};
use hdrhistogram::Histogram;
use reqwest::{StatusCode, header::CONTENT_TYPE};
use serde::Deserialize;
use tokio::task::JoinSet;

use super::{Args, cast::Cast};
use crate::output::progress_bar;

/// A request that is shed or left pending is sent again, this often and at most this many times.
const RESEND_AFTER: Duration = Duration::from_millis(50);
const RESENDS: usize = 600;
/// The rate is recorded for each run of this many messages.
pub const STRETCH_MESSAGES: u64 = 100_000;

/// Microseconds, to three figures.
fn histogram() -> anyhow::Result<Histogram<u64>> {
    Ok(Histogram::new(3)?)
}

pub struct Load {
    pub messages: u64,
    pub resent_requests: u64,
    pub latency_us: Histogram<u64>,
    /// Messages a second, for each full stretch in turn.
    pub stretches: Vec<u64>,
}

/// Of a receipt, only this is decoded. The rest, certificate and all, is read and passed over.
#[derive(Deserialize)]
struct Receipt {
    status: Status,
}

#[derive(Deserialize)]
struct Results {
    results: Vec<Outcome>,
}

#[derive(Deserialize)]
struct Outcome {
    receipt: Option<Receipt>,
    problem: Option<fastset_models::Problem>,
}

pub struct Sender {
    http: reqwest::Client,
    single_url: reqwest::Url,
    batch_url: reqwest::Url,
    cast: Arc<Cast>,
}

impl Sender {
    pub fn new(url: &str, cast: Arc<Cast>, args: &Args) -> anyhow::Result<Self> {
        let route =
            |name| format!("{}/v1/{name}?certificates={}", url.trim_end_matches('/'), !args.no_certificates).parse();
        let http = fastset_net::client_builder(None)?.pool_max_idle_per_host(usize::MAX).build()?;
        Ok(Self { http, single_url: route("messages")?, batch_url: route("batches")?, cast })
    }

    /// Signs one message for each of these accounts, and sends them until all have settled. It gives the resends.
    async fn settle(&self, senders: Range<usize>) -> anyhow::Result<u64> {
        let submissions: Vec<_> = senders.map(|sender| self.cast.next_message(sender)).collect();
        let count = submissions.len();
        let (url, body) = match &submissions[..] {
            [single] => (&self.single_url, serde_json::to_vec(single)?),
            _ => (&self.batch_url, serde_json::to_vec(&Batch { submissions })?),
        };
        let body = axum::body::Bytes::from(body);
        for resends in 0..RESENDS as u64 {
            let response =
                self.http.post(url.clone()).header(CONTENT_TYPE, "application/json").body(body.clone()).send().await?;
            let (status, answer) = (response.status(), response.bytes().await?);
            let settled = match status {
                StatusCode::OK if count > 1 => settled_in(serde_json::from_slice(&answer)?)?,
                StatusCode::OK => usize::from(serde_json::from_slice::<Receipt>(&answer)?.status == Status::Settled),
                StatusCode::ACCEPTED | StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => 0,
                _ => bail!("the gateway answered {status}: {}", String::from_utf8_lossy(&answer)),
            };
            if settled == count {
                return Ok(resends);
            }
            tokio::time::sleep(RESEND_AFTER).await;
        }
        bail!("a request has not settled after {RESENDS} tries")
    }

    /// Times messages that each have the network to themselves, from before signing until the receipt is read.
    pub async fn one_by_one(self: Arc<Self>, count: usize) -> anyhow::Result<Histogram<u64>> {
        let mut latency_us = histogram()?;
        for sender in (0..self.cast.count()).cycle().take(count) {
            // Lets the slowest validator finish with the message before.
            tokio::time::sleep(Duration::from_millis(2)).await;
            let start = Instant::now();
            self.settle(sender..sender + 1).await?;
            latency_us.record(start.elapsed().as_micros() as u64)?;
        }
        Ok(latency_us)
    }

    /// Sends from groups of accounts in turn, each with one request out at a time, as nonces demand.
    pub async fn drive(self: Arc<Self>, args: &Args) -> anyhow::Result<Load> {
        let (batch, start, accounts) = (args.batch(), Instant::now(), self.cast.count());
        let mut idle: VecDeque<_> =
            (0..accounts).step_by(batch).map(|first| first..accounts.min(first + batch)).collect();
        let mut load = Load { messages: 0, resent_requests: 0, latency_us: histogram()?, stretches: Vec::new() };
        let (mut requests, mut sent, mut stretch) = (JoinSet::new(), 0, (0, start));
        let bar = progress_bar("sending", args.messages.unwrap_or(args.seconds * 1000));
        loop {
            // At a fixed rate a late request is timed from when it was due, so that a stall shows in the figures.
            let due = args
                .rate
                .map_or_else(Instant::now, |rate| start + Duration::from_secs_f64(sent as f64 / f64::from(rate)));
            let left = args.messages.map_or(u64::MAX, |messages| messages - sent);
            let is_over = left == 0 || (args.messages.is_none() && due >= start + Duration::from_secs(args.seconds));
            let has_room = !is_over && !idle.is_empty() && (requests.len() + 1) * batch <= args.in_flight as usize;
            let finished = match requests.try_join_next() {
                Some(finished) => finished,
                None if has_room => {
                    // The runtime's timers tick in whole milliseconds, which would be counted as latency.
                    tokio::task::block_in_place(|| std::thread::sleep(due.saturating_duration_since(Instant::now())));
                    let (group, this) = (idle.pop_front().unwrap_or_default(), self.clone());
                    let senders = group.start..group.start + (group.len() as u64).min(left) as usize;
                    sent += senders.len() as u64;
                    requests.spawn(async move {
                        (this.settle(senders.clone()).await, due.elapsed(), senders.len() as u64, group)
                    });
                    continue;
                }
                None => match requests.join_next().await {
                    Some(finished) => finished,
                    None => break,
                },
            };
            let (resends, took, count, group) = finished?;
            (load.resent_requests, load.messages) = (load.resent_requests + resends?, load.messages + count);
            load.latency_us.record_n(took.as_micros() as u64, count)?;
            idle.push_back(group);
            if load.messages / STRETCH_MESSAGES > stretch.0 / STRETCH_MESSAGES {
                load.stretches.push(((load.messages - stretch.0) as f64 / stretch.1.elapsed().as_secs_f64()) as u64);
                stretch = (load.messages, Instant::now());
            }
            bar.set_position(args.messages.map_or(start.elapsed().as_millis() as u64, |_| load.messages));
            if !bar.is_hidden() {
                bar.set_message(format!(
                    "{:.0} messages a second",
                    load.messages as f64 / start.elapsed().as_secs_f64()
                ));
            }
        }
        bar.finish_and_clear();
        ensure!(load.messages > 0, "no message was sent");
        Ok(load)
    }
}

fn settled_in(Results { results }: Results) -> anyhow::Result<usize> {
    let mut problems = results.iter().filter_map(|outcome| outcome.problem.as_ref());
    if let Some(problem) = problems.find(|problem| !matches!(problem.status, 429 | 503)) {
        bail!("the gateway refused a message: {}", problem.detail);
    }
    Ok(results
        .iter()
        .filter_map(|outcome| outcome.receipt.as_ref())
        .filter(|receipt| receipt.status == Status::Settled)
        .count())
}
