//! Putting a snapshot in the place of the state, while keeping every promise and every message that has settled here.
//!
//! The replica's own entries beyond the snapshot are first copied to a file. One note then commits it to the install.
//! The rest takes many commits, but can be done again from the top, which [`Replica::open`] does after a crash. No reader
//! sees the store until the last commit removes the note. So to all others the switch is atomic, and no nonce falls.

mod compare;

use std::sync::Arc;

use fastset_protocol::{Address, Certificate, Checkpoint, Digest};
use serde::{Deserialize, Serialize};

use self::compare::{Difference, compare};
use super::{Mark, Replica};
use crate::{
    checkpoint::Download,
    ledger::Ledger,
    rows::{AccountRow, HEAD_KEY, Head, LogRow, Origin, UNCHECKED_KEY},
    store::{File, Rows, StoreError, Table, read},
};

const INSTALLING_KEY: &[u8] = b"installing";
/// The file of the replica's own entries beyond the snapshot, in the order of its log.
pub(crate) const OWN_ENTRIES_FILE: &str = "own-entries";
/// A replica with more of those waits for a later snapshot.
const MAX_OWN_ENTRIES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Installing {
    checkpoint: Checkpoint,
    own_entries: usize,
    began_at_ms: u64,
}

#[derive(Serialize, Deserialize)]
struct OwnEntry(Certificate, Origin);

/// What became of a snapshot.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Installed {
    Switched,
    /// All its messages had settled here already.
    NothingNew,
    /// A later one may do. It gives the reason.
    Unusable(&'static str),
}

/// Whether an install has begun in a store, and has not ended.
pub(crate) fn is_installing(rows: &dyn Rows) -> Result<bool, StoreError> {
    Ok(rows.get(Table::Notes, INSTALLING_KEY)?.is_some())
}

impl Replica {
    /// Installs a snapshot that has arrived whole. Call it only when all is committed.
    pub(crate) fn install(&mut self, snapshot: &Download, now_ms: u64) -> Result<Installed, StoreError> {
        let checkpoint = snapshot.checkpoint().clone();
        let ledger = self.ledger();
        let positions = match own_entries_beyond(snapshot, &ledger)? {
            Beyond::Entries(positions) => positions,
            Beyond::Unusable(reason) => return Ok(Installed::Unusable(reason)),
            Beyond::NothingNew => {
                self.hold_checkpoint(checkpoint.time);
                return Ok(Installed::NothingNew);
            }
        };
        let unchecked: std::ops::Range<u64> = read(&*ledger.rows, Table::Notes, UNCHECKED_KEY)?.unwrap_or_default();
        if !unchecked.is_empty() && unchecked.end > checkpoint.height {
            return Ok(Installed::Unusable("certificates that it would move still await repair"));
        }
        copy_entries(&ledger, &positions, &*self.reader.store.files().open(OWN_ENTRIES_FILE)?)?;
        snapshot.sync()?;

        *self.reader.frozen.write() = Some(ledger.rows);
        let installing = Installing { checkpoint, own_entries: positions.len(), began_at_ms: now_ms };
        self.state.draft.write_note(INSTALLING_KEY, &installing);
        self.state.draft.commit()?;
        self.switch(snapshot, &installing)?;
        *self.reader.frozen.write() = None;
        self.settle_presettled()?;
        Ok(Installed::Switched)
    }

    /// Finishes an install that a crash cut short.
    pub(super) fn resume_install(&mut self) -> Result<(), StoreError> {
        let Some(installing) = self.state.draft.read_note::<Installing>(INSTALLING_KEY)? else { return Ok(()) };
        tracing::info!(height = installing.checkpoint.height, "finishing the install of a snapshot");
        let snapshot = Download::open_whole(self.reader.store.files(), installing.checkpoint.clone())?;
        self.switch(&snapshot, &installing)?;
        tracing::info!(height = installing.checkpoint.height, "installed a snapshot: the log now starts there");
        Ok(())
    }

    /// Each step has the same result whatever part of this was done before.
    fn switch(&mut self, snapshot: &Download, installing: &Installing) -> Result<(), StoreError> {
        let Checkpoint { time, height, root, .. } = installing.checkpoint;
        let before = self.reader.ledger_over(self.reader.store.snapshot());
        self.remove_entries_from(height, &before)?;
        self.replace_state(snapshot, &before)?;
        drop(before);

        self.set_floor(Mark { time_ms: time, height, written_bytes: self.written_bytes(), ..self.floor });
        self.state.draft.write_note(HEAD_KEY, &Head { height, settled: root, batches: self.next_batch_number() });
        self.state.draft.commit()?;
        self.reload()?;

        let own_entries = self.reader.store.files().open(OWN_ENTRIES_FILE)?;
        let mut offset = 0;
        let mut committed_offset = 0;
        for _ in 0..installing.own_entries {
            let (OwnEntry(certificate, origin), next) = own_entries.read_record(offset)?;
            self.settle_again(Arc::new(certificate.into()), origin)?;
            offset = next;
            if offset - committed_offset >= self.limits.history.tuning.commit_bytes as u64 {
                self.commit(installing.began_at_ms)?;
                committed_offset = offset;
            }
        }

        let held = Vec::from_iter(self.presettled_from((Address::ZERO, 0)).map(|one| one.signed.slot().place()));
        for place in held {
            if place.1 < self.account(&place.0)?.nonce {
                self.presettled.remove(&place);
            }
        }
        self.hold_checkpoint(time);
        self.state.draft.remove_note(INSTALLING_KEY);
        self.commit(installing.began_at_ms)?;
        self.state.forget_changes_before(self.height());
        self.discard_below_floor();
        Ok(())
    }

