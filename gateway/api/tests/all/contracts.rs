use fastset_models::{
    Account, CheckReport, Code, Contract, FieldEntry, Holding, Instance, Simulation, Status, Template, Verdict,
};
use serde_json::json;

use crate::harness::*;

const COIN: &str = "COIN[SUPPLY]:
    balance : Address -> Int;
    instance note : String;
    constructor { balance[contract.owner] := SUPPLY; }
    instance transfer_token(to : Address, amount : Int) {
        amount > 0; balance[instance.owner] >= amount;
        balance[instance.owner] -= amount; balance[to] += amount;
    }";

#[tokio::test]
async fn a_contract_is_described_and_its_state_is_paged() {
    let world = World::new().await;
    let created = world.settle(1, &format!("T = template({COIN}); c = contract(T[100]); instance(c)")).await.created;
    let [template, coin, purse] = created.unwrap()[..] else { panic!("three were created") };
    let payments: Vec<_> = (2..6).map(|to| format!("{purse}.transfer_token({}, {to})", address(to))).collect();
    world.settle(1, &payments.join(";")).await;

    let about: Template = world.get(&format!("/v1/templates/{template}")).await.ok();
    assert_eq!(
        (about.name.as_deref(), &*about.parameters[0].name, about.verdict),
        (Some("COIN"), "SUPPLY", Verdict::Proved)
    );
    let about: Contract = world.get(&format!("/v1/contracts/{coin}")).await.ok();
    assert_eq!((about.owner, about.template, about.is_token), (address(1), Some(template), true));
    assert_eq!((&about.arguments[0].value.0, about.fields[0].size), (&json!("100"), Some(5)));
    assert_eq!(about.blocks[0].parameters[0].setl_type.as_deref(), Some("Address"));
    let about: Instance = world.get(&format!("/v1/instances/{purse}")).await.ok();
    assert_eq!((about.contract, about.fields.len(), &*about.fields[0].name), (coin, 1, "note"));
    assert_eq!(world.account(purse).await.of, Some(coin));
    world.get(&format!("/v1/contracts/{purse}")).await.problem(Code::NotFound);

    for (path, expected) in [
        ("templates".into(), template),
        (format!("contracts?of={template}"), coin),
        (format!("instances?owner={}", address(1)), purse),
    ] {
        let listed: Vec<Account> = world.list(&format!("/v1/{path}")).await;
        assert_eq!(listed.iter().map(|account| account.address).collect::<Vec<_>>(), [expected]);
    }
    let field = format!("/v1/accounts/{coin}/fields/balance");
    let entries: Vec<FieldEntry> = world.list(&field).await;
    let amount = |entry: &FieldEntry| entry.value.as_ref().unwrap().0.as_str().unwrap().parse::<u32>().unwrap();
    assert_eq!((entries.len(), entries.iter().map(amount).sum()), (5, 100u32));
    assert_eq!(amount(&world.list(&format!("{field}?keys=[{}]", address(4))).await[0]), 4);
    world.get(&format!("{field}s")).await.problem(Code::NotFound);
    let holdings: Vec<Holding> = world.list(&format!("/v1/accounts/{}/holdings", address(3))).await;
    assert_eq!((holdings.len(), holdings[0].contract, &*holdings[0].amount), (1, coin, "3"));
}

#[tokio::test]
async fn a_simulation_gives_a_message_ready_to_sign_and_bindings_stay_values() {
    let world = World::new().await;
    let memo = "\"); transfer(to, 999); claim(\"";
    let bindings = json!({"to": {"address": address(2)}, "n": {"int": "7"}, "memo": {"list": [{"string": memo}, {"bytes": "0x01"}]}});
    let simulate = async |claims: &str, more: serde_json::Value| {
        let mut request = json!({"account": address(1), "claims": claims, "bindings": bindings});
        request.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        world.post("/v1/simulations", &request).await
    };
    let simulation: Simulation = simulate("transfer(to, n); claim(memo)", json!({})).await.ok();
    assert_eq!(world.balance(2).await, FUNDS);
    let receipt = world.submit(&simulation.message.sign(&key(1))).await.receipt(Status::Settled);
    assert_eq!((receipt.id, receipt.effects.as_ref()), (simulation.id, Some(&simulation.effects)));
    assert_eq!(json!(simulation.effects[1])["values"], json!([[memo, "0x01"]]));
    assert_eq!(world.balance(2).await, FUNDS + 7);

    assert_eq!(simulate("verify(to, 1)", json!({})).await.ok::<Simulation>().missing[0].signers, [address(2)]);
    assert_eq!(simulate("verify(to, 1)", json!({"verifiers": [address(2)]})).await.ok::<Simulation>().missing, []);
    simulate("transfer(to, 5000)", json!({})).await.problem(Code::InsufficientFunds);
    simulate("true", json!({"nonce": "0"})).await.problem(Code::WrongNonce);
    simulate("true", json!({"nonce": null})).await.problem(Code::Malformed);
    simulate("time > 0", json!({"time": "5"})).await.problem(Code::BadTime);
    simulate("n > 0", json!({"bindings": {"n": {"int": "1; true"}}})).await.problem(Code::Malformed);
    let bomb = json!({"bindings": {"s": {"string": "x".repeat(100_000)}}});
    simulate(&"claim(s);".repeat(20_000), bomb).await.problem(Code::TooLarge);

    let query = json!({"expression": "[balanceOf(to) > n, balanceOf(to)]", "bindings": bindings});
    assert_eq!(world.post("/v1/queries", &query).await.json()["value"], json!([true, "1007"]));
    assert_eq!(world.post("/v1/queries", &json!({"expression": "1 +"})).await.problem(Code::SyntaxError).line, Some(1));
}

#[tokio::test]
async fn a_check_explains_an_unproved_template_by_a_race() {
    let world = World::new().await;
    let check = async |source: &str| world.post("/v1/checks", &json!({"source": source})).await;
    assert_eq!(check("LIKES: n : Int; instance like() { n += 1; }").await.ok::<CheckReport>().verdict, Verdict::Proved);
    let report: CheckReport = check("LAST: n : Int; instance mark(i : Int) { n := i; }").await.ok();
    assert_eq!((report.verdict, report.reasons[0].line), (Verdict::Unproved, Some(1)));
    assert!(report.race.unwrap().scenario.contains("mark("));
    check("BROKEN: n : ;").await.problem(Code::SyntaxError);
}
