use fastset_models::{Account, Batch, BatchResults, Code, Effect, Receipt, Status, Transfer};
use fastset_protocol::{Certificate, Digest, Genesis, Message, Network};
use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_payment_settles_once_with_a_certificate_that_checks_against_the_served_genesis() {
    let world = World::with(development(), |genesis| genesis.fees.base = 2).await;
    let submission = world.sign(1, &pay(2, 3)).await;
    let receipt = world.submit(&submission).await.receipt(Status::Settled);
    let network = Network::new(world.get("/v1/genesis").await.ok::<Genesis>()).unwrap();
    assert_eq!(network.committee().check(receipt.certificate.as_ref().unwrap()), Ok(submission.message.id()));
    assert_eq!(world.get("/v1/network").await.json()["id"], network.id().to_string());
    let effects = receipt.effects.as_deref().unwrap();
    assert!(matches!(effects, [Effect::Fee { amount: 2, .. }, Effect::Transfer { amount: 3, .. }]), "{effects:?}");

    assert_eq!(world.submit(&submission).await.receipt(Status::Settled).position, receipt.position);
    assert_eq!((world.balance(1).await, world.balance(2).await), (995, 1003));
    let brief = world.post("/v1/messages?certificates=false", &submission).await.receipt(Status::Settled);
    assert_eq!((brief.certificate, brief.message), (None, None));
    let read = world.get(&format!("/v1/messages/{}", receipt.id)).await;
    assert_eq!(read.ok::<Receipt>().message, Some(submission.message));
    assert_eq!(world.get("/v1/messages").await.headers["fastset-index-position"], "1");
}

#[tokio::test]
async fn refusals_name_their_cause_and_send_nothing() {
    let world = World::new().await;
    let good = world.sign(1, &pay(2, 1)).await;
    let changed = |change: fn(&mut Message)| {
        let mut message = good.message.clone();
        change(&mut message);
        message.sign(&key(1))
    };
    world.submit(&changed(|m| m.network = Digest::of(b""))).await.problem(Code::WrongNetwork);
    world.submit(&changed(|m| m.time += 600_000)).await.problem(Code::BadTime);
    world.submit(&changed(|m| m.claims = " ".repeat(300_000))).await.problem(Code::TooLarge);
    world.submit(&changed(|m| m.claims = pay(2, 1001))).await.problem(Code::InsufficientFunds);
    world.submit(&changed(|m| m.claims = "1 > 2".into())).await.problem(Code::InvalidClaim);
    world.submit(&good.message.clone().sign(&key(2))).await.problem(Code::BadSignature);
    assert_eq!(world.submit(&changed(|m| m.nonce = 2)).await.problem(Code::WrongNonce).expected_nonce, Some(0));
    let syntax = world.submit(&changed(|m| m.claims = "true;\n  )".into())).await.problem(Code::SyntaxError);
    assert_eq!((syntax.line, syntax.column), (Some(2), Some(3)));
    world.submit(&good).await.receipt(Status::Settled);
}

#[tokio::test]
async fn without_a_quorum_a_message_is_pending_and_outlives_its_client_and_a_restart() {
    let world = World::new().await;
    world.cut(&[2, 3]);
    let (first, rival) = (world.sign(1, &pay(2, 1)).await, world.sign(1, &pay(3, 1)).await);
    let id = world.post("/v1/messages?wait=0", &first).await.receipt(Status::Pending).id;
    world.submit(&rival).await.problem(Code::Conflict);
    let others: Vec<_> = (2..6).map(|sender| world.sign_at(sender, 0, &pay(1, 1))).collect();
    let batch = Batch { submissions: others.iter().cloned().chain([world.sign_at(2, 1, &pay(9, 5))]).collect() };
    let all_pending = eventually("all are listed", async || world.ids("/v1/pending").await.len() == 5);
    tokio::select! {
        _ = world.post("/v1/batches?wait=60", &batch) => panic!("the batch cannot have settled"),
        () = all_pending => {}
    }
    assert_eq!(world.ids(&format!("/v1/pending?account={}", address(1))).await, [id]);
    world.cut(&[]);
    // It was not yet sent when its client hung up.
    world.await_settled(batch.submissions[4].message.id()).await;
    world.await_settled(id).await;

    world.cut(&[0, 1]);
    let id = world.post("/v1/messages?wait=0", &world.sign(1, &pay(2, 1)).await).await.receipt(Status::Pending).id;
    world.restart().await.await_settled(id).await;
}

