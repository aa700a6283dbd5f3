//! Situations that random runs meet too seldom, each tried in all its variants.

use futures_util::future::join_all;

use super::{
    disk::Mishap,
    user::{Command, User},
    weather::{Look, Told, Weather},
};

/// A gateway that passes a message to this many validators, and then fails.
fn outage_after(voters: usize) -> Weather {
    Weather { reach: Some(voters), submission: Told::Outage, ..Weather::default() }
}

#[tokio::test]
async fn no_rival_is_signed_however_the_votes_of_another_copy_are_hidden() {
    for size in [4, 6] {
        let mut user = User::new(size, "hidden votes".into()).await;
        user.sign_elsewhere(&[0, 1]);
        for hung in [vec![0], vec![0, 1], vec![2, 3]] {
            for look in [Look::Prompt, Look::Outage] {
                user.gateway().weather = Weather { hung: hung.clone(), look, ..Weather::default() };
                let payment = Command::Send(user.order(false).clone());
                user.run(&payment, Mishap::None).await;
            }
        }
        user.finish().await;
    }
}

#[tokio::test]
async fn a_withdrawn_payment_is_not_revived_whoever_is_silent_or_lies() {
    // The most votes that still let a message be withdrawn.
    for (size, voters) in [(4, 1), (6, 3)] {
        let mut user = User::new(size, "revival".into()).await;
        for hung in [0, size - 2] {
            for (recovery, has_false_reporter) in
                [(Command::Recover, false), (Command::RecoverRound(1), false), (Command::RecoverRound(1), true)]
            {
                user.gateway().weather = outage_after(voters);
                let payment = Command::Send(user.order(false).clone());
                user.run(&payment, Mishap::None).await;

                user.gateway().weather = outage_after(0);
                let replacement = user.order(false);
                replacement.replace = true;
                let replacement = replacement.clone();
                user.run(&Command::Send(replacement.clone()), Mishap::None).await;

                user.gateway().weather = Weather { hung: vec![hung], has_false_reporter, ..Weather::default() };
                user.run(&recovery, Mishap::None).await;
                user.gateway().weather = Weather::default();
                user.run(&Command::Recover, Mishap::None).await;
                user.run(&Command::Send(replacement.clone()), Mishap::None).await;
                user.assert_paid(&replacement);
            }
        }
        user.finish().await;
    }
}

#[tokio::test]
async fn an_order_is_paid_once_after_a_crash_or_a_disk_error_at_any_step() {
    let cases = [(4, false, false), (6, false, true), (6, true, false), (4, true, true)];
    join_all(cases.map(|(size, replaces, is_overtaken)| stop_at_each_step(size, replaces, is_overtaken))).await;
}

/// Stops an order at each of its steps in turn, and sends it again. Another order may go in between.
async fn stop_at_each_step(size: usize, replaces: bool, is_overtaken: bool) {
    let mut user = User::new(size, format!("replaces: {replaces}, overtaken: {is_overtaken}")).await;
    for mishap in [Mishap::CrashAt, Mishap::ErrorAt] {
        for step in 0.. {
            if replaces {
                user.gateway().weather = outage_after(1);
                let unfinished = Command::Send(user.order(false).clone());
                user.run(&unfinished, Mishap::None).await;
                user.gateway().weather = Weather::default();
            }
            let order = user.order(false);
            order.replace = replaces;
            let order = order.clone();
            let reached = user.run(&Command::Send(order.clone()), mishap(step)).await;
            if is_overtaken {
                user.run(&Command::Recover, Mishap::None).await;
                let other = Command::Send(user.order(false).clone());
                user.run(&other, Mishap::None).await;
            }
            user.run(&Command::Send(order.clone()), Mishap::None).await;
            user.assert_paid(&order);
            if reached <= step {
                assert_eq!(reached, 8, "it writes its key, its lane, its key and its lane");
                break;
            }
        }
    }
    user.finish().await;
}

#[tokio::test]
async fn a_payment_that_a_disk_error_has_failed_is_not_sent_by_the_next_process() {
    let mut user = User::new(4, "no key".into()).await;
    for step in 0..4 {
        let order = user.order(false);
        order.key = None;
        let payment = Command::Send(order.clone());
        user.run(&payment, Mishap::ErrorAt(step)).await;
        user.run(&Command::Resume, Mishap::None).await;
    }
    user.finish().await;
}
