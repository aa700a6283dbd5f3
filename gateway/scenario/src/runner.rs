//! Runs a scenario's statements in order, up to the first that fails.

use std::ops::Range;

use fastset_protocol::text::visible;

use crate::{
    backend::{Backend, Refusal},
    names::creations,
    orders::{Comparison, Unfit, indent},
    scenario::{Library, Scenario},
    session::Session,
    source::{Failure, offset, position},
    syntax::{Action, Sending, Statement},
    words::{code_words, span, split},
};

/// What came of a scenario.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Run {
    /// How many of its messages settled.
    pub settled: usize,
    /// How many `assert`, `refuse`, `race` and `together` statements held.
    pub checks: usize,
    /// What each `show` and `race` statement printed. It is safe for a terminal.
    pub output: Vec<String>,
    /// What stopped it, unless it passed.
    pub failure: Option<Failure>,
}

pub(crate) struct Runner<'a, B> {
    scenario: &'a Scenario,
    session: Session<B>,
    run: Run,
}

impl<'a, B: Backend> Runner<'a, B> {
    pub fn new(scenario: &'a Scenario, backend: B) -> Self {
        Self { scenario, session: Session::new(backend), run: Run::default() }
    }

    pub async fn run(mut self) -> (Run, B) {
        for statement in &self.scenario.statements {
            if let Err(failure) = self.step(statement).await {
                self.run.failure = Some(failure);
                break;
            }
        }
        (self.run, self.session.backend)
    }

    async fn step(&mut self, statement: &Statement) -> Result<(), Failure> {
        let whole = || statement.span.clone();
        match &statement.action {
            Action::Policy(_) => {}
            Action::Use { path } => self.publish(&self.scenario.libraries[path], whole()).await?,
            Action::People { names, balance } => {
                for name in names {
                    let introduced = self.session.introduce(name, *balance).await;
                    introduced
                        .map_err(|refusal| self.refused(Refusal { position: None, ..refusal }, whole(), whole()))?;
                }
            }
            Action::Wait { duration_ms } => self.session.clock_ms = self.session.clock_ms.saturating_add(*duration_ms),
            Action::Send(sending) => self.send(sending).await?,
            Action::Refuse { code, words, sending } => self.refuse(code, words.as_deref(), sending).await?,
            Action::Assert(expression) => self.assert(expression.clone()).await?,
            Action::Show(expression) => {
                let value = self.value(expression.clone()).await?;
                self.print(statement, &format!("{} is {value}", self.text(expression.clone())));
            }
            Action::Race(pair) => self.race(statement, pair)?,
            Action::Together(pair) => self.together(statement, pair).await?,
        }
        let is_check = matches!(
            statement.action,
            Action::Refuse { .. } | Action::Assert(_) | Action::Race(_) | Action::Together(_)
        );
        self.run.checks += usize::from(is_check);
        Ok(())
    }

    async fn publish(&mut self, library: &Library, statement: Range<usize>) -> Result<(), Failure> {
        for template in &library.templates {
            if self.session.is_person(&template.name) {
                return Err(self.fail(statement, format!("`{}` is both a template and a person", template.name)));
            }
            let Err(refusal) = self.session.publish(&template.name, &template.text).await else { continue };
            let Some((line, column)) = refusal.position else {
                return Err(self.refused(refusal, statement.clone(), statement));
            };
            // The template starts on the second line of its message.
            let place = offset(&library.source.text, template.line + line.saturating_sub(2), column);
            return Err(self.explained(library.source.failure_from(place, &refusal.message), &refusal));
        }
        Ok(())
    }

    async fn send(&mut self, sending: &Sending) -> Result<(), Failure> {
        let mut names = creations(&sending.order.code).into_iter().flatten();
        if let Some(name) = names.find(|name| self.session.is_person(name) || *name == "start") {
            return Err(self.fail(sending.span.clone(), format!("the name `{name}` is taken")));
        }
        self.session.send(&sending.order).await.map_err(|refusal| self.message_refused(refusal, sending))?;
        self.run.settled += 1;
        Ok(())
    }

    async fn refuse(&self, code: &str, words: Option<&str>, sending: &Sending) -> Result<(), Failure> {
        let letter = self.session.letter(&sending.order).map_err(|refusal| self.message_refused(refusal, sending))?;
        let Err(refusal) = self.session.backend.rehearse(&letter).await else {
            return Err(self.fail(sending.span.clone(), format!("expected {code}, but this message is valid")));
        };
        let expected = match words {
            _ if refusal.code != Some(code) => format!("expected the refusal {code}"),
            Some(words) if !self.session.names.label(&refusal.message).contains(words) => {
                format!("expected a refusal that says {words:?}")
            }
            _ => return Ok(()),
        };
        Err(self.message_refused(refusal, sending).with_note(expected))
    }

