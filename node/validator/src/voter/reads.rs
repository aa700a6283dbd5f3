//! The replies that are read off what has been committed.

use std::sync::Arc;

use fastset_protocol::{Address, Close, Report, ReportedVote};

use super::{
    Core,
    pending::{Pending, Promise},
};
use crate::{Certified, Code, Lane, MAX_SLOTS, PendingVote, Place, Refusal, Reply, StoreError, TARGET_EXCHANGE_BYTES};

/// Anyone may ask for a read, and it changes nothing. So one that fails is refused, and does not stop the validator.
pub(super) fn or_refusal(read: Result<Reply, StoreError>) -> Reply {
    read.unwrap_or_else(|error| {
        tracing::error!(%error, "a read failed");
        let detail = "the validator's store cannot be read there, and its log says why: ask another validator";
        Reply::Refused(Box::new(Refusal::new(Code::Halted, detail)))
    })
}

impl Core {
    pub(super) fn read_log(&self, from: u64, limit: usize) -> Result<Reply, StoreError> {
        Ok(Reply::Log { height: self.replica.height(), slots: self.replica.slots(from, limit.min(MAX_SLOTS))? })
    }

    pub(super) fn read_certificates(&self, places: &[Place]) -> Result<Vec<Arc<Certified>>, StoreError> {
        let (ledger, mut found, mut bytes) = (self.ledger(), Vec::new(), 0);
        for place in places.iter().take(MAX_SLOTS) {
            let certified = match ledger.position_at(&place.0, place.1)? {
                Some(position) => ledger.certified(position)?,
                None => self.replica.presettled_at(place).cloned(),
            };
            bytes += certified.as_ref().map_or(0, |certified| certified.weight_bytes());
            found.extend(certified);
            if bytes >= TARGET_EXCHANGE_BYTES {
                break;
            }
        }
        Ok(found)
    }

    pub(super) fn read_lane(&self, lane: &Address) -> Result<Lane, StoreError> {
        let account = self.replica.account(lane)?;
        let Pending { closed, votes, .. } = Pending::load(&self.replica, (*lane, account.nonce))?;
        let pending = votes.into_iter().map(|cast| {
            let vote = self.reported(cast.promise())?;
            Ok(PendingVote { signed: cast.signed, verifiers: cast.verifiers, cast: vote })
        });
        let presettled = self.replica.presettled_from((*lane, 0)).map(|certified| certified.signed.slot());
        Ok(Lane {
            nonce: account.nonce,
            balance: account.balance,
            closed,
            pending: pending.collect::<Result<_, StoreError>>()?,
            presettled: presettled.take_while(|slot| slot.account == *lane).take(MAX_SLOTS).collect(),
        })
    }

    /// The certificate if there is one. Otherwise the report, whose promise is on disk by now.
    pub(super) fn read_close(&self, close: &Close, refusal: Option<Refusal>) -> Result<Reply, StoreError> {
        let place = (close.account, close.nonce);
        if self.replica.is_decided(&place)? {
            return self.read_certificates(&[place]).map(Reply::Certificates);
        }
        if let Some(refusal) = refusal {
            return Ok(Reply::Refused(Box::new(refusal)));
        }
        let pending = Pending::load(&self.replica, place)?;
        let covered = pending.promises().filter(|promise| promise.round <= close.round);
        let votes = covered.map(|promise| self.reported(promise)).collect::<Result<_, _>>()?;
        let report = Box::new(Report::sign(&self.replica.network().id(), close, votes, &self.key));
        Ok(Reply::Closed { report, kept: pending.reports, lane: self.read_lane(&close.account)? })
    }

    fn reported(&self, promise: Promise) -> Result<ReportedVote, StoreError> {
        Ok(ReportedVote { round: promise.round, id: promise.id, vote: self.ballot(promise)?.to_vote() })
    }
}
