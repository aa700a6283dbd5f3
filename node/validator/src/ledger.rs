//! Reading settled state and history, from any thread.

use std::{
    ops::Range,
    sync::{Arc, OnceLock},
};

use fastset_protocol::{Address, Certificate, Digest, merkle};
use fastset_setl::State;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::{
    ballot::Ballot,
    batches::BatchCache,
    limits::MAX_EXCHANGE_BYTES,
    message::{Certified, Place, Signed, Slot},
    places::Places,
    rows::{AccountRow, Entry, HEAD_KEY, Head, LogRow, LogStart, START_KEY},
    store::{Bytes, Page, Rows, Store, StoreError, Table, decode, read},
    view::{self, Account, Source},
};

/// Hands out snapshots of one replica's store.
#[derive(Clone)]
pub struct Reader {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) batches: BatchCache,
    pub(crate) places: Places,
    network: Digest,
    /// While an install is under way, the rows from before it. So readers see it happen all at once.
    pub(crate) frozen: Arc<RwLock<Option<Arc<dyn Rows>>>>,
}

impl Reader {
    pub(crate) fn new(store: Arc<dyn Store>, places: Places, network: Digest) -> Self {
        Self { store, batches: BatchCache::new(), places, network, frozen: Arc::default() }
    }

    pub fn ledger(&self) -> Ledger {
        let frozen = self.frozen.read();
        self.ledger_over(frozen.clone().unwrap_or_else(|| self.store.snapshot()))
    }

    pub(crate) fn ledger_over(&self, rows: Arc<dyn Rows>) -> Ledger {
        Ledger {
            rows,
            start: OnceLock::new(),
            batches: self.batches.clone(),
            places: self.places,
            network: self.network,
        }
    }
}

/// A consistent snapshot of what a replica has settled. It holds old rows back from compaction, so keep it briefly.
#[derive(Clone)]
pub struct Ledger {
    pub(crate) rows: Arc<dyn Rows>,
    /// Read when it is first needed.
    start: OnceLock<LogStart>,
    batches: BatchCache,
    places: Places,
    network: Digest,
}

impl Ledger {
    fn head(&self) -> Result<Head, StoreError> {
        Ok(read(&*self.rows, Table::Notes, HEAD_KEY)?.unwrap_or_default())
    }

    /// How many messages have settled, which is the position of the next entry of the log.
    pub fn height(&self) -> Result<u64, StoreError> {
        Ok(self.head()?.height)
    }

    /// Where the log starts. It has no entry before that.
    pub fn log_start(&self) -> Result<LogStart, StoreError> {
        if let Some(start) = self.start.get() {
            return Ok(*start);
        }
        let start = read(&*self.rows, Table::Notes, START_KEY)?.unwrap_or_default();
        Ok(*self.start.get_or_init(|| start))
    }

    /// The store drops pruned rows at its leisure, so they may still be there.
    fn unless_pruned(&self, position: Option<u64>) -> Result<Option<u64>, StoreError> {
        let Some(position) = position else { return Ok(None) };
        Ok((position >= self.log_start()?.position).then_some(position))
    }

    /// Whether a message has settled for this lane and nonce, and is not in the log.
    pub fn is_pruned(&self, lane: &Address, nonce: u64) -> Result<bool, StoreError> {
        let may_be_pruned = self.log_start()?.position > 0 && nonce < self.account(lane)?.nonce;
        Ok(may_be_pruned && self.position_at(lane, nonce)?.is_none())
    }

    /// The id of the last message that settled in a lane. It is known even when that message is not in the log.
    pub fn last_id(&self, lane: &Address) -> Result<Option<Digest>, StoreError> {
        Ok(AccountRow::read(&*self.rows, lane)?.last_id)
    }

    /// A checksum of the set of settled messages, whatever their order. It detects faults, and resists no forger.
    /// After an install it is comparable only with that of a node which installed the same snapshot.
    pub fn settled_digest(&self) -> Result<Digest, StoreError> {
        Ok(self.head()?.settled)
    }

    /// An account's balance and next nonce.
    pub fn account(&self, address: &Address) -> Result<Account, StoreError> {
        Ok(read(&*self.rows, Table::Accounts, &address.to_bytes())?.unwrap_or_default())
    }

    /// Accounts with a balance or a nonce, in the order of their 33 bytes, from the first that is not below `from`.
    pub fn accounts_from(&self, from: &[u8], limit: usize) -> Result<Vec<(Address, Account)>, StoreError> {
        self.list(Table::Accounts, from, limit, |key, value| {
            let address = Address::from_bytes(key).map_err(|error| StoreError::Damaged(error.to_string()))?;
            Ok(Some((address, decode(value)?)))
        })
    }

    /// The entry at this position of the log.
    pub fn entry(&self, position: u64) -> Result<Option<Entry>, StoreError> {
        Ok(self.log_row(position)?.map(|row| row.into_entry(position, self.network)))
    }

    /// Up to `limit` entries from this position on. It returns fewer when they are large.
    pub fn entries(&self, from: u64, limit: usize) -> Result<Vec<Entry>, StoreError> {
        if from < self.log_start()?.position {
            return Ok(Vec::new());
        }
        let mut positions = from..;
        let mut bytes = 0;
        self.list(Table::Log, &from.to_be_bytes(), limit, |_, value| {
            let Some(position) = positions.next().filter(|_| bytes < MAX_EXCHANGE_BYTES) else {
                return Ok(None);
            };
            bytes += value.len();
            Ok(Some(LogRow::decode(value, self.network)?.into_entry(position, self.network)))
        })
    }

