//! The simulator can fail. `mutants.sh` shows the same with faults put into the nodes' own code.

use fastset_sim::{Options, Rule, Run, Sabotage, run, run_all};

/// The first seed that breaks a rule. It must break it again when it is replayed.
fn caught(sabotage: Sabotage, waive: &[Rule]) -> Run {
    let options = Options { sabotage: Some(sabotage), waive: waive.to_vec(), trace: false };
    let failed = *run_all(0..500, &options).expect_err("the sabotage went unnoticed");
    assert_eq!(run(failed.seed, &options).breach, failed.breach);
    failed
}

fn broken_rule(run: &Run) -> Rule {
    run.breach.as_ref().unwrap().rule
}

#[test]
fn a_vote_that_leaves_before_its_sync_is_caught() {
    let failed = caught(Sabotage::HastyValidatorDisks, &[]);
    assert_eq!(broken_rule(&failed), Rule::Durable, "{failed}");
    let replay = format!("-- {} --trace --sabotage hasty-validator-disks", failed.seed);
    assert!(failed.to_string().ends_with(&replay), "{failed}");
}

#[test]
fn a_message_that_leaves_before_it_is_journalled_is_caught() {
    let failed = caught(Sabotage::HastyGatewayDisks, &[]);
    assert_eq!(broken_rule(&failed), Rule::Journal, "{failed}");
}

#[test]
fn one_traitor_too_many_lets_two_messages_be_certified() {
    let failed = caught(Sabotage::ExtraTraitor, &[Rule::Outlook]);
    assert_eq!(broken_rule(&failed), Rule::OneCertificate, "{failed}");
}
