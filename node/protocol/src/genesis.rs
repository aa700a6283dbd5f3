//! Genesis: everything about a network that never changes.

use std::{collections::BTreeSet, fmt::Write};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Address, Committee, Digest, MAX_VALIDATORS,
    decimal::{self, Decimal},
};

/// Which code validators admit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Policy {
    /// Only code that the checker proves weakly independent.
    #[default]
    Proved,
    /// All well-typed code. A certified message that turns out invalid is skipped.
    Any,
}

impl Policy {
    /// The policy's name in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Proved => "proved",
            Self::Any => "any",
        }
    }
}

/// A validator in genesis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub address: Address,
}

/// An opening balance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Allocation {
    pub address: Address,
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub amount: u128,
}

/// What a message costs, and who is paid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Fees {
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub base: u128,
    /// For each byte of the message's claims.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub per_byte: u128,
    /// For each `template`, `contract` and `instance` statement.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub per_account: u128,
    pub recipient: Address,
}

impl Fees {
    pub const NONE: Self = Self { base: 0, per_byte: 0, per_account: 0, recipient: Address::ZERO };

    /// The fee of a message with claims of this length, which creates this many accounts.
    pub fn of(&self, claims_bytes: usize, accounts_created: usize) -> u128 {
        let for_bytes = self.per_byte.saturating_mul(claims_bytes as u128);
        self.base.saturating_add(for_bytes).saturating_add(self.per_account.saturating_mul(accounts_created as u128))
    }
}

/// How far a message's `time` may be from a validator's clock at step 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TimeWindow {
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub ahead_ms: u64,
    /// This applies only to a message that runs code which reads `time`.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub behind_ms: u64,
}

/// The contents of `genesis.json`. [`Network::new`] checks it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Genesis {
    /// The version of this file's format.
    pub format: u32,
    /// Free text. It is part of the id, so it tells apart networks that are otherwise alike.
    pub name: String,
    pub validators: Vec<Member>,
    /// f: how many validators may be Byzantine.
    pub faults: usize,
    pub balances: Vec<Allocation>,
    pub fees: Fees,
    pub time_window: TimeWindow,
    pub policy: Policy,
    /// The version of the independence checker, whose verdicts are part of validity.
    pub checker: u32,
}

/// Why a genesis cannot start a network.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GenesisError {
    #[error("it is not a genesis file: {0}")]
    Json(String),
    #[error("its format is {0}, and this release reads format {known}", known = Genesis::FORMAT)]
    Format(u32),
    #[error("it asks for checker version {0}, and this release has version {known}", known = Genesis::CHECKER)]
    Checker(u32),
    #[error("{validators} validators cannot tolerate {faults} faults: that takes at least 3 x {faults} + 1")]
    TooFewValidators { validators: usize, faults: usize },
    #[error("it has {0} validators, and the most is {MAX_VALIDATORS}")]
    TooManyValidators(usize),
    #[error("{0} is listed twice")]
    Repeated(Address),
    #[error("{0} is not a usable public key")]
    NotAKey(Address),
    #[error("the balances add up to more than 128 bits hold")]
    Supply,
}

impl Genesis {
    pub const FORMAT: u32 = 1;
    pub const CHECKER: u32 = 1;

    /// A genesis with the largest f that these validators allow, no fees, and the `proved` policy.
    pub fn new(validators: impl IntoIterator<Item = Address>, balances: Vec<Allocation>) -> Self {
        let validators: Vec<_> = validators.into_iter().map(|address| Member { address }).collect();
        Self {
            format: Self::FORMAT,
            name: String::new(),
            faults: validators.len().saturating_sub(1) / 3,
            validators,
            balances,
            fees: Fees::NONE,
            time_window: TimeWindow { ahead_ms: 30_000, behind_ms: 60_000 },
            policy: Policy::Proved,
            checker: Self::CHECKER,
        }
    }

    /// Reads the JSON form. The format is looked at first, so that a newer file is named as such.
    pub fn from_json(text: &str) -> Result<Self, GenesisError> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let unreadable = |error: serde_json::Error| GenesisError::Json(error.to_string());
        match serde_json::from_str::<Head>(text).map_err(unreadable)?.format {
            Self::FORMAT => serde_json::from_str(text).map_err(unreadable),
            other => Err(GenesisError::Format(other)),
        }
    }

    /// The hash of the canonical form, in which the layout of the file and the order of balances play no part.
    fn id(&self) -> Digest {
        let Self { format, name, validators, faults, balances, fees, time_window, policy, checker } = self;
        let mut text = format!("fastset/1 genesis {format}\nname {}\nfaults {faults}\n", const_hex::encode(name));
        let mut line = |line: std::fmt::Arguments| writeln!(text, "{line}").expect("a string takes any text");
        line(format_args!("policy {} {checker}", policy.as_str()));
        line(format_args!("time {} {}", time_window.ahead_ms, time_window.behind_ms));
        line(format_args!("fees {} {} {} {}", fees.base, fees.per_byte, fees.per_account, fees.recipient));
        validators.iter().for_each(|member| line(format_args!("validator {}", member.address)));
        let sorted: BTreeSet<_> = balances.iter().map(|entry| (entry.address, entry.amount)).collect();
        sorted.iter().for_each(|(address, amount)| line(format_args!("balance {address} {amount}")));
        Digest::of(text.as_bytes())
    }
}

/// A genesis that has been checked, with what follows from it.
#[derive(Clone, Debug)]
pub struct Network {
    genesis: std::sync::Arc<Genesis>,
    committee: Committee,
    supply: u128,
}

impl Network {
    pub fn new(genesis: Genesis) -> Result<Self, GenesisError> {
        if genesis.format != Genesis::FORMAT {
            return Err(GenesisError::Format(genesis.format));
        }
        if genesis.checker != Genesis::CHECKER {
            return Err(GenesisError::Checker(genesis.checker));
        }
        let mut funded = BTreeSet::new();
        if let Some(twice) = genesis.balances.iter().find(|entry| !funded.insert(entry.address)) {
            return Err(GenesisError::Repeated(twice.address));
        }
        let supply = genesis.balances.iter().try_fold(0u128, |sum, entry| sum.checked_add(entry.amount));
        let validators = genesis.validators.iter().map(|member| member.address).collect();
        let committee = Committee::new(genesis.id(), validators, genesis.faults)?;
        Ok(Self { supply: supply.ok_or(GenesisError::Supply)?, genesis: genesis.into(), committee })
    }

    pub fn id(&self) -> Digest {
        self.committee.network()
    }

    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    pub fn committee(&self) -> &Committee {
        &self.committee
    }

    /// A copy that shares no memory of checked signatures, so that each party in one process checks for itself.
    pub fn with_own_checks(&self) -> Self {
        Self { committee: self.committee.with_own_checks(), ..self.clone() }
    }

    /// The native supply, which no message changes.
    pub fn supply(&self) -> u128 {
        self.supply
    }
}
