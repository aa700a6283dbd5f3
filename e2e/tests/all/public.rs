//! A network as it runs for real: fees, rate limits, TLS, metrics and logs.

use std::fs;

use fastset_client::Client;
use fastset_e2e::{Cluster, Gateway, Layout, Process, free_ports, http, text};
use fastset_models::{Code, SendOptions};
use fastset_protocol::SecretKey;
use serde_json::Value;

use crate::new_key;

#[tokio::test]
async fn without_dev_there_are_fees_and_rate_limits_and_no_faucet() {
    let layout = Layout::init(4, &[]).await;
    let treasury: SecretKey = fs::read_to_string(layout.path("treasury.key")).unwrap().trim().parse().unwrap();
    layout.edit("gateway.toml", |file| {
        format!("trusted_proxies = ['127.0.0.1']\nprivileged = ['127.0.0.1']\n{file}")
            + "[requests]\nrate = { per_second = 0.001, burst = 3 }"
    });
    let Cluster { gateway, layout, validators: _running } = &Cluster::start(layout, &[]).await;
    let (alice, bob) = (new_key(), new_key().address());
    assert_eq!(gateway.client.faucet(bob, 1).await.unwrap_err().code(), Some(Code::NotFound));

    let claims = format!("transfer({bob}, 100)");
    let fee = 1000 + 10 * claims.len() as u128;
    gateway.settle(&treasury, &format!("transfer({}, {})", alice.address(), 2 * fee + 199)).await;
    gateway.settle(&alice, &claims).await;
    assert_eq!(gateway.balance(alice.address()).await, fee + 99);
    let short = gateway.client.submit(&gateway.sign(&alice, &claims).await, &SendOptions::default()).await;
    assert_eq!(short.unwrap_err().code(), Some(Code::InsufficientFunds));
    layout.audit(&["--wait", "50"]).await.success();

    let mut statuses = Vec::new();
    for client in [1, 1, 1, 1, 2] {
        let request = http(None).get(format!("{}/v1/network", gateway.url));
        let response = request.header("x-forwarded-for", format!("192.0.2.{client}")).send().await.unwrap();
        statuses.push(response.status().as_u16());
    }
    assert_eq!(statuses, [200, 200, 200, 429, 200]);
}

#[tokio::test]
async fn both_kinds_of_server_speak_tls_and_give_metrics_and_json_logs() {
    let layout = Layout::init(1, &["--dev"]).await;
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    fs::write(layout.path("tls.pem"), made.cert.pem()).unwrap();
    fs::write(layout.path("tls.key"), made.signing_key.serialize_pem()).unwrap();
    for name in ["validator-0.toml", "gateway.toml"] {
        let tls = "[tls]\ncertificate = 'tls.pem'\nkey = 'tls.key'";
        layout.edit(name, |file| format!("authorities = 'tls.pem'\n{}{tls}", file.replace("http://", "https://")));
    }
    let mut validator = Process::start(&["validator", "--config", text(&layout.config(0)), "--log-format", "json"]);
    let listen = format!("127.0.0.1:{}", free_ports(1));
    let process = Process::start(&["gateway", "--config", text(&layout.path("gateway.toml")), "--listen", &listen]);
    let client = Client::builder(&format!("https://{listen}")).authorities(made.cert.pem()).build().unwrap();
    let gateway = Gateway::attach(process, client).await;
    assert_eq!(gateway.balance(gateway.user(5).await.address()).await, 5);
    layout.audit(&[]).await.success();

    let log: Vec<Value> = validator.stderr().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let validator_url = log.iter().find_map(|line| line["url"].as_str()).unwrap();
    for (url, metric) in
        [(validator_url, "fastset_validator_height{validator=\"0\"} 1"), (&gateway.url, "fastset_http")]
    {
        let metrics = format!("{url}/metrics");
        assert!(http(None).get(&metrics).send().await.is_err());
        assert!(http(None).get(metrics.replace("https", "http")).send().await.is_err());
        let shown = http(Some(&layout.path("tls.pem"))).get(&metrics).send().await.unwrap().text().await.unwrap();
        assert!(shown.contains(metric), "{shown}");
    }
    layout.edit("gateway.toml", |file| file.replace("authorities", "# authorities"));
    let distrustful = layout.audit(&[]).await;
    assert!(distrustful.code == Some(3) && distrustful.stdout.contains("certificate"), "{distrustful:#?}");
    assert!(validator.is_running());
}
