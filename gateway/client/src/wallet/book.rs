//! The address book. Names stay in the wallet: what is signed holds only addresses.

use std::collections::BTreeMap;

use fastset_protocol::{Address, Digest, Kind};
use fastset_setl::{Highlight, Value};
use serde::Serialize;

use super::{Error, Wallet};

const MAX_NAME_BYTES: usize = 40;

/// The names of keys and of other accounts, as they stood when it was read.
#[derive(Clone, Debug, Default)]
pub struct Book {
    entries: BTreeMap<String, Entry>,
}

/// A name and its address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Entry {
    pub name: String,
    pub address: Address,
    /// Whether the wallet holds its key.
    pub is_key: bool,
}

impl Book {
    /// The entries, by name.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    /// The address that a name stands for, or that is written out.
    pub fn resolve(&self, text: &str) -> Result<Address, Error> {
        let text = text.trim();
        if looks_like_address(text) {
            return text.parse().map_err(|source| Error::BadAddress { text: text.to_owned(), source });
        }
        self.entries.get(text).map(|entry| entry.address).ok_or_else(|| Error::UnknownName(text.to_owned()))
    }

    pub fn name_of(&self, address: &Address) -> Option<&str> {
        self.entries().find(|entry| entry.address == *address).map(|entry| entry.name.as_str())
    }

    /// SETL text with an address for each name that it knows. Strings, comments, fields and names that the text
    /// binds itself are left alone.
    pub fn expand(&self, text: &str) -> String {
        fastset_setl::substitute(text, |name| self.entries.get(name).map(|entry| Value::Address(entry.address)))
    }
}

impl Wallet {
    /// The keys, the named users and templates, and the named contracts and instances of one network.
    pub fn book(&self, network: Option<&Digest>) -> Result<Book, Error> {
        let mut settings = self.settings()?;
        let created = network.and_then(|network| settings.created_names.remove(network)).unwrap_or_default();
        let names = settings.names.into_iter().chain(created).map(|named| (named, false));
        let all = names.chain(self.keys()?.into_iter().map(|named| (named, true)));
        let entries = all.map(|((name, address), is_key)| (name.clone(), Entry { name, address, is_key }));
        Ok(Book { entries: entries.collect() })
    }

    /// Names an address. A contract or an instance exists on one network only, so its name is kept for `network`
    /// alone: elsewhere, money sent to that address would be lost.
    pub fn add_name(&self, name: &str, address: Address, network: Option<&Digest>) -> Result<(), Error> {
        self.update(|settings| {
            match self.check_free(name, network) {
                Err(Error::NameTaken { address: same, .. }) if same == address => return Ok(()),
                other => other?,
            }
            let names = match (address.kind(), network) {
                (Kind::User | Kind::Template, _) => &mut settings.names,
                (_, Some(network)) => settings.created_names.entry(*network).or_default(),
                (_, None) => return Err(bad_name(name, "a contract or an instance is named for a pinned network")),
            };
            names.insert(name.to_owned(), address);
            Ok(())
        })
    }

    /// Succeeds if the name is well formed and not in use on that network.
    pub fn check_free(&self, name: &str, network: Option<&Digest>) -> Result<(), Error> {
        check_name(name)?;
        match self.book(network)?.entries.remove(name) {
            Some(Entry { name, address, .. }) => Err(Error::NameTaken { name, address }),
            None => Ok(()),
        }
    }

    /// Forgets a name, and gives its address. A key is never removed.
    pub fn remove_name(&self, name: &str, network: Option<&Digest>) -> Result<Address, Error> {
        self.update(|settings| {
            if self.read_key(name)?.is_some() {
                return Err(bad_name(name, "it is a key's, and the wallet never deletes a key"));
            }
            let created = network.and_then(|network| settings.created_names.get_mut(network)?.remove(name));
            created.or_else(|| settings.names.remove(name)).ok_or_else(|| Error::UnknownName(name.to_owned()))
        })
    }
}

fn looks_like_address(text: &str) -> bool {
    text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("fs1"))
}

/// Whether this is safe as the name of a file.
pub(super) fn is_word(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

pub(super) fn check_name(name: &str) -> Result<(), Error> {
    if !is_word(name) || name.starts_with(|first: char| first.is_ascii_digit()) {
        Err(bad_name(name, "use up to 40 ASCII letters, digits and `_`, and no digit first"))
    } else if looks_like_address(name) {
        Err(bad_name(name, "only an address starts with fs1"))
    } else if !matches!(fastset_setl::highlight(name)[..], [(_, Highlight::Name)]) {
        Err(bad_name(name, "it is a word of SETL"))
    } else {
        Ok(())
    }
}

fn bad_name(name: &str, reason: &'static str) -> Error {
    Error::BadName { name: name.to_owned(), reason }
}
