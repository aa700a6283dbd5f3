//! Sending messages, and what became of them.

use fastset_protocol::{
    Address, Certificate, Digest, Message, Submission,
    decimal::{self, Decimal},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{Json, Problem, ValidatorRefusal};

/// How far a message has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = MessageStatus)]
pub enum Status {
    /// Valid but for verifiers' signatures. No validator has seen it, so it does not hold the nonce.
    AwaitingVerifiers,
    /// It awaited verifiers for too long. It does not hold the nonce.
    Expired,
    /// Another message was certified for its nonce.
    Superseded,
    /// Sent to the validators, with no quorum yet. The gateway keeps trying.
    Pending,
    /// Sent, and refused by f + 1 validators that are up to date. It may still settle, so never sign a rival.
    Stalled,
    /// Final, but not yet applied by this gateway.
    Certified,
    /// Applied.
    Settled,
    /// Certified but invalid, and passed over. Only the `any` policy has this.
    Skipped,
}

impl Status {
    /// The status's name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::AwaitingVerifiers => "awaiting_verifiers",
            Self::Expired => "expired",
            Self::Superseded => "superseded",
            Self::Pending => "pending",
            Self::Stalled => "stalled",
            Self::Certified => "certified",
            Self::Settled => "settled",
            Self::Skipped => "skipped",
        }
    }

    /// Whether the message's nonce is used up, so that its status will never change.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Settled | Self::Skipped | Self::Superseded)
    }
}

/// A message's present state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    pub id: Digest,
    pub status: Status,
    /// Left out of the answer to a submission, whose caller has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Message>,
    /// Once applied: its place in this gateway's log, from 0.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub position: Option<u64>,
    /// Once applied: when this gateway applied it, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub settled_at: Option<u64>,
    /// Once applied: an address for each `template`, `contract` and `instance` statement, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created: Option<Vec<Address>>,
    /// Once applied: what it did, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effects: Option<Vec<Effect>>,
    /// Once certified. Left out of lists and events, and by `certificates=false`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<Certificate>,
    /// While it awaits verifiers: those who have signed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verifiers: Vec<Address>,
    /// While it awaits verifiers: the `verify` statements that are not yet met.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<Requirement>,
    /// While it awaits verifiers: when it expires, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub expires_at: Option<u64>,
    /// While pending or stalled: the validators who have voted for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub voters: Vec<Address>,
    /// While pending or stalled: the validators who refuse it, and why.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub refusals: Vec<ValidatorRefusal>,
}

impl Receipt {
    /// A receipt that says no more than this.
    pub fn new(id: Digest, status: Status) -> Self {
        Self {
            id,
            status,
            message: None,
            position: None,
            settled_at: None,
            created: None,
            effects: None,
            certificate: None,
            verifiers: Vec::new(),
            missing: Vec::new(),
            expires_at: None,
            voters: Vec::new(),
            refusals: Vec::new(),
        }
    }
}

/// A `verify` statement that is not yet met.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Requirement {
    /// Whose signatures count.
    pub signers: Vec<Address>,
    /// How many of them must sign.
    pub quorum: u32,
    /// How many have, the sender included.
    pub signed: u32,
}

/// One thing that a message did. Its `kind` tells which fields it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Effect {
    /// The fee was paid.
    Fee {
        from: Address,
        to: Address,
        #[serde(with = "decimal")]
        #[schema(value_type = Decimal)]
        amount: u128,
    },
    /// Native money moved.
    Transfer {
        from: Address,
        to: Address,
        #[serde(with = "decimal")]
        #[schema(value_type = Decimal)]
        amount: u128,
    },
    /// A template, contract or instance was made.
    Created {
        address: Address,
        /// A template has none.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        owner: Option<Address>,
        /// A contract's template, or an instance's contract.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        of: Option<Address>,
        /// The name in the template's header.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        name: Option<String>,
    },
    /// A block ran.
    Called { caller: Address, target: Address, contract: Address, block: String, arguments: Vec<Json> },
    /// A field, or one entry of it, changed.
    Wrote {
        account: Address,
        field: String,
        /// The keys of the map entry, outermost first. There are none when the field itself changed.
        keys: Vec<Json>,
        /// How it changed, as SETL writes it, such as `:=` or `+=`.
        operation: String,
        /// The operation's right side.
        value: Json,
    },
    /// A claim was added to the settled set.
    Claimed { issuer: Address, digest: Digest, values: Vec<Json> },
}

/// How to answer a request that sends messages.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SendOptions {
    /// The most seconds to wait for settlement. With 0, the answer comes as soon as the message is safely stored.
    #[param(maximum = 60, default = 5)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wait: Option<u32>,
    /// Whether receipts carry their certificates.
    #[param(default = true)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificates: Option<bool>,
}

/// A long poll.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    /// The most seconds to wait for the answer to exist.
    #[param(maximum = 60, default = 0)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wait: Option<u32>,
}

/// Several submissions, each judged on its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Batch {
    /// Those of one account are sent in this order, each once the one before has settled.
    #[schema(max_items = 1000)]
    pub submissions: Vec<Submission>,
}

/// The answer to a batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BatchResults {
    /// One for each submission, in order.
    pub results: Vec<BatchResult>,
}

/// What became of one submission of a batch. Exactly one field is present.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BatchResult {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub receipt: Option<Receipt>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<Problem>,
}

/// A request for money from the faucet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FaucetRequest {
    pub address: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub amount: u128,
}
