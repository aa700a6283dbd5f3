use std::time::{SystemTime, UNIX_EPOCH};

use fastset_pages::Settings;
use fastset_protocol::{Address, Digest, Kind};

use crate::{Explorer, TOKEN};

/// The pages of a list, by following its links.
async fn every_page(explorer: &Explorer, first: String) -> Vec<String> {
    let (mut next, mut pages) = (Some(first), Vec::new());
    while let Some(path) = next {
        let page = explorer.get(200, &path).await;
        let link = page.split_once("rel=\"next\" href=\"").and_then(|(_, rest)| rest.split('"').next());
        next = link.map(|link| link.replace("&amp;", "&"));
        assert!(!pages.contains(&page) && next.as_ref() != Some(&path), "{path} comes round again");
        pages.push(page);
    }
    pages
}

#[tokio::test]
async fn a_real_network_offers_no_signing_and_never_shows_a_waiting_signature() {
    let explorer = Explorer::start(Settings::default()).await;
    let token = explorer.deploy(TOKEN, r#"["Acorn", 50]"#).await;
    let waiting = explorer.sign(&format!("verify({}, 1)", explorer.bob));
    let missing = explorer.proxy.check(waiting.clone()).await.unwrap_err().missing;
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let id = explorer.queue.park(&waiting, &missing, None, now_ms).await.unwrap().id;
    let pages = [
        ("/playground".to_owned(), "development networks only"),
        (format!("/accounts/{token}"), "Write it out"),
        (format!("/messages/{id}"), "It needs 1 more signature"),
        (format!("/accounts/{}", explorer.bob), "Awaiting its signature"),
    ];
    for (path, expected) in pages {
        let page = explorer.get(200, &path).await;
        assert!(page.contains(expected), "{path}: {page}");
        assert!(!page.contains("data-signing") && !page.contains(&waiting.signature.to_string()), "{path}");
    }
}

#[tokio::test]
async fn what_is_mistyped_or_missing_gets_a_page_that_says_so() {
    let explorer = Explorer::start(Settings::default()).await;
    let (bob, uncreated) = (explorer.bob, Address::new(Kind::Contract, [5; 32]));
    let token = explorer.deploy(TOKEN, r#"["Acorn", 50]"#).await;
    let cases = [
        (400, "/accounts/fs1abc".to_owned(), "62 characters"),
        (400, "/accounts/%ff".to_owned(), "cannot be read"),
        (400, "/messages/12".to_owned(), "64 hex digits"),
        (400, "/messages?cursor=x".to_owned(), "not a page of this list"),
        (400, "/messages?from=yesterday".to_owned(), "not a date"),
        (400, format!("/accounts/{token}/fields/balance?key0=%22"), "not a SETL value"),
        (404, format!("/accounts/{token}/fields/balance?key0=1&key1=2"), "no such entry"),
        (404, format!("/accounts/{token}/fields/nope"), "no such field"),
        (404, format!("/accounts/{token}/call?block=constructor"), "no such block"),
        (404, format!("/accounts/{token}/lane"), "not a lane"),
        (404, format!("/accounts/{bob}/source"), "no code at this address"),
        (404, "/static/../Cargo.toml".to_owned(), "no such page"),
        (404, "/playground?example=nope".to_owned(), "no such example"),
        (200, format!("/accounts/{uncreated}"), "No contract has been created"),
        (200, format!("/accounts/{token}?view=holders&rank={}", usize::MAX), "Holders"),
        (200, format!("/accounts/{token}?expression=1/0"), "It has no value"),
        (200, format!("/accounts/{token}?expression={}", "1".repeat(5000)), "too long"),
        (200, "/messages?from=9999-01-01&to=0001-01-01".to_owned(), "Nothing matches"),
    ];
    for (status, path, expected) in cases {
        let page = explorer.get(status, &path).await;
        assert!(page.contains(expected) && page.starts_with("<!DOCTYPE html>"), "{path}: {page}");
    }
}

#[tokio::test]
async fn a_collection_is_paged_without_gaps_or_repeats() {
    let explorer = Explorer::start(Settings::default()).await;
    let members: Vec<_> = (0..60).map(|number| format!("\"member {number}.\"")).collect();
    let source = "CLUB[ALL]: rolls : Int -> Set; constructor { rolls[7] := ALL; }";
    let club = explorer.deploy(source, &format!("[{{{}}}]", members.join(", "))).await;
    let seen = every_page(&explorer, format!("/accounts/{club}/fields/rolls?key0=7")).await.concat();
    assert_eq!(members.iter().map(|member| seen.matches(member).count()).collect::<Vec<_>>(), [1; 60]);
}

#[tokio::test]
async fn no_page_grows_with_a_huge_message() {
    let explorer = Explorer::start(Settings::default()).await;
    let entry = explorer.settle(&format!("claim(\"{}\");{}", "<".repeat(100_000), "claim(1);\n".repeat(3000))).await;
    for path in ["/", "/messages", "/claims", &format!("/messages/{}", entry.id)] {
        let bytes = explorer.get(200, path).await.len();
        assert!(bytes < 150_000, "{path} has {bytes} bytes");
    }
    assert!(explorer.get(200, &format!("/messages/{}/effects/1", entry.id)).await.contains(&"&lt;".repeat(100_000)));
}

#[tokio::test]
async fn a_message_can_be_read_without_the_index() {
    let explorer = Explorer::start(Settings::default()).await;
    let token = explorer.deploy(TOKEN, r#"["Acorn", 50]"#).await;
    explorer.index.shutdown().await;
    let entry = explorer.settle(&format!("{token}.send({}, 1)", explorer.bob)).await;
    assert!(explorer.get(200, &format!("/messages/{}", entry.id)).await.contains("7 of 7 done"));
    assert!(explorer.get(503, "/messages").await.contains("Messages still settle"));
}

#[tokio::test]
async fn a_thousand_holders_are_ranked_and_more_are_listed_by_address() {
    let explorer = Explorer::start(Settings::default()).await;
    let token = explorer.deploy(TOKEN, r#"["Acorn", 9000000]"#).await;
    let holder = |number: u32| Address::new(Kind::User, Digest::of(&number.to_be_bytes()).0);
    let pay = async |numbers: &[u32]| {
        let sends = numbers.iter().map(|&number| format!("coin.send({}, {number});", holder(number)));
        explorer.settle(&format!("coin = {token}; {}", sends.collect::<String>())).await
    };
    for numbers in Vec::from_iter(1..1000).chunks(250) {
        pay(numbers).await;
    }
    let path = format!("/accounts/{token}?view=holders");
    let ranked = explorer.get(200, &path).await;
    let place = |number| ranked.find(&holder(number).to_string());
    assert!(ranked.contains("1,000, largest first") && place(999).unwrap() < place(998).unwrap(), "{ranked}");
    assert_eq!(place(1), None);

    pay(&[1000]).await;
    let listed = every_page(&explorer, path).await.concat();
    assert!(listed.contains("1,001, by address"));
    assert_eq!(listed.matches("data-label=\"Holder\"").count(), 1001);
}
