//! Cutting off the start of the log, and what can still be said of the places that were there.

use fastset_protocol::Digest;
use serde::{Deserialize, Serialize};

use super::Replica;
use crate::{
    message::{Place, Slot},
    refusal::{Code, Refusal},
    rows::{LogStart, START_KEY},
    store::{Floor, Rows, StoreError, Table, read},
};

/// The note that holds the last mark that the log was cut at.
const FLOOR_KEY: &[u8] = b"floor";

/// A point at which the log can be cut: no entry after it refers to a batch of votes before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// On a validator, the time of a checkpoint that holds all the entries before it. On a follower, when it was made.
    pub time_ms: u64,
    pub height: u64,
    /// How many batches of votes had been stored.
    pub batches: u64,
    /// How many bytes of history had been written.
    pub written_bytes: u64,
}

impl Mark {
    /// The last that the log was cut at.
    pub(crate) fn of_floor(rows: &dyn Rows) -> Result<Self, StoreError> {
        Ok(read(rows, Table::Notes, FLOOR_KEY)?.unwrap_or_default())
    }
}

impl Replica {
    /// Where the log starts.
    pub fn log_start(&self) -> LogStart {
        LogStart { position: self.floor.height, time_ms: self.floor.time_ms }
    }

    pub(crate) fn floor(&self) -> Mark {
        self.floor
    }

    pub(crate) fn written_bytes(&self) -> u64 {
        self.log.written_bytes
    }

    /// Marks the present end of the log. Call it only when all is committed.
    pub(crate) fn mark(&mut self, time_ms: u64) -> Mark {
        self.log.forget_batches();
        Mark { time_ms, height: self.height(), batches: self.next_batch_number(), written_bytes: self.written_bytes() }
    }

    /// Cuts the log at a mark. Call it only when all is committed, and no pending vote needs a batch before the mark.
    pub(crate) fn prune(&mut self, mark: Mark) -> Result<(), StoreError> {
        if mark.height > self.floor.height {
            self.set_floor(mark);
            self.commit(0)?;
            self.discard_below_floor();
        }
        Ok(())
    }

    pub(super) fn set_floor(&mut self, mark: Mark) {
        self.floor = mark;
        let start = self.log_start();
        self.state.draft.write_note(FLOOR_KEY, &mark);
        self.state.draft.write_note(START_KEY, &start);
    }

    /// Call it only when the floor is committed.
    pub(super) fn discard_below_floor(&self) {
        if self.floor.height > 0 {
            self.reader.store.discard(Floor { position: self.floor.height, batch: self.floor.batches });
        }
    }

    /// The id of the message that settled in a place whose nonce is used, unless that is forgotten.
    pub fn settled_id(&self, place: Place) -> Result<Option<Digest>, StoreError> {
        let row = self.state.account_row(&place.0)?;
        if row.account.nonce.checked_sub(1) == Some(place.1) {
            return Ok(row.last_id);
        }
        let logged = self.ledger().id_at(place)?;
        Ok(logged.or_else(|| self.uncommitted_at(place).map(|slot| slot.id)))
    }

    fn uncommitted_at(&self, place: Place) -> Option<Slot> {
        self.uncommitted().iter().map(|one| one.certified.signed.slot()).find(|slot| slot.place() == place)
    }

    /// Whether a message has settled in this place, and is not in the log.
    pub fn is_pruned(&self, place: Place) -> Result<bool, StoreError> {
        Ok(self.floor.height > 0 && self.ledger().is_pruned(&place.0, place.1)?)
    }

    /// What to tell the sender of a message whose place is pruned, unless another message is known to hold it.
    ///
    /// Any other refusal would read as "it did not happen", and the sender might pay again.
    pub fn refusal_of_pruned(&self, slot: &Slot) -> Result<Option<Refusal>, StoreError> {
        if !self.is_pruned(slot.place())? {
            return Ok(None);
        }
        let nonce = slot.nonce;
        let detail = match self.settled_id(slot.place())? {
            Some(id) if id != slot.id => return Ok(None),
            Some(_) => {
                format!("this message has settled for nonce {nonce}, and its receipt is pruned: do not pay again")
            }
            None => format!(
                "nonce {nonce} is used, perhaps by this very message, and that history is pruned: do not pay again \
                 unless an archive shows that another message used it"
            ),
        };
        Ok(Some(Refusal::new(Code::Pruned, detail)))
    }
}
