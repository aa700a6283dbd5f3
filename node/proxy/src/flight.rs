//! One lane and nonce on its way to settlement.

use std::sync::Arc;

use fastset_protocol::{Committee, Digest, ReportedVote, merkle};
use fastset_validator::{Backoff, Ballot, Certified, Code, Origin, Proposal, Refusal, Signed, VoteChecker};
use serde::{Deserialize, Serialize};

use crate::progress::{Progress, Status};

/// The longest pause before validators that refused are asked again.
const LONGEST_BACKOFF_MS: u64 = 10_000;
/// After this many reviews, which take about three seconds, a message that still has no quorum counts as stuck.
const PATIENT_REVIEWS: u32 = 6;
/// A displaced message pays no fee, so those before the last are kept only within this size.
const EARLIER_DISPLACED_BYTES: usize = 8 << 10;
/// How much of a validator's reason is kept.
const REFUSAL_CHARACTERS: usize = 300;

/// A set of validators, by index in the committee.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Members(u64);

impl Members {
    pub(crate) fn has(self, validator: usize) -> bool {
        self.0 & 1 << validator != 0
    }

    pub(crate) fn set(&mut self, validator: usize, is_member: bool) {
        self.0 = self.0 & !(1 << validator) | u64::from(is_member) << validator;
    }

    pub(crate) fn count(self) -> usize {
        self.0.count_ones() as usize
    }
}

/// Whether a message took the follower so long to run that it was left to the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    Light,
    Heavy,
}

/// What became of one validator's vote.
pub(crate) enum Counted {
    /// It is not that validator's vote for this message.
    Bad,
    NoQuorumYet,
    Certified(Arc<Certified>),
}

/// A row of the journal: it is on disk before any validator sees the message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Journalled {
    pub proposal: Arc<Proposal>,
    pub received_at_ms: u64,
    /// Messages of earlier rounds that a retry has replaced.
    pub displaced: Vec<Arc<Signed>>,
}

impl Journalled {
    pub(crate) fn messages(&self) -> impl Iterator<Item = &Arc<Signed>> {
        self.displaced.iter().chain([&self.proposal.signed])
    }

    /// The messages to keep receipts for once a retry replaces this row: the last, and those before it that fit.
    pub(crate) fn displaced_by(&self, retry: &Proposal) -> Vec<Arc<Signed>> {
        let mut others: Vec<_> = self.messages().filter(|signed| signed.id() != retry.signed.id()).cloned().collect();
        let last = others.pop();
        let mut room = EARLIER_DISPLACED_BYTES;
        others.retain(|signed| room.checked_sub(signed.message().claims.len()).map(|left| room = left).is_some());
        others.into_iter().chain(last).collect()
    }
}

/// This gateway's attempt to gather a quorum.
#[derive(Debug)]
pub(crate) struct Attempt {
    pub row: Journalled,
    leaf: Digest,
    votes: Certified,
    voters: Members,
    /// The first f + 1 of the voters.
    pub quickest: Members,
    refusals: Vec<(usize, Refusal)>,
    /// Those who refused when they held all that this gateway does.
    firm_refusers: Members,
    /// How often it has been looked at again after a refusal.
    pub reviews: u32,
}

impl Attempt {
    pub(crate) fn new(row: Journalled) -> Self {
        let signed = row.proposal.signed.clone();
        let round = row.proposal.round();
        let leaf = merkle::leaf(&signed.id(), round);
        let votes = Certified { signed, round, ballots: Default::default() };
        Self {
            row,
            leaf,
            votes,
            voters: Members::default(),
            quickest: Members::default(),
            refusals: Vec::new(),
            firm_refusers: Members::default(),
            reviews: 0,
        }
    }

    pub(crate) fn is_for(&self, proposal: &Proposal) -> bool {
        (self.votes.signed.id(), self.votes.round) == (proposal.signed.id(), proposal.round())
    }

    /// Step 5: counts a vote if it is good and this validator's own, and gives the certificate once there is a quorum.
    pub(crate) fn add_vote(
        &mut self,
        validator: usize,
        ballot: Ballot,
        votes: &mut VoteChecker,
        committee: &Committee,
    ) -> Counted {
        if votes.voter(&ballot, &self.leaf) != Some(validator) {
            return Counted::Bad;
        }
        if !self.voters.has(validator) {
            self.quickest.set(validator, self.voters.count() <= committee.faults());
            self.voters.set(validator, true);
            self.votes.ballots.push(ballot);
            self.firm_refusers.set(validator, false);
            self.refusals.retain(|(refuser, _)| *refuser != validator);
        }
        if self.voters.count() < committee.quorum() {
            return Counted::NoQuorumYet;
        }
        Counted::Certified(Arc::new(self.votes.clone()))
    }

    pub(crate) fn add_refusal(&mut self, validator: usize, mut refusal: Refusal, is_up_to_date: bool) {
        if !self.voters.has(validator) {
            refusal.detail = refusal.detail.chars().take(REFUSAL_CHARACTERS).collect();
            self.firm_refusers.set(validator, is_up_to_date && refusal.code != Code::Overloaded);
            self.refusals.retain(|(refuser, _)| *refuser != validator);
            self.refusals.push((validator, refusal));
        }
    }

