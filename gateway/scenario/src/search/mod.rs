//! The bounded search for races. It runs the real interpreter, so every race that it reports is one.
//!
//! It invents arguments and creates the contract (`stage`), lists calls that people could make (`moves`), and walks
//! through the states that those reach, trying pairs of valid calls in both orders (`walk`). A call is run only once
//! for each set of values that it reads (`table`). A race is then cut down and written as a scenario (`replay`).

mod moves;
mod replay;
mod stage;
mod subject;
mod table;
mod values;
mod walk;

use std::collections::BTreeSet;

use fastset_setl::{Error, Finding};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

pub use self::replay::Race;
pub(crate) use self::subject::Subject;
use self::{stage::Stage, walk::Walk};

/// How many choices of template arguments are explored.
const MAX_STAGES: usize = 4;
/// How many choices may be tried, as the constructor may refuse most.
const MAX_CREATIONS: usize = 48;
/// The most pairs of blocks that one search reports races of.
const MAX_RACES: usize = 8;

/// How much work a search may do. It is counted and not timed, so a search gives the same result on every machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Budget(u64);

impl Budget {
    /// Enough for most races in a small template. It suits tests that search thousands.
    pub const SMALL: Self = Self::of(4);
    /// What `fastset check` spends on a template.
    pub const DEFAULT: Self = Self::of(400);

    /// A budget in millions of the interpreter's units of work.
    pub const fn of(millions: u32) -> Self {
        Self(millions as u64 * 1_000_000)
    }
}

/// What a search found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Search {
    /// The first race that it came upon, if any.
    pub races: Vec<Race>,
    /// Each block that no call was valid for, with one of the refusals.
    pub never_valid: Vec<(String, String)>,
    /// How many pairs of valid calls were run in both orders.
    pub pairs: u64,
}

/// When a search has done its job.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    /// Each block has been valid once. No pairs are tried.
    ValidCalls,
    FirstRace,
    /// Each block has been valid, and each of the checker's obstacles has a race.
    Explain(&'a [Finding]),
}

/// Searches one template for a race, whatever the checker says of it, and stops at the first.
pub fn search(source: &str, budget: Budget) -> Result<Search, Error> {
    Ok(explore(&Subject::new(source)?, budget, Goal::FirstRace))
}

/// What all the walks of one search share.
struct Progress<'a> {
    subject: &'a Subject<'a>,
    goal: Goal<'a>,
    dice: ChaCha8Rng,
    /// By block: whether a call was valid, and otherwise the refusal of the call that read most, with how much.
    validity: Vec<Result<(), (u32, String)>>,
    /// The pairs of blocks that have a race already, the lower index first.
    raced: BTreeSet<[usize; 2]>,
    found: Search,
}

impl Progress<'_> {
    fn is_done(&self) -> bool {
        let is_explained = |obstacle: &Finding| {
            let shows = |race: &Race| {
                let [one, other] = &race.blocks;
                match obstacle.blocks.as_slice() {
                    [first, second] => [first, second] == [one, other] || [first, second] == [other, one],
                    blocks => blocks.contains(one) || blocks.contains(other),
                }
            };
            self.found.races.iter().any(shows)
        };
        let all_valid = || self.validity.iter().all(Result::is_ok);
        match self.goal {
            Goal::ValidCalls => all_valid(),
            Goal::FirstRace => !self.found.races.is_empty(),
            Goal::Explain(obstacles) => {
                self.raced.len() >= MAX_RACES || (all_valid() && obstacles.iter().all(is_explained))
            }
        }
    }
}

pub(crate) fn explore(subject: &Subject, budget: Budget, goal: Goal) -> Search {
    let validity = vec![Err((0, "the budget ran out".to_owned())); subject.outline.blocks.len()];
    let dice = ChaCha8Rng::seed_from_u64(0);
    let mut progress = Progress { subject, goal, dice, validity, raced: BTreeSet::new(), found: Search::default() };
    let never_valid = match walk_stages(&mut progress, budget) {
        Ok(()) => {
            let blocks = subject.outline.blocks.iter().zip(progress.validity);
            blocks.filter_map(|(block, validity)| Some((block.name.clone(), validity.err()?.1))).collect()
        }
        Err(why) => vec![("constructor".to_owned(), why)],
    };
    Search { never_valid, ..progress.found }
}

/// Gives each choice of arguments a share of what is left. It fails if no contract can be created at all.
fn walk_stages(progress: &mut Progress, budget: Budget) -> Result<(), String> {
    let subject = progress.subject;
    let empty = Stage::empty(subject)?;
    let spent = || empty.session.backend.work();
    // Settling the template comes on top of the budget, so that a long one is searched too.
    let limit = spent().saturating_add(budget.0);
    let wanted = if subject.has_choices() { MAX_STAGES } else { 1 };
    let (mut tried, mut walked, mut refusal) = (Vec::new(), 0, None);
    for attempt in 0..MAX_CREATIONS {
        let openings = stage::openings(subject, attempt, &mut progress.dice);
        if tried.contains(&openings) {
            continue;
        }
        match empty.open(subject, &openings) {
            Ok(stage) => {
                let share = limit.saturating_sub(spent()) / if walked + 1 == wanted { 1 } else { 2 };
                Walk::new(&stage, progress, spent() + share).run();
                walked += 1;
            }
            Err(why) => refusal = refusal.or(Some(why)),
        }
        tried.push(openings);
        if walked == wanted || spent() >= limit || (walked > 0 && progress.is_done()) {
            break;
        }
    }
    refusal.filter(|_| walked == 0).map_or(Ok(()), Err)
}
