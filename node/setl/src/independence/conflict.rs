//! Looks for two accesses to a contract's own fields that different lanes could make, and that do not commute.

use foldhash::{HashMap, HashSet};

use super::{
    Access, Analysis, Cause, Check, Key, Mode, Obstacle, Rule,
    term::{Head, Scope, Term},
};
use crate::{BlockKind, compile::Program, limits, syntax::Operator};

/// Terms of two calls, the first's on the left, that are supposed equal because they are keys of one place.
type Supposed = Vec<(Term, Term)>;

impl Analysis {
    pub(super) fn check_conflicts(&self, program: &Program, check: &mut Check) {
        let mut reported = HashSet::default();
        let mut excuses: HashMap<(usize, usize, Supposed), bool> = HashMap::default();
        // An instance's fields are touched by that instance alone, and so by one lane.
        for (field, accesses) in
            self.accesses.iter().enumerate().filter(|(field, _)| !program.fields[*field].per_instance)
        {
            let writes = accesses.iter().filter(|access| matches!(access.mode, Mode::Write(_)));
            for (write, other) in writes.flat_map(|write| accesses.iter().map(move |other| (write, other))) {
                if check.is_over() {
                    return;
                }
                check.steps += 1;
                let blocks = (write.block.min(other.block), write.block.max(other.block));
                if !self.may_conflict(program, write, other) || reported.contains(&blocks) {
                    continue;
                }
                let supposed = write.keys.iter().zip(&other.keys).map(|(first, second)| (first.term, second.term));
                let excuse = excuses.entry((write.block, other.block, supposed.collect()));
                if !*excuse.or_insert_with_key(|(first, second, supposed)| {
                    Pair { analysis: self, supposed, steps: &mut check.steps }.is_excused(*first, *second)
                }) {
                    reported.insert(blocks);
                    check.obstacles.push(Obstacle(Cause::Conflict { field, accesses: [other.clone(), write.clone()] }));
                }
            }
        }
    }

    fn may_conflict(&self, program: &Program, write: &Access, other: &Access) -> bool {
        let kinds = [write, other].map(|access| program.blocks[access.block].kind);
        let exempt = |kind, rule| kinds.contains(&kind) && !self.rules.has(rule);
        let in_different_lanes = kinds.iter().any(|kind| kind.has_instance())
            && (write.block != other.block || self.rules.has(Rule::BlocksRaceThemselves))
            && !exempt(BlockKind::InstanceConstructor, Rule::InstanceConstructorsRace)
            && !exempt(BlockKind::Contract, Rule::ContractBlocksRace);
        in_different_lanes && !self.commute(write.mode, other.mode) && self.may_overlap(&write.keys, &other.keys)
    }

    fn commute(&self, write: Mode, other: Mode) -> bool {
        match (write, other) {
            (Mode::Write(write), Mode::Monotone) => write.is_upward() || !self.rules.has(Rule::MonotoneNeedsUpward),
            (Mode::Write(first), Mode::Write(second)) => match (first.family(), second.family()) {
                (Some(first), Some(second)) => first == second || !self.rules.has(Rule::KindsMustMatch),
                _ => !self.rules.has(Rule::OtherWritesConflict),
            },
            _ => false,
        }
    }

    fn may_overlap(&self, first: &[Key], second: &[Key]) -> bool {
        let differ = |(first, second): (&Key, &Key)| {
            (first.own && second.own)
                || self.terms.are_different_literals(first.term, second.term)
                || (first.term != second.term && !self.rules.has(Rule::KeysMayBeEqual))
        };
        !first.iter().zip(second).any(differ)
            && (first.len() == second.len() || self.rules.has(Rule::WholeTouchesEveryKey))
    }
}

/// Two calls that start from one state and touch one place.
struct Pair<'a> {
    analysis: &'a Analysis,
    supposed: &'a Supposed,
    steps: &'a mut u64,
}

impl Pair<'_> {
    /// Whether the calls are in one lane after all, or cannot both be valid.
    fn is_excused(&mut self, first: usize, second: usize) -> bool {
        let (first, second) = (&self.analysis.blocks[first], &self.analysis.blocks[second]);
        *self.steps += 4 + (first.pins.len() * second.pins.len() + first.facts.len() * second.facts.len()) as u64;
        if *self.steps > limits::CHECKER_STEPS {
            return false;
        }
        first.pins.iter().any(|pin| second.pins.contains(pin))
            || first.facts.iter().any(|one| second.facts.iter().any(|other| self.contradict(*one, *other)))
    }

    fn contradict(&mut self, (first, first_truth): (Term, bool), (second, second_truth): (Term, bool)) -> bool {
        if first_truth != second_truth {
            return self.same(first, second);
        }
        let terms = &self.analysis.terms;
        first_truth
            && terms.equated(first).any(|(place, value)| {
                let mut others = terms.equated(second);
                others.any(|(other, rival)| terms.are_different_literals(value, rival) && self.same(place, other))
            })
    }

    /// Whether a term of the first call and a term of the second must have one value.
    fn same(&mut self, first: Term, second: Term) -> bool {
        let terms = &self.analysis.terms;
        let is_shared = terms.scope(first) != Scope::Call || !self.analysis.rules.has(Rule::CallsAreUnrelated);
        if (first == second && is_shared) || self.supposed.contains(&(first, second)) {
            return true;
        }
        let ((head, left), (other_head, right)) = (terms.parts(first), terms.parts(second));
        if left.is_empty() || left.len() != right.len() || head != other_head || *self.steps > limits::CHECKER_STEPS {
            return false;
        }
        *self.steps += 1;
        left.iter().zip(right).all(|(left, right)| self.same(*left, *right))
            || (*head == Head::Binary(Operator::Equal) && self.same(left[0], right[1]) && self.same(left[1], right[0]))
    }
}
