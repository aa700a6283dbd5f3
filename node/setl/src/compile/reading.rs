//! How each expression's value is used. The checker judges templates by this, and the interpreter judges messages.

use crate::syntax::{Expr, Kind, Operator};

/// All but the first two are *exact*: any change in the value may matter. They differ only in how that is explained.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reading {
    /// A guard that holds now will still hold if this rises or becomes true.
    Monotone,
    /// In a `verify` or `admit`, so it is not evaluated when the message settles.
    Admission,
    Negated,
    /// It decides an `if`.
    Condition,
    /// In an equality, or on the lesser side of an inequality.
    Bounded,
    /// In arithmetic or a literal collection.
    Computed,
    /// It says which entry, member or account is meant.
    Key,
    /// It is stored, named, paid or passed on.
    Value,
    /// In a `Claims` value.
    Code,
}

impl Reading {
    /// Records that `expr` is read in this way, and what follows for its operands.
    pub fn mark(self, expr: &mut Expr) {
        expr.reading = self;
        for (index, operand) in expr.operands.iter_mut().enumerate() {
            self.of_operand(&expr.kind, index).mark(operand);
        }
    }

    fn of_operand(self, parent: &Kind, index: usize) -> Self {
        use Operator::*;
        match (self, parent) {
            (Self::Admission | Self::Code, _) => self,
            (_, Kind::Code) => Self::Code,
            (Self::Monotone, Kind::Binary(And | Or)) => Self::Monotone,
            (Self::Monotone, Kind::Binary(AtLeast | Greater)) if index == 0 => Self::Monotone,
            (Self::Monotone, Kind::Binary(AtMost | Less)) if index == 1 => Self::Monotone,
            (Self::Monotone, Kind::Binary(operator)) if operator.is_comparison() => Self::Bounded,
            (Self::Monotone, Kind::Not) => Self::Negated,
            (Self::Monotone, Kind::Binary(_) | Kind::Negate | Kind::Set | Kind::List | Kind::Map) => Self::Computed,
            // The collection in `s[k]`, `size(s)` and `k in s` is not read by itself: the whole expression is one read.
            (Self::Monotone, _) | (_, Kind::Index(_)) => Self::Key,
            _ => self,
        }
    }

    /// Completes "it is read …".
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Monotone => "as a lower bound",
            Self::Admission => "at admission only",
            Self::Negated => "under `not`",
            Self::Condition => "to choose a branch",
            Self::Bounded => "as an exact value or an upper bound",
            Self::Computed => "inside a larger expression",
            Self::Key => "to pick an entry or account",
            Self::Value => "for its exact value",
            Self::Code => "into code that is passed on",
        }
    }
}
