//! The running proxy, over real validators.

mod cluster;
mod settling;
mod sizes;
mod surveys;
mod verifiers;
