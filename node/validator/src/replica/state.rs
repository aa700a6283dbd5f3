//! Balances, nonces and SETL's rows as they stand, uncommitted changes included.

use std::{cell::RefCell, ops::Range};

use fastset_protocol::{Address, Digest};
use foldhash::HashMap;

use crate::{
    recent::Recent,
    rows::AccountRow,
    run::{RowMark, Run, row_mark},
    store::{Bytes, Draft, Page, StoreError},
    view::{Account, Source},
};

/// What a cached row of SETL's costs beyond its key and value. Rows get as many bytes as the cached accounts take.
const ROW_OVERHEAD_BYTES: usize = 120;
/// How many changed rows are remembered. A run that is older than all of them counts as stale.
const REMEMBERED_CHANGES: usize = 128 << 10;

/// An account with no alignment, so that with its address it has no padding. Zeros stand for no last id.
#[derive(Clone, Copy)]
struct CachedAccount {
    balance: [u8; 16],
    nonce: [u8; 8],
    last_id: [u8; 32],
}

impl From<AccountRow> for CachedAccount {
    fn from(AccountRow { account, last_id }: AccountRow) -> Self {
        let last_id = last_id.map_or([0; 32], |id| id.0);
        Self { balance: account.balance.to_ne_bytes(), nonce: account.nonce.to_ne_bytes(), last_id }
    }
}

impl CachedAccount {
    fn account(&self) -> Account {
        Account { balance: u128::from_ne_bytes(self.balance), nonce: u64::from_ne_bytes(self.nonce) }
    }

    fn row(&self) -> AccountRow {
        AccountRow { account: self.account(), last_id: (self.last_id != [0; 32]).then_some(Digest(self.last_id)) }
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
        match self.accounts.get(address) {
            Some(cached) => Ok(cached.account()),
            None => self.stored_account(address).map(|row| row.account),
        }
    }

    pub(super) fn account_row(&self, address: &Address) -> Result<AccountRow, StoreError> {
        self.accounts.get(address).map_or_else(|| self.stored_account(address), |cached| Ok(cached.row()))
    }

    fn stored_account(&self, address: &Address) -> Result<AccountRow, StoreError> {
        AccountRow::read(self.draft.committed(), address)
    }

    pub(super) fn is_cached(&self, address: &Address) -> bool {
        self.accounts.get(address).is_some()
    }

    /// Changes an account, and gives it as it then is.
    pub(super) fn update(
        &mut self,
        address: &Address,
        change: impl FnOnce(&mut AccountRow),
    ) -> Result<Account, StoreError> {
        let row = if let Some(cached) = self.accounts.get_young_mut(address) {
            let mut row = cached.row();
            change(&mut row);
            *cached = row.into();
            row
        } else {
            let mut row = self.account_row(address)?;
            change(&mut row);
            self.accounts.insert(*address, row.into());
            row
        };
        row.write(self.draft.changes(), address);
        Ok(row.account)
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

    /// Makes stale every run from a lower height that used any row.
    pub(super) fn forget_changes_before(&mut self, height: u64) {
        self.changed_at = Recent::new(REMEMBERED_CHANGES, |_, _| 1);
        self.remembered_since = height;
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
    accounts: HashMap<Address, AccountRow>,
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
        let cached = self.state.accounts.get(address).map(CachedAccount::account);
        if let Some(account) = cached.or_else(|| loaded.accounts.get(address).map(|row| row.account)) {
            return Ok(account);
        }
        let row = self.state.stored_account(address)?;
        if loaded.takes(0) {
            loaded.accounts.insert(*address, row);
        }
        Ok(row.account)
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
