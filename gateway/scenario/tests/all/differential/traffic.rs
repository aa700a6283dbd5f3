//! Rounds of messages on random [systems](super::systems). In a round every lane's message is admitted in one state.
//!
//! `FASTSET_DIFFERENTIAL_SYSTEMS` sets how many systems there are. Run with `--nocapture` to see the totals.

use fastset_protocol::{Address, Kind, Message};
use fastset_setl::{Blocked, Effect, MemoryState, Outcome, Stage, State, limits::WORK};
use rand::seq::{IndexedRandom, SliceRandom};

use super::systems::System;

const DEFAULT_SYSTEMS: u64 = 12;
const ROUNDS: usize = 25;

/// A message that validators would vote for.
struct Admitted {
    message: Message,
    outcome: Outcome,
    work: u64,
}

fn systems() -> impl Iterator<Item = (u64, System)> {
    let count = std::env::var("FASTSET_DIFFERENTIAL_SYSTEMS").map_or(DEFAULT_SYSTEMS, |count| count.parse().unwrap());
    (0..count).map(|seed| (seed, System::new(seed)))
}

fn admitted(system: &System, lane: Address, claims: String) -> Option<Admitted> {
    let message = system.message(lane, claims);
    let (outcome, work) = system.admit(&message).ok()?;
    Some(Admitted { message, outcome, work })
}

/// A message for each lane that finds a valid one in a few tries.
fn round(system: &mut System) -> Vec<Admitted> {
    let lanes = system.lanes();
    let mut try_once = |lane| {
        let claims = system.claims(lane);
        admitted(system, lane, claims)
    };
    let mut messages = Vec::new();
    for lane in lanes {
        messages.extend((0..3).find_map(|_| try_once(lane)));
    }
    messages
}

/// Step 7, and its work.
fn settle(system: &System, state: &MemoryState, message: &Message) -> (Outcome, u64) {
    let mut work = 0;
    match system.engine.run_metered(state, message, Stage::Settle, &mut work) {
        Ok(outcome) => (outcome, work),
        Err(error) => panic!("an admitted message does not settle:\n{}", error.render("message")),
    }
}

/// The state after these messages. Each must do what step 3 foresaw, for less than 2.5 times the work.
fn settle_all<'a>(system: &System, order: impl IntoIterator<Item = &'a Admitted>) -> MemoryState {
    let mut state = system.state.clone();
    for admitted in order {
        let (outcome, work) = settle(system, &state, &admitted.message);
        assert_eq!(outcome.effects, admitted.outcome.effects, "{}", admitted.message.claims);
        assert!(2 * work < 5 * admitted.work, "{} became {work}: {}", admitted.work, admitted.message.claims);
        state.apply(&outcome);
    }
    state
}

#[test]
fn in_one_state_step_7_never_does_more_work_than_step_3_charged() {
    let mut cheaper = 0;
    for (seed, mut system) in systems() {
        for _ in 0..ROUNDS {
            let messages = round(&mut system);
            for admitted in &messages {
                let (outcome, work) = settle(&system, &system.state, &admitted.message);
                let claims = &admitted.message.claims;
                assert!(work <= admitted.work, "seed {seed}: {} became {work}: {claims}", admitted.work);
                assert_eq!(outcome.writes, admitted.outcome.writes, "seed {seed}: {claims}");
                cheaper += u64::from(work < admitted.work);
            }
            system.state = settle_all(&system, &messages);
        }
    }
    assert!(cheaper >= 50, "only {cheaper} messages did work at admission: the generator no longer tests that");
}

/// The same claims as often as the limit allows, if they stay valid when they are repeated.
fn near_the_limit(system: &System, light: &Admitted) -> Option<Admitted> {
    let Message { account, claims, .. } = &light.message;
    // Addresses are given names, or the text would reach its limit first.
    let mut names = String::new();
    let mut short = claims.clone();
    for (index, address) in
        claims.split(|each: char| !each.is_alphanumeric()).filter(|word| word.starts_with("fs1")).enumerate()
    {
        names += &format!("p{index} = {address};");
        short = short.replace(address, &format!("p{index}"));
    }
    let repeated = |count: u64| admitted(system, *account, names.clone() + &short.repeat(count as usize));
    let twice = repeated(2)?;
    let each = repeated(3)?.work.checked_sub(twice.work)?;
    repeated(2 + (WORK - twice.work) / each.max(1)).filter(|heavy| heavy.work > WORK / 100 * 99)
}

#[derive(Debug, Default)]
struct Totals {
    messages: u64,
    in_parallel_lanes: u64,
    calling_another_contract: u64,
    near_the_limit: u64,
}

impl Totals {
    fn count(&mut self, admitted: &Admitted) {
        let lane = admitted.message.account;
        let is_relayed = |effect: &Effect| matches!(effect, Effect::Called { caller, .. } if *caller != lane);
        self.messages += 1;
        self.in_parallel_lanes += u64::from(lane.kind() != Kind::User);
        self.calling_another_contract += u64::from(admitted.outcome.effects.iter().any(is_relayed));
        self.near_the_limit += u64::from(admitted.work > WORK / 100 * 99);
    }
}

#[test]
fn messages_admitted_in_one_state_settle_alike_in_any_order() {
    let mut totals = Totals::default();
    for (seed, mut system) in systems() {
        for number in 0..ROUNDS {
            let mut messages = round(&mut system);
            messages.shuffle(&mut system.dice);
            if seed % 2 == 0 && number == ROUNDS / 2 {
                let heavy = messages.iter().enumerate().find_map(|(at, one)| Some((at, near_the_limit(&system, one)?)));
                heavy.into_iter().for_each(|(at, heavy)| messages[at] = heavy);
            }
            messages.iter().for_each(|admitted| totals.count(admitted));
            let forwards = settle_all(&system, &messages);
            assert!(forwards == settle_all(&system, messages.iter().rev()), "seed {seed}: the order matters");
            system.state = forwards;
        }
    }
    println!("{totals:?}");
    let Totals { in_parallel_lanes, calling_another_contract, near_the_limit, .. } = totals;
    assert!(in_parallel_lanes >= 100 && calling_another_contract >= 50 && near_the_limit >= 3, "{totals:?}");
}

fn is_woken(blocked: &Blocked, before: &MemoryState, after: &MemoryState) -> bool {
    let is_funded = |(account, least): &(Address, u128)| {
        after.balance(account) != before.balance(account) && after.balance(account) >= *least
    };
    blocked.rows.iter().any(|key| before.get(key) != after.get(key)) || blocked.balances.iter().any(is_funded)
}

#[test]
fn a_message_that_is_invalid_in_an_older_state_is_woken_before_it_is_valid() {
    let mut waits = 0;
    for (seed, mut system) in systems() {
        let mut history = Vec::new();
        for _ in 0..ROUNDS {
            history.push(system.state.clone());
            let messages = round(&mut system);
            for Admitted { message, .. } in &messages {
                let older = history.choose(&mut system.dice).unwrap();
                if let Err(blocked) = system.engine.settle(older, message) {
                    assert!(is_woken(&blocked, older, &system.state), "seed {seed}: {}", message.claims);
                    waits += 1;
                }
            }
            system.state = settle_all(&system, &messages);
        }
    }
    assert!(waits >= 25, "only {waits} messages had to wait: the generator no longer tests that");
}
