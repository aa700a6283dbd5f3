//! A follower whose log starts late: it has pruned, or installed a snapshot.

use std::{collections::BTreeSet, sync::atomic::Ordering};

use fastset_index::{CreationFilter, Error, Filter, Index, PageRequest};
use fastset_protocol::{Address, Digest, Kind};
use fastset_validator::Entry;

use crate::{
    follower::{START_MS, TestFollower, balance, mixture, payment, user},
    place::{Place, TINY, eventually, every, ids, synced},
    upkeep::ids_of,
};

on_both_databases! {
    a_late_log_gives_whole_lists_of_the_state,
    a_list_is_refused_until_it_is_seeded_and_seeding_resumes,
    an_install_reuses_no_number_and_no_feed_passes_it,
    what_is_wholly_before_the_start_is_pruned_and_not_empty,
    pruning_up_to_the_bookmark_is_no_gap,
    rows_stay_flat_while_the_follower_prunes,
    an_index_of_the_first_release_opens_and_prunes,
}

/// Waits until something holds.
async fn until(holds: impl AsyncFn() -> bool) {
    eventually(async || if holds().await { Ok(()) } else { Err(Error::Behind) }).await;
}

async fn seeded(index: &Index) {
    until(async || index.sync().await.is_ok() && !index.is_seeding()).await;
}

async fn numbered(index: &Index) -> Vec<(u64, Digest)> {
    let all = every(200, async |page| index.messages(&Filter::default(), page).await).await;
    all.iter().rev().map(|settled| (settled.seq, settled.entry.id)).collect()
}

async fn rows(place: &Place, table: &str) -> i64 {
    place.query("index", &format!("SELECT count(*) FROM {table}")).await.unwrap()
}

fn payments(count: u64) -> Vec<Entry> {
    (0..count).map(|nonce| payment(user(nonce % 4), user(5 + nonce % 3), nonce)).collect()
}

/// All that the index lists of the state, in words that do not depend on the order in which it was found.
async fn inventory(index: &Index) -> BTreeSet<String> {
    let mut lines = Vec::new();
    for seen in every(50, async |page| index.accounts(None, page).await).await {
        lines.push(format!("{} {}", seen.address, seen.is_from_genesis));
        for token in every(50, async |page| index.holdings(&seen.address, page).await).await {
            lines.push(format!("{} holds {}", seen.address, token.address));
        }
    }
    for kind in [Kind::Contract, Kind::Instance, Kind::Template] {
        for made in every(50, async |page| index.creations(&CreationFilter::new(kind), page).await).await {
            let owner: Option<Address> = (kind != Kind::Template).then_some(made.creator);
            lines.push(format!("{} {owner:?} {:?} {:?} {}", made.address, made.of, made.name, made.is_token));
        }
    }
    let totals = index.totals().await.unwrap();
    lines.push(format!(
        "{:?}",
        [totals.messages, totals.accounts, totals.contracts, totals.instances, totals.templates]
    ));
    let distinct = BTreeSet::from_iter(lines.iter().cloned());
    assert_eq!(distinct.len(), lines.len(), "something is listed twice");
    distinct
}

async fn inventory_of_whole(log: &[Entry]) -> BTreeSet<String> {
    let place = Place::sqlite();
    inventory(&place.start(&TestFollower::new(log), TINY).await).await
}

async fn a_late_log_gives_whole_lists_of_the_state(place: Place) {
    let log = mixture(4, 300);
    let index = place.start(&TestFollower::late(&log, 280), TINY).await;
    seeded(&index).await;
    assert_eq!(inventory(&index).await, inventory_of_whole(&log).await);
    assert_eq!(numbered(&index).await, Vec::from_iter((281..).zip(ids_of(&log[280..]))));
    assert_eq!((index.history_start().seq, index.totals().await.unwrap().indexed), (280, 20));

    let first = log.iter().flat_map(|entry| &entry.effects).find_map(|effect| effect.created()).unwrap();
    assert!(!index.creation(&first).await.unwrap().unwrap().has_message);
    let balances = index.balances(&user(0), 200).await.unwrap();
    assert_eq!((balances.opening, balances.is_whole), (balance(&log[..280], &user(0)), false));
}

