//! Admission stands before the proxy. It holds messages that lack verifiers, and keeps gateways that share a
//! database from forwarding rivals. A complete message on a gateway of its own passes straight through.

mod batch;
mod lookup;
mod shared;
mod upkeep;
mod verifiers;

use std::{sync::Arc, time::Duration};

use fastset_models::{Code, Receipt, SendOptions, Status};
use fastset_protocol::Submission;
use fastset_proxy::Progress;
use tokio::time::Instant;

pub(crate) use self::{lookup::Known, shared::adopt_flights, upkeep::tend_queue};
use crate::{
    Gateway, extract,
    reply::{Failure, Result},
};

const DEFAULT_WAIT_SECONDS: u32 = 5;

/// How a sender wants to be answered.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    deadline: Instant,
    certificates: bool,
}

impl Terms {
    pub fn new(options: &SendOptions) -> Result<Self> {
        let deadline = Instant::now() + extract::wait(options.wait, DEFAULT_WAIT_SECONDS)?;
        Ok(Self { deadline, certificates: options.certificates.unwrap_or(true) })
    }

    fn at_once() -> Self {
        Self { deadline: Instant::now(), certificates: false }
    }

    pub fn wait(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    /// The receipt for a sender, who has the message already.
    pub fn receipt(&self, known: Known) -> Receipt {
        known.into_receipt(false, self.certificates)
    }
}

impl Gateway {
    /// Refuses new work while the index is so far behind that reads would fail.
    pub(crate) fn check_lag(&self) -> Result<()> {
        if self.index.lag() > self.settings.limits.max_index_lag {
            return Err(Failure::overloaded("the index is far behind"));
        }
        Ok(())
    }

    /// Takes a submission. The work goes on even if this future is dropped: the proxy's own does, and all that has
    /// more than one step is a task of its own.
    pub(crate) async fn admit(self: &Arc<Self>, submission: Submission, terms: Terms) -> Result<Known> {
        if self.queue.flights().is_some() {
            let gateway = self.clone();
            return tokio::spawn(async move { gateway.admit_here(submission, terms).await }).await?;
        }
        self.admit_here(submission, terms).await
    }

    async fn admit_here(self: &Arc<Self>, submission: Submission, terms: Terms) -> Result<Known> {
        // The copy is for the queue. It is one short string, and the proxy gives nothing back when it refuses.
        let failure = match self.forward(submission.clone(), terms).await {
            Ok(known) => return Ok(known),
            Err(failure) => failure,
        };
        let gateway = self.clone();
        match failure.code() {
            Code::MissingVerifiers if submission.retry.is_none() => {
                tokio::spawn(async move { gateway.advance(submission, terms).await }).await?
            }
            Code::WrongNonce | Code::BadTime | Code::Conflict | Code::InsufficientFunds | Code::InvalidClaim => {
                Box::pin(self.repeat_or(failure, &submission)).await
            }
            _ => Err(failure),
        }
    }

    async fn forward(&self, submission: Submission, terms: Terms) -> Result<Known> {
        match self.queue.flights() {
            None => Ok(self.proxy.submit(submission, terms.wait()).await?.into()),
            Some(flights) => Box::pin(self.forward_shared(flights, submission, terms)).await,
        }
    }

    /// Puts a complete message in flight, without waiting for it.
    pub(crate) async fn send_now(&self, submission: Submission) -> Result<()> {
        self.forward(submission, Terms::at_once()).await.map(drop)
    }

    /// Before `settled` is answered, lets the gateways that share the index see the message. A failure here must not
    /// hide a payment, and those gateways answer 503 for as long as it lasts.
    pub(crate) async fn publish(&self, status: Status) {
        if status.is_final() && self.index.is_shared() {
            Box::pin(self.level()).await.ok();
        }
    }
}

impl From<Progress> for Known {
    fn from(progress: Progress) -> Self {
        Self::Forwarded(progress)
    }
}
