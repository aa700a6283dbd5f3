//! The engine's signatures.
#![allow(unused_variables)]

use std::{ops::Range, str::FromStr};

use fastset_protocol::{Address, Message, Network};

use crate::*;

/// Runs messages and answers questions about state.
pub struct Engine;

impl Engine {
    pub fn new(network: &Network) -> Self {
        Self
    }
    /// Whose key signs for a lane.
    pub fn signer(&self, state: &dyn State, lane: &Address) -> Result<Address, Error> {
        unimplemented!()
    }
    pub fn run(&self, state: &dyn State, message: &Message, stage: Stage) -> Result<Outcome, Error> {
        unimplemented!()
    }
    pub fn fee(&self, message: &Message) -> Result<u128, Error> {
        unimplemented!()
    }
    /// What skipping a message does: it pays the fee if it can, and nothing else.
    pub fn skip(&self, state: &dyn State, message: &Message) -> Outcome {
        unimplemented!()
    }
    pub fn query(&self, state: &dyn State, expression: &str, now_ms: u64) -> Result<Value, Error> {
        unimplemented!()
    }
    /// `None` for a user, or an account not yet created.
    pub fn describe(&self, state: &dyn State, address: &Address) -> Result<Option<Description>, Error> {
        unimplemented!()
    }
    /// One field, or with `keys` one entry of it.
    pub fn field(&self, state: &dyn State, account: &Address, field: &str, keys: &[Value]) -> Result<Content, Error> {
        unimplemented!()
    }
    /// Entries of a collection: the field itself, or with `keys` one that is nested in it.
    pub fn field_page(
        &self,
        state: &dyn State,
        account: &Address,
        field: &str,
        keys: &[Value],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Page, Error> {
        unimplemented!()
    }
    /// Like [`check`], but it can look at the accounts that the source names.
    pub fn check(&self, state: &dyn State, source: &str) -> Result<Verdict, Error> {
        unimplemented!()
    }
    /// The times that a contract's blocks compare `time` with, as they stand in this state.
    pub fn deadlines(&self, state: &dyn State, contract: &Address) -> Result<Vec<u64>, Error> {
        unimplemented!()
    }
}

/// Checks one template for any arguments.
pub fn check(source: &str) -> Result<Verdict, Error> {
    unimplemented!()
}

/// The shape of one template.
pub fn outline(source: &str) -> Result<Outline, Error> {
    unimplemented!()
}

/// One template of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TemplateText<'a> {
    pub name: &'a str,
    /// Its text, from the comments directly above its header.
    pub source: &'a str,
    /// The line of the file that `source` starts on, from 1.
    pub line: usize,
}

impl TemplateText<'_> {
    /// The source after enough blank space that errors in it carry the file's lines and columns.
    pub fn in_place(&self) -> String {
        unimplemented!()
    }
}

/// Splits a `.setl` file into its templates. It checks only their syntax.
pub fn split_templates(file: &str) -> Result<Vec<TemplateText<'_>>, Error> {
    unimplemented!()
}

/// What a stretch of SETL text is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Highlight {
    Plain,
    Comment,
    Keyword,
    Builtin,
    Type,
    Name,
    Number,
    String,
    Address,
    Punctuation,
}

impl Highlight {
    /// A lower-case word, fit for a CSS class.
    pub fn as_str(self) -> &'static str {
        unimplemented!()
    }
}

/// Spans that cover any text from end to end.
pub fn highlight(text: &str) -> Vec<(Range<usize>, Highlight)> {
    unimplemented!()
}

/// Replaces each free name that `lookup` knows with its value.
pub fn substitute(text: &str, lookup: impl FnMut(&str) -> Option<Value>) -> String {
    unimplemented!()
}

impl FromStr for Value {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self, Error> {
        unimplemented!()
    }
}

impl FromStr for Type {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self, Error> {
        unimplemented!()
    }
}
