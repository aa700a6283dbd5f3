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

/// Names a decimal's OpenAPI schema, as in `#[schema(value_type = Decimal)]`.
#[derive(Debug)]
pub struct Decimal;

struct Parsed<T>(T);

impl<T: FromStr> FromStr for Parsed<T> {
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
        crate::hex::from_text(input).map(|Parsed(value)| value)
    } else {
        T::deserialize(input)
    }
}

/// The same for an `Option`, with `#[serde(default, skip_serializing_if = "Option::is_none")]`. For JSON and URLs only.
pub mod optional {
    use super::{Deserialize, Deserializer, Display, FromStr, Serializer};

    pub fn serialize<T: Display, S: Serializer>(value: &Option<T>, out: S) -> Result<S::Ok, S::Error> {
        match value {
            Some(value) => out.collect_str(value),
            None => out.serialize_none(),
        }
    }

    pub fn deserialize<'de, T: FromStr, D: Deserializer<'de>>(input: D) -> Result<Option<T>, D::Error> {
        let text = Option::<String>::deserialize(input)?;
        text.map(|text| super::parse(&text)).transpose().map_err(serde::de::Error::custom)
    }
}
