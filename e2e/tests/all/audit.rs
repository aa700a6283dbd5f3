//! An audit of validators that lag, are away, truly differ, and hold bad certificates.

use fastset_e2e::{Cluster, Layout, Port, eventually};
use fastset_protocol::{Certificate, Network, Submission};
use serde_json::{Value, json};

use crate::new_key;

async fn certify(layout: &Layout, submission: Submission) -> Certificate {
    let mut votes = Vec::new();
    for validator in 0..4 {
        votes.push(layout.port(validator).vote(&submission).await.unwrap());
    }
    Certificate { message: submission.message, signature: submission.signature, round: 0, votes }
}

fn without_peers(file: String) -> String {
    format!("{}[validators]", file.split("[validators]").next().unwrap())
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
        layout.edit(&format!("validator-{validator}.toml"), without_peers);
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

#[tokio::test]
async fn certificates_that_lost_votes_are_reported_and_then_repaired_from_the_peers() {
    let layout = Layout::unpack("lost-votes.tar.gz", 4, 25180);
    let configs = [0, 1, 2, 3].map(|validator| std::fs::read_to_string(layout.config(validator)).unwrap());
    (0..4).for_each(|validator| layout.edit(&format!("validator-{validator}.toml"), without_peers));
    let mut validators = [0, 1, 2, 3].map(|validator| layout.start_validator(validator));
    for (index, validator) in validators.iter_mut().enumerate() {
        layout.port(index).ready(validator).await;
    }
    let (code, report) = audit(&layout).await;
    assert_eq!((code, &report["verdict"]), (Some(1), &json!("differ")));
    for finding in report["validators"].as_array().unwrap() {
        assert_eq!(finding["certificates"]["count"], 8);
        assert_eq!(finding["certificates"]["bad"].as_array().unwrap().len(), 2);
    }
    assert!(layout.audit(&[]).await.stdout.contains("BAD CERTIFICATE at position 5"));
    layout.audit(&["--last-certificates", "1"]).await.success();
    let log = layout.port(0).get("/v1/log").await.unwrap();
    let paths = log["items"].as_array().unwrap().iter().map(|item| {
        let [account, nonce] = ["account", "nonce"].map(|name| item["message"][name].as_str().unwrap());
        format!("/v1/accounts/{account}/certificates/{nonce}")
    });
    let paths = Vec::from_iter(paths);
    assert_eq!(layout.port(0).get(&paths[6]).await, Err("overloaded".into()));
    layout.port(0).get("/health").await.unwrap();

    drop(validators);
    (0..4).for_each(|validator| std::fs::write(layout.config(validator), &configs[validator]).unwrap());
    let cluster = Cluster::start(layout, &[]).await;
    eventually("the audit passes", async || audit(&cluster.layout).await.0 == Some(0)).await;
    let network = Network::new(cluster.gateway.client.genesis().await.unwrap()).unwrap();
    let gateway = Port::new(cluster.gateway.url.clone());
    for path in paths {
        eventually("the gateway has repaired its own", async || gateway.get(&path).await.is_ok()).await;
        network.committee().check(&serde_json::from_value(gateway.get(&path).await.unwrap()).unwrap()).unwrap();
    }
}
