//! Reading a TOML file so that every error names the file, the line and the key.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use fastset_protocol::Address;
use serde::{Deserialize, de::DeserializeOwned};
use toml::de::DeTable;

use crate::files;

/// The version of the configuration files' format.
pub const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 1 << 20;

/// A configuration file's text.
pub struct Source {
    path: PathBuf,
    text: String,
}

impl Source {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format: Option<u32>,
        }
        let source = Self { path: path.to_owned(), text: files::read_text(path, MAX_BYTES)? };
        // The format is looked at first, so that a newer file is named as such and not for its unknown keys.
        if let Some(format) = source.parse::<Head>()?.format.filter(|&format| format != FORMAT) {
            bail!("{}: this release reads format {FORMAT}, not {format}", source.place(&["format"]));
        }
        Ok(source)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> anyhow::Result<T> {
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let line = error.span().map(|span| self.line_at(span.start));
            let text = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
            let key = text.split_once('=').map_or("", |(key, _)| key.trim());
            let key = if could_be_key(key) { key } else { "" };
            anyhow!("{}: {}", self.describe(line, key), error.message())
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            let key = error.path().iter().next().map(|_| error.path().to_string());
            // A key that is missing from the top of the file has no line.
            let line = key.as_ref().and(error.inner().span()).map(|span| self.line_at(span.start));
            let message = without_value(error.inner().message()).replace(" field ", " key ");
            anyhow!("{}: {message}", self.describe(line, &key.unwrap_or_default()))
        })
    }

    /// Where a key stands, for an error about its value. `keys` leads to it through the tables.
    pub fn place(&self, keys: &[&str]) -> String {
        let document = DeTable::parse(&self.text).ok();
        let (mut table, mut line) = (document.as_ref().map(|document| document.get_ref()), None);
        for key in keys {
            let value = table.and_then(|table| table.iter().find(|(name, _)| name.get_ref().eq_ignore_ascii_case(key)));
            let Some((name, value)) = value else { break };
            (table, line) = (value.get_ref().as_table(), Some(self.line_at(name.span().start)));
        }
        self.describe(line, &keys.join("."))
    }

    /// A path as the file gives it, which is relative to the file's own folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Loads the file that a key names, blaming that key if it fails.
    pub fn load<T>(
        &self,
        keys: &[&str],
        path: &Path,
        load: impl FnOnce(&Path) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        load(&self.resolve(path)).with_context(|| self.place(keys))
    }

    fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    fn describe(&self, line: Option<usize>, key: &str) -> String {
        let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
        let key = if key.is_empty() { String::new() } else { format!(", key `{key}`") };
        format!("{}{line}{key}", self.path.display())
    }
}

/// Whether the start of a line that does not parse is safe to show. It may be a stray URL, or a piece of a PEM key.
fn could_be_key(text: &str) -> bool {
    let is_name = text.chars().all(|character| character.is_ascii_lowercase() || "_.".contains(character));
    is_name || text.trim_matches(['"', '\'']).parse::<Address>().is_ok()
}

/// serde quotes a string that stands where another type belongs, and that string may be a password or a key.
fn without_value(message: &str) -> String {
    match message.split_once("string \"").zip(message.rsplit_once("\", expected")) {
        Some(((before, _), (_, expected))) => format!("{before}a string, expected{expected}"),
        None => message.to_owned(),
    }
}
