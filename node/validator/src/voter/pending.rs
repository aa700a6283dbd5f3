//! What a validator has promised about the next nonce of one lane. It never expires, and only settlement clears it.

use std::sync::Arc;

use fastset_protocol::{Digest, Report, Verification};
use serde::{Deserialize, Serialize};

use crate::{
    Place, Replica, Signed, StoreError,
    store::{Table, decode, decode_start, encode},
};

/// No fee is paid before a message settles, so the messages of earlier rounds are kept only within this size.
const EARLIER_MESSAGES_BYTES: usize = 8 << 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pending {
    /// The last round that it has promised not to vote in.
    pub closed: Option<u32>,
    /// Its latest votes, in rising order of round.
    pub votes: Vec<Cast>,
    /// The reports that justified its last vote. A faulty validator may never repeat its own, so they are handed on.
    pub reports: Vec<Report>,
    /// Its votes before those. If there are any, they follow the other fields in the row.
    ///
    /// No recovery needs their messages: `reports` exclude from their rounds every message but that of the last vote.
    #[serde(skip)]
    earlier_votes: Vec<Promise>,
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

/// A vote, without its message.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Promise {
    pub round: u32,
    pub id: Digest,
    found_valid: bool,
    pub receipt: Receipt,
}

/// Where a vote is in this validator's stored batches.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub batch: u64,
    pub index: u32,
}

impl Cast {
    pub(super) fn promise(&self) -> Promise {
        Promise { round: self.round, id: self.signed.id(), found_valid: self.found_valid, receipt: self.receipt }
    }

    fn message_bytes(&self) -> usize {
        self.signed.message().claims.len() + size_of_val(&self.verifiers[..])
    }
}

impl Pending {
    /// What is pending in this place. Only a lane's next nonce can have anything.
    pub(crate) fn load(replica: &Replica, (lane, nonce): Place) -> Result<Self, StoreError> {
        if nonce != replica.account(&lane)?.nonce || !replica.books.may_be_pending(&lane) {
            return Ok(Self::default());
        }
        let row = replica.books.draft.get(Table::Pending, &lane.to_bytes())?;
        replica.books.set_may_be_pending(&lane, row.is_some());
        let Some(row) = row else { return Ok(Self::default()) };
        let (mut pending, rest) = decode_start::<Self>(&row)?;
        if !rest.is_empty() {
            pending.earlier_votes = decode(rest)?;
        }
        // A row of format 1 has the message of every round.
        pending.drop_earlier_messages();
        Ok(pending)
    }

    pub(super) fn save(&self, replica: &mut Replica, (lane, _): Place) {
        let mut row = encode(self);
        if !self.earlier_votes.is_empty() {
            row.extend(encode(&self.earlier_votes));
        }
        replica.books.draft.set(Table::Pending, &lane.to_bytes(), Some(row.into()));
        replica.books.set_may_be_pending(&lane, true);
    }

    /// Adds a vote of a later round than all the others, and the reports that allow it.
    pub(super) fn add_vote(&mut self, cast: Cast, reports: &[Report]) {
        self.votes.push(cast);
        self.drop_earlier_messages();
        self.reports.clear();
        for report in reports {
            if !self.reports.iter().any(|kept| kept.repeats(report)) {
                self.reports.retain(|kept| !report.repeats(kept));
                self.reports.push(report.clone());
            }
        }
    }

    fn drop_earlier_messages(&mut self) {
        while let [earlier @ .., _last] = &self.votes[..]
            && earlier.iter().map(Cast::message_bytes).sum::<usize>() > EARLIER_MESSAGES_BYTES
        {
            self.earlier_votes.push(self.votes.remove(0).promise());
        }
    }

    /// Every vote, in rising order of round.
    pub(super) fn promises(&self) -> impl Iterator<Item = Promise> {
        self.earlier_votes.iter().copied().chain(self.votes.iter().map(Cast::promise))
    }

    pub(crate) fn found_valid(&self, id: &Digest) -> bool {
        self.promises().any(|promise| promise.found_valid && promise.id == *id)
    }

    pub(super) fn vote_for(&self, id: &Digest, round: u32) -> Option<Promise> {
        self.promises().find(|promise| promise.round == round && promise.id == *id)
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
