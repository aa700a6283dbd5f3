//! Tending the queue: ending what has expired or been superseded, and sending what has all its signatures.

use std::{sync::Arc, time::Duration};

use fastset_index::{MAX_PAGE_ITEMS, PageRequest, Parked, ParkedFilter, ParkedLane, ParkedState};
use fastset_models::Code;
use fastset_protocol::{Address, Digest, Kind};
use tokio::time::{sleep, timeout};

use super::{Known, Terms};
use crate::{
    Gateway,
    history::{self, Holder},
    now_ms,
    reply::Result,
};

/// Reads never depend on this pace: they work out a message's status for themselves.
const TIDY_EVERY: Duration = Duration::from_secs(10);
/// A search reads every message whole. It is needed at start, on demand, and for what a dead gateway left.
const TIDIES_PER_SEARCH: u32 = 6;
const RETRY: Duration = Duration::from_secs(1);

pub(crate) async fn tend_queue(gateway: Arc<Gateway>) {
    loop {
        // A follower that is behind would take good messages for invalid ones.
        if !gateway.proxy.is_ready() || !matches!(gateway.send_stranded().await, Ok(true)) {
            gateway.tidy().await.ok();
            sleep(RETRY).await;
            continue;
        }
        for _ in 0..TIDIES_PER_SEARCH {
            if let Err(failure) = gateway.tidy().await {
                tracing::debug!(problem = %failure.0, "cannot tend the queue");
            }
            if timeout(TIDY_EVERY, gateway.stranded.notified()).await.is_ok() {
                sleep(RETRY).await;
                break;
            }
        }
    }
}

/// Whether a message's signatures may meet all that it was last found to lack.
fn looks_complete(parked: &Parked) -> bool {
    let Parked { submission, missing, .. } = parked;
    let (account, verifiers) = (submission.message.account, &submission.verifiers);
    // The sender of a parallel instance's message is its owner, whom the queue does not know.
    let unknown = usize::from(account.kind() != Kind::User);
    let has_signed = |signer: &&_| **signer == account || verifiers.iter().any(|held| held.address == **signer);
    missing.iter().all(|unmet| unmet.signers.iter().filter(has_signed).count() + unknown >= unmet.quorum)
}

impl Gateway {
    async fn tidy(&self) -> Result<()> {
        self.queue.sweep(now_ms()).await?;
        let mut after = None;
        loop {
            let page = self.queue.lanes(after, MAX_PAGE_ITEMS).await?;
            for ParkedLane { id, account, nonce, .. } in page.items {
                self.end_if_past(id, account, nonce).await?;
            }
            after = page.next;
            if after.is_none() {
                return Ok(());
            }
        }
    }

    /// Ends one lane's messages whose nonce is used, so that they no longer count against its share of the queue.
    pub(super) async fn tidy_lane(&self, account: Address) -> Result<()> {
        let filter = ParkedFilter { account: Some(account), verifier: None };
        let mut request = PageRequest::first(MAX_PAGE_ITEMS);
        loop {
            let page = self.queue.list(&filter, request, now_ms()).await?;
            for Parked { id, submission, .. } in page.items {
                self.end_if_past(id, account, submission.message.nonce).await?;
            }
            request.cursor = page.next;
            if request.cursor.is_none() {
                return Ok(());
            }
        }
    }

    async fn end_if_past(&self, id: Digest, account: Address, nonce: u64) -> Result<()> {
        let holder = history::holder(&self.proxy.ledger(), (account, nonce))?;
        match holder {
            Holder::Open => {}
            Holder::Known(other) if other != id => self.queue.end(&id, ParkedState::Superseded, now_ms()).await?,
            // It has settled, or it may have.
            Holder::Known(_) | Holder::Unknown => self.queue.remove(&id).await?,
        }
        Ok(())
    }

    /// Sends the messages whose last signature was stored, and no more. It tells whether none is left.
    async fn send_stranded(&self) -> Result<bool> {
        let (mut request, mut all_sent) = (PageRequest::first(MAX_PAGE_ITEMS), true);
        loop {
            let page = self.queue.list(&ParkedFilter::default(), request, now_ms()).await?;
            for Parked { id, submission, .. } in page.items.into_iter().filter(looks_complete) {
                match self.advance(submission, Terms::at_once()).await.map_err(|failure| failure.code()) {
                    Ok(Known::Parked(_)) | Err(Code::Conflict) => {}
                    Ok(_) | Err(Code::Pruned) => self.queue.remove(&id).await?,
                    Err(Code::Overloaded | Code::Internal) => all_sent = false,
                    // Its signers were told that it failed, or nothing. It must not go off days later, when funds come.
                    Err(_) => self.queue.end(&id, ParkedState::Expired, now_ms()).await?,
                }
            }
            request.cursor = page.next;
            if request.cursor.is_none() {
                return Ok(all_sent);
            }
        }
    }
}
