//! Reading the files that users give, and writing those that must survive a crash.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::Path,
};

use anyhow::{Context, bail};
use fastset_protocol::{Genesis, Network, SecretKey, text};

/// Room for some half a million opening balances.
const MAX_GENESIS_BYTES: u64 = 64 << 20;

/// Reads a text file as an editor may have saved it. The path `-` is standard input.
pub fn read_text(path: &Path, max_bytes: u64) -> anyhow::Result<String> {
    ensure_no_key(path)?;
    let read = || {
        let source: Box<dyn Read> = if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        if source.take(max_bytes.saturating_add(1)).read_to_end(&mut bytes)? as u64 > max_bytes {
            bail!("it is larger than the limit of {max_bytes} bytes");
        }
        Ok(text::decode(&bytes)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Refuses a key that was given in the place of its file's path, as any other error would quote it.
pub fn ensure_no_key(path: &Path) -> anyhow::Result<()> {
    let is_seed = path.file_name().is_some_and(|name| name.to_string_lossy().trim().parse::<SecretKey>().is_ok());
    let is_pem = path.to_string_lossy().contains("-----BEGIN");
    if (is_seed || is_pem) && !path.exists() {
        bail!("expected the path of a file, and found what looks like a key or a certificate itself");
    }
    Ok(())
}

/// Reads and checks a genesis file.
pub fn read_genesis(path: &Path) -> anyhow::Result<Network> {
    let network = Genesis::from_json(&read_text(path, MAX_GENESIS_BYTES)?).and_then(Network::new);
    network.with_context(|| format!("cannot use the genesis in {}", path.display()))
}

/// Who may read a new file.
#[derive(Clone, Copy)]
pub enum Readers {
    Owner,
    Anyone,
}

/// Creates a file that appears whole or not at all, is on disk on return, and never replaces another.
pub fn create(path: &Path, contents: &str, readers: Readers) -> anyhow::Result<()> {
    let folder = folder_of(path);
    let write = || {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(match readers {
            Readers::Owner => 0o600,
            Readers::Anyone => 0o644,
        }));
        let mut file = builder.tempfile_in(folder)?;
        file.write_all(contents.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        sync_folder(folder)
    };
    match write() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} already exists, and was left as it is", path.display())
        }
        written => written.with_context(|| format!("cannot write {}", path.display())),
    }
}

/// The folder that holds a file.
pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Creates a folder that only its owner can enter, unless it exists.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let mut builder = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    if path.is_dir() {
        return Ok(());
    }
    if path.exists() {
        return Err(io::Error::new(io::ErrorKind::NotADirectory, "it is a file, not a folder"));
    }
    builder.recursive(true).create(path)?;
    sync_folder(folder_of(path))
}

/// Makes the names in a folder durable.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}
