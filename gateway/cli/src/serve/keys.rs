//! A server's key files. Each holds a seed in hex, as the wallet's do.

use std::path::Path;

use anyhow::Context;
use fastset_protocol::SecretKey;

use crate::files::{self, Readers};

const MAX_KEY_BYTES: u64 = 4096;

/// Reads a key, unless every user of the machine could have.
pub fn read(path: &Path) -> anyhow::Result<SecretKey> {
    let text = files::read_text(path, MAX_KEY_BYTES)?;
    #[cfg(unix)]
    anyhow::ensure!(
        std::os::unix::fs::MetadataExt::mode(&path.metadata()?) & 0o007 == 0,
        "every user of this machine can reach the key in {}: mend that with chmod 600",
        path.display()
    );
    text.trim().parse().with_context(|| format!("{} does not hold a key", path.display()))
}

pub fn write(path: &Path, key: &SecretKey) -> anyhow::Result<()> {
    files::create(path, &format!("{}\n", key.to_hex()), Readers::Owner)
}

/// Makes a new key in a new file.
pub fn create(path: &Path) -> anyhow::Result<SecretKey> {
    let key = SecretKey::generate().context("the system gives no random numbers")?;
    write(path, &key).map(|()| key)
}
