//! Finding a message wherever it is: with the proxy, with another gateway, or in the queue.

use std::time::Duration;

use fastset_index::{Parked, ParkedState};
use fastset_models::{Receipt, Status, ValidatorRefusal};
use fastset_protocol::{Address, Digest, Message};
use fastset_proxy::{Progress, Until};
use fastset_validator::{Ledger, Refusal};

use super::is_seen_through;
use crate::{
    Gateway, convert,
    history::{self, Holder},
    now_ms,
    reply::{Failure, Result},
};

/// What the gateway knows of a message.
#[expect(clippy::large_enum_variant, reason = "the large one is the common one, and is only ever moved")]
pub(crate) enum Known {
    Forwarded(Progress),
    /// It holds its lane in the shared database, and this gateway's proxy does not have it.
    Reserved(Box<Message>),
    Parked(Box<Parked>),
}

impl Known {
    pub fn into_receipt(self, with_message: bool, with_certificate: bool) -> Receipt {
        let receipt = match self {
            Self::Forwarded(progress) => Receipt {
                message: with_message.then(|| progress.message().clone()),
                certificate: with_certificate.then(|| progress.certificate()).flatten(),
                ..forwarded(progress)
            },
            Self::Reserved(message) => reserved(*message),
            Self::Parked(parked) => convert::parked(*parked),
        };
        Receipt { message: receipt.message.filter(|_| with_message), ..receipt }
    }

    /// The refusals of a message in flight, in the API's form.
    pub fn refusals(refusals: Vec<(Address, Refusal)>) -> Vec<ValidatorRefusal> {
        let convert = |(validator, refusal)| ValidatorRefusal { validator, problem: *Failure::from(refusal).0 };
        refusals.into_iter().map(convert).collect()
    }
}

fn reserved(message: Message) -> Receipt {
    let receipt = Receipt::new(message.id(), Status::Pending);
    Receipt { message: Some(message), ..receipt }
}

fn forwarded(progress: Progress) -> Receipt {
    use fastset_proxy::Status as Stage;
    let status = match (&progress.entry, progress.status) {
        (Some(entry), _) => return convert::applied(entry),
        (None, Stage::Pending) => Status::Pending,
        (None, Stage::Stalled) => Status::Stalled,
        (None, Stage::Superseded) => return Receipt::new(progress.id, Status::Superseded),
        (None, Stage::Certified | Stage::Settled | Stage::Skipped) => {
            return Receipt::new(progress.id, Status::Certified);
        }
    };
    let voters = progress.votes().iter().map(|vote| vote.validator).collect();
    Receipt { voters, refusals: Known::refusals(progress.refusals), ..Receipt::new(progress.id, status) }
}

/// Whether the nonce that a message was signed for is used, by it or by another.
pub(super) fn is_past(ledger: &Ledger, account: &Address, nonce: u64) -> Result<bool> {
    Ok(ledger.account(account)?.nonce > nonce)
}

impl Gateway {
    /// What the proxy knows of a message, once it has got as far as `until` or the wait is over.
    pub(crate) async fn progress(&self, id: Digest, until: Until, wait: Duration) -> Result<Option<Progress>> {
        if let Some(progress) = self.stop.run_until_cancelled(self.proxy.progress(id, until, wait)).await {
            return Ok(progress?);
        }
        Ok(self.proxy.progress(id, until, Duration::ZERO).await?)
    }

    pub(super) async fn in_proxy(&self, id: Digest) -> Result<Option<Progress>> {
        Ok(self.proxy.progress(id, Until::Settled, Duration::ZERO).await?)
    }

    /// Looks in the order in which a message moves, so that one that moves meanwhile is still found.
    pub(crate) async fn find(&self, id: Digest) -> Result<Known> {
        if let Some(applied) = self.in_proxy(id).await?.filter(|progress| progress.entry.is_some()) {
            return Ok(applied.into());
        }
        let elsewhere = async {
            let parked = self.queue.get(&id, now_ms()).await?;
            let flight = match self.queue.flights() {
                Some(flights) => flights.get(&id).await?.filter(is_seen_through),
                None => None,
            };
            // A flight is worth telling of even by a gateway that cannot catch up.
            self.level().await.or_else(|behind| flight.as_ref().map(drop).ok_or(behind)).map(|()| (parked, flight))
        };
        let elsewhere = elsewhere.await;
        // Taken before the proxy is asked: if the nonce is used here and the proxy lacks the message, another has it.
        let ledger = self.proxy.ledger();
        if let Some(progress) = self.in_proxy(id).await? {
            return Ok(progress.into());
        }
        match elsewhere? {
            (_, Some(flight)) if !is_past(&ledger, &flight.account, flight.nonce)? => {
                Ok(Known::Reserved(flight.submission.message.into()))
            }
            (Some(mut parked), _) => {
                let Message { account, nonce, .. } = parked.submission.message;
                match history::holder(&ledger, (account, nonce))? {
                    Holder::Open => {}
                    Holder::Known(holder) if holder != id => parked.state = ParkedState::Superseded,
                    // The queue was told so while the other message was known.
                    Holder::Unknown if parked.state == ParkedState::Superseded => {}
                    Holder::Known(_) | Holder::Unknown => return Err(history::pruned_nonce(&ledger, nonce)?),
                }
                Ok(Known::Parked(parked.into()))
            }
            (None, _) => {
                self.check_joined()?;
                Err(history::unknown_id(&self.proxy.ledger())?)
            }
        }
    }

    /// Those of the queue's messages that have not been forwarded or superseded since it was last tended.
    pub(crate) async fn still_awaiting(&self, listed: Vec<Parked>) -> Result<Vec<Parked>> {
        let ledger = self.ledger().await?;
        let mut awaiting = Vec::new();
        for parked in listed {
            let Message { account, nonce, .. } = &parked.submission.message;
            if !is_past(&ledger, account, *nonce)? {
                awaiting.push(parked);
            }
        }
        drop(ledger);
        let forwarded =
            futures_util::future::try_join_all(awaiting.iter().map(|parked| self.in_proxy(parked.id))).await?;
        Ok(awaiting.into_iter().zip(forwarded).filter(|(_, known)| known.is_none()).map(|(parked, _)| parked).collect())
    }
}
