//! The statements of a scenario, and their parser. The SETL inside them is only delimited here.

use std::ops::Range;

use fastset_protocol::{Policy, text::is_deceptive};

use crate::{
    backend::AWAITING_VERIFIERS,
    session::{Order, Time},
    source::{Failure, Source},
    words::{Kind, Word, span, words},
};

/// What a person holds unless `holding` says otherwise.
pub(crate) const DEFAULT_BALANCE: u128 = 1000;

const STATEMENTS: [&str; 9] = ["people", "use", "policy", "wait", "assert", "show", "refuse", "race", "together"];
/// Words that cannot name a person, as scenarios or SETL give them a meaning.
const RESERVED: &str = "holding via with at start time contract instance template constructor parallel transfer claim \
    verify admit apply skip if else and or not in true false empty nil infinity size balanceOf isSettled";
const REFUSALS: [&str; 8] = [
    "invalid_claim",
    "insufficient_funds",
    "not_owner",
    AWAITING_VERIFIERS,
    "unproved",
    "type_error",
    "syntax_error",
    "too_complex",
];
const UNITS_MS: [(&str, u64); 5] = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];

#[derive(Clone, Debug)]
pub(crate) struct Statement {
    pub span: Range<usize>,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    Policy(Policy),
    Use { path: String },
    People { names: Vec<String>, balance: u128 },
    Wait { duration_ms: u64 },
    Send(Sending),
    Refuse { code: String, words: Option<String>, sending: Sending },
    Assert(Range<usize>),
    Show(Range<usize>),
    Race(Box<[Sending; 2]>),
    Together(Box<[Sending; 2]>),
}

/// An order, and where it is written.
#[derive(Clone, Debug)]
pub(crate) struct Sending {
    pub order: Order,
    pub span: Range<usize>,
    pub code_start: usize,
}

pub(crate) fn parse(source: &Source) -> Result<Vec<Statement>, Failure> {
    let mut parser = Parser { source, words: words(&source.text), next: 0, people: Vec::new() };
    let mut statements = Vec::new();
    while parser.skip_blank_lines() {
        let first = parser.next;
        let action = parser.action()?;
        let span = span(&parser.words[first..parser.next]);
        if matches!(action, Action::Policy(_)) && !statements.is_empty() {
            return Err(source.failure_at(span, "`policy` must be the first statement"));
        }
        statements.push(Statement { span, action });
        parser.eat(";");
        if parser.peek().kind != Kind::LineEnd {
            return Err(parser.expected("the end of the line"));
        }
    }
    if statements.is_empty() {
        return Err(source.failure(format!("{} has no statements", source.name)));
    }
    Ok(statements)
}

struct Parser<'a> {
    source: &'a Source,
    words: Vec<Word<'a>>,
    next: usize,
    people: Vec<&'a str>,
}

