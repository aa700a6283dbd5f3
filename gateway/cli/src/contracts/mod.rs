//! Commands for people who write contracts.

pub mod check;
pub mod examples;
pub mod run;

/// `1 check`, `2 checks`.
fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
