//! What a validator has promised about the next nonce of one lane. It never expires, and only settlement clears it.

use std::sync::Arc;

use fastset_protocol::{Digest, Report, Verification};
use serde::{Deserialize, Serialize};

use crate::{
    message::Signed,
    store::{Changes, StoreError, Table, decode, decode_start},
};

/// What a pending costs to hold, or one of its votes or reports, beyond its messages.
const OVERHEAD_BYTES: usize = 512;
/// No fee is paid before a message settles, so the messages of earlier rounds are kept only within this size.
const EARLIER_MESSAGES_BYTES: usize = 8 << 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pending {
    /// The last round that it has promised not to vote in.
    pub closed: Option<u32>,
    /// Its latest votes, in rising order of round.
    pub votes: Vec<VotedMessage>,
    /// The reports that justified its last vote. A faulty validator may never repeat its own, so they are handed on.
    pub reports: Vec<Report>,
    /// Its votes before those. If there are any, they follow the other fields in the row.
    ///
    /// No recovery needs their messages: `reports` exclude from their rounds every message but that of the last vote.
    #[serde(skip)]
    earlier_votes: Vec<OwnVote>,
}

/// A vote, with the message that it is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct VotedMessage {
    pub round: u32,
    pub signed: Arc<Signed>,
    pub verifiers: Vec<Verification>,
    pub found_valid: bool,
    pub position: BatchPosition,
}

/// A vote, without its message.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct OwnVote {
    pub round: u32,
    pub id: Digest,
    found_valid: bool,
    pub position: BatchPosition,
}

/// Where a vote is in this validator's stored batches.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct BatchPosition {
    pub batch: u64,
    pub index: u32,
}

impl VotedMessage {
    pub(crate) fn vote(&self) -> OwnVote {
        OwnVote { round: self.round, id: self.signed.id(), found_valid: self.found_valid, position: self.position }
    }

    fn message_bytes(&self) -> usize {
        self.signed.message().claims.len() + size_of_val(&self.verifiers[..])
    }
}

impl Pending {
    pub(crate) fn decode(row: &[u8]) -> Result<Self, StoreError> {
        let (mut pending, rest) = decode_start::<Self>(row)?;
        if !rest.is_empty() {
            pending.earlier_votes = decode(rest)?;
        }
        // A row of format 1 has the message of every round.
        pending.drop_earlier_messages();
        Ok(pending)
    }

    pub(super) fn write(&self, changes: &mut Changes, key: &[u8]) {
        changes.holds_promise = true;
        if self.earlier_votes.is_empty() {
            changes.write(Table::Pending, key, self);
        } else {
            changes.write(Table::Pending, key, &(self, &self.earlier_votes));
        }
    }

    pub(super) fn weight_bytes(&self) -> usize {
        let reported: usize = self.reports.iter().map(|report| 1 + report.votes.len()).sum();
        let messages: usize = self.votes.iter().map(VotedMessage::message_bytes).sum();
        (1 + self.votes.len() + reported) * OVERHEAD_BYTES + messages
    }

    /// Adds a vote of a later round than all the others, and the reports that allow it.
    pub(crate) fn add_vote(&mut self, voted: VotedMessage, reports: &[Report]) {
        self.votes.reserve_exact(1);
        self.votes.push(voted);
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
            && earlier.iter().map(VotedMessage::message_bytes).sum::<usize>() > EARLIER_MESSAGES_BYTES
        {
            self.earlier_votes.push(self.votes.remove(0).vote());
        }
    }

    /// Every vote, in rising order of round.
    pub(crate) fn own_votes(&self) -> impl Iterator<Item = OwnVote> {
        self.earlier_votes.iter().copied().chain(self.votes.iter().map(VotedMessage::vote))
    }

    pub(crate) fn found_valid(&self, id: &Digest) -> bool {
        self.own_votes().any(|vote| vote.found_valid && vote.id == *id)
    }

    pub(crate) fn vote_for(&self, id: &Digest, round: u32) -> Option<OwnVote> {
        self.own_votes().find(|vote| vote.round == round && vote.id == *id)
    }

    /// Why no new vote may be cast in this round, if none may.
    pub(crate) fn obstacle(&self, round: u32) -> Option<String> {
        if let Some(closed) = self.closed.filter(|&closed| closed >= round) {
            return Some(format!("round {closed} of this nonce is closed: finish the recovery"));
        }
        let last = self.votes.last().filter(|last| last.round >= round)?;
        Some(format!("this validator has voted for {} in round {} of this nonce", last.signed.id(), last.round))
    }
}
