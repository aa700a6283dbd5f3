//! The index's typed queries. Each walks an index, and bounds the rows that it scans.

mod accounts;
mod creations;
mod messages;
mod statistics;
mod walk;

use std::{ops::Range, sync::Arc};

use fastset_protocol::{Address, Digest};
use fastset_setl::Effect;
use fastset_validator::Entry;

pub use self::{
    accounts::{BalancePoint, Balances, Seen, Summary},
    creations::{Creation, CreationFilter},
    messages::{Claim, Feed, Transfer},
    statistics::{Activity, MAX_BUCKETS, Resolution, Totals},
};
use crate::{
    HistoryStart, Index, Log,
    database::{Session, Sql, sql},
    error::{Error, Result},
    follower::{blocking, size_bytes},
    index::{Progress, Shared},
    page::MAX_PAGE_BYTES,
    postings::Hasher,
    write::Stage,
};

/// Counting stops here.
const MAX_COUNT: usize = 10_000;

/// A settled or skipped message, with its place in the index.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settled {
    /// Its sequence number, which is the same on every gateway that shares the index.
    pub seq: u64,
    /// When it settled. It is never before the time of the message before it.
    pub time_ms: u64,
    /// The follower's record of it.
    pub entry: Entry,
}

/// What one message did to one account's native balance. Money that goes round in circles can add up to more than
/// there is, so the sums saturate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// Payments and fees to the account.
    pub received: u128,
    /// Its payments, without the fee.
    pub paid: u128,
    pub fee: u128,
}

impl Settled {
    pub fn flow(&self, account: &Address) -> Flow {
        let mut flow = Flow::default();
        for effect in &self.entry.effects {
            let (Effect::Fee { from, to, amount } | Effect::Transfer { from, to, amount }) = effect else { continue };
            if to == account {
                flow.received = flow.received.saturating_add(*amount);
            }
            if from == account {
                let sum = if matches!(effect, Effect::Fee { .. }) { &mut flow.fee } else { &mut flow.paid };
                *sum = sum.saturating_add(*amount);
            }
        }
        flow
    }
}

/// A count that stops at 10,000, so that it is quick however many there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub value: u64,
    /// Whether there may be more than `value`.
    pub is_capped: bool,
}

impl Count {
    fn capped(found: u64) -> Self {
        Self { value: found.min(MAX_COUNT as u64), is_capped: found > MAX_COUNT as u64 }
    }
}

/// One query's view: a connection, and the sequence numbers that it may show.
///
/// Its statements need no transaction. Rows up to `head` never change, and a merge moves postings atomically. Rows are
/// deleted only once the history's start has passed them.
struct Reader {
    shared: Arc<Shared>,
    start: HistoryStart,
    seeding: Option<Stage>,
    session: Session,
    head: u64,
    hasher: Hasher,
    /// A snapshot that has settled every message up to `head`.
    log: Arc<dyn Log>,
    /// The size of the entries loaded so far.
    loaded_bytes: usize,
}

impl Index {
    /// A view that shows all that the follower holds now.
    async fn reader(&self) -> Result<Reader> {
        self.sync().await?;
        self.unsynced_reader().await
    }

    /// The same, for a list that is complete only once this stage of seeding is over.
    async fn seeded_reader(&self, stage: Stage) -> Result<Reader> {
        let reader = self.reader().await?;
        if reader.seeding.is_some_and(|current| current <= stage) { Err(Error::Seeding) } else { Ok(reader) }
    }

    async fn unsynced_reader(&self) -> Result<Reader> {
        let Progress { failure, hasher, seeding, .. } = self.shared.progress.borrow().clone();
        failure.map_or(Ok(()), Err)?;
        let head = self.position();
        let session = self.shared.database.session().await?;
        let log: Arc<dyn Log> = self.shared.follower.snapshot().into();
        self.shared.note_log_start(&*log)?;
        let start = self.shared.start();
        Ok(Reader { shared: self.shared.clone(), start, seeding, session, head, hasher, log, loaded_bytes: 0 })
    }
}

impl Reader {
    /// The sequence numbers that may be shown.
    fn shown(&self) -> Range<u64> {
        self.start.seq.min(self.head) + 1..self.head + 1
    }

    fn has_room(&self) -> bool {
        self.loaded_bytes < MAX_PAGE_BYTES
    }

    /// Loads messages in the order given, until the page has no more room. The first is loaded whatever its size.
    ///
    /// It fails with [`Error::Pruned`] at a message that the follower has just pruned, and the start is then past that.
    async fn load(&mut self, seqs: &[u64]) -> Result<Vec<Settled>> {
        if seqs.is_empty() {
            return Ok(Vec::new());
        }
        let query = sql!("SELECT seq, id, time_ms FROM messages WHERE seq IN ");
        let mut rows =
            self.session.among(query, seqs, |row| Ok((row.number(0)?, row.digest(1)?, row.number(2)?))).await?;
        rows.sort_unstable();
        let log = self.log.clone();
        let seqs = seqs.to_vec();
        let shared = self.shared.clone();
        let mut loaded_bytes = self.loaded_bytes;
        let loading = blocking(move || {
            let mut loaded = Vec::with_capacity(seqs.len());
            for seq in seqs {
                let Ok(place) = rows.binary_search_by_key(&seq, |row| row.0) else {
                    // Or the database was replaced under a running gateway. The writer mends that.
                    let start = shared.start();
                    return Err(if seq <= start.seq { Error::Pruned(start) } else { Error::Behind });
                };
                let (_, id, time_ms) = rows[place];
                let entry = find_entry(&shared, &*log, seq, &id, time_ms)?;
                loaded_bytes += size_bytes(&entry);
                loaded.push(Settled { seq, time_ms, entry });
                if loaded_bytes >= MAX_PAGE_BYTES {
                    break;
                }
            }
            Ok((loaded, loaded_bytes))
        });
        let (loaded, loaded_bytes) = loading.await?;
        self.loaded_bytes = loaded_bytes;
        Ok(loaded)
    }

    async fn count(&mut self, rows: Sql) -> Result<u64> {
        self.session.number(sql!("SELECT count(*) FROM (").then(rows).push(") AS counted")).await
    }
}

/// The follower's record of an indexed message.
fn find_entry(shared: &Shared, log: &dyn Log, seq: u64, id: &Digest, time_ms: u64) -> Result<Entry> {
    let is_shared = shared.database.is_shared();
    let position = if is_shared { log.position_of(id)? } else { Some(seq - 1) };
    let entry = position.map(|position| log.entry(position)).transpose()?.flatten();
    if let Some(entry) = entry.filter(|entry| entry.id == *id) {
        return Ok(entry);
    }
    match (is_shared, log.start()?.position > 0) {
        (true, true) => {
            shared.raise_start(HistoryStart { seq, time_ms });
            Err(Error::Pruned(shared.start()))
        }
        // The database was replaced, or a snapshot was installed, a moment ago. The writer mends both.
        (true, false) | (false, true) => Err(Error::Behind),
        (false, false) => {
            Err(Error::damaged(format!("message {seq} is not in the follower's log; delete the index to rebuild it")))
        }
    }
}
