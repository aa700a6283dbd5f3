//! Putting one question to every validator.

use std::{sync::Arc, time::Duration};

use fastset_validator::{Link, Place, Reply, Request, worker::call_within};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};

use crate::health::Health;

/// How long validators are waited for.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    longest_ms: u64,
    /// For the rest, once a quorum has shown a lane.
    grace_ms: u64,
}

pub(crate) const PATIENCE: Patience = Patience { longest_ms: 2000, grace_ms: 400 };

/// Each validator's reply, in the committee's order.
pub(crate) type Replies = Vec<Option<Reply>>;

/// Each call ends with its validator's index.
fn call_all(
    links: &[Arc<dyn Link>],
    request: &Request,
    timeout_ms: u64,
) -> FuturesUnordered<impl Future<Output = (usize, Option<Reply>)> + use<>> {
    let mut calls = FuturesUnordered::new();
    calls.extend(links.iter().cloned().enumerate().map(|(index, link)| {
        let request = request.clone();
        async move { (index, call_within(&*link, request, timeout_ms).await.ok()) }
    }));
    calls
}

/// Waits for every validator, for a question on which any one reply can decide the outcome.
pub(crate) async fn ask_all(links: &[Arc<dyn Link>], request: Request) -> Replies {
    let mut calls = call_all(links, &request, PATIENCE.longest_ms);
    let mut replies = vec![None; links.len()];
    while let Some((index, reply)) = calls.next().await {
        replies[index] = reply;
    }
    replies
}

/// Asks what holds a lane's next nonce. A wallet waits for this before each payment, so f hung validators must not hold it up.
pub(crate) async fn ask_for_lane(
    links: &[Arc<dyn Link>],
    (lane, nonce): Place,
    quorum: usize,
    health: &[Health],
    patience: Patience,
) -> Replies {
    let mut calls = call_all(links, &Request::Lane(lane), patience.longest_ms);
    let mut replies = vec![None; links.len()];
    let mut is_expected: Vec<bool> = health.iter().map(|validator| validator.reachable).collect();
    let mut shown = 0;
    let mut is_held = false;
    let mut deadline = None;
    loop {
        let next = match deadline {
            None => calls.next().await,
            // One that has been unreachable is worth the wait only if there are votes to count.
            Some(deadline) if is_held || is_expected.contains(&true) => {
                timeout_at(deadline, calls.next()).await.unwrap_or(None)
            }
            Some(_) => None,
        };
        let Some((index, reply)) = next else { return replies };
        if let Some(Reply::Lane(lane)) = &reply {
            // One at a later nonce says nothing of this one, and must not cut the wait for the others short.
            shown += usize::from(lane.nonce <= nonce);
            is_held |= !lane.pending.is_empty() || lane.closed.is_some();
        }
        if shown >= quorum {
            deadline.get_or_insert_with(|| Instant::now() + Duration::from_millis(patience.grace_ms));
        }
        is_expected[index] = false;
        replies[index] = reply;
    }
}

#[cfg(test)]
mod tests {
    use fastset_protocol::Address;
    use fastset_validator::{BoxFuture, Lane, LinkError};

    use super::*;

    /// Longer than the test may take.
    const NEVER_MS: u64 = 3_600_000;

    /// Shows an empty lane after this many milliseconds. After exactly one, it names a later nonce.
    struct Slow(u64);

    impl Link for Slow {
        fn call(&self, _: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
            Box::pin(async {
                tokio::time::sleep(Duration::from_millis(self.0)).await;
                let nonce = u64::from(self.0 == 1);
                Ok(Reply::Lane(Lane { nonce, balance: 0, closed: None, pending: vec![], presettled: vec![] }))
            })
        }
    }

    /// How many of four validators are heard, if only the grace can end the wait.
    async fn heard(delays_ms: [u64; 4], is_last_reachable: bool, grace_ms: u64) -> usize {
        let links = delays_ms.map(|delay_ms| Arc::new(Slow(delay_ms)) as Arc<dyn Link>);
        let health = [true, true, true, is_last_reachable].map(|reachable| Health {
            address: Address::ZERO,
            reachable,
            height: 0,
            latency_ms: None,
        });
        let survey = ask_for_lane(&links, (Address::ZERO, 0), 3, &health, Patience { longest_ms: NEVER_MS, grace_ms });
        let replies = tokio::time::timeout(Duration::from_secs(60), survey).await.expect("the survey ends");
        replies.iter().flatten().count()
    }

    #[tokio::test]
    async fn a_quorum_is_waited_for_and_the_rest_only_briefly() {
        assert_eq!(heard([0, 0, 0, 50], true, NEVER_MS).await, 4, "a slow one is heard within the grace");
        assert_eq!(heard([0, 0, 0, NEVER_MS], true, 10).await, 3, "a hung one costs only the grace");
        assert_eq!(heard([0, 0, 0, NEVER_MS], false, NEVER_MS).await, 3, "an unreachable one costs nothing");
        assert_eq!(heard([0, 0, 100, NEVER_MS], false, 10).await, 3, "the grace starts only with a quorum");
        assert_eq!(heard([1, 0, 0, 100], true, 10).await, 4, "one at a later nonce is no part of the quorum");
    }
}
