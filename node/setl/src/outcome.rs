//! What running a message yields.

use std::fmt;

use fastset_protocol::{Address, Digest, Kind};
use serde::{Deserialize, Serialize};

use crate::{Value, value::Joined};

/// The step of the protocol at which a message is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage<'a> {
    /// Step 3. `signers` are all whose signatures are good, the sender included.
    Admit { signers: &'a [Address] },
    /// Step 3 for a message that enough validators have voted for. `verify` and `admit` are passed over, and its work
    /// is limited as at step 7.
    Endorsed,
    /// Step 7.
    Settle,
}

/// The changes that a valid message makes. The host applies all of them or none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// The new balance of each account that paid or was paid.
    pub balances: Vec<(Address, u128)>,
    /// Rows to put, or with `None` to delete. No key appears twice.
    pub writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// What happened, in order.
    pub effects: Vec<Effect>,
    pub fee: u128,
    /// Whether any code that ran read `time`.
    pub reads_time: bool,
    /// Each `verify` that still lacks signatures. Unless this is empty, the message must not be voted for.
    pub missing: Vec<Requirement>,
}

impl Outcome {
    /// One address for each `template`, `contract` and `instance` statement, in order.
    pub fn created(&self) -> impl Iterator<Item = Address> + '_ {
        self.effects.iter().filter_map(Effect::created)
    }
}

/// What a message that is invalid at step 7 is waiting for. It stays invalid until one of these things happens.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Blocked {
    /// The row under one of these keys changes.
    pub rows: Vec<Vec<u8>>,
    /// The balance of one of these accounts changes, and is then at least the amount beside it.
    pub balances: Vec<(Address, u128)>,
    /// What the run took.
    pub work: u64,
}

/// How [`Engine::attempt`](crate::Engine::attempt) ended.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// Unless it `reads_balances`, it would end the same way with any balances that cover its payments.
    Valid { outcome: Outcome, reads_balances: bool },
    /// It is invalid at step 3.
    Refused(Box<crate::Error>),
    /// It is invalid at step 7.
    Blocked(Blocked),
    /// It takes more work than the host would wait for. That says nothing of its validity.
    Interrupted,
}

/// A `verify` that is not yet met.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Requirement {
    /// Everyone whose signature counts, in ascending order.
    pub signers: Vec<Address>,
    pub quorum: usize,
    /// How many of the signers have signed.
    pub signed: usize,
}

/// One thing that a message did. Its postcard form is stored, so variants are only ever added at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Effect {
    Fee {
        from: Address,
        to: Address,
        amount: u128,
    },
    Transfer {
        from: Address,
        to: Address,
        amount: u128,
    },
    /// A `template`, `contract` or `instance` statement; the address's kind says which. A template may be repeated.
    Created {
        address: Address,
        /// Who sent the statement. A template has no owner, so for one this is only its publisher.
        owner: Address,
        /// An instance's contract, or a contract's template unless its members were written in place.
        of: Option<Address>,
        /// The name in the template's header.
        name: Option<String>,
        proved: bool,
        parallel: bool,
    },
    /// `target` is an instance of `contract`, or `contract` itself.
    Called {
        caller: Address,
        target: Address,
        contract: Address,
        block: String,
        args: Vec<Value>,
    },
    /// It records the operation and not its result, which may depend on the order of other lanes' messages.
    Wrote {
        account: Address,
        field: String,
        /// The keys of the map entry, outermost first. There are none when the field itself is written.
        keys: Vec<Value>,
        operation: Operation,
        /// The right side of an assignment, or the argument of `add`, `remove` or `next`.
        operand: Value,
    },
    Claimed {
        issuer: Address,
        /// The hash of the values alone: see [`claim_digest`](crate::claim_digest).
        digest: Digest,
        values: Vec<Value>,
    },
}

/// A way to change a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Operation {
    Assign,
    /// `+=`: adds to an `Int`, or appends to a `String` or `Bytes`.
    Add,
    Subtract,
    Min,
    Max,
    /// A set's `add`.
    Insert,
    /// A set's `remove` or `sub`.
    Remove,
    /// A list's `next`.
    Push,
}

impl Operation {
    /// The operator or method as it is written.
    pub fn as_str(self) -> &'static str {
        [":=", "+=", "-=", "min=", "max=", "add", "remove", "next"][self as usize]
    }

    pub(crate) fn is_method(self) -> bool {
        matches!(self, Self::Insert | Self::Remove | Self::Push)
    }
}