    /// The proposal to send now. With enough votes attached, the rest need not repeat checks that may have gone stale.
    pub(crate) fn proposal(&self, committee: &Committee) -> Arc<Proposal> {
        if self.refusals.is_empty() || self.voters.count() < committee.endorsement() {
            return self.row.proposal.clone();
        }
        let round = self.votes.round;
        let id = self.votes.signed.id();
        let endorsements = self.votes.ballots.iter().map(|ballot| ReportedVote { round, id, vote: ballot.to_vote() });
        Arc::new(Proposal { endorsements: endorsements.collect(), ..Proposal::clone(&self.row.proposal) })
    }
}

/// A checked certificate, on its way to the validators.
#[derive(Debug)]
pub(crate) struct Proof {
    pub certified: Arc<Certified>,
    pub holders: Members,
    /// Whether the follower has it, or will in this turn. It is given it only once f + 1 validators have it.
    pub is_presettled: bool,
}

#[derive(Debug)]
pub(crate) struct Flight {
    pub attempt: Option<Attempt>,
    pub proof: Option<Proof>,
    /// When to ask again, after trouble.
    pub timer: Backoff,
    pub load: Load,
}

impl Flight {
    pub(crate) fn new() -> Self {
        Self { attempt: None, proof: None, timer: Backoff::new(LONGEST_BACKOFF_MS), load: Load::Light }
    }

    pub(crate) fn messages(&self) -> impl Iterator<Item = &Arc<Signed>> {
        let attempted = self.attempt.iter().flat_map(|attempt| attempt.row.messages());
        attempted.chain(self.proof.iter().map(|proof| &proof.certified.signed))
    }

    /// The message that holds the nonce: the certified one, or else the one being tried.
    pub(crate) fn holder(&self) -> Option<Digest> {
        self.messages().last().map(|signed| signed.id())
    }

    /// Whether this validator has yet to hold the certificate, or with none, to vote.
    pub(crate) fn awaits(&self, validator: usize) -> bool {
        match &self.proof {
            Some(proof) => !proof.holders.has(validator),
            None => self.attempt.as_ref().is_some_and(|attempt| !attempt.voters.has(validator)),
        }
    }

    /// Whether this is the certified message, or else the very message and round being tried.
    pub(crate) fn is_sending(&self, proposal: &Proposal) -> bool {
        match &self.proof {
            Some(proof) => proof.certified.signed.id() == proposal.signed.id(),
            None => self.attempt.as_ref().is_some_and(|attempt| attempt.is_for(proposal)),
        }
    }

    pub(crate) fn weight_bytes(&self) -> usize {
        let attempt = self.attempt.as_ref().map(|attempt| {
            let displaced = attempt.row.displaced.iter().map(|signed| signed.message().claims.len());
            attempt.row.proposal.weight_bytes() + displaced.sum::<usize>()
        });
        attempt.max(self.proof.as_ref().map(|proof| proof.certified.weight_bytes())).unwrap_or(0)
    }

    fn is_stalled(&self, committee: &Committee) -> bool {
        self.proof.is_none()
            && self.attempt.as_ref().is_some_and(|attempt| attempt.firm_refusers.count() > committee.faults())
    }

    /// Counts one more look at a flight in trouble, and says whether it is stuck. With f validators silent, one refusal
    /// denies a quorum for ever, and yet never stalls the flight.
    pub(crate) fn review(&mut self, committee: &Committee) -> bool {
        let Some(attempt) = self.attempt.as_mut().filter(|_| self.proof.is_none()) else { return false };
        attempt.votes.ballots.iter_mut().for_each(Ballot::detach);
        attempt.reviews = attempt.reviews.saturating_add(1);
        attempt.reviews >= PATIENT_REVIEWS || self.is_stalled(committee)
    }

    fn attempt_at(&self, id: &Digest) -> Option<&Attempt> {
        self.attempt.as_ref().filter(|attempt| attempt.votes.signed.id() == *id)
    }

    pub(crate) fn origin(&self, id: &Digest) -> Origin {
        let origin = |Attempt { row, .. }: &Attempt| Origin {
            verifiers: row.proposal.verifiers.clone(),
            received_at_ms: Some(row.received_at_ms),
        };
        self.attempt_at(id).map(origin).unwrap_or_default()
    }

    /// The status of one of this flight's messages.
    pub(crate) fn status(&self, id: &Digest, committee: &Committee) -> Status {
        match &self.proof {
            Some(proof) if proof.certified.signed.id() == *id => Status::Certified,
            Some(_) => Status::Superseded,
            None if self.attempt_at(id).is_none() || self.is_stalled(committee) => Status::Stalled,
            None => Status::Pending,
        }
    }

    pub(crate) fn progress(&self, id: &Digest, committee: &Committee) -> Option<Progress> {
        let signed = self.messages().find(|signed| signed.id() == *id)?;
        let status = self.status(id, committee);
        let mut progress = match (&self.proof, self.attempt_at(id)) {
            (Some(proof), _) if status == Status::Certified => Progress::new(status, proof.certified.clone()),
            (None, Some(attempt)) => {
                let mut progress = Progress::new(status, Arc::new(attempt.votes.clone()));
                let named =
                    |(validator, refusal): &(usize, Refusal)| (committee.validators()[*validator], refusal.clone());
                progress.refusals = attempt.refusals.iter().map(named).collect();
                progress
            }
            _ => Progress::without_votes(status, signed.clone()),
        };
        progress.superseded_by = self.holder().filter(|_| status == Status::Superseded);
        Origin { verifiers: progress.verifiers, received_at_ms: progress.received_at_ms } = self.origin(id);
        Some(progress)
    }
}
