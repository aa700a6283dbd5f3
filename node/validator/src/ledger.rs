//! Reading settled state and history, from any thread.

use std::{cell::RefCell, sync::Arc};

use fastset_protocol::{Address, Certificate, Digest, Message, Signature, Verification, merkle};
use fastset_setl::{Effect, State};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    Ballot, Certified, Place, Signed, Slot, StoreError,
    rows::{BatchCache, HEAD_KEY, Head, LogRow},
    store::{Rows, Store, Table, decode, place_key, read, scan_range},
};

/// The native side of an account. One that was never used has zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub balance: u128,
    /// The next nonce to use.
    pub nonce: u64,
}

/// A message in the settled log. The last four fields are kept by followers only.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// Its place in this log, from 0. Each replica has an order of its own.
    pub position: u64,
    pub id: Digest,
    pub message: Message,
    pub signature: Signature,
    pub round: u32,
    /// Whether it was passed over as invalid, under the `any` policy.
    pub skipped: bool,
    /// Bit i is set if the committee's validator i has a vote in the certificate.
    pub voters: u64,
    pub effects: Vec<Effect>,
    /// Known only to the gateway that forwarded the message.
    pub verifiers: Vec<Verification>,
    /// Known only to the gateway that forwarded the message.
    pub received_at_ms: Option<u64>,
    pub settled_at_ms: u64,
}

impl Entry {
    /// An entry with no effects and no votes, for tests that make up a log.
    #[doc(hidden)]
    pub fn new(position: u64, message: Message, signature: Signature) -> Self {
        Self {
            position,
            id: message.id(),
            message,
            signature,
            round: 0,
            skipped: false,
            voters: 0,
            effects: Vec::new(),
            verifiers: Vec::new(),
            received_at_ms: None,
            settled_at_ms: 0,
        }
    }
}

/// Hands out snapshots of one replica's store.
#[derive(Clone)]
pub struct Reader {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) batches: BatchCache,
    pub(crate) network: Digest,
}

impl Reader {
    pub fn ledger(&self) -> Ledger {
        Ledger { rows: self.store.snapshot(), batches: self.batches.clone(), network: self.network }
    }
}

/// A consistent snapshot of what a replica has settled. It holds old rows back from compaction, so keep it briefly.
#[derive(Clone)]
pub struct Ledger {
    rows: Arc<dyn Rows>,
    batches: BatchCache,
    network: Digest,
}

impl Ledger {
    fn head(&self) -> Result<Head, StoreError> {
        Ok(read(&*self.rows, Table::Notes, HEAD_KEY)?.unwrap_or_default())
    }

    /// The length of the settled log.
    pub fn height(&self) -> Result<u64, StoreError> {
        Ok(self.head()?.height)
    }

    /// A checksum of the set of settled messages, whatever their order. It detects faults, and resists no forger.
    pub fn settled_digest(&self) -> Result<Digest, StoreError> {
        Ok(self.head()?.settled)
    }

    pub fn account(&self, address: &Address) -> Result<Account, StoreError> {
        Ok(read(&*self.rows, Table::Accounts, &address.to_bytes())?.unwrap_or_default())
    }

    /// Accounts with a balance or a nonce, in the order of their 33 bytes, from the first that is not below `from`.
    pub fn accounts_from(&self, from: &[u8], limit: usize) -> Result<Vec<(Address, Account)>, StoreError> {
        self.page(Table::Accounts, from, limit, |key, value| {
            let address = Address::from_bytes(key).map_err(|error| StoreError::Damaged(error.to_string()))?;
            Ok(Some((address, decode(value)?)))
        })
    }

    pub fn entry(&self, position: u64) -> Result<Option<Entry>, StoreError> {
        Ok(self.log_row(position)?.map(|row| row.into_entry(position, self.network)))
    }

    /// Up to `limit` entries from this position on. It returns fewer when they are large.
    pub fn entries(&self, from: u64, limit: usize) -> Result<Vec<Entry>, StoreError> {
        let (mut positions, mut bytes) = (from.., 0);
        self.page(Table::Log, &from.to_be_bytes(), limit, |_, value| {
            let Some(position) = positions.next().filter(|_| bytes < crate::MAX_EXCHANGE_BYTES) else {
                return Ok(None);
            };
            bytes += value.len();
            Ok(Some(decode::<LogRow>(value)?.into_entry(position, self.network)))
        })
    }

