//! What tools are told about templates, contracts and instances.

use fastset_protocol::Address;

use crate::{Type, Value, Verdict};

/// The shape of a template: all that a tool needs in order to create a contract from it and call its blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outline {
    /// `None` for a contract whose members were written in place.
    pub name: Option<String>,
    pub parallel: bool,
    pub parameters: Vec<Parameter>,
    pub fields: Vec<FieldInfo>,
    /// In the order written, constructors included.
    pub blocks: Vec<BlockInfo>,
    /// Every literal in the source, each once.
    pub literals: Vec<Value>,
    /// Whether it has a field `balance : Address -> Int`, and an instance block of an `Address` and an `Int` that uses it.
    pub is_token: bool,
}

/// A parameter of a template or block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parameter {
    pub name: String,
    /// The declared or inferred type, or `None` if more than one type would do.
    pub ty: Option<Type>,
    /// Whether it is the signers of a `verify`, which may be a `Set` or one `Address`.
    pub is_signers: bool,
}

/// A field as it is declared.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FieldInfo {
    pub name: String,
    pub ty: Type,
    /// Whether each instance has its own.
    pub per_instance: bool,
    /// Whether nothing but the contract's constructor writes it.
    pub constant: bool,
}

/// When a block runs, and as whom.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlockKind {
    /// It runs as the creator, when the contract is created.
    Constructor,
    /// It runs as the instance, when that is created.
    InstanceConstructor,
    /// The contract's owner calls it, and it runs as the contract.
    Contract,
    /// An instance's owner calls it, and it runs as the instance.
    Instance,
}

impl BlockKind {
    /// The kind's name in JSON.
    pub fn as_str(self) -> &'static str {
        ["constructor", "instance_constructor", "contract", "instance"][self as usize]
    }

    pub fn is_constructor(self) -> bool {
        matches!(self, Self::Constructor | Self::InstanceConstructor)
    }

    pub(crate) fn has_instance(self) -> bool {
        matches!(self, Self::Instance | Self::InstanceConstructor)
    }
}

/// A block as it is declared.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockInfo {
    /// The constructors are named `constructor` and `instance constructor`.
    pub name: String,
    pub kind: BlockKind,
    pub parameters: Vec<Parameter>,
    /// Whether anyone may call this instance block on the contract itself, without an instance.
    pub direct: bool,
    pub reads_time: bool,
    /// Whether its own code has a `verify`.
    pub verifies: bool,
    /// The calls in its own code.
    pub calls: Vec<CallInfo>,
    /// The line of the source that it starts on, from 1.
    pub line: usize,
}

/// A call in a block's code.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallInfo {
    /// The target as it is written, such as the name of a template parameter.
    pub target: String,
    pub block: String,
    pub arguments: usize,
}

/// A settled template, contract or instance. The kind of its address says which.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    pub address: Address,
    /// A template has none.
    pub owner: Option<Address>,
    /// The template behind a contract or instance, unless the members were written in place.
    pub template: Option<Address>,
    /// An instance's contract.
    pub contract: Option<Address>,
    pub source: String,
    pub outline: Outline,
    /// The contract's arguments, one for each of the outline's parameters. A template has none.
    pub arguments: Vec<Value>,
    /// For a template, the verdict that holds for any arguments; otherwise the contract's own.
    pub verdict: Verdict,
    /// The fields that this account itself holds.
    pub fields: Vec<FieldState>,
}

/// A field of a contract or instance, with what it holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FieldState {
    pub name: String,
    pub ty: Type,
    pub content: Content,
}

/// What a field or entry holds, as far as that can be told at a small and fixed cost.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Value(Value),
    /// A set, list or map, whose entries [`Engine::field_page`](crate::Engine::field_page) lists.
    Collection {
        size: u64,
    },
    /// A `String` or `Bytes` of more than 256 KiB, with how it starts.
    Long {
        start: Value,
        length_bytes: u64,
    },
}

/// Some of the entries of a set, list or map.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The type of the collection.
    pub ty: Type,
    /// How many entries it has in all.
    pub size: u64,
    pub entries: Vec<PageEntry>,
    /// The cursor of the next page, unless this is the last.
    pub next: Option<Vec<u8>>,
}

/// A map's key and value, a list's index and item, or a set's member and `true`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageEntry {
    pub key: Value,
    pub content: Content,
}
