//! Sending a saved message until its nonce is shown to be used.

use std::time::Duration;

use fastset_models::{Code, Receipt, Status};
use fastset_protocol::Message;
use tokio::time::{Instant, sleep_until};

use super::{
    Error, Lane,
    evidence::Evidence,
    outbox::{Saved, Stage},
    session::waiting,
};
use crate::error::Backoff;

const MAX_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);
/// The longest of one request's waits, so that a stalled message is noticed soon.
pub(super) const POLL_WAIT: Duration = Duration::from_secs(5);

impl Lane {
    /// Sends the saved message until it is final, needs something else, or the deadline passes.
    pub(super) async fn deliver(&mut self, deadline: Instant) -> Result<Receipt, Error> {
        self.outbox.flush()?;
        let saved = self.outbox.saved().cloned().expect("only a saved message is delivered");
        let id = saved.id();
        let mut backoff = Backoff::default();
        let mut last = None;
        loop {
            let asked = match self.attempt(&saved, deadline).await {
                Ok(receipt) if receipt.status != Status::Pending => return Ok(receipt),
                Ok(receipt) => last.replace(receipt).and(None),
                Err(Error::Client(source)) if !source.is_transient() => return Err(Error::Undelivered { id, source }),
                Err(Error::Client(source)) if Instant::now() >= deadline => {
                    return last.ok_or(Error::Undelivered { id, source });
                }
                Err(Error::Client(error)) => error.retry_after(),
                Err(other) => return Err(other),
            };
            if let Some(receipt) = last.take_if(|_| Instant::now() >= deadline) {
                return Ok(receipt);
            }
            sleep_until(deadline.min(Instant::now() + backoff.next(asked))).await;
        }
    }

    /// Delivers a message that was saved some time ago. Another copy of the key may have used its nonce since, and
    /// sending it then could split the votes. In a later round, earlier votes for others are no obstacle.
    pub(super) async fn deliver_again(&mut self, deadline: Instant) -> Result<Receipt, Error> {
        if let Some(saved) = self.outbox.saved().filter(|saved| saved.round() == 0)
            && self.is_overtaken(saved.message()).await
        {
            return Err(Error::Occupied { account: self.account, nonce: saved.message().nonce });
        }
        self.deliver(deadline).await
    }

    async fn attempt(&mut self, saved: &Saved, deadline: Instant) -> Result<Receipt, Error> {
        let id = saved.id();
        let nonce = saved.message().nonce;
        let wait = deadline.saturating_duration_since(Instant::now()).min(POLL_WAIT);
        let receipt = match self.session.client().submit(&saved.submission, &waiting(wait)).await {
            Ok(receipt) => match self.session.confirm(&id, receipt).await {
                Err(error) if error.is_pruned() => return self.conclude().await?.ok_or(error),
                confirmed => confirmed?,
            },
            // This is no refusal: the message may have settled long ago.
            Err(error) if error.code() == Some(Code::Pruned) => return self.conclude().await?.ok_or(error.into()),
            Err(crate::Error::Problem(problem)) if problem.code == Code::WrongNonce => {
                return self.conclude().await?.ok_or(match problem.expected_nonce {
                    Some(found) if found < nonce => Error::Behind { account: self.account, found, proved: nonce },
                    _ => unproved_rival(nonce),
                });
            }
            Err(crate::Error::Problem(source)) if !crate::Error::Problem(source.clone()).is_transient() => {
                self.outbox.save(saved.submission.clone(), Stage::Dropped)?;
                return Err(Error::Refused { id, source });
            }
            Err(error) => return Err(error.into()),
        };
        let stage = match receipt.status {
            Status::Superseded => return self.conclude().await?.ok_or_else(|| unproved_rival(nonce)),
            Status::AwaitingVerifiers => Stage::Awaiting,
            Status::Expired => Stage::Dropped,
            _ => Stage::Sending,
        };
        if let Some(certificate) = &receipt.certificate {
            self.outbox.advance(Evidence::Certificate(certificate.clone()));
        } else if self.outbox.saved().is_some_and(|saved| saved.stage != stage) {
            self.outbox.save(saved.submission.clone(), stage)?;
        }
        Ok(Receipt { message: Some(saved.message().clone()), ..receipt })
    }

    /// If the saved message's nonce is shown to be used, ends the message and says how it ended.
    ///
    /// It is ended after [`Error::OutcomeUnknown`] too: sending it again could change nothing.
    pub(super) async fn conclude(&mut self) -> Result<Option<Receipt>, Error> {
        let Some(message) = self.unfinished().cloned() else { return Ok(None) };
        let Some(evidence) = self.session.evidence_at(&self.account, message.nonce).await? else {
            return Ok(None);
        };
        let winner = evidence.winner_of(message.nonce);
        if let Some(id) = winner.filter(|id| *id != message.id() && self.outbox.is_withdrawn(id)) {
            // Another copy of the key has signed it again, and the user must hear that it is paid after all.
            self.earlier = Some(self.adopt(evidence).await);
            return Err(Error::TooLate(id));
        }
        let outcome = self.session.outcome_of(&message, &evidence).await;
        if winner.is_none() {
            self.unknown = Some(message);
        }
        self.outbox.advance(evidence);
        outcome.map(Some)
    }

    /// Moves past the last message that the evidence shows, and gives its receipt.
    pub(super) async fn adopt(&mut self, evidence: Evidence) -> Receipt {
        let receipt = self.session.last_receipt(&evidence).await;
        self.outbox.advance(evidence);
        receipt
    }
}

pub(super) fn deadline_in(wait: Duration) -> Instant {
    Instant::now() + wait.min(MAX_WAIT)
}

pub(super) fn superseded(message: &Message) -> Receipt {
    Receipt { message: Some(message.clone()), ..Receipt::new(message.id(), Status::Superseded) }
}

pub(super) fn unproved_rival(nonce: u64) -> Error {
    Error::NotBelieved(format!("it says that nonce {nonce} is used, and shows no certificate for it"))
}
