//! A message at each stage of its progress: signed, proposed, certified.

use std::sync::Arc;

use fastset_protocol::{
    Address, Certificate, CertificateError, Committee, Digest, Message, ReportedVote, Retry, Signature, Submission,
    Verification, merkle,
};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

use crate::ballot::{Ballot, VoteChecker};

/// What a message costs to hold, beyond its text: its fields, its votes, and its place in maps and queues.
const OVERHEAD_BYTES: usize = 1024;
/// The most that one vote with its proof takes.
const VOTE_BYTES: usize = 600;

/// A message with its sender's signature, which nobody may have checked yet. The id is always the message's hash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed {
    id: Digest,
    message: Message,
    signature: Signature,
}

impl Signed {
    pub fn new(message: Message, signature: Signature) -> Arc<Self> {
        Arc::new(Self { id: message.id(), message, signature })
    }

    pub fn id(&self) -> Digest {
        self.id
    }

    pub fn message(&self) -> &Message {
        &self.message
    }

    pub fn signature(&self) -> Signature {
        self.signature
    }

    pub fn slot(&self) -> Slot {
        Slot { account: self.message.account, nonce: self.message.nonce, id: self.id }
    }

    fn weight_bytes(&self) -> usize {
        OVERHEAD_BYTES + self.message.claims.len()
    }
}

impl Serialize for Signed {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        (&self.message, &self.signature).serialize(out)
    }
}

impl<'de> Deserialize<'de> for Signed {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let (message, signature) = <(Message, Signature)>::deserialize(input)?;
        Ok(Self { id: message.id(), message, signature })
    }
}

/// Which message holds one nonce of one lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub account: Address,
    pub nonce: u64,
    pub id: Digest,
}

impl Slot {
    pub fn place(&self) -> Place {
        (self.account, self.nonce)
    }
}

/// A lane and a nonce. At most one message is ever certified for each.
pub type Place = (Address, u64);

/// A request for a vote.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proposal {
    pub signed: Arc<Signed>,
    pub verifiers: Vec<Verification>,
    pub retry: Option<Box<Retry>>,
    /// Votes already cast for this message. Enough of them stand in for the time, `verify` and `admit` checks.
    pub endorsements: Vec<ReportedVote>,
}

impl Proposal {
    pub fn round(&self) -> u32 {
        self.retry.as_ref().map_or(0, |retry| retry.round)
    }

    pub fn weight_bytes(&self) -> usize {
        let reports = self.retry.iter().flat_map(|retry| &retry.reports);
        let votes = self.endorsements.len() + reports.map(|report| 1 + report.votes.len()).sum::<usize>();
        self.signed.weight_bytes() + size_of_val(&self.verifiers[..]) + votes * VOTE_BYTES
    }
}

impl From<Submission> for Proposal {
    fn from(Submission { message, signature, verifiers, retry }: Submission) -> Self {
        Self { signed: Signed::new(message, signature), verifiers, retry: retry.map(Box::new), endorsements: vec![] }
    }
}

/// A certificate as it is held in memory, where many share one batch of votes. Its receiver must check it.
#[derive(Clone, Debug)]
pub struct Certified {
    pub signed: Arc<Signed>,
    pub round: u32,
    pub ballots: SmallVec<[Ballot; 4]>,
}

impl Certified {
    /// The certificate with only its good votes, one a validator, if they make a quorum.
    pub fn checked(self: Arc<Self>, committee: &Committee) -> Result<Arc<Self>, CertificateError> {
        self.checked_by(&mut VoteChecker::new(committee))
    }

    pub(crate) fn checked_by(self: Arc<Self>, votes: &mut VoteChecker) -> Result<Arc<Self>, CertificateError> {
        let committee = votes.committee;
        let found = self.signed.message.network;
        let expected = committee.network();
        if found != expected {
            return Err(CertificateError::WrongNetwork { found, expected });
        }
        if self.ballots.len() > committee.size() {
            return Err(CertificateError::TooManyVotes { votes: self.ballots.len(), validators: committee.size() });
        }
        let leaf = merkle::leaf(&self.signed.id, self.round);
        let mut voters = 0u64;
        let mut good = SmallVec::<[&Ballot; 8]>::new();
        for ballot in &self.ballots {
            if let Some(voter) = votes.voter(ballot, &leaf).filter(|voter| voters & 1 << voter == 0) {
                voters |= 1 << voter;
                good.push(ballot);
            }
        }
        if good.len() < committee.quorum() {
            return Err(CertificateError::NoQuorum { good: good.len(), quorum: committee.quorum() });
        }
        if good.len() < self.ballots.len() {
            let ballots = good.into_iter().cloned().collect();
            return Ok(Arc::new(Self { signed: self.signed.clone(), round: self.round, ballots }));
        }
        drop(good);
        Ok(self)
    }

    /// Bit i is set if a vote says that it is that of the committee's validator i.
    pub(crate) fn voters(&self, committee: &Committee) -> u64 {
        let voters = self.ballots.iter().filter_map(|ballot| committee.index_of(&ballot.cast_by().0));
        voters.fold(0, |set, voter| set | 1 << voter)
    }

    /// The certificate as users see it, where each vote has its own proof.
    pub fn to_certificate(&self) -> Certificate {
        let Signed { message, signature, .. } = Signed::clone(&self.signed);
        Certificate { message, signature, round: self.round, votes: self.ballots.iter().map(Ballot::to_vote).collect() }
    }

    pub fn weight_bytes(&self) -> usize {
        self.signed.weight_bytes() + self.ballots.len().saturating_sub(3) * VOTE_BYTES
    }
}

impl From<Certificate> for Certified {
    fn from(Certificate { message, signature, round, votes }: Certificate) -> Self {
        Self { signed: Signed::new(message, signature), round, ballots: votes.into_iter().map(Ballot::from).collect() }
    }
}
