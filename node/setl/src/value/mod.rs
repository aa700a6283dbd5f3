//! Values and their types.

mod int;
mod json;
mod text;

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastset_protocol::{Address, Digest};
use serde::{Deserialize, Deserializer, Serialize, de};

pub use self::int::Int;
pub(crate) use self::{
    int::divide,
    text::{Joined, shorten},
};
use crate::limits;

/// A SETL value. It is cheap to clone, displays as SETL text, and its postcard form is a stored format.
///
/// The order of values is the canonical order of sets: by type as listed here, and then by content.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Value {
    Int(Int),
    Bool(bool),
    String(Arc<str>),
    Bytes(Arc<[u8]>),
    Address(Address),
    Set(#[serde(deserialize_with = "nested")] Arc<BTreeSet<Value>>),
    List(#[serde(deserialize_with = "nested")] Arc<[Value]>),
    /// It has no zero entries, and is never empty: `{}` is a set, which also serves as the empty map. See [`Value::map`].
    Map(#[serde(with = "pairs")] Arc<BTreeMap<Value, Value>>),
    /// Code as a value. With no actions it is `skip`.
    Claims(#[serde(deserialize_with = "nested")] Arc<[Action]>),
}

/// One statement of a `Claims` value, with its arguments already evaluated.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Action {
    Transfer { to: Address, amount: Int },
    Claim { values: Vec<Value> },
    Verify { signers: BTreeSet<Address>, quorum: Int },
    Call { target: Address, block: String, args: Vec<Value> },
}

/// The type of a field, parameter or value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    Int,
    Bool,
    String,
    Bytes,
    Address,
    Set,
    List,
    /// From keys of the first type to values of the second.
    Map(Arc<Type>, Arc<Type>),
    Claims,
}

/// Refuses to decode deeper than a run can build, so that foreign bytes cannot overflow the stack.
fn nested<'de, D: Deserializer<'de>, T: Deserialize<'de>>(input: D) -> Result<T, D::Error> {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            DEPTH.set(self.0);
        }
    }
    let outer = Restore(DEPTH.replace(DEPTH.get() + 1));
    if outer.0 >= limits::VALUE_DEPTH {
        return Err(de::Error::custom("the value is nested too deeply"));
    }
    T::deserialize(input)
}

/// A map is written as a list of pairs, as JSON allows only strings as keys.
mod pairs {
    use super::{Arc, BTreeMap, Deserializer, Value};

    type Entries = Arc<BTreeMap<Value, Value>>;

    pub fn serialize<S: serde::Serializer>(entries: &Entries, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(entries.iter())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Entries, D::Error> {
        super::nested(input).map(|pairs: Vec<(Value, Value)>| Arc::new(pairs.into_iter().collect()))
    }
}

impl Type {
    /// What a field of this type starts as.
    pub fn zero(&self) -> Value {
        match self {
            Self::Int => Value::Int(Int::ZERO),
            Self::Bool => Value::Bool(false),
            Self::String => Value::String(Arc::default()),
            Self::Bytes => Value::Bytes(Arc::default()),
            Self::Address => Value::Address(Address::ZERO),
            Self::Set | Self::Map(..) => Value::Set(Arc::default()),
            Self::List => Value::List(Arc::default()),
            Self::Claims => Value::Claims(Arc::default()),
        }
    }

    /// Whether a value is of this type.
    pub fn admits(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Map(..), Value::Set(members)) => members.is_empty(),
            (Self::Map(key, entry), Value::Map(entries)) => {
                entries.iter().all(|(k, v)| key.admits(k) && entry.admits(v))
            }
            _ => value.plain_type().as_ref() == Some(self),
        }
    }

    /// Whether it is a set, list or map.
    pub fn is_collection(&self) -> bool {
        matches!(self, Self::Set | Self::List | Self::Map(..))
    }

    pub(crate) fn is_text(&self) -> bool {
        matches!(self, Self::String | Self::Bytes)
    }

    pub(crate) fn is_ordered(&self) -> bool {
        matches!(self, Self::Int | Self::Address) || self.is_text()
    }

    /// The type of a map's values.
    pub(crate) fn entry_type(&self) -> Option<&Type> {
        match self {
            Self::Map(_, value) => Some(value),
            _ => None,
        }
    }
}

/// The size of a value, as the limits count it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Measure {
    pub bytes: u64,
    pub depth: usize,
}

impl Measure {
    const PART_BYTES: u64 = 16;
    const ADDRESS_BYTES: usize = 33;

    fn flat(bytes: usize) -> Self {
        Self { bytes: Self::PART_BYTES + bytes as u64, depth: 0 }
    }

