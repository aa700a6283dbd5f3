//! The writer: one task that copies the follower's log into the index.
//!
//! On PostgreSQL every gateway runs one, over a log in its own order. Each commit holds the index's lock, passes
//! over messages that are there already, numbers the rest, and saves the writer's place. So there is no leader to
//! elect, and a writer that dies leaves neither a gap nor a duplicate. The merged order is one that the messages
//! could have settled in, since each comes after all that preceded it in the log of the writer that added it.

mod activity;
mod bookmark;
mod facts;
mod gap;
mod held;
mod known;
mod rows;
mod seed;

use std::{sync::Arc, time::Duration};

use fastset_protocol::Digest;
use fastset_validator::LogStart;
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

pub(crate) use self::seed::{Seed, Stage};
use self::{
    bookmark::Bookmark,
    facts::{Batch, Tokens},
    known::Known,
};
use crate::{
    HistoryStart, Location, Log,
    counters::{Counter, Counters},
    database::{Session, Store, sql},
    error::{Error, Result},
    follower::blocking,
    histories,
    index::{self, Progress, Shared},
    postings::Hasher,
    queue::finish_flights,
};

/// The longest that a message waits for a commit when nobody is waiting for it.
const MAX_COMMIT_GAP: Duration = Duration::from_millis(200);
/// For streams, the writer rests this many times as long as its last commit took.
const REST_FOR_STREAMS: u32 = 9;
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// How soon to look again for a message that another gateway has indexed and the follower lacks.
const HELD_PAUSE: Duration = Duration::from_millis(5);

/// Sizes that tests shrink, so that a few messages go through every path. An index must keep those it was made with.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The most messages in a commit.
    pub batch_messages: usize,
    /// How many postings a new run takes.
    pub run_postings: u64,
    /// How many runs are merged into one.
    pub merged_runs: u64,
    /// How many hashes of new accounts and holdings gather in memory before SQLite gets them.
    pub unwritten_hashes: usize,
    /// The cache of known hashes has this many sets of four.
    pub cached_sets: usize,
    pub dropped_term_bits: u32,
    /// For a new index, in place of a random one, so that a test can be repeated.
    pub salt: Option<u64>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            batch_messages: 8192,
            run_postings: 1 << 17,
            merged_runs: 32,
            unwritten_hashes: 100_000,
            cached_sets: 1 << 19,
            dropped_term_bits: 0,
            salt: None,
        }
    }
}

/// All of its fields are read afresh after any failure, as a commit that seemed to fail may have gone through.
pub(crate) struct Writer {
    shared: Arc<Shared>,
    location: Location,
    tuning: Tuning,
    hasher: Hasher,
    bookmark: Bookmark,
    head: u64,
    /// The start of the follower's log when it was last found to have no gap.
    log_start: LogStart,
    /// The log's checksum at the bookmark, if that was the log's end.
    checksum: Option<Digest>,
    seed: Option<Seed>,
    next_seed_at: Instant,
    known: Known,
    tokens: Tokens,
    last_commit_at: Instant,
    last_commit_took: Duration,
}

impl Writer {
    /// Checks the database, sets it up if it is new, and finds where in the follower's log to go on from.
    pub(crate) async fn attach(shared: Arc<Shared>, location: Location, tuning: Tuning) -> Result<Self> {
        let (database, network) = (&shared.database, shared.follower.network());
        if database.is_shared() {
            database.migrate(Store::Queue, network.id()).await?;
        }
        database.migrate(Store::Index, network.id()).await?;
        let mut transaction = database.transaction(Store::Index).await?;
        histories::create(&mut transaction).await?;
        let mut bookmark = Bookmark::find(&mut transaction, &location, shared.follower.snapshot()).await?;
        let mut counters = Counters::load(&mut transaction).await?;
        let is_new = counters.get(Counter::Salt) == 0;
        if is_new {
            counters.set(Counter::Salt, tuning.salt.map_or_else(bookmark::random, Ok)?);
        }
        let hasher = Hasher { salt: counters.get(Counter::Salt), dropped_bits: tuning.dropped_term_bits };
        let mut known = Known::load(&mut transaction, &counters, hasher, &tuning).await?;
        if is_new {
            rows::add_genesis(&mut transaction, &mut counters, &mut known, hasher, network.genesis()).await?;
        }
        let head = counters.get(Counter::Messages);
        let (start, seed) = histories::load(&mut transaction, bookmark.name).await?;
        let pruned = HistoryStart { seq: counters.get(Counter::Pruned), time_ms: counters.get(Counter::PrunedTimeMs) };
        let start = start.or_later(pruned);
        histories::save_start(&mut transaction, bookmark.name, start).await?;
        let is_level = !database.is_shared() || held::is_level(&counters, bookmark.position);
        bookmark.held = if is_level { head } else { bookmark.held.max(start.seq) };
        counters.save(&mut transaction).await?;
        transaction.commit().await?;

        shared.start.send_replace(start);
        // The first step looks for a gap, whether or not anything has settled.
        shared.wanted.notify_one();
        Ok(Self {
            shared,
            location,
            tuning,
            hasher,
            bookmark,
            head,
            log_start: LogStart::default(),
            checksum: None,
            seed,
            next_seed_at: Instant::now(),
            known,
            tokens: Tokens::default(),
            last_commit_at: Instant::now(),
            last_commit_took: Duration::ZERO,
        })
    }

