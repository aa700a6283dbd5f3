//! Values as the REST API carries them.

use serde_json::{Value as Json, json};

use super::{Int, Type, Value};
use crate::{Error, limits, report::Code};

/// The digits of the largest literal.
const LITERAL_DIGITS: usize = 78;

impl Value {
    /// An `Int` is a decimal string, `Bytes` are `0x…`, sets and lists are arrays, a map is an array of
    /// `{key, value}`, and `Claims` are their SETL text.
    pub fn to_json(&self) -> Json {
        match self {
            Self::Bool(flag) => Json::Bool(*flag),
            Self::String(text) => Json::from(&**text),
            Self::Set(members) => members.iter().map(Self::to_json).collect(),
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Map(entries) => {
                entries.iter().map(|(key, value)| json!({"key": key.to_json(), "value": value.to_json()})).collect()
            }
            Self::Int(_) | Self::Bytes(_) | Self::Address(_) | Self::Claims(_) => Json::String(self.to_string()),
        }
    }

    /// Reads the form that [`to_json`](Self::to_json) writes, given the type that is expected.
    ///
    /// Where no type is known, as inside sets and lists, a number is an `Int`, an array is a `List`, and a string is
    /// an `Address` if it is one and otherwise a `String`. `{"type": "Int", "value": "5"}` states a type outright.
    pub fn from_json(json: &Json, expected: Option<&Type>) -> Result<Self, Error> {
        read(json, expected, 0)
    }
}

fn read(json: &Json, expected: Option<&Type>, depth: usize) -> Result<Value, Error> {
    if depth > limits::VALUE_DEPTH {
        let message = format!("the value nests more than {} deep", limits::VALUE_DEPTH);
        return Err(Error::bare(Code::ValueTooLarge, message));
    }
    let each = |items: &[Json]| items.iter().map(|item| read(item, None, depth + 1)).collect::<Result<Vec<_>, _>>();
    let value = match (json, expected) {
        (Json::Object(tagged), _) => match (tagged.get("type").and_then(Json::as_str), tagged.get("value")) {
            (Some(name), Some(inner)) => Some(read(inner, Some(&name.parse()?), depth + 1)?),
            _ => None,
        },
        (Json::Bool(flag), _) => Some(Value::Bool(*flag)),
        (Json::Number(number), _) => number.as_i128().map(Value::from),
        (Json::String(text), None) => Some(text.parse().map_or_else(|_| text.as_str().into(), Value::Address)),
        (Json::String(text), Some(expected)) => read_text(text, expected)?,
        (Json::Array(items), Some(Type::Set)) => Some(Value::set(each(items)?)),
        (Json::Array(items), Some(Type::Map(key, value))) => {
            let entry = |item: &Json| {
                Ok((read(&item["key"], Some(key), depth + 1)?, read(&item["value"], Some(value), depth + 1)?))
            };
            Some(Value::map(items.iter().map(entry).collect::<Result<Vec<_>, Error>>()?))
        }
        (Json::Array(items), _) => Some(Value::list(each(items)?)),
        (Json::Null, _) => None,
    };
    value.filter(|value| expected.is_none_or(|expected| expected.admits(value))).ok_or_else(|| mismatch(json, expected))
}

fn read_text(text: &str, expected: &Type) -> Result<Option<Value>, Error> {
    Ok(match expected {
        Type::String => Some(text.into()),
        Type::Int => Int::parse(text, LITERAL_DIGITS).map(Value::Int),
        Type::Bytes if text.starts_with("0x") => const_hex::decode(text).ok().map(|bytes| Value::Bytes(bytes.into())),
        Type::Address => {
            let address = text.parse().map_err(|error| Error::bare(Code::BadLiteral, format!("{error}")))?;
            Some(Value::Address(address))
        }
        Type::Claims => Some(text.parse()?),
        _ => None,
    })
}

fn mismatch(json: &Json, expected: Option<&Type>) -> Error {
    let form = match expected {
        Some(Type::Int) => "an Int is a whole number in a string, such as \"25\"",
        Some(Type::Bool) => "a Bool is true or false, without quotes",
        Some(Type::Bytes) => "Bytes are a string of 0x and an even number of hex digits",
        Some(Type::Set | Type::List) => "sets and lists are arrays",
        Some(Type::Map(..)) => "a map is an array of {\"key\": …, \"value\": …}",
        Some(Type::Claims) => "Claims are SETL text in a string, such as \"skip\"",
        Some(Type::String | Type::Address) => "write it as a JSON string",
        None => "to state a type, write {\"type\": \"Int\", \"value\": \"25\"}",
    };
    let wanted = expected.map_or_else(|| "a SETL value".to_owned(), Type::to_string);
    let message = format!("expected {wanted}, found {}", super::shorten(json));
    Error { hint: Some(form.to_owned()), ..Error::bare(Code::Mismatch, message) }
}