async fn a_list_is_refused_until_it_is_seeded_and_seeding_resumes(place: Place) {
    let log = mixture(4, 200);
    let follower = TestFollower::late(&log[..190], 190);
    follower.account_pages.store(2, Ordering::SeqCst);
    let index = place.start(&follower, TINY).await;
    until(async || follower.account_pages.load(Ordering::SeqCst) == 0).await;
    follower.settle(&log[190..]);
    assert_eq!(ids(&index, Filter::default(), 200).await, ids_of(&log[190..]), "messages do not wait for seeding");
    assert_eq!(index.accounts(None, PageRequest::first(5)).await, Err(Error::Seeding));
    assert!(index.totals().await.unwrap().is_seeding);
    index.shutdown().await;

    let index = place.start(&follower, TINY).await;
    assert_eq!(index.accounts(None, PageRequest::first(5)).await, Err(Error::Seeding));
    // The 34 users take six pages and an empty one, of which two are done.
    follower.account_pages.store(5, Ordering::SeqCst);
    seeded(&index).await;
    assert_eq!(inventory(&index).await, inventory_of_whole(&log).await);
}

async fn an_install_reuses_no_number_and_no_feed_passes_it(place: Place) {
    // The follower has 30 messages, 10 of them beyond the snapshot. Its start lands below, at and above 30.
    for others in [1, 10, 40] {
        let place = if place.url().is_some() { Place::postgres() } else { Place::sqlite() };
        let common = payments(20);
        let own: Vec<_> = (100..110).map(|nonce| payment(user(0), user(8), nonce)).collect();
        let missed: Vec<_> = (200..200 + others).map(|nonce| payment(user(1), user(9), nonce)).collect();
        let later: Vec<_> = (300..305).map(|nonce| payment(user(2), user(10), nonce)).collect();
        let follower = TestFollower::new(&[&common[..], &own].concat());
        let index = place.start(&follower, TINY).await;
        assert_eq!(index.position(), 30);

        follower.install(&[&common[..], &missed].concat(), &own);
        follower.settle(&later);
        seeded(&index).await;
        let shown = numbered(&index).await;
        assert!(shown.iter().all(|(seq, _)| *seq > 31), "{shown:?}");
        assert!(Vec::from_iter(shown.iter().map(|(_, id)| *id)).ends_with(&ids_of(&later)));
        for seq in [0, 25, 30] {
            assert!(matches!(index.after(seq, Some(&user(9)), 10).await, Err(Error::Pruned(_))), "{others} {seq}");
        }
        assert_eq!(index.after(index.history_start().seq, None, 200).await.unwrap().items.len(), shown.len());
        assert_eq!(inventory(&index).await, inventory_of_whole(&[common, missed, own, later].concat()).await);

        index.shutdown().await;
        if place.url().is_none() {
            std::fs::remove_file(place.folder.path().join("index.sqlite")).unwrap();
        }
        assert_eq!(numbered(&place.start(&follower, TINY).await).await, shown, "a new start keeps the numbers");
    }
}

