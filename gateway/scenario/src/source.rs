//! Files, and the failures that point into them.

use std::{fmt, fs::File, io::Read, ops::Range, path::Path};

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use fastset_protocol::text::{decode, is_deceptive, visible};
use serde::Serialize;

/// The largest scenario or `.setl` file that is read.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// A scenario or a file of templates.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub name: String,
    pub text: String,
}

/// Reads a file as editors save it. The error says what is wrong, without naming the file.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? as u64 > MAX_FILE_BYTES {
        return Err(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20));
    }
    decode(&bytes).map_err(|error| error.to_string())
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, Failure> {
        let mut source = Self { name: path.display().to_string(), text: String::new() };
        source.text = read_text(path).map_err(|why| source.failure(format!("cannot read {}: {why}", source.name)))?;
        Ok(source)
    }

    /// A failure of the file as a whole.
    pub fn failure(&self, message: impl Into<String>) -> Failure {
        let details = Details { message: message.into(), file: self.name.clone(), ..Details::default() };
        Failure(Box::new(details))
    }

    pub fn failure_at(&self, span: Range<usize>, message: impl Into<String>) -> Failure {
        let (line, column) = position(&self.text, span.start);
        let start = self.text[..span.start].rfind('\n').map_or(0, |place| place + 1);
        let end = self.text[span.start..].find('\n').map_or(self.text.len(), |length| span.start + length);
        let mut failure = self.failure(message);
        (failure.0.line, failure.0.column) = (Some(line), Some(column));
        let parts = [start..span.start, span.start..span.end.min(end), span.end.min(end)..end];
        let shown = |c| if is_deceptive(c) { char::REPLACEMENT_CHARACTER } else { c };
        failure.0.excerpt = parts.map(|part| self.text[part].chars().map(shown).collect());
        failure
    }

    /// An error in this file's own SETL text.
    pub fn failure_of(&self, error: fastset_setl::Error) -> Failure {
        let failure = self.failure_from(offset(&self.text, error.line, error.column), error.message);
        failure.with_code(error.code).with_hint(error.hint.unwrap_or_default())
    }

    /// A failure that marks the word at `offset`.
    pub fn failure_from(&self, offset: usize, message: impl Into<String>) -> Failure {
        let line = self.text[offset..].lines().next().unwrap_or_default();
        let length = crate::words::words(line).first().map_or(0, |word| word.end());
        self.failure_at(offset..offset + length, message)
    }
}

/// The line and column of a byte offset, both from 1.
pub(crate) fn position(text: &str, offset: usize) -> (usize, usize) {
    let before = &text[..offset];
    (before.matches('\n').count() + 1, before.rsplit('\n').next().unwrap_or_default().chars().count() + 1)
}

/// The byte offset of a line and column, or of the nearest place that exists.
pub(crate) fn offset(text: &str, line: usize, column: usize) -> usize {
    let start: usize = text.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    let before = text[start..].chars().take_while(|&c| c != '\n').take(column.saturating_sub(1));
    start + before.map(char::len_utf8).sum::<usize>()
}

/// Why a file could not be read, checked or run to its end. It displays as a diagnostic for a terminal.
#[derive(Clone, Debug, Serialize)]
pub struct Failure(Box<Details>);

#[derive(Clone, Debug, Default, Serialize)]
struct Details {
    #[serde(skip_serializing_if = "Option::is_none")]
    code: Option<String>,
    message: String,
    file: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    column: Option<usize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hint: Option<String>,
    /// The line before the marked part, that part, and the rest.
    #[serde(skip)]
    excerpt: [String; 3],
}

impl Failure {
    /// What went wrong, in one line.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The line and column, from 1, unless the fault lies with the whole file.
    pub fn position(&self) -> Option<(usize, usize)> {
        self.0.line.zip(self.0.column)
    }

    pub(crate) fn is_in(&self, source: &Source) -> bool {
        self.0.file == source.name
    }

    pub(crate) fn with_code(mut self, code: impl Into<String>) -> Self {
        self.0.code = Some(code.into());
        self
    }

    pub(crate) fn with_note(mut self, note: impl Into<String>) -> Self {
        self.0.notes.push(note.into());
        self
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into()).filter(|hint| !hint.is_empty());
        self
    }

    pub(crate) fn render(&self, level: Level) -> String {
        let Details { code, message, file, line, notes, hint, excerpt, .. } = &*self.0;
        let mut title = level.primary_title(visible(message));
        if let Some(code) = code {
            title = title.id(visible(code));
        }
        let marked = excerpt[0].len()..excerpt[0].len() + excerpt[1].len();
        let snippet = line.map(|line| {
            let snippet = Snippet::source(excerpt.concat()).line_start(line).path(visible(file));
            snippet.annotation(AnnotationKind::Primary.span(marked))
        });
        let group = Group::with_title(title)
            .elements(snippet)
            .elements(notes.iter().map(|note| Level::NOTE.message(visible(note))))
            .elements(hint.iter().map(|hint| Level::HELP.message(visible(hint))));
        Renderer::plain().render(&[group])
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.render(Level::ERROR))
    }
}

impl std::error::Error for Failure {}
