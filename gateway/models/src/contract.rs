//! Templates, contracts and instances.

use fastset_protocol::{
    Address,
    decimal::{self, Decimal},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Finding, Json, Verdict};

/// Code from which contracts are made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Template {
    pub address: Address,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub source: String,
    /// Whether each instance is a lane of its own.
    pub parallel: bool,
    pub parameters: Vec<Parameter>,
    pub fields: Vec<Field>,
    pub blocks: Vec<Block>,
    /// The verdict for any arguments.
    pub verdict: Verdict,
    /// Why it is unproved.
    pub reasons: Vec<Finding>,
}

/// A template with its arguments, an owner and state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Contract {
    pub address: Address,
    pub owner: Address,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub template: Option<Address>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub balance: u128,
    pub source: String,
    /// Whether each instance is a lane of its own.
    pub parallel: bool,
    pub arguments: Vec<Argument>,
    pub fields: Vec<Field>,
    pub blocks: Vec<Block>,
    /// The verdict for these arguments.
    pub verdict: Verdict,
    /// Why it is unproved.
    pub reasons: Vec<Finding>,
    /// Whether its balances count as holdings.
    pub is_token: bool,
}

/// One owner's handle on a contract.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Instance {
    pub address: Address,
    pub owner: Address,
    pub contract: Address,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub balance: u128,
    /// Whether it is a lane of its own.
    pub parallel: bool,
    pub fields: Vec<Field>,
    pub blocks: Vec<Block>,
}

/// A parameter of a template or a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = SetlParameter)]
pub struct Parameter {
    pub name: String,
    /// Its SETL type, where that is written or can be inferred.
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    pub setl_type: Option<String>,
}

/// The value that a contract gives a parameter of its template.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Argument {
    pub name: String,
    pub value: Json,
}

/// A block that can be called.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Block {
    pub name: String,
    /// Whether it is an instance block.
    pub instance: bool,
    /// Whether anyone may call it on the contract itself, with no instance.
    pub direct: bool,
    pub parameters: Vec<Parameter>,
}

/// A field, with its value where the account has one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[schema(as = SetlField)]
pub struct Field {
    pub name: String,
    /// Its SETL type.
    #[serde(rename = "type")]
    pub setl_type: String,
    /// Whether each instance has its own.
    pub instance: bool,
    /// Left out for a map, set or list, which is read in pages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Json>,
    /// How many entries a map, set or list has. With `value`, the length in bytes of a text that was cut short.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub size: Option<u64>,
}

/// An entry of a field. Any field but a map, set or list has one entry, with no key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FieldEntry {
    /// A map's key, or a list's index. A set's members are values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Json>,
    /// Left out for a nested map, set or list, which is read by passing its key in `keys`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Json>,
    /// How many entries a nested collection has. With `value`, the length in bytes of a text that was cut short.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub size: Option<u64>,
}
