//! How far a message has got.

use std::sync::Arc;

use fastset_protocol::{Address, Certificate, Digest, Message, Verification, Vote};
use fastset_validator::{Ballot, Certified, Entry, Ledger, Refusal, Settlement, Signed, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Journalled and sent to the validators, with no quorum yet.
    Pending,
    /// f + 1 up-to-date validators refuse it, or a crowded gateway has set it aside for want of a quorum. It may still
    /// settle, so only recovery can free its nonce.
    Stalled,
    /// Another message settled for its nonce.
    Superseded,
    /// Final, but not yet held by f + 1 validators or not yet applied here.
    Certified,
    Settled,
    /// Certified, and passed over as invalid under the `any` policy.
    Skipped,
}

/// What a caller waits for. A wait also ends when the message is superseded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    Certified,
    Settled,
}

impl Until {
    pub(crate) fn is_met(self, status: Status) -> bool {
        match status {
            Status::Pending | Status::Stalled => false,
            Status::Certified => self == Self::Certified,
            Status::Superseded | Status::Settled | Status::Skipped => true,
        }
    }
}

/// A message that the proxy knows. It shows the sender's signature only within a certificate.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    pub id: Digest,
    pub status: Status,
    /// Once it is settled or skipped.
    pub entry: Option<Entry>,
    /// The last word of each validator that has not voted for it, while it has no certificate.
    pub refusals: Vec<(Address, Refusal)>,
    pub verifiers: Vec<Verification>,
    /// When this gateway took it, if it did.
    pub received_at_ms: Option<u64>,
    pub superseded_by: Option<Digest>,
    /// The message with the good votes that it has so far.
    votes: Arc<Certified>,
}

impl Progress {
    pub(crate) fn new(status: Status, votes: Arc<Certified>) -> Self {
        Self {
            id: votes.signed.id(),
            status,
            entry: None,
            refusals: Vec::new(),
            verifiers: Vec::new(),
            received_at_ms: None,
            superseded_by: None,
            votes,
        }
    }

    pub(crate) fn without_votes(status: Status, signed: Arc<Signed>) -> Self {
        Self::new(status, Arc::new(Certified { signed, round: 0, ballots: Default::default() }))
    }

    fn settled(entry: Entry, certified: Arc<Certified>) -> Self {
        let progress = Self::new(if entry.skipped { Status::Skipped } else { Status::Settled }, certified);
        Self {
            verifiers: entry.verifiers.clone(),
            received_at_ms: entry.received_at_ms,
            entry: Some(entry),
            ..progress
        }
    }

    /// The message with this id in a follower's log.
    pub(crate) fn in_ledger(ledger: &Ledger, id: &Digest) -> Result<Option<Self>, StoreError> {
        let Some(position) = ledger.position_of(id)? else { return Ok(None) };
        Ok(ledger.certified_entry(position)?.map(|(entry, votes)| Self::settled(entry, votes)))
    }

    pub fn message(&self) -> &Message {
        self.votes.signed.message()
    }

    /// The round of its votes.
    pub fn round(&self) -> u32 {
        self.votes.round
    }

    /// The checked votes gathered so far.
    pub fn votes(&self) -> Vec<Vote> {
        self.votes.ballots.iter().map(Ballot::to_vote).collect()
    }

    pub fn certificate(&self) -> Option<Certificate> {
        let is_certified = matches!(self.status, Status::Certified | Status::Settled | Status::Skipped);
        is_certified.then(|| self.votes.to_certificate())
    }
}

impl From<&Settlement> for Progress {
    fn from(settlement: &Settlement) -> Self {
        Self::settled(settlement.to_entry(), settlement.certified.clone())
    }
}
