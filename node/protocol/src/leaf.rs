//! The leaves of a state's tree: first the accounts, and then SETL's rows, each in the order of their keys' bytes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Address, Digest, decimal};

/// What stands for the last id of an account that has sent nothing.
const NO_ID: Digest = Digest([0; 32]);
/// An account's leaf is at most this long: an address, two numbers, an id, and spaces between them.
const ACCOUNT_TEXT_BYTES: usize = 62 + 39 + 20 + 64 + 3;

/// What a leaf is about. Keys compare as their leaves stand in the tree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum StateKey {
    Account(Address),
    /// The key of one of SETL's rows.
    Row(Vec<u8>),
}

/// One leaf. Its text is what the tree hashes, and its form in JSON.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Leaf {
    /// `{address} {balance} {nonce} {last id}`. An account with no balance and a nonce of 0 has no leaf.
    Account {
        address: Address,
        balance: u128,
        /// The next nonce to use.
        nonce: u64,
        /// The message that used the nonce before that. With none, the text has 64 zeros.
        last_id: Option<Digest>,
    },
    /// `{key in hex} {SHA-256 of the value}`.
    Row { key: Vec<u8>, value_digest: Digest },
}

/// Text that is not a leaf, letter for letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a leaf is `ADDRESS BALANCE NONCE ID` or `KEY HASH`, in lower case and with single spaces")]
#[non_exhaustive]
pub struct LeafError;

impl Leaf {
    pub fn key(&self) -> StateKey {
        match self {
            Self::Account { address, .. } => StateKey::Account(*address),
            Self::Row { key, .. } => StateKey::Row(key.clone()),
        }
    }

    /// The hash of a zero byte and the text, as RFC 9162 has it.
    pub fn hash(&self) -> Digest {
        let mut text = String::with_capacity(1 + ACCOUNT_TEXT_BYTES);
        text.push('\0');
        self.write(&mut text).expect("a string takes any text");
        Digest::of(text.as_bytes())
    }

    fn write(&self, out: &mut impl fmt::Write) -> fmt::Result {
        match self {
            Self::Account { address, balance, nonce, last_id } => {
                write!(out, "{address} {balance} {nonce} {}", last_id.unwrap_or(NO_ID))
            }
            Self::Row { key, value_digest } => write!(out, "{} {value_digest}", const_hex::encode(key)),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        match Vec::from_iter(text.splitn(4, ' '))[..] {
            [address, balance, nonce, last_id] => Some(Self::Account {
                address: address.parse().ok()?,
                balance: decimal::parse(balance).ok()?,
                nonce: decimal::parse(nonce).ok()?,
                last_id: Some(last_id.parse().ok()?).filter(|id| *id != NO_ID),
            }),
            [key, digest] => Some(Self::Row { key: const_hex::decode(key).ok()?, value_digest: digest.parse().ok()? }),
            _ => None,
        }
    }
}

impl fmt::Display for Leaf {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.write(f)
    }
}

impl FromStr for Leaf {
    type Err = LeafError;

    fn from_str(text: &str) -> Result<Self, LeafError> {
        Self::parse(text).filter(|leaf| leaf.to_string() == text).ok_or(LeafError)
    }
}

impl Serialize for Leaf {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&self.to_string())
    }
}

impl<'de> Deserialize<'de> for Leaf {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        crate::hex::from_text(input)
    }
}
