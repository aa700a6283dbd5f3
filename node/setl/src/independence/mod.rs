//! The independence checker: proves that blocks run by different lanes, when each is valid, are valid in either order
//! and leave the same state. `docs/independence.md` gives the argument.
//!
//! Its verdicts are part of validity. Any change to one, even for the better, needs a new checker version in genesis.

mod collect;
mod conflict;
mod explain;
mod outside;
mod rule;
mod term;

use std::sync::{Arc, OnceLock};

use fastset_protocol::Address;
use foldhash::HashSet;

pub(crate) use self::outside::{Hazard, Reader};
pub use self::rule::Rule;
use self::{
    outside::OutsideRead,
    rule::Rules,
    term::{Term, Terms},
};
use crate::{
    Error,
    compile::{Program, Reading},
    fault::Result,
    limits,
    store::Account,
    syntax::Span,
};

/// A check stops once it has found this many obstacles.
const MOST_OBSTACLES: usize = 8;

/// The accounts that a contract's code may name. All that it tells is fixed for ever once an account is created.
pub(crate) trait World {
    fn lane(&mut self, address: &Address) -> Result<Address>;
    fn code(&mut self, address: &Address) -> Result<(Account, Arc<Program>)>;
}

/// What a program's blocks read, write and guard. Gathering it takes time in proportion to the source.
pub(crate) struct Analysis {
    rules: Rules,
    terms: Terms,
    blocks: Vec<Guards>,
    /// For each field, its accesses in every block but the contract's constructor, which nothing can race.
    accesses: Vec<Vec<Access>>,
    outside: Vec<OutsideRead>,
    for_any_arguments: OnceLock<Check>,
}

/// What holds whenever a block is valid.
struct Guards {
    /// Each term with its truth value.
    facts: Vec<(Term, bool)>,
    /// Constants, each of which is in the lane that runs the block.
    pins: HashSet<Term>,
}

#[derive(Clone)]
struct Access {
    block: usize,
    /// With fewer keys than the field has levels, it touches everything beneath them.
    keys: Vec<Key>,
    mode: Mode,
    span: Span,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    term: Term,
    /// It is an account of the lane that runs the block. No account belongs to two lanes.
    own: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Mode {
    Monotone,
    Exact(Reading),
    Write(Write),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Write {
    /// `+=` on an `Int`, by an amount shown not to be negative.
    Raise,
    /// Any other `+=` on an `Int`.
    Add,
    Subtract,
    Insert,
    /// `:= true`.
    Latch,
    Max,
    Min,
    Remove,
    /// `next` on a list, or `+=` on text.
    Append,
    Assign,
}

impl Write {
    /// Whether it leaves every monotone guard that held still holding.
    fn is_upward(self) -> bool {
        matches!(self, Self::Raise | Self::Insert | Self::Latch | Self::Max)
    }

    /// Writes of one family commute with each other.
    fn family(self) -> Option<Self> {
        match self {
            Self::Raise | Self::Add | Self::Subtract => Some(Self::Add),
            Self::Insert | Self::Latch | Self::Max | Self::Min => Some(self),
            Self::Remove | Self::Append | Self::Assign => None,
        }
    }
}

/// A verdict, before it is put into words.
#[derive(Default)]
pub(crate) struct Check {
    pub obstacles: Vec<Obstacle>,
    pub steps: u64,
}

pub(crate) struct Obstacle(Cause);

enum Cause {
    Conflict { field: usize, accesses: [Access; 2] },
    Read { block: usize, span: Span, reading: Reading, hazard: Hazard },
    OutOfSteps,
}

impl Check {
    pub fn is_proved(&self) -> bool {
        self.obstacles.is_empty()
    }

    fn is_over(&self) -> bool {
        self.obstacles.len() >= MOST_OBSTACLES || self.steps > limits::CHECKER_STEPS
    }
}

impl Analysis {
    fn of(program: &Program) -> &Self {
        program.analysis.get_or_init(|| collect::analyse(program, Rules::ALL))
    }

    fn check(&self, program: &Program, owner: Option<Address>, world: Option<&mut dyn World>) -> Result<Check> {
        let mut check = Check::default();
        self.check_outside_reads(program, owner, world, &mut check)?;
        self.check_conflicts(program, &mut check);
        if check.steps > limits::CHECKER_STEPS {
            check.obstacles.push(Obstacle(Cause::OutOfSteps));
        }
        Ok(check)
    }

    fn check_alone(&self, program: &Program) -> Check {
        self.check(program, None, None).expect("only a look at the world can fail")
    }
}

/// Checks a template by itself. If it is proved, so is every contract made from it.
pub(crate) fn for_any_arguments(program: &Program) -> &Check {
    let analysis = Analysis::of(program);
    analysis.for_any_arguments.get_or_init(|| analysis.check_alone(program))
}

/// Checks code with its arguments, its owner and the accounts that it reads. It fails if one of those does not exist.
pub(crate) fn for_contract(program: &Program, owner: Option<Address>, world: &mut dyn World) -> Result<Check> {
    Analysis::of(program).check(program, owner, Some(world))
}

/// Whether a template would be proved if one rule were dropped. It is for showing that tests need every rule.
pub fn is_proved_without(source: &str, rule: Rule) -> Result<bool, Error> {
    let program = crate::source::compile(source)?;
    Ok(collect::analyse(&program, Rules::without(rule)).check_alone(&program).is_proved())
}
