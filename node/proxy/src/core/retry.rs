//! Sending again what has no quorum, and shelving what is stuck.

use fastset_validator::{Place, StoreError};

use super::Core;

/// How often the flights in trouble are looked over.
pub(super) const REVIEW_EVERY_MS: u64 = 50;
/// How often shelved flights are brought back while there is room, and how many at a time.
pub(super) const ROTATE_EVERY_MS: u64 = 2000;
const ROTATED_AT_ONCE: usize = 256;
/// Each that comes back is written again, so a turn of the rotation also ends at this weight.
const ROTATED_BYTES: usize = 512 << 10;

impl Core {
    /// Sends the spares each message that has waited long enough for a quorum without them.
    pub(super) fn call_on_spares(&mut self, now_ms: u64) {
        let needs_votes = |place: &Place| self.journal.get(place).is_some_and(|flight| flight.proof.is_none());
        while let Some((place, spared)) = self.spares.next_due(needs_votes, now_ms) {
            for (_, peer) in self.peers.iter_mut().enumerate().filter(|(validator, _)| spared.has(*validator)) {
                peer.push_flight(&place, &self.journal, &self.replica);
            }
        }
    }

    pub(super) fn note_trouble(&mut self, place: Place, now_ms: u64) {
        if let Some(flight) = self.journal.get_mut(&place)
            && self.troubled.insert(place)
        {
            flight.timer.fail(now_ms);
        }
    }

    /// No refusal is final, so those who gave one are asked again, after the repairs that their offers led to.
    pub(super) fn review_troubled(&mut self, now_ms: u64) {
        if !self.review.is_due(now_ms) {
            return;
        }
        self.review.succeed(now_ms + REVIEW_EVERY_MS);
        let is_due = |place: &Place| self.journal.get(place).is_none_or(|flight| flight.timer.is_due(now_ms));
        for place in self.troubled.extract_if(.., is_due).collect::<Vec<_>>() {
            let may_shelve = self.journal.get_mut(&place).is_some_and(|flight| flight.review(self.replica.committee()));
            if may_shelve && self.is_crowded() {
                self.journal.shelve(self.replica.draft(), place);
            } else {
                self.send_again(place);
                self.queue_for_follower(place);
            }
        }
    }

    fn is_crowded(&self) -> bool {
        self.journal.bytes() > self.limits.in_flight_bytes / 2
    }

    /// A shelved message may be able to settle by now, and its sender may never ask again. So each gets its turn.
    pub(super) fn rotate_shelved(&mut self, now_ms: u64) -> Result<(), StoreError> {
        if !self.rotation.is_due(now_ms) {
            return Ok(());
        }
        self.rotation.succeed(now_ms + ROTATE_EVERY_MS);
        let most_bytes = self.journal.bytes() + ROTATED_BYTES;
        for _ in 0..ROTATED_AT_ONCE {
            if self.is_crowded() || self.journal.bytes() >= most_bytes {
                break;
            }
            let Some(place) = self.journal.next_shelved(self.replica.draft())? else { break };
            if self.journal.unshelve(self.replica.draft(), place)? {
                self.send_again(place);
            }
        }
        Ok(())
    }

    /// Queues a flight for each validator that has not yet voted for it, or does not hold its certificate.
    pub(super) fn send_again(&mut self, place: Place) {
        self.peers.iter_mut().for_each(|peer| peer.push_flight(&place, &self.journal, &self.replica));
    }
}
