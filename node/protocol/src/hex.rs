//! Fixed-size byte strings: hex in JSON, raw in binary formats.

use std::{
    fmt,
    hash::{Hash, Hasher},
    marker::PhantomData,
    str::FromStr,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Text that is not the expected number of hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {digits} hex digits")]
pub struct HexError {
    digits: usize,
}

pub(crate) fn parse<const N: usize>(text: &str) -> Result<[u8; N], HexError> {
    // The length check also refuses the `0x` that the decoder would strip.
    let bytes = (text.len() == 2 * N).then(|| const_hex::decode_to_array(text).ok()).flatten();
    bytes.ok_or(HexError { digits: 2 * N })
}

/// Reads a string through `FromStr`, without allocating.
pub(crate) fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(input: D) -> Result<T, D::Error> {
    struct Text<T>(PhantomData<T>);
    impl<T: FromStr<Err: fmt::Display>> de::Visitor<'_> for Text<T> {
        type Value = T;
        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a string")
        }
        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }
    }
    input.deserialize_str(Text(PhantomData))
}

pub(crate) fn from_raw<'de, D: Deserializer<'de>, const N: usize>(input: D) -> Result<[u8; N], D::Error> {
    struct Raw<const N: usize>;
    impl<const N: usize> de::Visitor<'_> for Raw<N> {
        type Value = [u8; N];
        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            write!(f, "{N} bytes")
        }
        fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<[u8; N], E> {
            bytes.try_into().map_err(|_| E::invalid_length(bytes.len(), &self))
        }
    }
    input.deserialize_bytes(Raw)
}

/// A hasher takes a few numbers much more quickly than a slice, whose length it cannot know.
pub(crate) fn hash_in_words<const N: usize>(bytes: &[u8; N], state: &mut impl Hasher) {
    bytes.as_chunks().0.iter().for_each(|word| state.write_u128(u128::from_le_bytes(*word)));
}

macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident, $size:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub struct $name(pub [u8; $size]);

        impl Hash for $name {
            fn hash<H: Hasher>(&self, state: &mut H) {
                hash_in_words(&self.0, state);
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str(const_hex::Buffer::<$size>::new().format(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = HexError;
            fn from_str(text: &str) -> Result<Self, HexError> {
                parse(text).map(Self)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                if out.is_human_readable() {
                    out.serialize_str(const_hex::Buffer::<$size>::new().format(&self.0))
                } else {
                    out.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                if input.is_human_readable() { from_text(input) } else { from_raw(input).map(Self) }
            }
        }
    };
}

hex_bytes!(
    /// A SHA-256 hash: a message id, a network id or a Merkle node.
    Digest, 32
);
hex_bytes!(
    /// An Ed25519 signature.
    Signature, 64
);

impl Digest {
    /// The SHA-256 hash of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::of_parts(&[bytes])
    }

    /// The SHA-256 hash of the parts, joined with nothing between them.
    pub fn of_parts(parts: &[&[u8]]) -> Self {
        Self(crate::sha256::hash(parts))
    }
}
