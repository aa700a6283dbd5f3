//! Lending a state to SETL, whose reads cannot fail.

use std::{cell::RefCell, ops::Range};

use fastset_protocol::Address;
use fastset_setl::State;
use serde::{Deserialize, Serialize};

use crate::store::{Bytes, Page, StoreError, scan_range};

/// The native side of an account. One that was never used has zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    /// Its native coins.
    pub balance: u128,
    /// The next nonce to use.
    pub nonce: u64,
}

/// Accounts and SETL's rows: those of a snapshot, or those of a core with its uncommitted changes.
pub(crate) trait Source {
    fn account(&self, address: &Address) -> Result<Account, StoreError>;

    fn row(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// The first `limit` rows in this range.
    fn page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError>;
}

/// Lends a state to SETL. If the store failed meanwhile, the result is void and the failure is returned.
pub(crate) fn with_state<T>(source: &dyn Source, use_state: impl FnOnce(&dyn State) -> T) -> Result<T, StoreError> {
    let view = View { source, failure: RefCell::new(None) };
    let result = use_state(&view);
    view.failure.into_inner().map_or(Ok(result), Err)
}

struct View<'a> {
    source: &'a dyn Source,
    /// Kept while SETL runs to its end.
    failure: RefCell<Option<StoreError>>,
}

impl View<'_> {
    fn or_default<T: Default>(&self, read: Result<T, StoreError>) -> T {
        read.unwrap_or_else(|error| {
            self.failure.replace(Some(error));
            T::default()
        })
    }
}

impl State for View<'_> {
    fn balance(&self, address: &Address) -> u128 {
        self.or_default(self.source.account(address)).balance
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.or_default(self.source.row(key)).map(|value| value.to_vec())
    }

    fn scan(&self, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let range = scan_range(prefix, after);
        self.or_default(self.source.page(&range.start..&range.end, limit))
    }
}
