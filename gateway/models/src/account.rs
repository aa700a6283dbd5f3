//! Accounts, and the history of money and claims.

use fastset_protocol::{
    Address, Digest, Kind,
    decimal::{self, Decimal},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Json;

/// An account's settled state. A user that was never seen has zeros.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Account {
    pub address: Address,
    pub kind: Kind,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub balance: u128,
    /// The next nonce to use.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub nonce: u64,
    /// Who owns this contract or instance.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<Address>,
    /// A contract's template, or an instance's contract.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub of: Option<Address>,
    /// Its template's name. Anyone may use any name, so show the address beside it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

/// An account's balance in one token contract.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Holding {
    pub contract: Address,
    /// The token's name. Anyone may use any name, so show the address beside it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A decimal of any size.
    #[schema(example = "900")]
    pub amount: String,
}

/// A settled payment of native money.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Transfer {
    /// The id of the message that made it.
    pub id: Digest,
    pub from: Address,
    pub to: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub amount: u128,
    /// When this gateway applied it, in milliseconds since 1970.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub settled_at: u64,
}

/// A member of the settled set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Claim {
    /// The id of the message that made it.
    pub id: Digest,
    pub issuer: Address,
    /// The hash of its values.
    pub digest: Digest,
    pub values: Vec<Json>,
    /// When this gateway applied it, in milliseconds since 1970.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub settled_at: u64,
}
