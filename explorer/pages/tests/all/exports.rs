use fastset_pages::Settings;

use crate::{Explorer, FEE, FUNDS, TOKEN};

/// The cells from `type` to `token_name` of each row.
async fn movements(explorer: &Explorer, account: impl std::fmt::Display) -> Vec<String> {
    let file = explorer.get(200, &format!("/accounts/{account}/history.csv")).await;
    let rows = csv::Reader::from_reader(file.as_bytes()).into_records().map(Result::unwrap);
    rows.map(|row| row.iter().skip(5).take(7).collect::<Vec<_>>().join("|")).collect()
}

#[tokio::test]
async fn an_export_holds_every_movement_and_no_formula() {
    let explorer = Explorer::start(Settings::default()).await;
    let (alice, bob) = (explorer.alice.address(), explorer.bob);
    let token = explorer.deploy(TOKEN, r#"["=HYPERLINK(1)", 50]"#).await;
    explorer.settle(&format!("transfer({bob}, 7); {token}.send({bob}, 20)")).await;
    let expected = [format!("transfer|in|{alice}|7|7||"), format!("token|in||20|7|{token}|'=HYPERLINK(1)")];
    assert_eq!(movements(&explorer, bob).await, expected);
}

#[tokio::test]
async fn an_export_longer_than_a_batch_ends_on_the_present_balance() {
    const PAYMENTS: u128 = fastset_index::MAX_PAGE_ITEMS as u128 + 3;
    let explorer = Explorer::start(Settings::default()).await;
    for _ in 0..PAYMENTS {
        explorer.settle(&format!("transfer({}, 1)", explorer.bob)).await;
    }
    let rows = movements(&explorer, explorer.alice.address()).await;
    assert_eq!(rows.len() as u128, 2 * PAYMENTS);
    assert!(rows[0].starts_with("fee|out|"), "{}", rows[0]);
    assert_eq!(*rows.last().unwrap(), format!("transfer|out|{}|1|{}||", explorer.bob, FUNDS - PAYMENTS * (FEE + 1)));
}

#[tokio::test]
async fn exports_are_capped_until_one_ends() {
    let explorer = Explorer::start(Settings::default().max_exports(1)).await;
    let path = format!("/accounts/{}/history.csv", explorer.bob);
    let running = explorer.request(&path).await;
    let refused = explorer.request(&path).await;
    assert_eq!((running.status().as_u16(), refused.status().as_u16()), (200, 503));
    assert!(refused.headers().contains_key("retry-after"));
    drop(running);
    assert!(explorer.get(200, &path).await.contains("counterparty"));
}
