//! An error on its way out: it gathers places as it passes through the texts that led to it.

use crate::{Error, Label, report::Code, syntax::Span};

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

/// It is boxed, so that the results of recursive functions stay small.
#[derive(Debug)]
pub(crate) struct Fault(Box<Parts>);

#[derive(Debug)]
struct Parts {
    code: Code,
    message: String,
    hint: Option<String>,
    /// Places in texts that the fault has already left.
    labels: Vec<Label>,
    /// Places in the text that it is in now.
    marks: Vec<(Span, String)>,
    /// Related places in other texts, which are shown last.
    related: Vec<Label>,
}

/// Where a piece of SETL text is to be found.
#[derive(Clone)]
pub(crate) struct Source<'a> {
    pub text: &'a str,
    /// Where in `text` the piece starts.
    pub offset: usize,
    /// `None` if `text` is what was submitted.
    pub origin: Option<String>,
}

impl<'a> Source<'a> {
    pub fn submitted(text: &'a str) -> Self {
        Self { text, offset: 0, origin: None }
    }

    pub fn label(&self, span: Span, note: String) -> Label {
        let range = span.range().start + self.offset..span.range().end + self.offset;
        Label { origin: self.origin.clone(), ..Label::new(self.text, range, note) }
    }
}

impl Fault {
    #[cold]
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self(Box::new(Parts {
            code,
            message: message.into(),
            hint: None,
            labels: Vec::new(),
            marks: Vec::new(),
            related: Vec::new(),
        }))
    }

    pub fn at(self, span: Span) -> Self {
        self.noting(span, "")
    }

    pub fn noting(mut self, span: Span, note: impl Into<String>) -> Self {
        self.0.marks.push((span, note.into()));
        self
    }

    pub fn also(mut self, label: Label) -> Self {
        self.0.related.push(label);
        self
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        self.or_hint(Some(hint.into()))
    }

    pub fn or_hint(mut self, hint: Option<impl Into<String>>) -> Self {
        self.0.hint = self.0.hint.take().or(hint.map(Into::into));
        self
    }

    /// Gives the fault a place in the present text, unless it has one.
    pub fn or_at(self, span: Span) -> Self {
        match (self.0.marks.is_empty(), self.0.labels.is_empty()) {
            (false, _) => self,
            (true, true) => self.at(span),
            (true, false) => self.noting(span, "reached from here"),
        }
    }

    /// Adds to the message, unless the fault has already left a text and so has been explained further in.
    pub fn explained(mut self, context: impl FnOnce() -> String) -> Self {
        if self.0.labels.is_empty() {
            self.0.message = format!("{} ({})", self.0.message, context());
        }
        self
    }

    /// Leaves the present text, keeping excerpts of the places marked in it.
    pub fn leaving(mut self, source: &Source) -> Self {
        let Parts { labels, marks, .. } = &mut *self.0;
        labels.extend(marks.drain(..).map(|(span, note)| source.label(span, note)));
        self
    }

    /// Leaves the submitted text.
    pub fn into_error(self, text: &str) -> Error {
        let Parts { code, message, hint, mut labels, related, .. } = *self.leaving(&Source::submitted(text)).0;
        labels.extend(related);
        Error::new(code, message, hint, labels)
    }
}

/// `1 argument`, `2 arguments`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// No hint is worth comparing more pairs of bytes than this, as a refusal pays for nothing.
const MOST_COMPARED_BYTES: usize = 100_000;

/// A hint that names the candidate nearest to a misspelt name, if one is near.
pub(crate) fn did_you_mean<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let reach = name.len() / 3;
    let plausible = candidates.into_iter().filter(|other| *other != name && other.len().abs_diff(name.len()) <= reach);
    let plausible: Vec<_> = plausible.collect();
    if plausible.iter().map(|other| other.len() * name.len()).sum::<usize>() > MOST_COMPARED_BYTES {
        return None;
    }
    let (distance, nearest) = plausible.into_iter().map(|other| (edit_distance(name, other), other)).min()?;
    (distance <= reach).then(|| format!("did you mean `{nearest}`?"))
}

fn edit_distance(from: &str, to: &str) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for (i, a) in from.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, b) in to.bytes().enumerate() {
            let best = (diagonal + usize::from(!a.eq_ignore_ascii_case(&b))).min(row[j] + 1).min(row[j + 1] + 1);
            diagonal = std::mem::replace(&mut row[j + 1], best);
        }
    }
    row[to.len()]
}
