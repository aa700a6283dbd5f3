//! The benchmark counts what it sends and checks it. How fast it goes is no concern of a test.

use fastset_e2e::{run, text};
use serde_json::Value;

#[tokio::test]
async fn the_benchmark_settles_and_checks_every_kind_of_load() {
    let loads: [&[&str]; 2] =
        [&["--batch", "7", "--token", "--transfers", "3"], &["--processes", "--hot", "--rate", "200"]];
    for load in loads {
        let folder = tempfile::tempdir().unwrap();
        let common = ["bench", "--json", "--messages", "50", "--accounts", "20", "--data", text(folder.path())];
        let report: Value = serde_json::from_str(&run(&[&common, load].concat()).await.success()).unwrap();
        for (name, count) in [("messages", 50), ("balances_checked", 20), ("certificates_checked", 20)] {
            assert_eq!(report[name], count, "{report}");
        }
        for name in ["settled_per_second", "limit_per_second", "latency_p50_ms"] {
            assert!(report[name].is_number(), "{report}");
        }
    }
}

#[tokio::test]
async fn the_benchmark_times_a_lone_validator() {
    let folder = tempfile::tempdir().unwrap();
    let lone = ["bench", "--json", "--lone", "--messages", "1100", "--accounts", "8000", "--data", text(folder.path())];
    let report: Value = serde_json::from_str(&run(&lone).await.success()).unwrap();
    assert_eq!(report["messages"], 1100);
    assert_eq!(report["runs"][0]["speedup"], 1.0);
}

/// Four seconds of light load, with a checkpoint each second.
async fn bench_with_checkpoints(flags: &[&str]) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let load = ["bench", "--json", "--messages", "40", "--rate", "10", "--accounts", "20", "--checkpoint-seconds", "1"];
    let printed = run(&[&load, flags, &["--data", text(folder.path())]].concat()).await.success();
    serde_json::from_str(&printed).unwrap()
}

#[tokio::test]
async fn the_benchmark_times_new_gateways_and_watches_a_pruned_disk() {
    let joined = bench_with_checkpoints(&["--join"]).await;
    for way in ["from_snapshot", "by_replay"] {
        assert!(joined["joins"][way]["ready_seconds"].is_number(), "{joined}");
    }
    let pruned = bench_with_checkpoints(&["--keep-seconds", "1"]).await;
    assert!(pruned["disk_bytes_by_retention"][1].is_number() && pruned["balances_checked"] == 20, "{pruned}");
}