    fn commit_if_large(&mut self) -> Result<(), StoreError> {
        let is_large = self.state.draft.changes().bytes_in(&Table::ALL) >= self.limits.history.tuning.commit_bytes;
        if is_large { self.state.draft.commit() } else { Ok(()) }
    }

    /// These positions will hold other entries, so nothing may point to them.
    fn remove_entries_from(&mut self, first: u64, before: &Ledger) -> Result<(), StoreError> {
        before.rows.scan(Table::Log, &first.to_be_bytes(), &mut |position, row| {
            let slot = LogRow::decode(row, self.network.id())?.slot;
            let changes = self.state.draft.changes();
            changes.set(Table::Log, position, None);
            changes.set(Table::Ids, &slot.id.0, None);
            self.reader.places.remove(changes, slot.place());
            self.commit_if_large().map(|()| true)
        })
    }

    fn replace_state(&mut self, snapshot: &Download, before: &Ledger) -> Result<(), StoreError> {
        let has_promises = self.role == super::Role::Validator;
        compare(&*before.rows, snapshot, &[Table::Accounts, Table::State], |difference| {
            let changes = self.state.draft.changes();
            match difference {
                Difference::Account { address, own, theirs } => {
                    // Promises are for the next nonce. One that falls here comes back with the replica's own entries.
                    if has_promises && theirs.account.nonce > own.account.nonce {
                        changes.set(Table::Pending, &address.to_bytes(), None);
                    }
                    theirs.write(changes, &address);
                }
                Difference::Row { key, theirs } => changes.set(Table::State, key, theirs),
            }
            self.commit_if_large()
        })
    }
}

/// What a ledger has beyond a snapshot.
enum Beyond {
    /// The positions of the messages that have settled in the ledger and not in the snapshot.
    Entries(Vec<u64>),
    /// It does not matter, as the ledger has all that the snapshot has.
    NothingNew,
    Unusable(&'static str),
}

fn own_entries_beyond(snapshot: &Download, ledger: &Ledger) -> Result<Beyond, StoreError> {
    let mut has_new_messages = false;
    let mut is_contradicted = false;
    let mut positions = Vec::new();
    let mut obstacle = None;
    compare(&*ledger.rows, snapshot, &[Table::Accounts], |difference| {
        let Difference::Account { address, own, theirs } = difference else { return Ok(()) };
        has_new_messages |= theirs.account.nonce > own.account.nonce;
        is_contradicted = is_contradicted || contradicts(ledger, &address, own, theirs)?;
        for nonce in theirs.account.nonce..own.account.nonce {
            match ledger.position_at(&address, nonce)? {
                _ if obstacle.is_some() => break,
                None => obstacle = Some("it lacks messages that are pruned here"),
                Some(_) if positions.len() == MAX_OWN_ENTRIES => obstacle = Some("it lacks too many messages"),
                Some(position) => positions.push(position),
            }
        }
        Ok(())
    })?;
    positions.sort_unstable();
    Ok(if is_contradicted {
        Beyond::Unusable("it holds another message for a nonce that has settled here: over f validators are faulty")
    } else if has_new_messages {
        obstacle.map_or(Beyond::Entries(positions), Beyond::Unusable)
    } else {
        Beyond::NothingNew
    })
}

/// Whether a snapshot's last message of a lane is known not to be the one that settled here for its nonce.
fn contradicts(ledger: &Ledger, lane: &Address, own: AccountRow, theirs: AccountRow) -> Result<bool, StoreError> {
    let own_id: Option<Digest> = match theirs.account.nonce {
        nonce if nonce == own.account.nonce => own.last_id,
        nonce if (1..own.account.nonce).contains(&nonce) => ledger.id_at((*lane, nonce - 1))?,
        _ => None,
    };
    Ok(own_id.is_some_and(|id| Some(id) != theirs.last_id))
}

fn copy_entries(ledger: &Ledger, positions: &[u64], file: &(dyn File + 'static)) -> Result<(), StoreError> {
    file.truncate(0)?;
    for &position in positions {
        let missing = || StoreError::Damaged(format!("the log has no entry {position}"));
        let (entry, certified) = ledger.certified_entry(position)?.ok_or_else(missing)?;
        let origin = Origin { verifiers: entry.verifiers, received_at_ms: entry.received_at_ms };
        file.append_record(&OwnEntry(certified.to_certificate(), origin))?;
    }
    file.sync()
}
