//! What an operator chooses.

use std::num::NonZeroUsize;

use fastset_net::Rate;
use fastset_protocol::SecretKey;
use serde::Deserialize;

/// How a gateway's API behaves. The default suits a public network: rate limits on, and no faucet.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Whether the network's money is worthless. Clients are told so, and nothing is rate limited.
    pub development: bool,
    pub faucet: Option<FaucetSettings>,
    pub limits: Limits,
}

impl Settings {
    /// The settings of a development network, as yet without a faucet.
    pub fn development() -> Self {
        Self { development: true, ..Self::default() }
    }
}

/// An account that gives money to whoever asks. Any number of gateways may share it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FaucetSettings {
    /// The account's key. Nothing but faucets may send with it.
    pub key: SecretKey,
    /// The most that one request may ask for.
    pub max_amount: u128,
    /// How often one client may ask, and one address be paid, outside development networks.
    pub rate: Rate,
}

impl FaucetSettings {
    /// A faucet that gives up to 10^24 a request.
    pub fn development(key: SecretKey) -> Self {
        Self { max_amount: 10u128.pow(24), ..Self::public(key) }
    }

    /// A faucet that gives up to 10^9 a request, five times at once and then once in ten minutes.
    pub fn public(key: SecretKey) -> Self {
        Self { key, max_amount: 10u128.pow(9), rate: Rate::new(1.0 / 600.0, 5) }
    }
}

/// The limits that keep a gateway up under a crowd.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Limits {
    /// Each client's allowance. A request costs 1, and more if it is a batch or runs SETL.
    pub rate: Rate,
    /// Event streams and long polls open at once. Keep it below the server's limit on connections.
    pub max_waiters: usize,
    /// The memory for large requests in progress, and as much again for large answers not yet read.
    pub max_buffered_bytes: usize,
    /// The threads that queries and simulations may occupy, and as many again for checks.
    pub workers: NonZeroUsize,
    /// New messages are refused while the index is more than this many behind.
    pub max_index_lag: u64,
}

impl Default for Limits {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        Self {
            rate: Rate::new(200.0, 1000),
            max_waiters: 12_000,
            max_buffered_bytes: 64 << 20,
            workers: NonZeroUsize::new(cores / 4).unwrap_or(NonZeroUsize::MIN),
            max_index_lag: 200_000,
        }
    }
}
