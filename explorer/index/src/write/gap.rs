//! Going on when the follower's log no longer follows on from what is indexed, as after a snapshot is installed.
//!
//! The history then starts anew, after a sequence number that no reader has been given. So no number is used twice,
//! and a reader that resumes from before the gap can be told that it has missed something.

use std::{path::PathBuf, sync::Arc};

use fastset_protocol::Digest;
use fastset_validator::LogStart;

use super::{Seed, Stage, Writer, bookmark};
use crate::{
    HistoryStart, Location, Log,
    counters::{Counter, Counters},
    database::{Store, cannot_open, sql},
    error::{Error, Result},
    follower::blocking,
    histories, index,
    membership::{read_name, write_name},
    start::{SharedMessage, first_before_start},
};

/// Holds the position at which a SQLite index last went on after a gap. It outlasts the index, so that one which is
/// rebuilt does not give the numbers before it to other messages.
const GAP_FILE: &str = "index-gap";
/// How many messages of a shared index are compared with the follower at a time.
const SCAN_MESSAGES: usize = 4096;

impl Writer {
    /// Goes past the gap in the follower's log, if there is one. Pruning leaves none, as it stops at the bookmark.
    pub(super) async fn mind_gap(&mut self, log: &Arc<dyn Log>) -> Result<()> {
        let log_start = log.start()?;
        if log_start == self.log_start {
            return Ok(());
        }
        let position = self.bookmark.position;
        let checksum = self.checksum;
        let snapshot = log.clone();
        let reading = blocking(move || {
            let is_pruned_to_bookmark = log_start.position == position && is_same_past(&*snapshot, position, checksum)?;
            Ok((bookmark::mark_at(&*snapshot, position)?, is_pruned_to_bookmark))
        });
        match reading.await? {
            (Some(mark), _) if mark == self.bookmark.mark => {}
            (Some(mark), true) => {
                let mut transaction = self.shared.database.transaction(Store::Index).await?;
                self.bookmark.advance(&mut transaction, 0, mark).await?;
                transaction.commit().await?;
            }
            _ => self.pass_gap(log, log_start).await?,
        }
        self.log_start = log_start;
        Ok(())
    }

    async fn pass_gap(&mut self, log: &Arc<dyn Log>, log_start: LogStart) -> Result<()> {
        let position = self.position_after_gap(log_start, log.height()?)?;
        let snapshot = log.clone();
        let reading = blocking(move || Ok((bookmark::mark_at(&*snapshot, position)?, snapshot.entry(position - 1)?)));
        let (mark, last_passed) = reading.await?;
        let mark = mark.ok_or_else(|| Error::Store(format!("its log lacks entry {}", position - 1)))?;
        let time_ms = log_start.time_ms.max(last_passed.map_or(0, |entry| entry.settled_at_ms));
        let is_shared = self.shared.database.is_shared();
        let in_shared = if is_shared { self.start_in_shared_index(log).await? } else { None };

        let mut transaction = self.shared.database.transaction(Store::Index).await?;
        let mut counters = Counters::load(&mut transaction).await?;
        let head = counters.get(Counter::Messages);
        let start = in_shared.unwrap_or(HistoryStart {
            seq: if is_shared { position.max(head + 1) } else { position },
            time_ms: counters.get(Counter::TimeMs),
        });
        let start = start.or_later(HistoryStart { seq: 0, time_ms });
        self.head = head.max(start.seq);
        counters.add(Counter::Gaps, 1);
        counters.add(Counter::Unused, self.head - head);
        counters.set(Counter::Messages, self.head);
        counters.save(&mut transaction).await?;
        self.bookmark.held = start.seq;
        self.checksum = None;
        self.bookmark.advance(&mut transaction, position - self.bookmark.position, mark).await?;
        self.seed = Some(Seed::first_of(Stage::Code));
        histories::save_start(&mut transaction, self.bookmark.name, start).await?;
        histories::save_seed(&mut transaction, self.bookmark.name, self.seed).await?;
        transaction.commit().await?;

        self.shared.raise_start(start);
        self.publish();
        tracing::info!(position, "the follower lacks the start of the log, so lists are being filled from its state");
        Ok(())
    }

    /// Where to go on in the log. A snapshot can put other entries at positions that were indexed, and those are passed
    /// over. So is one more, which leaves a gap. Installing raises the height, so they all settled before it.
    fn position_after_gap(&self, log_start: LogStart, height: u64) -> Result<u64> {
        let file = self.gap_file();
        let last_gap = file.as_deref().and_then(read_name).filter(|position| *position <= height).unwrap_or(0);
        let position = height.min(self.bookmark.position + 1).max(log_start.position).max(last_gap);
        if position < self.bookmark.position.max(1) {
            return Err(Error::Store("its log has become shorter".into()));
        }
        if let Some(file) = file.filter(|_| position > log_start.position) {
            write_name(&file, position).map_err(|cause| cannot_open(file.display(), cause))?;
        }
        Ok(position)
    }

    fn gap_file(&self) -> Option<PathBuf> {
        match &self.location {
            Location::Folder(folder) => Some(folder.join(GAP_FILE)),
            Location::Postgres { .. } => None,
        }
    }

    /// A start that other gateways' messages give, beyond all that this gateway has shown.
    async fn start_in_shared_index(&self, log: &Arc<dyn Log>) -> Result<Option<HistoryStart>> {
        let held = self.bookmark.held;
        let mut seq = index::head(&mut self.shared.database.session().await?).await?;
        loop {
            let newest = sql!("WHERE seq > ? AND seq <= ? ORDER BY seq DESC LIMIT ?", held, seq, SCAN_MESSAGES);
            let newest = SharedMessage::select().then(newest);
            let messages = self.shared.database.session().await?.all(newest, SharedMessage::read).await?;
            let Some(oldest) = messages.last() else { break };
            seq = oldest.seq - 1;
            let log = log.clone();
            if let Some(start) = blocking(move || first_before_start(&*log, &messages)).await? {
                return Ok(Some(start));
            }
        }
        // The follower has, or will have, every message after `seq`. Another gateway may have left a gap there.
        let is_gap = seq > held || (seq > 0 && self.bookmark.position == 0);
        Ok(is_gap.then_some(HistoryStart { seq: seq.max(held), time_ms: 0 }))
    }
}

/// Whether the messages before a position are those that were indexed. A snapshot would have raised the height.
fn is_same_past(log: &dyn Log, position: u64, checksum: Option<Digest>) -> Result<bool> {
    Ok(log.height()? == position || (checksum.is_some() && checksum == Some(log.checksum(position)?)))
}
