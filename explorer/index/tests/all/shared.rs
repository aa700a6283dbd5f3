//! Several gateways on one PostgreSQL database.

use std::time::Duration;

use fastset_index::{Error, Filter, Index, PageRequest, Queue, QueueLimits, Reservation};
use fastset_protocol::{Retry, Signature, Submission};
use fastset_validator::Entry;
use rand::{SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use crate::{
    follower::{TestFollower, entry, mixture, network, payment, user},
    place::{Place, TINY, eventually, ids, synced},
    postgres::Postgres,
    queue::{needs, signed, submission},
    upkeep::ids_of,
};

async fn queue(place: &Place) -> Queue {
    Queue::open(&place.location, &network(0), QueueLimits::default()).await.unwrap()
}

async fn numbered(index: &Index) -> Vec<(u64, fastset_protocol::Digest)> {
    let page = index.messages(&Filter::default(), PageRequest::first(200)).await.unwrap();
    page.items.iter().map(|settled| (settled.seq, settled.entry.id)).collect()
}

#[tokio::test]
async fn writers_in_different_orders_agree_on_one_history() {
    let (log, mut random) = (mixture(7, 180), ChaCha8Rng::seed_from_u64(8));
    let first = Place::postgres();
    let places = [first.neighbour(), first.neighbour(), first];
    let followers = [(); 3].map(|()| TestFollower::new(&[]));
    let start = |gateway: usize| places[gateway].try_start(&followers[gateway], TINY);
    let mut indexes = <[_; 3]>::from(tokio::join!(start(0), start(1), start(2))).map(Result::unwrap);
    for (round, piece) in log.chunks(30).enumerate() {
        for follower in &followers {
            let mut piece: Vec<Entry> = piece.to_vec();
            piece.shuffle(&mut random);
            follower.settle(&piece);
        }
        tokio::time::sleep(Duration::from_millis(5 * round as u64)).await;
        indexes[round % 3].shutdown().await;
        indexes[round % 3] = start(round % 3).await.unwrap();
    }
    let alone = Place::sqlite();
    let alone = alone.start(&TestFollower::new(&log), TINY).await;
    for index in &indexes {
        assert_eq!(synced(index).await, 180);
        assert_eq!(numbered(index).await, numbered(&indexes[0]).await);
        assert_eq!(index.totals().await, alone.totals().await);
    }
    let (seqs, mut found): (Vec<_>, Vec<_>) = numbered(&indexes[1]).await.into_iter().unzip();
    let mut expected = ids_of(&log);
    found.sort_unstable();
    expected.sort_unstable();
    assert_eq!((seqs, found), ((1..=180).rev().collect(), expected));
}

#[tokio::test]
async fn a_read_waits_for_its_follower_to_hold_what_another_gateway_wrote() {
    let (place, log) = (Place::postgres(), mixture(9, 10));
    let (neighbour, slow) = (place.neighbour(), TestFollower::new(&log[..4]));
    let behind = neighbour.start(&slow, TINY).await;
    let _ahead = place.start(&TestFollower::new(&log), TINY).await;
    let reading = eventually(async || behind.messages(&Filter::default(), PageRequest::first(20)).await);
    let catching_up = async {
        eventually(async || if behind.lag() == 6 { Ok(()) } else { Err(Error::Behind) }).await;
        assert_eq!((behind.position(), behind.after(0, None, 20).await.unwrap().reached), (4, 4));
        slow.settle(&log[4..]);
    };
    assert_eq!(tokio::join!(reading, catching_up).0.items.len(), 10);
}

#[tokio::test]
async fn an_outage_is_reported_and_loses_nothing() {
    let (server, log) = (Postgres::new(), mixture(10, 60));
    let (place, follower) = (Place::at(server.new_database()), TestFollower::new(&log[..20]));
    let (index, queue) = (place.start(&follower, TINY).await, queue(&place).await);
    let sent = submission(user(0), 99, "");
    let id = queue.park(&sent, &needs([1]), None, 0).await.unwrap().id;

    server.stop();
    follower.settle(&log[20..]);
    let (totals, added, reserved) = tokio::join!(
        index.totals(),
        async { queue.add_verifiers(&id, &[signed(1)]).await },
        queue.flights().unwrap().reserve(&sent, 0)
    );
    assert!(matches!(totals, Err(Error::Unavailable(_))), "{totals:?}");
    assert!(matches!(added, Err(Error::Unavailable(_))), "{added:?}");
    assert!(matches!(reserved, Err(Error::Unavailable(_))), "{reserved:?}");
    assert!(!index.is_available());

    server.start();
    assert_eq!((synced(&index).await, index.is_available()), (60, true));
    assert_eq!(ids(&index, Filter::default(), 200).await, ids_of(&log));
    assert_eq!(eventually(async || queue.get(&id, 0).await).await.unwrap().submission, sent);
}

#[tokio::test]
async fn an_index_dropped_under_a_running_gateway_is_rebuilt() {
    let (place, log) = (Place::postgres(), mixture(11, 40));
    let index = place.start(&TestFollower::new(&log), TINY).await;
    let expected = ids(&index, Filter::account(user(1)), 200).await;
    place.query("index", "DROP SCHEMA fastset_index CASCADE").await;
    assert_eq!(synced(&index).await, 40);
    assert_eq!(ids(&index, Filter::account(user(1)), 200).await, expected);
}

#[tokio::test]
async fn the_server_frees_the_lock_of_a_writer_that_hangs() {
    let (place, follower) = (Place::postgres(), TestFollower::new(&[payment(user(0), user(1), 0)]));
    place.start(&follower, TINY).await.shutdown().await;
    // A gateway reads its follower under the lock when it starts. This one gets no answer.
    let gate = follower.gate.lock().await;
    let (location, hung) = (place.location.clone(), follower.clone());
    let starting = tokio::spawn(async move { Index::start(&location, hung).await.map(drop) });
    let holders = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()
                   AND state = 'idle in transaction' AND query LIKE '%FROM followers%'";
    eventually(async || if place.query("index", holders).await == Some(1) { Ok(()) } else { Err(Error::Behind) }).await;

    let (neighbour, healthy) =
        (place.neighbour(), TestFollower::new(&[0, 1].map(|nonce| payment(user(0), user(1), nonce))));
    assert_eq!(neighbour.start(&healthy, TINY).await.position(), 2);
    drop(gate);
    assert!(matches!(starting.await.unwrap(), Err(Error::Unavailable(_))));
}

fn in_round(round: u32, mut submission: Submission) -> Submission {
    submission.retry = Some(Retry { round, signature: Signature([3; 64]), reports: Vec::new() });
    submission
}

#[tokio::test]
async fn of_rivals_sent_to_two_gateways_one_is_granted() {
    let place = Place::postgres();
    let queues = [queue(&place).await, queue(&place).await];
    let mut racers = tokio::task::JoinSet::new();
    for attempt in 0..600 {
        let (lane, flights) = (user(attempt * 7 % 100), queues[attempt as usize % 3 % 2].flights().unwrap().clone());
        let sent = submission(lane, 0, &format!("rival {attempt}"));
        racers.spawn(async move { (lane, sent.message.id(), flights.reserve(&sent, 0).await.unwrap()) });
    }
    let outcomes = racers.join_all().await;
    let flights = queues[0].flights().unwrap().list(None, 1, 200).await.unwrap();
    assert_eq!(flights.len(), 100);
    for (lane, id, reservation) in outcomes {
        let holder = flights.iter().find(|flight| flight.account == lane).unwrap().id;
        let rival = Reservation::Rival { id: holder, nonce: 0, round: 0 };
        assert_eq!(reservation, if id == holder { Reservation::Granted } else { rival });
    }
}

#[tokio::test]
async fn a_flight_yields_only_to_a_higher_nonce_or_round() {
    let place = Place::postgres();
    let queue = queue(&place).await;
    let (flights, lane) = (queue.flights().unwrap(), user(0));
    let is_granted = async |sent: &Submission| flights.reserve(sent, 50).await.unwrap() == Reservation::Granted;
    let (mut first, rival, next) = (submission(lane, 4, "a"), submission(lane, 4, "b"), submission(lane, 5, "claim()"));
    assert!(is_granted(&first).await && is_granted(&first).await && !is_granted(&rival).await);
    first.verifiers.push(signed(1));
    assert!(is_granted(&first).await);
    assert_eq!(flights.get(&first.message.id()).await.unwrap().unwrap().submission, first);
    assert!(
        flights.list(None, 50, 9).await.unwrap().is_empty()
            && flights.list(Some(lane), 51, 9).await.unwrap().is_empty()
    );

    assert!(is_granted(&in_round(1, rival.clone())).await);
    assert!(!is_granted(&first).await && !is_granted(&in_round(1, first.clone())).await);
    assert!(!is_granted(&rival).await, "round 0 went to the first");
    flights.finish(&[(lane, 4)]).await.unwrap();
    assert_eq!(flights.of_lane(&lane).await.unwrap().unwrap().round, 1);
    flights.finish(&[(lane, 5)]).await.unwrap();
    assert!(is_granted(&in_round(1, rival)).await && !is_granted(&first).await, "a finished flight still bars rivals");
    assert_eq!(flights.of_lane(&lane).await.unwrap(), None);

    assert!(is_granted(&next).await && !is_granted(&in_round(2, first)).await);
    place.start(&TestFollower::new(&[entry(lane, 5, Vec::new())]), TINY).await;
    assert_eq!(flights.of_lane(&lane).await.unwrap(), None, "indexing a message finishes its flight");
}

#[tokio::test]
async fn a_reservation_is_synced_even_where_the_default_is_not_to() {
    let server = Postgres::new();
    for (default, expected) in [("off", "on"), ("remote_apply", "remote_apply")] {
        let url = server.new_database();
        server.query(&url, &format!("ALTER ROLE fastset SET synchronous_commit = {default}"));
        let queue = queue(&Place::at(url.clone())).await;
        server.query(
            &url,
            "CREATE TABLE public.seen (setting text);
             CREATE FUNCTION public.see() RETURNS trigger LANGUAGE plpgsql
             AS $$BEGIN INSERT INTO public.seen VALUES (current_setting('synchronous_commit')); RETURN NULL; END$$;
             CREATE TRIGGER see AFTER INSERT ON fastset_queue.flights EXECUTE FUNCTION public.see()",
        );
        queue.flights().unwrap().reserve(&submission(user(1), 0, "true"), 0).await.unwrap();
        assert_eq!(server.query(&url, "SELECT setting FROM public.seen"), expected);
    }
}
