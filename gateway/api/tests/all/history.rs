//! Gateways that prune, or that join from a snapshot. What they lack must never look as if it had not happened.

use fastset_models::{
    Account, Batch, BatchResults, Code, HISTORY_START_HEADER, HistoryInfo, Holding, JoiningStage, Receipt, Status,
};
use fastset_protocol::{Certificate, Close, Submission};
use fastset_proxy::History;
use fastset_validator::{Reply as Answer, Request};

use crate::{harness::*, postgres::Postgres};

const TOKEN: &str = include_str!("../../../../examples/token.setl");

fn pruning() -> History {
    let mut history = History::default();
    history.checkpoint_seconds = 1;
    history.keep_seconds = Some(2);
    history
}

fn from_a_snapshot() -> History {
    let mut history = History::default();
    history.replay_up_to_messages = 0;
    history
}

async fn history(gateway: &Gateway) -> HistoryInfo {
    gateway.get("/v1/history").await.ok()
}

async fn send(gateway: &Gateway, sender: u8, claims: &str) -> Submission {
    let submission = gateway.sign(sender, claims).await;
    gateway.submit(&submission).await.receipt(Status::Settled);
    submission
}

async fn await_start(gateway: &Gateway, position: u64) {
    eventually("its history starts late", async || {
        let history = history(gateway).await;
        history.first_position >= position && history.events_after > 0 && history.joining.is_none()
    })
    .await;
}

async fn await_pruned_validators(gateway: &Gateway, height: u64) {
    for validator in 0..4 {
        let ask = || gateway.proxy.ask(validator, Request::Log { from: height - 1, limit: 1 });
        eventually("a validator has pruned", async || matches!(ask().await, Ok(Answer::Pruned(_)))).await;
    }
}

async fn await_checkpoint(gateway: &Gateway) {
    let height = history(gateway).await.height;
    let is_held = async || gateway.proxy.checkpoints().first().is_some_and(|latest| latest.height == height);
    eventually("a checkpoint holds everything", is_held).await;
}

/// All that a gateway lists of the state, in no order.
async fn inventory(gateway: &Gateway) -> Vec<String> {
    let mut lines = Vec::new();
    for path in ["/v1/accounts", "/v1/templates", "/v1/contracts", "/v1/instances"] {
        lines.extend(gateway.list::<Account>(path).await.iter().map(|account| format!("{path} {account:?}")));
    }
    for holder in [1, 50] {
        let holdings = gateway.list::<Holding>(&format!("/v1/accounts/{}/holdings", address(holder))).await;
        assert_eq!(holdings.len(), 1);
        lines.push(format!("{holdings:?}"));
    }
    lines.sort();
    lines
}

#[tokio::test]
async fn what_is_pruned_everywhere_is_gone_and_never_unknown_or_refused() {
    let world = World::with_history(pruning(), None).await;
    let gateway = world.another_with("pruning", pruning()).await;
    assert_eq!(history(&gateway).await.starts_at, None);
    let mut stream = gateway.getting("/v1/events").send().await.unwrap();
    let first = send(&gateway, 1, &pay(2, 1)).await;
    let last = send(&gateway, 1, &pay(2, 2)).await;
    let cursor = gateway.get("/v1/messages?limit=1").await.json()["next"].as_str().unwrap().to_owned();
    await_start(&gateway, 2).await;
    await_pruned_validators(&gateway, 2).await;

    let id = first.message.id();
    let lane = format!("/v1/accounts/{}", address(1));
    let start_ms = history(&gateway).await.starts_at.unwrap();
    for path in [
        format!("/v1/messages/{id}"),
        format!("/v1/messages/{id}/certificate"),
        format!("/v1/messages/{id}/votes"),
        format!("{lane}/certificates/0?{PATIENT}"),
        format!("{lane}/certificates"),
        format!("/v1/validators/{}/log", address(100)),
        format!("/v1/messages?cursor={cursor}"),
        format!("/v1/transfers?until={}", first.message.time),
        "/v1/events?after=1".to_owned(),
    ] {
        let reply = Reply::to(gateway.getting(&path).timeout(std::time::Duration::from_secs(30))).await;
        assert_eq!(reply.status, 410, "{path}: {}", reply.text);
        reply.problem(Code::Pruned);
    }
    assert!(gateway.get(&format!("/v1/messages/{id}")).await.text.contains("cannot tell"));
    assert!(gateway.get(&format!("{lane}/certificates")).await.text.contains("from=2"));
    gateway.get(&format!("{lane}/certificates/2")).await.problem(Code::NotFound);
    let empty = gateway.get("/v1/messages").await;
    assert_eq!(empty.json()["items"], serde_json::json!([]));
    assert_eq!(empty.headers[HISTORY_START_HEADER], start_ms.to_string());

    gateway.submit(&first).await.problem(Code::Pruned);
    gateway.post("/v1/votes", &first).await.problem(Code::Pruned);
    let close = Close::sign(&gateway.network.id(), address(1), 0, 0, &key(1));
    gateway.post("/v1/recoveries", &close).await.problem(Code::Pruned);

    // A wait still finds a message that is yet to be sent, and a batch goes on past its pruned entries.
    let next = gateway.sign(1, &pay(2, 3)).await;
    let batch = Batch { submissions: vec![first, last, next.clone()] };
    let path = format!("/v1/batches?{PATIENT}");
    let ((), results) = tokio::join!(gateway.await_settled(next.message.id()), gateway.post(&path, &batch));
    let results = results.ok::<BatchResults>().results;
    let codes = Vec::from_iter(results.iter().map(|result| result.problem.as_ref().map(|problem| problem.code)));
    assert_eq!(codes, [Some(Code::Pruned), Some(Code::Pruned), None]);
    assert_eq!(gateway.balance(2).await, FUNDS + 6);

    // Pruning does not disturb a stream that keeps up.
    let mut events = String::new();
    while !events.contains("id: 3\n") {
        events.push_str(std::str::from_utf8(&stream.chunk().await.unwrap().unwrap()).unwrap());
    }
    assert_eq!(events.matches("event: settled").count(), 3);
    assert!(!world.get("/v1/messages").await.headers.contains_key(HISTORY_START_HEADER));
}

