//! Verdicts on templates, on contracts with their arguments, and on messages.

use fastset_protocol::{Address, Kind};
use fastset_setl::{Effect, ErrorKind::*, Stage, check};

use crate::world::{TOKEN, World};

const FIELDS: &str = "n : Int; k : Int; f : Bool; s : Set; l : List; t : String; m : Address -> Int; g : Int -> Set;";

#[track_caller]
fn assert_verdicts(header: &str, expected: &str, cases: &[&str]) {
    for blocks in cases {
        let source = format!("{header}: {FIELDS} {blocks}");
        let verdict = check(&source).unwrap_or_else(|error| panic!("{}", error.render("template")));
        assert_eq!(verdict.as_str(), expected, "{blocks}");
    }
}

#[test]
fn commuting_writes_and_monotone_reads_are_proved() {
    let cases = [
        "instance a(v) { n += v; n -= 1; k max= v; f := true; s.add(v); g[v].add(1); }",
        "instance a(v) { v >= 0; n += v; } b() { n >= 5 and (5 < n or k > 0); }",
        "instance a(v) { transfer(contract, v); n += v * 2 + 1; } b() { n > 0 }",
        "instance a(v, w) { v >= w; n += v - w; if (w > -1) { n += w } } b() { n > 0 }",
        "instance a(v, c) { if (c) { v > 0 } else { v == 3 } n += v; n >= 1 }",
        "instance a(v) { s.add(v); f := true; g[1].add(v) } b(v) { size(s) >= 2; v in s; f; v in g[v]; size(g[1]) > 0 }",
        "instance a(v) { n min= v; admit n < 5; verify(s, k); } b(v) { s.remove(v); k := v; }",
        "instance a(v) { m[instance.owner] := m[instance] + v } b() { m[contract] := m[contract.owner] }",
        "instance a(v) { me = instance.owner; not me in s; s.add(me) } b(x) { x in s; s.remove(x); l.next(x) }",
        "instance a() { g[1].add(1) } b() { g[2] := {} }",
        "instance own : Int; instance a(v) { own := own * v } instance constructor { own := 1 }",
        "constructor { n := 5 } instance a() { n == 5; balanceOf(instance) >= n; balanceOf(instance.owner) > 0 }",
        "instance a(code, who) { isSettled(who, claim(1)); who.owner == who; code; who.anything(1) }",
    ];
    assert_verdicts("T", "proved", &cases);
    assert_verdicts("T", "proved", &[&format!("instance a(v) {{ v > 0{}; n += v; n > 0 }}", " and v != 7".repeat(30))]);
}

#[test]
fn near_misses_are_not_proved() {
    let cases = [
        "instance a(v) { n += v; n max= v }",
        "instance a() { n min= 1 } b() { n max= 1 }",
        "instance a() { t += \"x\" }",
        "instance a() { f := true } b() { f := false }",
        "instance a() { n += 1 } b() { n + 1 >= 5 }",
        "instance a() { n += 1 } b() { 5 >= n }",
        "instance a() { n += 1 } b() { not (not (n >= 1)) }",
        "instance a() { n += 1 } b() { x = n; x >= 1 }",
        "instance a() { n += 1 } b() { if (n >= 1) { k := 1 } }",
        "instance a() { n += 1 } b() { n in s }",
        "instance a() { n += 1 } b(x) { x.do(verify(x, n)) }",
        "instance a(x) { m[x] += 1 } b() { size(m) >= 1 }",
        "instance a(x) { m[x] += 1 } b(x) { x in m }",
        "instance a() { s.add(instance) } b() { s == {} }",
        "instance a() { m[instance] := 1 } b() { m := {} }",
        "instance a() { m[contract.owner] := 1 }",
        "instance a() { m[instance.owner.owner] := 1 }",
        "instance a(v) { admit v > 0; n += v; n >= 0 }",
        "instance a(v) { if (f) { v > 0 } n += v; n >= 0 }",
        "instance a(v) { v > 0 or f; n += v; n >= 0 }",
        "instance a(v) { v > 0; if (f) { v = 0 - v } n += v; n >= 0 }",
        "instance a(v) { claim(transfer(contract, v)); n += v; n >= 0 }",
        "instance a() { m[instance] > 0; m[instance] -= 9; n += m[instance]; n >= 0 }",
        "instance constructor { n := 1 }",
        "instance a() { balanceOf(contract) >= 1 }",
        "a() { balanceOf(contract) == 1 }",
        "constructor { n := balanceOf(contract.owner) }",
        "a() { not isSettled(claim(1)) }",
        "a(x) { x.n >= 1 }",
        "a() { me = contract; me.n == 0 }",
    ];
    assert_verdicts("T", "unproved", &cases);
}

