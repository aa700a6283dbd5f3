//! A certificate needs n - f votes. So while more validators than that answer promptly, the rest are *spares*: they
//! are sent a message only if it has no quorum after a while. Otherwise they get just its certificate.
//!
//! That saves each validator a share of f in n of step 3. The validators take turns, so that all keep voting.

use std::collections::VecDeque;

use fastset_protocol::Committee;
use fastset_validator::Place;

use crate::flight::Members;

/// How long one choice of spares lasts.
const TURN_MS: u64 = 250;
/// A message waits this long for its quorum, plus this many times what a request has lately taken.
const LEAST_WAIT_MS: u64 = 3;
const WAIT_IN_REQUESTS: u64 = 3;
const LONGEST_WAIT_MS: u64 = 1000;
/// A validator that has never answered this quickly is far away. Waiting for a given n - f of such validators, and
/// not for the quickest, would cost more time than it saves work.
const NEAR_MS: u64 = 5;

/// How quickly one validator answers.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    /// The shortest that any request has taken.
    pub quickest_ms: u64,
    /// About the longest that its last requests have taken, the one that is out included.
    pub lately_ms: u64,
}

struct HeldBack {
    place: Place,
    from: Members,
    due_ms: u64,
}

#[derive(Default)]
pub(crate) struct Spares {
    chosen: Members,
    wait_ms: u64,
    /// Oldest first.
    held_back: VecDeque<HeldBack>,
}

impl Spares {
    /// Chooses the spares for new messages. A validator whose last request failed has no pace.
    pub(crate) fn choose(&mut self, paces: &[Option<Pace>], committee: &Committee, now_ms: u64) {
        let mut lately_ms: Vec<u64> = paces.iter().map(|pace| pace.map_or(u64::MAX, |pace| pace.lately_ms)).collect();
        lately_ms.sort_unstable();
        // Faulty validators cannot raise this above what some honest one takes.
        let usual_ms = lately_ms[committee.quorum() - 1];
        self.wait_ms = usual_ms.saturating_mul(WAIT_IN_REQUESTS).saturating_add(LEAST_WAIT_MS).min(LONGEST_WAIT_MS);

        let is_prompt = |pace: Pace| pace.quickest_ms <= NEAR_MS && pace.lately_ms <= self.wait_ms;
        let prompt: Vec<usize> =
            (0..paces.len()).filter(|&validator| paces[validator].is_some_and(is_prompt)).collect();
        let first = (now_ms / TURN_MS) as usize % prompt.len().max(1);
        self.chosen = Members::default();
        for &validator in prompt.iter().cycle().skip(first).take(prompt.len().saturating_sub(committee.quorum())) {
            self.chosen.set(validator, true);
        }
    }

    pub(crate) fn has(&self, validator: usize) -> bool {
        self.chosen.has(validator)
    }

    /// The validators that the new message in this place is not to be sent to yet.
    pub(crate) fn hold_back(&mut self, place: Place, now_ms: u64) -> Members {
        if self.chosen.count() > 0 {
            self.held_back.push_back(HeldBack { place, from: self.chosen, due_ms: now_ms + self.wait_ms });
        }
        self.chosen
    }

    /// A message whose wait is over and that still `needs_votes`, with the validators that it was held back from.
    pub(crate) fn next_due(&mut self, needs_votes: impl Fn(&Place) -> bool, now_ms: u64) -> Option<(Place, Members)> {
        while self.held_back.pop_front_if(|oldest| !needs_votes(&oldest.place)).is_some() {}
        let is_due = self.left_ms(now_ms).is_none();
        self.held_back.pop_front_if(|_| is_due).map(|oldest| (oldest.place, oldest.from))
    }

    /// How long the oldest message has still to wait. A time beyond any wait means that the clock was set back.
    pub(crate) fn left_ms(&self, now_ms: u64) -> Option<u64> {
        let left_ms = self.held_back.front()?.due_ms.saturating_sub(now_ms);
        (1..=LONGEST_WAIT_MS).contains(&left_ms).then_some(left_ms)
    }
}
