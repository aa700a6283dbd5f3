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

#[tokio::test]
async fn the_benchmark_times_new_gateways_and_watches_a_pruned_disk() {
    let bench = async |flags: &[&str]| {
        let folder = tempfile::tempdir().unwrap();
        let common =
            ["bench", "--json", "--seconds", "4", "--rate", "20", "--accounts", "20", "--checkpoint-seconds", "1"];
        let printed = run(&[&common, flags, &["--data", text(folder.path())]].concat()).await.success();
        serde_json::from_str::<Value>(&printed).unwrap()
    };
    let (joined, pruned) = tokio::join!(bench(&["--join"]), bench(&["--keep-seconds", "1"]));
    for way in ["from_snapshot", "by_replay"] {
        assert!(joined["joins"][way]["ready_seconds"].is_number(), "{joined}");
    }
    assert!(pruned["disk_bytes_by_retention"][1].is_number() && pruned["balances_checked"] == 20, "{pruned}");
}
