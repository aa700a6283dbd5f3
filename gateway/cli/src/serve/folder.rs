//! A server's data folder: who holds it, and what it belongs to.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    path::{Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use fastset_protocol::{Address, Digest, Network};
use serde::{Deserialize, Serialize};

use crate::files;

const FORMAT: u32 = 1;
const LABEL_FILE: &str = "fastset.json";
const LOCK_FILE: &str = "fastset.lock";
const MAX_LABEL_BYTES: u64 = 64 * 1024;
/// A folder with no label that holds a name like these is in use for something else, and is not taken over.
const OUR_NAMES: [&str; 7] =
    ["genesis.json", "faucet.key", "validator-", "store", "proxy", "index.sqlite", "queue.sqlite"];

/// The command that a folder is for.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Dev,
    Validator,
    Gateway,
}

impl Role {
    fn command(self) -> &'static str {
        match self {
            Self::Dev => "dev",
            Self::Validator => "validator",
            Self::Gateway => "gateway",
        }
    }
}

/// What has become of the validators' stores in a folder.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// No vote can have left them, so they may be created.
    New,
    /// Votes may have left them, so nothing can stand in for them.
    Used,
    /// The key has signed a vote that the store does not remember.
    Stale,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Label {
    format: u32,
    role: Role,
    stage: Stage,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    network: Option<Digest>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    validator: Option<Address>,
}

/// A data folder that no other process can open while this value lives.
pub struct Folder {
    path: PathBuf,
    label: Label,
    _lock: File,
}

impl Folder {
    /// Whether the folder has been opened before.
    pub fn exists(path: &Path) -> anyhow::Result<bool> {
        path.join(LABEL_FILE).try_exists().with_context(|| format!("cannot look into the folder {}", path.display()))
    }

    /// Takes hold of a folder, creating it if need be.
    pub fn open(path: &Path, role: Role) -> anyhow::Result<Self> {
        let open = || {
            files::create_folder(path)?;
            if !Self::exists(path)? {
                ensure_unclaimed(path)?;
            }
            let lock = lock(&path.join(LOCK_FILE))?;
            let is_new = !Self::exists(path)?;
            let blank = Label { format: FORMAT, role, stage: Stage::New, network: None, validator: None };
            let label = if is_new { blank } else { read_label(&path.join(LABEL_FILE))? };
            ensure!(label.role == role, "it belongs to `fastset {}`: choose another folder", label.role.command());
            let folder = Self { path: path.to_owned(), label, _lock: lock };
            if is_new {
                folder.save()?;
            }
            anyhow::Ok(folder)
        };
        open().with_context(|| format!("cannot use the data folder {}", path.display()))
    }

    /// Takes hold of a folder of this network, whatever it is for, and writes no label.
    pub fn open_as_it_is(path: &Path, network: &Network) -> anyhow::Result<Self> {
        ensure!(Self::exists(path)?, "{} is not a data folder", path.display());
        let open = || {
            let lock = lock(&path.join(LOCK_FILE))?;
            anyhow::Ok(Self { path: path.to_owned(), label: read_label(&path.join(LABEL_FILE))?, _lock: lock })
        };
        let mut folder = open().with_context(|| format!("cannot use the data folder {}", path.display()))?;
        ensure!(folder.has_network(), "the data folder {} has never been used", path.display());
        folder.tie(network, None).map(|()| folder)
    }

    pub fn role(&self) -> Role {
        self.label.role
    }

    /// The validator whose votes it holds, if it is a validator's.
    pub fn validator(&self) -> Option<Address> {
        self.label.validator
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn stage(&self) -> Stage {
        self.label.stage
    }

    pub fn has_network(&self) -> bool {
        self.label.network.is_some()
    }

    /// Ties a new folder to a network and a validator's key, or checks that an old one is tied to them.
    pub fn tie(&mut self, network: &Network, validator: Option<Address>) -> anyhow::Result<()> {
        let (path, id) = (self.path.display(), network.id());
        let Some(stored) = self.label.network else {
            (self.label.network, self.label.validator) = (Some(id), validator);
            return self.save();
        };
        ensure!(
            stored == id,
            "the data folder {path} is from another genesis: it holds the network {stored}, and this genesis is \
             {id}. Put back the genesis file that it was made with, or choose another folder"
        );
        if let Some((stored, given)) = self.label.validator.zip(validator).filter(|(stored, given)| stored != given) {
            bail!("the data folder {path} holds the votes of the validator {stored}, and this key is {given}");
        }
        Ok(())
    }

    /// Records a stage durably.
    pub fn reach(&mut self, stage: Stage) -> anyhow::Result<()> {
        if std::mem::replace(&mut self.label.stage, stage) == stage { Ok(()) } else { self.save() }
    }

    fn save(&self) -> anyhow::Result<()> {
        let (label, draft) = (self.path.join(LABEL_FILE), self.path.join(LABEL_FILE).with_extension("new"));
        let write = || {
            let mut file = File::create(&draft)?;
            writeln!(file, "{}", serde_json::to_string_pretty(&self.label)?)?;
            file.sync_all()?;
            fs::rename(&draft, &label)?;
            files::sync_folder(&self.path)
        };
        write().with_context(|| format!("cannot write {}", label.display()))
    }
}

fn ensure_unclaimed(path: &Path) -> anyhow::Result<()> {
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let is_ours = |ours: &&str| name == *ours || (ours.ends_with('-') && name.starts_with(ours));
        ensure!(
            !OUR_NAMES.iter().any(is_ours),
            "it holds {name} but no {LABEL_FILE}, so it is not a data folder: choose an empty one"
        );
    }
    Ok(())
}

/// The operating system frees the lock when the process ends, however it ends.
fn lock(path: &Path) -> anyhow::Result<File> {
    let file = File::options().create(true).truncate(false).write(true).open(path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => bail!("another process is using it: stop that one, or choose another folder"),
        Err(TryLockError::Error(error)) => Err(error).context("it cannot be locked"),
    }
}

fn read_label(path: &Path) -> anyhow::Result<Label> {
    #[derive(Deserialize)]
    struct Head {
        format: u32,
    }
    let text = files::read_text(path, MAX_LABEL_BYTES)?;
    let damaged = || format!("{} is damaged", path.display());
    let Head { format } = serde_json::from_str(&text).with_context(damaged)?;
    ensure!(
        format <= FORMAT,
        "it has the newer format {format}, and this release reads format {FORMAT}: upgrade fastset"
    );
    serde_json::from_str(&text).with_context(damaged)
}
