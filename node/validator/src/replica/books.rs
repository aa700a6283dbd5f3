//! Balances, nonces and SETL's rows as they stand, uncommitted changes included.

use std::{cell::RefCell, hash::BuildHasher};

use fastset_protocol::Address;
use fastset_setl::State;
use quick_cache::unsync::Cache;

use crate::{
    Account, StoreError,
    ledger::Latch,
    store::{Draft, Table, scan_start},
};

/// Names something that a message read. Two things may share a mark, which costs only a needless second try.
pub(super) type Mark = u64;

pub(super) fn mark(key: &[u8]) -> Mark {
    foldhash::fast::FixedState::default().hash_one(key)
}

#[derive(Clone, Copy)]
struct Cached {
    account: Account,
    /// False once the lane is known to have no pending row, which saves reading or removing one.
    may_be_pending: bool,
}

pub(crate) struct Books {
    pub draft: Draft,
    cache: RefCell<Cache<Address, Cached>>,
}

impl Books {
    pub(super) fn new(draft: Draft, cached_accounts: usize) -> Self {
        Self { draft, cache: RefCell::new(Cache::new(cached_accounts.max(16))) }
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

    /// Lends the state to SETL, and returns with its result the marks of all that it read.
    pub(super) fn lend<T>(&self, use_state: impl FnOnce(&dyn State) -> T) -> Result<(T, Marks), StoreError> {
        let view = View { books: self, reads: RefCell::default(), failure: Latch::default() };
        let result = use_state(&view);
        view.failure.or((result, view.reads.into_inner()))
    }
}

pub(super) type Marks = smallvec::SmallVec<[Mark; 8]>;

struct View<'a> {
    books: &'a Books,
    reads: RefCell<Marks>,
    failure: Latch,
}

impl State for View<'_> {
    fn balance(&self, address: &Address) -> u128 {
        self.reads.borrow_mut().push(mark(&address.to_bytes()));
        self.failure.catch(self.books.account(address)).balance
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.reads.borrow_mut().push(mark(key));
        self.failure.catch(self.books.draft.get(Table::State, key)).map(|value| value.to_vec())
    }

    /// SETL scans a collection only after reading its size, so a scan needs no mark of its own.
    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        self.failure.catch(self.books.draft.scan(Table::State, prefix, &scan_start(prefix, after), limit))
    }
}
