//! `fastset bench --lone`: one validator by itself, fed prepared work, on one processor and then on more.

use std::{
    collections::VecDeque,
    path::Path,
    sync::{Arc, mpsc},
    time::Instant,
};

use anyhow::{Context, bail, ensure};
use fastset_protocol::{Allocation, Digest, Genesis, Message, Network, SecretKey, merkle};
use fastset_validator::{
    Answer, Ballot, Certified, InProcess, Limits, Proposal, Reply, Request, Taken, Validator, VoteBatch, Work,
};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::{Args, network::DataFolder};
use crate::output::progress_bar;

const DEFAULT_MESSAGES: u64 = 300_000;
/// All the work is prepared in memory, at about 450 bytes a message.
const MOST_MESSAGES: u64 = 5_000_000;
/// Each request has this many proposals, and the certificates of those of an earlier request.
const REQUEST_MESSAGES: usize = 1000;
/// As from this many gateways.
const REQUESTS_OUT: usize = 4;
/// An account sends again only once its last certificate has been sent.
const LEAST_ACCOUNTS: usize = 2 * REQUESTS_OUT * REQUEST_MESSAGES;

#[derive(Serialize)]
pub struct Report {
    messages: u64,
    accounts: u32,
    runs: Vec<Run>,
}

#[derive(Serialize)]
struct Run {
    processors: usize,
    /// Each is voted for and settled, from the bytes of the request to those of the reply.
    messages_per_second: u64,
    /// Against the run on one processor.
    speedup: f64,
}

impl Report {
    pub fn print(&self) {
        say!("One validator voted for and settled {} messages in each run", self.messages);
        for Run { processors, messages_per_second, speedup } in &self.runs {
            say!(
                "Processors {processors:<3} {messages_per_second} messages a second, {speedup:.2} times the first run"
            );
        }
    }
}

pub fn measure(args: &Args, stop: &CancellationToken) -> anyhow::Result<Report> {
    let messages = args.messages.unwrap_or(DEFAULT_MESSAGES);
    ensure!(messages <= MOST_MESSAGES, "--lone prepares its work in memory: ask for at most {MOST_MESSAGES} messages");
    ensure!(args.accounts as usize >= LEAST_ACCOUNTS, "--lone needs at least {LEAST_ACCOUNTS} accounts");
    let folder = DataFolder::new(args.data.clone())?;
    let prepared = Prepared::new(args, messages as usize, stop)?;
    let mut runs: Vec<Run> = Vec::new();
    for processors in processor_counts() {
        let store = folder.path().join(format!("on-{processors}"));
        // The validator's threads inherit the processors of the thread that starts them.
        let run = || confine_to(processors).and_then(|()| prepared.feed(&store, stop));
        let seconds = std::thread::scope(|scope| scope.spawn(run).join()).ok().context("the run panicked")??;
        let messages_per_second = (messages as f64 / seconds) as u64;
        let first = runs.first().map_or(messages_per_second, |run| run.messages_per_second);
        runs.push(Run { processors, messages_per_second, speedup: messages_per_second as f64 / first as f64 });
    }
    Ok(Report { messages, accounts: args.accounts, runs })
}

/// 1, 2, 4 and so on, and then all. Only on Linux can it be fewer than all.
fn processor_counts() -> Vec<usize> {
    let all = std::thread::available_parallelism().map_or(1, usize::from);
    let fewer = (0..).map(|power| 1 << power).take_while(|&count| count < all && cfg!(target_os = "linux"));
    fewer.chain([all]).collect()
}

