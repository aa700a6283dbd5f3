//! The listings of docs/setl.md. A fence says what its listing is:
//!
//! - `setl FILE`: templates that are proved, and that later listings can use; `setl FILE unproved`: ones that are not
//! - `scenario FILE`: one that passes; `scenario FILE fails`: one that does not
//! - `text FILE`: part of what checking or running that file prints

use std::collections::BTreeMap;

use fastset_scenario::{Budget, Scenario, check_file, example_files};

fn manual() -> String {
    std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/setl.md")).unwrap()
}

#[test]
fn every_listing_does_what_the_manual_says() {
    let manual = manual();
    let mut files: BTreeMap<&str, &str> = example_files().into_iter().collect();
    let (mut printed, mut checked) = (BTreeMap::new(), 0);
    for (fence, listing) in manual.split("\n```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
        match fence.split(' ').collect::<Vec<_>>()[..] {
            ["setl", name, ref flags @ ..] => {
                let reports =
                    check_file(listing, Budget::DEFAULT).unwrap_or_else(|error| panic!("{}", error.render(name)));
                let text: String = reports.iter().map(|report| report.render(name)).collect();
                let is_as_said = reports.iter().all(|one| one.proved == flags.is_empty() && one.warnings.is_empty());
                assert!(is_as_said, "{text}");
                files.insert(name, listing);
                printed.insert(name, text);
            }
            ["scenario", name, ref flags @ ..] => {
                let read =
                    |path: &str| files.get(path).map(|&text| text.to_owned()).ok_or_else(|| "unknown".to_owned());
                let run = Scenario::parse_with(name, listing, read).unwrap_or_else(|failure| panic!("{failure}")).run();
                let failure = run.failure.map(|failure| failure.to_string()).unwrap_or_default();
                assert_eq!(failure.is_empty(), flags.is_empty(), "{name}: {failure}");
                printed.insert(name, run.output.join("\n") + &failure);
            }
            ["text", name] => assert!(printed[name].contains(listing), "{name} prints:\n{}", printed[name]),
            ["sh"] => continue,
            _ => panic!("a listing that nothing checks: {fence}\n{listing}"),
        }
        checked += 1;
    }
    assert!(checked > 12);
}

#[test]
fn it_lists_every_example() {
    let manual = manual();
    for (path, _) in example_files().into_iter().filter(|(path, _)| !path.ends_with(".scenario")) {
        assert!(manual.contains(&format!("(../examples/{path})")), "{path}");
    }
}
