use std::fs;

use fastset_scenario::{Scenario, examples};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::{parse, pass};

const JAR: &str = "JAR:\n    total : Int;\n    instance put(n : Int) {\n        n > 0;\n        total += n;\n    }\n";

fn load(text: &str) -> Result<Scenario, fastset_scenario::Failure> {
    Scenario::parse_with("test.scenario", text, |path| match path {
        "jar.setl" => Ok(JAR.to_owned()),
        "typo.setl" => Ok(format!("{JAR}\n// Another\nBAD:\n    n : Int;\n    set() {{ n := \"one\"; }}\n")),
        "cut.setl" => Ok("CUT:\n    set() { true;\n".to_owned()),
        "empty.setl" => Ok("// Nothing yet.\n".to_owned()),
        _ => Err("no such file".to_owned()),
    })
}

#[test]
fn failures_point_at_their_cause() {
    let start = "use \"jar.setl\"\npeople alice, bob\nalice: jar = contract(JAR)\n";
    let last = "alice: last = contract(x : Int; instance set(n) { x := n; })";
    let scenarios = [
        "// nothing".to_owned(),
        "use \"gone.setl\"".to_owned(),
        "use \"typo.setl\"".to_owned(),
        "use \"cut.setl\"".to_owned(),
        "use \"empty.setl\"".to_owned(),
        "\u{1b}[32mpeople alice".to_owned(),
        "people alice, time".to_owned(),
        "people alice, alice".to_owned(),
        format!("{start}policy any"),
        format!("{start}carol: transfer(bob, 1)"),
        format!("{start}alice with carol: transfer(bob, 1)"),
        format!("{start}alice: transfer(bob, 1);\n    transfer(bob, 2)"),
        format!("{start}alice: transfer(bob, (1)\nassert true"),
        format!("{start}alice at 5s: true"),
        format!("{start}wait 5"),
        format!("{start}refuse broke alice: true"),
        format!("{start}alice via nowhere: true"),
        format!("{start}alice: bob = instance(jar)"),
        format!("{start}alice: transfer(bob, 1); transfer(bob, \"ten\")"),
        format!("{start}alice {{\n    transfer(bob, 1);\n    transfer(jar, 1); jar.put(0)\n}}"),
        format!("{start}alice: transfer(dave, 1)"),
        format!("{start}alice: verify({{alice, bob}}, 2)"),
        format!("{start}{last}"),
        format!("{start}refuse invalid_claim bob: jar.put(1)"),
        format!("{start}refuse not_owner bob: jar.put(0)"),
        format!("{start}refuse invalid_claim \"total\" bob: jar.put(0)"),
        format!("{start}bob: jar.put(3)\nassert jar.owner == alice and jar.total + 1 == balanceOf(bob)"),
        format!("{start}assert jar.total"),
        format!("{start}race {{\n    alice: jar.put(1)\n    bob: jar.put(2)\n}}"),
        format!("{start}race {{\n    alice: jar.put(1)\n    alice: jar.put(2)\n}}"),
        format!("{start}race {{\n    alice: jar.put(1)\n    bob: jar.put(0)\n}}"),
        format!("{start}race {{\n    alice: jar.put(1)\n}}"),
        format!("policy any\n{start}{last}\ntogether {{\n    alice: last.set(1)\n    bob: last.set(2)\n}}"),
        format!("{start}assert \"\u{1b}[2J\" == \"\u{202e}\""),
    ];
    let failure =
        |text: &String| load(text).map_or_else(Some, |scenario| scenario.run().failure).expect(text).to_string();
    insta::assert_snapshot!(scenarios.iter().map(failure).collect::<Vec<_>>().join("\n\n"));
}

