//! Random walks through the states of one contract, which try pairs of valid moves in each state that they pass.

use std::{collections::BTreeSet, ops::Range, rc::Rc};

use fastset_setl::BlockKind;
use rand::{
    RngExt,
    seq::{IndexedRandom, SliceRandom},
};

use super::{
    Goal, MAX_RACES, Progress,
    moves::{self, Move},
    replay,
    stage::{INSTANCES, Stage},
    table::{LOOKUP_WORK, Memo, Snapshot, Table, Trial},
};

/// How many moves a visit tries at first. This doubles every so many visits, a few times.
const FIRST_WIDTH: usize = 32;
const VISITS_PER_DOUBLING: usize = 24;
const MAX_DOUBLINGS: usize = 3;
const MAX_WALK_STEPS: usize = 6;
const MAX_REPEATS: usize = 12;
const MAX_PATH_STEPS: usize = 40;
/// A contract is exhausted when so many visits in a row find nothing to run.
const MAX_IDLE_VISITS: usize = 64;
/// How many of each block's plainest moves are tried in place of a race's own.
const PLAIN_MOVES: usize = 16;
/// How many races may fail to replay. An instance's address depends on its owner's nonce, and a race may depend on it.
const MAX_FALSE_STARTS: usize = 8;

/// A state, and the moves that lead to it from the stage.
#[derive(Clone, Default)]
struct Position {
    state: Snapshot,
    path: Vec<usize>,
}

impl Position {
    fn make(&mut self, valid: &Valid) {
        self.state = self.state.after(&valid.trial);
        self.path.push(valid.index);
    }
}

/// A move that is valid in the state in hand.
struct Valid {
    index: usize,
    trial: Rc<Trial>,
}

pub(super) struct Walk<'a, 'p> {
    stage: &'a Stage,
    progress: &'a mut Progress<'p>,
    /// The count of work at which to stop.
    limit: u64,
    table: Table<'a>,
    moves: Vec<Move>,
    groups: Vec<Range<usize>>,
    /// For each move, at step 7 and at step 3.
    memos: Vec<[Option<Box<Memo>>; 2]>,
    /// Whether a move can be valid at step 7 and not at step 3.
    has_admission: bool,
    /// Where walks start: states in which something was valid for the first time, and some that lie deep.
    bases: Vec<Position>,
    /// The pairs of groups that have been valid in one state.
    met: BTreeSet<[usize; 2]>,
    visits: usize,
    false_starts: usize,
}

impl<'a, 'p> Walk<'a, 'p> {
    pub fn new(stage: &'a Stage, progress: &'a mut Progress<'p>, limit: u64) -> Self {
        let subject = progress.subject;
        let (mut moves, mut groups) = (Vec::new(), Vec::new());
        for group in moves::list(subject, stage, &mut progress.dice, limit) {
            groups.push(moves.len()..moves.len() + group.len());
            moves.extend(group);
        }
        if let Some(constructor) = subject.block_of_kind(BlockKind::Constructor) {
            progress.validity[constructor] = Ok(());
        }
        Self {
            stage,
            progress,
            limit,
            table: Table::new(&stage.session.backend),
            memos: moves.iter().map(|_| [None, None]).collect(),
            has_admission: subject.verifies || subject.mentions("admit"),
            moves,
            groups,
            bases: Vec::new(),
            met: BTreeSet::new(),
            visits: 0,
            false_starts: 0,
        }
    }

    /// Walks until the goal is met, nothing is left to try, or the budget is spent.
    pub fn run(mut self) {
        self.bases = self.first_positions();
        let (first_bases, mut idle_visits) = (self.bases.len(), 0);
        for round in 0.. {
            let base = if round < first_bases { round } else { self.progress.dice.random_range(0..self.bases.len()) };
            let mut position = self.bases[base].clone();
            for _ in 0..=self.progress.dice.random_range(1..=MAX_WALK_STEPS) {
                if self.is_over() || idle_visits > MAX_IDLE_VISITS {
                    return;
                }
                let runs = self.table.runs;
                let valid = self.visit(&position);
                idle_visits = if self.table.runs == runs { idle_visits + 1 } else { 0 };
                if !self.advance(&mut position, &valid) {
                    break;
                }
            }
            if position.path.len() < MAX_PATH_STEPS && self.progress.dice.random_ratio(1, 4) {
                self.bases.push(position);
            }
        }
    }

    fn is_spent(&self) -> bool {
        self.stage.session.backend.work() >= self.limit
    }

    fn is_over(&self) -> bool {
        self.is_spent() || self.progress.is_done() || self.false_starts > MAX_FALSE_STARTS
    }