    fn with<'a>(self, values: impl IntoIterator<Item = &'a Value>) -> Self {
        values.into_iter().map(Value::measure).fold(self, Self::and)
    }

    fn and(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, depth: self.depth.max(other.depth) }
    }
}

impl Action {
    fn measure(&self) -> Measure {
        match self {
            Self::Transfer { amount, .. } => Measure::flat(Measure::ADDRESS_BYTES + amount.bits() / 8),
            Self::Claim { values } => Measure::flat(0).with(values),
            Self::Verify { signers, quorum } => {
                Measure::flat(Measure::ADDRESS_BYTES * signers.len() + quorum.bits() / 8)
            }
            Self::Call { block, args, .. } => Measure::flat(Measure::ADDRESS_BYTES + block.len()).with(args),
        }
    }
}

impl Value {
    pub fn set(members: impl IntoIterator<Item = Value>) -> Self {
        Self::Set(Arc::new(members.into_iter().collect()))
    }

    pub fn list(items: impl IntoIterator<Item = Value>) -> Self {
        Self::List(items.into_iter().collect())
    }

    /// A map in its one canonical form: without zero entries, and `{}` if none is left.
    pub fn map(entries: impl IntoIterator<Item = (Value, Value)>) -> Self {
        let mut entries: BTreeMap<_, _> = entries.into_iter().collect();
        entries.retain(|_, value| !value.is_zero());
        if entries.is_empty() { Self::Set(Arc::default()) } else { Self::Map(entries.into()) }
    }

    pub fn as_address(&self) -> Option<Address> {
        match self {
            Self::Address(address) => Some(*address),
            _ => None,
        }
    }

    pub fn as_int(&self) -> Option<&Int> {
        match self {
            Self::Int(number) => Some(number),
            _ => None,
        }
    }

    /// Whether it is what a field of its type starts as.
    pub fn is_zero(&self) -> bool {
        match self {
            Self::Int(number) => *number == Int::ZERO,
            Self::Bool(flag) => !flag,
            Self::String(text) => text.is_empty(),
            Self::Bytes(bytes) => bytes.is_empty(),
            Self::Address(address) => *address == Address::ZERO,
            Self::Set(members) => members.is_empty(),
            Self::List(items) => items.is_empty(),
            Self::Map(entries) => entries.is_empty(),
            Self::Claims(actions) => actions.is_empty(),
        }
    }

    /// The name of its type, which for any map is `Map`.
    pub fn type_name(&self) -> &'static str {
        self.plain_type().as_ref().map_or("Map", Type::name)
    }

    /// Its type, unless it is a map, whose entries would have to agree on one.
    pub(crate) fn plain_type(&self) -> Option<Type> {
        Some(match self {
            Self::Int(_) => Type::Int,
            Self::Bool(_) => Type::Bool,
            Self::String(_) => Type::String,
            Self::Bytes(_) => Type::Bytes,
            Self::Address(_) => Type::Address,
            Self::Set(_) => Type::Set,
            Self::List(_) => Type::List,
            Self::Claims(_) => Type::Claims,
            Self::Map(_) => return None,
        })
    }

    pub(crate) fn measure(&self) -> Measure {
        let inside = match self {
            Self::Int(number) => return Measure::flat(number.bits() / 8),
            Self::Bool(_) => return Measure::flat(0),
            Self::String(text) => return Measure::flat(text.len()),
            Self::Bytes(bytes) => return Measure::flat(bytes.len()),
            Self::Address(_) => return Measure::flat(Measure::ADDRESS_BYTES),
            Self::Set(members) => Measure::flat(0).with(members.iter()),
            Self::List(items) => Measure::flat(0).with(items.iter()),
            Self::Map(entries) => Measure::flat(0).with(entries.keys()).with(entries.values()),
            Self::Claims(actions) => actions.iter().map(Action::measure).fold(Measure::flat(0), Measure::and),
        };
        Measure { depth: inside.depth + 1, ..inside }
    }
}

/// The hash by which `claim(values…)` is known, whoever issued it.
pub fn claim_digest(values: &[Value]) -> Digest {
    Digest::of_parts(&[b"fastset/1 claim\n", &encode(values)])
}

pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(64)).expect("postcard encodes every stored type")
}

impl From<Int> for Value {
    fn from(number: Int) -> Self {
        Self::Int(number)
    }
}

impl From<bool> for Value {
    fn from(flag: bool) -> Self {
        Self::Bool(flag)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<Address> for Value {
    fn from(address: Address) -> Self {
        Self::Address(address)
    }
}
