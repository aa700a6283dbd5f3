//! The SQL index of a FastSet gateway, and its queue of messages that await verifiers.
//!
//! The [`Index`] is derived from the follower's log and can be rebuilt. It holds what the follower cannot answer
//! quickly: lists, histories and totals. The [`Queue`] cannot be rebuilt, so it is stored apart and synced.
//! Both run on SQLite, or on a PostgreSQL database that any number of gateways share.
//!
//! ```no_run
//! use fastset_index::{Error, Filter, Index, Location, PageRequest};
//! use fastset_protocol::Address;
//! use fastset_proxy::Proxy;
//!
//! async fn print_history(proxy: Proxy, account: Address) -> Result<(), Error> {
//!     let index = Index::start(&Location::Folder("fastset-data".into()), proxy).await?;
//!     let mut request = PageRequest::first(50);
//!     loop {
//!         let page = index.messages(&Filter::account(account), request).await?;
//!         for settled in page.items {
//!             println!("{} received {}", settled.entry.id, settled.flow(&account).received);
//!         }
//!         request.cursor = page.next;
//!         if request.cursor.is_none() {
//!             index.shutdown().await;
//!             return Ok(());
//!         }
//!     }
//! }
//! ```

mod counters;
mod database;
mod error;
mod filter;
mod follower;
mod histories;
mod index;
mod membership;
mod page;
mod postings;
mod prune;
mod queue;
mod read;
mod start;
mod write;

pub use database::Location;
pub use error::{Error, QueueLimit};
pub use filter::{Direction, Filter, MessageKind, MessageKindError};
#[doc(hidden)]
pub use follower::{Follower, Log, Token};
pub use index::Index;
pub use page::{Cursor, CursorError, MAX_PAGE_ITEMS, Page, PageRequest};
pub use queue::{Flight, Flights, Parked, ParkedFilter, ParkedLane, ParkedState, Queue, QueueLimits, Reservation};
pub use read::{
    Activity, BalancePoint, Balances, Claim, Count, Creation, CreationFilter, Feed, Flow, MAX_BUCKETS, Resolution,
    Seen, Settled, Summary, Totals, Transfer,
};
pub use start::HistoryStart;
#[doc(hidden)]
pub use write::Tuning;
