//! Answering a lone message one sync sooner.
//!
//! `settled` means that f + 1 validators and this gateway have the certificate on disk. While the validators write it,
//! the gateway has nothing else to do, so it writes it too: as the *next entry*, with its position in the log. Once
//! f + 1 hold it, the sender is told at once, and the follower's commit comes after. If a crash falls between the two,
//! the certificate is sent again, and nothing else settles here before it. So it gets the position that was told.

use std::sync::Arc;

use fastset_protocol::Certificate;
use fastset_validator::{Certified, Place, Replica, Settlement, StoreError};

use super::Core;

/// The note that holds a position and a certificate. It counts only while the log is that long.
const NEXT_ENTRY_KEY: &[u8] = b"next";

#[derive(Default)]
pub(super) enum NextEntry {
    #[default]
    Unknown,
    /// The certificate is about to go to the validators, which must not wait for this gateway's sync.
    Unsent(Arc<Certified>),
    /// It has gone, and the next turn writes it.
    Unwritten(Arc<Certified>),
    Written {
        place: Place,
        position: u64,
    },
    /// The last run wrote it, and may have told its sender.
    Recovered {
        place: Place,
        position: u64,
    },
}

impl NextEntry {
    /// Takes the new certificate of a lone message.
    pub(super) fn propose(&mut self, certified: &Arc<Certified>) {
        if !matches!(self, Self::Recovered { .. }) {
            *self = Self::Unsent(certified.clone());
        }
    }

    /// The one that the last run left, with its certificate.
    pub(super) fn recover(replica: &mut Replica) -> Result<Option<(Self, Arc<Certified>)>, StoreError> {
        let note: Option<(u64, Certificate)> = replica.draft().read_note(NEXT_ENTRY_KEY)?;
        Ok(note.filter(|(position, _)| *position == replica.height()).map(|(position, certificate)| {
            let certified = Arc::new(Certified::from(certificate));
            (Self::Recovered { place: certified.signed.slot().place(), position }, certified)
        }))
    }
}

impl Core {
    /// Call it in each turn before the commit. It says whether another turn is due at once.
    pub(super) fn write_next_entry(&mut self) -> bool {
        let position = self.replica.height();
        let is_quiet = self.replica.presettled_count() == 0;
        self.next_entry = match std::mem::take(&mut self.next_entry) {
            NextEntry::Unsent(certified) => NextEntry::Unwritten(certified),
            NextEntry::Unwritten(certified) => {
                let place = certified.signed.slot().place();
                if is_quiet && self.journal.light_count() == 1 && self.lacks_holders(&place) {
                    self.replica.draft().write_note(NEXT_ENTRY_KEY, &(position, certified.to_certificate()));
                    NextEntry::Written { place, position }
                } else {
                    NextEntry::Unknown
                }
            }
            other => other,
        };
        matches!(self.next_entry, NextEntry::Unwritten(_))
    }

    fn lacks_holders(&self, place: &Place) -> bool {
        self.journal.get(place).and_then(|flight| flight.proof.as_ref()).is_some_and(|proof| !proof.is_presettled)
    }

    /// Settles the next entry, if that is all there is to settle. Its sender may be told before [`Core::turn`] is
    /// called, but until that returns nobody may read the store, which does not show it yet.
    pub fn settle_early(&mut self, now_ms: u64) -> Result<Option<Settlement>, StoreError> {
        let NextEntry::Written { place, position } = self.next_entry else { return Ok(None) };
        let is_only_one = matches!(&self.for_follower[..], [only] if only.certified.signed.slot().place() == place);
        // With no presettled certificate, nothing could settle by itself at a restart, and so take the position.
        if !is_only_one || self.replica.height() != position || self.replica.presettled_count() > 0 {
            return Ok(None);
        }
        self.next_entry = NextEntry::Unknown;
        self.hand_to_follower(now_ms)?;
        Ok(self.replica.uncommitted().first().map(|settlement| settlement.clone().settled_at(now_ms)))
    }

    /// Whether the follower must wait for the recovered entry. Once that is queued, this puts it first.
    pub(super) fn awaits_recovered_entry(&mut self) -> bool {
        let NextEntry::Recovered { place, position } = self.next_entry else { return false };
        if self.replica.height() == position && self.lacks_holders(&place) {
            return true;
        }
        self.for_follower.iter_mut().for_each(|one| one.is_urgent = one.certified.signed.slot().place() == place);
        self.for_follower.sort_by_key(|arrival| !arrival.is_urgent);
        self.next_entry = NextEntry::Unknown;
        false
    }
}
