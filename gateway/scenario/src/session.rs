//! People, names and a clock on top of a network: all the state of a running scenario.

use std::{collections::BTreeMap, fmt};

use fastset_protocol::{Address, SecretKey};
use fastset_setl::Value;

use crate::{
    backend::{Backend, Letter, Refusal},
    memory::Memory,
    names::{Names, creations},
};

/// A message in a scenario's own terms. It displays as its statement: `alice via lane with bob at +5s: code`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Order {
    pub sender: String,
    pub lane: Option<String>,
    pub verifiers: Vec<String>,
    pub time: Option<Time>,
    pub code: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Time {
    SinceStart(u64),
    Exactly(u64),
}

impl Order {
    pub fn new(sender: &str, code: impl Into<String>) -> Self {
        Self { sender: sender.to_owned(), code: code.into(), ..Self::default() }
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.sender)?;
        self.lane.iter().try_for_each(|lane| write!(f, " via {lane}"))?;
        if !self.verifiers.is_empty() {
            write!(f, " with {}", self.verifiers.join(", "))?;
        }
        match self.time {
            Some(Time::SinceStart(offset_ms)) => write!(f, " at +{offset_ms}ms")?,
            Some(Time::Exactly(time_ms)) => write!(f, " at {time_ms}")?,
            None => {}
        }
        write!(f, ": {}", self.code)
    }
}

#[derive(Clone)]
pub(crate) struct Session<B> {
    pub backend: B,
    pub names: Names,
    /// The time of a message that gives none. Only `wait` moves it.
    pub clock_ms: u64,
    keys: BTreeMap<String, SecretKey>,
}

impl<B: Backend> Session<B> {
    pub fn new(backend: B) -> Self {
        let mut names = Names::default();
        names.bind("start", Value::from(i128::from(backend.start_ms())));
        Self { clock_ms: backend.start_ms(), backend, names, keys: BTreeMap::new() }
    }

    /// A copy to experiment on, if the network is in memory.
    pub fn fork(&self) -> Option<Session<Memory>> {
        let backend = self.backend.memory()?.clone();
        Some(Session { backend, names: self.names.clone(), clock_ms: self.clock_ms, keys: self.keys.clone() })
    }

    pub async fn introduce(&mut self, name: &str, balance: u128) -> Result<(), Refusal> {
        let key = self.backend.enroll(name, balance).await?;
        self.names.bind(name, Value::Address(key.address()));
        self.keys.insert(name.to_owned(), key);
        Ok(())
    }

    pub fn is_person(&self, name: &str) -> bool {
        self.keys.contains_key(name)
    }

    /// Settles a template from an account of its own, which leaves the people's balances and nonces alone.
    pub async fn publish(&mut self, name: &str, source: &str) -> Result<(), Refusal> {
        let claims = format!("template(\n{source}\n)");
        let fee = self.backend.fees().of(claims.len(), 1);
        let sender = self.backend.enroll("the publisher", fee).await?;
        let letter = Letter { lane: sender.address(), time: self.clock_ms, claims, sender, verifiers: Vec::new() };
        for address in self.backend.settle(&letter).await? {
            self.names.bind(name, Value::Address(address));
        }
        Ok(())
    }

    pub fn letter(&self, order: &Order) -> Result<Letter, Refusal> {
        let unknown = |name: &str| Refusal::unanswered(format!("`{name}` names no account yet"));
        let key = |name: &String| self.keys.get(name).cloned().ok_or_else(|| unknown(name));
        let lane = order.lane.as_ref().unwrap_or(&order.sender);
        Ok(Letter {
            lane: self.names.address(lane).ok_or_else(|| unknown(lane))?,
            time: match order.time {
                Some(Time::SinceStart(offset_ms)) => self.backend.start_ms().saturating_add(offset_ms),
                Some(Time::Exactly(time_ms)) => time_ms,
                None => self.clock_ms,
            },
            claims: self.names.resolve(&order.code),
            sender: key(&order.sender)?,
            verifiers: order.verifiers.iter().map(key).collect::<Result<_, _>>()?,
        })
    }

    /// Settles an order, and keeps the names that it gives to what it creates.
    pub async fn send(&mut self, order: &Order) -> Result<(), Refusal> {
        let created = self.backend.settle(&self.letter(order)?).await?;
        self.name_created(order, created);
        Ok(())
    }

    pub fn name_created(&mut self, order: &Order, created: impl IntoIterator<Item = Address>) {
        for (name, address) in creations(&order.code).into_iter().zip(created) {
            name.into_iter().for_each(|name| self.names.bind(name, Value::Address(address)));
        }
    }

    pub async fn query(&self, expression: &str) -> Result<String, Refusal> {
        self.backend.query(&self.names.resolve(expression), self.clock_ms).await
    }
}
