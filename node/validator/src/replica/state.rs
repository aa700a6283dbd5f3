//! Balances, nonces and SETL's rows as they stand, uncommitted changes included.

use std::{cell::RefCell, ops::Range};

use fastset_protocol::Address;
use foldhash::HashMap;

use crate::{
    recent::Recent,
    run::{RowMark, Run, row_mark},
    store::{Bytes, Draft, Page, StoreError, Table, read},
    view::{Account, Source},
};

/// What a cached row of SETL's costs beyond its key and value. Rows get as many bytes as the cached accounts take.
const ROW_OVERHEAD_BYTES: usize = 120;
/// How many changed rows are remembered. A run that is older than all of them counts as stale.
const REMEMBERED_CHANGES: usize = 128 << 10;

/// An account with no alignment, so that with its address it fills exactly one line of the processor's cache.
#[derive(Clone, Copy)]
struct CachedAccount {
    balance: [u8; 16],
    nonce: [u8; 8],
    _padding: [u8; 7],
}

const _: () = assert!(size_of::<(Address, CachedAccount)>() == 64);

impl From<Account> for CachedAccount {
    fn from(account: Account) -> Self {
        Self { balance: account.balance.to_ne_bytes(), nonce: account.nonce.to_ne_bytes(), _padding: [0; 7] }
    }
}

impl From<CachedAccount> for Account {
    fn from(cached: CachedAccount) -> Self {
        Self { balance: u128::from_ne_bytes(cached.balance), nonce: u64::from_ne_bytes(cached.nonce) }
    }
}

pub(super) struct LiveState {
    pub draft: Draft,
    accounts: Recent<Address, CachedAccount>,
    /// SETL's rows, and the keys that are known to have none.
    rows: Recent<Bytes, Option<Bytes>>,
    /// For each row that has changed lately, the length of the log just after that.
    changed_at: Recent<RowMark, u64>,
    /// Every change to a row after this height is in `changed_at`.
    remembered_since: u64,
}

impl LiveState {
    pub(super) fn new(draft: Draft, height: u64, cached_accounts: usize) -> Self {
        let row_bytes =
            |key: &Bytes, row: &Option<Bytes>| ROW_OVERHEAD_BYTES + key.len() + row.as_ref().map_or(0, |row| row.len());
        Self {
            draft,
            accounts: Recent::new(cached_accounts, |_, _| 1),
            rows: Recent::new(cached_accounts.saturating_mul(ROW_OVERHEAD_BYTES), row_bytes),
            changed_at: Recent::new(REMEMBERED_CHANGES, |_, _| 1),
            remembered_since: height,
        }
    }

    pub(super) fn account(&self, address: &Address) -> Result<Account, StoreError> {
        self.accounts.get(address).map_or_else(|| self.stored_account(address), |&cached| Ok(cached.into()))
    }

    fn stored_account(&self, address: &Address) -> Result<Account, StoreError> {
        Ok(read(self.draft.committed(), Table::Accounts, &address.to_bytes())?.unwrap_or_default())
    }

    pub(super) fn is_cached(&self, address: &Address) -> bool {
        self.accounts.get(address).is_some()
    }

    /// Changes an account, and gives it as it then is.
    pub(super) fn update(
        &mut self,
        address: &Address,
        change: impl FnOnce(&mut Account),
    ) -> Result<Account, StoreError> {
        let account = if let Some(cached) = self.accounts.get_young_mut(address) {
            let mut account = Account::from(*cached);
            change(&mut account);
            *cached = account.into();
            account
        } else {
            let mut account = self.account(address)?;
            change(&mut account);
            self.accounts.insert(*address, account.into());
            account
        };
        // An empty account has no row, so that equal states are equal rows.
        if account == Account::default() {
            self.draft.changes().set(Table::Accounts, &address.to_bytes(), None);
        } else {
            self.draft.changes().write(Table::Accounts, &address.to_bytes(), &account);
        }
        Ok(account)
    }

    pub(super) fn row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.reading().row(key)
    }

    /// Changes a row for the message that brings the log to this height.
    pub(super) fn set_row(&mut self, key: &[u8], row: Option<Bytes>, height: u64) {
        self.changed_at.insert(row_mark(key), height);
        let key = Bytes::new(key);
        self.rows.insert(key.clone(), row.clone());
        self.draft.set_state_row(key, row);
    }

    /// Whether a run on this state would end just as this one did.
    pub(super) fn is_current(&self, run: &Run) -> Result<bool, StoreError> {
        let is_unchanged = |mark| self.changed_at.get(mark).unwrap_or(&self.remembered_since) <= &run.height;
        Ok(run.rows.iter().all(is_unchanged) && run.holds_with(|address| Ok(self.account(address)?.balance))?)
    }

    /// Each thread reads through one of these.
    pub(super) fn reading(&self) -> Reading<'_> {
        Reading { state: self, loaded: RefCell::default() }
    }

    /// Caches what a reading took from the store. Nothing may have changed since that reading began.
    pub(super) fn cache(&mut self, loaded: Loaded) {
        loaded.accounts.into_iter().for_each(|(address, account)| self.accounts.insert(address, account.into()));
        loaded.rows.into_iter().for_each(|(key, row)| self.rows.insert(key, row));
    }

    /// Brings the caches back within their limits. Call it only when all is committed.
    pub(super) fn trim(&mut self) {
        self.accounts.age(|_, _| {});
        self.rows.age(|_, _| {});
        self.changed_at.age(|_, height| self.remembered_since = self.remembered_since.max(height));
    }
}

/// What one reading has taken from the store.
#[derive(Default)]
pub(super) struct Loaded {
    accounts: HashMap<Address, Account>,
    rows: HashMap<Bytes, Option<Bytes>>,
    bytes: usize,
}

impl Loaded {
    /// Step 3 costs a sender nothing, so what it may add to the caches in one go is bounded.
    const MOST_BYTES: usize = 4 << 20;

    fn takes(&mut self, bytes: usize) -> bool {
        self.bytes += ROW_OVERHEAD_BYTES + bytes;
        self.bytes <= Self::MOST_BYTES
    }
}

/// The state as one thread reads it, while nothing changes it.
pub(super) struct Reading<'a> {
    state: &'a LiveState,
    loaded: RefCell<Loaded>,
}

impl Reading<'_> {
    pub(super) fn into_loaded(self) -> Loaded {
        self.loaded.into_inner()
    }
}

impl Source for Reading<'_> {
    fn account(&self, address: &Address) -> Result<Account, StoreError> {
        let mut loaded = self.loaded.borrow_mut();
        let cached = self.state.accounts.get(address).map(|&cached| cached.into());
        if let Some(account) = cached.or_else(|| loaded.accounts.get(address).copied()) {
            return Ok(account);
        }
        let account = self.state.stored_account(address)?;
        if loaded.takes(0) {
            loaded.accounts.insert(*address, account);
        }
        Ok(account)
    }

    fn row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let mut loaded = self.loaded.borrow_mut();
        if let Some(row) = self.state.rows.get(key).or_else(|| loaded.rows.get(key)) {
            return Ok(row.clone());
        }
        // A copy, as a row from disk would keep its whole block alive.
        let row = self.state.draft.state_row(key)?.map(|row| Bytes::new(&row));
        if loaded.takes(key.len() + row.as_ref().map_or(0, |row| row.len())) {
            loaded.rows.insert(key.into(), row.clone());
        }
        Ok(row)
    }

    fn page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.state.draft.state_page(range, limit)
    }
}
