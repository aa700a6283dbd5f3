//! Resolves names and checks types, in one pass that finishes the parser's tree in place.
//!
//! Types are gradual: what cannot be known here, such as an item of a list, is checked by the interpreter.

mod expression;
mod program;
mod reading;
mod slots;
mod statement;

use foldhash::HashMap;

pub(crate) use self::{
    program::{Block, Program},
    reading::Reading,
    slots::Slots,
    statement::not_a_statement,
};
use crate::{
    BlockKind, FieldInfo, Type,
    fault::{Fault, Result},
    report::Code,
    syntax::{Expr, Parser, Span, Statement},
};

/// The claims of a message, ready to run.
pub(crate) struct UserBlock {
    pub statements: Vec<Statement>,
    pub locals: usize,
}

impl UserBlock {
    pub fn compile(text: &str) -> Result<Self> {
        let mut statements = Parser::whole(text, Parser::user_block)?;
        let mut compiler = Compiler::new(text);
        compiler.statements(&mut statements)?;
        Ok(Self { statements, locals: compiler.locals.len() })
    }
}

/// One expression outside any block.
pub(crate) fn query(text: &str) -> Result<Expr> {
    let mut expr = Parser::whole(text, Parser::argument)?;
    Compiler::new(text).infer(&mut expr)?;
    Ok(expr)
}

/// What is known of an expression's type.
#[derive(Clone, PartialEq)]
enum Known {
    Type(Type),
    /// That of a parameter, whose first telling use will decide it.
    Variable(usize),
    /// `{}`, which is both a set and a map.
    Empty,
    Nothing,
}

impl Known {
    /// What is known of a local after an `if`, from what each side left. `None` says that it is not bound.
    fn join(first: &Option<Self>, second: &Option<Self>) -> Option<Self> {
        let (first, second) = first.as_ref().zip(second.as_ref())?;
        Some(if first == second { first.clone() } else { Self::Nothing })
    }
}

/// The type of a parameter of the template or of the present block.
#[derive(Clone, Default)]
struct Variable {
    ty: Option<Type>,
    /// The use that the type was inferred from.
    decided_at: Option<Span>,
    is_signers: bool,
    /// It stands alone as a statement, so it is code, or less likely a guard.
    stands_alone: bool,
    /// It is a block's parameter with no declared type, so the template's arguments may be what decides it.
    is_open: bool,
}

/// A name that every block of a template sees.
#[derive(Clone, Copy)]
enum Member {
    Parameter(usize),
    Field(usize),
}

struct Compiler<'a> {
    text: &'a str,
    /// `None` in a message or query.
    block: Option<BlockKind>,
    members: HashMap<&'a str, Member>,
    fields: Vec<FieldInfo>,
    /// The template's parameters, then the present block's.
    variables: Vec<Variable>,
    names: HashMap<&'a str, usize>,
    /// `None` where some path has not bound the name.
    locals: Slots<Option<Known>>,
    /// The first thing in the present block that needs an account to act as, which rules out direct calls.
    acts_at: Option<Span>,
}

impl<'a> Compiler<'a> {
    fn new(text: &'a str) -> Self {
        Self {
            text,
            block: None,
            members: HashMap::default(),
            fields: Vec::new(),
            variables: Vec::new(),
            names: HashMap::default(),
            locals: Slots::new(Vec::new()),
            acts_at: None,
        }
    }

    /// Looks through a parameter whose type has been decided.
    fn settled(&self, known: Known) -> Known {
        match known {
            Known::Variable(index) => self.variables[index].ty.clone().map_or(known, Known::Type),
            other => other,
        }
    }

    /// Requires that the expression at `span`, of which `found` is known, be a `wanted`.
    fn unify(&mut self, found: Known, wanted: &Type, span: Span) -> Result<()> {
        let actual = match self.settled(found.clone()) {
            Known::Variable(index) => {
                self.variables[index].ty = Some(wanted.clone());
                self.variables[index].decided_at = Some(span);
                return Ok(());
            }
            Known::Nothing => return Ok(()),
            Known::Empty if matches!(wanted, Type::Map(..)) => return Ok(()),
            Known::Empty => Type::Set,
            Known::Type(actual) => actual,
        };
        if actual == *wanted {
            return Ok(());
        }
        let fault = mismatch(&wanted.to_string(), &actual.to_string()).at(span);
        let fault = fault.or_hint(self.advice(wanted, &actual, span));
        Err(match found {
            Known::Variable(index) if let Some(earlier) = self.variables[index].decided_at => {
                fault.noting(earlier, format!("this use makes it {actual}"))
            }
            _ => fault,
        })
    }

    fn advice(&self, wanted: &Type, actual: &Type, span: Span) -> Option<String> {
        let unquoted = span.of(self.text).trim_matches('"');
        match (wanted, actual) {
            (_, Type::String) if self.members.contains_key(unquoted) && span.of(self.text) != unquoted => {
                Some(format!("this is a string; to use `{unquoted}` itself, remove the quotes"))
            }
            (Type::Int, Type::String) => Some("an Int has no quotes; to append to a String field, use `+=`".into()),
            (Type::Address, Type::String) => Some("an address is written without quotes".into()),
            (Type::Int, Type::Address) => Some("an address is not a number; keep it in an `Address`".into()),
            (Type::Address, Type::Int) => Some("a field that holds an account is declared `: Address`".into()),
            (Type::Bool, Type::Int) => Some("compare it, as in `x > 0`".into()),
            (_, Type::Claims) => Some("a call gives no result; read a field with `account.field`".into()),
            _ => None,
        }
    }
}

pub(crate) fn mismatch(wanted: &str, found: &str) -> Fault {
    Fault::new(Code::Mismatch, format!("expected {wanted}, found {found}"))
}
