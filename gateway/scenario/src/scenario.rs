//! A scenario, parsed together with the templates that it uses.

use std::{collections::BTreeMap, path::Path};

use fastset_client::Client;
use fastset_protocol::Policy;
use fastset_setl::split_templates;

use crate::{
    backend::Backend,
    gateway::Gateway,
    memory::{Memory, Transcript, at_once},
    runner::{Run, Runner},
    source::{Failure, Source, read_text},
    syntax::{Action, Statement, parse},
};

/// A file of templates.
#[derive(Clone, Debug)]
pub(crate) struct Library {
    pub source: Source,
    pub templates: Vec<Template>,
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    pub name: String,
    pub text: String,
    /// The line of the file that the text starts on, from 1.
    pub line: usize,
}

impl Library {
    fn parse(source: Source) -> Result<Self, Failure> {
        let parts = split_templates(&source.text).map_err(|error| source.failure_of(error))?;
        if parts.is_empty() {
            return Err(source.failure(format!("{} holds no template", source.name)));
        }
        let own = |part: fastset_setl::TemplateText| Template {
            name: part.name.to_owned(),
            text: part.source.to_owned(),
            line: part.line,
        };
        Ok(Self { templates: parts.into_iter().map(own).collect(), source })
    }
}

/// A test of contracts: people, the messages that they send, and what must come of them.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub(crate) source: Source,
    pub(crate) statements: Vec<Statement>,
    /// By the path as `use` gives it.
    pub(crate) libraries: BTreeMap<String, Library>,
}

impl Scenario {
    /// Reads a scenario. The files that it uses are found from its own folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Failure> {
        let folder = path.as_ref().parent().unwrap_or(Path::new(""));
        let source = Source::read(path.as_ref())?;
        Self::parse_with(&source.name, &source.text, |used| read_text(&folder.join(used)))
    }

    /// Parses a scenario that uses no files. `name` is what diagnostics call it.
    pub fn parse(name: &str, text: &str) -> Result<Self, Failure> {
        Self::parse_with(name, text, |_| Err("this scenario is not in a folder".into()))
    }

    /// Parses a scenario, and asks `read` for the text of each file that it uses, or for why there is none.
    pub fn parse_with(
        name: &str,
        text: &str,
        mut read: impl FnMut(&str) -> Result<String, String>,
    ) -> Result<Self, Failure> {
        let source = Source { name: name.to_owned(), text: text.to_owned() };
        let statements = parse(&source)?;
        let mut libraries = BTreeMap::new();
        for statement in &statements {
            let Action::Use { path } = &statement.action else { continue };
            let name = Path::new(name).with_file_name(path).display().to_string();
            let unreadable = |why| source.failure_at(statement.span.clone(), format!("cannot read {name}: {why}"));
            let text = read(path).map_err(unreadable)?;
            libraries.insert(path.clone(), Library::parse(Source { name, text })?);
        }
        Ok(Self { source, statements, libraries })
    }

    /// Runs it on a new network in memory. Every run is the same.
    pub fn run(&self) -> Run {
        at_once(Runner::new(self, Memory::new(self.policy())).run()).0
    }

    /// Runs it on a real network, with new keys that the gateway's faucet funds.
    pub async fn run_on(&self, client: &Client) -> Run {
        match self.connect(client).await {
            Ok(gateway) => Runner::new(self, gateway).run().await.0,
            Err(failure) => Run { failure: Some(failure), ..Run::default() },
        }
    }

    /// Runs it in memory, and signs the messages that settled.
    #[doc(hidden)]
    pub fn transcript(&self) -> Result<Transcript, Failure> {
        let (run, memory) = at_once(Runner::new(self, Memory::new(self.policy())).run());
        run.failure.map_or_else(|| Ok(memory.transcript()), Err)
    }

    fn policy(&self) -> Policy {
        match self.statements.first() {
            Some(Statement { action: Action::Policy(policy), .. }) => *policy,
            _ => Policy::Proved,
        }
    }

    /// Finds what would stop the scenario on this network before anything is sent.
    async fn connect(&self, client: &Client) -> Result<impl Backend + use<>, Failure> {
        let at = |statement: &Statement, why: &str| self.source.failure_at(statement.span.clone(), why);
        if let Some(race) = self.statements.iter().find(|statement| matches!(statement.action, Action::Race(_))) {
            return Err(at(race, "a real network cannot be run in two orders").with_hint("run it in memory"));
        }
        let gateway = Gateway::connect(client.clone()).await.map_err(|refusal| self.source.failure(refusal.message))?;
        match self.statements.first() {
            Some(first @ Statement { action: Action::Policy(policy), .. }) if *policy != gateway.network.policy => {
                let why = format!("the gateway's network has the policy `{}`", gateway.network.policy.as_str());
                Err(at(first, &why).with_hint("`fastset dev --allow-unproved` starts a network with `any`"))
            }
            _ => Ok(gateway),
        }
    }
}
