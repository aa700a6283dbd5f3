//! Who acts, who may call, and what each stage looks at.

use fastset_protocol::{Address, Fees, Kind, Policy};
use fastset_setl::{Effect, ErrorKind::*, Requirement, Stage, State, created_address, summarize};

use crate::world::{TOKEN, World};

#[test]
fn a_transfer_needs_an_amount_from_zero_to_the_balance() {
    let mut world = World::proved();
    world.send("ann", "transfer(ben, 0); transfer(ann, 100); transfer(ben, 60);");
    world.holds("balanceOf(ann) == 40 and balanceOf(ben) == 160");
    world.refuse(InsufficientFunds, "ann", "transfer(ben, 30); transfer(cat, 11)");
    world.refuse(InsufficientFunds, "ann", "transfer(ann, 41)");
    world.refuse(InsufficientFunds, "ann", &format!("transfer(ben, {}0)", u128::MAX));
    world.refuse(Invalid, "ann", "transfer(ben, -1)");
    world.refuse(Invalid, "ann", "transfer(ben, infinity)");
}

#[test]
fn the_fee_is_the_first_transfer() {
    let recipient = Address::new(Kind::User, [9; 32]);
    let mut world = World::with(Policy::Any, Fees { base: 2, per_byte: 1, per_account: 10, recipient });
    let text = "contract(); contract()";
    assert_eq!(world.engine.fee(&world.message("ann", text)), Ok(2 + 22 + 20));
    let outcome = world.send("ann", text);
    assert_eq!(outcome.effects[0], Effect::Fee { from: world.address("ann"), to: recipient, amount: 44 });
    assert_eq!((outcome.fee, world.state.balance(&recipient)), (44, 44));
    assert_eq!(world.refuse(InsufficientFunds, "ben", "transfer(ann, 30)").code, "E501");
    assert_eq!(world.refuse(InsufficientFunds, "ann", "transfer(ben, 0)").code, "E502");
    assert_eq!(world.engine.skip(&world.state, &world.message("ann", "false")).fee, 7);
    assert_eq!(world.engine.skip(&world.state, &world.message("ann", "transfer(ben, 0)")), Default::default());
    assert!(matches!(World::proved().send("ann", "transfer(ben, 1)").effects[..], [Effect::Transfer { .. }]));
}

