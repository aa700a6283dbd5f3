//! The follower's pulls of the validators' logs.

use fastset_validator::{MAX_SLOTS, Pull, Reply, Request, Slot, StoreError};

use super::{Core, peer::Peer};

impl Core {
    /// Reads the validators' logs at once. [`Core::caught_up`] reaches the result when n - f of them are settled here.
    pub fn start_catch_up(&mut self) -> u64 {
        self.catch_ups += 1;
        self.peers.iter_mut().for_each(|peer| peer.pull.start_catch_up(self.catch_ups));
        self.catch_ups
    }

    /// The number of the last catch-up that is complete. It is 1 once the follower has caught up for the first time.
    pub fn caught_up(&self) -> u64 {
        let mut complete: Vec<_> = self.peers.iter().map(|peer| peer.pull.caught_up()).collect();
        complete.sort_unstable();
        complete[self.replica.committee().faults()]
    }

    /// How many entries the follower lacks, by the word of f + 1 validators.
    pub fn behind(&self) -> u64 {
        Pull::behind(self.peers.iter().map(|peer| &peer.pull), &self.replica)
    }

    /// The next request of one validator's pull, if one is due.
    pub(super) fn poll_pull(&mut self, validator: usize, now_ms: u64) -> Result<Option<Request>, StoreError> {
        let is_held = |slot: &Slot| {
            let proof = self.journal.get(&slot.place()).and_then(|flight| flight.proof.as_ref());
            proof.is_some_and(|proof| proof.certified.signed.id() == slot.id)
        };
        self.peers[validator].pull.poll(&mut self.replica, is_held, now_ms)
    }

    pub(super) fn handle_pull(
        &mut self,
        validator: usize,
        reply: Option<Reply>,
        now_ms: u64,
    ) -> Result<(), StoreError> {
        if let Some(Reply::Log { slots, .. }) = &reply {
            self.add_holder_by_log(validator, slots);
        }
        let Peer { pull, pulled, .. } = &mut self.peers[validator];
        let certificates = pull.replied(reply, now_ms);
        pulled.retain(|(place, _)| self.journal.get(place).is_some());
        // A liar can send good certificates from far ahead, which cannot settle for long. Each validator has a share
        // of its own, so an honest one's, which come in order, always find room.
        let share_bytes = self.limits.in_flight_bytes / (2 * self.replica.committee().faults()).max(1);
        let mut bytes: usize = pulled.iter().map(|(_, weight_bytes)| weight_bytes).sum();
        for certified in certificates {
            if bytes > share_bytes {
                break;
            }
            let Ok(certified) = certified.checked(self.replica.committee()) else {
                self.peers[validator].pull.fail(now_ms);
                break;
            };
            bytes += certified.weight_bytes();
            self.peers[validator].pulled.push((certified.signed.slot().place(), certified.weight_bytes()));
            self.confirm(certified.clone())?;
            self.add_holder(validator, certified.signed.slot());
        }
        Ok(())
    }

    /// A validator that cannot be brought a certificate may have got it by another way. Its log then says so.
    fn add_holder_by_log(&mut self, validator: usize, slots: &[Slot]) {
        for slot in slots.iter().take(MAX_SLOTS) {
            let Peer { light, heavy, .. } = &self.peers[validator];
            if light.is_blocked(&slot.place()) || heavy.is_blocked(&slot.place()) {
                self.add_holder(validator, *slot);
            }
        }
    }
}