    pub(crate) fn slots(&self, from: u64, limit: usize) -> Result<Vec<Slot>, StoreError> {
        // A log row starts with its slot, and postcard stops reading there.
        self.page(Table::Log, &from.to_be_bytes(), limit, |_, value| decode(value).map(Some))
    }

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
        let (signed, round) = (Signed::new(entry.message.clone(), entry.signature), entry.round);
        Ok(Some((entry, Arc::new(Certified { signed, round, ballots }))))
    }

    /// A row's votes, without any that are lost. See [`crate::repair`].
    pub(crate) fn take_ballots(&self, row: &mut LogRow) -> Result<SmallVec<[Ballot; 4]>, StoreError> {
        let leaf = merkle::leaf(&row.slot.id, row.round);
        let unpack = |packed| self.batches.unpack(&*self.rows, packed, &leaf).transpose();
        std::mem::take(&mut row.ballots).into_iter().filter_map(unpack).collect()
    }

    /// Where the message with this id is in the log. Only a follower can tell.
    pub fn position_of(&self, id: &Digest) -> Result<Option<u64>, StoreError> {
        read(&*self.rows, Table::Ids, &id.0)
    }

    /// Where the message that settled for this lane and nonce is in the log.
    pub fn position_at(&self, lane: &Address, nonce: u64) -> Result<Option<u64>, StoreError> {
        read(&*self.rows, Table::Places, &place_key((*lane, nonce)))
    }

    /// The id of the message that settled in this place.
    pub(crate) fn id_at(&self, (lane, nonce): Place) -> Result<Option<Digest>, StoreError> {
        let Some(position) = self.position_at(&lane, nonce)? else { return Ok(None) };
        Ok(read::<Slot>(&*self.rows, Table::Log, &position.to_be_bytes())?.map(|slot| slot.id))
    }

    /// Settled ids that start with these bytes. Only a follower can tell.
    pub fn ids_with_prefix(&self, prefix: &[u8], limit: usize) -> Result<Vec<Digest>, StoreError> {
        self.page(Table::Ids, prefix, limit, |key, _| {
            Ok(key.try_into().ok().filter(|_| key.starts_with(prefix)).map(Digest))
        })
    }

    /// Lends the state to SETL. If the store failed meanwhile, the result is void and the failure is returned.
    pub fn with_state<T>(&self, use_state: impl FnOnce(&dyn State) -> T) -> Result<T, StoreError> {
        let view = View { ledger: self, failure: Latch::default() };
        let result = use_state(&view);
        view.failure.or(result)
    }

    pub(crate) fn log_row(&self, position: u64) -> Result<Option<LogRow<'static>>, StoreError> {
        read(&*self.rows, Table::Log, &position.to_be_bytes())
    }

    /// Rows from a key on, until there are `limit` or `convert` declines one.
    fn page<T>(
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

/// Keeps a store's failure while SETL, whose reads cannot fail, runs to its end.
#[derive(Default)]
pub(crate) struct Latch(RefCell<Option<StoreError>>);

impl Latch {
    pub(crate) fn catch<T: Default>(&self, result: Result<T, StoreError>) -> T {
        result.unwrap_or_else(|error| {
            self.0.replace(Some(error));
            T::default()
        })
    }

    pub(crate) fn or<T>(self, result: T) -> Result<T, StoreError> {
        self.0.into_inner().map_or(Ok(result), Err)
    }
}

struct View<'a> {
    ledger: &'a Ledger,
    failure: Latch,
}

impl State for View<'_> {
    fn balance(&self, address: &Address) -> u128 {
        self.failure.catch(self.ledger.account(address)).balance
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.failure.catch(self.ledger.rows.get(Table::State, key)).map(|value| value.to_vec())
    }

    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let range = scan_range(prefix, after);
        self.failure.catch(self.ledger.rows.state_page(&range.start..&range.end, limit))
    }
}