#[test]
fn each_kind_of_code_acts_and_claims_as_the_right_account() {
    let mut world = World::proved();
    let source = r#"WHO:
        constructor { transfer(dan, 1); claim("built"); }
        instance constructor { transfer(dan, 0); claim("joined"); }
        run(code) { transfer(dan, 2); claim("ran"); code }
        instance go(code) { transfer(dan, 4); claim("went"); apply(code) }"#;
    world.deploy("who", "ann", source, "");
    world.create("mine", "ben", "i = instance(who); transfer(i, 20)");
    world.send("ann", r#"transfer(who, 20); who.run(claim("inner run"); transfer(dan, 8))"#);
    world.send("ben", r#"mine.go(claim("inner go"); transfer(dan, 16))"#);
    world.holds("[balanceOf(ann), balanceOf(who), balanceOf(mine), balanceOf(dan)] == [79, 10, 0, 131]");
    let issuers = [("ann", "built"), ("who", "joined"), ("who", "ran"), ("who", "went"), ("mine", "inner go")];
    for (issuer, claim) in issuers.into_iter().chain([("who", "inner run")]) {
        for other in ["ann", "ben", "who", "mine"] {
            world.holds(&format!(r#"isSettled({other}, claim("{claim}")) == {}"#, other == issuer));
        }
        world.holds(&format!(r#"isSettled(claim("{claim}"))"#));
    }
    world.refuse(NotOwner, "ben", "who.run(skip)");
    world.refuse(NotOwner, "ann", "mine.go(skip)");
    world.refuse(Type, "ben", "mine.run(skip)");
}

#[test]
fn code_is_evaluated_where_it_is_written() {
    let mut world = World::proved();
    world.create("safe", "ann", "c = contract(n : Int; do(code) { n := 50; code }); transfer(c, 60)");
    world.send("ann", "n = 1; pay = (transfer(ben, n)); n = 2; safe.do(pay)");
    world.holds("balanceOf(ben) == 101");
    world.refuse(Type, "ann", "safe.do(transfer(ben, n))");
    world.refuse(Type, "ann", "result = safe.do(skip)");
}

#[test]
fn a_direct_call_has_the_caller_as_the_instances_owner() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "50");
    world.create("safe", "ben", "contract(do(code) { code })");
    world.send("ann", "coin.send(safe, 10)");
    world.refuse(Invalid, "ben", "coin.send(cat, 1)");
    world.send("ben", "safe.do(coin.send(cat, 3))");
    world.holds("coin.balance == {ann -> 40, safe -> 7, cat -> 3}");
}

#[test]
fn a_block_that_needs_an_instance_cannot_be_called_directly() {
    for source in [
        "T: instance f() { claim(instance) }",
        "T: instance f() { if (false) { transfer(ann, 0) } }",
        "T: instance f() { verify(ann, 1) }",
        "T: instance f() { skip }",
        "T: instance f() { [skip].last }",
        "T: instance f() { ann.g() }",
        "T: instance n : Int; instance f() { }",
        "T: instance constructor { } instance f() { }",
        "parallel T: instance f() { }",
    ] {
        let mut world = World::proved();
        world.deploy("c", "ann", source, "");
        assert_eq!(world.refuse(NotOwner, "ann", "c.f()").code, "E402", "{source}");
    }
}

#[test]
fn no_call_enters_a_running_contract() {
    let mut world = World::proved();
    world.create("c", "ann", "contract(do(code) { code } instance ping() { })");
    world.send("ann", "c.ping(); c.do(skip); c.ping()");
    assert_eq!(world.refuse(Invalid, "ann", "c.do(c.ping())").code, "E607");
    assert_eq!(world.refuse(Invalid, "ann", "contract(constructor { contract.f() } f() { })").code, "E607");
}

#[test]
fn a_parallel_instance_is_a_lane_that_only_calls_itself() {
    let mut world = World::with(Policy::Proved, Fees { base: 1, ..Fees::NONE });
    world.deploy("jobs", "ann", "parallel JOBS: instance done : Int; instance work() { done += 1; }", "");
    world.deploy("coin", "ann", TOKEN, "5");
    world.create("one", "ben", "i = instance(jobs); transfer(i, 5)");
    world.create("two", "ben", "instance(jobs)");
    world.create("plain", "ben", "instance(coin)");
    assert_eq!(world.engine.signer(&world.state, &world.address("one")), Ok(world.address("ben")));
    world.send("one", "one.work(); one.work()");
    world.holds("one.done == 2 and two.done == 0 and balanceOf(one) == 4");
    world.refuse(InsufficientFunds, "two", "two.work()");
    for text in ["two.work()", "transfer(ben, 1)", "coin.send(ann, 1)", "instance(jobs)", "(one.work())", "claim(1)"] {
        world.refuse(NotOwner, "one", text);
    }
    for lane in ["ben", "plain", "jobs"] {
        world.refuse(NotOwner, lane, "one.work()");
    }
    world.name("unborn", Address::new(Kind::Instance, [7; 32]));
    world.refuse(Invalid, "unborn", "unborn.work()");
}

#[test]
fn missing_verifiers_are_listed_once_and_the_run_goes_on() {
    let world = World::proved();
    let text = "verify({ann, ben, cat}, 2); verify({cat, ben, ann}, 2); verify(dan, 1); transfer(ben, 1)";
    let mut signers = ["ann", "ben", "cat"].map(|name| world.address(name)).to_vec();
    signers.sort();
    let outcome = world.admit("ann", text, &["ann", "dan"]).unwrap();
    assert_eq!((outcome.missing, outcome.effects.len()), (vec![Requirement { signers, quorum: 2, signed: 1 }], 1));
    assert_eq!(world.admit("ann", text, &["cat", "dan"]).unwrap().missing, []);
    world.refuse(InsufficientFunds, "ann", "verify(ben, 1); transfer(ben, 101)");
}

#[test]
fn a_verify_that_can_never_be_met_is_invalid() {
    let world = World::proved();
    for text in ["verify(ann, 0)", "verify({ann, ann}, 2)", "verify({}, 1)", "verify(ann, infinity)", "verify(ann, -1)"]
    {
        assert_eq!(world.refuse(Invalid, "ann", text).code, "E606");
    }
    world.refuse(Invalid, "ann", "c = contract(); verify(c, 1)");
}

#[test]
fn verify_and_admit_count_at_step_3_only() {
    let world = World::proved();
    for text in ["admit 1 / 0 == 0", "admit false", "verify(ben, 5)", "(verify(ben, 5))"] {
        world.refuse(Invalid, "ann", text);
        for stage in [Stage::Endorsed, Stage::Settle] {
            assert_eq!(world.engine.run(&world.state, &world.message("ann", text), stage), Ok(Default::default()));
        }
    }
}

#[test]
fn only_code_that_runs_reads_the_time() {
    let mut world = World::proved();
    world.create("c", "ann", "contract(f(late : Bool) { if (late) { time > 0; } })");
    assert!(!world.send("ann", "c.f(false)").reads_time);
    assert!(world.send("ann", "c.f(true)").reads_time);
}

#[test]
fn addresses_follow_from_the_position_and_templates_from_their_text() {
    let mut world = World::proved();
    let text = "T = template(A: n : Int;); c = contract(T); instance(c); contract(); template(\n A: n : Int; )";
    let message = world.message("ann", text);
    let outcome = world.send("ann", text);
    let created: Vec<_> = outcome.created().collect();
    let expected = [(1, Kind::Contract), (2, Kind::Instance), (3, Kind::Contract)];
    assert_eq!(created[1..4], expected.map(|(position, kind)| created_address(&message, position, kind)));
    assert_eq!((created.len(), created[0]), (5, created[4]));
    assert_eq!(summarize(&outcome.effects), "Creates the contract A, creates an instance of A, creates a contract");
    assert_eq!(world.send("ben", "template(A: n : Int;)").created().next(), Some(created[0]));
    world.name("T", created[0]);
    world.refuse(Invalid, "ann", "T.owner == ann");
    world.refuse(Invalid, "ann", "instance(T)");
    world.refuse(Syntax, "ann", "contract(f() { instance(T) })");
    world.refuse(Type, "ann", "x = 1; contract(f() { x > 0 })");
}

#[test]
fn rival_messages_may_create_different_contracts_at_one_address() {
    let world = World::proved();
    for number in [1, 2] {
        let text = format!(
            "T = template(A[N]: n : Int; constructor {{ n := N; }}); c = contract(T[{number}]); c.n == {number}"
        );
        assert!(world.admit("ann", &text, &[]).is_ok());
    }
    let unborn = created_address(&world.message("ann", ""), 1, Kind::Contract);
    assert_eq!(world.query(&format!("{unborn}.n")).unwrap_err().kind, Invalid);
}

#[test]
fn names_outlive_a_branch_only_if_every_path_binds_them() {
    let mut world = World::proved();
    world.send("ann", "x = 1; if (x > 0) { x = 2; y' = 3 } else if (true) { y' = 4 } else { y' = 5 } x + y' == 5");
    world.refuse(Type, "ann", "if (true) { y = 1 } y == 1");
    world.send(
        "ann",
        "c = contract(min : Int; size : Int; last : Int; add(next) { min min= next; size max= next; } claim() { });
        c.add(-3); c.add(4); c.claim(); [c.min, c.size, c.last] == [-3, 4, 0]",
    );
}

#[test]
fn arguments_are_checked_against_what_is_declared_or_inferred() {
    let mut world = World::proved();
    world.deploy("c", "ann", "T[LIMIT]: f(a : Bytes, b, c) { b == LIMIT; claim(c) }", "5");
    world.send("ann", "c.f(0x, 5, true); c.f(0x, 5, [])");
    for text in ["c.f(1, 5, 0)", r#"c.f(0x, "5", 0)"#, "c.f(0x, 5)", "c.g()", "c.constructor()"] {
        world.refuse(Type, "ann", text);
    }
    world.refuse(Type, "ann", r#"T = template(A[N]: f() { N > 0 }); contract(T["one"])"#);
    world.refuse(Type, "ann", "T = template(A[S]: f() { verify(S, 1) }); contract(T[1])");
    world.refuse(Type, "ann", "T = template(A[N]: f() { }); contract(T)");
}

#[test]
fn an_effect_touches_what_it_pays_creates_calls_and_keys() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "50");
    let effects = world.send("ann", "coin.send(ben, 5); transfer(cat, 1)").effects;
    let touched: std::collections::BTreeSet<_> = effects.iter().flat_map(Effect::touched).collect();
    assert_eq!(touched, ["ann", "ben", "cat", "coin"].map(|name| world.address(name)).into());
    assert_eq!(effects[2].to_string(), format!("{}.balance[{}] += 5", world.address("coin"), world.address("ben")));
    assert_eq!(summarize(&effects), "Calls send, pays 1");
}
