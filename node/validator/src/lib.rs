//! A FastSet validator: steps 3, 4, 6 and 7 as a synchronous core, with its store and its server.
//!
//! [`Core`] does no I/O of its own and reads no clock, so a whole network can run in one thread. [`Validator`] runs
//! one over a store on disk.
//!
//! ```
//! use std::sync::Arc;
//!
//! use fastset_protocol::{Allocation, Genesis, Message, Network, SecretKey};
//! use fastset_validator::{Answer, Core, Limits, Reply, Request, Work, store::MemoryStore};
//!
//! let (validator, alice) = (SecretKey::from_seed([1; 32]), SecretKey::from_seed([2; 32]));
//! let funds = Allocation { address: alice.address(), amount: 10 };
//! let network = Network::new(Genesis::new([validator.address()], vec![funds]))?;
//! let claims = format!("transfer({}, 3)", validator.address());
//! let message = Message { network: network.id(), account: alice.address(), nonce: 0, time: 0, claims };
//!
//! let mut core = Core::open(Arc::new(MemoryStore::default()), network, validator, Limits::default())?;
//! let work = Work { proposals: vec![Arc::new(message.sign(&alice).into())], ..Work::default() };
//! let replies = core.handle(&[Request::Work(work)], 0)?;
//! assert!(matches!(&replies[0], Reply::Work(done) if matches!(done.proposals[0], Answer::Vote(_))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod background;
mod backoff;
mod ballot;
mod batches;
mod checkpoint;
mod grace;
mod history;
pub mod http;
mod job;
mod ledger;
mod limits;
mod message;
mod places;
mod pull;
mod recent;
mod refusal;
mod repair;
mod replica;
mod request;
mod rows;
mod run;
mod schedule;
pub mod store;
mod validator;
mod verify;
mod view;
mod voter;
mod wire;
#[doc(hidden)]
pub mod worker;

pub use ballot::Ballot;
pub use history::{History, Joining};
pub use ledger::Ledger;
pub use limits::{Limits, MAX_EXCHANGE_BYTES, MAX_REQUEST_ITEMS, MAX_SLOTS};
pub use message::{Certified, Place, Proposal, Signed, Slot};
pub use refusal::{Code, Refusal};
pub use request::{Answer, BoxFuture, Done, Lane, Link, LinkError, PendingVote, Reply, Request, Status, Taken, Work};
pub use rows::{Entry, LogStart};
pub use store::StoreError;
pub use validator::Validator;
pub use view::Account;
pub use voter::Core;
// The proxy builds its follower from these, and the simulator drives the cores with them.
#[doc(hidden)]
pub use {
    background::Background,
    backoff::Backoff,
    ballot::{VoteBatch, VoteChecker},
    checkpoint::{Bulletin, Checkpointer, Chore, ChoreDone, Piece, SnapshotRow, Statement},
    history::Tuning,
    job::{Finished, Job, JobId},
    ledger::Reader,
    limits::TARGET_EXCHANGE_BYTES,
    pull::Pull,
    replica::{Arrival, Authenticated, Replica, Role, Settlement, Standing, Validation},
    request::{Callback, InProcess},
    rows::Origin,
    schedule::Schedule,
    verify::{Verified, verify_store},
    voter::{Ticket, Turn},
};
