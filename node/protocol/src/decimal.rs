//! Large numbers as decimal strings, because JavaScript rounds numbers above 2^53.
//!
//! Use it as `#[serde(with = "fastset_protocol::decimal")]`. Binary formats get the plain number.

use std::{fmt::Display, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Why text is not a decimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecimalError {
    #[error("expected a decimal of digits only, with no sign or leading zero")]
    Form,
    #[error("the number is too large")]
    Range,
}

/// Parses a decimal with no sign or leading zero.
pub fn parse<T: FromStr>(text: &str) -> Result<T, DecimalError> {
    let digits = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if !digits || (text.len() > 1 && text.starts_with('0')) {
        return Err(DecimalError::Form);
    }
    text.parse().map_err(|_| DecimalError::Range)
}

struct Decimal<T>(T);

impl<T: FromStr> FromStr for Decimal<T> {
    type Err = DecimalError;
    fn from_str(text: &str) -> Result<Self, DecimalError> {
        parse(text).map(Self)
    }
}

pub fn serialize<T: Display + Serialize, S: Serializer>(value: &T, out: S) -> Result<S::Ok, S::Error> {
    if out.is_human_readable() { out.collect_str(value) } else { value.serialize(out) }
}

pub fn deserialize<'de, T: FromStr + Deserialize<'de>, D: Deserializer<'de>>(input: D) -> Result<T, D::Error> {
    if input.is_human_readable() {
        crate::hex::from_text(input).map(|Decimal(value)| value)
    } else {
        T::deserialize(input)
    }
}
