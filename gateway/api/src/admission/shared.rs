//! Gateways that share a database forward a message only once its lane is reserved for it there.

use std::{sync::Arc, time::Duration};

use fastset_index::{Flight, Flights, MAX_PAGE_ITEMS, Reservation};
use fastset_models::Code;
use fastset_protocol::{Digest, Message, Submission};
use fastset_validator::Code as Cause;
use futures_util::future::join_all;

use super::{Known, Terms, is_seen_through, lookup::is_past};
use crate::{
    Gateway, now_ms,
    reply::{Failure, Result},
};

/// A flight this old may be a dead gateway's. Sending it from two gateways does no harm.
const ADOPT_AFTER: Duration = Duration::from_secs(2);

/// Why a message is not refused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Checked {
    Passed,
    /// This gateway would not send this copy of it, but another gateway has it in flight.
    Reserved,
}

impl Gateway {
    /// The proxy's checks, with nothing sent. A refused sender gives its message up, so a refusal stands only if
    /// no other gateway holds that nonce, and none has settled anything that this one lacks.
    pub(crate) async fn check(&self, submission: &Submission) -> Result<Checked> {
        let height = *self.proxy.height().borrow();
        let Err(refusal) = self.proxy.check(submission.clone()).await else { return Ok(Checked::Passed) };
        let Message { account, nonce, .. } = &submission.message;
        // A proxy that knows itself to be behind says only that it is busy, and the database may know more.
        let is_doubtful = refusal.depends_on_state(*nonce)
            || matches!(refusal.code, Cause::BadTime | Cause::MissingVerifiers | Cause::Overloaded);
        if !is_doubtful || !self.index.is_shared() {
            return Err(refusal.into());
        }
        match self.holder(submission).await? {
            Some(_) if is_past(&self.proxy.ledger(), account, *nonce)? => {}
            Some(held) if held.id != submission.message.id() => return Err(conflict(held.id)),
            Some(held) if is_seen_through(&held) => return Ok(Checked::Reserved),
            _ if refusal.code == Cause::Overloaded => return Err(refusal.into()),
            _ => {}
        }
        self.level().await?;
        if *self.proxy.height().borrow() == height {
            return Err(refusal.into());
        }
        Ok(self.proxy.check(submission.clone()).await.map(|()| Checked::Passed)?)
    }

    pub(super) async fn forward_shared(
        &self,
        flights: &Flights,
        submission: Submission,
        terms: Terms,
    ) -> Result<Known> {
        if self.check(&submission).await? == Checked::Reserved {
            return Ok(Known::Reserved(submission.message.into()));
        }
        let message = &submission.message;
        // With its nonce used, a message passes the check only as a repeat, of which nothing is forwarded.
        if !is_past(&self.proxy.ledger(), &message.account, message.nonce)?
            && !self.is_unrun_repeat(&submission).await?
        {
            match flights.reserve(&submission, now_ms()).await? {
                Reservation::Granted => return Ok(self.forward_reserved(submission, terms).await),
                Reservation::Rival { id, nonce, .. } => {
                    // If a later nonce holds the lane, this message may have settled, and only the log can tell.
                    self.level().await.map_err(|behind| if nonce == message.nonce { conflict(id) } else { behind })?;
                    self.check(&submission).await?;
                    if let Some(progress) = self.in_proxy(message.id()).await? {
                        return Ok(progress.into());
                    }
                    // Another gateway may have this very message in flight, in a later round.
                    let is_itself = |held: &Flight| held.id == message.id() && is_seen_through(held);
                    let held = self.holder(&submission).await?.filter(is_itself).ok_or_else(|| conflict(id))?;
                    return Ok(Known::Reserved(held.submission.message.into()));
                }
            }
        }
        Ok(self.proxy.submit(submission, terms.wait()).await?.into())
    }

    /// The proxy passes a repeat of its own flight without running it. Such a copy may have useless verifiers or
    /// reports in place of the needed ones, so it must not replace the copy that other gateways would adopt.
    async fn is_unrun_repeat(&self, submission: &Submission) -> Result<bool> {
        if submission.verifiers.is_empty() && submission.retry.is_none() {
            return Ok(false);
        }
        let own = self.proxy.flight(submission.message.account).await?;
        Ok(own.is_some_and(|own| own.id == submission.message.id() && own.round() >= submission.round()))
    }

    /// Once reserved, a message is pending whatever this proxy says, as any gateway may adopt it.
    async fn forward_reserved(&self, submission: Submission, terms: Terms) -> Known {
        let message = Box::new(submission.message.clone());
        self.proxy.submit(submission, terms.wait()).await.map_or(Known::Reserved(message), Known::from)
    }

    /// Refuses a message whose nonce and round another gateway has reserved for a rival.
    pub(super) async fn check_no_shared_rival(&self, submission: &Submission) -> Result<()> {
        let rival = self.holder(submission).await?.filter(|held| held.id != submission.message.id());
        rival.map_or(Ok(()), |rival| Err(conflict(rival.id)))
    }

    /// The message for which the database has reserved this one's nonce and round.
    async fn holder(&self, submission: &Submission) -> Result<Option<Flight>> {
        let Some(flights) = self.queue.flights() else { return Ok(None) };
        let message = &submission.message;
        let holds = |held: &Flight| held.nonce == message.nonce && held.round >= submission.round();
        Ok(flights.of_lane(&message.account).await?.filter(holds))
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

pub(super) fn conflict(rival: Digest) -> Failure {
    Failure::new(
        Code::Conflict,
        format!("{rival} holds this lane: see it settle or close its round, and never sign a rival"),
    )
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