#[tokio::test]
async fn a_batch_gives_each_entry_its_own_result() {
    let world = World::new().await;
    let entries = json!([
        world.sign_at(1, 0, &pay(3, 1)),
        world.sign_at(2, 0, &pay(3, 5000)),
        world.sign_at(1, 1, &pay(3, 2)),
        world.sign_at(5, 0, "true").message.sign(&key(6)),
        world.sign_at(1, 2, &pay(3, 4)),
        world.sign_at(2, 1, &pay(3, 8)),
    ]);
    let path = format!("/v1/batches?{PATIENT}&certificates=false");
    let results = world.post(&path, &json!({"submissions": entries})).await.ok::<BatchResults>().results;
    let word = |result: &fastset_models::BatchResult| match (&result.receipt, &result.problem) {
        (Some(receipt), None) if receipt.certificate.is_none() => receipt.status.as_str(),
        (None, Some(problem)) => problem.code.as_str(),
        _ => panic!("{result:?}"),
    };
    let words: Vec<_> = results.iter().map(word).collect();
    assert_eq!(words, ["settled", "insufficient_funds", "settled", "bad_signature", "settled", "wrong_nonce"]);
    assert_eq!(world.balance(3).await, FUNDS + 7);

    world.cut(&[2, 3]);
    let batch = Batch { submissions: vec![world.sign_at(4, 0, "true"), world.sign_at(4, 1, "true")] };
    let results = world.post("/v1/batches?wait=0", &batch).await.ok::<BatchResults>().results;
    assert_eq!(results.iter().map(word).collect::<Vec<_>>(), ["pending", "wrong_nonce"]);
    let good = world.sign_at(6, 0, "true");
    let unreadable = world.post("/v1/batches", &json!({"submissions": [good, {"message": 7}]})).await;
    assert!(unreadable.problem(Code::Malformed).detail.contains("`submissions[1].message`"));
    world.get(&format!("/v1/messages/{}", good.message.id())).await.problem(Code::NotFound);
    world.post("/v1/batches", &Batch { submissions: vec![good; 1001] }).await.problem(Code::TooLarge);
}

#[tokio::test]
async fn a_batch_leaves_out_effects_once_its_answer_is_large() {
    let world = World::new().await;
    let (text, sixteen) = ("x".repeat(100), |name: &str| [name; 16].join(", "));
    let values = format!("s = \"{text}\"; t = [{}]; u = [{}];", sixteen("s"), sixteen("t"));
    // Its effects take about half a megabyte.
    let heavy = world.sign(1, &format!("{values} {}", "claim(u);".repeat(20))).await;
    let batch = Batch { submissions: vec![heavy; 24] };
    let results = world.post(&format!("/v1/batches?{PATIENT}"), &batch).await.ok::<BatchResults>().results;
    let receipts: Vec<Receipt> = results.into_iter().map(|result| result.receipt.unwrap()).collect();
    assert!(receipts.iter().all(|receipt| receipt.status == Status::Settled && receipt.certificate.is_some()));
    assert!(receipts[0].effects.is_some() && receipts[23].effects.is_none() && receipts[23].created.is_some());
}

#[tokio::test]
async fn lists_are_filtered_and_paged() {
    let world = World::new().await;
    let mut sent = Vec::new();
    for (sender, claims) in [(1, pay(2, 1)), (1, pay(3, 2)), (3, pay(2, 3)), (1, "claim(7)".into()), (1, pay(30, 4))] {
        sent.push(world.settle(sender, &claims).await.id);
    }
    let of = |places: &[usize]| places.iter().map(|place| sent[*place]).collect::<Vec<_>>();
    let (alice, bob) = (address(1), address(2));
    assert_eq!(world.ids("/v1/messages").await, of(&[4, 3, 2, 1, 0]));
    assert_eq!(world.ids(&format!("/v1/accounts/{bob}/messages")).await, of(&[2, 0]));
    assert_eq!(world.ids(&format!("/v1/messages?account={alice}&counterparty={bob}")).await, of(&[0]));
    assert_eq!(world.ids("/v1/messages?kind=claim").await, of(&[3]));
    assert_eq!(world.ids("/v1/messages?until=1").await, []);
    let transfers: Vec<Transfer> = world.list(&format!("/v1/transfers?account={alice}")).await;
    assert_eq!(transfers.iter().map(|transfer| transfer.amount).collect::<Vec<_>>(), [4, 2, 1]);
    assert_eq!(world.get(&format!("/v1/claims?issuer={alice}")).await.json()["items"][0]["values"], json!(["7"]));
    let accounts: Vec<Account> = world.list("/v1/accounts?kind=user").await;
    assert_eq!((accounts.len(), accounts[0].address, accounts[0].balance), (12, address(30), 4));

    let ids = |certificates: Vec<Certificate>| certificates.iter().map(|one| one.message.id()).collect::<Vec<_>>();
    assert_eq!(ids(world.list(&format!("/v1/accounts/{alice}/certificates")).await), of(&[0, 1, 3, 4]));
    assert_eq!(ids(world.list(&format!("/v1/accounts/{alice}/certificates?from=1&to=2")).await), of(&[1, 3]));
    let log = format!("/v1/validators/{}/log?from=1", address(100));
    eventually("the validator has all", async || ids(world.list(&log).await).len() == 4).await;
}
