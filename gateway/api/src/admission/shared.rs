//! Gateways that share a database forward a message only once its lane is reserved for it there.

use std::{sync::Arc, time::Duration};

use fastset_index::{Flight, Flights, MAX_PAGE_ITEMS, Reservation};
use fastset_models::Code;
use fastset_protocol::Submission;
use futures_util::future::join_all;

use super::{Known, Terms, lookup::is_past};
use crate::{
    Gateway, now_ms,
    reply::{Failure, Result},
};

/// A flight this old may be a dead gateway's. Sending it from two gateways does no harm.
const ADOPT_AFTER: Duration = Duration::from_secs(2);

impl Gateway {
    pub(super) async fn forward_shared(
        &self,
        flights: &Flights,
        submission: Submission,
        terms: Terms,
    ) -> Result<Known> {
        self.proxy.check(submission.clone()).await?;
        let message = &submission.message;
        // With its nonce used, a message passes the check only as a repeat, of which nothing is forwarded.
        if !is_past(&self.proxy.ledger(), &message.account, message.nonce)? {
            match flights.reserve(&submission, now_ms()).await? {
                Reservation::Granted => return Ok(self.forward_reserved(submission, terms).await),
                Reservation::Rival { id, .. } => {
                    self.level().await?;
                    self.proxy.check(submission.clone()).await?;
                    return self.in_proxy(message.id()).await?.map(Known::from).ok_or_else(|| conflict(id));
                }
            }
        }
        Ok(self.proxy.submit(submission, terms.wait()).await?.into())
    }

    /// Once reserved, a message is pending whatever this proxy says, as any gateway may adopt it.
    async fn forward_reserved(&self, submission: Submission, terms: Terms) -> Known {
        let message = Box::new(submission.message.clone());
        self.proxy.submit(submission, terms.wait()).await.map_or(Known::Reserved(message), Known::from)
    }

    /// Refuses a message whose nonce and round another gateway has reserved for a rival.
    pub(crate) async fn check_no_shared_rival(&self, submission: &Submission) -> Result<()> {
        let Some(flights) = self.queue.flights() else { return Ok(()) };
        let (message, round) = (&submission.message, submission.retry.as_ref().map_or(0, |retry| retry.round));
        let is_rival = |held: &Flight| held.nonce == message.nonce && held.round >= round && held.id != message.id();
        flights.of_lane(&message.account).await?.filter(is_rival).map_or(Ok(()), |rival| Err(conflict(rival.id)))
    }

    async fn adopt(&self, flights: &Flights) -> Result<()> {
        let (reserved_before_ms, mut after) = (now_ms().saturating_sub(ADOPT_AFTER.as_millis() as u64), None);
        loop {
            let page = flights.list(after, reserved_before_ms, MAX_PAGE_ITEMS).await?;
            let Some(last) = page.last() else { return Ok(()) };
            after = Some(last.account);
            let (mut finished, mut open) = (Vec::new(), Vec::new());
            for flight in page {
                match self.proxy.ledger().account(&flight.account)?.nonce {
                    next if next > flight.nonce => finished.push((flight.account, next)),
                    _ => open.push(self.proxy.submit(flight.submission, Duration::ZERO)),
                }
            }
            for refusal in join_all(open).await.into_iter().filter_map(Result::err) {
                tracing::debug!(%refusal, "cannot adopt a flight yet");
            }
            flights.finish(&finished).await?;
        }
    }
}

fn conflict(rival: fastset_protocol::Digest) -> Failure {
    Failure::new(Code::Conflict, format!("{rival} is in flight for this lane: wait for it, and never sign a rival"))
}

/// Finishes the flights of gateways that have died.
pub(crate) async fn adopt_flights(gateway: Arc<Gateway>) {
    let Some(flights) = gateway.queue.flights() else { return };
    loop {
        if let Err(failure) = gateway.adopt(flights).await {
            tracing::debug!(problem = %failure.0, "cannot look for flights to adopt");
        }
        tokio::time::sleep(ADOPT_AFTER).await;
    }
}