impl<'a> Parser<'a> {
    /// The end of the file reads as a line end.
    fn peek(&self) -> Word<'a> {
        let start = self.source.text.trim_end().len();
        self.words.get(self.next).copied().unwrap_or(Word { kind: Kind::LineEnd, text: "", start })
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.peek().text == text;
        self.next += usize::from(found);
        found
    }

    /// Whether any word is left.
    fn skip_blank_lines(&mut self) -> bool {
        while self.eat("\n") {}
        self.next < self.words.len()
    }

    fn expected(&self, what: &str) -> Failure {
        let word = self.peek();
        let found = if word.kind == Kind::LineEnd { "the end of the line".into() } else { format!("`{}`", word.text) };
        self.source.failure_at(word.span(), format!("expected {what}, found {found}"))
    }

    /// Takes the next word if `read` makes sense of it.
    fn take<T>(&mut self, what: &str, read: impl FnOnce(Word<'a>) -> Option<T>) -> Result<T, Failure> {
        let value = read(self.peek()).ok_or_else(|| self.expected(what))?;
        self.next += 1;
        Ok(value)
    }

    fn name(&mut self, what: &str) -> Result<Word<'a>, Failure> {
        self.take(what, |word| (word.kind == Kind::Name).then_some(word))
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Result<T, Failure>) -> Result<Vec<T>, Failure> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn action(&mut self) -> Result<Action, Failure> {
        let first = self.peek();
        if self.people.contains(&first.text) {
            return self.sending().map(Action::Send);
        }
        self.next += 1;
        Ok(match first.text {
            "people" => self.people()?,
            "use" => Action::Use { path: self.string("a file name in double quotes")? },
            "policy" => Action::Policy(self.take("`proved` or `any`", |word| {
                [Policy::Proved, Policy::Any].into_iter().find(|policy| policy.as_str() == word.text)
            })?),
            "wait" => Action::Wait { duration_ms: self.duration_ms()? },
            "assert" => Action::Assert(self.rest_of_line("an expression")?),
            "show" => Action::Show(self.rest_of_line("an expression")?),
            "refuse" => self.refusal()?,
            "race" => Action::Race(self.pair()?),
            "together" => Action::Together(self.pair()?),
            _ => return Err(self.unknown_statement(first)),
        })
    }

    fn unknown_statement(&self, first: Word) -> Failure {
        let hint = match self.peek().text {
            _ if first.text.starts_with(is_deceptive) => {
                "remove this control or invisible character, which may have come with text from a terminal".to_owned()
            }
            _ if self.source.name.to_ascii_lowercase().ends_with(".setl") => {
                "a .setl file holds templates: check it with `fastset check`, or `use` it in a scenario".to_owned()
            }
            ":" | "{" | "with" | "via" | "at" => format!("introduce them first: `people {}`", first.text),
            "(" | "." | "=" => "SETL needs a sender: `alice: …` for one line, or `alice { … }` for several".to_owned(),
            _ => format!("a line starts with a person's name or with one of: {}", STATEMENTS.join(", ")),
        };
        let message = format!("`{}` is neither a person nor a statement", first.text);
        self.source.failure_at(first.span(), message).with_hint(hint)
    }

    fn people(&mut self) -> Result<Action, Failure> {
        let names = self.list(Self::newcomer)?;
        let amount = |word: Word| word.text.replace('_', "").parse().ok();
        let balance = if self.eat("holding") { self.take("an amount", amount)? } else { DEFAULT_BALANCE };
        Ok(Action::People { names, balance })
    }

    fn newcomer(&mut self) -> Result<String, Failure> {
        let word = self.name("a person's name")?;
        if STATEMENTS.into_iter().chain(RESERVED.split(' ')).any(|reserved| reserved == word.text) {
            return Err(self.source.failure_at(word.span(), format!("`{}` is a reserved word", word.text)));
        }
        if self.people.contains(&word.text) {
            return Err(self.source.failure_at(word.span(), format!("`{}` is introduced twice", word.text)));
        }
        self.people.push(word.text);
        Ok(word.text.to_owned())
    }

    fn person(&mut self) -> Result<String, Failure> {
        let word = self.name("a person's name")?;
        if !self.people.contains(&word.text) {
            let failure = self.source.failure_at(word.span(), format!("nobody is called `{}`", word.text));
            return Err(failure.with_hint(format!("introduce them first: `people {}`", word.text)));
        }
        Ok(word.text.to_owned())
    }

    fn string(&mut self, what: &str) -> Result<String, Failure> {
        self.take(what, |word| serde_json::from_str(word.text).ok())
    }

    fn duration_ms(&mut self) -> Result<u64, Failure> {
        self.take("a duration such as 250ms, 5s, 2m, 1h or 7d", |word| {
            let in_unit = |(unit, ms): (&str, u64)| word.text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(ms);
            UNITS_MS.into_iter().find_map(in_unit)
        })
    }

    fn time(&mut self) -> Result<Time, Failure> {
        if self.eat("+") {
            return self.duration_ms().map(Time::SinceStart);
        }
        let what = "a time since the start, such as +5s, or milliseconds since 1970";
        self.take(what, |word| word.text.parse().ok().map(Time::Exactly))
    }

    fn refusal(&mut self) -> Result<Action, Failure> {
        let code = self.take("the reason for the refusal", |word| REFUSALS.into_iter().find(|&code| code == word.text));
        let code = code.map_err(|failure| failure.with_hint(format!("the reasons are {}", REFUSALS.join(", "))))?;
        let words = (self.peek().kind == Kind::Text).then(|| self.string("a string")).transpose()?;
        Ok(Action::Refuse { code: code.to_owned(), words, sending: self.sending()? })
    }

    fn pair(&mut self) -> Result<Box<[Sending; 2]>, Failure> {
        self.take("`{`", |word| (word.text == "{").then_some(()))?;
        self.skip_blank_lines();
        let first = self.sending()?;
        self.skip_blank_lines();
        if self.peek().text == "}" {
            return Err(self.expected("a second message"));
        }
        let second = self.sending()?;
        self.skip_blank_lines();
        self.take("`}` after the two messages", |word| (word.text == "}").then(|| Box::new([first, second])))
    }

    fn sending(&mut self) -> Result<Sending, Failure> {
        let first = self.next;
        let sender = self.person()?;
        let (mut lane, mut verifiers, mut time) = (None, Vec::new(), None);
        let block = loop {
            if lane.is_none() && self.eat("via") {
                lane = Some(self.name("the name of an instance")?.text.to_owned());
            } else if verifiers.is_empty() && self.eat("with") {
                verifiers = self.list(Self::person)?;
            } else if time.is_none() && self.eat("at") {
                time = Some(self.time()?);
            } else if self.eat(":") {
                break self.rest_of_line("SETL statements")?;
            } else if self.peek().text == "{" {
                break self.braces()?;
            } else {
                let form = "a message is written `alice via LANE with VERIFIER, … at +5s: …`, each part at most once";
                return Err(self.expected("`:` or `{`").with_hint(form));
            }
        };
        let order = Order { sender, lane, verifiers, time, code: self.source.text[block.clone()].to_owned() };
        Ok(Sending { order, span: span(&self.words[first..self.next]), code_start: block.start })
    }

    /// Up to the first line end, or stray `}`, outside brackets.
    fn rest_of_line(&mut self, what: &str) -> Result<Range<usize>, Failure> {
        let first = self.next;
        while self.peek().kind != Kind::LineEnd && self.peek().text != "}" {
            self.skip_group()?;
        }
        if self.next == first {
            return Err(self.expected(what).with_hint("a block of several lines is written `alice { … }`"));
        }
        Ok(span(&self.words[first..self.next]))
    }

    fn braces(&mut self) -> Result<Range<usize>, Failure> {
        let start = self.peek().end();
        self.skip_group()?;
        let inner = &self.source.text[start..self.words[self.next - 1].start];
        let start = start + inner.len() - inner.trim_start().len();
        Ok(start..start + inner.trim().len())
    }

    /// Passes one word, or a bracket with all that is in it.
    fn skip_group(&mut self) -> Result<(), Failure> {
        let mut open: Vec<Word> = Vec::new();
        while let Some(&word) = self.words.get(self.next) {
            self.next += 1;
            match (word.nesting(), open.last().map(|opener| (opener.text, word.text))) {
                (1, _) => open.push(word),
                (-1, Some(("(", ")") | ("[", "]") | ("{", "}"))) => drop(open.pop()),
                (-1, Some(_)) => break,
                _ => {}
            }
            if open.is_empty() {
                break;
            }
        }
        match open.pop() {
            Some(word) => Err(self.source.failure_at(word.span(), format!("this `{}` is never closed", word.text))),
            None => Ok(()),
        }
    }
}
