//! Keeping a busy validator from fetching what a gateway is about to bring it.
//!
//! Under load its peers are often a request ahead of it. So while gateways keep bringing it certificates, it fetches
//! only the entries that a peer has had for a while. A validator that is far behind waits once, and then fetches at
//! full speed.

/// How old an entry must be, and how long one delivery counts as a sign of more.
const GRACE_MS: u64 = 1000;

/// What one pull knows of the age of its peer's entries.
#[derive(Debug, Default)]
pub(crate) struct Grace {
    delivered_at_ms: Option<u64>,
    /// The peer's log was this long at least [`GRACE_MS`] ago.
    old_height: u64,
    /// A later length, which takes that one's place when it is as old.
    noted_height: u64,
    noted_at_ms: u64,
}

/// A clock that was set back must not make anyone wait for it.
fn is_recent(then_ms: u64, now_ms: u64) -> bool {
    now_ms.abs_diff(then_ms) < GRACE_MS
}

impl Grace {
    pub(crate) fn note_delivery(&mut self, now_ms: u64) {
        self.delivered_at_ms = Some(now_ms);
    }

    /// Takes the length of the peer's log, and gives the position before which its entries may be fetched.
    pub(crate) fn fetch_before(&mut self, peer_height: u64, now_ms: u64) -> u64 {
        if !is_recent(self.noted_at_ms, now_ms) {
            self.old_height = std::mem::replace(&mut self.noted_height, peer_height);
            self.noted_at_ms = now_ms;
        }
        let expects_more = self.delivered_at_ms.is_some_and(|then_ms| is_recent(then_ms, now_ms));
        if expects_more { self.old_height } else { u64::MAX }
    }
}
