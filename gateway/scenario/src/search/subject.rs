//! The template under search: its outline, and the few things that are read from its words.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use fastset_setl::{BlockKind, Error, Outline, Type, Value};

use crate::words::{Kind, Word, code_words, inside, split};

pub(crate) struct Subject<'a> {
    pub source: &'a str,
    pub name: String,
    pub outline: Outline,
    /// The blocks that it calls on other accounts, each with its number of arguments.
    pub calls: BTreeMap<String, usize>,
    /// The fields that it reads of other accounts, each with whether it is a map.
    pub foreign_fields: BTreeMap<&'a str, bool>,
    /// Whether balances matter to it.
    pub uses_money: bool,
    pub verifies: bool,
    words: Vec<Word<'a>>,
    /// The words of each block of the outline.
    bodies: Vec<Range<usize>>,
}

/// The parts of `isSettled(issuer, claim(…))`.
pub(crate) struct AskedClaim<'w, 'a> {
    pub issuer: Option<&'w [Word<'a>]>,
    pub claim: &'w [Word<'a>],
}

impl<'a> Subject<'a> {
    pub fn new(source: &'a str) -> Result<Self, Error> {
        let mut outline = fastset_setl::outline(source)?;
        let words = code_words(source);
        guess_sets(&mut outline, &words);
        let calls = outline.blocks.iter().flat_map(|block| &block.calls);
        let mut parameters = outline.blocks.iter().flat_map(|block| &block.parameters).chain(&outline.parameters);
        Ok(Self {
            source,
            name: outline.name.clone().unwrap_or_else(|| "TEMPLATE".to_owned()),
            calls: calls.map(|call| (call.block.clone(), call.arguments)).collect(),
            foreign_fields: foreign_fields(&words),
            uses_money: words.iter().any(|word| matches!(word.text, "transfer" | "balanceOf"))
                || parameters.any(|parameter| parameter.ty == Some(Type::Claims)),
            verifies: words.iter().any(|word| word.text == "verify"),
            bodies: bodies(&words),
            outline,
            words,
        })
    }

    pub fn mentions(&self, name: &str) -> bool {
        self.words.iter().any(|word| word.text == name)
    }

    /// The names of the accounts that it calls or reads.
    pub fn targets(&self) -> Vec<&'a str> {
        let is_foreign = |member: &str| self.calls.contains_key(member) || self.foreign_fields.contains_key(member);
        let target =
            |[name, dot, member]: &[Word<'a>; 3]| (dot.text == "." && is_foreign(member.text)).then_some(name.text);
        self.words.array_windows().filter_map(target).collect()
    }

    pub fn needs_helper(&self) -> bool {
        !self.calls.is_empty() || !self.foreign_fields.is_empty()
    }

    /// Whether there is more than one way to create it.
    pub fn has_choices(&self) -> bool {
        !self.outline.parameters.is_empty() || self.needs_helper()
    }

    pub fn block_of_kind(&self, kind: BlockKind) -> Option<usize> {
        self.outline.blocks.iter().position(|block| block.kind == kind)
    }

    /// The first few literals of one type, as text. Long ones are left out, as each is copied into many calls.
    pub fn literals(&self, ty: &Type) -> impl Iterator<Item = String> {
        const MAX_LITERALS: usize = 12;
        const MAX_LITERAL_BYTES: usize = 128;
        let literals = self.outline.literals.iter().filter(|value| ty.admits(value)).take(MAX_LITERALS);
        literals.map(Value::to_string).filter(|text| text.len() <= MAX_LITERAL_BYTES)
    }

    pub fn body(&self, block: usize) -> &[Word<'a>] {
        self.bodies.get(block).map_or(&[], |body| &self.words[body.clone()])
    }

    /// The first few claims that a block asks about.
    pub fn claims_asked(&self, block: usize) -> Vec<AskedClaim<'_, 'a>> {
        const MAX_CLAIMS: usize = 8;
        let body = self.body(block);
        let starts = (0..body.len()).filter(|&place| body[place].text == "isSettled");
        let asked = |place: usize| match split(inside(&body[place + 1..]), |text| text == ",")[..] {
            [claim] => Some(AskedClaim { issuer: None, claim }),
            [issuer, claim] => Some(AskedClaim { issuer: Some(issuer), claim }),
            _ => None,
        };
        starts.filter_map(asked).take(MAX_CLAIMS).collect()
    }
}

/// A parameter of `x in P` or `size(P)` may be any collection, so it has no type. A set will do.
fn guess_sets(outline: &mut Outline, words: &[Word]) {
    let is_collection =
        |[first, second, _]: &&[Word; 3]| second.text == "in" || [first.text, second.text] == ["size", "("];
    let names: BTreeSet<_> = words.array_windows().filter(is_collection).map(|[.., name]| name.text).collect();
    let of_blocks = outline.blocks.iter_mut().flat_map(|block| &mut block.parameters);
    for parameter in outline.parameters.iter_mut().chain(of_blocks) {
        if names.contains(parameter.name.as_str()) {
            parameter.ty.get_or_insert(Type::Set);
        }
    }
}

/// Outside all brackets, a template has braces only round its blocks.
fn bodies(words: &[Word]) -> Vec<Range<usize>> {
    let (mut bodies, mut depth) = (Vec::new(), 0);
    for (place, word) in words.iter().enumerate() {
        if depth == 0 && word.text == "{" {
            bodies.push(place + 1..place + 1 + inside(&words[place..]).len());
        }
        depth += word.nesting();
    }
    bodies
}

fn foreign_fields<'a>(words: &[Word<'a>]) -> BTreeMap<&'a str, bool> {
    let field = |[target, dot, name, after]: &[Word<'a>; 4]| {
        let is_own = matches!(target.text, "contract" | "instance") || matches!(name.text, "owner" | "last");
        let is_field = dot.text == "." && name.kind == Kind::Name && after.text != "(";
        (is_field && !is_own).then_some((name.text, after.text == "["))
    };
    words.array_windows().filter_map(field).collect()
}
