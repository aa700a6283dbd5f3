//! Values and types as SETL text. What is written reads back as the same value, and is safe to show.

use std::fmt::{self, Display, Formatter, Write};

use fastset_protocol::text::is_deceptive;

use super::{Action, Type, Value};

/// How much of a value a diagnostic shows: enough for two addresses.
const BRIEF_BYTES: usize = 160;

/// Items with a separator between them.
pub(crate) struct Joined<I>(pub I, pub &'static str);

impl<I: IntoIterator<Item: Display> + Clone> Display for Joined<I> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let mut items = self.0.clone().into_iter().enumerate();
        items.try_for_each(|(index, item)| write!(f, "{}{item}", if index == 0 { "" } else { self.1 }))
    }
}

/// The start of some text, without the cost of formatting the rest.
pub(crate) fn shorten(whole: &dyn Display) -> String {
    struct Start(String);
    impl Write for Start {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            let fits = text.floor_char_boundary(BRIEF_BYTES - self.0.len());
            self.0.push_str(&text[..fits]);
            if fits == text.len() { Ok(()) } else { Err(fmt::Error) }
        }
    }
    let mut start = Start(String::new());
    if write!(start, "{whole}").is_err() {
        start.0.push('…');
    }
    start.0
}

impl Value {
    /// Its SETL text, cut short with `…` if it is long.
    pub fn brief(&self) -> String {
        shorten(self)
    }

    pub(crate) fn typed_brief(&self) -> String {
        format!("the {} `{}`", self.type_name(), self.brief())
    }
}

fn quote(text: &str, f: &mut Formatter) -> fmt::Result {
    f.write_char('"')?;
    for character in text.chars() {
        match character {
            '"' | '\\' => write!(f, "\\{character}")?,
            '\n' => f.write_str("\\n")?,
            '\t' => f.write_str("\\t")?,
            _ if is_deceptive(character) => {
                character.encode_utf16(&mut [0; 2]).iter().try_for_each(|unit| write!(f, "\\u{unit:04x}"))?;
            }
            _ => f.write_char(character)?,
        }
    }
    f.write_char('"')
}

impl Display for Value {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Int(number) => number.fmt(f),
            Self::Bool(flag) => flag.fmt(f),
            Self::String(text) => quote(text, f),
            Self::Bytes(bytes) => f.write_str(&const_hex::encode_prefixed(bytes)),
            Self::Address(address) => address.fmt(f),
            Self::Set(members) => write!(f, "{{{}}}", Joined(members.iter(), ", ")),
            Self::List(items) => write!(f, "[{}]", Joined(items.iter(), ", ")),
            Self::Map(entries) => {
                let pairs = entries.iter().map(|(key, value)| Joined([key, value], " -> "));
                write!(f, "{{{}}}", Joined(pairs, ", "))
            }
            Self::Claims(actions) if actions.is_empty() => f.write_str("skip"),
            Self::Claims(actions) => Joined(actions.iter(), "; ").fmt(f),
        }
    }
}

impl Display for Action {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Transfer { to, amount } => write!(f, "transfer({to}, {amount})"),
            Self::Claim { values } => write!(f, "claim({})", Joined(values, ", ")),
            Self::Verify { signers, quorum } => write!(f, "verify({{{}}}, {quorum})", Joined(signers, ", ")),
            Self::Call { target, block, args } => write!(f, "{target}.{block}({})", Joined(args, ", ")),
        }
    }
}

impl Type {
    // What an operation wants, in the words that both the compiler and the interpreter use.
    pub(crate) const ORDERED: &str = "Int, Address, String or Bytes";
    pub(crate) const COLLECTION: &str = "a set, list or map";
    pub(crate) const SIZED: &str = "a set, list, map, String or Bytes";
    pub(crate) const INDEXED: &str = "a map or list";
    pub(crate) const SIGNERS: &str = "a Set of signers or one Address";

    /// Every type but the maps.
    pub(crate) const PLAIN: [Self; 8] =
        [Self::Int, Self::Bool, Self::String, Self::Bytes, Self::Address, Self::Set, Self::List, Self::Claims];

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Int => "Int",
            Self::Bool => "Bool",
            Self::String => "String",
            Self::Bytes => "Bytes",
            Self::Address => "Address",
            Self::Set => "Set",
            Self::List => "List",
            Self::Map(..) => "Map",
            Self::Claims => "Claims",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::PLAIN.into_iter().find(|plain| plain.name() == name)
    }
}

impl Display for Type {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Map(key, value) if matches!(**key, Self::Map(..)) => write!(f, "({key}) -> {value}"),
            Self::Map(key, value) => write!(f, "{key} -> {value}"),
            plain => f.write_str(plain.name()),
        }
    }
}
