//! What the wallet remembers of one lane: what proves its next nonce, and the messages signed for that nonce.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use fastset_protocol::{Address, Certificate, Digest, Message, Report, Submission};
use serde::{Deserialize, Serialize};

use super::{
    Error,
    evidence::{Evidence, LastMessage},
    files,
};

/// A lane's file, held under its lock.
#[derive(Debug)]
pub(super) struct Outbox {
    path: PathBuf,
    record: Record,
    /// Whether the disk may lack something that `record` has.
    is_dirty: bool,
    _lock: files::Lock,
}

/// The contents of a lane's file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Record {
    /// It proves which nonce is next.
    certificate: Option<Certificate>,
    /// What a checkpoint has shown in place of that certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    checkpointed: Option<LastMessage>,
    saved: Option<Saved>,
    /// The messages for the next nonce that were ruled out, and must never be signed for again.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    withdrawn: BTreeSet<Digest>,
}

impl files::Stored for Record {
    const NEWEST_FORMAT: u64 = 3;

    /// Format 2 adds `withdrawn`. A release that does not know it could pay a withdrawn message, so it is kept from
    /// the lane for just as long as there is one.
    ///
    /// Format 3 adds `checkpointed`. A release that does not know it would take a used nonce for the next, so it is
    /// kept from the lane until there is a certificate again.
    fn format(&self) -> u64 {
        if self.checkpointed.is_some() {
            3
        } else if self.withdrawn.is_empty() {
            1
        } else {
            2
        }
    }
}

impl Record {
    /// What proves the next nonce, unless that is 0.
    pub fn evidence(&self) -> Option<Evidence> {
        self.certificate.clone().map(Evidence::Certificate).or(self.checkpointed.map(Evidence::Checkpoint))
    }

    pub fn unfinished(&self) -> Option<&Message> {
        self.saved.as_ref().map(Saved::message)
    }
}

/// A message whose signature may have left the wallet, and whose nonce is not known to be used.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
        self.submission.round()
    }

    /// The reports that exclude every other message from the rounds before this one's.
    pub fn reports(&self) -> &[Report] {
        self.submission.retry.as_ref().map_or(&[], |retry| &retry.reports)
    }

    /// The other messages that those reports name.
    fn excluded(&self) -> impl Iterator<Item = Digest> {
        let own = self.id();
        self.reports().iter().flat_map(|report| &report.votes).map(|vote| vote.id).filter(move |id| *id != own)
    }
}

impl Outbox {
    pub async fn open(folder: &Path, account: &Address) -> Result<Self, Error> {
        let lock = files::Lock::wait(&folder.join(format!("{account}.lock"))).await?;
        let path = folder.join(format!("{account}.json"));
        let mut record: Record = files::read(&path)?.unwrap_or_default();
        if let Some(saved) = &record.saved {
            // Its writer may have died before it synced the folder, and this process may send the message.
            files::sync_folder(folder).map_err(files::failed(folder))?;
            // In format 1, only the reports tell what a retry has withdrawn.
            record.withdrawn.extend(saved.excluded());
        }
        Ok(Self { path, record, is_dirty: false, _lock: lock })
    }

    /// Reads a lane's file without waiting for the lock.
    pub fn peek(path: &Path) -> Result<Option<Record>, Error> {
        files::read(path)
    }

    pub fn evidence(&self) -> Option<Evidence> {
        self.record.evidence()
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        self.record.certificate.as_ref()
    }

    pub fn next_nonce(&self) -> u64 {
        let certified = self.certificate().map(|certificate| certificate.message.nonce);
        let checkpointed = self.record.checkpointed.map(|last| last.nonce);
        certified.or(checkpointed).map_or(0, |last_nonce| last_nonce.saturating_add(1))
    }

    pub fn saved(&self) -> Option<&Saved> {
        self.record.saved.as_ref()
    }

    pub fn is_withdrawn(&self, id: &Digest) -> bool {
        self.record.withdrawn.contains(id)
    }

    /// Puts a message on disk. In the same step, the message that it replaces and any that its reports rule out are
    /// withdrawn for good.
    pub fn save(&mut self, submission: Submission, stage: Stage) -> Result<(), Error> {
        let saved = Saved { submission, stage };
        let replaced = self.saved().map(Saved::id).filter(|id| *id != saved.id());
        let mut withdrawn = self.record.withdrawn.clone();
        withdrawn.extend(saved.excluded().chain(replaced));
        let record = Record { saved: Some(saved), withdrawn, ..self.record.clone() };
        let written = files::write(&self.path, &record);
        // A write can fail once the file has been replaced, and then the next process will send the message.
        let is_unchanged = || files::read::<Record>(&self.path).is_ok_and(|found| found.as_ref() != Some(&record));
        if written.is_ok() || !is_unchanged() {
            self.record = record;
            self.is_dirty = written.is_err();
        }
        written
    }

    /// Makes sure that the disk has the saved message. It must not be sent unless this succeeds.
    pub fn flush(&mut self) -> Result<(), Error> {
        if self.is_dirty {
            files::write(&self.path, &self.record)?;
            self.is_dirty = false;
        }
        Ok(())
    }

    /// Notes that the next nonce is used, which ends any saved message. It reaches the disk with the next save or on
    /// drop, so a caller that dies before it has told anyone finds the message again, and does not pay twice.
    pub fn advance(&mut self, evidence: Evidence) {
        self.record = match evidence {
            Evidence::Certificate(certificate) => Record { certificate: Some(certificate), ..Record::default() },
            Evidence::Checkpoint(last) => Record { checkpointed: Some(last), ..Record::default() },
        };
        self.is_dirty = true;
    }

    /// Forgets the lane, keeping a copy beside its file.
    pub fn forget(&mut self) -> Result<(), Error> {
        files::write(&self.path.with_extension("forgotten"), &self.record)?;
        files::write(&self.path, &Record::default())?;
        self.record = Record::default();
        self.is_dirty = false;
        Ok(())
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // A failure leaves the older record, from which the next use learns the same again.
            let _ = self.flush();
        }
    }
}
