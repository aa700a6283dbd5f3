//! Rebuilding, refusing, and a follower that is not the one that was indexed.

use fastset_index::{Error, Filter, Index, Location, PageRequest, Queue, QueueLimits};
use fastset_protocol::Digest;
use fastset_validator::Entry;

use crate::{
    follower::{TestFollower, mixture, network, payment, user},
    place::{Place, TINY, ids, synced},
};

on_both_databases! {
    a_read_shows_what_has_just_settled,
    a_stream_is_woken_with_no_reader,
    a_deleted_index_is_rebuilt,
    another_network_is_refused,
    a_newer_format_is_refused,
    a_follower_in_another_order_is_indexed_whole,
}

pub fn ids_of(log: &[Entry]) -> Vec<Digest> {
    log.iter().map(|entry| entry.id).collect()
}

async fn a_read_shows_what_has_just_settled(place: Place) {
    let follower = TestFollower::new(&[]);
    let index = place.start(&follower, TINY).await;
    assert!(index.messages(&Filter::default(), PageRequest::first(1)).await.unwrap().items.is_empty());
    for nonce in 0..20 {
        let entry = payment(user(0), user(1), nonce);
        follower.settle(std::slice::from_ref(&entry));
        assert_eq!(index.lag(), 1);
        let page = index.messages(&Filter::account(user(1)), PageRequest::first(1)).await.unwrap();
        assert_eq!((page.items[0].entry.id, index.position(), index.lag()), (entry.id, nonce + 1, 0));
    }
    index.shutdown().await;
    assert!(matches!(index.totals().await, Err(Error::Unavailable(_))));
}

async fn a_stream_is_woken_with_no_reader(place: Place) {
    let follower = TestFollower::new(&[]);
    let index = place.start(&follower, TINY).await;
    let mut newest = index.watch();
    follower.settle(&mixture(1, 60));
    newest.wait_for(|newest| *newest == 60).await.unwrap();
    assert_eq!(index.after(55, None, 10).await.unwrap().items.len(), 5);
}

async fn a_deleted_index_is_rebuilt(place: Place) {
    let follower = TestFollower::new(&mixture(1, 100));
    let index = place.start(&follower, TINY).await;
    let before = (ids(&index, Filter::account(user(1)), 200).await, index.totals().await.unwrap());
    index.shutdown().await;
    match place.url() {
        Some(_) => drop(place.query("index", "DROP SCHEMA fastset_index CASCADE").await),
        None => std::fs::remove_file(place.folder.path().join("index.sqlite")).unwrap(),
    }
    let index = place.start(&follower, TINY).await;
    assert_eq!((ids(&index, Filter::account(user(1)), 200).await, index.totals().await.unwrap()), before);
}

async fn another_network_is_refused(place: Place) {
    place.start(&TestFollower::new(&mixture(1, 10)), TINY).await.shutdown().await;
    Queue::open(&place.location, &network(0), QueueLimits::default()).await.unwrap().close().await;
    let error = place.try_start(&TestFollower::of(network(1)), TINY).await.err().unwrap();
    assert!(matches!(error, Error::WrongNetwork { found, .. } if found == network(0).id()), "{error}");
    let error = Queue::open(&place.location, &network(1), QueueLimits::default()).await.err().unwrap();
    assert!(matches!(error, Error::WrongNetwork { .. }), "{error}");
    assert_eq!(place.query("index", "SELECT count(*) FROM messages").await, Some(10));
}

async fn a_newer_format_is_refused(place: Place) {
    place.start(&TestFollower::new(&mixture(1, 10)), TINY).await.shutdown().await;
    Queue::open(&place.location, &network(0), QueueLimits::default()).await.unwrap().close().await;
    place.query("index", "UPDATE format SET version = 999").await;
    let error = place.try_start(&TestFollower::new(&[]), TINY).await.err().unwrap();
    assert!(matches!(error, Error::NewerFormat { found: 999, .. }), "{error}");
    assert_eq!(place.query("index", "SELECT count(*) + min(version) FROM messages, format").await, Some(1009));
    place.query("queue", "UPDATE format SET version = 999").await;
    let error = Queue::open(&place.location, &network(0), QueueLimits::default()).await.err().unwrap();
    assert!(matches!(error, Error::NewerFormat { found: 999, .. }), "{error}");
}

async fn a_follower_in_another_order_is_indexed_whole(place: Place) {
    let log: Vec<_> = (0..4).map(|number| payment(user(number), user(9), 0)).collect();
    place.start(&TestFollower::new(&log[..3]), TINY).await.shutdown().await;
    // The same id is last at the saved position, but what comes before it differs.
    let mut replaced = [3, 0, 2, 1].map(|place| log[place].clone());
    replaced.iter_mut().for_each(|entry| entry.settled_at_ms += 5);
    let index = place.start(&TestFollower::new(&replaced), TINY).await;
    let expected = if place.url().is_some() { ids_of(&log) } else { ids_of(&replaced) };
    assert_eq!(ids(&index, Filter::account(user(9)), 10).await, expected);
    assert_eq!(index.totals().await.unwrap().transfers, 4);
}

#[tokio::test]
async fn an_index_ahead_of_its_follower_starts_again() {
    let (place, log) = (Place::sqlite(), mixture(1, 100));
    place.start(&TestFollower::new(&log), TINY).await.shutdown().await;
    let follower = TestFollower::new(&log[..30]);
    let index = place.start(&follower, TINY).await;
    assert_eq!(ids(&index, Filter::default(), 200).await, ids_of(&log[..30]));
    follower.settle(&log[30..]);
    assert_eq!(synced(&index).await, 100);
    let fresh = Place::sqlite();
    assert_eq!(index.totals().await, fresh.start(&follower, TINY).await.totals().await);
}

#[tokio::test]
async fn a_file_that_is_no_database_is_named_and_kept() {
    let place = Place::sqlite();
    let (path, text) = (place.folder.path().join("index.sqlite"), "my notes ".repeat(200));
    std::fs::write(&path, &text).unwrap();
    let error = place.try_start(&TestFollower::new(&[]), TINY).await.err().unwrap().to_string();
    assert!(error.contains("index.sqlite") && error.contains("delete it"), "{error}");
    assert_eq!(std::fs::read_to_string(path).unwrap(), text);
}

#[tokio::test]
async fn a_bad_url_is_explained_without_its_password() {
    let folder = tempfile::tempdir().unwrap();
    let absent = format!("postgres://me:hunter2@localhost/db?host={}", folder.path().display());
    for url in ["mysql://me:hunter2@localhost/db", "postgres://me:hunter2@localhost:port/db", &absent] {
        let location = Location::Postgres { url: url.into(), folder: folder.path().into() };
        let error = Index::start(&location, TestFollower::new(&[])).await.err().unwrap();
        assert!(matches!(error, Error::Open { .. }), "{error}");
        assert!(!format!("{error} {location:?}").contains("hunter2"), "{error}");
    }
}
