//! Errors and verdicts. Each carries its own excerpts, so it can be shown far from the text that it is about.

use std::{fmt, ops::Range};

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use fastset_protocol::text::visible;
use serde::{Deserialize, Serialize};

/// How many characters of a line an excerpt keeps on each side of the mark, and within it.
const CONTEXT_CHARACTERS: usize = 80;

/// The kind of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    Syntax,
    Type,
    /// A limit on depth, size or work.
    TooComplex,
    NotOwner,
    InsufficientFunds,
    /// A failed guard, or any other invalid step.
    Invalid,
    /// The network admits only code that the checker proves.
    Unproved,
}

impl ErrorKind {
    /// The `code` of the REST API's problem document.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Syntax => "syntax_error",
            Self::Type => "type_error",
            Self::TooComplex => "too_complex",
            Self::NotOwner => "not_owner",
            Self::InsufficientFunds => "insufficient_funds",
            Self::Invalid => "invalid_claim",
            Self::Unproved => "unproved",
        }
    }
}

/// The number in an error's code. Its hundreds give the kind, and a number is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    BadCharacter = 101,
    BadLiteral = 102,
    Unexpected = 103,
    Misplaced = 104,
    UnknownName = 201,
    Mismatch = 202,
    Duplicate = 203,
    NotWritable = 204,
    NoSuchMember = 205,
    ArgumentCount = 206,
    TooDeep = 301,
    NumberTooLarge = 302,
    ValueTooLarge = 303,
    TooMuchWork = 304,
    TooMany = 305,
    NotOwner = 401,
    NoDirectCall = 402,
    WrongLane = 403,
    InsufficientFunds = 501,
    FeeUnpaid = 502,
    GuardFailed = 601,
    Arithmetic = 602,
    NoSuchAccount = 603,
    NoSuchItem = 604,
    NegativeAmount = 605,
    Unverifiable = 606,
    Reentry = 607,
    AlreadyCreated = 608,
    Damaged = 609,
    Race = 701,
    UnsafeRead = 702,
    TooHardToProve = 703,
    Forgeable = 801,
}

impl Code {
    fn kind(self) -> ErrorKind {
        use ErrorKind::*;
        let kinds = [Syntax, Type, TooComplex, NotOwner, InsufficientFunds, Invalid, Unproved, Unproved];
        kinds[self as usize / 100 - 1]
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", if *self == Self::Forgeable { 'W' } else { 'E' }, *self as usize)
    }
}

/// A marked place in SETL text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Label {
    /// The settled contract whose source this is in, or `None` for the text that was submitted.
    pub origin: Option<String>,
    /// Byte offsets in that text.
    pub span: Range<usize>,
    /// From 1.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
    /// The line, in three parts: before the mark, under it, and after it. Long parts are cut short.
    pub excerpt: [String; 3],
    /// What to say of this place. It may be empty.
    pub note: String,
}

impl Label {
    pub(crate) fn new(text: &str, span: Range<usize>, note: String) -> Self {
        let start = text.floor_char_boundary(span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |index| index + 1);
        let line_end = text[start..].find(['\r', '\n']).map_or(text.len(), |length| start + length);
        let end = text.floor_char_boundary(span.end).clamp(start, line_end);
        let before = &text[line_start..start];
        let kept = before.char_indices().nth_back(CONTEXT_CHARACTERS);
        let clip = |part: &str| match part.char_indices().nth(CONTEXT_CHARACTERS) {
            Some((cut, _)) => format!("{}…", visible(&part[..cut])),
            None => visible(part).into_owned(),
        };
        let lead =
            kept.map_or_else(|| visible(before).into_owned(), |(cut, _)| format!("…{}", visible(&before[cut..])));
        Self {
            origin: None,
            span,
            line: text[..start].bytes().filter(|&byte| byte == b'\n').count() + 1,
            column: before.chars().count() + 1,
            excerpt: [lead, clip(&text[start..end]), clip(&text[end..line_end])],
            note,
        }
    }
}

/// Why SETL text is refused, or a message is invalid.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Error {
    pub kind: ErrorKind,
    /// A stable code such as `E601`.
    pub code: String,
    /// One sentence. It quotes a failed guard with its values, and names the block that it failed in.
    pub message: String,
    /// The place in the submitted text, from 1. For a fault inside a contract, it is the call that led there.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
    pub hint: Option<String>,
    /// The place of the fault, then related places and the calls that led to it.
    pub labels: Vec<Label>,
}