    /// A failure points at the first part of a conjunction that is false, and gives the values that it compares.
    async fn assert(&self, expression: Range<usize>) -> Result<(), Failure> {
        match self.value(expression.clone()).await?.as_str() {
            "true" => return Ok(()),
            "false" => {}
            other => return Err(self.fail(expression, format!("`assert` needs a Bool, and this is {other}"))),
        }
        let mut culprit = expression.clone();
        if self.parts(expression.clone(), &["or"]).len() == 1 {
            for part in self.parts(expression, &["and"]) {
                if self.value(part.clone()).await.is_ok_and(|value| value == "false") {
                    culprit = part;
                    break;
                }
            }
        }
        let mut failure = self.fail(culprit.clone(), "the assertion is false");
        for operand in self.parts(culprit, &["==", "!=", "<", "<=", ">", ">=", "in", "not", "and", "or"]) {
            let text = self.text(operand.clone());
            if let Some(value) = self.value(operand).await.ok().filter(|value| value != text) {
                failure = failure.with_note(format!("{text} is {value}"));
            }
        }
        Err(failure)
    }

    fn race(&mut self, statement: &Statement, pair: &[Sending; 2]) -> Result<(), Failure> {
        match self.compare(statement, pair)?.filter(|comparison| !comparison.agrees()) {
            Some(race) => {
                self.print(statement, &format!("race: {}\n\n{}\n", race.summary(), indent(&race.table(), "    ")))
            }
            None => {
                let failure = self.fail(statement.span.clone(), "there is no race: both orders end in the same state");
                return Err(failure.with_hint("write `together` to assert just that"));
            }
        }
        Ok(())
    }

    async fn together(&mut self, statement: &Statement, pair: &[Sending; 2]) -> Result<(), Failure> {
        if let Some(race) = self.compare(statement, pair)?.filter(|comparison| !comparison.agrees()) {
            let failure = self.fail(statement.span.clone(), format!("these messages race: {}", race.summary()));
            return Err(failure.with_note(race.table()));
        }
        self.send(&pair[0]).await?;
        self.send(&pair[1]).await
    }

    /// There is no comparison on a real network.
    fn compare(&self, statement: &Statement, pair: &[Sending; 2]) -> Result<Option<Comparison>, Failure> {
        let Some(fork) = self.session.fork() else { return Ok(None) };
        Comparison::new(&fork, [&pair[0].order, &pair[1].order]).map(Some).map_err(|unfit| match unfit {
            Unfit::Refused(index, refusal) => {
                self.message_refused(refusal, &pair[index]).with_note("each of the two must be valid before the other")
            }
            Unfit::SameLane => self
                .fail(statement.span.clone(), "these messages share a lane, so their nonces fix their order")
                .with_hint("send them as different people, or through different `parallel` instances"),
        })
    }

    async fn value(&self, expression: Range<usize>) -> Result<String, Failure> {
        let value = self.session.query(self.text(expression.clone())).await;
        let value = value.map_err(|refusal| self.refused(refusal, expression.clone(), expression))?;
        Ok(self.session.names.label(&value))
    }

    fn text(&self, span: Range<usize>) -> &'a str {
        &self.scenario.source.text[span]
    }

    /// The parts of an expression between operators that stand outside all brackets.
    fn parts(&self, expression: Range<usize>, operators: &[&str]) -> Vec<Range<usize>> {
        let words = code_words(self.text(expression.clone()));
        let parts = split(&words, |text| operators.contains(&text)).into_iter().map(span);
        parts.map(|part| expression.start + part.start..expression.start + part.end).collect()
    }

    fn print(&mut self, statement: &Statement, text: &str) {
        let source = &self.scenario.source;
        let (line, _) = position(&source.text, statement.span.start);
        self.run.output.push(visible(&format!("{}:{line}: {text}", source.name)).into_owned());
    }

    fn fail(&self, span: Range<usize>, message: impl Into<String>) -> Failure {
        self.scenario.source.failure_at(span, message)
    }

    fn message_refused(&self, refusal: Refusal, sending: &Sending) -> Failure {
        self.refused(refusal, sending.span.clone(), sending.code_start..sending.code_start + sending.order.code.len())
    }

    /// Points into `code` if the refusal has a position, and otherwise at `whole`.
    fn refused(&self, refusal: Refusal, whole: Range<usize>, code: Range<usize>) -> Failure {
        let message = self.session.names.label(&refusal.message);
        let failure = match refusal.position {
            Some((line, column)) => {
                let place = code.start + self.session.names.trace_back(self.text(code), line, column);
                self.scenario.source.failure_from(place, message)
            }
            None => self.fail(whole, message),
        };
        self.explained(failure, &refusal)
    }

    fn explained(&self, failure: Failure, refusal: &Refusal) -> Failure {
        // The language's own advice is to write an address, which a scenario never has to.
        let failure = match refusal.hint.starts_with("an account is written as") && failure.is_in(&self.scenario.source)
        {
            true => failure.with_hint("names come from `people`, from `use`, and from creations: `name = contract(…)`"),
            false => failure.with_hint(self.session.names.label(&refusal.hint)),
        };
        match refusal.code {
            Some(code @ "unproved") => {
                failure.with_code(code).with_note("`policy any` lets a scenario run unproved code")
            }
            Some(code) => failure.with_code(code),
            None => failure,
        }
    }
}
