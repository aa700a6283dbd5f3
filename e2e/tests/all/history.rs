//! `fastset history` on a gateway that prunes.

use fastset_e2e::eventually;

use crate::wallet::User;

#[tokio::test]
async fn a_list_that_pruning_has_emptied_says_from_when_and_not_that_nothing_happened() {
    let user = User::new(&["--checkpoint-seconds", "1", "--keep-seconds", "2"]).await;
    user.run(&["pay", "bob", "3"]).await.success();
    eventually("the payment is pruned", async || user.run(&["history", "bob"]).await.success().is_empty()).await;
    let ended = user.run(&["history", "bob"]).await;
    assert!(ended.stderr.contains("history starts at") && !ended.stderr.contains("no such messages"), "{ended:#?}");
    assert_eq!(user.balance("bob").await, "3");
}
