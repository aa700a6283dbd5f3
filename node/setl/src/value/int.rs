//! SETL's `Int`: an integer of any size, or `infinity`.

use std::fmt;

use dashu_int::{
    IBig, Sign,
    ops::{BitTest, DivRem},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// An integer of any size, or `infinity`, which is greater than them all.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Int(Number);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Number {
    Finite(IBig),
    Infinity,
}

impl Int {
    pub const ZERO: Self = Self(Number::Finite(IBig::ZERO));
    pub const INFINITY: Self = Self(Number::Infinity);

    /// The number, if it is finite and fits.
    pub fn to_u128(&self) -> Option<u128> {
        self.finite()?.try_into().ok()
    }

    /// The number, if it is finite and fits.
    pub fn to_i128(&self) -> Option<i128> {
        self.finite()?.try_into().ok()
    }

    pub fn is_negative(&self) -> bool {
        self.finite().is_some_and(|number| number.sign() == Sign::Negative)
    }

    pub(crate) fn new(number: IBig) -> Self {
        Self(Number::Finite(number))
    }

    pub(crate) fn finite(&self) -> Option<&IBig> {
        match &self.0 {
            Number::Finite(number) => Some(number),
            Number::Infinity => None,
        }
    }

    pub(crate) fn bits(&self) -> usize {
        self.finite().map_or(0, BitTest::bit_len)
    }

    /// Reads the form that `Display` writes, of at most `most_digits` digits.
    pub(crate) fn parse(text: &str, most_digits: usize) -> Option<Self> {
        if text == "infinity" {
            return Some(Self::INFINITY);
        }
        let digits = text.strip_prefix('-').unwrap_or(text);
        let plain = digits.len() <= most_digits && digits.bytes().all(|byte| byte.is_ascii_digit());
        plain.then(|| text.parse().ok().map(Self::new))?
    }
}

/// The quotient rounded down, and the remainder that goes with it. The divisor is not zero.
pub(crate) fn divide(dividend: &IBig, divisor: &IBig) -> (IBig, IBig) {
    let (quotient, remainder) = dividend.div_rem(divisor);
    match !remainder.is_zero() && remainder.sign() != divisor.sign() {
        true => (quotient - IBig::ONE, remainder + divisor),
        false => (quotient, remainder),
    }
}

macro_rules! from_primitives {
    ($($primitive:ty),*) => {$(
        impl From<$primitive> for Int {
            fn from(number: $primitive) -> Self {
                Self::new(number.into())
            }
        }

        impl From<$primitive> for super::Value {
            fn from(number: $primitive) -> Self {
                Self::Int(number.into())
            }
        }
    )*};
}
from_primitives!(i32, i64, i128, u32, u64, u128);

impl fmt::Display for Int {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Number::Finite(number) => number.fmt(f),
            Number::Infinity => f.write_str("infinity"),
        }
    }
}

impl fmt::Debug for Int {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The binary form. Each number has exactly one, so that equal values are equal bytes.
#[derive(Serialize, Deserialize)]
enum Stored {
    Small(i128),
    Large { negative: bool, little_endian: Vec<u8> },
    Infinity,
}

impl Serialize for Int {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if out.is_human_readable() {
            return out.collect_str(self);
        }
        let stored = match (self.to_i128(), self.finite()) {
            (Some(small), _) => Stored::Small(small),
            (None, Some(large)) => {
                let little_endian = large.clone().into_parts().1.to_le_bytes().into();
                Stored::Large { negative: self.is_negative(), little_endian }
            }
            (None, None) => Stored::Infinity,
        };
        stored.serialize(out)
    }
}

impl<'de> Deserialize<'de> for Int {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        if input.is_human_readable() {
            let text = String::deserialize(input)?;
            return Self::parse(&text, crate::limits::SUM_BITS).ok_or_else(|| de::Error::custom("expected a decimal"));
        }
        Ok(match Stored::deserialize(input)? {
            Stored::Small(small) => small.into(),
            Stored::Large { negative, little_endian } => {
                let sign = if negative { Sign::Negative } else { Sign::Positive };
                Self::new(IBig::from_parts(sign, dashu_int::UBig::from_le_bytes(&little_endian)))
            }
            Stored::Infinity => Self::INFINITY,
        })
    }
}
