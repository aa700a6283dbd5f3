//! The operations that need nothing but their operands.

use std::collections::BTreeSet;

use dashu_int::{IBig, ops::BitTest};
use fastset_protocol::Address;

use crate::{
    Action, Int, Type, Value,
    compile::mismatch,
    fault::{Fault, Result},
    limits,
    meter::bounded_size,
    report::Code,
    syntax::{Expr, Kind, Operator},
    value::divide,
};

pub(super) fn wrong(wanted: &str, found: &Value, expr: &Expr) -> Fault {
    mismatch(wanted, &found.typed_brief()).at(expr.span)
}

pub(super) fn require_type(ty: &Type, value: &Value, expr: &Expr) -> Result<()> {
    if ty.admits(value) { Ok(()) } else { Err(wrong(&ty.to_string(), value, expr)) }
}

pub(super) fn address(value: &Value, expr: &Expr) -> Result<Address> {
    value.as_address().ok_or_else(|| wrong("Address", value, expr))
}

pub(super) fn int<'a>(value: &'a Value, expr: &Expr) -> Result<&'a Int> {
    value.as_int().ok_or_else(|| wrong("Int", value, expr))
}

pub(super) fn boolean(value: &Value, expr: &Expr) -> Result<bool> {
    match value {
        Value::Bool(flag) => Ok(*flag),
        _ => Err(wrong("Bool", value, expr)),
    }
}

pub(super) fn finite<'a>(value: &'a Value, expr: &Expr) -> Result<&'a IBig> {
    int(value, expr)?.finite().ok_or_else(|| {
        Fault::new(Code::Arithmetic, "`infinity` can be stored and compared, but not computed with").at(expr.span)
    })
}

pub(super) fn require_bits(number: &IBig, most: usize, what: &str) -> Result<()> {
    match number.bit_len() <= most {
        true => Ok(()),
        false => Err(Fault::new(Code::NumberTooLarge, format!("{what} can have at most {most} bits"))),
    }
}

pub(super) fn unary(expr: &Expr, operand: &Value) -> Result<Value> {
    match expr.kind {
        Kind::Not => Ok(Value::Bool(!boolean(operand, &expr.operands[0])?)),
        _ => finite(operand, &expr.operands[0]).map(|number| Int::new(-number).into()),
    }
}

pub(super) fn binary(expr: &Expr, operator: Operator, left: &Value, right: &Value) -> Result<Value> {
    let (first, second) = (&expr.operands[0], &expr.operands[1]);
    match operator {
        Operator::And => Ok(Value::Bool(boolean(left, first)? & boolean(right, second)?)),
        Operator::Or => Ok(Value::Bool(boolean(left, first)? | boolean(right, second)?)),
        _ if operator.is_comparison() => compare(expr, operator, left, right).map(Value::Bool),
        _ => Ok(Int::new(arithmetic(expr, operator, finite(left, first)?, finite(right, second)?)?).into()),
    }
}

fn compare(expr: &Expr, operator: Operator, left: &Value, right: &Value) -> Result<bool> {
    if operator.is_ordering() && !left.plain_type().is_some_and(|ty| ty.is_ordered()) {
        return Err(wrong(Type::ORDERED, left, &expr.operands[0]));
    }
    // `{}` is also the empty map.
    let is_map = |value: &Value| matches!(value, Value::Map(_)) || matches!(value, Value::Set(set) if set.is_empty());
    if std::mem::discriminant(left) != std::mem::discriminant(right) && !(is_map(left) && is_map(right)) {
        return Err(wrong(left.type_name(), right, &expr.operands[1]));
    }
    Ok(match operator {
        Operator::Equal => left == right,
        Operator::NotEqual => left != right,
        Operator::Less => left < right,
        Operator::AtMost => left <= right,
        Operator::Greater => left > right,
        _ => left >= right,
    })
}

