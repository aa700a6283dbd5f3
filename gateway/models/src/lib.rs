//! The JSON bodies and query strings of the FastSet REST API, shared by the gateway and its clients.
//!
//! Amounts, nonces, times and positions are decimal strings in JSON. An absent field is left out, never `null`.
//! A later gateway may add fields to an answer, which these types ignore.
//!
//! ```
//! use fastset_models::{Code, Problem};
//!
//! let body = r#"{"status": 409, "title": "Conflict", "code": "wrong_nonce",
//!                "detail": "sign again with nonce 7", "expected_nonce": "7"}"#;
//! let problem: Problem = serde_json::from_str(body)?;
//! assert_eq!((problem.code, problem.expected_nonce), (Code::WrongNonce, Some(7)));
//! # Ok::<(), serde_json::Error>(())
//! ```

mod account;
mod contract;
mod credentials;
mod history;
mod lane;
mod list;
mod network;
mod problem;
mod proof;
mod receipt;
mod setl;

pub use account::*;
pub use contract::*;
#[doc(hidden)]
pub use credentials::{hide_credentials, hide_key};
pub use history::*;
pub use lane::*;
pub use list::*;
pub use network::*;
pub use problem::*;
pub use proof::*;
pub use receipt::*;
pub use setl::*;

/// The header that tells how many messages the index holds.
pub const INDEX_POSITION_HEADER: &str = "fastset-index-position";
/// The header that tells how many messages the gateway has settled. The index is behind by the difference.
pub const HEIGHT_HEADER: &str = "fastset-height";
/// The header that tells when the gateway's lists of messages start, in milliseconds since 1970. A gateway whose
/// history is whole does not send it.
pub const HISTORY_START_HEADER: &str = "fastset-history-start";
/// The most items on a page of a list.
pub const MAX_PAGE_ITEMS: u32 = 200;
/// The most submissions in a batch.
pub const MAX_BATCH_ENTRIES: usize = 1000;
/// The longest `wait`.
pub const MAX_WAIT_SECONDS: u32 = 60;
/// The largest request body.
pub const MAX_BODY_BYTES: usize = 4 << 20;
