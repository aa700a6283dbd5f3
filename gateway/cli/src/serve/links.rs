//! Links to validators that tell the operator, once and with the cause, when one stops answering.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use fastset_validator::{BoxFuture, Link, LinkError, Reply, Request, http::HttpLink};

/// A validator that comes and goes is reported no more often than this.
const QUIET: Duration = Duration::from_secs(10);

/// The way to one validator. With no URL, it counts as down.
pub struct LoggedLink {
    index: usize,
    link: Option<HttpLink>,
    told: Mutex<Told>,
}

#[derive(Default)]
struct Told {
    /// The failure that the log shows as standing.
    failure: Option<LinkError>,
    last_warning: Option<Instant>,
}

impl Told {
    /// Takes the outcome of a call, and says whether it belongs in the log.
    fn is_news(&mut self, failure: Option<&LinkError>, now: Instant) -> bool {
        let is_too_soon = failure.is_some() && self.last_warning.is_some_and(|then| now < then + QUIET);
        if self.failure.as_ref() == failure || is_too_soon {
            return false;
        }
        self.failure = failure.cloned();
        self.last_warning = failure.map(|_| now).or(self.last_warning);
        true
    }
}

impl LoggedLink {
    pub fn new(index: usize, link: Option<HttpLink>) -> Self {
        Self { index, link, told: Mutex::default() }
    }
}

impl Link for LoggedLink {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        Box::pin(async move {
            // A validator of an earlier release cannot read this request, and is none the worse for that.
            let is_optional = matches!(request, Request::Bulletin);
            let reply = match &self.link {
                Some(link) => link.call(request).await,
                None => Err(LinkError::Unreachable("the configuration gives no URL for it".into())),
            };
            let failure = reply.as_ref().err();
            if !is_optional && self.told.lock().unwrap_or_else(PoisonError::into_inner).is_news(failure, Instant::now())
            {
                match failure {
                    Some(error) => tracing::warn!(validator = self.index, "{error}"),
                    None => tracing::info!(validator = self.index, "the validator answers again"),
                }
            }
            reply
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_change_is_logged_once_and_flapping_is_damped() {
        let (mut told, start) = (Told::default(), Instant::now());
        let (late, busy) = (Some(&LinkError::TimedOut), Some(&LinkError::Overloaded));
        let calls = [(0, None), (1, late), (2, busy), (20, late), (21, busy), (22, None), (23, busy), (24, None)];
        let logged = calls.map(|(seconds, failure)| told.is_news(failure, start + Duration::from_secs(seconds)));
        assert_eq!(logged, [false, true, false, false, true, true, false, false]);
    }
}
