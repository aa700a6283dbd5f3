use fastset_api::Settings;
use fastset_models::{Code, FieldProof, Page};
use fastset_net::Rate;
use fastset_protocol::{Address, Checkpoint, Kind, Policy, Proof, ProvedAccount};
use fastset_setl::{FieldValue, KnownRows, Value};

use crate::harness::*;

async fn await_checkpoint(world: &World, height: u64) {
    let is_there = async || world.proxy.checkpoints().first().is_some_and(|latest| latest.height >= height);
    eventually("a checkpoint holds every message", is_there).await;
}

async fn field_proof(world: &World, account: Address, name: &str, keys: &str) -> Reply {
    Reply::to(world.getting(&format!("/v1/accounts/{account}/fields/{name}/proof")).query(&[("keys", keys)])).await
}

#[tokio::test]
async fn without_a_checkpoint_there_is_no_proof_and_the_answer_says_why() {
    for (policy, words) in [(Policy::Proved, "no checkpoint yet"), (Policy::Any, "admits unproved code")] {
        let world = World::with(development(), |genesis| genesis.policy = policy).await;
        assert_eq!(world.get("/v1/checkpoints").await.json(), serde_json::json!({"items": []}));
        let account = format!("/v1/accounts/{}", address(1));
        for path in ["/v1/checkpoints/latest".into(), format!("{account}/proof"), format!("{account}/fields/x/proof")] {
            assert!(world.get(&path).await.problem(Code::NotFound).detail.contains(words), "{path}");
        }
    }
}

#[tokio::test]
async fn checkpoints_are_listed_and_accounts_are_proved_present_or_absent() {
    let world = World::with_checkpoints(development()).await;
    let id = world.settle(1, &pay(50, 7)).await.id;
    await_checkpoint(&world, 1).await;
    let committee = world.network.committee();
    let proved = async |number| {
        let proof: Proof = world.get(&format!("/v1/accounts/{}/proof", address(number))).await.ok();
        proof.check_account(committee, &address(number)).unwrap()
    };
    let sender = proved(1).await;
    assert_eq!((sender.balance, sender.nonce, sender.last_id), (FUNDS - 7, 1, Some(id)));
    assert_eq!(proved(50).await.balance, 7);
    assert_eq!(proved(51).await, ProvedAccount::default());

    eventually("there are three checkpoints", async || world.proxy.checkpoints().len() >= 3).await;
    let latest: Checkpoint = world.get("/v1/checkpoints/latest").await.ok();
    assert_eq!(committee.check_checkpoint(&latest), Ok(()));
    let listed: Vec<Checkpoint> = world.list("/v1/checkpoints").await;
    assert!(listed.len() >= 3 && listed.is_sorted_by(|newer, older| newer.time > older.time), "{listed:?}");
    assert_eq!(world.get("/v1/checkpoints?limit=1").await.ok::<Page<Checkpoint>>().items.len(), 1);
    world.get("/v1/checkpoints?cursor=x").await.problem(Code::Malformed);

    world.cut(&[0, 1, 2, 3]);
    world.get(&format!("/v1/accounts/{}/proof", address(1))).await.problem(Code::Overloaded);
}

#[tokio::test]
async fn a_fields_proof_has_just_the_rows_that_a_checker_needs() {
    let world = World::with_checkpoints(development()).await;
    let text = "x".repeat(32 * 1024);
    let members = format!("n : String -> Int; instance t : String; instance constructor {{ t := \"{text}\"; }}");
    let claims = format!("c = contract({members} constructor {{ n[\"a\"] := 4; }}); instance(c)");
    let [contract, instance] = world.settle(1, &claims).await.created.unwrap().try_into().unwrap();
    await_checkpoint(&world, 1).await;
    let cases = [
        (contract, "n", r#"["a"]"#, 3, FieldValue::Value(4.into())),
        (contract, "n", r#"["b"]"#, 3, FieldValue::Value(0.into())),
        (contract, "n", "[]", 3, FieldValue::Collection { size: 1 }),
        (instance, "t", "[]", KnownRows::MOST_NEEDED, FieldValue::Value(text.as_str().into())),
        (Address::new(Kind::Instance, [9; 32]), "t", "[]", 1, FieldValue::NotCreated),
    ];
    for (account, name, keys, rows, expected) in cases {
        let proof: FieldProof = field_proof(&world, account, name, keys).await.ok();
        assert_eq!(proof.rows.len(), rows);
        let mut known = KnownRows::default();
        for row in proof.rows {
            let key = const_hex::decode(row.key).unwrap();
            known.insert(key.clone(), row.proof.row(&proof.checkpoint, &key).unwrap());
        }
        let Ok(Value::List(keys)) = keys.parse() else { panic!("{keys}") };
        assert_eq!(known.field(&account, name, &keys), Ok(expected));
    }
    field_proof(&world, contract, "n", "\"a\"").await.problem(Code::Malformed);
    field_proof(&world, contract, "n", "[1]").await.problem(Code::TypeError);
    field_proof(&world, contract, "m", "[]").await.problem(Code::TypeError);
    field_proof(&world, address(1), "n", "[]").await.problem(Code::InvalidClaim);
}

#[tokio::test]
async fn each_leaf_that_is_asked_of_a_validator_is_charged_for() {
    let mut settings = Settings::default();
    settings.limits.rate = Rate::new(0.001, 35);
    let world = World::with_checkpoints(settings).await;
    await_checkpoint(&world, 0).await;
    // One row costs 19, and an account's leaf 10.
    field_proof(&world, Address::new(Kind::Contract, [9; 32]), "n", "[]").await.json();
    let path = format!("/v1/accounts/{}/proof", address(1));
    world.get(&path).await.json();
    world.get(&path).await.problem(Code::RateLimited);
}
