//! The model test: the real wallet against real validator cores, through a gateway that loses answers, prunes
//! and lies.
//!
//! After every process it checks that the wallet has signed no rival, paid no order twice, and paid nothing that it
//! called withdrawn or failed. `FASTSET_WALLET_SEEDS=500` tries more seeds, and `gateway/client/mutants.sh` shows that
//! the test catches faults.

pub(super) mod disk;
mod gateway;
mod history;
mod promises;
mod pruning;
mod sweeps;
mod user;
mod validators;
mod weather;

use fastset_protocol::SecretKey;
use futures_util::{StreamExt, future::join_all, stream};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use self::{
    disk::Mishap,
    history::History,
    user::{Command, User},
    weather::Weather,
};

const DEFAULT_SEEDS: u64 = 16;
const STEPS: usize = 30;
/// Runs spend much of their time in pauses, so several go at once.
const RUNS_AT_ONCE: usize = 16;
/// A command with a key writes up to five files.
const MAX_DURABLE_STEPS: u32 = 10;

fn owner() -> SecretKey {
    SecretKey::from_seed([1; 32])
}

#[tokio::test]
async fn the_wallet_keeps_its_promises_with_four_validators() {
    run_seeds(4, false).await;
}

#[tokio::test]
async fn the_wallet_keeps_its_promises_with_six_validators() {
    run_seeds(6, false).await;
}

#[tokio::test]
async fn the_wallet_keeps_its_promises_when_history_is_pruned() {
    run_seeds(4, true).await;
}

async fn run_seeds(size: usize, prunes: bool) {
    let seeds = std::env::var("FASTSET_WALLET_SEEDS").map_or(DEFAULT_SEEDS, |seeds| seeds.parse().unwrap());
    stream::iter(0..seeds).for_each_concurrent(RUNS_AT_ONCE, |seed| run_seed(size, prunes, seed)).await;
}

async fn run_seed(size: usize, prunes: bool, seed: u64) {
    let mut user = User::new(size, format!("seed {seed}")).await;
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    for _ in 0..STEPS {
        meddle(&user, &mut random);
        let mut weather = Weather::draw(&mut random, size);
        if prunes {
            weather = weather.with_pruning(&mut random);
            // Only another copy of the key can take the lane past the wallet's unfinished message.
            if user.has_room_elsewhere() && random.random_bool(0.5) {
                user.pay_elsewhere();
            }
        }
        let must_pay = weather.allows_payment() && user.is_free();
        user.gateway().weather = weather;
        if must_pay && random.random_bool(0.5) {
            let order = user.order(false).clone();
            user.run(&Command::Send(order.clone()), Mishap::None).await;
            user.assert_paid(&order);
            continue;
        }
        let count = if random.random_bool(0.25) { 2 } else { 1 };
        let processes: Vec<_> = (0..count).map(|_| (command(&mut user, &mut random), mishap(&mut random))).collect();
        join_all(processes.iter().map(|(command, mishap)| user.run(command, *mishap))).await;
    }
    if prunes {
        user.wind_up(History::PRUNED).await;
    }
    user.finish().await;
}

/// What others do between the user's commands.
fn meddle(user: &User, random: &mut ChaCha8Rng) {
    let everyone = Vec::from_iter(0..user.gateway().validators.size());
    let sent = user.gateway().seen.len();
    // More than f, so that any n - f validators show the message, and fewer than a quorum.
    let count = random.random_range(2..everyone.len() - 1);
    let some: Vec<_> = everyone.sample(random, count).copied().collect();
    if user.is_free() && random.random_bool(0.2) {
        user.sign_elsewhere(&some);
    } else if sent > 0 && random.random_bool(0.15) {
        user.replay(random.random_range(sent.saturating_sub(3)..sent), &some);
    }
    if random.random_bool(0.3) {
        user.gateway().validators.settle();
    }
}

fn command(user: &mut User, random: &mut ChaCha8Rng) -> Command {
    let recent = user.orders.iter().rev().filter(|order| order.key.is_some()).take(4).cloned();
    let again = recent.collect::<Vec<_>>().choose(random).cloned();
    match (random.random_range(0..20), again) {
        (0, _) => Command::Resume,
        (1..=5, _) => Command::Recover,
        (6..=7, _) => Command::Cancel,
        (8..=11, Some(order)) => Command::Send(order),
        _ => {
            let order = user.order(random.random_bool(0.15));
            order.replace = random.random_bool(0.5);
            order.key.take_if(|_| random.random_bool(0.3));
            Command::Send(order.clone())
        }
    }
}

fn mishap(random: &mut ChaCha8Rng) -> Mishap {
    let step = random.random_range(0..MAX_DURABLE_STEPS);
    *[Mishap::None, Mishap::None, Mishap::CrashAt(step), Mishap::ErrorAt(step)].choose(random).unwrap()
}
