//! The gateway here calls every recovery safe, and pads its reports. The wallet must judge for itself.

use fastset_client::{
    models::{Code, Status},
    wallet::{Error, Recovered, Repair},
};

use crate::gateway::{Manner::*, Setup, order};

/// A lane whose votes another copy of the key has split.
async fn split(first: u8, second: u8) -> Setup {
    let setup = Setup::new().await;
    let mut world = setup.world();
    let (x, y) = (world.message("x"), world.message("y"));
    world.cast(0..first, 0, &x);
    world.cast(first..first + second, 0, &y);
    drop(world);
    setup
}

async fn recover(setup: &Setup, change: impl FnOnce(&mut Repair)) -> Result<Recovered, Error> {
    let mut repair = Repair::default();
    change(&mut repair);
    setup.world().manner = Honest;
    setup.lane().await.recover(&repair).await
}

#[tokio::test]
async fn a_free_lane_is_left_alone() {
    let setup = split(0, 0).await;
    assert!(matches!(recover(&setup, |_| ()).await, Ok(Recovered::NotNeeded)));
    assert_eq!(setup.send(Honest, "a").await.unwrap().receipt.certificate.unwrap().round, 0);
}

#[tokio::test]
async fn rivals_that_are_all_excluded_give_way_to_an_empty_block() {
    let setup = split(1, 1).await;
    assert!(matches!(recover(&setup, |_| ()).await, Ok(Recovered::Cancelled(_))));
    assert_eq!(setup.world().settled(), [""]);
}

#[tokio::test]
async fn a_rival_that_may_be_certified_is_finished_and_cannot_be_cancelled() {
    let setup = split(2, 1).await;
    assert!(matches!(recover(&setup, |repair| repair.cancel = true).await, Err(Error::Irrevocable(_))));
    assert!(matches!(recover(&setup, |_| ()).await, Ok(Recovered::Finished(_))));
    assert_eq!(setup.world().settled(), ["x"]);
}

#[tokio::test]
async fn an_even_split_or_too_few_reports_sends_nothing() {
    let setup = split(2, 2).await;
    let Err(Error::Contested { rivals, silent: 0 }) = recover(&setup, |_| ()).await else { panic!() };
    assert_eq!(rivals.iter().map(|rival| rival.voters.len()).collect::<Vec<_>>(), [2, 2]);
    setup.world().reporters = 2;
    assert!(matches!(recover(&setup, |_| ()).await, Err(Error::TooFewReports { good: 2, needed: 3 })));
    assert_eq!(setup.world().received, []);
}

#[tokio::test]
async fn a_message_that_one_validator_could_have_made_up_is_signed_only_when_confirmed() {
    let setup = split(1, 0).await;
    setup.world().reporters = 3;
    let Err(Error::Unconfirmed(message)) = recover(&setup, |_| ()).await else { panic!() };
    assert_eq!(setup.world().received, []);
    recover(&setup, |repair| repair.confirmed = Some(message.id())).await.unwrap();
    assert_eq!(setup.world().settled(), ["x"]);
}

#[tokio::test]
async fn the_wallets_own_stalled_message_is_sent_again_or_cancelled() {
    for (cancel, settled) in [(false, "a"), (true, "")] {
        let setup = Setup::new().await;
        setup.send(Says(Status::Stalled, 1), "a").await.unwrap();
        recover(&setup, |repair| repair.cancel = cancel).await.unwrap();
        assert_eq!(setup.world().settled(), [settled]);
    }
}

#[tokio::test]
async fn a_gateway_cannot_use_up_the_rounds() {
    let setup = split(1, 1).await;
    setup.world().told_round = Some(31);
    assert!(matches!(recover(&setup, |_| ()).await, Err(Error::LateRound(31))));
}

