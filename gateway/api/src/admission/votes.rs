//! A client that gathers votes itself gets no more help than it asks for, but its message bars rivals like any other.

use std::time::Duration;

use fastset_index::{Flight, Flights, Reservation};
use fastset_protocol::{Address, Retry, Submission};
use fastset_proxy::{LaneView, Outlook};
use tokio::time::timeout;

use super::{
    lookup::is_past,
    shared::{Checked, conflict},
};
use crate::{Gateway, reply::Result};

/// Gateways adopt a shared flight some time after it was reserved. One reserved at this time is never adopted.
const NEVER_ADOPTED_MS: u64 = i64::MAX.unsigned_abs();
/// A lane is shown without the shared database's word if that takes longer.
const DATABASE_WAIT: Duration = Duration::from_secs(1);

/// Whether gateways see this flight through, and do not merely keep its rivals out.
pub(crate) fn is_seen_through(flight: &Flight) -> bool {
    flight.reserved_at_ms != NEVER_ADOPTED_MS
}

impl Gateway {
    /// Checks a message, and records durably that no rival may leave this gateway or any that shares its database.
    pub(crate) async fn reserve_for_votes(&self, submission: &Submission) -> Result<()> {
        // The faucet picks among its own rivals by asking validators in order. A reservation could bar the winner.
        if self.faucet.as_ref().is_some_and(|faucet| faucet.address == submission.message.account) {
            self.check(submission).await?;
            return self.check_no_shared_rival(submission).await;
        }
        if let Some(flights) = self.queue.flights() {
            let checked = self.check(submission).await?;
            self.reserve_in_database(flights, submission).await?;
            if checked == Checked::Reserved {
                return Ok(());
            }
        }
        Ok(self.proxy.reserve(submission.clone()).await?)
    }

    async fn reserve_in_database(&self, flights: &Flights, submission: &Submission) -> Result<()> {
        let message = &submission.message;
        if is_past(&self.proxy.ledger(), &message.account, message.nonce)? {
            return Ok(());
        }
        // The database keeps the longest copy of a message, so this one never displaces a copy that can be adopted.
        let retry = submission.retry.as_ref().filter(|retry| retry.round > 0);
        let bare = Submission {
            message: message.clone(),
            signature: submission.signature,
            verifiers: Vec::new(),
            retry: retry.map(|retry| Retry { reports: Vec::new(), ..*retry }),
        };
        match flights.reserve(&bare, NEVER_ADOPTED_MS).await? {
            Reservation::Granted => Ok(()),
            Reservation::Rival { id, .. } => Err(conflict(id)),
        }
    }

    /// What holds a lane's next nonce: at the validators, at this gateway, or at any that shares its database.
    pub(crate) async fn lane(&self, account: Address) -> Result<LaneView> {
        let shared = async { timeout(DATABASE_WAIT, self.queue.flights()?.of_lane(&account)).await.ok()?.ok()? };
        let (view, shared) = tokio::join!(self.proxy.lane(account), shared);
        let mut view = view?;
        if let Some(held) = shared.filter(|held| held.nonce == view.nonce) {
            if view.outlook == Outlook::Free && is_seen_through(&held) {
                view.outlook = Outlook::InProgress;
            }
            view.add_reservation(held.round);
        }
        Ok(view)
    }
}
