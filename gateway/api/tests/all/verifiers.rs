use fastset_models::{Code, Receipt, Status};
use fastset_protocol::{Digest, Submission, Verification};
use futures_util::future::join_all;

use crate::harness::*;

/// A payment of 5 to account 9 that two of the verifiers 2, 3 and 4 must sign.
fn guarded() -> String {
    format!("verify({{{}, {}, {}}}, 2); {}", address(2), address(3), address(4), pay(9, 5))
}

async fn hold(gateway: &Gateway, sender: u8, claims: &str) -> (Submission, Digest) {
    let submission = gateway.sign(sender, claims).await;
    let id = gateway.submit(&submission).await.receipt(Status::AwaitingVerifiers).id;
    (submission, id)
}

#[tokio::test]
async fn a_message_waits_across_a_restart_and_settles_on_the_last_signature() {
    let world = World::new().await;
    let (submission, id) = hold(&world, 1, &guarded()).await;
    let awaiting =
        async |gateway: &Gateway, verifier| gateway.ids(&format!("/v1/awaiting?verifier={}", address(verifier))).await;
    assert_eq!((awaiting(&world, 2).await, awaiting(&world, 5).await), (vec![id], vec![]));
    let forged = Verification { address: address(3), ..Verification::sign(&id, &key(2)) };
    world.post(&format!("/v1/messages/{id}/verifications"), &forged).await.problem(Code::BadSignature);
    world.cosign(Digest::of(b"unknown"), 2).await.problem(Code::NotFound);

    for verifier in [50, 2, 2, 51, 1] {
        world.cosign(id, verifier).await.receipt(Status::AwaitingVerifiers);
    }
    let world = world.restart().await;
    let receipt: Receipt = world.get(&format!("/v1/messages/{id}")).await.ok();
    assert_eq!((receipt.verifiers, receipt.missing[0].signed), (vec![address(2)], 1));
    assert_eq!((awaiting(&world, 2).await, awaiting(&world, 3).await), (vec![], vec![id]));

    // The repeat brings only the second signature.
    let repeat = Submission { verifiers: vec![Verification::sign(&id, &key(4))], ..submission.clone() };
    world.submit(&repeat).await.receipt(Status::Settled);
    world.cosign(id, 3).await.receipt(Status::Settled);
    world.submit(&submission).await.receipt(Status::Settled);
    assert_eq!((world.balance(9).await, world.ids("/v1/awaiting").await), (FUNDS + 5, vec![]));
}

#[tokio::test]
async fn racing_last_signatures_always_settle_the_message() {
    let world = World::new().await;
    for _ in 0..5 {
        let (_, id) = hold(&world, 1, &guarded()).await;
        let replies = join_all([2, 3].map(|verifier| world.cosign(id, verifier))).await;
        assert!(
            replies.iter().any(|reply| reply.status == 200) && replies.iter().all(|reply| reply.status < 300),
            "{replies:?}"
        );
    }
    assert_eq!(world.balance(9).await, FUNDS + 25);
}

#[tokio::test]
async fn a_crash_after_the_last_signature_is_stored_loses_nothing() {
    let world = World::new().await;
    let (_, id) = hold(&world, 1, &guarded()).await;
    world.api.shutdown();
    world.queue.add_verifiers(&id, &[2, 3].map(|verifier| Verification::sign(&id, &key(verifier)))).await.unwrap();
    world.restart().await.await_settled(id).await;
}

#[tokio::test]
async fn a_replaced_message_is_superseded_and_its_senders_signature_is_never_shown() {
    let world = World::new().await;
    let (submission, id) = hold(&world, 1, &guarded()).await;
    world.cosign(id, 2).await.receipt(Status::AwaitingVerifiers);
    world.cut(&[2, 3]);
    let replacement = world.sign(1, &pay(2, 1)).await;
    let other = world.post("/v1/messages?wait=0", &replacement).await.receipt(Status::Pending).id;
    world.cosign(id, 3).await.problem(Code::Conflict);
    world.submit(&submission).await.receipt(Status::AwaitingVerifiers);

    let (alice, validator) = (address(1), address(100));
    let held = format!("/v1/validators/{validator}/accounts/{alice}");
    eventually("it has a vote", async || world.get(&held).await.text.contains(&other.to_string())).await;
    let messages = [id, other].map(|id| format!("/v1/messages/{id}"));
    let others = [held, format!("/v1/accounts/{alice}/lane"), "/v1/awaiting".into(), "/v1/pending".into()];
    for path in messages.iter().chain(&others) {
        let text = world.get(path).await.json().to_string();
        assert!(text.contains("transfer("), "{path}: {text}");
        assert!([&submission, &replacement].iter().all(|sent| !text.contains(&sent.signature.to_string())), "{path}");
    }

    let path = format!("/v1/messages/{id}?{PATIENT}");
    let (polled, ()) = tokio::join!(world.get(&path), async { world.cut(&[]) });
    assert_eq!(polled.ok::<Receipt>().status, Status::Superseded);
    world.cosign(id, 3).await.receipt(Status::Superseded);
    world.submit(&submission).await.receipt(Status::Superseded);
    assert_eq!((world.balance(9).await, world.ids("/v1/awaiting").await), (FUNDS, vec![]));
}

#[tokio::test]
async fn a_message_that_reads_the_time_expires_when_that_goes_stale() {
    let world = World::with(development(), |genesis| genesis.time_window.behind_ms = 3_600_000).await;
    let claims = format!("time > 0; {}", guarded());
    let mut margin_ms = 500;
    // On a slow machine the message may be stale before it arrives.
    let (submission, id) = loop {
        let mut message = world.sign(1, &claims).await.message;
        message.time -= 3_600_000 - margin_ms;
        let submission = message.sign(&key(1));
        if world.submit(&submission).await.status == 202 {
            break (submission.clone(), submission.message.id());
        }
        margin_ms *= 2;
    };
    eventually("it expires", async || world.status(id).await == Status::Expired).await;
    world.cosign(id, 2).await.receipt(Status::Expired);
    world.submit(&submission).await.receipt(Status::Expired);
    world.settle(1, &pay(2, 1)).await;
}

#[tokio::test]
async fn a_last_signature_that_finds_the_message_invalid_gets_that_error() {
    let world = World::new().await;
    let source = "contract(open : Bool; constructor { open := true; } shut() { open := false; } \
                  instance enter() { admit open; verify(contract.owner, 1); })";
    let door = world.settle(2, source).await.created.unwrap()[0];
    let (_, id) = hold(&world, 1, &format!("i = instance({door}); i.enter()")).await;
    world.settle(2, &format!("{door}.shut()")).await;
    world.cosign(id, 2).await.problem(Code::InvalidClaim);
    assert_eq!(world.status(id).await, Status::AwaitingVerifiers);
    let unmeetable = world.sign(1, &format!("verify({{{}}}, 2)", address(2))).await;
    world.submit(&unmeetable).await.problem(Code::InvalidClaim);
}

#[tokio::test]
async fn a_lanes_share_of_the_queue_is_free_as_soon_as_its_nonce_is_used() {
    let world = World::new().await;
    for number in 0..world.queue.limits().max_per_account {
        hold(&world, 1, &format!("claim({number}); {}", guarded())).await;
    }
    world.submit(&world.sign(1, &guarded()).await).await.problem(Code::RateLimited);
    world.settle(1, &pay(2, 1)).await;
    hold(&world, 1, &guarded()).await;
}