impl Error {
    /// An error that is about no place in particular.
    pub(crate) fn bare(code: Code, message: String) -> Self {
        Self::new(code, message, None, Vec::new())
    }

    pub(crate) fn new(code: Code, message: String, hint: Option<String>, labels: Vec<Label>) -> Self {
        let submitted = labels.iter().find(|label| label.origin.is_none());
        let (line, column) = submitted.map_or((1, 1), |label| (label.line, label.column));
        let message = visible(&message).into_owned();
        Self { kind: code.kind(), code: code.to_string(), message, line, column, hint, labels }
    }

    /// The error as a compiler would print it, without colour. `name` is what to call the submitted text.
    pub fn render(&self, name: &str) -> String {
        render(Level::ERROR, [&self.code, &self.message], self.hint.as_deref(), &self.labels, name)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&visible(&self.message))
    }
}

impl std::error::Error for Error {}

/// What the independence checker says of a template or contract.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// What stands in the way of a proof: the first few, or none if the code is proved.
    pub obstacles: Vec<Finding>,
    /// Hazards that do not affect the proof.
    pub warnings: Vec<Finding>,
}

impl Verdict {
    pub fn is_proved(&self) -> bool {
        self.obstacles.is_empty()
    }

    /// `proved` or `unproved`.
    pub fn as_str(&self) -> &'static str {
        if self.is_proved() { "proved" } else { "unproved" }
    }
}

/// One thing that the checker has to say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// `E701` for two accesses that conflict, `E702` for a read that another lane can upset, `E703` for code too large
    /// to check, and `W801` for a claim that anyone can forge.
    pub code: String,
    pub message: String,
    /// The safe idiom.
    pub hint: String,
    /// The accesses: two for a conflict, and otherwise one.
    pub labels: Vec<Label>,
    /// The block that each access is in, as [`BlockInfo::name`](crate::BlockInfo::name) gives it.
    pub blocks: Vec<String>,
}

impl Finding {
    /// The finding as a compiler would print it, without colour. `name` is what to call the source.
    pub fn render(&self, name: &str) -> String {
        let level = if self.code.starts_with('W') { Level::WARNING } else { Level::ERROR };
        render(level, [&self.code, &self.message], Some(&self.hint), &self.labels, name)
    }
}

/// Everything passes through `visible` again, as an error may have come from another machine.
fn render(level: Level, [code, message]: [&str; 2], hint: Option<&str>, labels: &[Label], name: &str) -> String {
    let mut group = Group::with_title(level.primary_title(visible(message)).id(visible(code)));
    let parts = |label: &Label| label.excerpt.each_ref().map(|part| visible(part).replace('\n', " "));
    let share_a_line = |one: &Label, other: &Label| {
        (&one.origin, one.line, one.excerpt.concat()) == (&other.origin, other.line, other.excerpt.concat())
    };
    let mut kind = AnnotationKind::Primary;
    for labels in labels.chunk_by(share_a_line) {
        let (first, line) = (&labels[0], labels[0].line.clamp(1, u32::MAX as usize));
        let mut snippet = Snippet::source(parts(first).concat() + " ").line_start(line);
        for label in labels {
            let ([before, marked, _], note) = (parts(label), (!label.note.is_empty()).then(|| visible(&label.note)));
            snippet = snippet.annotation(kind.span(before.len()..before.len() + marked.len()).label(note));
            kind = AnnotationKind::Context;
        }
        let origin = Origin::path(visible(first.origin.as_deref().unwrap_or(name)));
        group = group.element(origin.line(line).char_column(first.column)).element(snippet);
    }
    let group = group.elements(hint.map(|hint| Level::HELP.message(visible(hint))));
    let text = Renderer::plain().term_width(4 * CONTEXT_CHARACTERS).render(&[group]);
    // A clipped excerpt has the wrong columns, so its place is given apart, and the snippet's own empty one is dropped.
    text.lines().map(str::trim_end).filter(|line| line.trim_start() != ":::").collect::<Vec<_>>().join("\n")
}
