//! The language and its checker, through the public interface.

mod accounts;
mod checker;
mod diagnostics;
mod fuzz;
mod fuzz_targets;
mod inventory;
mod known_rows;
mod limits;
mod storage;
mod tools;
mod values;
mod work;
mod world;
