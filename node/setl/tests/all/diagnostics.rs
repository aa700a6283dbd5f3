//! What people see when something is wrong. Review a change with `cargo insta review`, or `INSTA_UPDATE=always`.

use fastset_setl::{ErrorKind, check};

use crate::world::{TOKEN, World};

fn refusals(world: &World, texts: &[&str]) -> String {
    let render = |text: &&str| world.admit("ben", text, &[]).expect_err(text).render("message");
    texts.iter().map(render).collect::<Vec<_>>().join("\n\n")
}

fn reports(sources: &[&str]) -> String {
    let render = |source: &&str| match check(source) {
        Err(error) => vec![error.render("file.setl")],
        Ok(verdict) => verdict.obstacles.iter().chain(&verdict.warnings).map(|each| each.render("file.setl")).collect(),
    };
    sources.iter().map(render).inspect(|texts| assert!(!texts.is_empty())).flatten().collect::<Vec<_>>().join("\n\n")
}

#[test]
fn syntax() {
    let texts = [
        "claim(1);\n\n  ) oops",
        "claim(1)\nclaim(2)",
        "claim([1, 2)",
        "true && false",
        "claim(“hi”)",
        "claim(\"open)",
        "transfer(fs1qqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqqq, 1)",
        "claim(1.5)",
        "1 not in {}",
        "require(true)",
        "tranfer(ben, 1)",
        "time = 5",
        "instance(contract(n : Int;))",
    ];
    insta::assert_snapshot!(refusals(&World::proved(), &texts));
}

#[test]
fn templates() {
    let sources = [
        "POOL[SIZE]\n    n : Int;",
        "n : Int;",
        "A:\n    n : Int\n    m : Int;",
        "A: name : Strng;",
        "A: n : Int := 5;",
        "A: items : List;\n    clear() { items = []; }",
        "A: total : Int;\n    add(n) { totl += n; }",
        "A[BOSS]: instance f() { instance.owner == \"BOSS\"; }",
        "A: best : Int; instance f() { best := instance.owner; }",
        "A: s : String; f(x) {\n    x > 0;\n    s := x;\n}",
        "A: s : Set; f(x) { s.insert(x); }",
        "A: f(x) { x += 1; }",
        "A: instance n : Int; f() { n := 1; }",
        "A: f() { }\n   f() { }",
    ];
    insta::assert_snapshot!(reports(&sources));
}

#[test]
fn running() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "50");
    world.create("safe", "ben", "contract(do(code) { code })");
    world.create("anns", "ann", "instance(coin)");
    let texts = [
        "x = 3; y = \"日本\"; y == \"日本\" and x > 5",
        "coin.send(cat, 7)",
        "safe.do(claim(1); coin.send(cat, 1))",
        "safe.do(transfer(cat, 1))",
        "coin.sent(cat, 1)",
        "coin.send(cat, \"1\")",
        "anns.send(cat, 1)",
        "transfer(bob, 1)",
        "T = template(GATE[MIN]:\n  constructor { MIN > 0; });\ncontract(T[0])",
        "coin.balance[ben] == 0",
        "contract(n : Int; instance set(v) { n := v })",
    ];
    insta::assert_snapshot!(refusals(&world, &texts));
}

#[test]
fn verdicts() {
    let sources = [
        "SEATS: left : Int;\n    instance book() {\n        left > 0;\n        left -= 1;\n    }",
        "FUND: raised : Int;\n    instance give(v) { raised += v; }\n    close() { raised >= 100; }",
        "DOOR: open : Bool;\n    instance enter() { open; }\n    shut() { open := false; }",
        "WALL: posts : List; instance post(text) { posts.next(text); }",
        "PEEK: look(other) { other.n > 0; }",
        "LATER[ORACLE]: look() { ORACLE.n > 0; }",
        "PRIZE: take() { isSettled(claim(\"won\")); }",
    ];
    insta::assert_snapshot!(reports(&sources));
}

#[test]
fn a_place_is_counted_in_characters_of_the_submitted_text() {
    let mut world = World::proved();
    world.deploy("coin", "ann", TOKEN, "50");
    let error = world.refuse(ErrorKind::Invalid, "ben", "true;\r\nclaim(\"é🌱\"); coin.send(cat, 7)");
    assert_eq!((error.line, error.column, error.labels[0].line), (2, 14, 6));
    assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&error).unwrap()), Ok(error));
}

#[test]
fn hostile_text_is_shown_short_and_harmless() {
    let text = format!("claim(\"{0}\u{202e}\"); \"\u{202e}\" == \"\\u001b{0}\"; // \u{1b}[2J", "x".repeat(50_000));
    let shown = World::proved().refuse(ErrorKind::Invalid, "ben", &text).render("message");
    assert!(shown.len() < 1_000 && !shown.contains(fastset_protocol::text::is_deceptive), "{shown}");
}
