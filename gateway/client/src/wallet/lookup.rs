//! Finding out what became of an earlier message. Where the gateway has pruned it, the wallet's files may tell.

use std::time::Duration;

use fastset_models::{Code, Receipt, Status};
use fastset_protocol::{Digest, Message};

use super::{Error, Lane, Session, evidence::Evidence, outbox::Outbox, register::Register};

impl Lane {
    /// How a message that is no longer saved has ended, unless the gateway says that its nonce is unused.
    pub(super) async fn outcome_of_earlier(&self, message: &Message) -> Result<Option<Receipt>, Error> {
        let id = message.id();
        let told = self.session.evidence_at(&self.account, message.nonce).await;
        let is_pruned = matches!(told, Ok(Some(Evidence::Checkpoint(_))) | Err(Error::Unproved { .. }));
        let evidence = match self.outbox.evidence() {
            Some(own) if is_pruned && own.winner_of(message.nonce).is_some() => own,
            _ if is_pruned && self.register.was_seen_to_settle(&id) => {
                return Ok(Some(Receipt { message: Some(message.clone()), ..Receipt::new(id, Status::Settled) }));
            }
            _ => match told? {
                Some(evidence) => evidence,
                None => return Ok(None),
            },
        };
        self.session.outcome_of(message, &evidence).await.map(Some)
    }
}

impl Session {
    /// A message's receipt, held to its word as by [`Session::confirm`], once it is final or `wait` has passed.
    ///
    /// If the gateway answers `pruned`, the wallet may still know: the message may be the last or the unfinished one of
    /// a lane, or an order with a key that it saw settle. Such a receipt may lack a certificate. Otherwise the error
    /// [says so](Error::is_pruned), and the message may well have settled.
    pub async fn look_up(&self, id: &Digest, wait: Duration) -> Result<Receipt, Error> {
        let told = match self.client().receipt(id, wait).await {
            Ok(receipt) => self.confirm(id, receipt).await,
            Err(error) => Err(error.into()),
        };
        match told {
            Err(Error::Client(error)) if error.code() == Some(Code::Pruned) => {
                self.recall(id).await?.ok_or(error.into())
            }
            told => told,
        }
    }

    /// How a message has ended, if the wallet's files name it. No file is locked or changed.
    async fn recall(&self, id: &Digest) -> Result<Option<Receipt>, Error> {
        for path in self.wallet.lane_files(&self.network().id()) {
            let Ok(Some(record)) = Outbox::peek(&path) else { continue };
            if let Some(evidence) = record.evidence().filter(|evidence| evidence.last_message().id == *id) {
                return Ok(Some(self.last_receipt(&evidence).await));
            }
            if let Some(message) = record.unfinished().filter(|message| message.id() == *id) {
                let Some(evidence) = self.evidence_at(&message.account, message.nonce).await? else { return Ok(None) };
                return self.outcome_of(message, &evidence).await.map(Some);
            }
        }
        let is_settled = Register::new(&self.wallet, self.network().id()).was_seen_to_settle(id);
        Ok(is_settled.then(|| Receipt::new(*id, Status::Settled)))
    }
}
