//! The pages of a gateway that has pruned.

use std::time::Duration;

use fastset_pages::Settings;
use fastset_proxy::Limits;

use crate::{Explorer, TOKEN};

const NOTICE: &str = "History on this gateway starts at";

#[tokio::test]
async fn every_page_that_lacks_something_says_from_when() {
    let mut limits = Limits::default();
    limits.history.keep_seconds = Some(2);
    let explorer = Explorer::with_limits(Settings::default(), limits).await;
    let alice = explorer.alice.address();
    let bob = explorer.bob;
    assert!(!explorer.get(200, "/").await.contains(NOTICE));
    let token = explorer.deploy(TOKEN, r#"["Gold", 50]"#).await;
    let paid = explorer.settle(&format!("transfer({bob}, 7); {token}.send({bob}, 20); claim(1)")).await.id;
    let pruning = async {
        while explorer.index.history_start().seq < 2
            || explorer.index.creation(&token).await.unwrap().unwrap().has_message
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), pruning).await.unwrap();

    for path in ["/", "/messages", "/claims", "/accounts", "/contracts", &format!("/accounts/{bob}")] {
        let page = explorer.get(200, path).await;
        assert!(page.contains(NOTICE) && !page.contains("1970") && !page.contains(" yet<"), "{path}: {page}");
    }
    let contract = explorer.get(200, &format!("/accounts/{token}")).await;
    assert!(contract.contains("Gold") && contract.contains("before history starts"));
    assert!(explorer.get(200, &format!("/accounts/{bob}?view=tokens")).await.contains("Gold"));
    assert!(explorer.get(410, &format!("/messages/{paid}")).await.contains("cannot tell whether it settled"));
    for path in [format!("/search?q={alice}:0"), "/messages?to=2020-01-01".into(), format!("/messages/{paid}/claims")] {
        assert!(explorer.get(410, &path).await.contains(NOTICE));
    }
    explorer.get(404, &format!("/search?q={alice}:2")).await;

    let file = explorer.get(200, &format!("/accounts/{bob}/history.csv")).await;
    let rows = Vec::from_iter(csv::Reader::from_reader(file.as_bytes()).into_records().map(Result::unwrap));
    assert_eq!((rows.len(), &rows[0][5]), (1, "history_starts"));
}
