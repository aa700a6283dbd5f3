//! The scenario runner, the race search, the examples and the manual.

mod differential;
mod examples;
mod interleavings;
mod manual;
mod runner;
mod search;
mod verifier;

use fastset_scenario::{Run, Scenario};

/// Runs a scenario that must pass.
#[track_caller]
fn pass(scenario: &Scenario) -> Run {
    let run = scenario.run();
    if let Some(failure) = &run.failure {
        panic!("{failure}");
    }
    run
}

#[track_caller]
fn parse(text: &str) -> Scenario {
    Scenario::parse("test.scenario", text).unwrap_or_else(|failure| panic!("{failure}"))
}
