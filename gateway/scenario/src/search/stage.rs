//! Setting the stage: people, a contract with invented arguments, a helper contract if it needs one, and instances.

use fastset_protocol::{Kind, Message, Policy};
use fastset_setl::{BlockKind, Parameter, Type, Value, created_address};
use rand::{RngExt, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use super::{subject::Subject, values::Values};
use crate::{
    memory::{Memory, START_MS, at_once},
    session::{Order, Session},
    syntax::DEFAULT_BALANCE,
};

/// Alice owns the contract. Dave has no instance: he owns the helper, and pays and claims from outside.
pub(super) const PEOPLE: [&str; 4] = ["alice", "bob", "carol", "dave"];
/// Each instance with its owner: one of the contract's own owner, and two of one person.
pub(super) const INSTANCES: [(&str, &str); 4] =
    [("bobs", "bob"), ("carols", "carol"), ("alices", "alice"), (SECOND_INSTANCE, "bob")];
const SECOND_INSTANCE: &str = "bobs2";
/// What the contract and each instance is given.
pub(super) const FUNDS: i64 = 10;
/// What the interpreter counts for using a template, and for each byte of it.
const COMPILING_WORK: u64 = 20_000;
const COMPILING_BYTE_WORK: u64 = 50;
/// The other names that the search gives, which a template cannot keep as its own.
const OTHER_NAMES: [&str; 4] = ["subject", "helper", "start", "author"];

/// One way to create the contract.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Openings {
    pub arguments: Vec<String>,
    /// Whether the helper's blocks of two arguments move a token. Otherwise all its blocks do nothing.
    pub has_token: bool,
}

/// A network with the contract on it, and the orders that led there.
#[derive(Clone)]
pub(super) struct Stage {
    /// The network before any order.
    pub blank: Session<Memory>,
    pub session: Session<Memory>,
    pub orders: Vec<Order>,
    pub openings: Openings,
}

pub(super) fn template_name<'a>(subject: &'a Subject) -> &'a str {
    let taken = [PEOPLE, INSTANCES.map(|(name, _)| name), OTHER_NAMES];
    if taken.as_flattened().contains(&subject.name.as_str()) { "TEMPLATE" } else { &subject.name }
}

/// The first two attempts take the plainest arguments, and later ones take them at random.
pub(super) fn openings(subject: &Subject, attempt: usize, dice: &mut ChaCha8Rng) -> Openings {
    let (parameters, targets) = (&subject.outline.parameters, subject.targets());
    let is_target = |parameter: &Parameter| targets.contains(&parameter.name.as_str());
    let is_helper_wanted = subject.needs_helper() && !parameters.iter().any(is_target);
    let limits = subject.mentions("time").then(|| (START_MS + 10).to_string()).into_iter().collect();
    let values = Values { subject, accounts: &["bob", "carol", "alice"], limits };
    let mut people = (0..values.accounts.len()).cycle();
    let argument = |parameter: &Parameter| {
        let is_address = parameter.ty == Some(Type::Address);
        if is_target(parameter) || (is_address && is_helper_wanted && (attempt == 0 || dice.random())) {
            return "helper".to_owned();
        }
        let pool = values.of_parameter(parameter);
        let chosen = match attempt {
            0 if is_address => people.next().and_then(|person| pool.get(person)),
            1 if matches!(parameter.ty, Some(Type::Int | Type::Set)) => pool.get(1),
            0 | 1 => pool.first(),
            _ => pool.choose(dice),
        };
        chosen.cloned().unwrap_or_default()
    };
    let arguments = parameters.iter().map(argument).collect();
    Openings { arguments, has_token: attempt % 3 != 1 && token_block(subject).is_some() }
}

impl Stage {
    /// The people and the template, and no contract yet.
    pub fn empty(subject: &Subject) -> Result<Self, String> {
        let mut session = Session::new(Memory::new(Policy::Any));
        for person in PEOPLE {
            at_once(session.introduce(person, DEFAULT_BALANCE)).map_err(|refusal| refusal.message)?;
        }
        at_once(session.publish(template_name(subject), subject.source)).map_err(|refusal| refusal.message)?;
        session.backend.compiling_work = COMPILING_WORK + COMPILING_BYTE_WORK * subject.source.trim().len() as u64;
        Ok(Self { blank: session.clone(), session, orders: Vec::new(), openings: Openings::default() })
    }