async fn join(world: World) {
    let made =
        world.settle(1, &format!(r#"T = template({TOKEN}); coin = contract(T["Gold", 90]); instance(coin)"#)).await;
    let coin = made.created.unwrap()[1];
    world.settle(1, &format!("{coin}.send({}, 5); {}", address(50), pay(51, 1))).await;
    world.settle(2, "contract(count : Int; instance like() { count += 1; })").await;
    await_checkpoint(&world).await;
    let joined = world.another_with("joined", from_a_snapshot()).await;
    assert_eq!(history(&joined).await.first_position, 3, "it starts from the snapshot");
    await_start(&joined, 3).await;
    assert_eq!(inventory(&joined).await, inventory(&world).await);

    // Validators still have the certificate, though this gateway never had.
    joined.get(&format!("/v1/messages/{}", made.id)).await.problem(Code::Pruned);
    let path = format!("/v1/accounts/{}/certificates/0", address(1));
    assert_eq!(joined.network.committee().check(&joined.get(&path).await.ok::<Certificate>()), Ok(made.id));
    joined.forge(true);
    joined.get(&path).await.problem(Code::Pruned);
    joined.forge(false);

    let paid = joined.settle(1, &pay(2, 1)).await.id;
    assert_eq!(joined.ids("/v1/messages").await, [paid]);
    world.await_settled(paid).await;
    assert_eq!(world.ids("/v1/messages").await.len(), 4);
    let request = serde_json::json!({"address": address(60), "amount": "5"});
    joined.post(&format!("/v1/faucet?{PATIENT}"), &request).await.receipt(Status::Settled);
}

#[tokio::test]
async fn a_gateway_that_joins_lists_the_whole_state_and_checks_the_certificates_that_it_fetches() {
    let world = World::with_checkpoints(development()).await;
    join(world).await;
}

#[tokio::test]
async fn so_does_one_that_shares_its_index() {
    let postgres = Postgres::new();
    let mut keeping = pruning();
    keeping.keep_seconds = None;
    join(World::with_history(keeping, Some(postgres.new_database())).await).await;
}

#[tokio::test]
async fn a_gateway_that_falls_behind_ends_its_streams_and_calls_nothing_superseded_on_a_guess() {
    let world = World::with_history(pruning(), None).await;
    let behind = world.another_with("behind", History::default()).await;
    let mut archive = History::default();
    archive.archive = true;
    let archive = world.another_with("archive", archive).await;
    let mut parked = Vec::new();
    for sender in [1, 2, 3] {
        let submission = behind.sign(sender, &format!("verify({}, 1); {}", address(9), pay(4, 1))).await;
        behind.submit(&submission).await.receipt(Status::AwaitingVerifiers);
        parked.push(submission);
    }
    let stream = behind.getting(&format!("/v1/events?account={}", address(4))).send().await.unwrap();
    behind.lose(|_| true);
    archive.lose(|_| true);

    // Two of them settle elsewhere, and a rival takes the place of the third.
    for submission in &parked[..2] {
        world.submit(submission).await.receipt(Status::AwaitingVerifiers);
        world.cosign(submission.message.id(), 9).await.receipt(Status::Settled);
    }
    world.settle(1, &pay(5, 1)).await;
    world.settle(3, &pay(5, 1)).await;
    await_pruned_validators(&world, 4).await;
    behind.lose(|request| matches!(request, Request::Piece { .. }));
    let is_fetching = async || history(&behind).await.joining.is_some_and(|one| one.fetched_rows == Some(0));
    eventually("it fetches a snapshot", is_fetching).await;
    assert!(behind.get("/health").await.problem(Code::Overloaded).detail.contains("joining: it has 0 of the"));
    behind.lose(|_| false);
    archive.lose(|_| false);
    await_start(&behind, 4).await;

    for submission in &parked[..2] {
        behind.get(&format!("/v1/messages/{}", submission.message.id())).await.problem(Code::Pruned);
        behind.cosign(submission.message.id(), 9).await.problem(Code::Pruned);
        behind.submit(submission).await.problem(Code::Pruned);
    }
    assert_eq!(behind.status(parked[2].message.id()).await, Status::Superseded);
    assert!(behind.list::<Receipt>("/v1/awaiting").await.is_empty());
    let events = stream.text().await.unwrap();
    assert!(events.contains("event: pruned\ndata: {") && !events.contains("event: settled"), "{events}");

    let is_stranded = async || history(&archive).await.joining.is_some_and(|one| one.stage == JoiningStage::Stranded);
    eventually("the archive is stranded", is_stranded).await;
    assert!(archive.get("/health").await.problem(Code::Overloaded).detail.contains("another archive"));
    archive.get(&format!("/v1/messages/{}", parked[0].message.id())).await.problem(Code::Overloaded);
    archive.get(&format!("/v1/accounts/{}/certificates/0", address(1))).await.problem(Code::Overloaded);
}