    /// The stage, and if creating instances takes moves, the state with as many as can be had.
    fn first_positions(&mut self) -> Vec<Position> {
        let mut peopled = Position::default();
        for (name, _) in INSTANCES {
            let creations = (0..self.moves.len()).filter(|&index| self.moves[index].creates == Some(name));
            let mut creations = creations.collect::<Vec<_>>().into_iter();
            if let Some(valid) = creations.find_map(|index| self.try_move(&peopled.state, index)) {
                peopled.make(&valid);
            }
        }
        if peopled.path.is_empty() { vec![peopled] } else { vec![Position::default(), peopled] }
    }

    /// Makes a random move, and sometimes makes it several times, to pass thresholds. Each block has the same chance.
    fn advance(&mut self, position: &mut Position, valid: &[Vec<Valid>]) -> bool {
        let dice = &mut self.progress.dice;
        let changing = valid.iter().map(|group| group.iter().filter(|valid| valid.trial.changes_anything()).collect());
        let changing: Vec<Vec<_>> = changing.filter(|group: &Vec<_>| !group.is_empty()).collect();
        let Some(chosen) = changing.choose(dice).and_then(|group| group.choose(dice)) else { return false };
        position.make(chosen);
        for _ in 0..if dice.random_ratio(1, 4) { dice.random_range(1..MAX_REPEATS) } else { 0 } {
            let Some(again) = self.try_move(&position.state, chosen.index) else { break };
            position.make(&again);
        }
        true
    }

    /// Tries some moves of each group, and then some pairs of those that are valid.
    fn visit(&mut self, position: &Position) -> Vec<Vec<Valid>> {
        let width = FIRST_WIDTH << (self.visits / VISITS_PER_DOUBLING).min(MAX_DOUBLINGS);
        let share = (width / self.groups.iter().filter(|group| !group.is_empty()).count().max(1)).max(8);
        self.visits += 1;
        let mut valid: Vec<Vec<Valid>> = Vec::new();
        for group in self.groups.clone() {
            let sample = self.sample(group, share);
            valid.push(sample.into_iter().filter_map(|index| self.try_move(&position.state, index)).collect());
        }
        let live: Vec<_> = (0..valid.len()).filter(|&group| !valid[group].is_empty()).collect();
        let mut is_new = false;
        for (place, &one) in live.iter().enumerate() {
            for &other in &live[place..] {
                self.stage.session.backend.charge(LOOKUP_WORK);
                is_new |= self.met.insert([one, other]);
                if let Some(pair) = self.racing_pair(position, [&valid[one], &valid[other]], share) {
                    self.report(position, pair);
                }
            }
        }
        if is_new && !position.path.is_empty() {
            self.bases.push(position.clone());
        }
        valid
    }

