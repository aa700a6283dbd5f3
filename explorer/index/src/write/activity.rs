//! Adds one commit's messages to the buckets of throughput and latency.

use std::{collections::BTreeMap, ops::Range};

use super::facts::Facts;
use crate::{
    MAX_BUCKETS, Resolution,
    database::{Session, sql},
    error::Result,
};

#[derive(Clone, Copy, Default)]
struct Bucket {
    messages: u64,
    timed: u64,
    total_latency_ms: u64,
    max_latency_ms: u64,
}

impl Bucket {
    fn add(&mut self, other: Self) {
        self.messages += other.messages;
        self.timed += other.timed;
        self.total_latency_ms += other.total_latency_ms;
        self.max_latency_ms = self.max_latency_ms.max(other.max_latency_ms);
    }
}

/// Buckets of a second, by their start.
#[derive(Default)]
pub(super) struct Buckets(BTreeMap<u64, Bucket>);

impl Buckets {
    pub(super) fn add_message(&mut self, time_ms: u64) {
        self.at(time_ms).messages += 1;
    }

    /// Latency is added apart from the message, as the gateway that knows it may not be the first to index it.
    pub(super) fn add_latency(&mut self, message: &Facts) {
        if let Some(latency_ms) = message.latency_ms {
            let sample = Bucket { messages: 0, timed: 1, total_latency_ms: latency_ms, max_latency_ms: latency_ms };
            self.at(message.settled_at_ms).add(sample);
        }
    }

    fn at(&mut self, time_ms: u64) -> &mut Bucket {
        self.0.entry(Resolution::Second.start_of(time_ms)).or_default()
    }

    /// Writes the buckets. Once a minute of the index's time, which this commit moves over `elapsed_ms`, it also
    /// drops those that are too old to be asked for.
    pub(super) async fn write(self, transaction: &mut Session, elapsed_ms: Range<u64>) -> Result<()> {
        let mut buckets = BTreeMap::<(u64, u64), Bucket>::new();
        for (time_ms, bucket) in self.0 {
            for resolution in Resolution::ALL {
                buckets.entry((resolution.width_ms(), resolution.start_of(time_ms))).or_default().add(bucket);
            }
        }
        let rows = buckets.into_iter().map(|((width_ms, start_ms), bucket)| {
            [width_ms, start_ms, bucket.messages, bucket.timed, bucket.total_latency_ms, bucket.max_latency_ms]
                .map(Into::into)
        });
        let add = "ON CONFLICT (width_ms, start_ms) DO UPDATE SET
            messages = activity.messages + excluded.messages,
            timed = activity.timed + excluded.timed,
            total_latency_ms = activity.total_latency_ms + excluded.total_latency_ms,
            max_latency_ms = CASE WHEN excluded.max_latency_ms > activity.max_latency_ms
                             THEN excluded.max_latency_ms ELSE activity.max_latency_ms END";
        transaction.insert("activity", rows.collect(), add).await?;
        if Resolution::Minute.start_of(elapsed_ms.start) != Resolution::Minute.start_of(elapsed_ms.end) {
            for width_ms in Resolution::ALL.map(Resolution::width_ms) {
                let oldest_ms = elapsed_ms.end.saturating_sub((MAX_BUCKETS as u64 + 1) * width_ms);
                transaction
                    .run(sql!("DELETE FROM activity WHERE width_ms = ? AND start_ms < ?", width_ms, oldest_ms))
                    .await?;
            }
        }
        Ok(())
    }
}
