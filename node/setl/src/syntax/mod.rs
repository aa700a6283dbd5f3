//! From text to a tree. The compiler then resolves the tree's names in place.

mod expression;
pub(crate) mod lexer;
mod literal;
mod parser;
mod statement;
mod template;

use std::ops::Range;

pub(crate) use self::{expression::BUILTINS, parser::Parser};
use crate::{BlockKind, Operation, Type, Value, compile::Reading};

/// Byte offsets in the text that was parsed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    /// The parser refuses text whose offsets would not fit.
    pub fn new(range: Range<usize>) -> Self {
        Self { start: range.start as u32, end: range.end as u32 }
    }

    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn to(self, last: Self) -> Self {
        Self { start: self.start, end: last.end }
    }

    pub fn of(self, text: &str) -> &str {
        &text[self.range()]
    }

    /// Its text on one line, without comments, and cut short if it is long.
    pub fn quote(self, text: &str) -> String {
        let (text, mut line, mut done) = (self.of(text), String::new(), 0);
        for (_, range) in lexer::tokens(text).filter(|(token, _)| *token != lexer::Token::Comment) {
            let is_apart = done < range.start && !line.ends_with('(') && !text[range.start..].starts_with(')');
            line.push_str(if is_apart { " " } else { "" });
            done = range.end;
            line.push_str(&text[range]);
        }
        crate::value::shorten(&line)
    }
}

/// An expression or an action. Its kind says what its operands are.
#[derive(Debug)]
pub(crate) struct Expr {
    pub kind: Kind,
    pub operands: Vec<Expr>,
    pub span: Span,
    /// How its value is used, which decides what other lanes may do to the state that it reads.
    pub reading: Reading,
    depth: u16,
}

#[derive(Debug)]
pub(crate) enum Kind {
    Literal(Value),
    /// The compiler replaces it with one of the next three.
    Name(Span),
    Local(usize),
    /// An argument of the template.
    Argument(usize),
    /// A field of the running contract or instance.
    Field(usize),
    Time,
    Contract,
    Instance,
    ContractOwner,
    InstanceOwner,
    Negate,
    Not,
    Binary(Operator),
    /// The member, then the collection.
    In,
    Set,
    List,
    /// Keys and values by turns.
    Map,
    Size,
    BalanceOf,
    /// The issuer if there is one, then the claim's values.
    IsSettled {
        has_issuer: bool,
    },
    Owner,
    Last,
    /// `x.name`: a field of another account, or the last item of a list whose type is not known until it runs.
    Member(Span),
    /// The collection, then the key. It holds the type of a map's values, when that is known.
    Index(Option<Type>),
    /// A `Claims` value. Its operands are actions, which are the kinds below.
    Code,
    Transfer,
    Claim,
    Verify,
    /// The target, then the arguments.
    Call(Span),
    Apply,
}

impl Kind {
    pub fn is_action(&self) -> bool {
        matches!(self, Self::Transfer | Self::Claim | Self::Verify | Self::Call(_) | Self::Apply)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Equal,
    NotEqual,
    Less,
    AtMost,
    Greater,
    AtLeast,
    And,
    Or,
}

impl Operator {
    pub fn is_ordering(self) -> bool {
        matches!(self, Self::Less | Self::AtMost | Self::Greater | Self::AtLeast)
    }

    pub fn is_comparison(self) -> bool {
        self.is_ordering() || matches!(self, Self::Equal | Self::NotEqual)
    }
}

impl Expr {
    /// Calls `visit` on this expression and on every one inside it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.operands.iter().for_each(|operand| operand.walk(visit));
    }

    /// Takes `root[a][b]` apart, into `root` and its keys in order.
    pub fn unindexed(&self) -> (&Self, Vec<&Self>) {
        let (mut root, mut keys) = (self, Vec::new());
        while let (Kind::Index(_), [base, key]) = (&root.kind, &root.operands[..]) {
            keys.push(key);
            root = base;
        }
        keys.reverse();
        (root, keys)
    }
}

/// A name that a statement binds. The compiler gives it a slot among the block's locals.
#[derive(Debug)]
pub(crate) struct Binding {
    pub name: Span,
    pub slot: usize,
}

#[derive(Debug)]
pub(crate) enum Statement {
    Let(Binding, Expr),
    Create(Box<Creation>),
    /// An action; a guard; or a `Claims` value, which is applied.
    Bare(Expr),
    Admit(Expr),
    Write(Box<Write>),
    If {
        condition: Expr,
        then: Vec<Statement>,
        otherwise: Vec<Statement>,
    },
}

#[derive(Debug)]
pub(crate) struct Write {
    pub place: Expr,
    pub operation: Operation,
    pub operand: Expr,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) struct Creation {
    pub binding: Option<Binding>,
    pub what: Created,
    pub span: Span,
}

#[derive(Debug)]
pub(crate) enum Created {
    /// `template(…)`, or `contract(members)` if it has no header.
    Source(Template),
    /// The template, then its arguments.
    Contract(Vec<Expr>),
    Instance(Expr),
}

impl Statement {
    /// The place to blame for a fault that has no better one.
    pub fn span(&self) -> Span {
        match self {
            Self::Let(_, expr) | Self::Bare(expr) | Self::Admit(expr) | Self::If { condition: expr, .. } => expr.span,
            Self::Create(creation) => creation.span,
            Self::Write(write) => write.span,
        }
    }

    /// Calls `visit` on each whole expression in it, in the order in which they run.
    pub fn each_expression<'a>(&'a self, visit: &mut impl FnMut(&'a Expr)) {
        match self {
            Self::Let(_, expr) | Self::Bare(expr) | Self::Admit(expr) => visit(expr),
            Self::Write(write) => [&write.place, &write.operand].into_iter().for_each(visit),
            Self::Create(creation) => match &creation.what {
                Created::Source(_) => {}
                Created::Contract(operands) => operands.iter().for_each(visit),
                Created::Instance(contract) => visit(contract),
            },
            Self::If { condition, then, otherwise } => {
                visit(condition);
                then.iter().chain(otherwise).for_each(|inner| inner.each_expression(visit));
            }
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Template {
    /// `None` if the members were written in place, with no header.
    pub name: Option<Span>,
    pub parallel: bool,
    pub parameters: Vec<Declaration>,
    pub fields: Vec<Field>,
    pub blocks: Vec<Block>,
    /// All of its text. Inside a message, that is what stands between the brackets, less the space at each end.
    pub span: Span,
}

#[derive(Debug)]
pub(crate) struct Declaration {
    pub name: Span,
    pub ty: Option<Type>,
}

#[derive(Debug)]
pub(crate) struct Field {
    pub name: Span,
    pub ty: Type,
    pub per_instance: bool,
}

#[derive(Debug)]
pub(crate) struct Block {
    pub name: Span,
    pub kind: BlockKind,
    pub parameters: Vec<Declaration>,
    pub body: Vec<Statement>,
}
