//! One validator, as a gateway sees it.

use fastset_protocol::Address;

/// One validator, as this gateway sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// The address of its key.
    pub address: Address,
    /// Whether it has answered lately, and every message in flight can be brought to it.
    pub reachable: bool,
    /// The length of its settled log, by its own word.
    pub height: u64,
    /// How long its last batch of votes took.
    pub latency_ms: Option<u64>,
}
