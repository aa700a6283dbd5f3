//! What bounds a validator's or a follower's memory.

use serde::{Deserialize, Serialize};

use crate::history::History;

/// The most certificates, and the most proposals, in one request.
pub const MAX_REQUEST_ITEMS: usize = 2048;
/// The most log entries named by one request or reply.
pub const MAX_SLOTS: usize = 4096;
/// A sender stops adding to a request or reply once it weighs this much.
pub const TARGET_EXCHANGE_BYTES: usize = 4 << 20;
/// The longest encoded request or reply.
pub const MAX_EXCHANGE_BYTES: usize = 16 << 20;
/// The most votes under one signature.
pub(crate) const MAX_BATCH_VOTES: usize = 8192;

/// More threads than this would find no slice of a batch to work on.
const MAX_THREADS: usize = 64;

/// The settings that bound one store and the core above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// Accounts kept decoded in memory, at about 150 bytes each. Contracts' rows get nearly as many bytes, and a
    /// quarter as many signers' keys are kept.
    pub cached_accounts: usize,
    /// The store's cache of disk blocks.
    pub block_cache_bytes: u64,
    /// How much any one of the store's eight tables buffers before all are written out.
    pub write_buffer_bytes: u64,
    /// Certificates that cannot settle yet. Past this they are dropped, and fetched again from a peer's log.
    pub presettled_bytes: usize,
    /// Requests waiting for the core. Past this they are refused as overload.
    pub queued_bytes: usize,
    /// On a gateway, messages on their way to settlement. Past this new ones are refused as overload.
    pub in_flight_bytes: usize,
    /// How long a validator has to answer one request.
    pub timeout_ms: u64,
    /// How many threads check and run one batch of messages. With 0, there is one for each processor.
    pub threads: usize,
    /// What bounds the store's disk. A configuration file has a table of its own for it.
    #[serde(skip)]
    pub history: History,
}

impl Limits {
    pub(crate) fn thread_count(&self) -> usize {
        match self.threads {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            threads => threads,
        }
        .min(MAX_THREADS)
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            cached_accounts: 100_000,
            block_cache_bytes: 32 << 20,
            write_buffer_bytes: 8 << 20,
            presettled_bytes: 64 << 20,
            queued_bytes: 64 << 20,
            in_flight_bytes: 64 << 20,
            timeout_ms: 10_000,
            threads: 0,
            history: History::default(),
        }
    }
}
