//! What the index needs from the follower. Tests and the benchmark stand in a log of their own.

use fastset_protocol::{Address, Digest, Network};
use fastset_proxy::Proxy;
use fastset_setl::{Engine, Provenance, Value};
use fastset_validator::{Entry, Ledger, LogStart, StoreError};
use tokio::sync::watch;

use crate::error::{Error, Result};

/// A source of settled messages.
pub trait Follower: Send + Sync + 'static {
    fn network(&self) -> &Network;
    /// The length of the log, which grows only after a snapshot would show it.
    fn height(&self) -> watch::Receiver<u64>;
    fn snapshot(&self) -> Box<dyn Log>;
    /// Keeps the entries from this position on from being pruned.
    fn keep_log_from(&self, position: u64);
}

/// The follower's log and state at one moment. Its methods may wait for the disk.
pub trait Log: Send + Sync {
    fn height(&self) -> Result<u64>;
    /// The log has no entry before this. The state is whole all the same.
    fn start(&self) -> Result<LogStart>;
    /// A checksum of the messages before a position that the log reaches. Pruning keeps it, and a snapshot changes it.
    fn checksum(&self, position: u64) -> Result<Digest>;
    fn entry(&self, position: u64) -> Result<Option<Entry>>;
    /// Consecutive entries. There may be fewer than `limit`, even before the end.
    fn entries(&self, from: u64, limit: usize) -> Result<Vec<Entry>>;
    fn position_of(&self, id: &Digest) -> Result<Option<u64>>;
    fn balance(&self, account: &Address) -> Result<u128>;
    /// What kind of token a contract is, if it is one.
    fn token(&self, contract: &Address) -> Result<Option<Token>>;
    /// A lane's next nonce.
    fn nonce(&self, lane: &Address) -> Result<u64>;
    /// Up to `limit` accounts with a balance or a nonce, in order, after the one given. Only the end has none.
    fn accounts(&self, after: Option<&Address>, limit: usize) -> Result<Vec<Address>>;
    /// The same for those with a balance in a token.
    fn holders(&self, token: &Address, after: Option<&Address>, limit: usize) -> Result<Vec<Address>>;
    /// The next template, contract or instance, in order.
    fn next_with_code(&self, after: Option<&Address>) -> Result<Option<Address>>;
    /// How one was created, unless it is not to be listed.
    fn provenance(&self, address: &Address) -> Result<Option<Provenance>>;
}

/// A contract that keeps balances.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    /// Its first `String` argument.
    pub name: Option<String>,
}

impl Follower for Proxy {
    fn network(&self) -> &Network {
        self.network()
    }

    fn height(&self) -> watch::Receiver<u64> {
        self.height()
    }

    fn snapshot(&self) -> Box<dyn Log> {
        Box::new(Snapshot { ledger: self.ledger(), proxy: self.clone() })
    }

    fn keep_log_from(&self, position: u64) {
        self.keep_log_from(position);
    }
}

struct Snapshot {
    ledger: Ledger,
    proxy: Proxy,
}

impl Log for Snapshot {
    fn height(&self) -> Result<u64> {
        Ok(self.ledger.height()?)
    }

    fn start(&self) -> Result<LogStart> {
        Ok(self.ledger.log_start()?)
    }

    /// The ledger's checksum is the sum of the settled ids, half by half, so the later ones are taken away.
    fn checksum(&self, position: u64) -> Result<Digest> {
        let mut checksum = self.ledger.settled_digest()?;
        for position in position..self.ledger.height()? {
            let entry = self.entry(position)?.ok_or_else(|| Error::Store(format!("its log lacks entry {position}")))?;
            for (sum, term) in checksum.0.as_chunks_mut().0.iter_mut().zip(entry.id.0.as_chunks().0) {
                *sum = u128::from_le_bytes(*sum).wrapping_sub(u128::from_le_bytes(*term)).to_le_bytes();
            }
        }
        Ok(checksum)
    }

    fn entry(&self, position: u64) -> Result<Option<Entry>> {
        Ok(self.ledger.entry(position)?)
    }

    fn entries(&self, from: u64, limit: usize) -> Result<Vec<Entry>> {
        Ok(self.ledger.entries(from, limit)?)
    }

    fn position_of(&self, id: &Digest) -> Result<Option<u64>> {
        Ok(self.ledger.position_of(id)?)
    }

    fn balance(&self, account: &Address) -> Result<u128> {
        Ok(self.ledger.account(account)?.balance)
    }

    fn token(&self, contract: &Address) -> Result<Option<Token>> {
        let engine: &Engine = self.proxy.engine();
        // A contract that cannot be described is still listed, only not as a token.
        let description = self.ledger.with_state(|state| engine.describe(state, contract))?.ok().flatten();
        Ok(description.filter(|description| description.outline.is_token).map(|description| Token {
            name: description.arguments.iter().find_map(|argument| match argument {
                Value::String(name) if !name.trim().is_empty() => Some(name.to_string()),
                _ => None,
            }),
        }))
    }

    fn nonce(&self, lane: &Address) -> Result<u64> {
        Ok(self.ledger.account(lane)?.nonce)
    }

    fn accounts(&self, after: Option<&Address>, limit: usize) -> Result<Vec<Address>> {
        let from = after.map(|after| [&after.to_bytes()[..], &[0]].concat()).unwrap_or_default();
        Ok(self.ledger.accounts_from(&from, limit)?.into_iter().map(|(address, _)| address).collect())
    }

    fn holders(&self, token: &Address, after: Option<&Address>, limit: usize) -> Result<Vec<Address>> {
        let holders = self.ledger.with_state(|state| self.proxy.engine().holders(state, token, after, limit))?;
        holders.map_err(|error| Error::Store(error.message))
    }

    fn next_with_code(&self, after: Option<&Address>) -> Result<Option<Address>> {
        Ok(self.ledger.with_state(|state| self.proxy.engine().next_with_code(state, after))?)
    }

    fn provenance(&self, address: &Address) -> Result<Option<Provenance>> {
        let provenance = self.ledger.with_state(|state| self.proxy.engine().provenance(state, address))?;
        // Code that cannot be read is still listed, by its address alone.
        Ok(provenance.unwrap_or_else(|_| Some(Provenance::default())))
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(error.to_string())
    }
}

/// Runs work that reads the follower's store away from the threads that serve requests.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    match tokio::task::spawn_blocking(work).await {
        Ok(outcome) => outcome,
        Err(error) if error.is_panic() => Err(Error::Store(error.to_string())),
        Err(_) => Err(Error::stopped()),
    }
}

/// About how much memory an entry takes.
pub(crate) fn size_bytes(entry: &Entry) -> usize {
    // A short message can copy large values out of the state and into its effects.
    let values_bytes = postcard::serialize_with_flavor(&entry.effects, postcard::ser_flavors::Size::default());
    let lists_bytes = size_of_val(entry.effects.as_slice()) + size_of_val(entry.verifiers.as_slice());
    entry.message.claims.len() + lists_bytes + values_bytes.unwrap_or(0)
}
