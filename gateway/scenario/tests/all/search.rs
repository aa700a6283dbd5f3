use fastset_scenario::{Budget, Report, check, check_file, search};

use crate::{parse, pass};

fn report(source: &str) -> Report {
    let report = check(source, Budget::of(40)).unwrap_or_else(|error| panic!("{}", error.render("test")));
    for race in &report.races {
        let replayed = pass(&parse(&race.scenario)).output.concat();
        assert!(race.outcomes.lines().all(|line| replayed.contains(line.trim())), "{replayed}\n{}", race.outcomes);
    }
    report
}

/// One template for each thing that the search must think of, with the blocks that race.
const RACES: &[(&str, [&str; 2])] = &[
    ("ORDER: log : List; instance say(text) { log.next(text); }", ["say", "say"]),
    ("NEGATIVE: n : Int; instance put(d : Int) { n += d; } need() { n >= 0; }", ["put", "need"]),
    ("WHOLE_BALANCE: instance pay(n) { transfer(contract, n); } idle() { balanceOf(contract) < 20; }", ["pay", "idle"]),
    ("OUTSIDE_PAYMENT: exact() { balanceOf(contract) == 10; }", ["exact", "another account"]),
    ("OUTSIDE_SPENDING[RICH]: vouch() { balanceOf(RICH) >= 5; }", ["vouch", "another account"]),
    ("FOREIGN_FIELD[ORACLE]: p : Int; copy() { p := ORACLE.price; }", ["copy", "another account"]),
    ("NOT_SETTLED: once() { not isSettled(claim(\"stop\", 1)); }", ["once", "another account"]),
    ("parallel ONE_OWNER: m : Address -> Int; instance set(n) { m[instance.owner] := n; }", ["set", "set"]),
    (
        "OWNER_AS_KEY: m : Address -> Int; instance set(n) { m[instance.owner] := n; } wipe(a) { m[a] := 0; }",
        ["set", "wipe"],
    ),
    ("EQUAL_KEYS: s : Set; instance take(k : String) { not (k in s); s.add(k); }", ["take", "take"]),
    ("CONSTRUCTOR: n : Int; instance constructor { n < 3; n += 1; }", ["instance constructor", "instance constructor"]),
    ("DEEP: n : Int; x : Int; up() { n += 1; } instance set(v) { n >= 9; x := v; }", ["set", "set"]),
    ("LITERAL: x : Address; instance set(code) { code == 7411; x := instance; }", ["set", "set"]),
    ("SIGNED[KEYS, N]: x : Int; instance set(v) { verify(KEYS, N); x := v; }", ["set", "set"]),
    ("PICKY[N]: x : Int; constructor { N > 100; } instance set(v) { x := v; }", ["set", "set"]),
    ("FORGED: x : Int; instance set(v : Int) { isSettled(contract.owner, claim(\"ok\", v)); x := v; }", ["set", "set"]),
    ("WHOLE_SET: s : Set; t : Set; instance join() { s.add(instance); } copy() { t := s; }", ["join", "copy"]),
    (
        "DEADLINE[SPAN]: stop : Int; n : Int; kept : Int; constructor { stop := time + SPAN * 1000; }
            instance early() { time <= stop; n += 1; } late() { time > stop; kept := n; }",
        ["early", "late"],
    ),
    ("ABSOLUTE: x : Int; instance set(v) { time == 5; x := v; }", ["set", "set"]),
    (
        "RAFFLE[PRIZE]: last : Address; constructor { PRIZE.give(contract, 1); last := contract.owner; }
            instance enter() { instance.owner == PRIZE.owner or true; last := instance.owner; }
            draw() { PRIZE.give(last, 1); }",
        ["enter", "draw"],
    ),
];

#[test]
fn it_finds_each_kind_of_race_and_the_scenario_replays_it() {
    for (source, blocks) in RACES {
        let report = report(source);
        assert!(!report.proved && report.races.iter().any(|race| race.blocks == *blocks), "{}", report.render("test"));
    }
}

#[test]
fn the_small_budget_finds_them_too() {
    for (source, _) in RACES {
        assert_eq!(search(source, Budget::SMALL).unwrap().races.len(), 1, "{source}");
    }
}

