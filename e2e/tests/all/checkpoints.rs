//! Checkpoints and pruning on separate processes under traffic, and the operator's tools for them.

use std::fs;

use fastset_e2e::{Cluster, Layout, Port, Traffic, eventually, run, text};
use serde_json::Value;

async fn log_start(port: &Port) -> u64 {
    let status = port.get("/v1/status").await;
    status.ok().and_then(|status| status["log_start"].as_str()?.parse().ok()).unwrap_or(0)
}

#[tokio::test]
async fn under_traffic_a_validator_and_a_new_gateway_come_in_from_behind_the_pruning() {
    let layout = Layout::init(4, &["--dev", "--checkpoint-seconds", "1"]).await;
    for validator in 0..4 {
        layout.edit(&format!("validator-{validator}.toml"), |file| format!("history.keep_seconds = 2\n{file}"));
    }
    let mut cluster = Cluster::start(layout, &[]).await;
    let ports = [0, 1, 2, 3].map(|validator| cluster.layout.port(validator));
    let mut traffic = Traffic::start(&cluster.gateway, 4).await;
    traffic.advance(20).await;

    // The gateway would bring the validator all that it missed from its own log, so it prunes too.
    cluster.validators[3].kill();
    cluster.layout.edit("gateway.toml", |file| format!("history.keep_seconds = 2\n{file}"));
    cluster.gateway.restart().await;
    let away_at = cluster.gateway.client.health().await.unwrap().height + 50;
    for port in &ports[..3] {
        eventually("its peers prune what it lacks", async || log_start(port).await > away_at).await;
    }
    cluster.restart(3).await;
    eventually("it installs a snapshot", async || log_start(&ports[3]).await > away_at).await;

    // Nothing can settle or be signed without it now.
    cluster.validators[0].kill();
    traffic.advance(20).await;
    let before = ports[1].get("/v1/checkpoints/latest").await.unwrap();
    eventually("it signs a checkpoint", async || ports[1].get("/v1/checkpoints/latest").await.unwrap() != before).await;
    fs::create_dir(cluster.layout.path("validator-0/store/snapshots/lost+found")).unwrap();
    cluster.restart(0).await;
    let second = cluster.layout.start_gateway(&["--data", text(&cluster.layout.path("second"))]).await;

    let audited = cluster.layout.audit(&["--json", "--wait", "50"]).await.success();
    assert_eq!(serde_json::from_str::<Value>(&audited).unwrap()["verdict"], "agree");
    assert_eq!(ports[1].get("/v1/log?from=0").await, Err("pruned".into()));
    let paid = traffic.stop().await;
    eventually("the new gateway has it all", async || second.balance(paid.recipient).await == paid.total()).await;
    for port in &ports {
        port.reaches(paid.recipient, paid.total()).await;
    }

    drop(second);
    cluster.layout.edit("gateway.toml", |file| file.replace("history.keep_seconds = 2", "history.archive = true"));
    let [gateway, data] = ["gateway.toml", "second"].map(|name| cluster.layout.path(name));
    let archive = ["gateway", "--config", text(&gateway), "--data", text(&data), "--listen", "127.0.0.1:0"];
    run(&archive).await.assert_failure(&["cannot become an archive"]);

    let config = cluster.layout.config(3);
    let verify = ["store", "verify", "--config", text(&config)];
    run(&verify).await.assert_failure(&["another process is using it"]);
    cluster.validators[3].kill();
    assert!(run(&verify).await.success().contains("The folder is whole"));
}

#[tokio::test]
async fn verifying_a_folder_names_the_part_that_is_damaged() {
    let folder = fastset_e2e::unpack("format-4.tar.gz");
    let data = folder.path().join("data");
    let verify = async || run(&["store", "verify", text(&data), "--json"]).await;
    let report: Value = serde_json::from_str(&verify().await.success()).unwrap();
    assert_eq!(report["parts"].as_array().unwrap().len(), 7);
    assert_eq!((&report["parts"][0]["height"], &report["parts"][0]["pending_votes"]), (&"5".into(), &1.into()));

    fs::write(data.join("validator-2/store/flushed"), "garbled").unwrap();
    fs::write(data.join("queue.sqlite"), [7; 8192]).unwrap();
    fs::remove_file(data.join("queue.sqlite-wal")).ok();
    let ended = verify().await;
    let report: Value = serde_json::from_str(&ended.stdout).unwrap();
    let faults = Vec::from_iter(report["parts"].as_array().unwrap().iter().filter_map(|part| part["fault"].as_str()));
    assert_eq!((ended.code, faults.len()), (Some(1), 2), "{report}");
    assert!(faults[0].contains("validator-2/store/flushed") && faults[1].contains("queue.sqlite"), "{report}");
}

#[tokio::test]
async fn a_choice_about_history_that_would_have_no_effect_is_refused() {
    let layout = Layout::init(1, &["--dev", "--checkpoint-seconds", "0"]).await;
    let faults = [
        ("validator", "validator-0.toml", "history.keep_bytes = 9", "needs a period"),
        ("validator", "validator-0.toml", "history.archive = true", "only a gateway"),
        ("gateway", "gateway.toml", "history.checkpoint_seconds = 9", "only validators"),
        ("gateway", "gateway.toml", "history.keep_seconds = 9\nhistory.archive = true", "keeps everything"),
    ];
    for (command, name, lines, why) in faults {
        let original = fs::read_to_string(layout.path(name)).unwrap();
        layout.edit(name, |file| format!("{lines}\n{file}"));
        run(&[command, "--config", text(&layout.path(name))]).await.assert_failure(&["line 1", "history.", why]);
        layout.edit(name, |_| original);
    }
    let data = layout.path("dev");
    let dev =
        ["dev", "--listen", "127.0.0.1:0", "--data", text(&data), "--allow-unproved", "--checkpoint-seconds", "5"];
    run(&dev).await.assert_failure(&["--checkpoint-seconds", "unproved"]);
}
