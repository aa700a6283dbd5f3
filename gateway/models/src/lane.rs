//! Votes, what single validators hold, and the recovery of locked lanes.

use fastset_protocol::{
    Address, Certificate, Digest, Message, Report, Verification, Vote,
    decimal::{self, Decimal},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::Problem;

/// The votes for one message in one round. A quorum of them, with the message and its signature, is a certificate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Votes {
    pub id: Digest,
    pub round: u32,
    pub votes: Vec<Vote>,
    /// The validators who refused or did not answer.
    pub refusals: Vec<ValidatorRefusal>,
}

/// Why one validator gave no vote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ValidatorRefusal {
    pub validator: Address,
    pub problem: Problem,
}

/// Whom to ask for a vote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct VoteOptions {
    /// Ask this validator alone, and not all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub validator: Option<Address>,
}

/// What one validator says it holds for a lane.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ValidatorLane {
    pub validator: Address,
    pub account: Address,
    /// The lane's next nonce there.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub nonce: u64,
    /// The messages that it has voted for at that nonce, one a round.
    pub pending: Vec<PendingVote>,
    /// The last round of that nonce that it has closed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub closed_round: Option<u32>,
    /// The certificates that it holds and cannot apply yet.
    pub presettled: Vec<Certificate>,
}

/// A validator's vote for a message that is not yet settled there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PendingVote {
    pub id: Digest,
    pub round: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Message>,
    pub vote: Vote,
    /// The verifiers' signatures that it was shown.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verifiers: Vec<Verification>,
}

/// What stands at a lane's next nonce, by the word of the validators who answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct LaneStatus {
    pub account: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub nonce: u64,
    pub state: LaneState,
    /// What this means and what to do, in words.
    pub advice: String,
    /// The messages that have votes.
    pub rivals: Vec<Rival>,
    /// The round that the owner should close to recover the lane.
    pub round: u32,
    /// The validators who did not answer.
    pub silent: Vec<Address>,
}

/// Whether a lane can take a new message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum LaneState {
    /// No validator has voted at the next nonce.
    Free,
    /// A message has votes, and can still get a quorum.
    Pending,
    /// The nonce is held by votes that no gateway is known to be finishing. Recovery may free it.
    Locked,
    /// Several messages may each have a hidden certificate, so no safe recovery exists.
    Unrecoverable,
}

/// A message that has votes at a nonce.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Rival {
    pub id: Digest,
    pub round: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Message>,
    /// Who voted for it in that round.
    pub voters: Vec<Address>,
    /// Its verifiers' signatures, to send again with a retry.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verifiers: Vec<Verification>,
}

/// What the validators reported when a round was closed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Recovery {
    pub choice: RecoveryChoice,
    /// What this means and what to do, in words.
    pub advice: String,
    /// The round to sign in `retry`.
    pub round: u32,
    /// The reports to attach to `retry`.
    pub reports: Vec<Report>,
    /// The messages that may have a certificate: one for `only` and `certified`, several for `contested`.
    pub candidates: Vec<Digest>,
    pub rivals: Vec<Rival>,
}

/// What the next round may vote for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RecoveryChoice {
    /// Any message.
    Any,
    /// Only the one candidate.
    Only,
    /// Nothing: each candidate may have a hidden certificate.
    Contested,
    /// Nothing yet. Close the round again when more validators answer.
    TooFewReports,
    /// The nonce already has a certificate, so there is nothing to recover.
    Certified,
}
