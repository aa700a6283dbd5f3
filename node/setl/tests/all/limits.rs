//! No text overflows the stack or keeps a validator busy.

use fastset_protocol::{Address, Digest, Kind, MAX_CLAIMS_BYTES};
use fastset_setl::{Content, ErrorKind::*, Stage, Value, check, highlight, limits, substitute};

use crate::world::World;

/// The smallest stack that a host gives a thread.
fn on_a_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(2 << 20).spawn(test).unwrap().join().unwrap();
}

fn nest(open: &str, middle: &str, close: &str, depth: usize) -> String {
    format!("{}{middle}{}", open.repeat(depth), close.repeat(depth))
}

/// Each way of nesting: what opens a level, what lies at the bottom, and what closes a level.
const NESTINGS: [(&str, &str, &str); 14] = [
    ("(", "true", ")"),
    ("not ", "true", ""),
    ("- ", "time", ""),
    ("[", "1", "]"),
    ("{", "1", "}"),
    ("{1 -> ", "1", "}"),
    ("claim(", "1", ")"),
    ("m[", "1", "]"),
    ("", "1", " + 1"),
    ("", "true", " and true"),
    ("", "l", "[0]"),
    ("", "l", ".last"),
    ("", "contract", ".owner"),
    ("", "contract", ".a"),
];

#[test]
fn deep_text_is_refused() {
    on_a_small_stack(|| {
        let world = World::proved();
        for (open, middle, close) in NESTINGS {
            assert_eq!(world.refuse(TooComplex, "ann", &nest(open, middle, close, 5_000)).code, "E301", "{open}");
        }
        world.refuse(TooComplex, "ann", &nest("if (true) {", "", "}", 5_000));
        world.refuse(TooComplex, "ann", &nest("if (true) { } else ", "{ }", "", 5_000));
        world.refuse(TooComplex, "ann", &format!("contract(x : {};)", nest("(", "Int", ")", 5_000)));
        world.refuse(TooComplex, "ann", &format!("contract(x : {};)", nest("Int -> ", "Int", "", 5_000)));
    });
}

/// The deepest expression of each kind is compiled, checked and run beneath the deepest calls and branches.
#[test]
fn the_deepest_code_that_is_allowed_fits_the_stack() {
    on_a_small_stack(|| {
        for (open, middle, close) in NESTINGS {
            let mut world = World::any();
            let source = |depth| {
                let deep = nest(open, middle, close, depth);
                format!(
                    "D: m : Int -> Int; l : List; a : Address; constructor {{ a := contract; }} instance f() {{ claim({deep}) }}"
                )
            };
            let depths: Vec<_> = (0..limits::TREE_DEPTH).collect();
            let deepest = depths.partition_point(|depth| check(&source(*depth)).is_ok()) - 1;
            assert!(deepest >= limits::NESTING - 4, "{open}{close}: {deepest}");
            world.deploy("c", "ann", &source(deepest), "");
            world.create("relay", "ann", &format!("contract(f() {{ {} }})", nest("if (true) {", "c.f()", "}", 48)));
            let text = nest("if (true) {", "apply((relay.f()))", "}", limits::NESTING - 48);
            let cold = fastset_setl::Engine::new(&world.network);
            if let Err(error) = cold.run(&world.state, &world.message("ann", &text), Stage::Endorsed) {
                assert!(["E303", "E604"].contains(&&*error.code), "{}", error.render("message"));
            }
        }
    });
}

#[test]
fn long_tokens_take_no_stack() {
    on_a_small_stack(|| {
        let mut world = World::proved();
        let count = MAX_CLAIMS_BYTES / 5;
        world.send("ann", &format!(r#"claim("{}")"#, r"é\n".repeat(count)));
        world.send("ann", &format!("claim(0x{})", "00ff".repeat(count)));
        world.send("ann", &["//é\n", " \n\t ", ";;;;"].map(|part| part.repeat(count / 3)).concat());
        for text in ["a1_B".repeat(count), format!("a{}", "'".repeat(count)), "9".repeat(count)] {
            world.refuse(TooComplex, "ann", &text);
        }
        let garbage = "é@".repeat(count);
        world.refuse(Syntax, "ann", &garbage);
        assert_eq!((highlight(&garbage).len(), substitute(&garbage, |_| None)), (1, garbage));
        world.refuse(TooComplex, "ann", &" ".repeat(MAX_CLAIMS_BYTES + 1));
    });
}

#[test]
fn values_are_limited_in_depth_and_size() {
    on_a_small_stack(|| {
        let mut world = World::proved();
        let wrapped = |depth| format!("x = 1; {} claim(x)", "x = [x];".repeat(depth));
        let deepest = world.send("ann", &wrapped(limits::VALUE_DEPTH)).effects;
        assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&deepest).unwrap()), Ok(deepest));
        world.refuse(TooComplex, "ann", &wrapped(limits::VALUE_DEPTH + 1));
        world.refuse(TooComplex, "ann", &format!("x = 1; {}", "x = [x, x, x, x];".repeat(30)));
        world.refuse(TooComplex, "ann", &format!("x = (claim(1)); {}", "x = (skip; x; x);".repeat(60)));
        assert!(postcard::from_bytes::<Value>(&[6, 1].repeat(100_000)).is_err());
    });
}