#[cfg(target_os = "linux")]
fn confine_to(processors: usize) -> anyhow::Result<()> {
    use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
    let allowed = sched_getaffinity(None)?;
    let mut chosen = CpuSet::new();
    (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(processors).for_each(|cpu| chosen.set(cpu));
    Ok(sched_setaffinity(None, &chosen)?)
}

#[cfg(not(target_os = "linux"))]
fn confine_to(_: usize) -> anyhow::Result<()> {
    Ok(())
}

struct Prepared {
    network: Network,
    key: SecretKey,
    /// As they would arrive from gateways.
    requests: Vec<Vec<u8>>,
    messages: usize,
}

impl Prepared {
    /// The benchmark holds every key, so it can sign the other validators' votes beforehand.
    fn new(args: &Args, messages: usize, stop: &CancellationToken) -> anyhow::Result<Self> {
        let key = |role: &[u8], index: usize| SecretKey::from_seed(Digest::of_parts(&[role, &index.to_le_bytes()]).0);
        let validators: Vec<_> = (0..args.validators.into()).map(|index| key(b"validator", index)).collect();
        let senders: Vec<_> = (0..args.accounts as usize).map(|index| key(b"sender", index)).collect();
        let funds = senders.iter().map(|sender| Allocation { address: sender.address(), amount: 1 << 40 });
        let network = Network::new(Genesis::new(validators.iter().map(SecretKey::address), funds.collect()))?;
        let propose = |number: usize| {
            let sender = &senders[number % senders.len()];
            let chosen = u64::from_le_bytes(Digest::of(&number.to_le_bytes()).0.as_chunks().0[0]) as usize;
            let claims =
                format!("transfer({}, 1)", senders[if args.hot { 0 } else { chosen % senders.len() }].address());
            let nonce = (number / senders.len()) as u64;
            let message = Message { network: network.id(), account: sender.address(), nonce, time: 0, claims };
            Arc::new(Proposal::from(message.sign(sender)))
        };

        let bar = progress_bar("signing", messages as u64);
        let mut requests = Vec::new();
        let mut certificates = VecDeque::new();
        for first in (0..messages + REQUESTS_OUT * REQUEST_MESSAGES).step_by(REQUEST_MESSAGES) {
            ensure!(!stop.is_cancelled(), "interrupted");
            let proposals: Vec<_> = (first..messages.min(first + REQUEST_MESSAGES)).map(propose).collect();
            bar.inc(proposals.len() as u64);
            certificates.push_back(certify(&network, &validators[1..], &proposals));
            let due = if certificates.len() > REQUESTS_OUT { certificates.pop_front() } else { None };
            requests.push(
                Request::Work(Work { certificates: due.unwrap_or_default(), offers: vec![], proposals }).encode(),
            );
        }
        bar.finish_and_clear();
        Ok(Self { network, key: validators[0].clone(), requests, messages })
    }

    /// Starts a new validator, and gives the seconds that it takes over all the work.
    fn feed(&self, store: &Path, stop: &CancellationToken) -> anyhow::Result<f64> {
        let validator = Validator::start(store, self.network.clone(), self.key.clone(), Limits::default())?;
        let (reply, replies) = mpsc::channel();
        let start = Instant::now();
        for (sent, request) in self.requests.iter().enumerate() {
            ensure!(!stop.is_cancelled(), "interrupted");
            let request = Request::decode(request)?;
            if sent >= REQUESTS_OUT {
                check(replies.recv()??)?;
            }
            let reply = reply.clone();
            validator.start_call(request, Box::new(move |outcome| drop(reply.send(outcome))));
        }
        drop(reply);
        replies.into_iter().try_for_each(|outcome| check(outcome?))?;
        let seconds = start.elapsed().as_secs_f64();
        ensure!(validator.ledger().height()? == self.messages as u64, "not every message has settled");
        tokio::runtime::Builder::new_current_thread().build()?.block_on(validator.shutdown())?;
        Ok(seconds)
    }
}

fn certify(network: &Network, voters: &[SecretKey], proposals: &[Arc<Proposal>]) -> Vec<Arc<Certified>> {
    let leaves: Vec<_> = proposals.iter().map(|proposal| merkle::leaf(&proposal.signed.id(), 0)).collect();
    let quorum = voters.iter().take(network.committee().quorum());
    let batches: Vec<_> = quorum.filter_map(|voter| VoteBatch::sign(&network.id(), leaves.clone(), 0, voter)).collect();
    let certify = |(index, proposal): (u32, &Arc<Proposal>)| {
        let ballots = batches.iter().filter_map(|batch| Ballot::in_batch(batch.clone(), index)).collect();
        Arc::new(Certified { signed: proposal.signed.clone(), round: 0, ballots })
    };
    (0..).zip(proposals).map(certify).collect()
}

/// Encodes a reply as the validator's port would, and fails unless all its answers are good.
fn check(reply: Reply) -> anyhow::Result<()> {
    std::hint::black_box(reply.encode());
    let Reply::Work(done) = reply else { bail!("work got another reply") };
    ensure!(done.certificates.iter().all(|taken| *taken == Taken::Held), "a certificate was not taken");
    let other = done.proposals.iter().find(|answer| !matches!(answer, Answer::Vote(_)));
    other.map_or(Ok(()), |answer| bail!("a message got no vote: {answer:?}"))
}
