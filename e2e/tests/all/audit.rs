//! An audit of validators that lag, are away, and truly differ.

use fastset_e2e::{Cluster, Layout};
use fastset_protocol::{Certificate, Submission};
use serde_json::{Value, json};

use crate::new_key;

async fn certify(layout: &Layout, submission: Submission) -> Certificate {
    let mut votes = Vec::new();
    for validator in 0..4 {
        votes.push(layout.port(validator).vote(&submission).await.unwrap());
    }
    Certificate { message: submission.message, signature: submission.signature, round: 0, votes }
}

async fn audit(layout: &Layout) -> (Option<i32>, Value) {
    let ended = layout.audit(&["--json", "--wait", "0"]).await;
    (ended.code, serde_json::from_str(&ended.stdout).unwrap_or_else(|_| panic!("{ended:#?}")))
}

#[tokio::test]
async fn an_audit_names_what_differs_and_what_it_could_not_compare() {
    // Validators that know no peers settle only what they are given, in the order that they are given it.
    let layout = Layout::init(4, &["--dev", "--allow-unproved"]).await;
    for validator in 0..4 {
        let alone = |file: String| format!("{}[validators]", file.split("[validators]").next().unwrap());
        layout.edit(&format!("validator-{validator}.toml"), alone);
    }
    let Cluster { gateway, mut validators, layout } = Cluster::start(layout, &[]).await;
    let created = gateway.settle(&new_key(), "contract(last : Int; instance set(n) { last := n; })").await.created;
    let contract = created.unwrap().pop().unwrap();
    layout.audit(&["--wait", "50"]).await.success();
    let set = async |n| certify(&layout, gateway.sign(&new_key(), &format!("{contract}.set({n})")).await).await;
    let (one, two) = (set(1).await, set(2).await);
    drop(gateway);

    for validator in 0..3 {
        layout.port(validator).settle(&one).await;
        layout.port(validator).settle(&two).await;
    }
    layout.port(3).settle(&two).await;
    let (code, report) = audit(&layout).await;
    assert_eq!((code, &report["verdict"]), (Some(3), &json!("incomplete")));
    assert_eq!([0, 3].map(|index| &report["validators"][index]["compared_with"]), [&json!([1, 2]), &json!([])]);

    layout.port(3).settle(&one).await;
    validators[0].kill();
    let (code, report) = audit(&layout).await;
    assert_eq!((code, &report["verdict"]), (Some(1), &json!("differ")));
    assert_eq!(Vec::from_iter(report["differences"].as_object().unwrap().keys()), [&contract.to_string()]);
    assert!(report["validators"][0]["error"].as_str().unwrap().contains("cannot be reached"));
    let [first, second, odd] = [1, 2, 3].map(|index| &report["validators"][index]["state_digest"]);
    assert!(first == second && second != odd);
    assert!(layout.audit(&[]).await.stdout.contains(&format!("The account {contract} differs")));
}
