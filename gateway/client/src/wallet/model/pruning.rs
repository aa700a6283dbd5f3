//! What the wallet does once history is pruned, each situation in all its variants.

use std::time::Duration;

use fastset_models::Status;
use fastset_protocol::Digest;
use serde_json::Value;

use super::{
    disk::Mishap,
    history::{History, Shown},
    user::{Command, User},
    weather::{Told, Weather},
};
use crate::wallet::{Order, Repair};

fn pruned() -> Weather {
    Weather { history: History::PRUNED, ..Weather::default() }
}

/// Sends an order through a gateway that passes it to this many validators and then fails, and gives its id.
async fn leave_unfinished(user: &User, order: &Order, voters: usize) -> Digest {
    user.gateway().weather = Weather { reach: Some(voters), submission: Told::Outage, ..Weather::default() };
    assert_eq!(user.said(order).await, "undelivered");
    user.gateway().seen.last().unwrap().message.id()
}

/// Leaves an order unfinished, and has a rival take its nonce. That is the user's own doing, with another copy of the
/// key, so the gateway forgets that it saw the order.
async fn lose_to_a_rival(user: &User, order: &Order) -> Digest {
    let id = leave_unfinished(user, order, 0).await;
    user.gateway().seen.pop();
    user.pay_elsewhere();
    id
}

fn new_order(user: &mut User, has_key: bool) -> Order {
    let order = user.order(false);
    order.key.take_if(|_| !has_key);
    order.clone()
}

/// The status that a look-up by id gives, or the word of its error.
async fn looked_up(user: &User, id: &Digest) -> &'static str {
    let found = user.session.look_up(id, Duration::ZERO).await;
    found.map_or_else(|error| error.word(), |receipt| receipt.status.as_str())
}

#[tokio::test]
async fn a_dormant_account_pays_on_a_checked_proof_and_on_no_other() {
    let mut user = User::new(4, "dormant".into()).await;
    for proof in Shown::all() {
        user.pay_elsewhere();
        user.pay_elsewhere();
        user.gateway().weather.history = History { proof, ..History::PRUNED };
        let order = new_order(&mut user, true);
        if proof != Shown::Latest {
            assert_eq!(user.said(&order).await, "unproved", "{proof:?}");
        }
        user.gateway().weather = pruned();
        user.said(&order).await;
        user.assert_paid(&order);
    }
    user.finish().await;
}

#[tokio::test]
async fn a_checkpoint_tells_whether_the_last_message_was_the_wallets_or_a_rival() {
    let mut user = User::new(4, "last message".into()).await;
    let won = new_order(&mut user, true);
    let id = leave_unfinished(&user, &won, 4).await;
    user.gateway().weather = pruned();
    for _ in 0..2 {
        assert_eq!(looked_up(&user, &id).await, "settled");
        assert_eq!(user.said(&won).await, "settled");
    }

    let lost = new_order(&mut user, true);
    let id = lose_to_a_rival(&user, &lost).await;
    user.gateway().weather = pruned();
    assert_eq!(looked_up(&user, &id).await, "superseded");
    assert_eq!(user.said(&lost).await, "superseded");
    user.finish().await;
}

#[tokio::test]
async fn an_order_whose_outcome_is_pruned_is_never_paid_again_and_the_account_goes_on() {
    let mut user = User::new(4, "unknown".into()).await;
    for has_key in [true, false] {
        for has_won in [true, false] {
            let order = new_order(&mut user, has_key);
            let id =
                if has_won { leave_unfinished(&user, &order, 4).await } else { lose_to_a_rival(&user, &order).await };
            user.pay_elsewhere();
            user.gateway().weather = pruned();
            assert_eq!(looked_up(&user, &id).await, "outcome_unknown");
            assert_eq!(user.said(&order).await, "outcome_unknown");
            assert_eq!(looked_up(&user, &id).await, "pruned");

            let next = new_order(&mut user, true);
            assert_eq!(user.said(&next).await, "settled");
            if has_key {
                assert_eq!(user.said(&order).await, "outcome_unknown");
                user.gateway().weather = Weather::default();
                assert_eq!(user.said(&order).await, if has_won { "settled" } else { "superseded" });
            }
        }
    }
    user.finish().await;
}

#[tokio::test]
async fn a_new_order_follows_an_unknown_outcome_and_a_replacement_does_not() {
    let mut user = User::new(4, "what follows".into()).await;
    for replace in [false, true] {
        let earlier = new_order(&mut user, false);
        let id = leave_unfinished(&user, &earlier, 4).await;
        user.pay_elsewhere();
        user.gateway().weather = pruned();
        let order = Order { replace, ..new_order(&mut user, true) };
        let mut lane = user.lane().await;
        let said = lane.send(&order).await.map_or_else(|error| error.word(), |sent| sent.receipt.status.as_str());
        assert_eq!(said, if replace { "maybe_too_late" } else { "settled" }, "it replaces what may be paid");
        assert_eq!(lane.unknown().map(|message| message.id()), Some(id));
        assert_eq!(lane.earlier(), None);
    }
    user.finish().await;
}

