//! All that the proxy keeps for one validator.

use fastset_validator::{Place, Pull, Replica, StoreError};

use crate::{flight::Load, journal::Journal, outbox::Outbox};

/// A validator counts as answering for this long after a good reply. Its log is polled far more often.
const REACHABLE_FOR_MS: u64 = 5000;

pub(super) struct Peer {
    pub light: Outbox,
    /// A validator answers a request only once it has run all of it, so heavy messages travel apart.
    pub heavy: Outbox,
    pub pull: Pull,
    /// The certificates that its pull has brought and that may not have settled yet, with their weights.
    pub pulled: Vec<(Place, usize)>,
    pub heard_at_ms: Option<u64>,
}

impl Peer {
    pub(super) fn load(validator: usize, replica: &mut Replica) -> Result<Self, StoreError> {
        Ok(Self {
            light: Outbox::load(validator, Load::Light, replica)?,
            heavy: Outbox::load(validator, Load::Heavy, replica)?,
            pull: Pull::new(validator),
            pulled: Vec::new(),
            heard_at_ms: None,
        })
    }

    pub(super) fn outbox(&mut self, load: Load) -> &mut Outbox {
        match load {
            Load::Light => &mut self.light,
            Load::Heavy => &mut self.heavy,
        }
    }

    /// Queues whatever the flight in this place still needs of this validator.
    pub(super) fn push_flight(&mut self, place: &Place, journal: &Journal, replica: &Replica) {
        if let Some(flight) = journal.get(place) {
            self.outbox(flight.load).push_flight(place, journal, replica);
        }
    }

    pub(super) fn answers(&self, now_ms: u64) -> bool {
        self.heard_at_ms.is_some_and(|heard| now_ms.abs_diff(heard) < REACHABLE_FOR_MS)
    }
}