    pub fn open(&self, subject: &Subject, openings: &Openings) -> Result<Self, String> {
        let mut stage = Self { openings: openings.clone(), ..self.clone() };
        if subject.needs_helper() {
            stage.send(Order::new("dave", helper(subject, openings.has_token)))?;
        }
        let arguments = match openings.arguments.as_slice() {
            [] => String::new(),
            arguments => format!("[{}]", arguments.join(", ")),
        };
        let creation = format!("subject = contract({}{arguments})", template_name(subject));
        stage.send(signed_by_all(subject, Order::new("alice", creation)))?;
        let mut holders = vec!["subject"];
        if subject.block_of_kind(BlockKind::InstanceConstructor).is_some() {
            stage.foresee_instances()?;
        } else if subject.block_of_kind(BlockKind::Instance).is_some() {
            for (name, owner) in INSTANCES {
                stage.send(Order::new(owner, instantiation(subject, name)))?;
            }
            holders.extend(["bobs", "carols"]);
        }
        if subject.uses_money {
            stage.send(Order::new("dave", format!("transfer(subject, {FUNDS})")))?;
        }
        if let Some(block) = token_block(subject).filter(|_| openings.has_token) {
            for holder in holders {
                stage.send(Order::new("dave", format!("helper.{block}({holder}, {FUNDS})")))?;
            }
        }
        Ok(stage)
    }

    fn send(&mut self, order: Order) -> Result<(), String> {
        at_once(self.session.send(&order)).map_err(|refusal| self.session.names.label(&refusal.message))?;
        self.orders.push(order);
        Ok(())
    }

    /// Creating an instance is a move when it runs code, and other moves need its address beforehand.
    fn foresee_instances(&mut self) -> Result<(), String> {
        for (name, owner) in INSTANCES {
            let message = self.message(&Order::new(owner, ""), Some(name))?;
            self.session.names.bind(name, Value::Address(created_address(&message, 0, Kind::Instance)));
        }
        Ok(())
    }

    /// An order as the next message of its lane, or as the one after that if it creates an owner's second instance.
    pub fn message(&self, order: &Order, creates: Option<&str>) -> Result<Message, String> {
        let mut message = self.session.backend.message(&self.session.letter(order).map_err(|refusal| refusal.message)?);
        message.nonce += u64::from(creates == Some(SECOND_INSTANCE));
        Ok(message)
    }
}

pub(super) fn instantiation(subject: &Subject, name: &str) -> String {
    let funding = if subject.uses_money { format!("; transfer({name}, {FUNDS})") } else { String::new() };
    format!("{name} = instance(subject){funding}")
}

/// Signatures never cause a race, so everyone signs wherever they may be asked to.
pub(super) fn signed_by_all(subject: &Subject, mut order: Order) -> Order {
    if subject.verifies {
        order.verifiers = PEOPLE.into_iter().filter(|&person| person != order.sender).map(str::to_owned).collect();
    }
    order
}

pub(super) fn token_block<'a>(subject: &'a Subject) -> Option<&'a str> {
    subject.calls.iter().find(|(_, count)| **count == 2).map(|(name, _)| name.as_str())
}

/// A contract with each block and field that the subject uses of other accounts. By itself it has no race.
fn helper(subject: &Subject, has_token: bool) -> String {
    let mut members = Vec::new();
    if has_token {
        members.push("balance : Address -> Int;".to_owned());
        members.push("constructor { balance[contract.owner] := 100; balance[alice] := 100; }".to_owned());
    }
    for (field, is_map) in subject.foreign_fields.iter().filter(|(field, _)| !has_token || **field != "balance") {
        members.push(match is_map {
            true => format!("{field} : Address -> Int; set_{field}({field}' : Int) {{ {field}[bob] := {field}'; }}"),
            false => format!("{field} : Int; set_{field}({field}' : Int) {{ {field} := {field}'; }}"),
        });
    }
    for (block, &count) in &subject.calls {
        let parameters: Vec<_> = (0..count).map(|index| format!("a{index}")).collect();
        members.push(match has_token && count == 2 {
            true => format!(
                "instance {block}(to : Address, n : Int) {{\n        n > 0; balance[instance.owner] >= n; \
                 balance[instance.owner] -= n; balance[to] += n;\n    }}"
            ),
            false => format!("instance {block}({}) {{ true; }}", parameters.join(", ")),
        });
    }
    format!("helper = contract(\n    {}\n)", members.join("\n    "))
}
