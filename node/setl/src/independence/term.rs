//! Names for values. Within one call, equal terms are equal values.

use std::mem::Discriminant;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::{
    Type, Value,
    syntax::{Kind, Operator},
};

/// A larger term is replaced by an unknown. That forgets facts, which is safe, and bounds every walk over a term.
const MOST_PARTS: u32 = 32;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Term(usize);

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Head {
    Literal(Value),
    Argument(usize),
    Contract,
    ContractOwner,
    /// A field that only the contract's constructor writes.
    Constant(usize),
    /// Any other field of the contract, as the call finds it.
    Field(usize),
    Instance,
    InstanceOwner,
    Time,
    /// A value of which nothing is known. Each such term differs from every other.
    Unknown,
    Not,
    /// Of the comparisons, only `==` and `>=`: the others are written with those and `not`.
    Binary(Operator),
    /// An entry, with the declared type of the map's values: that, and not `{}` itself, says what an absent one is.
    Entry(Option<Type>),
    /// Any other function of its operands alone.
    Function(Discriminant<Kind>),
}

/// How widely a term has one value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    /// In every call, ever.
    Constant,
    /// In all calls that start from one state.
    State,
    Call,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Node {
    head: Head,
    operands: SmallVec<[Term; 2]>,
}

#[derive(Default)]
pub(super) struct Terms {
    /// Each with its scope and its number of parts.
    nodes: Vec<(Node, Scope, u32)>,
    index: HashMap<Node, Term>,
    /// They count down from the last index and have no nodes.
    unknowns: usize,
}

impl Terms {
    pub fn unknown(&mut self) -> Term {
        self.unknowns += 1;
        Term(usize::MAX - self.unknowns)
    }

    /// Makes the term for a value that is one of two, as after an `if`.
    pub fn join(&mut self) -> impl FnMut(&Term, &Term) -> Term {
        |first, second| if first == second { *first } else { self.unknown() }
    }

    pub fn make(&mut self, head: Head, operands: &[Term]) -> Term {
        let parts = operands.iter().fold(1, |sum: u32, operand| sum.saturating_add(self.size(*operand)));
        if parts > MOST_PARTS {
            return self.unknown();
        }
        let own = match head {
            Head::Instance | Head::InstanceOwner | Head::Time | Head::Unknown => Scope::Call,
            Head::Field(_) => Scope::State,
            _ => Scope::Constant,
        };
        let scope = operands.iter().map(|operand| self.scope(*operand)).fold(own, Scope::max);
        *self.index.entry(Node { head, operands: operands.into() }).or_insert_with_key(|node| {
            self.nodes.push((node.clone(), scope, parts));
            Term(self.nodes.len() - 1)
        })
    }

    /// The term, if it has ever been made.
    pub fn find(&self, head: Head, operands: &[Term]) -> Option<Term> {
        self.index.get(&Node { head, operands: operands.into() }).copied()
    }

    pub fn not(&mut self, term: Term) -> Term {
        self.make(Head::Not, &[term])
    }

    pub fn binary(&mut self, operator: Operator, left: Term, right: Term) -> Term {
        let (opposite, left, right) = match (operator, self.literal(right)) {
            (Operator::Equal, Some(Value::Bool(true))) => return left,
            (Operator::Equal, Some(Value::Bool(false))) => return self.not(left),
            (Operator::AtMost, _) => return self.binary(Operator::AtLeast, right, left),
            (Operator::NotEqual, _) => (Operator::Equal, left, right),
            (Operator::Less, _) => (Operator::AtLeast, left, right),
            (Operator::Greater, _) => (Operator::AtLeast, right, left),
            _ => return self.make(Head::Binary(operator), &[left, right]),
        };
        let opposite = self.binary(opposite, left, right);
        self.not(opposite)
    }

    pub fn parts(&self, term: Term) -> (&Head, &[Term]) {
        match self.nodes.get(term.0) {
            Some((node, ..)) => (&node.head, &node.operands),
            None => (&Head::Unknown, &[]),
        }
    }

    fn size(&self, term: Term) -> u32 {
        self.nodes.get(term.0).map_or(1, |(.., parts)| *parts)
    }

    pub fn scope(&self, term: Term) -> Scope {
        self.nodes.get(term.0).map_or(Scope::Call, |(_, scope, _)| *scope)
    }

    pub fn literal(&self, term: Term) -> Option<&Value> {
        match self.parts(term).0 {
            Head::Literal(value) => Some(value),
            _ => None,
        }
    }

    /// Each value is interned once, so two literal terms that differ are different values.
    pub fn are_different_literals(&self, first: Term, second: Term) -> bool {
        first != second && self.literal(first).is_some() && self.literal(second).is_some()
    }

    /// The two sides of an equality, both ways round.
    pub fn equated(&self, term: Term) -> impl Iterator<Item = (Term, Term)> + use<> {
        let sides = match self.parts(term) {
            (Head::Binary(Operator::Equal), &[left, right]) => Some([(left, right), (right, left)]),
            _ => None,
        };
        sides.into_iter().flatten()
    }
}
