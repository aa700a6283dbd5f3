//! Named keys, each a file that holds its seed in hex.

use std::{collections::BTreeMap, fs, io, path::PathBuf};

use fastset_protocol::{Address, SecretKey};

use super::{Error, Wallet, book, files};

impl Wallet {
    /// Saves a key under a name that is not in use. The first key becomes the default.
    pub fn add_key(&self, name: &str, key: &SecretKey) -> Result<(), Error> {
        book::check_name(name)?;
        self.update(|settings| {
            let named = settings.created_names.values().chain([&settings.names]).find_map(|names| names.get(name));
            if let Some(address) = self.read_key(name)?.map(|key| key.address()).or(named.copied()) {
                return Err(Error::NameTaken { name: name.to_owned(), address });
            }
            files::write_text(&self.key_path(name), &format!("{}\n", key.to_hex()))?;
            settings.default_key.get_or_insert_with(|| name.to_owned());
            Ok(())
        })
    }

    /// A key, unless other users could have read it.
    pub fn key(&self, name: &str) -> Result<SecretKey, Error> {
        let key = self.read_key(name)?.ok_or_else(|| Error::UnknownKey(name.to_owned()))?;
        #[cfg(unix)]
        {
            let path = self.key_path(name);
            if std::os::unix::fs::MetadataExt::mode(&path.metadata().map_err(files::failed(&path))?) & 0o077 != 0 {
                return Err(Error::ExposedKey { path });
            }
        }
        Ok(key)
    }

    /// The address of each key, by name.
    pub fn keys(&self) -> Result<BTreeMap<String, Address>, Error> {
        let folder = self.folder.join("keys");
        let entries = match fs::read_dir(&folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeMap::new()),
            entries => entries.map_err(files::failed(&folder))?,
        };
        let mut keys = BTreeMap::new();
        for entry in entries {
            let file = entry.map_err(files::failed(&folder))?.file_name();
            if let Some(name) = file.to_str().and_then(|file| file.strip_suffix(".key"))
                && let Some(key) = self.read_key(name)?
            {
                keys.insert(name.to_owned(), key.address());
            }
        }
        Ok(keys)
    }

    /// The name of the key to use when none is named.
    pub fn default_key(&self) -> Result<Option<String>, Error> {
        Ok(self.settings()?.default_key)
    }

    pub fn set_default_key(&self, name: &str) -> Result<(), Error> {
        self.update(|settings| {
            self.key(name)?;
            settings.default_key = Some(name.to_owned());
            Ok(())
        })
    }

    /// The file of a key, which is all that a backup of it needs.
    pub fn key_path(&self, name: &str) -> PathBuf {
        self.folder.join("keys").join(format!("{name}.key"))
    }

    pub(super) fn read_key(&self, name: &str) -> Result<Option<SecretKey>, Error> {
        if !book::is_word(name) {
            return Ok(None);
        }
        let path = self.key_path(name);
        let damaged = |_| Error::Damaged { path: path.clone(), reason: "a key is 64 hex digits".into() };
        files::read_text(&path)?.map(|text| text.trim().parse().map_err(damaged)).transpose()
    }
}
