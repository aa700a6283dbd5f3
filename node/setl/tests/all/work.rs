//! What step 3 admits, step 7 can afford; and what a message that step 7 finds invalid is waiting for.

use fastset_protocol::{Fees, Policy};
use fastset_setl::{ErrorKind::TooComplex, Stage, limits::WORK};

use crate::world::{TOKEN, World};

/// `peek` and `check` read a set whole, having read all of its rows at admission.
const SETS: &str = "contract(
    sets : Int -> Set;
    fill(key) { sets[key].add(contract.owner); }
    peek(key) { admit contract.owner in sets[key]; whole = sets[key]; }
    check(key) { verify(sets[key], 1); whole = sets[key]; })";

fn calls(block: &str, count: usize) -> String {
    (0..count).fold("k = c;".to_owned(), |text, key| text + &format!("k.{block}({key});"))
}

fn with_sets(policy: Policy, count: usize) -> World {
    let mut world = World::with(policy, Fees::NONE);
    world.create("c", "ann", SETS);
    world.send("ann", &calls("fill", count));
    world
}

/// The work of one of Ann's messages, or the code of its error.
fn work(world: &World, text: &str, stage: Stage) -> Result<u64, String> {
    let mut work = 0;
    let ran = world.engine.run_metered(&world.state, &world.message("ann", text), stage, &mut work);
    ran.map(|_| work).map_err(|error| error.code.to_string())
}

fn admitted_work(world: &World, text: &str) -> Result<u64, String> {
    work(world, text, Stage::Admit { signers: &[world.address("ann")] })
}

#[test]
fn step_3_pays_once_for_a_scan_whose_rows_admit_or_verify_has_read() {
    let world = with_sets(Policy::Proved, 1);
    for text in ["c.peek(0)", "c.check(0)"] {
        let at_step_7 = work(&world, text, Stage::Settle).unwrap();
        let at_step_3 = admitted_work(&world, text).unwrap();
        assert!((at_step_7..at_step_7 + 10_000).contains(&at_step_3), "{text}: {at_step_3} and then {at_step_7}");
    }
}

/// Release 0.1.0 admits this message, as it misses every scan in it.
#[test]
fn proved_code_has_room_at_step_7_for_the_scans_that_an_older_voter_missed() {
    let text = calls("peek", 3_700);
    let world = with_sets(Policy::Proved, 3_700);
    assert_eq!(world.refuse(TooComplex, "ann", &text).code, "E304");
    for stage in [Stage::Endorsed, Stage::Settle] {
        assert!(work(&world, &text, stage).unwrap() > 4 * WORK);
    }
    // Under `any`, that release skips it, and so every release must.
    assert_eq!(work(&with_sets(Policy::Any, 3_700), &text, Stage::Settle), Err("E304".to_owned()));
}

#[test]
fn the_most_that_other_lanes_can_add_leaves_a_message_under_the_backstop() {
    let mut world = World::proved();
    let reads = "n >= 0;".repeat(100);
    world.create("c", "ann", &format!("contract(n : Int; instance add(v) {{ v >= 0; n += v; }} read() {{ {reads} }})"));
    let count =
        WORK / (admitted_work(&world, "c.read(); c.read()").unwrap() - admitted_work(&world, "c.read()").unwrap());
    let text = "c.read();".repeat(count as usize - 1);
    let admitted = admitted_work(&world, &text).unwrap();
    assert!(admitted > WORK / 100 * 99);

    // The largest amount, 2^16383, takes two messages to make.
    world.create("memo", "ben", "contract(v : Int; keep(x) { v := x; })");
    let doubled = |times| "v = v + v;".repeat(times);
    world.send("ben", &format!("v = {}; {} {} memo.keep(v)", 1u128 << 127, "v = v * v;".repeat(5), doubled(8_000)));
    world.send("ben", &format!("v = memo.v; {} {}", doubled(16_383 - 127 * 32 - 8_000), "c.add(v);".repeat(4)));
    assert_eq!(admitted_work(&world, &text), Err("E304".to_owned()));
    for stage in [Stage::Endorsed, Stage::Settle] {
        let grown = work(&world, &text, stage).unwrap();
        assert!((2 * admitted..admitted / 2 * 5).contains(&grown), "{admitted} became {grown}");
    }
}

#[test]
fn a_message_that_lacks_funds_waits_only_for_enough_of_them() {
    let recipient = World::proved().address("dan");
    let mut world = World::with(Policy::Proved, Fees { base: 1, recipient, ..Fees::NONE });
    world.deploy("coin", "ann", TOKEN, "50");
    let text = "coin.send(ben, 1); balanceOf(ann) >= 5; transfer(ben, 60); transfer(cat, 60)";
    let blocked = world.engine.settle(&world.state, &world.message("ann", text)).unwrap_err();
    assert_eq!(blocked.balances, [(world.address("ann"), 121)]);
    let written = world.send("ann", "coin.send(ben, 1)").writes;
    assert!(written.iter().all(|(key, _)| !blocked.rows.contains(key)));
}

#[test]
fn a_message_waits_for_what_its_failed_guard_rests_on() {
    let mut world = World::any();
    let source = "contract(n : Int; k : Int; m : Int -> Int;
        instance raise_n() { n += 1; } instance raise_k() { k += 1; } instance add(key, v) { m[key] += v; })";
    world.create("c", "ann", source);
    world.send("ann", "c.add(1, 5); c.add(2, 5)");
    for (waiting, change, wakes) in [
        ("c.n >= 0; c.k >= 1", "c.raise_k()", true),
        ("c.n >= 0; c.k >= 1", "c.raise_n()", false),
        ("c.raise_n(); c.k >= 1", "c.raise_n()", false),
        ("c.raise_n(); c.n >= 2", "c.raise_n()", true),
        ("x = c.n; x >= 1", "c.raise_n()", true),
        ("if (c.n == 0) { false }", "c.raise_n()", true),
        ("c.add(1, 1); c.m[2] >= 6", "c.add(1, 1)", false),
        ("c.add(1, 1); size(c.m) == 1", "c.add(1, -6)", true),
    ] {
        let message = world.message("ben", waiting);
        let blocked = world.engine.settle(&world.state, &message).unwrap_err();
        let outcome = world.admit("cat", change, &[]).unwrap();
        assert_eq!(outcome.writes.iter().any(|(key, _)| blocked.rows.contains(key)), wakes, "{waiting} and {change}");
        let mut changed = world.state.clone();
        changed.apply(&outcome);
        assert_eq!(world.engine.settle(&changed, &message).is_ok(), wakes, "{waiting} and {change}");
    }
}

#[test]
fn a_misspelt_name_is_not_compared_with_a_multitude() {
    let world = World::proved();
    let hint = |count| {
        let names: String = (0..count).map(|index| format!("{}{index:04} = 0;", "a".repeat(100))).collect();
        world.admit("ann", &format!("{names} {}b0000", "a".repeat(99)), &[]).unwrap_err().hint.unwrap()
    };
    assert!(hint(3).starts_with("did you mean"));
    assert!(!hint(2_000).starts_with("did you mean"));
}