    /// All of a small group. Of a large one, moves at random, and the plain ones more often.
    fn sample(&mut self, group: Range<usize>, count: usize) -> Vec<usize> {
        if group.len() <= count {
            return group.collect();
        }
        let dice = &mut self.progress.dice;
        let mut pick = || {
            let among = [count, (4 * count).min(group.len()), group.len()][dice.random_range(0..3)];
            group.start + dice.random_range(0..among)
        };
        (0..count).map(|_| pick()).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn racing_pair(&mut self, position: &Position, groups: [&[Valid]; 2], most: usize) -> Option<[usize; 2]> {
        let blocks = groups.map(|group| self.moves[group[0].index].group);
        let are_outsiders = blocks[0] + 1 == self.groups.len();
        let wanted = match self.progress.goal {
            Goal::ValidCalls => 0,
            Goal::FirstRace => 1,
            Goal::Explain(_) => MAX_RACES,
        };
        if self.progress.raced.len() >= wanted || are_outsiders || self.progress.raced.contains(&blocks) {
            return None;
        }
        let mut pairs = self.rivals(groups);
        let (pairs, _) = pairs.partial_shuffle(&mut self.progress.dice, most);
        let racing = pairs.iter().find(|pair| !self.is_spent() && self.races(&position.state, **pair))?;
        Some(racing.map(|valid| valid.index))
    }

    /// The pairs that come from different lanes and touch a common place.
    fn rivals<'v>(&self, [ones, others]: [&'v [Valid]; 2]) -> Vec<[&'v Valid; 2]> {
        self.stage.session.backend.charge(4 * (ones.len() * others.len()) as u64);
        let are_rivals = |[one, other]: &[&Valid; 2]| {
            let [first, second] = [&self.moves[one.index], &self.moves[other.index]];
            let may_race = || first.may_race && second.may_race && first.lane != second.lane;
            one.index < other.index && one.trial.may_disturb(&other.trial) && may_race()
        };
        ones.iter().flat_map(|one| others.iter().map(move |other| [one, other])).filter(are_rivals).collect()
    }

    fn races(&mut self, state: &Snapshot, [one, other]: [&Valid; 2]) -> bool {
        self.progress.found.pairs += 1;
        let [forward, backward] = [[one, other], [other, one]].map(|[first, second]| {
            let between = state.after(&first.trial);
            let trial = self.trial(&between, second.index, false);
            trial.refusal.is_none().then(|| between.after(&trial))
        });
        forward.is_none() || forward != backward
    }

    fn report(&mut self, position: &Position, pair: [usize; 2]) {
        let (subject, blocks) = (self.progress.subject, pair.map(|index| self.moves[index].group));
        let (steps, plainer) = self.plainer(&position.path, blocks).unwrap_or_default();
        let replay = |steps: usize, pair: [usize; 2]| {
            let order = |index: usize| self.moves[index].order(subject);
            let set_up = position.path[..steps].iter().copied().map(order);
            replay::race(subject, self.stage, blocks, set_up.chain(pair.map(order)))
        };
        let mut races: Vec<_> = plainer.into_iter().filter_map(|pair| replay(steps, pair)).collect();
        races.dedup_by(|later, earlier| later.adds_nothing_to(earlier));
        if races.is_empty() {
            races.extend(replay(position.path.len(), pair));
        }
        if races.is_empty() {
            self.false_starts += 1;
        } else {
            self.progress.raced.insert(blocks);
            self.progress.found.races.extend(races);
        }
    }

    /// The plainest race of the same two blocks, as early as can be along a path, with the number of steps before it.
    /// A tie may hide a race of different calls, so one of those follows it if there is one.
    fn plainer(&mut self, path: &[usize], blocks: [usize; 2]) -> Option<(usize, Vec<[usize; 2]>)> {
        if matches!(self.progress.goal, Goal::FirstRace) {
            return None;
        }
        let mut state = Snapshot::default();
        for steps in 0..=path.len() {
            let [ones, others] = blocks.map(|block| {
                let plainest = self.groups[block].clone().take(PLAIN_MOVES);
                plainest.filter_map(|index| self.try_move(&state, index)).collect::<Vec<_>>()
            });
            let (mut pairs, mut racing) = (self.rivals([&ones, &others]), Vec::new());
            pairs.sort_by_key(|[one, other]| one.index + other.index);
            for pair in pairs {
                let is_tie = self.moves[pair[0].index].code == self.moves[pair[1].index].code;
                if (racing.is_empty() || !is_tie) && !self.is_spent() && self.races(&state, pair) {
                    racing.push(pair.map(|valid| valid.index));
                    if !is_tie {
                        break;
                    }
                }
            }
            if !racing.is_empty() {
                return Some((steps, racing));
            }
            state = state.after(&self.try_move(&state, *path.get(steps)?)?.trial);
        }
        None
    }

    /// Step 3 of a move, unless the budget is spent.
    fn try_move(&mut self, state: &Snapshot, index: usize) -> Option<Valid> {
        let trial = (!self.is_spent()).then(|| self.trial(state, index, self.has_admission))?;
        match (self.progress.validity.get_mut(self.moves[index].group), &trial.refusal) {
            (Some(validity), None) => *validity = Ok(()),
            (Some(Err(furthest)), Some(why)) if trial.reach() > furthest.0 => {
                *furthest = (trial.reach(), self.stage.session.names.label(why));
            }
            _ => {}
        }
        trial.refusal.is_none().then_some(Valid { index, trial })
    }

    fn trial(&mut self, state: &Snapshot, index: usize, is_admission: bool) -> Rc<Trial> {
        let (session, chosen) = (&self.stage.session, &self.moves[index]);
        let memo = self.memos[index][usize::from(is_admission)].get_or_insert_with(|| {
            let order = chosen.order(self.progress.subject);
            let message = self.stage.message(&order, chosen.creates).expect("the stage has every move's lane");
            session.backend.charge(LOOKUP_WORK * (20 + message.claims.len() as u64 / 4));
            let signers = order.verifiers.iter().chain([&order.sender]).filter_map(|name| session.names.address(name));
            let creates = chosen.creates.and_then(|name| session.names.address(name));
            Box::new(Memo::new(message, is_admission.then(|| signers.collect()), creates))
        });
        self.table.trial(state, memo)
    }
}