    pub(crate) fn slots(&self, from: u64, limit: usize) -> Result<Vec<Slot>, StoreError> {
        if from < self.log_start()?.position {
            return Ok(Vec::new());
        }
        self.list(Table::Log, &from.to_be_bytes(), limit, |_, row| Ok(Some(LogRow::decode(row, self.network)?.slot)))
    }

    /// The certificate of the entry at this position of the log.
    pub fn certificate(&self, position: u64) -> Result<Option<Certificate>, StoreError> {
        let Some((entry, certified)) = self.certified_entry(position)? else { return Ok(None) };
        if certified.ballots.len() < entry.voters.count_ones() as usize {
            let why = format!("the certificate of {} has lost votes, and awaits repair from the validators", entry.id);
            return Err(StoreError::Damaged(why));
        }
        Ok(Some(certified.to_certificate()))
    }

    /// Unlike [`Ledger::certificate`], this gives what is left of a certificate that has lost votes.
    #[doc(hidden)]
    pub fn certified(&self, position: u64) -> Result<Option<Arc<Certified>>, StoreError> {
        Ok(self.certified_entry(position)?.map(|(_, certified)| certified))
    }

    #[doc(hidden)]
    pub fn certified_entry(&self, position: u64) -> Result<Option<(Entry, Arc<Certified>)>, StoreError> {
        let Some(mut row) = self.log_row(position)? else { return Ok(None) };
        let ballots = self.take_ballots(&mut row)?;
        let entry = row.into_entry(position, self.network);
        let signed = Signed::new(entry.message.clone(), entry.signature);
        let certified = Arc::new(Certified { signed, round: entry.round, ballots });
        Ok(Some((entry, certified)))
    }

    /// A row's votes, without any that are lost. See [`crate::repair`].
    pub(crate) fn take_ballots(&self, row: &mut LogRow) -> Result<SmallVec<[Ballot; 4]>, StoreError> {
        let leaf = merkle::leaf(&row.slot.id, row.round);
        let ballot = |vote| self.batches.ballot(&*self.rows, vote, &leaf).transpose();
        std::mem::take(&mut row.ballots).into_iter().filter_map(ballot).collect()
    }

    /// Where the message with this id is in the log. Only a follower can tell.
    pub fn position_of(&self, id: &Digest) -> Result<Option<u64>, StoreError> {
        self.unless_pruned(read(&*self.rows, Table::Ids, &id.0)?)
    }

    /// Where the message that settled for this lane and nonce is in the log.
    pub fn position_at(&self, lane: &Address, nonce: u64) -> Result<Option<u64>, StoreError> {
        self.unless_pruned(self.places.position(&*self.rows, (*lane, nonce))?)
    }

    /// The id of the message that settled in this place.
    pub(crate) fn id_at(&self, (lane, nonce): Place) -> Result<Option<Digest>, StoreError> {
        let Some(position) = self.position_at(&lane, nonce)? else { return Ok(None) };
        Ok(self.log_row(position)?.map(|row| row.slot.id))
    }

    /// Settled ids that start with these bytes. Only a follower can tell.
    pub fn ids_with_prefix(&self, prefix: &[u8], limit: usize) -> Result<Vec<Digest>, StoreError> {
        let mut ids = Vec::new();
        self.rows.scan(Table::Ids, prefix, &mut |key, position| {
            let is_wanted = key.starts_with(prefix) && ids.len() < limit;
            if is_wanted && self.unless_pruned(Some(decode(position)?))?.is_some() {
                ids.extend(key.try_into().ok().map(Digest));
            }
            Ok(is_wanted)
        })?;
        Ok(ids)
    }

    /// Lends the state to SETL. If the store failed meanwhile, the result is void and the failure is returned.
    pub fn with_state<T>(&self, use_state: impl FnOnce(&dyn State) -> T) -> Result<T, StoreError> {
        view::with_state(self, use_state)
    }

    pub(crate) fn log_row(&self, position: u64) -> Result<Option<LogRow<'static>>, StoreError> {
        if position < self.log_start()?.position {
            return Ok(None);
        }
        self.rows.get(Table::Log, &position.to_be_bytes())?.map(|row| LogRow::decode(&row, self.network)).transpose()
    }

    /// Rows from a key on, until there are `limit` or `convert` declines one.
    fn list<T>(
        &self,
        table: Table,
        from: &[u8],
        limit: usize,
        mut convert: impl FnMut(&[u8], &[u8]) -> Result<Option<T>, StoreError>,
    ) -> Result<Vec<T>, StoreError> {
        let mut page = Vec::new();
        if limit > 0 {
            self.rows.scan(table, from, &mut |key, value| {
                Ok(convert(key, value)?.map(|item| page.push(item)).is_some() && page.len() < limit)
            })?;
        }
        Ok(page)
    }
}

impl Source for Ledger {
    fn account(&self, address: &Address) -> Result<Account, StoreError> {
        self.account(address)
    }

    fn row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.rows.get(Table::State, key)
    }

    fn page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.rows.state_page(range, limit)
    }
}