    pub(crate) async fn run(mut self, mut stopped: watch::Receiver<bool>) {
        let mut height = self.shared.height.clone();
        loop {
            tokio::select! {
                biased;
                _ = stopped.changed() => return,
                () = self.wait_for_work(&mut height) => {}
            }
            if let Err(failure) = self.step().await {
                tracing::error!("the index cannot be written, and will be tried again: {failure}");
                tokio::select! {
                    _ = stopped.changed() => return,
                    writer = self.attach_again(failure) => self = writer,
                }
                tracing::info!("the index can be written again");
            }
        }
    }

    async fn attach_again(&self, mut failure: Error) -> Self {
        loop {
            // Readers need not tell a database that was replaced from one that is away: both are for the operator.
            let shown = if failure.is_temporary() { failure } else { Error::Unavailable(failure.to_string()) };
            self.shared.progress.send_modify(|progress| progress.failure = Some(shown));
            sleep(RETRY_PAUSE).await;
            let attempt = async {
                let mut writer = Self::attach(self.shared.clone(), self.location.clone(), self.tuning).await?;
                writer.checksum = self.checksum.filter(|_| writer.bookmark.mark == self.bookmark.mark);
                // A full disk lets the writer attach, so only a step shows that the failure is over.
                writer.step().await.map(|()| writer)
            };
            match attempt.await {
                Ok(writer) => return writer,
                Err(error) => failure = error,
            }
        }
    }

    /// Lets messages gather, as a large commit costs far less for each, unless a reader is waiting.
    async fn wait_for_work(&self, height: &mut watch::Receiver<u64>) {
        let Bookmark { position, held, .. } = self.bookmark;
        let is_shared = self.shared.database.is_shared();
        let gathered = async {
            reach(height, position + 1).await;
            let has_streams = self.shared.newest.receiver_count() > 0;
            let rest = if has_streams { self.last_commit_took * REST_FOR_STREAMS } else { MAX_COMMIT_GAP };
            tokio::select! {
                () = sleep_until(self.last_commit_at + rest.min(MAX_COMMIT_GAP)) => {}
                () = reach(height, position + self.tuning.batch_messages as u64) => {}
            }
        };
        tokio::select! {
            () = gathered => {}
            () = self.shared.wanted.notified() => {}
            // Nothing says when another gateway writes, or when the database goes away.
            () = sleep(MAX_COMMIT_GAP), if is_shared => {}
            () = sleep_until(self.next_seed_at), if self.seed.is_some() => {}
        }
        if held < self.head && *height.borrow() <= position {
            tokio::time::timeout(HELD_PAUSE, reach(height, position + 1)).await.ok();
        }
    }

    async fn step(&mut self) -> Result<()> {
        let log: Arc<dyn Log> = self.shared.follower.snapshot().into();
        self.mind_gap(&log).await?;
        let height = log.height()?;
        if height > self.bookmark.position {
            let started = Instant::now();
            let batch = self.gather(log.clone()).await?;
            let is_cut_short = self.bookmark.position + (batch.messages.len() as u64) < height;
            self.commit(batch).await?;
            self.last_commit_took = started.elapsed();
            self.last_commit_at = Instant::now();
            metrics::histogram!("fastset_index_commit_seconds").record(self.last_commit_took);
            if is_cut_short {
                self.shared.wanted.notify_one();
            }
        } else if self.shared.database.is_shared() {
            let mut session = self.shared.database.session().await?;
            self.bookmark.check(&mut session).await?;
            self.head = index::head(&mut session).await?;
        }
        self.checksum = (self.bookmark.position == height).then(|| log.checksum(height)).transpose()?;
        self.advance_held().await?;
        self.publish();
        if let Some(seed) = self.seed
            && self.bookmark.position == height
            && self.next_seed_at <= Instant::now()
        {
            self.seed_page(log, seed).await?;
            self.publish();
        }
        Ok(())
    }

