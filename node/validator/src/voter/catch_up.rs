//! A validator's pulls of its peers' logs.

use super::Core;
use crate::{
    replica::Arrival,
    request::{Reply, Request, Taken},
    store::StoreError,
};

impl Core {
    /// What to ask of the peers now, to catch up with their logs. Each request needs one [`Core::peer_replied`].
    pub fn poll_peers(&mut self, now_ms: u64) -> Result<Vec<(usize, Request)>, StoreError> {
        self.replica.retry_deferred(now_ms)?;
        self.replica.extend_prefix(self.index, self.replica.height())?;
        let mut requests = Vec::new();
        for (peer, pull) in self.pulls.iter_mut().enumerate().filter(|(peer, _)| *peer != self.index) {
            requests.extend(pull.poll(&mut self.replica, |_| false, now_ms)?.map(|request| (peer, request)));
        }
        self.commit()?;
        Ok(requests)
    }

    /// Whether enough peers have said how far they have got, or all that can be reached.
    pub(crate) fn knows_how_far_behind(&self) -> bool {
        let mut peers = self.pulls.iter().enumerate().filter(|(peer, _)| *peer != self.index).map(|(_, pull)| pull);
        let heard = peers.clone().filter(|pull| pull.has_listed()).count();
        heard > self.replica.committee().faults() || peers.all(|pull| pull.has_listed() || pull.is_failing())
    }

    /// Takes a peer's reply, or with none, the news that the request failed. What it settles joins the next commit.
    pub fn peer_replied(&mut self, peer: usize, reply: Option<Reply>, now_ms: u64) -> Result<(), StoreError> {
        let mut certificates = self.pulls[peer].replied(reply, now_ms).into_iter().map(Arrival::from).peekable();
        // The groups double, so a liar's forgeries cost no more checks than its good certificates did.
        let mut group_size = 1;
        while certificates.peek().is_some() {
            let taken = self.replica.presettle(certificates.by_ref().take(group_size).collect())?;
            if taken.contains(&Taken::Invalid) {
                self.pulls[peer].fail(now_ms);
                break;
            }
            group_size *= 2;
        }
        Ok(())
    }
}
