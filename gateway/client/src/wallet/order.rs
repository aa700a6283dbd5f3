//! What a user asks the wallet to send, and what became of it.

use std::{str::FromStr, time::Duration};

use fastset_models::Receipt;
use fastset_protocol::{Message, SecretKey};

use super::Error;

/// The longest order key, in bytes of UTF-8.
pub const MAX_ORDER_KEY_BYTES: usize = 256;
pub(super) const DEFAULT_WAIT: Duration = Duration::from_secs(30);

/// What to send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Order {
    /// SETL text, with addresses rather than names.
    pub claims: String,
    /// With a key, the order can be sent again at any time, and is never paid twice.
    pub key: Option<OrderKey>,
    /// Keys that sign as verifiers.
    pub verifiers: Vec<SecretKey>,
    /// Whether to withdraw an unfinished earlier message, rather than finish it first.
    pub replace: bool,
    /// How long to keep trying. The default is 30 seconds.
    pub wait: Duration,
}

impl Order {
    /// An order with no key and no verifiers.
    pub fn new(claims: impl Into<String>) -> Self {
        Self { claims: claims.into(), key: None, verifiers: Vec::new(), replace: false, wait: DEFAULT_WAIT }
    }

    /// Whether an unfinished message passes for this order by its claims alone. With a key, only the key counts.
    pub(super) fn is_like(&self, message: &Message) -> bool {
        self.key.is_none() && self.claims == message.claims
    }
}

/// The user's own name for an order, such as an invoice's number: an idempotency key.
///
/// It is any text of 1 to [`MAX_ORDER_KEY_BYTES`] bytes, compared exactly, and it never leaves the wallet. On each
/// network it stands for one message for good. Sending the order again finishes that message, or reports how it ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderKey(String);

impl OrderKey {
    /// The text that it was made from.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for OrderKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.len() {
            1..=MAX_ORDER_KEY_BYTES => Ok(Self(text.to_owned())),
            bytes => Err(Error::BadOrderKey { bytes }),
        }
    }
}

/// What became of an order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// It has the message, and a checked certificate if its status is `certified`, `settled` or `skipped`. The
    /// exception is a message whose certificate is pruned, and which a checkpoint or an earlier run showed `settled`.
    pub receipt: Receipt,
    /// Whether the order had a message already, so that no second one was signed.
    pub resumed: bool,
}
