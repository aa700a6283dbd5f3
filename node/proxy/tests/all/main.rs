//! The running proxy, over real validators.

mod cluster;
mod joining;
mod settling;
mod sizes;
mod surveys;
mod verifiers;
