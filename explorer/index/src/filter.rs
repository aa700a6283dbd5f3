//! What a list of messages can be narrowed by, and what each word means for a message.

use std::str::FromStr;

use fastset_protocol::{Address, Digest};
use fastset_setl::Effect;
use fastset_validator::Entry;

/// A kind of thing that a message does. One message may be of several kinds, or of none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MessageKind {
    /// A native payment other than the fee.
    Transfer = 0,
    Call = 1,
    Create = 2,
    Claim = 3,
    Skipped = 4,
}

impl MessageKind {
    pub const ALL: [Self; 5] = [Self::Transfer, Self::Call, Self::Create, Self::Claim, Self::Skipped];

    pub fn as_str(self) -> &'static str {
        ["transfer", "call", "create", "claim", "skipped"][self as usize]
    }

    /// The kinds of a settled message, each once.
    pub fn of(entry: &Entry) -> impl Iterator<Item = Self> + use<> {
        let bits = Self::bits_of(entry);
        Self::ALL.into_iter().filter(move |kind| bits & kind.bit() != 0)
    }

    /// The kinds as they are stored.
    pub(crate) fn bits_of(entry: &Entry) -> u64 {
        let kinds = entry.effects.iter().filter_map(Self::of_effect).chain(entry.skipped.then_some(Self::Skipped));
        kinds.fold(0, |bits, kind| bits | kind.bit())
    }

    pub(crate) fn of_effect(effect: &Effect) -> Option<Self> {
        match effect {
            Effect::Transfer { .. } => Some(Self::Transfer),
            Effect::Called { .. } => Some(Self::Call),
            Effect::Created { .. } => Some(Self::Create),
            Effect::Claimed { .. } => Some(Self::Claim),
            Effect::Fee { .. } | Effect::Wrote { .. } => None,
        }
    }

    fn bit(self) -> u64 {
        1 << self as u32
    }
}

/// The text names no kind of message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a kind is one of transfer, call, create, claim and skipped")]
pub struct MessageKindError;

impl FromStr for MessageKind {
    type Err = MessageKindError;

    fn from_str(text: &str) -> Result<Self, MessageKindError> {
        Self::ALL.into_iter().find(|kind| kind.as_str() == text).ok_or(MessageKindError)
    }
}

/// An account's side of a message. It may be on both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    /// It sent the message, or paid in it.
    Sent = 0,
    /// It was paid, or was touched without being on the sending side.
    Received = 1,
}

/// Every account that sent a message or was touched by it, with each of its sides. They come sorted.
pub(crate) fn parties(entry: &Entry) -> Vec<(Address, Direction)> {
    let mut parties = vec![(entry.message.account, Direction::Sent)];
    let mut touched = Vec::new();
    for effect in &entry.effects {
        match effect {
            Effect::Fee { from, to, .. } | Effect::Transfer { from, to, .. } => {
                parties.extend([(*from, Direction::Sent), (*to, Direction::Received)]);
            }
            _ => touched.extend(effect.touched()),
        }
    }
    parties.sort_unstable();
    touched.retain(|account| parties.binary_search(&(*account, Direction::Sent)).is_err());
    parties.extend(touched.into_iter().map(|account| (account, Direction::Received)));
    parties.sort_unstable();
    parties.dedup();
    parties
}

/// Which settled messages, transfers or claims to list. Every condition that is set must hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// It sent the message or was touched by it. For transfers, it is one side. For claims, it is the issuer.
    pub account: Option<Address>,
    /// The side that `account` is on. It means nothing without `account`.
    pub direction: Option<Direction>,
    /// The message involves it too. For transfers, it is the other side.
    pub counterparty: Option<Address>,
    /// The message created, called, paid or wrote to it, or created or called one of its instances.
    pub contract: Option<Address>,
    pub kind: Option<MessageKind>,
    /// The message settled a claim with this hash. For claims, it is that claim.
    pub digest: Option<Digest>,
    /// Settled at or after this time.
    pub since_ms: Option<u64>,
    /// Settled before this time.
    pub until_ms: Option<u64>,
}

impl Filter {
    /// An account's history.
    pub fn account(account: Address) -> Self {
        Self { account: Some(account), ..Self::default() }
    }

    /// The accounts that a message must involve, each with the side that it must be on.
    pub(crate) fn parties(&self) -> impl Iterator<Item = (Address, Option<Direction>)> + use<> {
        let others = [self.counterparty, self.contract].into_iter().flatten().map(|account| (account, None));
        self.account.map(|account| (account, self.direction)).into_iter().chain(others)
    }

    /// Whether a message meets every condition but those on time.
    pub(crate) fn admits(&self, entry: &Entry) -> bool {
        let is_party = |(wanted, side): (Address, Option<Direction>)| {
            parties(entry).iter().any(|(account, its)| *account == wanted && side.is_none_or(|side| side == *its))
        };
        let is_claimed = |wanted| {
            entry.effects.iter().any(|effect| matches!(effect, Effect::Claimed { digest, .. } if *digest == wanted))
        };
        self.parties().all(is_party)
            && self.kind.is_none_or(|kind| MessageKind::bits_of(entry) & kind.bit() != 0)
            && self.digest.is_none_or(is_claimed)
    }

    pub(crate) fn admits_transfer(&self, from: Address, to: Address) -> bool {
        let is_between = |one: Address, other: Address| {
            self.account.is_none_or(|account| account == one) && self.counterparty.is_none_or(|party| party == other)
        };
        match self.account.and(self.direction) {
            Some(Direction::Sent) => is_between(from, to),
            Some(Direction::Received) => is_between(to, from),
            None => is_between(from, to) || is_between(to, from),
        }
    }
}
