//! Addresses: bech32m, prefix `fs`, over a kind and 32 bytes.

use std::{fmt, str::FromStr};

use bech32::{Bech32m, ByteIterExt, Fe32IterExt, Hrp, primitives::decode::CheckedHrpstring};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

const PREFIX: Hrp = Hrp::parse_unchecked("fs");
const TEXT_LENGTH: usize = 62;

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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
        let mut text = [0; TEXT_LENGTH];
        let symbols = self.to_bytes().into_iter().bytes_to_fes().with_checksum::<Bech32m>(&PREFIX).bytes();
        text.iter_mut().zip(symbols).for_each(|(place, symbol)| *place = symbol);
        use_text(str::from_utf8(&text).expect("bech32 is ASCII"))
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
        if text.len() != TEXT_LENGTH {
            return Err(AddressError::Length(text.chars().count()));
        }
        let checked = CheckedHrpstring::new::<Bech32m>(text).map_err(|_| AddressError::Checksum)?;
        // With a padding bit of one, a second text would name the same account.
        if checked.hrp() != PREFIX || checked.validate_segwit_padding().is_err() {
            return Err(AddressError::Checksum);
        }
        let mut bytes = [0; 33];
        bytes.iter_mut().zip(checked.byte_iter()).for_each(|(place, byte)| *place = byte);
        Self::from_bytes(&bytes)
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
