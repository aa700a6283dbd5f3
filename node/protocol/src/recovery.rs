//! Recovering a locked lane by rounds: the signed forms, and the rule for what a new round may vote for.
//!
//! A message is *excluded* in a round when 2f + 1 validators, having closed that round, report that they did not vote
//! for it. A certified message has n - 2f honest voters, which leaves only 2f to say so: it is never excluded.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Address, Committee, Digest, SecretKey, Signature, Vote,
    decimal::{self, Decimal},
    key,
};

/// The last round of a nonce. It cannot be closed.
pub const MAX_ROUND: u32 = 32;
/// How many reports a retry may carry, for each validator of the committee.
pub const MAX_REPORTS_PER_VALIDATOR: usize = 8;

/// An owner's request that validators stop voting in all rounds up to `round`, and report their votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Close {
    pub account: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub nonce: u64,
    pub round: u32,
    /// The owner's signature on `fastset/1 close {network} {account} {nonce} {round}`.
    pub signature: Signature,
}

impl Close {
    pub fn sign(network: &Digest, account: Address, nonce: u64, round: u32, owner: &SecretKey) -> Self {
        Self { account, nonce, round, signature: owner.sign(&close_text(network, &account, nonce, round)) }
    }

    pub fn is_signed_by(&self, network: &Digest, owner: &Address) -> bool {
        key::signed_by(owner, &close_text(network, &self.account, self.nonce, self.round), &self.signature)
    }
}

fn close_text(network: &Digest, account: &Address, nonce: u64, round: u32) -> String {
    format!("fastset/1 close {network} {account} {nonce} {round}")
}

/// A vote that a validator cast, as its report lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ReportedVote {
    pub round: u32,
    pub id: Digest,
    pub vote: Vote,
}

/// A validator's promise not to vote in rounds up to `round`, with every vote that it cast in them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Report {
    pub validator: Address,
    pub account: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub nonce: u64,
    pub round: u32,
    /// In rising order of round.
    pub votes: Vec<ReportedVote>,
    /// The validator's signature on `fastset/1 report {network} {account} {nonce} {round} {round:id,…}`.
    pub signature: Signature,
}

impl Report {
    pub fn sign(network: &Digest, close: &Close, votes: Vec<ReportedVote>, validator: &SecretKey) -> Self {
        let Close { account, nonce, round, .. } = *close;
        let signature = validator.sign(&report_text(network, &account, nonce, round, &votes));
        Self { validator: validator.address(), account, nonce, round, votes, signature }
    }

    /// Whether a member of the committee signed this for that lane and nonce, and cast each vote that it lists.
    pub fn is_valid(&self, committee: &Committee, account: &Address, nonce: u64) -> bool {
        let cast = |listed: &ReportedVote| {
            let signed = listed.vote.signed_root(&listed.id, listed.round);
            signed.is_some_and(|signed| signed.validator == self.validator && committee.signer_of(&signed).is_some())
        };
        let text = || report_text(&committee.network(), account, nonce, self.round, &self.votes);
        (self.account, self.nonce) == (*account, nonce)
            && self.round < MAX_ROUND
            && self.votes.is_sorted_by(|earlier, later| earlier.round < later.round)
            && self.votes.last().is_none_or(|last| last.round <= self.round)
            && committee.index_of(&self.validator).is_some()
            && key::signed_by(&self.validator, &text(), &self.signature)
            && self.votes.iter().all(cast)
    }

    /// Whether this has the same author as `other`, and the same votes in all the rounds that `other` covers. An honest
    /// validator's later report always does, so only its latest need be kept.
    #[doc(hidden)]
    pub fn repeats(&self, other: &Self) -> bool {
        let covered = self.votes.iter().filter(|listed| listed.round <= other.round);
        let cast = |listed: &ReportedVote| (listed.round, listed.id);
        self.validator == other.validator
            && self.round >= other.round
            && covered.map(cast).eq(other.votes.iter().map(cast))
    }

    fn vote_in(&self, round: u32) -> Option<Digest> {
        self.votes.iter().find(|listed| listed.round == round).map(|listed| listed.id)
    }
}

fn report_text(network: &Digest, account: &Address, nonce: u64, round: u32, votes: &[ReportedVote]) -> String {
    let votes: Vec<_> = votes.iter().map(|listed| format!("{}:{}", listed.round, listed.id)).collect();
    format!("fastset/1 report {network} {account} {nonce} {round} {}", votes.join(","))
}

/// An owner's request for votes in a later round, with the reports that make it safe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Retry {
    /// One more than the round that was closed.
    pub round: u32,
    /// The owner's signature on `fastset/1 retry {id} {round}`.
    pub signature: Signature,
    pub reports: Vec<Report>,
}

impl Retry {
    pub fn sign(id: &Digest, round: u32, reports: Vec<Report>, owner: &SecretKey) -> Self {
        Self { round, signature: owner.sign(&retry_text(id, round)), reports }
    }

    pub fn is_signed_by(&self, id: &Digest, owner: &Address) -> bool {
        key::signed_by(owner, &retry_text(id, self.round), &self.signature)
    }
}

fn retry_text(id: &Digest, round: u32) -> String {
    format!("fastset/1 retry {id} {round}")
}

/// What a set of reports leaves the next round free to vote for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    /// No message can have a certificate, so any may be sent.
    Any,
    /// This message may have a hidden certificate, so it alone may be sent.
    Only(Digest),
    /// Each of these may have a hidden certificate, so none may be sent.
    Contested(Vec<Digest>),
    /// Fewer than 2f + 1 validators have reported, so even a message that none of them names may be certified.
    TooFewReports,
}

impl Choice {
    /// Judges rounds 0 to `closed` by reports that are all valid, for one lane and nonce.
    pub fn from_reports(committee: &Committee, reports: &[Report], closed: u32) -> Self {
        let excluded = |round: u32, id: Option<Digest>| {
            let denies = |report: &&Report| report.round >= round && (id.is_none() || report.vote_in(round) != id);
            let deniers: BTreeSet<_> = reports.iter().filter(denies).map(|report| report.validator).collect();
            deniers.len() > 2 * committee.faults()
        };
        // A report covers every earlier round too, so the last round has the fewest.
        if !excluded(closed, None) {
            return Self::TooFewReports;
        }
        let named = reports.iter().flat_map(|report| &report.votes).filter(|listed| listed.round <= closed);
        let named: BTreeSet<_> = named.map(|listed| (listed.round, listed.id)).collect();
        let open: BTreeSet<_> =
            named.into_iter().filter(|&(round, id)| !excluded(round, Some(id))).map(|x| x.1).collect();
        match Vec::from_iter(open) {
            open if open.is_empty() => Self::Any,
            open if open.len() == 1 => Self::Only(open[0]),
            open => Self::Contested(open),
        }
    }

    pub fn allows(&self, id: &Digest) -> bool {
        *self == Self::Any || *self == Self::Only(*id)
    }
}