#[test]
fn only_pins_and_true_contradictions_excuse_a_conflict() {
    let proved = [
        "instance a() { instance.owner == A; n := n + 1 }",
        "instance a() { contract.owner == instance.owner; n := 1 } b() { n := 2 }",
        "instance a() { instance.owner == A and k == 0; k := 1 } instance b() { instance.owner == B; 1 == k; k := 0 }",
        "instance a() { instance.owner == A; not f; f := true } b() { f == true; f := false }",
        "instance a() { instance.owner == A; n < 5; n += 1 } b() { n >= 5; n := 0 }",
    ];
    let unproved = [
        "instance a() { instance.owner == A; n := 1 } instance b() { instance.owner == B; n := 2 }",
        "instance a() { instance.owner == A or instance.owner == B; n := 1 }",
        "instance a(x) { instance.owner == x; n := 1 }",
        "instance a() { not f; f := true }",
        "instance a() { time <= 5; n += 1 } b() { time > 5; k := n }",
        "instance a() { admit not f; n += 1 } b() { f; k := n }",
        "instance a() { instance.owner == A; f := false; not f; n := 1 } b() { f; n := 2 }",
        "instance a() { m[instance] == 0; n += 1 } b(x) { m[x] == 1; k := n }",
        "instance own : Bool; instance a() { own; n += 1 } instance b() { not own; n == 0 }",
        "instance a() { k == A; n += 1 } b() { k == B; n := 0 }",
    ];
    assert_verdicts("T[A, B]", "proved", &proved);
    assert_verdicts("T[A, B]", "unproved", &unproved);
}

#[test]
fn one_owner_may_have_many_parallel_lanes() {
    assert_verdicts("parallel T[A]", "proved", &["instance a() { m[instance] := 1; balanceOf(instance) > 0 }"]);
    let unproved = [
        "instance a() { m[instance.owner] := 1 }",
        "instance a() { instance.owner == A; n := 1 }",
        "instance a() { balanceOf(instance.owner) > 0 }",
    ];
    assert_verdicts("parallel T[A]", "unproved", &unproved);
}

fn creation(source: &str, arguments: &str) -> String {
    format!("T = template({source}); contract(T[{arguments}])")
}

#[test]
fn arguments_can_prove_a_contract_whose_template_is_not_proved() {
    let mut world = World::proved();
    let source = "STEP[BY]: n : Int; instance up() { n += BY; n >= 0 }";
    world.refuse(Unproved, "ann", &creation(source, "-1"));
    let effects = world.send("ann", &creation(source, "1")).effects;
    assert!(matches!(effects[..], [Effect::Created { proved: false, .. }, Effect::Created { proved: true, .. }]));
}

#[test]
fn a_contract_may_read_another_only_where_no_lane_can_upset_it() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "5");
    world.create("book", "ann", "contract(l : List; a : Address; id : Int; set(x) { l.next(x); a := contract })");
    let reader =
        |block: &str| creation(&format!("R[C]: {block}"), if block.contains("balance[") { "coin" } else { "book" });
    for block in
        ["instance f() { C.balance[instance.owner] >= 1 }", "f() { C.l.last == 1 }", "instance f() { C.id == 0 }"]
    {
        world.send("ann", &reader(block));
    }
    world.send("ann", &reader("f() { balanceOf(C) >= 1; C.l == [] }"));
    for block in ["f() { balanceOf(C) >= 1 }", "f() { C.l == [] }", "f() { C.balance[contract] == 1 }"] {
        world.refuse(Unproved, "ben", &reader(block));
    }
    for block in
        ["instance f() { C.l == [] }", "f(x) { C.balance[x] >= 1 }", "f() { C.a.id == 0 }", "f() { C.a.last == 0 }"]
    {
        world.refuse(Unproved, "ann", &reader(block));
    }
    let source = world.resolve("R: instance f() { book.id == 0 }");
    assert!(!check(&source).unwrap().is_proved() && world.engine.check(&world.state, &source).unwrap().is_proved());
}

/// Otherwise a validator that is behind would store another verdict than its peers.
#[test]
fn a_contract_waits_for_the_accounts_that_it_reads() {
    let mut world = World::any();
    world.name("unborn", Address::new(Kind::Contract, [3; 32]));
    let message = world.message("ann", "contract(f() { unborn.n == 0 })");
    assert_eq!(world.engine.run(&world.state, &message, Stage::Settle).unwrap_err().kind, Invalid);
}

