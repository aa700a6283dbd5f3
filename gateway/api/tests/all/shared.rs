//! Gateways that share a PostgreSQL database.

use fastset_models::{Code, Status};
use fastset_validator::Request;
use futures_util::future::join_all;

use crate::{harness::*, postgres::Postgres};

#[tokio::test]
async fn gateways_on_one_database_act_as_one() {
    let postgres = Postgres::new();
    let world = World::on_postgres(postgres.new_database()).await;
    let second = world.another("second").await;
    forward_only_one_rival(&world, &second).await;
    share_the_queue(&world, &second).await;
    outlast_the_database(&world, &second, &postgres).await;
    finish_each_others_flights(&world, second).await;
}

#[tokio::test]
async fn a_gateway_that_is_cut_off_hides_no_payment_and_frees_no_nonce() {
    fall_behind(|_| true, 0).await;
}

#[tokio::test]
async fn a_gateway_that_knows_it_is_behind_hides_no_payment_and_frees_no_nonce() {
    fall_behind(|request| !matches!(request, Request::Log { .. }), 2).await;
}

/// A gateway lacks two settled messages, and has heard that there are `heard_of`.
async fn fall_behind(loss: Loss, heard_of: u64) {
    let postgres = Postgres::new();
    let world = World::on_postgres(postgres.new_database()).await;
    let behind = world.another("behind").await;
    behind.lose(loss);
    world.settle(1, &format!("{}; {}", pay(20, 5), pay(21, 5))).await;
    let settled = world.sign(21, &pay(2, 1)).await;
    world.submit(&settled).await.receipt(Status::Settled);
    eventually("it has heard", async || behind.proxy.validators().iter().all(|one| one.height == heard_of)).await;

    world.cut(&[0, 1, 2, 3]);
    // As far as it knows, the first of these has no money and the second has.
    let send_again = async |owner| {
        let (payment, rival) = (world.sign(owner, &pay(2, 1)).await, world.sign(owner, &pay(2, 2)).await);
        let id = world.post("/v1/messages?wait=0", &payment).await.receipt(Status::Pending).id;
        let (repeat, rival, votes, status) = tokio::join!(
            behind.post("/v1/messages?wait=0", &payment),
            behind.submit(&rival),
            behind.post("/v1/votes", &rival),
            behind.status(id)
        );
        assert_eq!((repeat.receipt(Status::Pending).id, status), (id, Status::Pending));
        rival.problem(Code::Conflict);
        votes.problem(Code::Conflict);
        id
    };
    let (ids, unknown) = tokio::join!(join_all([20, 3].map(send_again)), behind.submit(&settled));
    unknown.problem(Code::Overloaded);

    world.cut(&[]);
    behind.lose(|_| false);
    for id in ids {
        behind.await_settled(id).await;
    }
    eventually("it has caught up", async || behind.submit(&settled).await.status == 200).await;
}

async fn forward_only_one_rival(first: &Gateway, second: &Gateway) {
    for nonce in 0..3 {
        let rivals: Vec<_> = (1..=4).map(|amount| first.sign_at(1, nonce, &pay(2, amount))).collect();
        let gateways = [first, second].into_iter().cycle();
        let replies = join_all(gateways.zip(&rivals).map(|(gateway, rival)| gateway.submit(rival))).await;
        let mut statuses: Vec<_> = replies.iter().map(|reply| reply.status).collect();
        statuses.sort_unstable();
        assert_eq!(statuses, [200, 409, 409, 409], "{replies:?}");
        for gateway in [first, second] {
            assert_eq!(gateway.account(address(1)).await.nonce, nonce + 1);
        }
    }
}

async fn share_the_queue(first: &Gateway, second: &Gateway) {
    let guarded = first.sign(3, &format!("verify({{{}, {}}}, 2)", address(4), address(5))).await;
    let id = first.submit(&guarded).await.receipt(Status::AwaitingVerifiers).id;
    assert_eq!(second.ids("/v1/awaiting").await, [id]);
    let replies = join_all([first.cosign(id, 4), second.cosign(id, 5)]).await;
    assert!(replies.iter().any(|reply| reply.status == 200), "{replies:?}");
    assert_eq!((first.status(id).await, second.status(id).await), (Status::Settled, Status::Settled));
}

async fn outlast_the_database(first: &Gateway, second: &Gateway, postgres: &Postgres) {
    let payment = first.sign(6, &pay(7, 1)).await;
    postgres.stop();
    let paths = ["/health".to_owned(), "/v1/messages".to_owned(), format!("/v1/accounts/{}", address(6))];
    let (sent, read) = tokio::join!(first.submit(&payment), join_all(paths.iter().map(|path| first.get(path))));
    for reply in read.iter().chain([&sent]) {
        reply.problem(Code::Overloaded);
    }
    postgres.start();
    for gateway in [first, second] {
        eventually("the database is back", async || gateway.get("/health").await.status == 200).await;
    }
    eventually("it settles", async || second.submit(&payment).await.status == 200).await;
    assert_eq!(first.balance(7).await, FUNDS + 1);
}

async fn finish_each_others_flights(world: &World, doomed: Gateway) {
    world.cut(&[0, 1, 2, 3]);
    let id = doomed.post("/v1/messages?wait=0", &world.sign(8, &pay(9, 1)).await).await.receipt(Status::Pending).id;
    doomed.stop().await;
    assert_eq!((world.status(id).await, world.ids("/v1/pending").await), (Status::Pending, vec![id]));
    world.submit(&world.sign(8, &pay(9, 2)).await).await.problem(Code::Conflict);
    world.cut(&[]);
    world.await_settled(id).await;
}
