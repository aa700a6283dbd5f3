//! Says why a guard failed, by evaluating its parts again. They have no effects, so that is safe.

use super::{Frame, Machine, read::Located};
use crate::{
    Value,
    fault::Fault,
    report::Code,
    syntax::{Expr, Kind, Operator},
};

/// How many values one explanation shows.
const MOST_VALUES: usize = 6;
/// A stored collection with more entries is described by its size.
const MOST_ENTRIES: u64 = 4;

impl Machine<'_> {
    #[cold]
    pub(super) fn failed_guard(&mut self, frame: &Frame, guard: &Expr) -> Fault {
        // The run is over, and what is read from here on need not be judged.
        let job = self.job.take();
        let culprit = self.false_part(frame, guard);
        let mut parts = Vec::new();
        gather(culprit, &mut parts);
        let mut facts: Vec<String> = Vec::new();
        for part in parts.into_iter().filter(|part| !std::ptr::eq(*part, guard)).take(2 * MOST_VALUES) {
            let fact = self.shown(frame, part).map(|shown| format!("{} {shown}", part.span.quote(frame.text)));
            facts.extend(fact.filter(|fact| facts.len() < MOST_VALUES && !facts.contains(fact)));
        }
        self.job = job;
        let because = if facts.is_empty() { String::new() } else { format!(": {}", facts.join(", ")) };
        let message = format!("the guard `{}` is false{because}", guard.span.quote(frame.text));
        Fault::new(Code::GuardFailed, message).noting(culprit.span, "this is false")
    }

    /// The first false operand of a chain of `and`s.
    fn false_part<'e>(&mut self, frame: &Frame, mut guard: &'e Expr) -> &'e Expr {
        while let (Kind::Binary(Operator::And), [left, right]) = (&guard.kind, &guard.operands[..]) {
            match self.truth(frame, left) {
                Ok(holds) => guard = if holds { right } else { left },
                Err(_) => break,
            }
        }
        guard
    }

    fn shown(&mut self, frame: &Frame, part: &Expr) -> Option<String> {
        let located = self.locate(frame, part).ok()?;
        if let Located::Stored(stored) = &located
            && stored.place.ty.is_collection()
            && let Some(size) = self.store.size(&stored.place).ok().filter(|size| *size > MOST_ENTRIES)
        {
            return Some(format!("has {size} entries"));
        }
        self.load(frame, part, located).ok().map(|value: Value| format!("is {}", value.brief()))
    }
}

/// The parts whose values a reader cannot see in the text.
fn gather<'e>(expr: &'e Expr, parts: &mut Vec<&'e Expr>) {
    use Kind::*;
    match expr.kind {
        Literal(_) => {}
        Not | Negate | Binary(_) | In | Set | List | Map | Code | Transfer | Claim | Verify | Call(_) | Apply => {
            expr.operands.iter().for_each(|operand| gather(operand, parts));
        }
        IsSettled { .. } => expr.operands.iter().for_each(|operand| gather(operand, parts)),
        _ => parts.push(expr),
    }
}