#[test]
fn a_message_may_read_only_what_no_other_lane_can_upset() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "50");
    let club = "CLUB: name : String; dues : Int; members : Set; mood : Address -> Int; instance seen : Int;
        instance join() { members.add(instance.owner); mood[instance.owner] := 1; seen := 1 } charge(n) { dues := n }";
    world.deploy("club", "ann", club, "");
    world.create("bens", "ben", "i = instance(club); i.join()");
    for text in [
        r#"club.name == ""; club.owner == ann; bens.seen == 1; club.mood[ben] == 1; club.mood[bens] == 0"#,
        "ben in club.members; size(club.members) >= 1; coin.balance[ben] >= 0; 0 <= balanceOf(bens)",
        "admit club.dues == 0 and balanceOf(ann) == 100; verify(club.members, 1)",
        "not cat in {ben}; not bens in club.members; isSettled(claim(1)) or true",
    ] {
        world.send("ben", text);
    }
    world.send("ann", "club.dues == 0; ben in club.members");
    for text in [
        "club.dues >= 0",
        "bens.seen == 1",
        "not ben in club.members",
        "size(club.members) == 1",
        "ben in club.mood",
        "coin.balance[ann] >= 1",
        "coin.balance[cat] == 0",
        "x = coin.balance; true",
        "transfer(ann, balanceOf(cat))",
        "balanceOf(bens) >= 0",
        "if (balanceOf(cat) >= 1) { }",
        "not isSettled(claim(1))",
        "claim(verify(club.members, 1))",
    ] {
        assert_eq!(world.refuse(Unproved, "cat", text).code, "E702", "{text}");
        let message = world.message("cat", text);
        assert_eq!(world.engine.run(&world.state, &message, Stage::Endorsed).unwrap_err().kind, Unproved);
        let settled = world.engine.run(&world.state, &message, Stage::Settle);
        assert!(settled.is_ok() || settled.unwrap_err().code == "E601", "{text}");
    }
}

#[test]
fn the_any_policy_admits_and_marks_what_is_not_proved() {
    let mut world = World::any();
    world.create("c", "ann", "contract(n : Int; instance set(v) { n := v })");
    world.send("ben", "c.set(1); c.n == 1; balanceOf(ann) == 100");
    let verdict = world.engine.describe(&world.state, &world.address("c")).unwrap().unwrap().verdict;
    assert_eq!(
        (verdict.as_str(), &verdict.obstacles[0].blocks[..]),
        ("unproved", &["set", "set"].map(String::from)[..])
    );
}

/// Both guards of each pair hold when both arguments are `{}`, whose absent entries are zeros of different types.
#[test]
fn equal_maps_of_different_types_do_not_make_guards_contradict() {
    let pair = |first: &str, second: &str| format!("instance a{first}; s.add(p) }} b{second}; s.remove(p) }}");
    let unproved = [
        pair("(p : Int -> Int) { p[0] == 0", r#"(p : Int -> String) { p[0] == """#),
        pair("(p : Int -> Claims) { p[0]", "(p : Int -> Bool) { not p[0]"),
        pair("(p : Int -> Int -> Int) { p[0][0] == 0", "(p : Int -> Int -> Bytes) { p[0][0] == 0x"),
    ];
    assert_verdicts("T", "unproved", &unproved.each_ref().map(String::as_str));
    assert_verdicts("T", "proved", &[&pair("(p : Int -> Int) { p[0] == 0", "(p : Int -> Int) { p[0] == 1")]);
}

#[test]
fn an_argument_cannot_turn_the_end_of_a_list_into_another_accounts_field() {
    let mut world = World::proved();
    world.create("price", "ann", "contract(last : Int; set(n) { last := n })");
    for body in ["p == A; claim(p.last)", "q = p; A != q; claim(q.last)"] {
        let source = format!("T[A]: instance f(p) {{ {body} }}");
        assert!(check(&source).unwrap().is_proved());
        world.refuse(Type, "ann", &format!("T = template({source}); contract(T[price])"));
        world.deploy("c", "ann", &source, "[1]");
    }
    world.deploy("c", "ann", "T[A]: f(p : Address) { transfer(A, 0); claim(A.last); admit p.last == 0 }", "price");
    world.send("ann", "c.f(price)");
}

#[test]
fn a_field_whose_writers_are_pinned_to_the_reader_may_be_read_exactly() {
    let mut world = World::proved();
    world.create("c", "ann", "contract(n : Int; instance set(v) { instance.owner == ben; n := v })");
    world.send("ben", "c.n == 0");
    world.refuse(Unproved, "ann", "c.n == 0");
}
