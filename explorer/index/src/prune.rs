//! The pruner: it follows the start of the follower's log, and deletes the messages that no gateway shows any more.
//!
//! It runs beside the writer, in small transactions with rests between them. Accounts, creations and holdings stay,
//! as they are state. The buckets of activity are bounded by the writer.

use std::{sync::Arc, time::Duration};

use fastset_validator::LogStart;
use tokio::time::{Instant, sleep};

use crate::{
    HistoryStart, Log, Tuning,
    counters::{Counter, Counters},
    database::{Session, Store, sql},
    error::Result,
    follower::blocking,
    histories,
    index::Shared,
    postings::{self, Key},
    start::{SharedMessage, first_before_start},
};

/// How often the follower's start is looked at.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// How often a gateway says that it still uses the index, and looks whether others still do.
const RENEW_EVERY: Duration = Duration::from_secs(10);
/// Postings are not in the order of their messages, so deleting any means reading all. That is done once the dead
/// ones are this fraction of the live ones.
const LIVE_PER_DEAD_POSTING: u64 = 4;
/// Gateways settle in slightly different orders, so each probe of a shared index looks at this many messages.
const PROBE_MESSAGES: u64 = 256;

pub(crate) struct Pruner {
    shared: Arc<Shared>,
    /// The most rows that one transaction looks at.
    step_rows: usize,
    log_start: LogStart,
    saved_start: HistoryStart,
    renewed_at: Instant,
    work: Option<Work>,
}

/// What is left to delete.
#[derive(Clone, Copy)]
enum Work {
    Messages,
    /// The postings after this one, of the messages up to `pruned`.
    Postings {
        after: Key,
        pruned: u64,
    },
}

impl Pruner {
    pub(crate) fn new(shared: Arc<Shared>, tuning: &Tuning) -> Self {
        Self {
            shared,
            step_rows: tuning.batch_messages,
            log_start: LogStart::default(),
            saved_start: HistoryStart::default(),
            renewed_at: Instant::now(),
            work: None,
        }
    }

    /// It never returns, and may be dropped at any moment.
    pub(crate) async fn run(mut self) {
        loop {
            let started = Instant::now();
            // The writer reports a database that is away.
            let stepped = self.step().await.inspect_err(|error| tracing::debug!(%error, "cannot prune the index"));
            sleep(if stepped.is_ok() && self.work.is_some() { started.elapsed() } else { LOOK_EVERY }).await;
        }
    }

    async fn step(&mut self) -> Result<()> {
        self.follow_log().await?;
        let start = self.shared.start();
        let is_renewed = self.shared.database.is_shared() && self.renewed_at.elapsed() >= RENEW_EVERY;
        if start != self.saved_start || is_renewed {
            let is_pruned = self.agree_on_bound(start).await?;
            self.work = self.work.or(is_pruned.then_some(Work::Messages));
            self.saved_start = start;
            self.renewed_at = Instant::now();
        }
        let Some(work) = self.work else { return Ok(()) };
        let mut transaction = self.shared.database.unlocked_transaction().await?;
        let rest = self.delete(&mut transaction, work).await?;
        transaction.commit().await?;
        self.work = rest;
        Ok(())
    }

    /// Moves the history's start past what the follower has pruned.
    async fn follow_log(&mut self) -> Result<()> {
        let log: Arc<dyn Log> = self.shared.follower.snapshot().into();
        let log_start = log.start()?;
        if log_start != self.log_start {
            self.shared.note_log_start(&*log)?;
            if self.shared.database.is_shared() {
                self.bisect(&log, log_start).await?;
            }
            self.log_start = log_start;
            // The entry that marks the writer's place may be gone.
            self.shared.wanted.notify_one();
        }
        Ok(())
    }

    /// Finds the last message of a shared index that the follower has pruned. A reader finds any that this misses.
    async fn bisect(&self, log: &Arc<dyn Log>, log_start: LogStart) -> Result<()> {
        let mut low = self.shared.start().seq;
        let mut high = *self.shared.newest.borrow();
        while low < high {
            let middle = low + (high - low).saturating_sub(PROBE_MESSAGES) / 2;
            let probe = sql!("WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?", middle, high, PROBE_MESSAGES);
            let probe = SharedMessage::select().then(probe);
            let mut messages = self.shared.database.session().await?.all(probe, SharedMessage::read).await?;
            messages.reverse();
            let log = log.clone();
            match blocking(move || first_before_start(&*log, &messages)).await? {
                Some(start) => {
                    self.shared.raise_start(start.or_later(HistoryStart { seq: 0, time_ms: log_start.time_ms }));
                    low = start.seq;
                }
                None => high = middle,
            }
        }
        Ok(())
    }

    /// Saves this gateway's start, and sets how far rows may be deleted. It tells whether that is any way at all.
    async fn agree_on_bound(&self, start: HistoryStart) -> Result<bool> {
        let progress = self.shared.progress.borrow().clone();
        let mut transaction = self.shared.database.transaction(Store::Index).await?;
        let mut counters = Counters::load(&mut transaction).await?;
        // The writer has yet to get past a snapshot, or to begin an index that was replaced.
        let is_early = start.seq > counters.get(Counter::Messages) || progress.failure.is_some();
        if is_early {
            transaction.roll_back().await?;
            return Err(crate::Error::Behind);
        }
        histories::save_start(&mut transaction, progress.name, start).await?;
        let mut bound = start;
        // Half way through this gateway's log, no difference of order can reach a message that is deleted.
        let mut repeats_below = self.log_start.position.midpoint(progress.position);
        if transaction.is_shared() {
            for member in histories::members(&mut transaction).await? {
                let kept = if member.is_seeding { HistoryStart::default() } else { member.start };
                bound = if kept.seq < bound.seq { kept } else { bound };
                repeats_below = repeats_below.min(member.position);
            }
        }
        if bound.seq > counters.get(Counter::Pruned) {
            counters.set(Counter::Pruned, bound.seq);
            counters.set(Counter::PrunedTimeMs, bound.time_ms);
            counters.set(Counter::RepeatsBelow, repeats_below.max(counters.get(Counter::RepeatsBelow)));
        }
        let is_pruned = counters.get(Counter::Pruned) > 0;
        counters.save(&mut transaction).await?;
        transaction.commit().await?;
        Ok(is_pruned)
    }

    /// Does a step of the work, and says what is left.
    async fn delete(&self, transaction: &mut Session, work: Work) -> Result<Option<Work>> {
        let mut counters = Counters::load(transaction).await?;
        let bound = counters.get(Counter::Pruned);
        let Work::Postings { after, pruned } = work else {
            let oldest =
                "DELETE FROM messages WHERE seq IN (SELECT seq FROM messages WHERE seq <= ? ORDER BY seq LIMIT ?)";
            if transaction.run(sql!(oldest, bound, self.step_rows)).await? > 0 {
                return Ok(Some(Work::Messages));
            }
            let dead = bound.saturating_sub(counters.get(Counter::PrunedPostings));
            let live = counters.get(Counter::Messages).saturating_sub(bound);
            let is_due = dead > live / LIVE_PER_DEAD_POSTING;
            return Ok(is_due.then_some(Work::Postings { after: Key::default(), pruned: bound }));
        };
        if let Some(after) = postings::prune(transaction, after, bound, self.step_rows).await? {
            return Ok(Some(Work::Postings { after, pruned }));
        }
        counters.set(Counter::PrunedPostings, pruned.min(bound));
        counters.save(transaction).await?;
        // The bound may have moved meanwhile.
        Ok(Some(Work::Messages))
    }
}
