//! Balances, nonces and SETL's rows as they stand, uncommitted changes included.

use std::cell::RefCell;

use fastset_protocol::Address;
use fastset_setl::State;
use quick_cache::{Weighter, unsync::Cache};

use crate::{
    Account, StoreError,
    ledger::Latch,
    store::{Bytes, Draft, Table, scan_range},
};

#[derive(Clone, Copy)]
struct Cached {
    account: Account,
    /// False once the lane is known to have no pending row, which saves reading or removing one.
    may_be_pending: bool,
}

/// What a cached row of SETL's costs beyond its key and value. Rows get as many bytes as the cached accounts take.
const ROW_OVERHEAD_BYTES: usize = 120;

#[derive(Clone)]
struct ByBytes;

impl Weighter<Bytes, Option<Bytes>> for ByBytes {
    fn weight(&self, key: &Bytes, value: &Option<Bytes>) -> u64 {
        (ROW_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, |value| value.len())) as u64
    }
}

pub(crate) struct Books {
    pub draft: Draft,
    cache: RefCell<Cache<Address, Cached>>,
    /// SETL's rows, and the keys that are known to have none.
    rows: RefCell<Cache<Bytes, Option<Bytes>, ByBytes>>,
}

impl Books {
    pub(super) fn new(draft: Draft, cached_accounts: usize) -> Self {
        let count = cached_accounts.max(16);
        let rows = Cache::with_weighter(count.saturating_mul(ROW_OVERHEAD_BYTES) as u64, ByBytes);
        Self { draft, cache: RefCell::new(Cache::new(count)), rows: RefCell::new(rows) }
    }

    pub(super) fn row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        if let Some(row) = self.rows.borrow().get(key) {
            return Ok(row.clone());
        }
        // A copy, as a row from disk would keep its whole block alive.
        let row = self.draft.get(Table::State, key)?.map(|row| Bytes::new(&row));
        self.rows.borrow_mut().insert(key.into(), row.clone());
        Ok(row)
    }

    pub(super) fn set_row(&mut self, key: &[u8], row: Option<Bytes>) {
        // The cache may decline the new row for its size, and must not then keep the old one.
        let key_in_cache = self.rows.get_mut().remove(key).map_or_else(|| key.into(), |(key, _)| key);
        self.rows.get_mut().insert(key_in_cache, row.clone());
        self.draft.set(Table::State, key, row);
    }

    pub(crate) fn account(&self, address: &Address) -> Result<Account, StoreError> {
        if let Some(cached) = self.cache.borrow().get(address) {
            return Ok(cached.account);
        }
        let account = self.draft.read(Table::Accounts, &address.to_bytes())?.unwrap_or_default();
        self.cache.borrow_mut().insert(*address, Cached { account, may_be_pending: true });
        Ok(account)
    }

    pub(super) fn update(&mut self, address: &Address, change: impl FnOnce(&mut Account)) -> Result<(), StoreError> {
        let mut account = self.account(address)?;
        change(&mut account);
        if let Some(mut cached) = self.cache.get_mut().get_mut(address) {
            cached.account = account;
        }
        // An empty account has no row, so that equal states are equal rows.
        if account == Account::default() {
            self.draft.remove(Table::Accounts, &address.to_bytes());
        } else {
            self.draft.write(Table::Accounts, &address.to_bytes(), &account);
        }
        Ok(())
    }

    pub(crate) fn may_be_pending(&self, lane: &Address) -> bool {
        self.cache.borrow().peek(lane).is_none_or(|cached| cached.may_be_pending)
    }

    pub(crate) fn set_may_be_pending(&self, lane: &Address, may_be_pending: bool) {
        if let Some(mut cached) = self.cache.borrow_mut().peek_mut(lane) {
            cached.may_be_pending = may_be_pending;
        }
    }

    /// Lends the state to SETL. If the store failed meanwhile, the result is void and the failure is returned.
    pub(super) fn with_state<T>(&self, use_state: impl FnOnce(&dyn State) -> T) -> Result<T, StoreError> {
        let view = View { books: self, failure: Latch::default() };
        let result = use_state(&view);
        view.failure.or(result)
    }
}

struct View<'a> {
    books: &'a Books,
    failure: Latch,
}

impl State for View<'_> {
    fn balance(&self, address: &Address) -> u128 {
        self.failure.catch(self.books.account(address)).balance
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.failure.catch(self.books.row(key)).map(|value| value.to_vec())
    }

    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let range = scan_range(prefix, after);
        self.failure.catch(self.books.draft.state_page(&range.start..&range.end, limit))
    }
}
