//! Tells the operator of a validator that answers, and yet cannot be brought the gateway's messages.

use std::time::{Duration, Instant};

use fastset_validator::LinkError;

/// For a moment after it starts or stops, any validator may fail one kind of request and answer another.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub(crate) struct WorkLog {
    /// Why the last request that carried messages failed.
    cause: Option<LinkError>,
    blocked_since: Option<Instant>,
    has_warned: bool,
}

impl WorkLog {
    pub(crate) fn note_failure(&mut self, cause: LinkError) {
        self.cause = Some(cause);
    }

    /// Logs the start of a blockage once, and its end.
    pub(crate) fn note(&mut self, validator: usize, is_blocked: bool, is_reachable: bool, now: Instant) {
        self.blocked_since = is_blocked.then(|| self.blocked_since.unwrap_or(now));
        if !self.has_warned && self.blocked_since.is_some_and(|since| now - since >= PATIENCE) {
            let cause = self.cause.as_ref().map_or("its replies do not fit the requests".into(), LinkError::to_string);
            tracing::warn!(validator, "it answers, but some messages do not get through: {cause}");
            self.has_warned = true;
        } else if self.has_warned && is_reachable && !is_blocked {
            tracing::info!(validator, "no message is kept from the validator any more");
            *self = Self::default();
        }
    }
}
