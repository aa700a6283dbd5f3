//! The files of lanes and of order keys, in each format that has been released.

use std::fs;

use fastset_client::{
    models::{Code, Status},
    protocol::Digest,
    wallet::{Error, Repair},
};
use serde_json::Value;

use crate::gateway::{Manner::*, Setup, keyed};

/// The order "rent" was withdrawn with no vote, and the claims "b" are saved in its place.
const LANE_FORMAT_2: &str = include_str!("../fixtures/lane-format-2.json");
/// A checkpoint has shown that nonce 4 is used.
const LANE_FORMAT_3: &str = include_str!("../fixtures/lane-format-3.json");
const ORDER_FORMAT_1: &str = include_str!("../fixtures/order-format-1.json");

fn lane_file(setup: &Setup) -> Value {
    serde_json::from_str(&fs::read_to_string(setup.lane_path()).unwrap()).unwrap()
}

fn order_path(setup: &Setup) -> std::path::PathBuf {
    let hash = Digest::of(b"rent").to_string();
    setup.network_folder().join(format!("orders/{}/{hash}.json", &hash[..2]))
}

#[tokio::test]
async fn a_lane_has_format_2_only_while_a_message_is_withdrawn() {
    let setup = Setup::new().await;
    let assert_format_1 = || {
        let file = lane_file(&setup);
        assert_eq!((&file["format"], file.get("withdrawn")), (&Value::from(1), None));
    };
    setup.world().manner = Refuses(Code::Overloaded, 0);
    setup.lane().await.send(&keyed("rent", "a")).await.unwrap_err();
    assert_format_1();
    let mut replacement = keyed("other", "b");
    replacement.replace = true;
    setup.lane().await.send(&replacement).await.unwrap_err();
    assert_eq!(lane_file(&setup)["format"], 2);
    setup.send(Honest, "b").await.unwrap();
    assert_format_1();
}

#[tokio::test]
async fn a_stored_withdrawal_and_a_stored_key_still_hold() {
    let setup = Setup::new().await;
    for (path, text) in [(setup.lane_path(), LANE_FORMAT_2), (order_path(&setup), ORDER_FORMAT_1)] {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    assert_eq!(setup.lane().await.send(&keyed("rent", "a")).await.unwrap().receipt.status, Status::Superseded);
    setup.lane().await.recover(&Repair::default()).await.unwrap();
    assert_eq!(setup.world().settled(), ["b"]);
}

#[tokio::test]
async fn a_stored_checkpoint_still_proves_the_next_nonce() {
    let setup = Setup::new().await;
    fs::create_dir_all(setup.lane_path().parent().unwrap()).unwrap();
    fs::write(setup.lane_path(), LANE_FORMAT_3).unwrap();
    assert!(matches!(setup.send(Honest, "a").await, Err(Error::Behind { found: 0, proved: 5, .. })));
}

#[tokio::test]
async fn a_damaged_or_newer_key_is_not_taken_for_an_unused_one() {
    let setup = Setup::new().await;
    setup.lane().await.send(&keyed("rent", "a")).await.unwrap();
    for (text, word) in [("", "damaged"), (r#"{"format": 2}"#, "newer_format")] {
        fs::write(order_path(&setup), text).unwrap();
        assert_eq!(setup.lane().await.send(&keyed("rent", "a")).await.unwrap_err().word(), word);
    }
    assert_eq!(setup.world().settled(), ["a"]);
}
