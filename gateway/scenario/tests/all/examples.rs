use fastset_scenario::{Budget, check, example_files, examples, search};

use crate::{parse, pass};

#[test]
fn every_template_has_a_description_and_a_scenario_that_passes() {
    let templates = example_files().into_iter().filter(|(path, _)| path.ends_with(".setl"));
    assert_eq!(examples().len(), templates.count());
    for example in examples() {
        assert!(example.source.starts_with("// ") && example.description.ends_with('.'), "{}", example.name);
        let run = pass(&example.load().unwrap());
        assert!(run.settled > 0 && run.checks > 0, "{} checks nothing", example.name);
    }
}

#[test]
fn all_are_proved_without_a_warning_but_those_that_show_a_race() {
    for example in examples() {
        let report = check(example.source, Budget::DEFAULT).unwrap();
        let shows_a_race = example.name.starts_with("races/");
        assert_eq!(report.proved, !shows_a_race, "{}", report.render(example.name));
        assert_eq!(report.races.len(), usize::from(shows_a_race), "{}", report.render(example.name));
        assert!(report.warnings.is_empty(), "{}", report.render(example.name));
        report.races.iter().for_each(|race| assert_eq!(pass(&parse(&race.scenario)).output.len(), 1));
    }
}

#[test]
fn the_search_agrees_with_the_proofs() {
    let mut pairs = 0;
    for example in examples().into_iter().filter(|example| !example.name.starts_with("races/")) {
        let found = search(example.source, Budget::SMALL).unwrap();
        assert!(found.races.is_empty(), "{}", found.races[0].scenario);
        pairs += found.pairs;
    }
    assert!(pairs > 500, "only {pairs} pairs were tried");
}

/// Each comment in the examples that says what would race is borne out.
#[test]
fn the_unsafe_forms_of_the_examples_race() {
    let edits = [
        ("token", "amount > 0; // Without", "// Without"),
        ("token", "TOKEN[", "parallel TOKEN["),
        ("multisig_dynamic", "admit instance.owner", "instance.owner"),
        ("first_to_register", "admit entered_at", "entered_at"),
        ("first_to_register", "earliest min= time;", "time < earliest; earliest := time;"),
        ("chess", "not black_to_move;\n        result == \"\";\n        result :=", "result == \"\";\n result :="),
        ("sequencer", "not (instance.owner in waiting);", ""),
        ("kudos", "total >= goal;", "total == goal;"),
        ("escrow", "repay_buyer() {\n        stage == \"held\";", "repay_buyer() {"),
        ("auction", "offered[winner] >= price", "offered[winner] == price"),
        ("app_chain", "mempool[entry] -= 1", "mempool[entry] := 0"),
        ("vote", "tally[choice] >= MAJORITY", "tally[choice] == MAJORITY"),
    ];
    for (name, old, new) in edits {
        let source = examples().into_iter().find(|example| example.name == name).unwrap().source;
        assert!(source.contains(old), "{name} lacks {old}");
        let source = source.replacen(old, new, 1);
        assert!(!fastset_setl::check(&source).unwrap().is_proved(), "{name} with {new:?}");
        let found = search(&source, Budget::DEFAULT).unwrap();
        pass(&parse(&found.races.first().unwrap_or_else(|| panic!("no race in {name} with {new:?}")).scenario));
    }
}
