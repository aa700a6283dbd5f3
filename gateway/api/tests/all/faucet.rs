use fastset_api::{FaucetSettings, Settings};
use fastset_models::{Code, FaucetRequest, Status};
use fastset_net::Rate;
use futures_util::future::join_all;

use crate::harness::*;

async fn ask(gateway: &Gateway, to: u8, amount: u128) -> Reply {
    gateway.post(&format!("/v1/faucet?{PATIENT}"), &FaucetRequest { address: address(to), amount }).await
}

#[tokio::test]
async fn gateways_that_share_the_key_pay_every_request_once() {
    let world = World::new().await;
    let (second, third) = (world.another("second").await, world.another("third").await);
    for cut in [&[][..], &[0], &[2]] {
        world.cut(cut);
        let gateways = [&world.gateway, &second, &third].into_iter().cycle().take(12);
        for reply in join_all(gateways.map(|gateway| ask(gateway, 30, 1))).await {
            reply.receipt(Status::Settled);
        }
    }
    world.cut(&[]);
    let world = world.restart().await;
    ask(&world, 30, 10u128.pow(24)).await.receipt(Status::Settled);
    assert_eq!(world.balance(30).await, 10u128.pow(24) + 36);
}

#[tokio::test]
async fn a_dead_gateways_half_sent_message_is_finished_and_not_rivalled() {
    let world = World::new().await;
    for voters in [&[100][..], &[101], &[100, 101]] {
        let abandoned = world.sign(200, &pay(31, 1)).await;
        for voter in voters {
            let votes = world.post(&format!("/v1/votes?validator={}", address(*voter)), &abandoned).await.json();
            assert_eq!(votes["votes"].as_array().unwrap().len(), 1, "{votes}");
        }
        ask(&world, 30, 1).await.receipt(Status::Settled);
    }
    assert_eq!(world.balance(30).await, 3);
    assert!(world.balance(31).await >= 2);
}

#[tokio::test]
async fn a_public_faucet_is_limited() {
    let (mut settings, mut faucet) = (Settings::default(), FaucetSettings::public(key(200)));
    faucet.rate = Rate::new(0.001, 2);
    settings.faucet = Some(faucet);
    let world = World::with(settings, |_| {}).await;
    ask(&world, 30, 10u128.pow(9) + 1).await.problem(Code::Malformed);
    ask(&world, 30, 1).await.receipt(Status::Settled);
    ask(&world, 31, 1).await.receipt(Status::Settled);
    assert!(ask(&world, 32, 1).await.problem(Code::RateLimited).retry_after > Some(100));
}
