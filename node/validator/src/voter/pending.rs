//! What a validator has promised about the next nonce of one lane. It never expires, and only settlement clears it.

use std::sync::Arc;

use fastset_protocol::{Digest, Report, Verification};
use serde::{Deserialize, Serialize};

use crate::{Place, Replica, Signed, StoreError, store::Table};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pending {
    /// The last round that it has promised not to vote in.
    pub closed: Option<u32>,
    /// In rising order of round.
    pub votes: Vec<Cast>,
    /// The reports that justified its last vote. A faulty validator may never repeat its own, so they are handed on.
    pub reports: Vec<Report>,
}

/// A vote, with the message that it is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cast {
    pub round: u32,
    pub signed: Arc<Signed>,
    pub verifiers: Vec<Verification>,
    pub found_valid: bool,
    pub receipt: Receipt,
}

/// Where a vote is in this validator's stored batches.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub batch: u64,
    pub index: u32,
}

impl Pending {
    /// What is pending in this place. Only a lane's next nonce can have anything.
    pub(crate) fn load(replica: &Replica, (lane, nonce): Place) -> Result<Self, StoreError> {
        if nonce != replica.account(&lane)?.nonce || !replica.books.may_be_pending(&lane) {
            return Ok(Self::default());
        }
        let pending: Option<Self> = replica.books.draft.read(Table::Pending, &lane.to_bytes())?;
        replica.books.set_may_be_pending(&lane, pending.is_some());
        Ok(pending.unwrap_or_default())
    }

    pub(super) fn save(&self, replica: &mut Replica, (lane, _): Place) {
        replica.books.draft.write(Table::Pending, &lane.to_bytes(), self);
        replica.books.set_may_be_pending(&lane, true);
    }

    pub(crate) fn found_valid(&self, id: &Digest) -> bool {
        self.votes.iter().any(|cast| cast.found_valid && cast.signed.id() == *id)
    }

    pub(super) fn vote_for(&self, id: &Digest, round: u32) -> Option<Receipt> {
        self.votes.iter().find(|cast| cast.round == round && cast.signed.id() == *id).map(|cast| cast.receipt)
    }

    /// Why no new vote may be cast in this round, if none may.
    pub(super) fn obstacle(&self, round: u32) -> Option<String> {
        if let Some(closed) = self.closed.filter(|&closed| closed >= round) {
            return Some(format!("round {closed} of this nonce is closed: finish the recovery"));
        }
        let last = self.votes.last().filter(|last| last.round >= round)?;
        Some(format!("this validator has voted for {} in round {} of this nonce", last.signed.id(), last.round))
    }
}
