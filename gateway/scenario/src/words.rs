//! Cuts scenario and SETL text into words, which is enough to match brackets and find names. It never fails.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Name,
    /// Anything that starts with a digit: `12`, `5s`, `0xff`.
    Number,
    /// A string with its quotes.
    Text,
    Symbol,
    LineEnd,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Word<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl Word<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn span(&self) -> Range<usize> {
        self.start..self.end()
    }

    /// 1 for an opening bracket, -1 for a closing one, and otherwise 0.
    pub fn nesting(&self) -> isize {
        match self.text {
            "(" | "[" | "{" => 1,
            ")" | "]" | "}" => -1,
            _ => 0,
        }
    }
}

/// The words of a text, without its spaces and comments.
pub(crate) fn words(text: &str) -> Vec<Word<'_>> {
    let (mut found, mut start) = (Vec::new(), 0);
    while let Some(first) = text[start..].chars().next() {
        let rest = &text[start..];
        let (kind, length) = match first {
            '\n' => (Some(Kind::LineEnd), 1),
            '/' if rest.starts_with("//") => (None, rest.find('\n').unwrap_or(rest.len())),
            '"' => (Some(Kind::Text), string_length(rest)),
            '0'..='9' => (Some(Kind::Number), name_length(rest)),
            '=' | '!' | '<' | '>' | ':' if rest[1..].starts_with('=') => (Some(Kind::Symbol), 2),
            _ if first.is_whitespace() => (None, first.len_utf8()),
            _ if first.is_ascii_alphabetic() || first == '_' => (Some(Kind::Name), name_length(rest)),
            _ => (Some(Kind::Symbol), first.len_utf8()),
        };
        found.extend(kind.map(|kind| Word { kind, text: &rest[..length], start }));
        start += length;
    }
    found
}

/// The words of SETL text, in which line ends mean nothing.
pub(crate) fn code_words(text: &str) -> Vec<Word<'_>> {
    let mut found = words(text);
    found.retain(|word| word.kind != Kind::LineEnd);
    found
}

/// The runs of words between the separators that stand outside all brackets.
pub(crate) fn split<'w, 'a>(words: &'w [Word<'a>], is_separator: impl Fn(&str) -> bool) -> Vec<&'w [Word<'a>]> {
    let mut depth = 0;
    let separates = |word: &Word| {
        depth += word.nesting();
        depth == 0 && is_separator(word.text)
    };
    words.split(separates).filter(|run| !run.is_empty()).collect()
}

/// The words inside the bracket that `words` starts with.
pub(crate) fn inside<'w, 'a>(words: &'w [Word<'a>]) -> &'w [Word<'a>] {
    let mut depth = 0;
    let closes = |word: &Word| {
        depth += word.nesting();
        depth <= 0
    };
    words.get(1..words.iter().position(closes).unwrap_or(words.len())).unwrap_or_default()
}

/// From the start of the first word to the end of the last.
pub(crate) fn span(words: &[Word]) -> Range<usize> {
    words.first().zip(words.last()).map_or(0..0, |(first, last)| first.start..last.end())
}

fn name_length(text: &str) -> usize {
    let letters = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    text.len() - text[letters..].trim_start_matches('\'').len()
}

/// A string that is left open ends with its line.
fn string_length(text: &str) -> usize {
    let mut escaped = false;
    for (place, byte) in text.bytes().enumerate().skip(1) {
        match byte {
            b'\n' => return place,
            b'"' if !escaped => return place + 1,
            _ => escaped = byte == b'\\' && !escaped,
        }
    }
    text.len()
}
