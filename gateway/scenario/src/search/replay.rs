//! A race as a scenario: played again from a blank network, and cut down to the messages that it needs.

use std::path::Path;

use serde::Serialize;

use super::{
    stage::{PEOPLE, Stage, template_name},
    subject::Subject,
};
use crate::{
    memory::at_once,
    names::mentions,
    orders::{Comparison, indent},
    session::Order,
};

/// The most work that goes into replaying one race and making it shorter.
const MAX_REPLAY_WORK: u64 = 100_000_000;

/// Two calls from different lanes that are both valid in one state, and whose order matters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Race {
    /// The blocks that race. A message from outside the contract is called `another account`.
    pub blocks: [String; 2],
    /// What goes wrong, in a few words.
    pub summary: String,
    /// The two calls, and the outcomes of the two orders side by side.
    pub outcomes: String,
    /// A scenario that replays it. It holds the template, so it needs no other file.
    pub scenario: String,
    /// The people, and what follows the template. There are none if the template goes by another name than its own.
    #[serde(skip)]
    parts: Option<[String; 2]>,
    /// What ends differently in the two orders.
    #[serde(skip)]
    symptoms: Vec<String>,
}

impl Race {
    pub(super) fn adds_nothing_to(&self, other: &Self) -> bool {
        self.summary == other.summary && self.symptoms.iter().all(|symptom| other.symptoms.contains(symptom))
    }

    /// The scenario as it can be written in the folder of the template's file.
    pub(crate) fn scenario_beside(&self, path: &str) -> String {
        let file = Path::new(path)
            .file_name()
            .and_then(|name| name.to_str())
            .filter(|name| name.to_ascii_lowercase().ends_with(".setl"));
        match file.zip(self.parts.as_ref()) {
            Some((file, [people, play])) => {
                format!("policy any\nuse {}\npeople {people}\n\n{play}", serde_json::Value::from(file))
            }
            None => self.scenario.clone(),
        }
    }
}

/// The race of the last two moves, if it is still one with the nonces that a real run gives.
pub(super) fn race(
    subject: &Subject,
    stage: &Stage,
    blocks: [usize; 2],
    moves: impl Iterator<Item = Order>,
) -> Option<Race> {
    let mut orders: Vec<_> = stage.orders.iter().cloned().chain(moves).collect();
    let limit = stage.session.backend.work() + MAX_REPLAY_WORK;
    let mut comparison = play(stage, &orders, limit)?;
    let mut keep_if_racing = |orders: &mut Vec<Order>, edit: &dyn Fn(&mut Vec<Order>)| {
        let mut edited = orders.clone();
        edit(&mut edited);
        if let Some(shorter) = (edited != *orders).then(|| play(stage, &edited, limit)).flatten() {
            (*orders, comparison) = (edited, shorter);
        }
    };
    for index in (0..orders.len() - 2).rev() {
        keep_if_racing(&mut orders, &|orders| drop(orders.remove(index)));
    }
    for index in 0..orders.len() {
        keep_if_racing(&mut orders, &|orders| orders[index].time = None);
        keep_if_racing(&mut orders, &|orders| orders[index].verifiers.clear());
        for person in PEOPLE {
            keep_if_racing(&mut orders, &|orders| orders[index].verifiers.retain(|verifier| verifier != person));
        }
    }
    let name = |block: usize| subject.outline.blocks.get(block).map_or("another account", |block| &block.name);
    Some(write(subject, blocks.map(name).map(str::to_owned), &orders, &comparison))
}

fn play(stage: &Stage, orders: &[Order], limit: u64) -> Option<Comparison> {
    let (set_up, [one, other]) = orders.split_last_chunk()?;
    let mut session = stage.blank.clone();
    for order in set_up {
        (session.backend.work() < limit).then(|| at_once(session.send(order)))?.ok()?;
    }
    Comparison::new(&session, [one, other]).ok().filter(|comparison| !comparison.agrees())
}

fn write(subject: &Subject, blocks: [String; 2], orders: &[Order], comparison: &Comparison) -> Race {
    let mut lines: Vec<_> = orders.iter().map(Order::to_string).collect();
    let pair = lines.split_off(lines.len() - 2).join("\n");
    let (summary, outcomes) = (comparison.summary().to_owned(), comparison.table());
    let set_up = lines.join("\n");
    let play = format!("{set_up}\nrace {{\n{}\n}}\n\n{}\n", indent(&pair, "    "), indent(&outcomes, "// "));
    let people = PEOPLE.into_iter().filter(|person| mentions(&play, person)).collect::<Vec<_>>().join(", ");
    let (name, source) = (template_name(subject), subject.source.trim());
    let scenario = format!("policy any\npeople author, {people}\n\nauthor: {name} = template(\n{source}\n)\n\n{play}");
    let symptoms = comparison.differences().map(|[what, ..]| what).collect();
    Race { blocks, summary, outcomes, scenario, symptoms, parts: (name == subject.name).then_some([people, play]) }
}
