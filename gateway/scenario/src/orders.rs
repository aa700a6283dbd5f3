//! Two messages that are both valid in one state, settled in both orders.

use std::collections::BTreeSet;

use fastset_protocol::{Message, text::visible};
use fastset_setl::{Effect, MemoryState, Stage, Value};

use crate::{
    backend::Refusal,
    memory::Memory,
    names::Names,
    session::{Order, Session},
};

/// The width of a value in the table, beyond which it is cut short.
const CELL_CHARACTERS: usize = 44;
/// The most differences that the table lists.
const MAX_ROWS: usize = 16;

/// Why two messages cannot be compared.
pub(crate) enum Unfit {
    /// Validators would not vote for the message with this index.
    Refused(usize, Refusal),
    SameLane,
}

/// Where one order of the two messages leads.
struct Ending {
    state: MemoryState,
    effects: Vec<Effect>,
    /// Why the second message is invalid after the first.
    fault: Option<String>,
}

pub(crate) struct Comparison {
    memory: Memory,
    names: Names,
    orders: [Order; 2],
    endings: [Ending; 2],
}

impl Comparison {
    pub fn new(session: &Session<Memory>, orders: [&Order; 2]) -> Result<Self, Unfit> {
        let memory = &session.backend;
        let admit = |index: usize| {
            let letter = session.letter(orders[index]);
            let admitted = letter.and_then(|letter| Ok((memory.message(&letter), memory.admit(&letter)?)));
            admitted.map_err(|refusal| Unfit::Refused(index, refusal))
        };
        let [(first, first_outcome), (second, second_outcome)] = [admit(0)?, admit(1)?];
        if first.account == second.account {
            return Err(Unfit::SameLane);
        }
        let mut named = session.clone();
        named.name_created(orders[0], first_outcome.created());
        named.name_created(orders[1], second_outcome.created());
        let endings = [ending(memory, [&first, &second]), ending(memory, [&second, &first])];
        Ok(Self { memory: named.backend, names: named.names, orders: orders.map(Order::clone), endings })
    }

    /// Whether the two are weakly independent in this state.
    pub fn agrees(&self) -> bool {
        let [one, other] = &self.endings;
        one.fault.is_none() && other.fault.is_none() && one.state == other.state
    }

    /// What goes wrong, in a few words.
    pub fn summary(&self) -> &'static str {
        match self.endings.each_ref().map(|ending| ending.fault.is_some()) {
            [true, true] => "each is invalid after the other",
            [true, false] => "the second is invalid after the first",
            [false, true] => "the first is invalid after the second",
            [false, false] => "both settle, but the two orders end in different states",
        }
    }

    /// The two outcomes, side by side.
    pub fn table(&self) -> String {
        let fate = |ending: &Ending| if ending.fault.is_some() { "INVALID" } else { "settles" }.to_owned();
        let mut rows = vec![
            [String::new(), "A, then B".into(), "B, then A".into()],
            ["A".into(), "settles".into(), fate(&self.endings[1])],
            ["B".into(), fate(&self.endings[0]), "settles".into()],
        ];
        rows.extend(self.differences().take(MAX_ROWS));
        let [left, middle] = [0, 1].map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));

        let mut lines = vec![format!("A = {}", self.orders[0]), format!("B = {}", self.orders[1]), String::new()];
        lines.extend(rows.iter().map(|[what, one, other]| format!("{what:left$}   {one:middle$}   {other}")));
        for (ending, when) in self.endings.iter().zip(["B after A", "A after B"]) {
            lines.extend(ending.fault.iter().map(|fault| format!("\n{when}: {}", self.names.label(fault))));
        }
        visible(&lines.join("\n")).into_owned()
    }

    /// Each thing that either order changes, if it ends differently in the two.
    pub fn differences(&self) -> impl Iterator<Item = [String; 3]> {
        let effects = self.endings.iter().flat_map(|ending| &ending.effects);
        let expressions: BTreeSet<String> = effects.flat_map(changed_by).collect();
        let cell = |text: String| {
            let text = visible(&self.names.label(&text)).into_owned();
            text.char_indices().nth(CELL_CHARACTERS).map_or(text.clone(), |(cut, _)| format!("{}…", &text[..cut]))
        };
        expressions.into_iter().filter_map(move |expression| {
            let value = |ending: &Ending| self.memory.engine.query(&ending.state, &expression, 0).ok();
            let values = self.endings.each_ref().map(value);
            let [one, other] = values.each_ref().map(|value| value.as_ref().map_or("(none)".into(), Value::to_string));
            (values[0] != values[1]).then(|| [expression, one, other].map(cell))
        })
    }
}

fn ending(memory: &Memory, messages: [&Message; 2]) -> Ending {
    let mut ending = Ending { state: memory.state.clone(), effects: Vec::new(), fault: None };
    for message in messages {
        match memory.run(&ending.state, message, Stage::Settle) {
            Ok(outcome) => {
                ending.state.apply(&outcome);
                ending.effects.extend(outcome.effects);
            }
            Err(error) => ending.fault = Some(error.message),
        }
    }
    ending
}

/// Expressions whose values an effect may change.
fn changed_by(effect: &Effect) -> Vec<String> {
    match effect {
        Effect::Transfer { from, to, .. } => vec![format!("balanceOf({from})"), format!("balanceOf({to})")],
        Effect::Wrote { account, field, keys, .. } => {
            vec![keys.iter().fold(format!("{account}.{field}"), |place, key| format!("{place}[{key}]"))]
        }
        Effect::Claimed { issuer, values, .. } => {
            let values: Vec<_> = values.iter().map(Value::to_string).collect();
            vec![format!("isSettled({issuer}, claim({}))", values.join(", "))]
        }
        _ => Vec::new(),
    }
}

/// Text with each line that is not empty moved to the right.
pub(crate) fn indent(text: &str, prefix: &str) -> String {
    text.lines().map(|line| format!("{prefix}{line}").trim_end().to_owned()).collect::<Vec<_>>().join("\n")
}
