//! Addresses: bech32m, prefix `fs`, over a kind and 32 bytes.

use std::{
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

use crate::address_text::{self, TEXT_LENGTH};

/// What an address names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    User = 0,
    Contract = 1,
    Instance = 2,
    Template = 3,
}

impl Kind {
    /// Every kind, in the order of their bytes.
    pub const ALL: [Self; 4] = [Self::User, Self::Contract, Self::Instance, Self::Template];

    /// The kind's name in JSON.
    pub fn as_str(self) -> &'static str {
        ["user", "contract", "instance", "template"][self as usize]
    }
}

/// An account or a template. Addresses order by their 33 bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    kind: Kind,
    body: [u8; 32],
}

/// Why text or bytes are not an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    #[error("an address starts with fs1")]
    Prefix,
    #[error("an address has {TEXT_LENGTH} characters, and this has {0}")]
    Length(usize),
    #[error("the address fails its checksum, or mixes upper and lower case: look for a typing mistake")]
    Checksum,
    #[error("the address is of no known kind")]
    Kind,
}

impl Address {
    /// The zero of SETL's `Address` type. Its key is of small order, so it signs nothing.
    pub const ZERO: Self = Self::new(Kind::User, [0; 32]);

    pub const fn new(kind: Kind, body: [u8; 32]) -> Self {
        Self { kind, body }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The 32 bytes after the kind: for a user, the Ed25519 public key.
    pub fn body(&self) -> &[u8; 32] {
        &self.body
    }

    pub fn to_bytes(self) -> [u8; 33] {
        let mut bytes = [self.kind as u8; 33];
        bytes[1..].copy_from_slice(&self.body);
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, AddressError> {
        let (kind, body) = bytes.split_first().ok_or(AddressError::Kind)?;
        let kind = *Kind::ALL.get(usize::from(*kind)).ok_or(AddressError::Kind)?;
        Ok(Self { kind, body: body.try_into().map_err(|_| AddressError::Kind)? })
    }

    fn with_text<T>(&self, use_text: impl FnOnce(&str) -> T) -> T {
        use_text(str::from_utf8(&address_text::encode(&self.to_bytes())).expect("bech32 is ASCII"))
    }
}

impl Hash for Address {
    fn hash<H: Hasher>(&self, state: &mut H) {
        crate::hex::hash_in_words(&self.body, state);
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.with_text(|text| f.write_str(text))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Accepts an address all in lower case or all in upper case.
impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if !text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("fs1")) {
            return Err(AddressError::Prefix);
        }
        let characters = text.as_bytes().try_into().map_err(|_| AddressError::Length(text.chars().count()))?;
        Self::from_bytes(&address_text::decode(characters).ok_or(AddressError::Checksum)?)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            self.with_text(|text| out.serialize_str(text))
        } else {
            out.serialize_bytes(&self.to_bytes())
        }
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            crate::hex::from_text(input)
        } else {
            Self::from_bytes(&crate::hex::from_raw::<_, 33>(input)?).map_err(de::Error::custom)
        }
    }
}