async fn what_is_wholly_before_the_start_is_pruned_and_not_empty(place: Place) {
    let log = payments(60);
    let follower = TestFollower::new(&log);
    let index = place.start(&follower, TINY).await;
    let cursor = index.messages(&Filter::default(), PageRequest::first(30)).await.unwrap().next;
    assert_eq!(follower.prune(40), 40);
    // No read waits for the pruner to notice.
    assert_eq!(ids(&index, Filter::default(), 200).await, ids_of(&log[40..]));
    let start = index.history_start();
    assert_eq!((start.seq, start.time_ms), (40, log[39].settled_at_ms));

    let page = index.messages(&Filter::default(), PageRequest { cursor, limit: 10 }).await;
    assert_eq!(page.err(), Some(Error::Pruned(start)));
    let early = Filter { until_ms: Some(START_MS + 20_000), ..Filter::default() };
    assert_eq!(index.transfers(&early, PageRequest::first(10)).await.err(), Some(Error::Pruned(start)));
    assert_eq!(index.after(39, None, 10).await.err(), Some(Error::Pruned(start)));
    let across = Filter { since_ms: Some(START_MS), until_ms: Some(START_MS + 45_000), ..Filter::default() };
    assert_eq!(ids(&index, across, 200).await, ids_of(&log[40..45]));
}

async fn pruning_up_to_the_bookmark_is_no_gap(place: Place) {
    let log = payments(60);
    let follower = TestFollower::new(&log[..50]);
    let index = place.start(&follower, TINY).await;
    assert_eq!(follower.prune(50), 50);
    follower.settle(&log[50..]);
    assert_eq!(follower.prune(60), 50, "what the index has not read is kept");
    assert_eq!(synced(&index).await, 60);
    assert_eq!((index.after(50, None, 20).await.unwrap().items.len(), index.is_seeding()), (10, false));

    index.shutdown().await;
    assert_eq!(follower.prune(60), 60);
    let index = place.start(&follower, TINY).await;
    until(async || rows(&place, "messages").await == 0).await;
    follower.settle(&payments(61)[60..]);
    assert_eq!((synced(&index).await, index.after(60, None, 20).await.unwrap().items.len()), (61, 1));
}

async fn rows_stay_flat_while_the_follower_prunes(place: Place) {
    const KEPT: usize = 100;
    let log = [mixture(4, 100), payments(1100).split_off(100)].concat();
    let follower = TestFollower::new(&log[..KEPT]);
    let index = place.start(&follower, TINY).await;
    let mut file_pages = Vec::new();
    for end in (2 * KEPT..=log.len()).step_by(KEPT) {
        follower.settle(&log[end - KEPT..end]);
        synced(&index).await;
        follower.prune(end - KEPT);
        until(async || rows(&place, "messages").await == KEPT as i64).await;
        // A payment has two postings, and a holding one.
        let postings = 2 * KEPT as i64 + rows(&place, "holdings").await;
        until(async || rows(&place, "postings").await == postings).await;
        assert_eq!(ids(&index, Filter::account(user(0)), 200).await.len(), KEPT / 4);
        if place.url().is_none() {
            file_pages.push(place.query("index", "PRAGMA page_count").await.unwrap());
            assert!(rows(&place, "runs").await < 16);
            assert!(file_pages.iter().all(|pages| *pages <= file_pages[0] + 4), "{file_pages:?}");
        }
    }
    assert_eq!(inventory(&index).await, inventory_of_whole(&log).await);
}

async fn an_index_of_the_first_release_opens_and_prunes(place: Place) {
    let log = payments(60);
    let follower = TestFollower::new(&log[..50]);
    place.start(&follower, TINY).await.shutdown().await;
    place.query("index", "DROP TABLE histories").await;
    if place.url().is_some() {
        place.query("index", "ALTER TABLE messages DROP COLUMN place").await;
    }
    follower.settle(&log[50..]);
    let index = place.start(&follower, TINY).await;
    assert_eq!(ids(&index, Filter::default(), 200).await, ids_of(&log));
    follower.prune(30);
    until(async || rows(&place, "messages").await == 30).await;
    assert_eq!(ids(&index, Filter::default(), 200).await, ids_of(&log[30..]));
    assert_eq!(place.query("index", "SELECT version FROM format").await, Some(1));
}

