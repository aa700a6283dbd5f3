//! The routes, served on loopback over real embedded validators.

mod contracts;
mod document;
mod faucet;
mod harness;
mod lanes;
mod limits;
mod payments;
mod verifiers;
mod watching;
