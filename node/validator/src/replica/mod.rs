//! The validator's core without its key: the checks of step 3, and steps 6 and 7. A gateway's follower is one.

mod books;
mod log;
mod presettled;
mod settle;
mod validate;
mod waits;

use std::sync::Arc;

use fastset_protocol::{Address, Certificate, Committee, KeyCache, Network};
use fastset_setl::Engine;

use self::{books::Books, log::Log, presettled::Presettled};
pub use self::{log::Settlement, validate::Validity};
use crate::{
    Account, Certified, Ledger, Limits, Place, Reader, Slot, StoreError, repair,
    rows::{BatchCache, HEAD_KEY, Head},
    store::{Draft, Store, Table, read, read_all},
};

const CONFLICT_PREFIX: &[u8] = b"conflict/";

/// Whether a replica votes, or follows for a gateway and so keeps what readers want.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Validator,
    Follower,
}

/// How far a replica has got with one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It holds no certificate for this message.
    Unknown,
    Presettled,
    Settled,
}

pub struct Replica {
    network: Network,
    engine: Arc<Engine>,
    role: Role,
    limits: Limits,
    reader: Reader,
    keys: KeyCache,
    pub(crate) books: Books,
    pub(crate) log: Log,
    presettled: Presettled,
    /// For each validator, how many of its first log entries are settled here.
    prefixes: Vec<u64>,
    halted: bool,
}

fn prefix_key(validator: usize) -> Vec<u8> {
    format!("prefix/{validator}").into_bytes()
}

impl Replica {
    /// Resumes from the store, or fills an empty one from genesis. No history is replayed.
    pub fn open(store: Arc<dyn Store>, network: Network, role: Role, limits: Limits) -> Result<Self, StoreError> {
        let head: Option<Head> = read(&*store, Table::Notes, HEAD_KEY)?;
        let prefix = |validator| Ok(read(&*store, Table::Notes, &prefix_key(validator))?.unwrap_or(0));
        let draft = Draft::open(store.clone())?;
        let mut replica = Self {
            engine: Arc::new(Engine::new(&network)),
            role,
            limits,
            keys: KeyCache::new(limits.cached_accounts / 4),
            prefixes: (0..network.committee().size()).map(prefix).collect::<Result<_, StoreError>>()?,
            halted: !read_all::<Certificate>(&*store, Table::Notes, CONFLICT_PREFIX)?.is_empty(),
            presettled: Presettled::load(&draft)?,
            books: Books::new(draft, limits.cached_accounts),
            log: Log::new(head.unwrap_or_default(), role == Role::Follower),
            reader: Reader { store, batches: BatchCache::new(), network: network.id() },
            network,
        };
        if replica.halted {
            tracing::error!("the store holds two messages certified for one nonce: over f validators are faulty");
            metrics::gauge!("fastset_halted").set(1);
        }
        if head.is_none() {
            for funds in &replica.network.genesis().balances {
                replica.books.update(&funds.address, |account| account.balance = funds.amount)?;
            }
            replica.books.draft.write(Table::Notes, HEAD_KEY, &Head::default());
        }
        repair::mark_unchecked(&mut replica.books.draft, replica.log.height())?;
        replica.commit(0)?;
        let lanes = replica.presettled_from((Address::ZERO, 0)).map(|held| held.signed.message().account);
        replica.settle_lanes(lanes.collect::<std::collections::BTreeSet<_>>().into_iter().collect())?;
        Ok(replica)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn committee(&self) -> &Committee {
        self.network.committee()
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// What has been committed.
    pub fn ledger(&self) -> Ledger {
        self.reader.ledger()
    }

    /// For rows of the caller's own, which then commit together with the replica's.
    pub fn draft(&mut self) -> &mut Draft {
        &mut self.books.draft
    }

    /// The length of the settled log.
    pub fn height(&self) -> u64 {
        self.log.height()
    }

    /// Whether it has seen certificates for two messages in one place, which proves that over f validators are faulty.
    pub fn is_halted(&self) -> bool {
        self.halted
    }

    pub fn account(&self, address: &Address) -> Result<Account, StoreError> {
        self.books.account(address)
    }

    pub fn presettled_count(&self) -> usize {
        self.presettled.count()
    }

    pub fn presettled_at(&self, place: &Place) -> Option<&Arc<Certified>> {
        self.presettled.get(place).map(|waiting| &waiting.certified)
    }

    /// The presettled certificates from this place on, in order of lane and nonce.
    pub fn presettled_from(&self, place: Place) -> impl Iterator<Item = &Arc<Certified>> {
        self.presettled.from(place).map(|waiting| &waiting.certified)
    }

    /// Whether a certificate for some message in this place is held.
    pub fn is_decided(&self, place: &Place) -> Result<bool, StoreError> {
        Ok(place.1 < self.account(&place.0)?.nonce || self.presettled.get(place).is_some())
    }

    pub fn standing(&self, slot: &Slot) -> Result<Standing, StoreError> {
        if self.log.is_recent(&slot.id) {
            return Ok(Standing::Settled);
        }
        if self.presettled_at(&slot.place()).is_some_and(|held| held.signed.id() == slot.id) {
            return Ok(Standing::Presettled);
        }
        let used = slot.nonce < self.account(&slot.account)?.nonce;
        let settled = used && self.ledger().id_at(slot.place())? == Some(slot.id);
        Ok(if settled { Standing::Settled } else { Standing::Unknown })
    }

    /// The log from this position on. Call it only when all is committed.
    pub fn slots(&self, from: u64, limit: usize) -> Result<Vec<Slot>, StoreError> {
        self.log.recent_slots(from, limit).map_or_else(|| self.ledger().slots(from, limit), Ok)
    }

    /// What has settled since the last commit.
    pub fn uncommitted(&self) -> &[Settlement] {
        self.log.uncommitted()
    }

    /// Puts every change on disk in one write, and returns what settled. The time is only noted, for readers.
    pub fn commit(&mut self, now_ms: u64) -> Result<Vec<Settlement>, StoreError> {
        self.presettled.stage(&mut self.books.draft);
        if !self.books.draft.is_due() {
            return Ok(Vec::new());
        }
        let settlements = self.log.stage(&mut self.books.draft, now_ms);
        self.books.draft.commit()?;
        Ok(settlements)
    }
}