#[tokio::test]
async fn a_gateway_that_joins_a_shared_index_shows_its_own_part_and_the_archive_keeps_all() {
    let log = payments(100);
    let place = Place::postgres();
    let whole = TestFollower::new(&log[..80]);
    let archive = place.start(&whole, TINY).await;
    let neighbour = place.neighbour();
    let follower = TestFollower::new(&[]);
    let joined = neighbour.try_start(&follower, TINY).await.unwrap();

    // The snapshot has message 51 and lacks 50, which the archive has the other way round.
    follower.install(&[&log[..49], &log[50..51]].concat(), &log[49..50]);
    until(async || joined.position() > 0 && joined.lag() <= 29).await;
    assert_eq!(
        (joined.history_start().seq, joined.lag()),
        (51, 29),
        "it waits for what has yet to settle, and does not call that pruned"
    );
    follower.settle(&log[51..]);
    whole.settle(&log[80..]);
    seeded(&joined).await;
    assert_eq!(numbered(&joined).await, numbered(&archive).await[51..]);

    follower.prune(90);
    until(async || place.query("index", "SELECT max(start_seq) FROM histories").await == Some(90)).await;
    assert_eq!(ids(&joined, Filter::default(), 200).await, ids_of(&log[90..]));
    assert_eq!(place.query("index", "SELECT count(*) FROM counters WHERE name = 'pruned'").await, Some(0));
    assert_eq!(ids(&archive, Filter::default(), 200).await, ids_of(&log));
    assert!(archive.history_start().is_whole());

    // An archive that has been gone for long holds nothing back, and says so when it returns.
    archive.shutdown().await;
    place.query("index", "UPDATE histories SET used_at_ms = 1 WHERE start_seq = 0").await;
    follower.prune(95);
    until(async || rows(&place, "messages").await == 5).await;
    let archive = place.start(&whole, TINY).await;
    assert_eq!((archive.history_start().seq, ids(&archive, Filter::default(), 200).await), (95, ids_of(&log[95..])));
}

#[tokio::test]
async fn a_gateway_that_replays_adds_nothing_that_a_shared_index_has_pruned() {
    let log = payments(100);
    let place = Place::postgres();
    let follower = TestFollower::new(&log);
    let index = place.start(&follower, TINY).await;
    follower.prune(60);
    until(async || rows(&place, "messages").await == 40).await;
    let neighbour = place.neighbour();
    let replayed = neighbour.start(&TestFollower::new(&log), TINY).await;
    for index in [&index, &replayed] {
        assert_eq!(numbered(index).await, Vec::from_iter((61..).zip(ids_of(&log[60..]))));
        assert_eq!((index.history_start().seq, index.totals().await.unwrap().transfers), (60, 100));
    }
}

#[tokio::test]
async fn a_gateway_that_was_away_fills_the_gap_that_a_newcomer_left() {
    let log = payments(60);
    let place = Place::postgres();
    let whole = TestFollower::new(&log[..20]);
    place.start(&whole, TINY).await.shutdown().await;
    let neighbour = place.neighbour();
    let follower = TestFollower::late(&log[..50], 40);
    let joined = neighbour.start(&follower, TINY).await;
    assert_eq!(ids(&joined, Filter::default(), 200).await, ids_of(&log[40..50]));

    whole.settle(&log[20..]);
    let archive = place.start(&whole, TINY).await;
    let all = ids(&archive, Filter::default(), 7).await;
    assert_eq!((all.len(), BTreeSet::from_iter(all)), (60, BTreeSet::from_iter(ids_of(&log))));
    let early = Filter { until_ms: Some(START_MS + 30_000), ..Filter::default() };
    assert_eq!(ids(&archive, early, 200).await, ids_of(&log[..20]));
    assert_eq!(archive.totals().await.unwrap().messages, 60);

    // The newcomer lacks what was added, so its history now starts after that.
    follower.settle(&log[50..]);
    assert_eq!(ids(&joined, Filter::default(), 200).await, ids_of(&log[50..]));
    assert!(joined.history_start().time_ms >= log[49].settled_at_ms);
}
