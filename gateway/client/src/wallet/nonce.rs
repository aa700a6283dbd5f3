//! Finding a lane's next nonce, and making sure that no other copy of the key has used it.
//!
//! A nonce is free only if n - f validators answer for it and none of them shows a message. Silence, a time-out or an
//! error shows nothing either way, so nothing is signed on it.

use fastset_models::{LaneState, PendingFilter, Receipt};
use fastset_protocol::Message;
use tokio::time::{Instant, sleep};

use super::{Error, Lane, Order, delivery::POLL_WAIT, session::waiting};
use crate::error::Backoff;

/// How often the validators are asked even with no time to wait. Just after a payment, some are a nonce behind.
const MIN_LOOKS: u32 = 4;

impl Lane {
    /// The order's message, for a nonce that is free, once it has passed its simulation. No message may be saved.
    pub(super) async fn prepare(&mut self, order: &Order, deadline: Instant) -> Result<Message, Error> {
        let mut patience = Patience::until(deadline);
        loop {
            let nonce = self.next_nonce().await?;
            let message = self.message(nonce, &order.claims);
            match tokio::join!(self.check_free(), self.rehearse(&message, &order.verifiers)) {
                (Ok(()), Ok(_)) => return Ok(message),
                (Err(occupied @ Error::Occupied { .. }), _) => return Err(occupied),
                (_, Err(refusal)) => return Err(refusal),
                (Err(unseen), Ok(_)) => patience.wait_out(unseen).await?,
            }
        }
    }

    /// Whether some message holds the next nonce.
    pub(super) async fn is_occupied(&self, deadline: Instant) -> Result<bool, Error> {
        let mut patience = Patience::until(deadline);
        loop {
            match self.check_free().await {
                Ok(()) => return Ok(false),
                Err(Error::Occupied { .. }) => return Ok(true),
                Err(unseen) => patience.wait_out(unseen).await?,
            }
        }
    }

    /// The lane's next nonce, proved by the certificate before it or by a checkpoint. No message may be saved.
    pub(super) async fn next_nonce(&mut self) -> Result<u64, Error> {
        let client = self.session.client();
        let account = self.account;
        let proved = self.outbox.next_nonce();
        let mut found = client.account(&account).await?.nonce;
        if let Some(certificate) = self.outbox.certificate().filter(|_| found.saturating_add(1) == proved) {
            // The gateway that made this certificate may have died before it told the validators.
            client.post_certificate(certificate, &waiting(POLL_WAIT)).await?;
            found = client.account(&account).await?.nonce;
        }
        if found > proved {
            let missing = || Error::NotBelieved(format!("it gives the nonce {found}, and no certificate before it"));
            self.outbox.advance(self.session.evidence_at(&account, found - 1).await?.ok_or_else(missing)?);
        }
        // A checkpoint may have shown more than was asked for.
        let proved = self.outbox.next_nonce();
        if found < proved {
            return Err(Error::Behind { account, found, proved });
        }
        Ok(found)
    }

    /// Succeeds only if the gateway and a quorum of validators say that nothing holds the next nonce.
    async fn check_free(&self) -> Result<(), Error> {
        let client = self.session.client();
        let account = self.account;
        let nonce = self.outbox.next_nonce();
        let flights = client.pending(&PendingFilter { account: Some(account), ..PendingFilter::default() });
        let (flights, lane) = tokio::join!(flights.page(), client.lane(&account));

        let is_rival = |flight: &Receipt| flight.message.as_ref().is_some_and(|message| message.nonce == nonce);
        if flights?.items.iter().any(is_rival) {
            return Err(Error::Occupied { account, nonce });
        }
        let lane = lane?;
        let is_here = lane.nonce == nonce;
        let is_held = lane.state != LaneState::Free && lane.silent.len() <= self.session.network().committee().faults();
        if is_here && (is_held || !lane.rivals.is_empty()) {
            return Err(Error::Occupied { account, nonce });
        }
        let committee = self.session.network().committee();
        let answered = if is_here { committee.size().saturating_sub(lane.silent.len()) } else { 0 };
        if answered < committee.quorum() {
            return Err(Error::TooFewAnswers { nonce, answered, needed: committee.quorum() });
        }
        Ok(())
    }

    /// Whether validators have voted for another message at the saved one's nonce, and none is seen to have voted for
    /// the saved one. It is signed and may be out already, so without an answer there is no reason to hold it back.
    pub(super) async fn is_overtaken(&self, saved: &Message) -> bool {
        let Ok(lane) = self.session.client().lane(&self.account).await else { return false };
        let id = saved.id();
        lane.nonce == saved.nonce && !lane.rivals.is_empty() && lane.rivals.iter().all(|rival| rival.id != id)
    }
}

/// Decides whether to ask the validators again.
struct Patience {
    deadline: Instant,
    backoff: Backoff,
    looks: u32,
}

impl Patience {
    fn until(deadline: Instant) -> Self {
        Self { deadline, backoff: Backoff::default(), looks: 0 }
    }

    /// Pauses after a look that showed nothing, or gives its error back if another is not worth making.
    async fn wait_out(&mut self, error: Error) -> Result<(), Error> {
        self.looks += 1;
        let pause = match &error {
            Error::TooFewAnswers { .. } => self.backoff.next(None),
            Error::Client(call) if call.is_transient() => self.backoff.next(call.retry_after()),
            _ => return Err(error),
        };
        let is_lag = matches!(error, Error::TooFewAnswers { .. }) && self.looks < MIN_LOOKS;
        if !is_lag && Instant::now() + pause > self.deadline {
            return Err(error);
        }
        sleep(pause).await;
        Ok(())
    }
}
