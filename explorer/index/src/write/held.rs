//! How far into a shared index the follower has settled every message, which is how far reads may go.

use super::Writer;
use crate::{
    counters::{Counter, Counters},
    database::sql,
    error::Result,
    follower::blocking,
    start::{SharedMessage, Standing},
};

/// The most rows of other gateways that are compared with the follower at a time.
const MAX_STEP: usize = 4096;

/// Whether the index holds nothing but the follower's first `position` messages, as far as counting can show.
pub(super) fn is_level(counters: &Counters, position: u64) -> bool {
    // After a gap or pruning, a position counts messages that the follower never added.
    let is_whole = counters.get(Counter::Gaps) == 0 && counters.get(Counter::Pruned) == 0;
    is_whole && counters.get(Counter::Messages) == position
}

impl Writer {
    /// Goes past the messages of other gateways that the follower has settled too. If one of them is before the start
    /// of its log, the history starts after that one.
    pub(super) async fn advance_held(&mut self) -> Result<()> {
        while self.bookmark.held < self.head {
            let next = sql!("WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?", self.bookmark.held, self.head, MAX_STEP);
            let next = SharedMessage::select().then(next);
            let messages = self.shared.database.session().await?.all(next, SharedMessage::read).await?;
            // Numbers may be unused, so a short step reaches the head whatever its last row is.
            let end = messages.get(MAX_STEP - 1).map_or(self.head, |last| last.seq);
            let shared = self.shared.clone();
            let log = shared.follower.snapshot();
            let awaited = blocking(move || {
                for message in messages {
                    match message.standing(&*log)? {
                        Standing::InLog => {}
                        Standing::BeforeStart => shared.raise_start(message.start_after()),
                        Standing::Awaited => return Ok(Some(message.seq)),
                    }
                }
                Ok(None)
            });
            let awaited = awaited.await?;
            self.bookmark.held = awaited.map_or(end, |seq| seq - 1);
            if awaited.is_some() {
                break;
            }
        }
        Ok(())
    }
}