/// The message "a" got this many votes and was then replaced by "b", which no validator has seen.
async fn replaced(voters: usize) -> Setup {
    let setup = Setup::new().await;
    setup.send(Says(Status::Pending, voters), "a").await.unwrap();
    setup.world().manner = Refuses(Code::Overloaded, 0);
    let mut replacement = order("b");
    replacement.replace = true;
    let mut lane = setup.lane().await;
    assert!(matches!(lane.send(&replacement).await, Err(Error::Undelivered { .. })));
    assert_eq!(lane.earlier().unwrap().status, Status::Superseded);
    setup
}

#[tokio::test]
async fn a_withdrawn_message_stays_so_when_a_validator_that_ruled_it_out_is_silent() {
    let setup = replaced(1).await;
    let withdrawn = setup.world().received[0].message.id();
    setup.world().reporters = 3;
    recover(&setup, |repair| repair.confirmed = Some(withdrawn)).await.unwrap();
    assert_eq!(setup.world().settled(), ["b"]);
}

#[tokio::test]
async fn a_withdrawn_message_is_not_signed_again_for_a_validator_that_reports_a_later_vote() {
    let setup = replaced(0).await;
    let withdrawn = setup.world().received[0].message.clone();
    setup.world().cast(0..1, 1, &withdrawn);
    setup.world().reporters = 3;
    let refused = recover(&setup, |repair| repair.confirmed = Some(withdrawn.id())).await;
    assert!(matches!(refused, Err(Error::Withdrawn(id)) if id == withdrawn.id()));
    setup.world().reporters = 4;
    recover(&setup, |_| ()).await.unwrap();
    assert_eq!(setup.world().settled(), ["b"]);
}

#[tokio::test]
async fn a_withdrawn_message_that_another_copy_of_the_key_has_paid_is_reported() {
    let setup = replaced(0).await;
    let withdrawn = setup.world().received[0].message.clone();
    setup.world().cast(0..3, 1, &withdrawn);
    assert!(matches!(setup.send(Honest, "b").await, Err(Error::TooLate(id)) if id == withdrawn.id()));
    assert_eq!(setup.world().settled(), ["a"]);
}

#[tokio::test]
async fn cancelling_twice_is_not_too_late() {
    for voters in [0, 2, 4] {
        let setup = Setup::new().await;
        setup.send(Says(Status::Pending, 0), "a").await.unwrap();
        setup.world().manner = Refuses(Code::Overloaded, voters);
        let mut repair = Repair::default();
        repair.cancel = true;
        repair.wait = std::time::Duration::ZERO;
        assert!(matches!(setup.lane().await.recover(&repair).await, Err(Error::Undelivered { .. })));
        assert!(matches!(recover(&setup, |repair| repair.cancel = true).await, Ok(Recovered::Cancelled(_))));
        assert_eq!(setup.world().settled(), [""]);
    }
}

#[tokio::test]
async fn a_candidate_without_its_text_is_finished_only_from_the_wallets_own_copy() {
    let setup = split(2, 0).await;
    setup.world().shows_texts = false;
    assert!(matches!(recover(&setup, |_| ()).await, Err(Error::MissingText(_))));
    assert_eq!(setup.world().received, []);

    let setup = Setup::new().await;
    setup.world().shows_texts = false;
    setup.send(Says(Status::Stalled, 2), "a").await.unwrap();
    recover(&setup, |_| ()).await.unwrap();
    assert_eq!(setup.world().settled(), ["a"]);
}

#[tokio::test]
async fn recovering_again_and_again_during_an_outage_uses_up_no_rounds() {
    let setup = replaced(1).await;
    let mut repair = Repair::default();
    repair.wait = std::time::Duration::ZERO;
    for _ in 0..40 {
        assert!(matches!(setup.lane().await.recover(&repair).await, Err(Error::Undelivered { .. })));
    }
    recover(&setup, |_| ()).await.unwrap();
    assert_eq!(setup.world().settled(), ["b"]);
    assert_eq!(setup.world().certificates[0].round, 1);
}
