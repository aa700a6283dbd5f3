//! The messages that the search may send, in one group for each block and a last group for outsiders.

use std::rc::Rc;

use fastset_setl::{BlockInfo, BlockKind, State, Type};
use rand::{RngExt, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use super::{
    stage::{INSTANCES, PEOPLE, Stage, instantiation, signed_by_all, token_block},
    subject::Subject,
    table::{KEPT_BYTE_WORK, LOOKUP_WORK},
    values::{Values, distinct},
};
use crate::{
    memory::START_MS,
    session::{Order, Time},
    words::Word,
};

/// The most lists of arguments for one block: so many of the plainest, and so many more at random.
const PLAIN_CALLS: usize = 96;
const RANDOM_CALLS: usize = 32;
/// Only so many of a block's parameters take their plainest values in turn. The others vary in the random calls.
const MAX_VARIED_PARAMETERS: usize = 8;
/// The longest claim that is forged.
const MAX_CLAIM_WORDS: usize = 256;
const MAX_TIMES: usize = 10;
/// The most moves of one block, and of all blocks together.
const MAX_GROUP: usize = 1024;
const MAX_MOVES: usize = 16_384;
const DAY_MS: u64 = 86_400_000;

#[derive(Clone)]
pub(super) struct Move {
    /// The index of its block in the outline, or for an outsider's move the number of blocks.
    pub group: usize,
    /// The name of the lane, which is the sender or a `parallel` instance.
    pub lane: &'static str,
    /// The instance that it creates.
    pub creates: Option<&'static str>,
    /// A move that reads the contract's fields from outside only prepares the ground: a race would be its own fault.
    pub may_race: bool,
    sender: &'static str,
    target: Option<&'static str>,
    pub code: Rc<str>,
    time: Option<Time>,
    /// Lower is plainer.
    rank: usize,
}

impl Move {
    fn new(group: usize, sender: &'static str, code: &str) -> Self {
        let code = code.into();
        Self { group, lane: sender, creates: None, may_race: true, sender, target: None, code, time: None, rank: 0 }
    }

    pub fn order(&self, subject: &Subject) -> Order {
        let code = self.target.map_or_else(|| self.code.to_string(), |target| format!("{target}.{}", self.code));
        let lane = (self.lane != self.sender).then(|| self.lane.to_owned());
        signed_by_all(subject, Order { lane, time: self.time, ..Order::new(self.sender, code) })
    }
}

/// The groups of moves, each with its plainest first. Blocks get none once the work reaches `limit`.
pub(super) fn list(subject: &Subject, stage: &Stage, dice: &mut ChaCha8Rng, limit: u64) -> Vec<Vec<Move>> {
    let (blocks, memory) = (&subject.outline.blocks, &stage.session.backend);
    let (times, most) = (times(subject, stage), MAX_GROUP.min(MAX_MOVES / blocks.len().max(1)));
    let mut outsiders = payments(subject, stage);
    let mut groups = vec![Vec::new(); blocks.len()];
    for (index, block) in blocks.iter().enumerate().take_while(|_| memory.work() < limit) {
        let calls = argument_lists(subject, stage, block, dice);
        memory
            .charge(KEPT_BYTE_WORK * calls.iter().flat_map(|(_, texts)| texts).map(String::len).sum::<usize>() as u64);
        outsiders.extend(calls.iter().take(2).flat_map(|(_, arguments)| forgeries(subject, stage, index, arguments)));
        let times = if block.reads_time { &times[..] } else { &[None] };
        let timed = |base: Move| {
            times.iter().enumerate().map(move |(rank, &time)| Move { time, rank: base.rank + rank, ..base.clone() })
        };
        let group = &mut groups[index];
        group.extend(calls_of(subject, index, &calls).into_iter().flat_map(timed));
        memory.charge(LOOKUP_WORK * group.len() as u64);
        group.sort_by_key(|one| one.rank);
        if group.len() > most {
            // Beyond the plainest half, a random choice keeps the unusual values in play.
            group[most / 2..].shuffle(dice);
            group.truncate(most);
        }
    }
    outsiders.truncate(MAX_GROUP);
    groups.push(outsiders);
    groups
}

fn calls_of(subject: &Subject, group: usize, calls: &[(usize, Vec<String>)]) -> Vec<Move> {
    let block = &subject.outline.blocks[group];
    let instances = || INSTANCES.into_iter().zip([0, 0, 1, 2]);
    let call = |(rank, arguments): &(usize, Vec<String>)| Move {
        target: Some("subject"),
        rank: *rank,
        ..Move::new(group, "alice", &format!("{}({})", block.name, arguments.join(", ")))
    };
    let through_instances = |base: Move| {
        instances().map(move |((name, sender), rank)| {
            let lane = if subject.outline.parallel { name } else { sender };
            Move { sender, lane, target: Some(name), rank: base.rank + rank, ..base.clone() }
        })
    };
    let creation = |((name, owner), rank)| Move {
        creates: Some(name),
        rank,
        ..Move::new(group, owner, &instantiation(subject, name))
    };
    match block.kind {
        BlockKind::Constructor => Vec::new(),
        BlockKind::InstanceConstructor => instances().map(creation).collect(),
        BlockKind::Contract => calls.iter().map(call).collect(),
        BlockKind::Instance => calls.iter().map(call).flat_map(through_instances).collect(),
    }
}

/// Lists of arguments, each with its rank.
fn argument_lists(
    subject: &Subject,
    stage: &Stage,
    block: &BlockInfo,
    dice: &mut ChaCha8Rng,
) -> Vec<(usize, Vec<String>)> {
    let mut accounts = vec!["bob", "carol", "alice", "bobs", "subject", "carols", "helper"];
    accounts.retain(|name| stage.session.names.address(name).is_some());
    let limits = stage.openings.arguments.iter().filter(|text| text.parse::<i128>().is_ok()).cloned().collect();
    let values = Values { subject, accounts: &accounts, limits };
    let pools: Vec<_> = block.parameters.iter().map(|parameter| values.of_parameter(parameter)).collect();
    let (mut choices, mut is_whole) = (vec![vec![0; pools.len()]], true);
    for (place, pool) in pools.iter().enumerate().take(MAX_VARIED_PARAMETERS) {
        let vary = |chosen: Vec<usize>| {
            (0..pool.len()).map(move |next| [&chosen[..place], &[next], &chosen[place + 1..]].concat())
        };
        choices = choices.into_iter().flat_map(vary).collect();
        stage.session.backend.charge(LOOKUP_WORK * (choices.len() * pools.len()) as u64);
        choices.sort_by_cached_key(|chosen| chosen.iter().sum::<usize>());
        is_whole &= choices.len() <= PLAIN_CALLS;
        choices.truncate(PLAIN_CALLS);
    }
    if !is_whole {
        choices.extend((0..RANDOM_CALLS).map(|_| pools.iter().map(|pool| dice.random_range(0..pool.len())).collect()));
    }
    let spell = |chosen: &Vec<usize>| chosen.iter().zip(&pools).map(|(&index, pool)| pool[index].clone()).collect();
    choices.iter().map(|chosen| (chosen.iter().sum(), spell(chosen))).collect()
}

/// The start, both sides of each deadline, and then times that may pass a deadline which a later call sets.
fn times(subject: &Subject, stage: &Stage) -> Vec<Option<Time>> {
    let memory = &stage.session.backend;
    let contract = stage.session.names.address("subject").filter(|_| subject.mentions("time"));
    let deadlines = contract.and_then(|contract| memory.engine.deadlines(&memory.state, &contract).ok());
    let sides = deadlines.into_iter().flatten().flat_map(|at| [at.saturating_add(1), at, at.saturating_sub(1)]);
    let numbers = stage.openings.arguments.iter().cloned().chain(subject.literals(&Type::Int));
    let spans = numbers.filter_map(|number| number.parse::<u32>().ok()).map(|span| START_MS + u64::from(span));
    let guesses = [START_MS + 1, START_MS + DAY_MS, START_MS + 2].into_iter().chain(spans.flat_map(|at| [at, at + 1]));
    let written = |time: u64| match time.checked_sub(START_MS) {
        Some(0) => None,
        Some(offset_ms) => Some(Time::SinceStart(offset_ms)),
        None => Some(Time::Exactly(time)),
    };
    let times = distinct([START_MS].into_iter().chain(sides.take(MAX_TIMES - 3)).chain(guesses), MAX_TIMES);
    times.into_iter().map(written).collect()
}

/// What people outside the contract can do to the balances and fields that it reads.
fn payments(subject: &Subject, stage: &Stage) -> Vec<Move> {
    let outsider = |sender, code: String| Move::new(subject.outline.blocks.len(), sender, &code);
    let address = |name: &str| stage.session.names.address(name);
    let mut moves = Vec::new();
    if subject.mentions("balanceOf") {
        let payees = ["subject", "bobs", "bob", "alice", "carol"].into_iter().filter(|name| address(name).is_some());
        moves.extend(payees.map(|to| outsider("dave", format!("transfer({to}, 1)"))));
        for person in &PEOPLE[..3] {
            let all = address(person).map_or(0, |address| stage.session.backend.state.balance(&address));
            moves.push(outsider(person, format!("transfer(dave, {all})")));
        }
    }
    for field in subject.foreign_fields.keys() {
        moves.extend([1, 0, 100].map(|value| outsider("dave", format!("helper.set_{field}({value})"))));
    }
    if let Some(block) = token_block(subject).filter(|_| subject.foreign_fields.contains_key("balance")) {
        moves.extend(["subject", "bob"].map(|to| outsider("dave", format!("helper.{block}({to}, 1)"))));
    }
    moves
}

/// Each claim that a call asks about, as each person could make it.
fn forgeries(subject: &Subject, stage: &Stage, block: usize, arguments: &[String]) -> Vec<Move> {
    let outline = &subject.outline;
    let parameters = outline.blocks[block].parameters.iter().zip(arguments);
    let known: Vec<_> = parameters.chain(outline.parameters.iter().zip(&stage.openings.arguments)).collect();
    let is_field = |word: &Word| outline.fields.iter().any(|field| field.name == word.text);
    let rewrite = |[before, word]: &[Word; 2]| match known.iter().find(|(parameter, _)| parameter.name == word.text) {
        _ if before.text == "." => word.text.to_owned(),
        Some((_, value)) => (*value).clone(),
        None if is_field(word) => format!("subject.{}", word.text),
        None if word.text == "contract" => "subject".to_owned(),
        None if word.text == "instance" => "bobs".to_owned(),
        None if word.text == "," => ", ".to_owned(),
        None if matches!(word.text, "and" | "or" | "not" | "in") => format!(" {} ", word.text),
        None => word.text.to_owned(),
    };
    let mut moves = Vec::new();
    for claim in subject.claims_asked(block).into_iter().map(|asked| asked.claim) {
        if claim.len() > MAX_CLAIM_WORDS {
            continue;
        }
        let code = format!("claim{}", claim.array_windows().map(rewrite).collect::<String>());
        stage.session.backend.charge(LOOKUP_WORK * code.len() as u64);
        let may_race = !claim.iter().any(|word| is_field(word) || matches!(word.text, "balanceOf" | "."));
        moves.extend(PEOPLE.map(|person| Move { may_race, ..Move::new(outline.blocks.len(), person, &code) }));
    }
    moves
}
