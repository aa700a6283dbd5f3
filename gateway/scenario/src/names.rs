//! The names of a scenario. They become addresses on the way to the network, and names again on the way back.

use std::collections::BTreeMap;

use fastset_protocol::Address;
use fastset_setl::{Value, substitute};

use crate::words::{Kind, code_words, words};

#[derive(Clone, Debug, Default)]
pub(crate) struct Names(BTreeMap<String, Value>);

impl Names {
    pub fn bind(&mut self, name: &str, value: Value) {
        self.0.insert(name.to_owned(), value);
    }

    pub fn address(&self, name: &str) -> Option<Address> {
        self.0.get(name)?.as_address()
    }

    /// The text as it goes on the wire.
    pub fn resolve(&self, code: &str) -> String {
        substitute(code, |name| self.0.get(name).cloned())
    }

    /// The offset in `code` of what lies at a line and column of its resolved form. Each name becomes one word.
    pub fn trace_back(&self, code: &str, line: usize, column: usize) -> usize {
        let resolved = self.resolve(code);
        let offset = crate::source::offset(&resolved, line, column);
        let index = code_words(&resolved).iter().take_while(|word| word.end() <= offset).count();
        code_words(code).get(index).map_or(code.len(), |word| word.start)
    }

    /// Text with each known address written as its name.
    pub fn label(&self, text: &str) -> String {
        let named = self.0.iter().filter_map(|(name, value)| Some((name, value.as_address()?.to_string())));
        named.fold(text.to_owned(), |text, (name, address)| text.replace(&address, name))
    }
}

/// For each `template`, `contract` and `instance` statement of a user block, the name that it is given.
pub(crate) fn creations(code: &str) -> Vec<Option<&str>> {
    let (words, mut names, mut depth) = (code_words(code), Vec::new(), 0);
    for (place, [word, next]) in words.array_windows().enumerate() {
        if depth == 0 && next.text == "(" && matches!(word.text, "template" | "contract" | "instance") {
            match &words[..place] {
                [.., dot] if dot.text == "." => {}
                [.., name, equals] if equals.text == "=" => names.push(Some(name.text)),
                _ => names.push(None),
            }
        }
        depth += word.nesting();
    }
    names
}

/// Whether a name occurs in SETL text.
pub(crate) fn mentions(code: &str, name: &str) -> bool {
    words(code).iter().any(|word| word.kind == Kind::Name && word.text == name)
}
