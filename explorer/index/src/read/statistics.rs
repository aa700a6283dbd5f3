//! Totals, and throughput and latency over time.

use fastset_protocol::Kind;

use crate::{
    Index, MessageKind,
    counters::{Counter, Counters},
    database::{Row, sql},
    error::Result,
};

/// How many buckets of each width are kept.
pub const MAX_BUCKETS: usize = 360;

/// Counts over the whole history. Those of effects and votes cover only the `indexed` messages.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Skipped ones included.
    pub messages: u64,
    /// How many of them the index has seen, pruned ones included. It has not seen those of a snapshot.
    pub indexed: u64,
    /// Whether the counts of accounts, contracts, instances and templates are still short, as they are being seeded.
    pub is_seeding: bool,
    pub skipped: u64,
    pub transfers: u64,
    pub calls: u64,
    pub claims: u64,
    /// Users, contracts and instances that genesis funds or a message has touched.
    pub accounts: u64,
    pub contracts: u64,
    pub instances: u64,
    pub templates: u64,
    /// For each validator, in the committee's order, how many messages' certificates hold its vote.
    pub votes: Vec<u64>,
}

/// The width of a bucket of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resolution {
    Second,
    Minute,
    Hour,
}

impl Resolution {
    pub(crate) const ALL: [Self; 3] = [Self::Second, Self::Minute, Self::Hour];

    pub fn width_ms(self) -> u64 {
        [1000, 60_000, 3_600_000][self as usize]
    }

    pub(crate) fn start_of(self, time_ms: u64) -> u64 {
        time_ms - time_ms % self.width_ms()
    }
}

/// What settled in one bucket of time. Latency runs from a gateway's receiving a message to its follower's settling
/// it, so it is known only for messages sent through a gateway that writes this index.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Activity {
    pub start_ms: u64,
    pub messages: u64,
    pub mean_latency_ms: Option<f64>,
    pub max_latency_ms: Option<u64>,
}

impl Index {
    pub async fn totals(&self) -> Result<Totals> {
        let mut reader = self.reader().await?;
        let counters = Counters::load(&mut reader.session).await?;
        let indexed = counters.get(Counter::Messages).saturating_sub(counters.get(Counter::Unused));
        let validators = 0..self.shared.follower.network().committee().size();
        Ok(Totals {
            messages: if reader.start.is_whole() { indexed } else { reader.log.height()? },
            indexed,
            is_seeding: reader.seeding.is_some(),
            skipped: counters.get(Counter::Effects(MessageKind::Skipped)),
            transfers: counters.get(Counter::Effects(MessageKind::Transfer)),
            calls: counters.get(Counter::Effects(MessageKind::Call)),
            claims: counters.get(Counter::Effects(MessageKind::Claim)),
            accounts: counters.get(Counter::Accounts),
            contracts: counters.get(Counter::Created(Kind::Contract)),
            instances: counters.get(Counter::Created(Kind::Instance)),
            templates: counters.get(Counter::Created(Kind::Template)),
            votes: validators.map(|validator| counters.get(Counter::Votes(validator))).collect(),
        })
    }

    /// The last `buckets` buckets, at most [`MAX_BUCKETS`], oldest first. The last is the one that `now_ms` is in.
    pub async fn activity(&self, resolution: Resolution, buckets: usize, now_ms: u64) -> Result<Vec<Activity>> {
        let (width_ms, last_ms) = (resolution.width_ms(), resolution.start_of(now_ms));
        let first_ms = last_ms.saturating_sub((buckets.clamp(1, MAX_BUCKETS) as u64 - 1) * width_ms);
        let query = "SELECT start_ms, messages, timed, total_latency_ms, max_latency_ms FROM activity
                     WHERE width_ms = ? AND start_ms >= ? AND start_ms <= ? ORDER BY start_ms";
        let busy = self.reader().await?.session.all(sql!(query, width_ms, first_ms, last_ms), read_activity).await?;
        let bucket = |start_ms| match busy.binary_search_by_key(&start_ms, |bucket| bucket.start_ms) {
            Ok(place) => busy[place],
            Err(_) => Activity { start_ms, ..Activity::default() },
        };
        Ok((first_ms..=last_ms).step_by(width_ms as usize).map(bucket).collect())
    }
}

fn read_activity(row: &Row) -> Result<Activity> {
    let (timed, total_latency_ms, max_latency_ms) = (row.number(2)?, row.number(3)?, row.number(4)?);
    Ok(Activity {
        start_ms: row.number(0)?,
        messages: row.number(1)?,
        mean_latency_ms: (timed > 0).then(|| total_latency_ms as f64 / timed as f64),
        max_latency_ms: (timed > 0).then_some(max_latency_ms),
    })
}