impl Effect {
    /// The address that this effect created, if it created one.
    pub fn created(&self) -> Option<Address> {
        match self {
            Self::Created { address, .. } => Some(*address),
            _ => None,
        }
    }

    /// The accounts that it pays, debits, creates, calls, or writes as a map key or set member, each once.
    pub fn touched(&self) -> Vec<Address> {
        let mut accounts = match self {
            Self::Fee { from, to, .. } | Self::Transfer { from, to, .. } => vec![*from, *to],
            Self::Created { address, of, .. } => [*address].into_iter().chain(*of).collect(),
            Self::Called { target, contract, .. } => vec![*target, *contract],
            Self::Claimed { issuer, .. } => vec![*issuer],
            Self::Wrote { account, keys, operation, operand, .. } => {
                let members = match (operation, operand) {
                    (Operation::Insert | Operation::Remove, member) => vec![member],
                    (Operation::Assign, Value::Set(members)) => members.iter().collect(),
                    (Operation::Assign, Value::Map(entries)) => entries.keys().collect(),
                    _ => Vec::new(),
                };
                keys.iter().chain(members).filter_map(Value::as_address).chain([*account]).collect()
            }
        };
        accounts.sort_unstable();
        accounts.dedup();
        accounts
    }
}

/// One line in plain words, with whole addresses and with long values cut short.
impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let brief = |values: &[Value]| crate::value::shorten(&Joined(values, ", "));
        match self {
            Self::Fee { from, amount, .. } => write!(f, "{from} pays a fee of {amount}"),
            Self::Transfer { from, to, amount } => write!(f, "{from} pays {amount} to {to}"),
            Self::Created { address, owner, name, .. } => {
                write!(f, "{owner} creates the {} {address}", address.kind().as_str())?;
                name.iter().try_for_each(|name| write!(f, " ({name})"))
            }
            Self::Called { caller, target, block, args, .. } => {
                write!(f, "{caller} calls {target}.{block}({})", brief(args))
            }
            Self::Claimed { issuer, values, .. } => write!(f, "{issuer} claims ({})", brief(values)),
            Self::Wrote { account, field, keys, operation, operand } => {
                write!(f, "{account}.{field}")?;
                keys.iter().try_for_each(|key| write!(f, "[{}]", key.brief()))?;
                match operation.is_method() {
                    true => write!(f, ".{}({})", operation.as_str(), operand.brief()),
                    false => write!(f, " {} {}", operation.as_str(), operand.brief()),
                }
            }
        }
    }
}

/// A few words for a whole message, without addresses: `Pays 3`, `Creates the contract TOKEN, calls mint`.
pub fn summarize(effects: &[Effect]) -> String {
    const MOST_PHRASES: usize = 3;
    let payments: Vec<u128> = effects.iter().filter_map(payment).collect();
    let mut phrases: Vec<String> = Vec::new();
    let has_contract = effects.iter().filter_map(Effect::created).any(|address| address.kind() == Kind::Contract);
    for effect in effects {
        let phrase = match effect {
            Effect::Fee { .. } | Effect::Wrote { .. } => continue,
            Effect::Transfer { amount, .. } if payments.len() == 1 => format!("pays {amount}"),
            Effect::Transfer { .. } => format!("makes {} payments", payments.len()),
            Effect::Called { block, .. } => format!("calls {block}"),
            Effect::Claimed { .. } => "settles a claim".to_owned(),
            Effect::Created { address, name, .. } => match (address.kind(), name) {
                (Kind::Template, _) if has_contract => continue,
                (Kind::Instance, Some(name)) => format!("creates an instance of {name}"),
                (Kind::Instance, None) => "creates an instance".to_owned(),
                (kind, Some(name)) => format!("creates the {} {name}", kind.as_str()),
                (kind, None) => format!("creates a {}", kind.as_str()),
            },
        };
        if phrases.contains(&phrase) {
            continue;
        }
        if phrases.len() == MOST_PHRASES {
            phrases.push("and more".to_owned());
            break;
        }
        phrases.push(phrase);
    }
    let mut line = if phrases.is_empty() { "changes nothing".to_owned() } else { phrases.join(", ") };
    line[..1].make_ascii_uppercase();
    line
}

fn payment(effect: &Effect) -> Option<u128> {
    match effect {
        Effect::Transfer { amount, .. } => Some(*amount),
        _ => None,
    }
}
