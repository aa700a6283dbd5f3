//! SETL, the contract language of FastSet: its parser, type checker, interpreter and independence checker.
//!
//! Nothing here does I/O. An [`Engine`] runs a message against any [`State`], and answers with an [`Outcome`] for the
//! host to apply, or an [`Error`] to show.
//!
//! ```
//! use fastset_protocol::{Genesis, Message, Network, SecretKey};
//! use fastset_setl::{Engine, MemoryState, Stage, Value, check};
//!
//! let source = "LIKES: count : Int; instance like() { count += 1; }";
//! assert!(check(source)?.is_proved());
//!
//! let alice = SecretKey::from_seed([1; 32]).address();
//! let network = Network::new(Genesis::new([alice], Vec::new()))?;
//! let (engine, mut state) = (Engine::new(&network), MemoryState::default());
//! let claims = format!("T = template({source}); likes = contract(T); likes.like()");
//! let message = Message { network: network.id(), account: alice, nonce: 0, time: 0, claims };
//! let outcome = engine.run(&state, &message, Stage::Admit { signers: &[alice] })?;
//! state.apply(&outcome);
//!
//! let likes = outcome.created().last().unwrap();
//! assert_eq!(engine.query(&state, &format!("{likes}.count"), 0)?, Value::from(1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod compile;
mod description;
mod engine;
mod fault;
mod independence;
mod inventory;
mod known_rows;
pub mod limits;
mod meter;
mod outcome;
mod report;
mod run;
mod source;
mod state;
mod store;
mod syntax;
mod value;

pub use description::{
    BlockInfo, BlockKind, CallInfo, Content, Description, FieldInfo, FieldState, Outline, Page, PageEntry, Parameter,
};
pub use engine::Engine;
#[doc(hidden)]
pub use independence::{Rule, is_proved_without};
pub use inventory::Provenance;
pub use known_rows::FieldValue;
#[doc(hidden)]
pub use known_rows::{KnownRows, Unread};
#[doc(hidden)]
pub use outcome::Ending;
pub use outcome::{Blocked, Effect, Operation, Outcome, Requirement, Stage, summarize};
pub use report::{Error, ErrorKind, Finding, Label, Verdict};
pub use run::created_address;
pub use source::{Highlight, TemplateText, check, highlight, outline, split_templates, substitute};
pub use state::{MemoryState, State};
pub use value::{Action, Int, Type, Value, claim_digest};
