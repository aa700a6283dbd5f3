//! Which message a client has had votes asked for, where the proxy does not see that message through.
//!
//! A reservation bars rivals as a flight does. It lives on disk only, as one short row for its lane.

use fastset_protocol::{Address, Digest};
use fastset_validator::{
    Place, Proposal, StoreError,
    store::{Draft, Table},
};
use serde::{Deserialize, Serialize};

const PREFIX: &[u8] = b"reserved/";

/// The one message that may leave this gateway for a nonce and round. None may leave it for an earlier round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reservation {
    pub nonce: u64,
    pub round: u32,
    pub id: Digest,
}

impl Reservation {
    fn of(proposal: &Proposal) -> Self {
        Self { nonce: proposal.signed.message().nonce, round: proposal.round(), id: proposal.signed.id() }
    }

    pub(crate) fn bars(&self, proposal: &Proposal) -> bool {
        proposal.round() <= self.round && *self != Self::of(proposal)
    }
}

fn key(lane: &Address) -> Vec<u8> {
    [PREFIX, &lane.to_bytes()].concat()
}

pub(crate) struct Reservations {
    /// While this is false, no message costs a read.
    may_have_any: bool,
}

impl Reservations {
    pub(crate) fn load(draft: &Draft) -> Result<Self, StoreError> {
        let mut may_have_any = false;
        draft.committed().scan(Table::Notes, PREFIX, &mut |key, _| {
            may_have_any = key.starts_with(PREFIX);
            Ok(false)
        })?;
        Ok(Self { may_have_any })
    }

    pub(crate) fn get(&self, draft: &Draft, (lane, nonce): Place) -> Result<Option<Reservation>, StoreError> {
        Ok(self.of_lane(draft, &lane)?.filter(|held| held.nonce == nonce))
    }

    /// Reserves the proposal's nonce and round for it, on disk with the next commit.
    pub(crate) fn record(&mut self, draft: &mut Draft, proposal: &Proposal) -> Result<(), StoreError> {
        let lane = proposal.signed.message().account;
        let reservation = Reservation::of(proposal);
        if self.of_lane(draft, &lane)? != Some(reservation) {
            draft.write_note(&key(&lane), &reservation);
            self.may_have_any = true;
        }
        Ok(())
    }

    /// Ends the reservation of a place in which some message has settled.
    pub(crate) fn finish(&self, draft: &mut Draft, (lane, nonce): Place) -> Result<(), StoreError> {
        if self.of_lane(draft, &lane)?.is_some_and(|held| held.nonce <= nonce) {
            draft.remove_note(&key(&lane));
        }
        Ok(())
    }

    fn of_lane(&self, draft: &Draft, lane: &Address) -> Result<Option<Reservation>, StoreError> {
        if self.may_have_any { draft.read_note(&key(lane)) } else { Ok(None) }
    }
}