fn arithmetic(expr: &Expr, operator: Operator, left: &IBig, right: &IBig) -> Result<IBig> {
    let (result, most_bits, what) = match operator {
        Operator::Add => (left + right, limits::SUM_BITS, "a sum"),
        Operator::Subtract => (left - right, limits::SUM_BITS, "a difference"),
        Operator::Multiply => (left * right, limits::PRODUCT_BITS, "a product"),
        _ if right.is_zero() => {
            return Err(Fault::new(Code::Arithmetic, "division by zero")
                .noting(expr.operands[1].span, "this is 0")
                .hint("`and` and `or` always evaluate both sides; protect a division with `if` or an earlier guard"));
        }
        Operator::Divide => return Ok(divide(left, right).0),
        _ => return Ok(divide(left, right).1),
    };
    require_bits(&result, most_bits, what).map(|()| result)
}

/// A set, list or map from its operands' values.
pub(super) fn collection(expr: &Expr, values: Vec<Value>) -> Result<Value> {
    match expr.kind {
        Kind::Set => Ok(Value::set(values)),
        Kind::List => Ok(Value::list(values)),
        _ => {
            let mut keys = BTreeSet::new();
            let mut written = values.iter().zip(&expr.operands).step_by(2);
            if let Some((key, written)) = written.find(|(key, _)| !keys.insert(*key)) {
                let message = format!("the key `{}` is given twice", key.brief());
                return Err(Fault::new(Code::Duplicate, message).at(written.span));
            }
            Ok(Value::map(values.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone()))))
        }
    }
}

/// Those who could sign. A member that is not an address signs nothing, and so does no harm.
pub(super) fn signers(value: &Value, expr: &Expr) -> Result<BTreeSet<Address>> {
    match value {
        Value::Address(signer) => Ok([*signer].into()),
        Value::Set(members) => Ok(members.iter().filter_map(Value::as_address).collect()),
        _ => Err(wrong(Type::SIGNERS, value, expr)),
    }
}

/// Adds one written action, given its operands' values, to the actions of a `Claims` value.
pub(super) fn add_action(actions: &mut Vec<Action>, expr: &Expr, mut values: Vec<Value>, text: &str) -> Result<()> {
    let written = &expr.operands;
    match (&expr.kind, &values[..]) {
        (Kind::Transfer, [to, amount]) => {
            actions.push(Action::Transfer { to: address(to, &written[0])?, amount: int(amount, &written[1])?.clone() });
        }
        (Kind::Verify, [set, quorum]) => {
            let (signers, quorum) = (signers(set, &written[0])?, int(quorum, &written[1])?.clone());
            actions.push(Action::Verify { signers, quorum });
        }
        (Kind::Call(name), _) => {
            let target = address(&values.remove(0), &written[0])?;
            actions.push(Action::Call { target, block: name.of(text).to_owned(), args: values });
        }
        (Kind::Claim, _) => actions.push(Action::Claim { values }),
        (_, [Value::Claims(inner)]) => actions.extend_from_slice(inner),
        _ => return Err(wrong("Claims", &values[0], &written[0])),
    }
    Ok(())
}

/// The value of a literal, which needs no state and so no meter: it cannot be larger than its text.
pub(crate) fn constant(expr: &Expr, text: &str) -> Result<Value> {
    let operands = |expr: &Expr| expr.operands.iter().map(|each| constant(each, text)).collect::<Result<Vec<_>>>();
    let value = match &expr.kind {
        Kind::Literal(value) => value.clone(),
        Kind::Set | Kind::List | Kind::Map => collection(expr, operands(expr)?)?,
        Kind::Code => {
            let mut actions = Vec::new();
            for action in &expr.operands {
                add_action(&mut actions, action, operands(action)?, text)?;
            }
            Value::Claims(actions.into())
        }
        _ => {
            return Err(mismatch("a value written out", &format!("`{}`", expr.span.quote(text)))
                .at(expr.span)
                .hint("such as 5, true, \"text\", 0x01, an address, {a, b} or [a, b]"));
        }
    };
    bounded_size(&value).map(|_| value).map_err(|fault| fault.or_at(expr.span))
}