#[test]
fn it_counts_prints_and_keeps_time() {
    let run = pass(&parse(
        "people alice holding 1_000_000
        people bob holding 0
        alice: clock = contract(seen : List; tick() { seen.next(time - start); })
        alice: clock.tick()
        wait 2m
        alice: clock.tick()
        alice at +5ms { clock.tick() } // A comment with a stray ) and \".
        alice at 1800000000007: clock.tick(); transfer(bob, 4)
        refuse insufficient_funds bob: transfer(alice, 5)
        assert clock.seen == [0, 120000, 5, 7]
        show [clock.owner, balanceOf(alice), \"alice // }\"]",
    ));
    assert_eq!((run.settled, run.checks), (5, 2));
    assert_eq!(
        run.output,
        ["test.scenario:11: [clock.owner, balanceOf(alice), \"alice // }\"] is [alice, 999996, \"alice // }\"]"]
    );
}

#[test]
fn names_follow_their_creations_and_can_be_given_again() {
    pass(
        &load(
            "use \"jar.setl\"
            people alice, bob
            alice: contract(JAR); n = 3; jar = contract(JAR); instance(jar); mine = instance(jar); mine.put(n)
            assert jar.total == 3 and mine.owner == alice
            bob: jar.put(1); jar = contract(JAR); jar.put(7)
            assert jar.total == 7 and jar.owner == bob
            refuse not_owner alice via bob: true",
        )
        .unwrap(),
    );
}

#[test]
fn a_race_is_shown_and_changes_nothing() {
    let example = examples().into_iter().find(|example| example.name == "races/last_seat").unwrap();
    let text = format!("{}assert flight.free == 1", example.scenario);
    let run = pass(&Scenario::parse_with("seat", &text, |_| Ok(example.source.to_owned())).unwrap());
    insta::assert_snapshot!(run.output.concat());
}

#[test]
fn files_are_read_as_editors_save_them() {
    let folder = tempfile::tempdir().unwrap();
    let text =
        "use \"jar.setl\"  \n\tpeople\u{a0}alice\nalice: jar = contract(JAR); jar.put(2)\nshow [jar.total, \"é\"]";
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    type Form = fn(&str) -> Vec<u8>;
    let forms: [Form; 3] = [|text| format!("\u{feff}{text}").into(), |text| text.replace('\n', "\r\n").into(), utf16];
    let path = folder.path().join("jar.scenario");
    for form in forms {
        fs::write(&path, form(text)).unwrap();
        fs::write(folder.path().join("jar.setl"), form(JAR)).unwrap();
        assert!(pass(&Scenario::load(&path).unwrap()).output[0].ends_with(":4: [jar.total, \"é\"] is [2, \"é\"]"));
    }
    fs::write(&path, b"people alice\nshow \"\xe9\"").unwrap();
    assert!(Scenario::load(&path).unwrap_err().message().contains("line 2 is not UTF-8"));
}

#[test]
fn damaged_scenarios_fail_without_a_panic() {
    let mut dice = ChaCha8Rng::seed_from_u64(3);
    let scraps = [
        "{",
        "}",
        "(",
        ")",
        "\"",
        "\\",
        "\n",
        ":",
        "é",
        "\u{202e}",
        "//",
        " at +99999999999999999d",
        " via ",
        ";",
        "=",
    ];
    let (examples, mut failed) = (examples(), 0);
    for _ in 0..400 {
        let example = examples.choose(&mut dice).unwrap();
        let mut text = example.scenario.to_owned();
        let start = text.floor_char_boundary(dice.random_range(0..text.len()));
        let end = text.floor_char_boundary(start + dice.random_range(0..12));
        text.replace_range(start..end, scraps.choose(&mut dice).unwrap());
        let read = |path: &str| {
            let used = examples.iter().find(|example| format!("{}.setl", example.name).ends_with(path));
            used.map(|example| example.source.to_owned()).ok_or_else(|| "no such file".to_owned())
        };
        let failure = Scenario::parse_with("damaged", &text, read).map_or_else(Some, |scenario| scenario.run().failure);
        failed += usize::from(failure.is_some_and(|failure| failure.to_string().starts_with("error")));
    }
    assert!(failed > 250, "only {failed} failed");
}
