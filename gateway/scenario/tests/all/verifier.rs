//! The example verifier, given the effects that the interpreter really produces.

use std::{
    io::Write,
    process::{Command, Stdio},
};

use fastset_protocol::Address;
use fastset_scenario::{Scenario, examples};
use fastset_setl::{Effect, Engine, MemoryState, Stage, Value};
use serde_json::json;

/// The contract that the last message of a scenario calls, and that message's effects as the REST API gives them.
fn last_effects(scenario: &Scenario) -> (Address, Vec<fastset_models::Effect>) {
    let transcript = scenario.transcript().unwrap();
    let (engine, mut state) = (Engine::new(&transcript.network), MemoryState::at_genesis(&transcript.network));
    let mut effects = Vec::new();
    for submission in &transcript.submissions {
        let outcome = engine.run(&state, &submission.message, Stage::Settle).unwrap();
        state.apply(&outcome);
        effects = outcome.effects;
    }
    let all = |values: &[Value]| values.iter().map(|value| fastset_models::Json(value.to_json())).collect();
    let model = |effect: &Effect| match *effect {
        Effect::Called { caller, target, contract, ref block, ref args } => Some(fastset_models::Effect::Called {
            caller,
            target,
            contract,
            block: block.clone(),
            arguments: all(args),
        }),
        Effect::Claimed { issuer, digest, ref values } => {
            Some(fastset_models::Effect::Claimed { issuer, digest, values: all(values) })
        }
        Effect::Transfer { from, to, amount } => Some(fastset_models::Effect::Transfer { from, to, amount }),
        _ => None,
    };
    let called = |effect: &Effect| if let Effect::Called { contract, .. } = effect { Some(*contract) } else { None };
    (effects.iter().find_map(called).unwrap(), effects.iter().filter_map(model).collect())
}

/// What the verifier says to a block in the lane `left`: nothing if it approves.
fn objection(block: &str, trusted: Option<Address>) -> String {
    let text = format!(
        "use \"runs\"\n people shop, alice, bob\n shop: runs = contract(CHECKED_RUNS[shop, {{shop}}, 1]); left = instance(runs)
        shop via left: {block}"
    );
    let source = examples().into_iter().find(|example| example.name == "verified_computation").unwrap().source;
    let (contract, effects) = last_effects(&Scenario::parse_with("test", &text, |_| Ok(source.to_owned())).unwrap());
    let mut command = Command::new("python3");
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/abacus_verifier.py"));
    command.arg(trusted.unwrap_or(contract).to_string()).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().expect("this test needs python3");
    child.stdin.take().unwrap().write_all(json!({"effects": effects}).to_string().as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.success(), output.stderr.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn it_approves_true_results_and_nothing_else() {
    let report =
        |program: &str, rest: &str| format!("left.report({program:?}, [shop, 0, [[alice, 59], [bob, 30]]], {rest})");
    let cashback = |rest: &str| report("dup 10 div pay add", rest);
    let honest = cashback("1, transfer(alice, 5); transfer(bob, 3), 90");
    assert_eq!(objection(&honest, None), "");
    assert_eq!(objection(&report("swap sub 2 mul", "9, skip, -140"), None), "");

    let lies = [
        (cashback("1, transfer(alice, 5); transfer(bob, 3), 91"), "ends with 90, not 91"),
        (cashback("1, transfer(alice, 6); transfer(bob, 3), 90"), "payouts are"),
        (cashback("1, skip, 90"), "payouts are"),
        (format!("{honest}; left.withdraw(0)"), "does more than report"),
        (report("add add", "0, skip, 0"), "empty stack"),
        (report("0 div add", "0, skip, 0"), "zero"),
        (report("jump", "0, skip, 0"), "neither a number nor a word"),
        (report(&"dup mul ".repeat(40), "0, skip, 0"), "more than 256 bits"),
    ];
    for (block, expected) in lies {
        let said = objection(&block, None);
        assert!(said.contains(expected), "{block}: {said}");
    }
    assert!(objection(&honest, Some(Address::ZERO)).contains("does more than report"));
}