#[test]
fn literals_and_products_are_limited_but_totals_are_not() {
    let mut world = World::proved();
    let largest = "115792089237316195423570985008687907853269984665640564039457584007913129639936";
    world.holds(&format!("{largest} * {largest} > {largest}"));
    world.refuse(TooComplex, "ann", &largest.replace("936", "937"));
    world.refuse(TooComplex, "ann", &format!("x = 3; {}", "x = x * x;".repeat(40)));
    world.create("c", "ann", "contract(total : Int; instance add(n) { total += n; })");
    let huge = format!("x = {largest}; {} x = x * (x / 2);", "x = x * x;".repeat(3));
    world.refuse(TooComplex, "ann", &format!("{huge} x * 2 > 0"));
    world.send("ann", &format!("{huge} c.add(x); c.add(x); c.add(x + x); c.add(1)"));
    world.send("ben", "c.add(1)");
    world.holds("c.total % 4 == 2 and c.total > 4");
}

#[test]
fn text_grows_without_limit_and_is_then_used_in_part() {
    let mut world = World::proved();
    world.create("c", "ann", "contract(s : String; add(t) { s += t; })");
    let before = world.work(&world.engine, "ann", r#"c.add("y")"#);
    world.send("ann", &format!(r#"t = "{}"; {}"#, "x".repeat(100_000), "c.add(t);".repeat(11)));
    assert_eq!(world.work(&world.engine, "ann", r#"c.add("y")"#), before);
    world.holds("size(c.s) == 1100000");
    assert_eq!(world.query("c.s").unwrap_err().kind, TooComplex);
    let content = world.engine.field(&world.state, &world.address("c"), "s", &[]).unwrap();
    assert!(matches!(content, Content::Long { length_bytes: 1_100_000, .. }));
}

/// A message that is cheap in the state that its voters had, and dear in another.
#[test]
fn step_7_limits_unproved_code_and_stops_even_proved_code_that_runs_away() {
    for (marker, proved) in [("", true), ("instance mark() { s := \"\"; }", false)] {
        let mut world = World::any();
        let copies = |count| "t := s;".repeat(count);
        let source = format!(
            "contract(s : String; t : String; set(x) {{ s := x; }} some() {{ {} }} many() {{ {} }} {marker})",
            copies(40),
            copies(400)
        );
        world.create("c", "ann", &source);
        assert!(world.admit("ann", "c.some(); c.many()", &[]).is_ok());
        world.send("ann", &format!(r#"c.set("{}")"#, "x".repeat(100_000)));
        let run = |text, stage| {
            world.engine.run(&world.state, &world.message("ann", text), stage).map(drop).map_err(|error| error.kind)
        };
        assert_eq!(run("c.some()", Stage::Admit { signers: &[] }), Err(TooComplex));
        for stage in [Stage::Endorsed, Stage::Settle] {
            assert_eq!(run("c.some()", stage), if proved { Ok(()) } else { Err(TooComplex) });
            assert_eq!(run("c.many()", stage), Err(TooComplex));
        }
    }
}

#[test]
fn a_message_full_of_payments_is_within_the_work_limit() {
    let mut world = World::proved();
    world.deploy("coin", "ann", crate::world::TOKEN, "1000000");
    for payment in ["transfer(ben,0);", "coin.send(ben,1);"] {
        let count = MAX_CLAIMS_BYTES / world.resolve(payment).len();
        assert!(world.admit("ann", &world.resolve(payment).repeat(count), &[]).is_ok(), "{payment}");
    }
}

#[test]
fn the_checker_gives_up_on_too_many_accesses() {
    let writes: String = (0..1_000).map(|key| format!("m[{key}] += 1;")).collect();
    let verdict = check(&format!("BIG: m : Int -> Int; instance f() {{ {writes} }}")).unwrap();
    assert_eq!(verdict.obstacles.iter().map(|finding| &*finding.code).collect::<Vec<_>>(), ["E703"]);
}

/// Such a value takes two bytes a part in its row, and forty times that in memory.
#[test]
fn a_stored_value_is_charged_for_its_parts() {
    let mut world = World::proved();
    let source = "l : List; s : Set; m : Int -> Claims;
        put(x) { l.next(x); s.add(x); m[0] := (claim(x)) } clear() { s := {}; }";
    let parts = 1_200;
    for (name, item) in [("small", "[]".to_owned()), ("large", format!("[{}]", "{},".repeat(parts)))] {
        world.create(name, "ann", &format!("c = contract({source}); c.put({item})"));
    }
    for text in ["size(c.l[0]) >= 0", "size(c.l.last) >= 0", "0 in c.m", "c.clear()"] {
        let work = |name| world.work(&world.engine, "ann", &format!("c = {name}; {text}"));
        assert!(work("large") >= work("small") + 50 * parts as u64, "{text}");
    }
}

#[test]
fn unmet_verifies_are_charged_for_comparing_their_signers() {
    let world = World::proved();
    let user = |seed: u32| Address::new(Kind::User, Digest::of(&seed.to_be_bytes()).0).to_string();
    let signers = (0..400).map(user).collect::<Vec<_>>().join(",");
    let verifies: String = (1..=400).map(|quorum| format!("verify(s, {quorum});")).collect();
    assert_eq!(world.refuse(TooComplex, "ann", &format!("s = {{{signers}}}; {verifies}")).code, "E304");
}
