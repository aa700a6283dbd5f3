//! Tools for people who write SETL contracts: a scenario runner, a search for races, and the examples.
//!
//! A [`Scenario`] names people, sends blocks as them and asserts on what follows, in memory or on a real network.
//! [`check`] gives the independence checker's verdict on a template, and shows a race if it can find one.
//!
//! ```
//! use fastset_scenario::{Budget, Scenario, check};
//!
//! let text = "people alice, bob\n alice: transfer(bob, 5)\n assert balanceOf(bob) == 1005";
//! assert!(Scenario::parse("gift", text)?.run().failure.is_none());
//!
//! let report = check("NOTE: last : Int; instance write(n : Int) { last := n; }", Budget::SMALL)?;
//! assert!(!report.proved);
//! let replay = Scenario::parse("race", &report.races[0].scenario)?.run();
//! assert!(replay.output[0].contains("subject.last"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod backend;
mod check;
mod demo;
mod examples;
mod gateway;
mod memory;
mod names;
mod orders;
mod runner;
mod scenario;
mod search;
mod session;
mod source;
mod syntax;
mod words;

pub use check::{Report, Warning, check, check_file};
pub use demo::demo;
pub use examples::{Example, example_files, examples};
#[doc(hidden)]
pub use memory::Transcript;
pub use runner::Run;
pub use scenario::Scenario;
pub use search::{Budget, Race, Search, search};
pub use source::Failure;
