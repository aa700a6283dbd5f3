//! The FastSet proxy: quorums, retries, catch-up and lock recovery, around a follower that trusts no one validator.
//!
//! ```no_run
//! # async fn example(network: fastset_protocol::Network, links: Vec<std::sync::Arc<dyn fastset_validator::Link>>,
//! #     submission: fastset_protocol::Submission) -> Result<(), Box<dyn std::error::Error>> {
//! use std::{path::Path, time::Duration};
//!
//! use fastset_proxy::{Limits, Proxy};
//!
//! let proxy = Proxy::start(Path::new("gateway"), network, links, Limits::default())?;
//! let progress = proxy.submit(submission, Duration::from_secs(5)).await?;
//! println!("{:?}: {:?}", progress.status, progress.certificate());
//! # Ok(())
//! # }
//! ```

mod core;
mod flight;
mod head_start;
mod health;
mod journal;
mod outbox;
mod progress;
mod prover;
mod proxy;
mod recovery;
mod reservations;
mod spares;
mod survey;
mod thread;
mod waiters;
mod work_log;

pub use fastset_validator::{History, Joining, Limits};
pub use health::Health;
pub use progress::{Progress, Status, Until};
pub use proxy::Proxy;
pub use recovery::{LaneView, Outlook, Recovery, Rival};

// The simulator drives these with no threads.
#[doc(hidden)]
pub use self::{
    core::{Admission, Channel, Core, Intent, Posted, Turn},
    flight::Load,
};
