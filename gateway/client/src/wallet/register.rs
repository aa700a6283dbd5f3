//! Which message each order key stands for.
//!
//! A key has one small file, named by the key's hash, so a look-up reads nothing else. The file names a message and
//! never its outcome. That is read from the evidence for its nonce, whichever process finished it.
//!
//! Evidence can be pruned, so a message that was seen to settle also leaves an empty file, named by its id, if it has
//! a key or was finished by a later command. Nothing follows from the lack of one.
//!
//! A key's file and a lane's cannot change in one step. So a key is *reserved*, then the message is saved in its lane,
//! then the key is *bound*, and only then is the message sent.

use std::path::PathBuf;

use fastset_protocol::{Address, Digest, Message};
use serde::{Deserialize, Serialize};

use super::{Error, OrderKey, Wallet, files};

const FORMAT: u64 = 1;

/// The order keys of one network.
#[derive(Debug)]
pub(super) struct Register {
    folder: PathBuf,
    settled_folder: PathBuf,
    network: Digest,
}

/// The message that a key stands for.
pub(super) struct Registered {
    pub message: Message,
    /// If not, the process stopped halfway, and the message may never have reached its lane.
    pub is_bound: bool,
}

/// A key's file. The claims are left out: they come with the order, and the id shows whether they are the same.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    key: String,
    id: Digest,
    account: Address,
    nonce: u64,
    time: u64,
    bound: bool,
}

impl files::Stored for Record {
    const NEWEST_FORMAT: u64 = FORMAT;
}

impl Record {
    fn reserved(key: &OrderKey, message: &Message) -> Self {
        let Message { account, nonce, time, .. } = *message;
        Self { key: key.as_str().to_owned(), id: message.id(), account, nonce, time, bound: false }
    }
}

impl Register {
    pub fn new(wallet: &Wallet, network: Digest) -> Self {
        let parent = wallet.network_folder(&network);
        Self { folder: parent.join("orders"), settled_folder: parent.join("settled"), network }
    }

    /// The id of the message that a key stands for, whatever its order was.
    pub fn id(&self, key: &OrderKey) -> Result<Option<Digest>, Error> {
        Ok(files::read::<Record>(&self.path(key))?.map(|record| record.id))
    }

    /// The message that a key stands for. It is an error if that is from another account or has other claims.
    pub fn find(&self, key: &OrderKey, account: Address, claims: &str) -> Result<Option<Registered>, Error> {
        let Some(Record { id, nonce, time, bound, .. }) = files::read(&self.path(key))? else { return Ok(None) };
        let message = Message { network: self.network, account, nonce, time, claims: claims.to_owned() };
        if message.id() != id {
            return Err(Error::OrderKeyTaken { key: key.clone(), id });
        }
        Ok(Some(Registered { message, is_bound: bound }))
    }

    /// Takes a key for a message. The caller holds the lane's lock, and knows that no earlier message of the key can
    /// settle. Another lane may want the key at the same moment, so the file is made only if there is none.
    pub fn reserve(&self, key: &OrderKey, message: &Message) -> Result<(), Error> {
        let record = Record::reserved(key, message);
        if files::create(&self.path(key), &record)? {
            return Ok(());
        }
        self.find(key, message.account, &message.claims)?;
        files::write(&self.path(key), &record)
    }

    /// Makes a reserved key stand for its message for good.
    pub fn bind(&self, key: &OrderKey, message: &Message) -> Result<(), Error> {
        files::write(&self.path(key), &Record { bound: true, ..Record::reserved(key, message) })
    }

    /// Notes that a key's message has settled. If that fails, only evidence can tell later, so it is no error.
    pub fn note_settled(&self, id: &Digest) {
        let _ = files::touch(&self.settled_path(id));
    }

    pub fn was_seen_to_settle(&self, id: &Digest) -> bool {
        self.settled_path(id).is_file()
    }

    fn settled_path(&self, id: &Digest) -> PathBuf {
        let name = id.to_string();
        self.settled_folder.join(&name[..2]).join(name)
    }

    /// The files are spread over 256 folders, as some file systems search a folder from end to end.
    fn path(&self, key: &OrderKey) -> PathBuf {
        let hash = Digest::of(key.as_str().as_bytes()).to_string();
        self.folder.join(&hash[..2]).join(format!("{hash}.json"))
    }
}
