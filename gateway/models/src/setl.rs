//! Running SETL without settling it: simulations, queries and checks.

use std::collections::BTreeMap;

use fastset_protocol::{
    Address, Digest, Message,
    decimal::{self, Decimal},
};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::{Effect, Requirement};

/// A SETL value. An `Int` is a decimal string and `Bytes` are `0x…`. Sets and lists are arrays, and maps are arrays
/// of `{key, value}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(transparent)]
#[schema(as = SetlValue, value_type = Value)]
pub struct Json(pub serde_json::Value);

/// A value with its type, as an object of exactly one field. It can never be read as code.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(no_recursion)]
#[non_exhaustive]
pub enum Binding {
    /// A decimal, perhaps negative, or `infinity`.
    Int(String),
    Bool(bool),
    String(String),
    /// `0x` and hex digits.
    Bytes(String),
    Address(Address),
    Set(Vec<Binding>),
    List(Vec<Binding>),
}

/// A block to try, with no signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SimulationRequest {
    /// The lane that would send it.
    pub account: Address,
    /// SETL text.
    #[schema(example = "transfer(to, amount)")]
    pub claims: String,
    /// Values for names in the text.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub bindings: BTreeMap<String, Binding>,
    /// The lane's next nonce, unless given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(serialize_with = "decimal::optional::serialize", deserialize_with = "given")]
    #[schema(value_type = Option<Decimal>)]
    pub nonce: Option<u64>,
    /// The gateway's clock, unless given. Milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(serialize_with = "decimal::optional::serialize", deserialize_with = "given")]
    #[schema(value_type = Option<Decimal>)]
    pub time: Option<u64>,
    /// Verifiers to count as having signed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub verifiers: Vec<Address>,
}

/// A `null` is refused, as the document says: it is more often a value that went missing than a wish for the default.
fn given<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    decimal::deserialize(input).map(Some)
}

impl SimulationRequest {
    /// A request to try `claims` now, at the account's next nonce.
    pub fn new(account: Address, claims: impl Into<String>) -> Self {
        Self {
            account,
            claims: claims.into(),
            bindings: BTreeMap::new(),
            nonce: None,
            time: None,
            verifiers: Vec::new(),
        }
    }
}

/// What a block would do on the settled state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Simulation {
    /// The message, ready to sign, with the bindings written in.
    pub message: Message,
    /// The message's id. Compute it yourself before signing, unless you trust the gateway.
    pub id: Digest,
    /// Who must sign as the sender: the account, or the owner of a `parallel` instance.
    pub signer: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub fee: u128,
    pub effects: Vec<Effect>,
    /// An address for each `template`, `contract` and `instance` statement, in order.
    pub created: Vec<Address>,
    /// The `verify` statements that are not yet met.
    pub missing: Vec<Requirement>,
    /// Whether it reads `time`, and so goes stale when the network's window has passed.
    pub reads_time: bool,
}

/// An expression to evaluate on the settled state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct QueryRequest {
    #[schema(example = "1 + 2 * 3")]
    pub expression: String,
    /// Values for names in the expression.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub bindings: BTreeMap<String, Binding>,
}

/// An expression's value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct QueryResult {
    pub value: Json,
    /// The value as SETL text.
    pub text: String,
}

/// A template to check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CheckRequest {
    #[schema(example = "LIKES: total : Int; instance like() { total += 1; }")]
    pub source: String,
}

/// Whether code is proved safe to run in parallel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Proved,
    Unproved,
}

/// The independence checker's report on a template, for any arguments.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CheckReport {
    pub verdict: Verdict,
    /// Why it is unproved.
    pub reasons: Vec<Finding>,
    /// Likely mistakes, which do not bear on the verdict.
    pub warnings: Vec<Finding>,
    /// A concrete race, if the search found one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub race: Option<Race>,
    /// The whole report, as `fastset check` prints it.
    pub text: String,
}

/// A remark on a place in SETL text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Finding {
    pub message: String,
    /// From 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
    /// From 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
}

/// Two calls from different lanes whose order matters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Race {
    /// The set-up, the two calls and their outcomes, in words.
    pub description: String,
    /// A scenario that `fastset run` replays.
    pub scenario: String,
}
