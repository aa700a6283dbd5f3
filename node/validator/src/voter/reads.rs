//! The replies that are read off what has been committed.

use std::sync::Arc;

use fastset_protocol::{Address, Close, Report, ReportedVote};

use super::Core;
use crate::{
    limits::{MAX_SLOTS, TARGET_EXCHANGE_BYTES},
    message::{Certified, Place},
    refusal::{Code, Refusal},
    replica::{OwnVote, Pending},
    request::{Lane, PendingVote, Reply, Request},
    store::StoreError,
};

/// Anyone may ask for a read, and it changes nothing. So one that fails is refused, and does not stop the validator.
pub(super) fn or_refusal(read: Result<Reply, StoreError>) -> Reply {
    read.unwrap_or_else(|error| {
        tracing::error!(%error, "a read failed");
        let detail = "the validator's store cannot be read there, and its log says why: ask another validator";
        Reply::Refused(Box::new(Refusal::new(Code::Halted, detail)))
    })
}

impl Core {
    /// The reply to any request but one for work. `refusal` is why a close was not made.
    pub(super) fn read(&self, request: Request, refusal: Option<Refusal>) -> Result<Reply, StoreError> {
        match request {
            Request::Close(close) => self.read_close(&close, refusal),
            Request::Log { from, .. } if from < self.replica.log_start().position => {
                Ok(Reply::Pruned(self.replica.log_start()))
            }
            Request::Log { from, limit } => {
                Ok(Reply::Log { height: self.replica.height(), slots: self.replica.slots(from, limit.min(MAX_SLOTS))? })
            }
            Request::Fetch(places) | Request::Salvage(places) => {
                self.read_certificates(&places).map(Reply::Certificates)
            }
            Request::Lane(account) => self.read_lane(&account).map(Reply::Lane),
            Request::Status => Ok(Reply::Status(self.status())),
            Request::Bulletin => Ok(Reply::Bulletin(Box::new(self.checkpointer.bulletin()))),
            Request::Piece { .. } | Request::Prove { .. } => Ok(self.library().answer(&request)),
            Request::Work(_) => unreachable!("work is answered by its exchange"),
        }
    }

    fn read_certificates(&self, places: &[Place]) -> Result<Vec<Arc<Certified>>, StoreError> {
        let ledger = self.ledger();
        let mut found = Vec::new();
        let mut bytes = 0;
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

    fn read_lane(&self, lane: &Address) -> Result<Lane, StoreError> {
        let account = self.replica.account(lane)?;
        let Pending { closed, votes, .. } = self.replica.pending((*lane, account.nonce))?.into_owned();
        let pending = votes.into_iter().map(|voted| {
            let vote = self.reported(voted.vote())?;
            Ok(PendingVote { signed: voted.signed, verifiers: voted.verifiers, cast: vote })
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
    fn read_close(&self, close: &Close, refusal: Option<Refusal>) -> Result<Reply, StoreError> {
        let place = (close.account, close.nonce);
        if self.replica.is_decided(&place)? {
            return self.read_certificates(&[place]).map(Reply::Certificates);
        }
        if let Some(refusal) = refusal {
            return Ok(Reply::Refused(Box::new(refusal)));
        }
        let pending = self.replica.pending(place)?.into_owned();
        let covered = pending.own_votes().filter(|vote| vote.round <= close.round);
        let votes = covered.map(|vote| self.reported(vote)).collect::<Result<_, _>>()?;
        let report = Box::new(Report::sign(&self.replica.network().id(), close, votes, &self.key));
        Ok(Reply::Closed { report, kept: pending.reports, lane: self.read_lane(&close.account)? })
    }

    fn reported(&self, vote: OwnVote) -> Result<ReportedVote, StoreError> {
        let lost = || StoreError::Damaged(format!("the pending vote for {} was not saved from pruning", vote.id));
        Ok(ReportedVote { round: vote.round, id: vote.id, vote: self.ballot(vote)?.ok_or_else(lost)?.to_vote() })
    }
}
