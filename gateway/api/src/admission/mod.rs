//! Admission stands before the proxy. It holds messages that lack verifiers, and keeps gateways that share a
//! database from forwarding rivals. A complete message on a gateway of its own passes straight through.

mod batch;
mod lookup;
mod shared;
mod upkeep;
mod verifiers;
mod votes;

use std::{pin::Pin, time::Duration};

use fastset_models::{Code, Receipt, SendOptions, Status};
use fastset_protocol::Submission;
use fastset_proxy::Progress;
use tokio::{runtime::Handle, sync::Semaphore, time::Instant};

pub(crate) use self::{lookup::Known, shared::adopt_flights, upkeep::tend_queue, votes::is_seen_through};
use crate::{
    Gateway, extract,
    reply::{Failure, Result},
};

const DEFAULT_WAIT_SECONDS: u32 = 5;
/// How many jobs may run on after their clients have hung up. The limit on connections no longer counts them.
const MAX_ABANDONED_JOBS: usize = 1024;

static ABANDONED_JOBS: Semaphore = Semaphore::const_new(MAX_ABANDONED_JOBS);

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

/// Runs a job to its end, even if the client hangs up. It becomes a task of its own only then.
///
/// With too many such tasks the job is dropped, as by a crash: the proxy and the upkeep finish what was stored.
pub(crate) fn see_through<F>(job: F) -> impl Future<Output = F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    struct Unfinished<F: Future<Output: Send> + Send + 'static>(Option<Pin<Box<F>>>);
    impl<F: Future<Output: Send> + Send + 'static> Drop for Unfinished<F> {
        fn drop(&mut self) {
            if let Some(job) = self.0.take()
                && let Ok(runtime) = Handle::try_current()
                && let Ok(place) = ABANDONED_JOBS.try_acquire()
            {
                runtime.spawn(async move {
                    job.await;
                    drop(place);
                });
            }
        }
    }
    let mut unfinished = Unfinished(Some(Box::pin(job)));
    std::future::poll_fn(move |context| {
        let unfinished = &mut unfinished;
        // Taken out meanwhile, so that a job that panics is not resumed.
        let mut job = unfinished.0.take().expect("a finished future is not polled");
        let poll = job.as_mut().poll(context);
        unfinished.0 = poll.is_pending().then_some(job);
        poll
    })
}

impl Gateway {
    /// Refuses new work while the index is so far behind that reads would fail.
    pub(crate) fn check_lag(&self) -> Result<()> {
        if self.index.lag() > self.settings.limits.max_index_lag {
            return Err(Failure::overloaded("the index is far behind"));
        }
        Ok(())
    }

    /// Takes a submission. Run it within [`see_through`].
    pub(crate) async fn admit(&self, submission: Submission, terms: Terms) -> Result<Known> {
        // The copy is for the queue. It is one short string, and the proxy gives nothing back when it refuses.
        let failure = match self.forward(submission.clone(), terms).await {
            Ok(known) => return Ok(known),
            Err(failure) => failure,
        };
        match failure.code() {
            Code::MissingVerifiers if submission.retry.is_none() => Box::pin(self.advance(submission, terms)).await,
            Code::WrongNonce
            | Code::Pruned
            | Code::BadTime
            | Code::Conflict
            | Code::InsufficientFunds
            | Code::InvalidClaim => Box::pin(self.repeat_or(failure, &submission)).await,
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn only_so_many_abandoned_jobs_run_on() {
        let memory = Arc::new(());
        for _ in 0..2 * MAX_ABANDONED_JOBS {
            let held = memory.clone();
            drop(see_through(async move {
                std::future::pending::<()>().await;
                drop(held);
            }));
        }
        assert_eq!(Arc::strong_count(&memory), 1 + MAX_ABANDONED_JOBS);
    }
}