    async fn gather(&mut self, log: Arc<dyn Log>) -> Result<Batch> {
        let mut tokens = std::mem::take(&mut self.tokens);
        let (from, limit, hasher) = (self.bookmark.position, self.tuning.batch_messages, self.hasher);
        let gathered = blocking(move || Ok((Batch::gather(&*log, from, limit, hasher, &mut tokens)?, tokens)));
        let (batch, tokens) = gathered.await?;
        self.tokens = tokens;
        Ok(batch)
    }

    async fn commit(&mut self, batch: Batch) -> Result<()> {
        let mut transaction = self.shared.database.transaction(Store::Index).await?;
        let from = self.bookmark.position;
        self.checksum = None;
        self.bookmark.advance(&mut transaction, batch.messages.len() as u64, batch.mark).await?;
        let mut counters = Counters::load(&mut transaction).await?;
        let mut activity = activity::Buckets::default();
        batch.messages.iter().for_each(|message| activity.add_latency(message));
        let mut messages = batch.messages;
        if transaction.is_shared() {
            let repeats = counters.get(Counter::RepeatsBelow).saturating_sub(from).min(messages.len() as u64);
            messages.drain(..repeats as usize);
            keep_new(&mut transaction, &mut messages).await?;
            let lanes: Vec<_> = messages.iter().map(|message| (message.account, message.nonce + 1)).collect();
            finish_flights(&mut transaction, &lanes).await?;
        }
        let (before_ms, count) = (counters.get(Counter::TimeMs), messages.len() as u64);
        let was_level = self.bookmark.held == counters.get(Counter::Messages);
        let mut rows = rows::Rows::new(&mut counters, self.hasher);
        for message in messages {
            activity.add_message(rows.add(message));
        }
        rows.write(&mut transaction, &mut self.known, &self.tuning).await?;
        activity.write(&mut transaction, before_ms..counters.get(Counter::TimeMs)).await?;
        self.head = counters.get(Counter::Messages);
        if was_level || held::is_level(&counters, self.bookmark.position) {
            self.bookmark.held = self.head;
        }
        counters.save(&mut transaction).await?;
        transaction.commit().await?;
        metrics::counter!("fastset_index_messages_total").increment(count);
        Ok(())
    }

    pub(crate) fn publish(&self) {
        let Bookmark { name, position, held, .. } = self.bookmark;
        // Without a checksum, only the last indexed entry can show that the log has no gap.
        self.shared.follower.keep_log_from(position.saturating_sub(u64::from(self.checksum.is_none())));
        let seeding = self.seed.map(|seed| seed.stage);
        let progress = Progress { name, position, head: self.head, held, hasher: self.hasher, seeding, failure: None };
        // `newest` goes first, so that a reader who has waited for `progress` finds it no older.
        self.shared.newest.send_if_modified(|newest| std::mem::replace(newest, held) != held);
        self.shared.progress.send_replace(progress);
        metrics::gauge!("fastset_index_position").set(held as f64);
    }
}

/// Waits until the follower's log is `length` long. A follower that has stopped never gets there.
async fn reach(height: &mut watch::Receiver<u64>, length: u64) {
    if height.wait_for(|height| *height >= length).await.is_err() {
        std::future::pending().await
    }
}

/// Drops the messages that another gateway has indexed.
async fn keep_new(transaction: &mut Session, messages: &mut Vec<facts::Facts>) -> Result<()> {
    let ids: Vec<_> = messages.iter().map(|message| message.id).collect();
    let mut present =
        transaction.among(sql!("SELECT id FROM messages WHERE id IN "), &ids, |row| row.digest(0)).await?;
    present.sort_unstable();
    messages.retain(|message| present.binary_search(&message.id).is_err());
    Ok(())
}
