//! The network, and the health of its parts.

use fastset_protocol::{
    Address, Digest, Fees, Member, Policy, TimeWindow,
    decimal::{self, Decimal},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a client needs to sign messages and to check certificates.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct NetworkInfo {
    pub id: Digest,
    pub name: String,
    pub validators: Vec<Member>,
    /// f: how many validators may be Byzantine.
    pub faults: u32,
    /// n - f: how many votes make a certificate.
    pub quorum: u32,
    pub policy: Policy,
    pub fees: Fees,
    pub time_window: TimeWindow,
    /// The native supply.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub supply: u128,
    /// The gateway's clock, in milliseconds since 1970.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub time: u64,
    /// Whether this is a development network, whose money is worthless.
    pub development: bool,
    /// The longest that a message may await verifiers here, in milliseconds.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub awaiting_limit_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub faucet: Option<FaucetInfo>,
}

/// A gateway's faucet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FaucetInfo {
    pub address: Address,
    /// The most that one request may ask for.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub max_amount: u128,
}

/// A validator, as the gateway last saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ValidatorHealth {
    pub address: Address,
    pub reachable: bool,
    /// How many messages it says it has settled.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub height: u64,
    /// How long its last batch of votes took, in milliseconds.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub latency_ms: Option<u64>,
}

/// A gateway that is ready.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Health {
    /// The gateway's release.
    pub version: String,
    /// How many messages it has settled.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub height: u64,
    /// How many of them its index holds.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub index_position: u64,
}
