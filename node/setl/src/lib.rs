//! SETL, the contract language of FastSet.
#![allow(dead_code, unused_imports)]

mod description;
mod engine;
pub mod limits;
mod outcome;
mod report;
mod state;
mod value;

pub use description::*;
pub use engine::*;
pub use outcome::{Effect, Operation, Outcome, Requirement, Stage, summarize};
pub use report::{Error, ErrorKind, Finding, Label, Verdict};
pub use state::{MemoryState, State};
pub use value::{Action, Int, Type, Value, claim_digest};