#[test]
fn a_report_shows_the_accesses_the_idiom_and_the_race() {
    let source =
        "SEATS:\n    free : Int;\n    constructor { free := 2; }\n    instance book() { free >= 1; free -= 1; }\n";
    insta::assert_snapshot!(report(source).render("seats.setl"));
}

#[test]
fn a_tie_does_not_hide_a_race_of_unequal_calls() {
    let report = report("UP: best : Int; instance beat(n : Int) { n > best; best := n; }");
    let summaries: Vec<_> = report.races.iter().map(|race| race.summary.as_str()).collect();
    assert_eq!(summaries, ["each is invalid after the other", "the first is invalid after the second"]);
}

#[test]
fn a_search_is_the_same_every_time() {
    let source = RACES.last().unwrap().0;
    assert_eq!(report(source).races, report(source).races);
}

#[test]
fn with_no_race_it_names_the_two_accesses() {
    let report = report("SAME: x : Int;\n instance set() { x := 1; }\n reset() { x := 2 - 1; }");
    assert!(!report.proved && report.races.is_empty());
    let text = report.render("test");
    assert!(text.contains("found no race") && text.contains("could not reconcile `x"), "{text}");
}

#[test]
fn it_says_that_admissions_which_exclude_each_other_are_beyond_it() {
    let source = "TURNS: on : Bool; instance one() { admit not on; on := true; } other() { admit on; on := false; }";
    assert!(report(source).render("test").contains("does not hold a certificate back"));
}

#[test]
fn two_calls_of_one_lane_are_no_race() {
    let found = search(
        "MINE: m : Address -> Int; x : Int; instance set(n) { m[instance.owner] := n; } a(n) { x := n; }",
        Budget::SMALL,
    );
    assert!(found.unwrap().races.is_empty());
}

#[test]
fn it_warns_of_dead_blocks_and_forgeable_claims() {
    let warnings = |source| -> Vec<_> { report(source).warnings.into_iter().map(|one| (one.code, one.line)).collect() };
    assert_eq!(warnings("A: l : List;\n ok() { true; }\n stuck() { l.last == 1; l.next(2); }"), [("W803".into(), 3)]);
    assert_eq!(warnings("B:\n constructor { 1 > 2; }\n ok() { true; }"), [("W803".into(), 2)]);
    assert_eq!(warnings("C:\n trust(n) { isSettled(claim(n)); }"), [("W801".into(), 2)]);
    assert_eq!(warnings("D:\n trust(who, n) { isSettled(who, claim(n)); }"), [("W802".into(), 2)]);
    assert_eq!(warnings("E[WHO]:\n trust(n) { isSettled(WHO, claim(n)); }"), []);
}

#[test]
fn names_in_a_template_do_not_clash_with_those_of_the_search() {
    let report = report("subject: bob : Int; instance alice(carol : Int) { helper = carol; bob := helper; } // end");
    assert_eq!(report.races.len(), 1, "{}", report.render("test"));
}

#[test]
fn each_template_of_a_file_is_checked_in_its_place() {
    let file = "// One\nA: n : Int;\ninstance up() { n += 1; }\n\n// Two\nB: n : Int;\ninstance set(v) { n := v; }\n";
    let reports = check_file(file, Budget::SMALL).unwrap();
    assert_eq!(
        reports.iter().map(|one| (one.name.as_str(), one.proved)).collect::<Vec<_>>(),
        [("A", true), ("B", false)]
    );
    assert_eq!(reports[1].reasons[0].labels[0].line, 7);
}

/// Unbounded, each of these would run for hours.
#[test]
fn the_budget_bounds_costly_templates() {
    let doubling = format!("GROW: s : String; instance a(n : Int) {{ s += \"xx\"; {} }}", "s += s; ".repeat(40));
    let parameters = (0..200).map(|index| format!("p{index} : Int")).collect::<Vec<_>>().join(", ");
    let blocks: String =
        (0..60).map(|index| format!("instance b{index}({parameters}) {{ time > 5; n += 1; }}")).collect();
    let long =
        format!("LONG: n : Int; never() {{ \"{}\" == \"\"; }} {}", "x".repeat(50_000), blocks.replace(" : Int", ""));
    for source in [doubling, format!("WIDE: n : Int; {blocks}"), long] {
        let found = search(&source, Budget::SMALL).unwrap();
        assert!(found.races.is_empty() && !found.never_valid.is_empty());
    }
}
