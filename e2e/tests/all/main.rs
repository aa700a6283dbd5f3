//! Tests of the real binary. They share one executable, as linking is slow.

#![cfg(unix)]

mod audit;
mod bench;
mod checkpoints;
mod contracts;
mod crashes;
mod database;
mod disk;
mod faults;
mod formats;
mod gateways;
mod hangups;
mod history;
mod metrics;
mod orders;
#[path = "../../../explorer/index/tests/all/postgres.rs"]
mod postgres;
mod promises;
mod proofs;
#[path = "../../../gateway/client/tests/all/prover.rs"]
#[expect(dead_code, reason = "the client's own tests use the rest")]
mod prover;
mod pruned_wallet;
mod public;
mod recovery;
mod secrets;
mod setup;
mod startup;
mod wallet;

use fastset_protocol::SecretKey;

fn new_key() -> SecretKey {
    SecretKey::generate().unwrap()
}
