use fastset_models::{Code, LaneState, Recovery, RecoveryChoice, Status, ValidatorLane, Votes};
use fastset_protocol::{Certificate, Close, Retry, Submission};

use crate::harness::*;

#[tokio::test]
async fn a_client_can_be_its_own_proxy() {
    let world = World::new().await;
    let submission = world.sign(1, &pay(2, 3)).await;
    world.cut(&[3]);
    let Votes { id, votes, refusals, .. } = world.post("/v1/votes", &submission).await.ok();
    assert_eq!((votes.len(), refusals[0].validator, refusals[0].problem.code), (3, address(103), Code::Overloaded));
    let held = |validator| format!("/v1/validators/{}/accounts/{}", address(validator), address(1));
    let view: ValidatorLane = world.get(&held(100)).await.ok();
    assert_eq!((view.nonce, view.pending[0].id), (0, id));
    world.get(&held(103)).await.problem(Code::Overloaded);
    world.get(&held(5)).await.problem(Code::NotFound);

    let Submission { message, signature, .. } = submission;
    let certificate = Certificate { message, signature, round: 0, votes };
    let short = Certificate { votes: certificate.votes[1..].to_vec(), ..certificate.clone() };
    world.post("/v1/certificates", &short).await.problem(Code::BadSignature);
    world.post(&format!("/v1/certificates?{PATIENT}"), &certificate).await.receipt(Status::Settled);
    assert_eq!(world.get(&format!("/v1/messages/{id}/votes")).await.ok::<Votes>().votes.len(), 3);
    assert_eq!(world.balance(2).await, FUNDS + 3);

    let unverified = world.sign(1, &format!("verify({}, 1)", address(2))).await;
    assert_eq!(world.post("/v1/votes", &unverified).await.problem(Code::MissingVerifiers).missing.len(), 1);
}

#[tokio::test]
async fn a_split_lane_is_recovered_where_that_is_safe_and_named_as_lost_where_not() {
    let world = World::new().await;
    assert_eq!(world.lane(1).await.state, LaneState::Free);
    for validator in 0..4 {
        world.vote_directly(validator, &world.sign(1, &pay(2, validator as u128)).await).await;
    }
    let locked = world.lane(1).await;
    assert_eq!((locked.state, locked.rivals.len(), locked.rivals[0].voters.len()), (LaneState::Locked, 4, 1));
    let close = |owner, signer| Close::sign(&world.network.id(), address(owner), 0, locked.round, &key(signer));
    world.post("/v1/recoveries", &close(1, 2)).await.problem(Code::BadSignature);
    let Recovery { choice, round, reports, .. } = world.post("/v1/recoveries", &close(1, 1)).await.ok();
    assert_eq!(choice, RecoveryChoice::Any);
    let mut retry = world.sign(1, &pay(3, 1)).await;
    retry.retry = Some(Retry::sign(&retry.message.id(), round, reports, &key(1)));
    assert_eq!(world.submit(&retry).await.receipt(Status::Settled).certificate.unwrap().round, 1);

    let rivals = [world.sign(2, &pay(3, 1)).await, world.sign(2, &pay(3, 2)).await];
    for validator in 0..4 {
        world.vote_directly(validator, &rivals[validator % 2]).await;
    }
    assert_eq!(world.lane(2).await.state, LaneState::Unrecoverable);
    let recovery: Recovery = world.post("/v1/recoveries", &close(2, 2)).await.ok();
    assert_eq!((recovery.choice, recovery.candidates.len()), (RecoveryChoice::Contested, 2));
}

#[tokio::test]
async fn a_lane_is_free_only_by_the_word_of_a_quorum() {
    let world = World::new().await;
    world.cut(&[3]);
    let lane = world.lane(1).await;
    assert_eq!((lane.state, lane.silent), (LaneState::Free, vec![address(103)]));
    world.cut(&[2, 3]);
    let lane = world.lane(1).await;
    assert_eq!((lane.state, lane.silent.len()), (LaneState::Locked, 2));
    assert!(lane.advice.contains("Too few validators"), "{}", lane.advice);
}