#[tokio::test]
async fn a_message_that_a_checkpoint_shows_settled_is_not_called_withdrawn() {
    let mut user = User::new(4, "too late".into()).await;
    for by_replacing in [false, true] {
        let earlier = new_order(&mut user, true);
        leave_unfinished(&user, &earlier, 4).await;
        user.gateway().weather = pruned();
        let replacement = Order { replace: true, ..new_order(&mut user, false) };
        let cancel = Repair { cancel: true, ..Repair::default() };
        let mut lane = user.lane().await;
        let error = if by_replacing { lane.send(&replacement).await.err() } else { lane.recover(&cancel).await.err() };
        assert_eq!(error.unwrap().word(), "too_late");
    }
    user.finish().await;
}

#[tokio::test]
async fn no_false_410_and_no_stale_or_forged_proof_ends_a_message() {
    for size in [4, 6] {
        let mut user = User::new(size, "false proofs".into()).await;
        user.pay_elsewhere();
        for proof in Shown::all() {
            let order = new_order(&mut user, true);
            let id = leave_unfinished(&user, &order, 0).await;
            let history = History { proof, calls_all_pruned: true, keeps: None };
            user.gateway().weather = Weather { history, reach: Some(0), submission: Told::Pruned, ..pruned() };
            let other = new_order(&mut user, false);
            for command in [Command::Send(order.clone()), Command::Resume, Command::Cancel, Command::Send(other)] {
                user.run(&command, Mishap::None).await;
            }
            assert_eq!(looked_up(&user, &id).await, "unproved", "{proof:?}");
            user.gateway().weather = Weather::default();
            assert_eq!(user.said(&order).await, "settled", "{proof:?}");
        }
        user.finish().await;
    }
}

#[tokio::test]
async fn a_410_for_a_submission_is_no_refusal() {
    let mut user = User::new(4, "no refusal".into()).await;
    let order = new_order(&mut user, true);
    user.gateway().weather = Weather { reach: Some(0), submission: Told::Pruned, ..pruned() };
    assert_eq!(user.said(&order).await, "undelivered", "it takes a 410 for a refusal");
    user.gateway().weather = pruned();
    let resumed = user.lane().await.resume(Duration::ZERO).await.unwrap();
    assert_eq!(resumed.unwrap().status, Status::Settled);
    user.finish().await;
}

#[tokio::test]
async fn a_lapsed_message_that_a_pruned_gateway_does_not_know_is_withdrawn() {
    let mut user = User::new(4, "lapsed".into()).await;
    user.gateway().weather = pruned();
    let awaiting = user.order(true).clone();
    assert_eq!(user.said(&awaiting).await, "awaiting_verifiers");
    let next = new_order(&mut user, true);
    user.said(&next).await;
    user.assert_paid(&next);
    user.finish().await;
}

#[tokio::test]
async fn an_order_that_was_seen_to_settle_is_remembered_after_pruning() {
    let mut user = User::new(4, "remembered".into()).await;
    let order = new_order(&mut user, true);
    assert_eq!(user.said(&order).await, "settled");
    let id = user.gateway().seen[0].message.id();
    user.gateway().weather = pruned();
    // The lane's file still has its certificate.
    assert_eq!(user.said(&order).await, "certified");
    let next = new_order(&mut user, true);
    assert_eq!(user.said(&next).await, "settled");
    assert_eq!(user.said(&order).await, "settled");
    assert_eq!(looked_up(&user, &id).await, "settled");
    user.finish().await;
}

#[tokio::test]
async fn a_nonce_that_a_checkpoint_has_shown_used_is_never_signed_again() {
    let mut user = User::new(4, "rolled back".into()).await;
    let order = new_order(&mut user, true);
    leave_unfinished(&user, &order, 4).await;
    user.gateway().weather = pruned();
    assert_eq!(user.said(&order).await, "settled");
    user.gateway().weather = Weather { pretends_nonce: Some(0), ..Weather::default() };
    let next = new_order(&mut user, true);
    assert_eq!(user.said(&next).await, "behind");
    user.finish().await;
}

#[tokio::test]
async fn a_lane_has_format_3_only_while_it_rests_on_a_checkpoint() {
    let mut user = User::new(4, "format".into()).await;
    let path = user.session.wallet.lanes_folder(&user.session.network().id());
    let path = path.join(format!("{}.json", super::owner().address()));
    let format = || serde_json::from_slice::<Value>(&std::fs::read(&path).unwrap()).unwrap()["format"].take();
    user.pay_elsewhere();
    let order = new_order(&mut user, true);
    user.gateway().weather = Weather { reach: Some(0), submission: Told::Outage, ..pruned() };
    assert_eq!(user.said(&order).await, "undelivered");
    assert_eq!(format(), 3);
    user.gateway().weather = pruned();
    assert_eq!(user.said(&order).await, "settled");
    assert_eq!(format(), 1);
}
