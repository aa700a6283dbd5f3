//! `fastset verifier`: a service that signs whatever a command approves.

use std::{cell::Cell, collections::HashMap, ffi::OsString, process::ExitCode, time::Duration};

use anyhow::Context as _;
use fastset_client::wallet::Error;
use fastset_protocol::{Digest, SecretKey};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{
    Context, Options,
    approval::{self, Answer},
    context::Signer,
    cosign, failure, show,
    unsettled::{FollowUp, Unsettled},
};
use crate::serve::signals;

/// The most awaiting messages that are looked at and remembered.
const MAX_AWAITING: usize = 100_000;
/// The most messages decided before the list is read again, so that a flood cannot hold up a new one for long.
const MAX_PASS_MESSAGES: usize = 64;
/// How often the command may time out or be killed on one message.
const MAX_ATTEMPTS: u32 = 3;
/// The pause before another try at a message, which may have been invalid only for a while.
const RETRY_PAUSE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(id = "verifier-args")]
pub struct Args {
    #[command(flatten)]
    signer: Signer,
    /// How long the command may take over one message
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    /// How many copies of the command may run at once. With 1, each sees the state that the last one left
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=64))]
    jobs: u16,
    /// How often to look for new messages
    #[arg(long, value_name = "MS", default_value_t = 500, value_parser = clap::value_parser!(u32).range(10..))]
    interval_ms: u32,
    /// Decide what awaits now, and stop
    #[arg(long)]
    once: bool,
    /// The command. It reads the message and its effects as JSON, and approves by exiting with status 0
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

/// What is remembered of a message that still awaits this verifier.
#[derive(Clone, Copy, Default)]
struct Memory {
    failures: u32,
    /// When to look at it again. With none, it is decided.
    retry_at: Option<Instant>,
}

enum Decision {
    Signed(&'static str),
    Rejected(String),
    Failed(String),
    /// The command was not asked, or the signature not taken.
    Deferred(String),
}

struct Verifier {
    args: Args,
    context: Context,
    key: SecretKey,
    /// The last message that was sent a signature and not then seen to be final, or that the gateway called pruned.
    unsettled: Cell<Option<Digest>>,
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let (key, stop) = (args.signer.key(&context.wallet)?, signals::stop_token()?);
    note!("Verifying as {}", show::account_in_full(&context.book, &key.address()));
    let verifier = Verifier { args, context, key, unsettled: Cell::new(None) };
    let ended = stop.run_until_cancelled(verifier.serve()).await.unwrap_or(Ok(ExitCode::SUCCESS));
    let Some(id) = verifier.unsettled.get() else { return ended };
    crate::output::keep_status();
    match ended {
        Ok(status) if status == ExitCode::FAILURE => Ok(show::UNFINISHED.into()),
        ended => ended.map_err(|error| Unsettled::wrap(error, Some(id), FollowUp::TryAgain)),
    }
}

impl Verifier {
    async fn serve(&self) -> anyhow::Result<ExitCode> {
        let (mut known, mut is_away) = (HashMap::<Digest, Memory>::new(), false);
        let interval = Duration::from_millis(self.args.interval_ms.into());
        loop {
            let listed = match self.list().await {
                Err(error) if error.is_transient() && !self.args.once => {
                    if !std::mem::replace(&mut is_away, true) {
                        note!("Trying again: {}", failure::brief(&error));
                    }
                    sleep(interval.max(error.retry_after().unwrap_or_default())).await;
                    continue;
                }
                listed => listed?,
            };
            is_away = false;
            known = listed.iter().filter_map(|id| Some((*id, *known.get(id)?))).collect();
            let is_due = |memory: &Memory| !self.args.once && memory.retry_at.is_some_and(|at| at <= Instant::now());
            let due = listed.into_iter().filter(|id| known.get(id).is_none_or(is_due));
            let due: Vec<_> = due.take(MAX_PASS_MESSAGES).collect();
            if due.is_empty() && self.args.once {
                let is_undecided = known.values().any(|memory| memory.retry_at.is_some());
                return Ok(if is_undecided { ExitCode::FAILURE } else { ExitCode::SUCCESS });
            } else if due.is_empty() {
                sleep(interval).await;
            }
            let decisions = stream::iter(due).map(async |id| (id, self.decide(&id).await));
            let mut decisions = decisions.buffer_unordered(self.args.jobs.into());
            while let Some((id, decision)) = decisions.next().await {
                self.record(&id, decision?, known.entry(id).or_default());
            }
        }
    }

    async fn list(&self) -> Result<Vec<Digest>, fastset_client::Error> {
        let receipts = self.context.client().awaiting(&cosign::awaiting(self.key.address())).items();
        receipts.take(MAX_AWAITING).map_ok(|receipt| receipt.id).try_collect().await
    }

    async fn decide(&self, id: &Digest) -> anyhow::Result<Decision> {
        let deferred = |error: Error| Decision::Deferred(failure::brief(&error));
        let review = match self.context.session.review(id, self.key.address()).await {
            Ok(review) => review,
            Err(error) => {
                if error.is_pruned() {
                    self.unsettled.set(Some(*id));
                }
                return Ok(deferred(error));
            }
        };
        let input = format!("{}\n", cosign::describe(&review, self.key.address()));
        let answer = approval::ask(&self.args.command, input.as_bytes(), Duration::from_secs(self.args.timeout.into()));
        Ok(match answer.await.with_context(|| format!("cannot run {}", self.args.command[0].display()))? {
            Answer::Approved => {
                let receipt = self.context.session.approve(&review, &self.key, cosign::SETTLE_WAIT).await;
                if !receipt.as_ref().is_ok_and(|receipt| receipt.status.is_final()) {
                    self.unsettled.set(Some(*id));
                }
                receipt.map_or_else(deferred, |receipt| Decision::Signed(receipt.status.as_str()))
            }
            Answer::Rejected(reason) => Decision::Rejected(reason),
            Answer::Failed(reason) => Decision::Failed(reason),
        })
    }

    fn record(&self, id: &Digest, decision: Decision, memory: &mut Memory) {
        memory.failures += u32::from(matches!(decision, Decision::Failed(_)));
        let (word, detail, is_decided) = match decision {
            Decision::Signed(status) => ("signed", status.to_owned(), true),
            Decision::Rejected(reason) => ("rejected", reason, true),
            Decision::Failed(reason) => ("failed", reason, memory.failures >= MAX_ATTEMPTS),
            Decision::Deferred(reason) => ("deferred", reason, false),
        };
        memory.retry_at = (!is_decided).then(|| Instant::now() + RETRY_PAUSE);
        if self.context.json {
            show::json(&json!({"id": id, "decision": word, "detail": detail}));
        } else {
            say!("{word} {id}: {}", show::one_line(&detail));
        }
    }
}
