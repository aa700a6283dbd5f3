//! Bounds on what requests may hold at once: memory, places and threads.

use std::{collections::HashMap, sync::Arc, time::Duration};

use fastset_net::Client;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::reply::{Failure, Result};

/// How many jobs may wait for a pool's threads, and for how long.
const MAX_QUEUED_JOBS: usize = 256;
const MAX_QUEUE_TIME: Duration = Duration::from_secs(10);

/// An amount that requests take shares of. When it is used up they are refused, not queued.
#[derive(Clone)]
pub(crate) struct Budget(Arc<Allowance>);

struct Allowance {
    /// What is being counted, as in "too many …".
    things: &'static str,
    total: usize,
    per_client: usize,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    total: usize,
    by_client: HashMap<Client, usize>,
}

/// Part of a budget, given back when dropped.
pub(crate) struct Share {
    budget: Budget,
    client: Option<Client>,
    amount: usize,
}

impl Budget {
    pub fn new(things: &'static str, total: usize, per_client: usize) -> Self {
        Self(Arc::new(Allowance { things, total, per_client, taken: Mutex::default() }))
    }

    /// An empty share. With no client, only the total limits it.
    pub fn share(&self, client: Option<Client>) -> Share {
        Share { budget: self.clone(), client, amount: 0 }
    }

    /// An amount above the most that could ever be had counts as that most, so it can still be had alone.
    pub fn take(&self, client: Option<Client>, amount: usize) -> Result<Share> {
        let mut share = self.share(client);
        let most = client.map_or(self.0.total, |_| self.0.total.min(self.0.per_client));
        share.grow(amount.min(most).max(1)).map(|()| share)
    }

    pub fn taken(&self) -> usize {
        self.0.taken.lock().total
    }
}

impl Share {
    pub fn grow(&mut self, amount: usize) -> Result<()> {
        let Allowance { things, total, per_client, taken } = &*self.budget.0;
        let mut taken = taken.lock();
        if taken.total + amount > *total {
            return Err(Failure::overloaded(format_args!("the gateway has too many {things}")));
        }
        if let Some(client) = self.client {
            let held = taken.by_client.get(&client).unwrap_or(&0) + amount;
            if held > *per_client {
                return Err(Failure::rate_limited(&format!("this client has too many {things}"), Duration::ZERO));
            }
            taken.by_client.insert(client, held);
        }
        taken.total += amount;
        self.amount += amount;
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut taken = self.budget.0.taken.lock();
        taken.total -= self.amount;
        if let Some((client, held)) = self.client.and_then(|client| taken.by_client.remove_entry(&client))
            && held > self.amount
        {
            taken.by_client.insert(client, held - self.amount);
        }
    }
}

/// A few threads for one kind of blocking work, which therefore cannot crowd out settlement or the other kinds.
pub(crate) struct Pool {
    threads: Arc<Semaphore>,
    places: Semaphore,
}

impl Pool {
    pub fn new(threads: usize) -> Self {
        let threads = threads.min(MAX_QUEUED_JOBS);
        Self { threads: Arc::new(Semaphore::new(threads)), places: Semaphore::new(threads + MAX_QUEUED_JOBS) }
    }

    pub async fn run<T: Send + 'static>(&self, job: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let busy = || Failure::overloaded("the gateway has too much of this kind of work");
        let _place = self.places.try_acquire().map_err(|_| busy())?;
        let turn = tokio::time::timeout(MAX_QUEUE_TIME, self.threads.clone().acquire_owned()).await;
        let thread = turn.ok().and_then(Result::ok).ok_or_else(busy)?;
        // The job holds the permit, as it runs on even if the client hangs up.
        let work = move || {
            let _thread = thread;
            job()
        };
        tokio::task::spawn_blocking(work).await?
    }
}

#[cfg(test)]
mod tests {
    use fastset_models::Code;

    use super::*;

    #[test]
    fn one_client_cannot_use_up_a_budget_and_all_is_given_back() {
        let budget = Budget::new("things", 10, 4);
        let client = |last| Some(Client::new([192, 0, 2, last].into()));
        let refusal = |client, amount| budget.take(client, amount).err().map(|failure| failure.code());
        let mut first = budget.take(client(1), 3).unwrap();
        assert_eq!((refusal(client(1), 2), refusal(client(1), 1)), (Some(Code::RateLimited), None));
        first.grow(1).unwrap();
        let oversized = budget.take(client(2), 100).unwrap();
        assert_eq!((budget.taken(), refusal(None, 3)), (8, Some(Code::Overloaded)));
        drop((first, oversized));
        assert!(budget.taken() == 0 && budget.0.taken.lock().by_client.is_empty());
    }
}
