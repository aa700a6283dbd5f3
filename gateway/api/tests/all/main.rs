//! The routes, served on loopback over real embedded validators.

mod contracts;
mod document;
mod faucet;
mod harness;
mod health;
mod history;
mod lanes;
mod limits;
mod payments;
#[path = "../../../../explorer/index/tests/all/postgres.rs"]
mod postgres;
mod problems;
mod proofs;
mod rivals;
mod shared;
mod verifiers;
mod watching;
