//! Where a gateway's lists start, when its follower lacks the start of the log.
//!
//! One rule keeps every list honest: the follower has each message after the start, and reads show none before it.
//! Whoever finds a message that the follower no longer has moves the start past it.

use fastset_protocol::{Address, Digest};

use crate::{
    Index, Log,
    database::{Row, Sql, sql},
    error::{Error, Result},
    index::Shared,
};

/// Where lists and streams of messages start. What settled before is known only by the state that it left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistoryStart {
    /// Only messages after this sequence number are shown. It is 0 while the history is whole.
    pub seq: u64,
    /// About when the messages before it ended, in milliseconds since 1970.
    pub time_ms: u64,
}

impl HistoryStart {
    /// Whether nothing is missing.
    pub fn is_whole(&self) -> bool {
        self.seq == 0
    }

    pub(crate) fn or_later(self, other: Self) -> Self {
        Self { seq: self.seq.max(other.seq), time_ms: self.time_ms.max(other.time_ms) }
    }
}

impl Index {
    /// Where lists and streams of messages start. Asked after a read, it is no earlier than where that read stopped.
    pub fn history_start(&self) -> HistoryStart {
        self.shared.start()
    }

    /// Whether accounts, creations and holdings from before the start are still being copied from the state.
    /// Their lists fail with [`Error::Seeding`] until they are complete.
    pub fn is_seeding(&self) -> bool {
        let log_start = self.shared.follower.snapshot().start().unwrap_or_default();
        let progress = self.shared.progress.borrow();
        // The writer notices a snapshot a moment after it is installed.
        progress.seeding.is_some() || log_start.position > progress.position
    }
}

impl Shared {
    pub(crate) fn start(&self) -> HistoryStart {
        *self.start.borrow()
    }

    /// Moves the start, unless it is later already.
    pub(crate) fn raise_start(&self, start: HistoryStart) {
        self.start.send_modify(|own| *own = own.or_later(start));
    }

    /// Takes note of where the follower's log starts. Only on SQLite does that give a sequence number at once.
    pub(crate) fn note_log_start(&self, log: &dyn Log) -> Result<()> {
        let start = log.start()?;
        if start.position > 0 && !self.database.is_shared() {
            self.raise_start(HistoryStart { seq: start.position, time_ms: start.time_ms });
        }
        Ok(())
    }
}

/// A message in a shared index, which any gateway may have written.
pub(crate) struct SharedMessage {
    pub(crate) seq: u64,
    id: Digest,
    time_ms: u64,
    /// Its lane and nonce. Release 0.1.0 does not write them.
    place: Option<(Address, u64)>,
}

/// What a follower has of a message in a shared index.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    InLog,
    /// It has settled there, and was pruned or came in a snapshot.
    BeforeStart,
    /// It has yet to settle there.
    Awaited,
}

impl SharedMessage {
    pub(crate) fn select() -> Sql {
        sql!("SELECT seq, id, time_ms, place FROM messages ")
    }

    pub(crate) fn read(row: &Row) -> Result<Self> {
        let place = row.optional_bytes(3)?.map(decode_place).transpose()?;
        Ok(Self { seq: row.number(0)?, id: row.digest(1)?, time_ms: row.number(2)?, place })
    }

    pub(crate) fn standing(&self, log: &dyn Log) -> Result<Standing> {
        if log.position_of(&self.id)?.is_some() {
            return Ok(Standing::InLog);
        }
        let has_settled = match self.place {
            _ if log.start()?.position == 0 => false,
            Some((lane, nonce)) => log.nonce(&lane)? > nonce,
            // A wrong guess this way only starts the history later. The other way, reads would wait for ever.
            None => true,
        };
        Ok(if has_settled { Standing::BeforeStart } else { Standing::Awaited })
    }

    /// The start of a history that lacks this message.
    pub(crate) fn start_after(&self) -> HistoryStart {
        HistoryStart { seq: self.seq, time_ms: self.time_ms }
    }
}

/// The start that follows the first of these messages to be before the follower's own.
pub(crate) fn first_before_start(log: &dyn Log, messages: &[SharedMessage]) -> Result<Option<HistoryStart>> {
    for message in messages {
        if message.standing(log)? == Standing::BeforeStart {
            return Ok(Some(message.start_after()));
        }
    }
    Ok(None)
}

pub(crate) fn encode_place(lane: &Address, nonce: u64) -> Vec<u8> {
    [&lane.to_bytes()[..], &nonce.to_be_bytes()].concat()
}

fn decode_place(bytes: &[u8]) -> Result<(Address, u64)> {
    let (lane, nonce) = bytes.split_last_chunk().ok_or_else(|| Error::damaged("a message's place is too short"))?;
    Ok((Address::from_bytes(lane).map_err(Error::damaged)?, u64::from_be_bytes(*nonce)))
}
