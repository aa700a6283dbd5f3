//! The values of literals.

use dashu_int::IBig;
use fastset_protocol::Address;

use crate::{
    Int, Value,
    fault::{Fault, Result},
    limits,
    report::Code,
};

pub(super) fn address(text: &str) -> Result<Value> {
    text.parse::<Address>().map(Value::Address).map_err(|error| Fault::new(Code::BadLiteral, error.to_string()))
}

pub(super) fn number(text: &str) -> Result<Value> {
    if let Ok(small) = text.parse::<u64>() {
        return Ok(small.into());
    }
    if let Some(digits) = text.strip_prefix("0x") {
        let bytes = const_hex::decode(text).ok().filter(|bytes| 2 * bytes.len() == digits.len());
        return bytes.map(|bytes| Value::Bytes(bytes.into())).ok_or_else(|| {
            Fault::new(Code::BadLiteral, "`0x` must be followed by an even number of hex digits")
                .hint("`0x…` is Bytes, with two digits for each byte; an Int is written in decimal")
        });
    }
    let digits = text.replace('_', "");
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        let fault = Fault::new(Code::BadLiteral, "this is not a number");
        return Err(fault.hint("an Int has only digits and underscores, and a name cannot start with a digit"));
    }
    let largest = Int::new(IBig::ONE << limits::LITERAL_BITS);
    Int::parse(&digits, limits::LITERAL_BITS)
        .filter(|number| *number <= largest)
        .map(Value::Int)
        .ok_or_else(|| Fault::new(Code::NumberTooLarge, format!("a literal can be at most 2^{}", limits::LITERAL_BITS)))
}

pub(super) fn string(text: &str) -> Result<Value> {
    serde_json::from_str::<String>(text).map(|text| text.as_str().into()).map_err(|error| match error.is_eof() {
        true => Fault::new(Code::BadLiteral, "this string is never closed")
            .hint("end it with `\"` on the same line, and write a line break as `\\n`"),
        false => Fault::new(Code::BadLiteral, "this string has a bad escape or a control character").hint(
            r#"strings are written as in JSON: the escapes are \" \\ \/ \b \f \n \r \t and \u with 4 hex digits"#,
        ),
    })
}
