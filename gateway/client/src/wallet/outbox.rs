//! What the wallet remembers of one lane: its last certificate, and the message signed for its next nonce.

use std::path::{Path, PathBuf};

use fastset_protocol::{Address, Certificate, Digest, Message, Submission};
use serde::{Deserialize, Serialize};

use super::{Error, files};

/// A lane's file, held under its lock.
#[derive(Debug)]
pub(super) struct Outbox {
    path: PathBuf,
    record: Record,
    is_dirty: bool,
    _lock: files::Lock,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Record {
    /// It proves which nonce is next.
    certificate: Option<Certificate>,
    saved: Option<Saved>,
}

/// A message whose signature may have left the wallet, and whose nonce has no known certificate.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Saved {
    pub submission: Submission,
    pub stage: Stage,
}

/// What a gateway last said of a saved message. It decides what is tried next, and never what is safe to sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    /// It is to be sent until it is final.
    Sending,
    Awaiting,
    /// It was refused or has expired, so it is to be withdrawn.
    Dropped,
}

impl Saved {
    pub fn message(&self) -> &Message {
        &self.submission.message
    }

    pub fn id(&self) -> Digest {
        self.message().id()
    }

    pub fn round(&self) -> u32 {
        self.submission.retry.as_ref().map_or(0, |retry| retry.round)
    }
}

impl Outbox {
    pub async fn open(folder: &Path, account: &Address) -> Result<Self, Error> {
        let lock = files::Lock::wait(&folder.join(format!("{account}.lock"))).await?;
        let path = folder.join(format!("{account}.json"));
        Ok(Self { record: files::read(&path)?.unwrap_or_default(), path, is_dirty: false, _lock: lock })
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        self.record.certificate.as_ref()
    }

    pub fn next_nonce(&self) -> u64 {
        self.certificate().map_or(0, |certificate| certificate.message.nonce.saturating_add(1))
    }

    pub fn saved(&self) -> Option<&Saved> {
        self.record.saved.as_ref()
    }

    /// Puts a message on disk. It must not be sent unless this succeeds.
    pub fn save(&mut self, submission: Submission, stage: Stage) -> Result<(), Error> {
        let record = Record { certificate: self.record.certificate.clone(), saved: Some(Saved { submission, stage }) };
        files::write(&self.path, &record)?;
        (self.record, self.is_dirty) = (record, false);
        Ok(())
    }

    /// Notes a checked certificate, which ends any saved message. It reaches the disk with the next save or on
    /// drop, so a caller that dies before it has told anyone finds the message again, and does not pay twice.
    pub fn advance(&mut self, certificate: Certificate) {
        (self.record, self.is_dirty) = (Record { certificate: Some(certificate), saved: None }, true);
    }

    /// Forgets the lane, keeping a copy beside its file.
    pub fn forget(&mut self) -> Result<(), Error> {
        files::write(&self.path.with_extension("forgotten"), &self.record)?;
        files::write(&self.path, &Record::default())?;
        (self.record, self.is_dirty) = (Record::default(), false);
        Ok(())
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        if self.is_dirty && !std::thread::panicking() {
            // A failure leaves the older record, from which the next use learns the same again.
            let _ = files::write(&self.path, &self.record);
        }
    }
}
