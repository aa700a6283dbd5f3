//! The queue of messages that await verifiers.

use fastset_index::{Error, PageRequest, ParkedFilter, ParkedState, Queue, QueueLimit, QueueLimits};
use fastset_protocol::{Address, Digest, Signature, Submission, Verification};
use fastset_setl::Requirement;

use crate::{
    follower::{message, network, user},
    place::{Place, every},
};

on_both_databases! {
    a_parked_message_survives_a_restart,
    racing_signatures_are_all_kept,
    lists_follow_who_is_still_awaited,
    a_message_ends_and_is_later_dropped,
    each_limit_refuses_and_loses_nothing,
}

const LIMITS: QueueLimits =
    QueueLimits { max_messages: 100, max_bytes: 1 << 20, max_per_account: 50, max_age_ms: 1000, retention_ms: 500 };

async fn open(place: &Place, limits: QueueLimits) -> Queue {
    Queue::open(&place.location, &network(0), limits).await.unwrap()
}

pub fn submission(account: Address, nonce: u64, claims: &str) -> Submission {
    Submission {
        message: message(account, nonce, claims),
        signature: Signature([1; 64]),
        verifiers: Vec::new(),
        retry: None,
    }
}

pub fn signed(number: u64) -> Verification {
    Verification { address: user(number), signature: Signature([2; 64]) }
}

pub fn needs(signers: impl IntoIterator<Item = u64>) -> [Requirement; 1] {
    let signers: Vec<_> = signers.into_iter().map(user).collect();
    [Requirement { quorum: signers.len(), signers, signed: 0 }]
}

async fn listed(queue: &Queue, filter: ParkedFilter, now_ms: u64) -> Vec<Digest> {
    every(2, async |page| queue.list(&filter, page, now_ms).await).await.iter().map(|parked| parked.id).collect()
}

async fn a_parked_message_survives_a_restart(place: Place) {
    let queue = open(&place, LIMITS).await;
    let mut sent = submission(user(0), 3, "claim(\"\0 é ?\")");
    let id = queue.park(&sent, &needs(0..4), None, 10).await.unwrap().id;
    queue.add_verifiers(&id, &[signed(1), signed(1), signed(77)]).await.unwrap();
    sent.verifiers = vec![signed(2)];
    let parked = queue.park(&sent, &needs(0..4), None, 20).await.unwrap();
    assert_eq!(parked.submission.verifiers, [signed(1), signed(2)], "a stranger's signature is left out");
    assert_eq!((parked.parked_at_ms, parked.expires_at_ms, parked.awaited()), (10, 1010, vec![user(3)]));
    queue.close().await;

    let queue = open(&place, LIMITS).await;
    assert_eq!(queue.get(&id, 30).await.unwrap(), Some(parked));
    queue.remove(&id).await.unwrap();
    assert_eq!(queue.get(&id, 30).await.unwrap(), None);
    assert_eq!(queue.add_verifiers(&id, &[signed(3)]).await.unwrap(), None);
    let left = "SELECT messages + bytes + (SELECT count(*) FROM awaited) FROM occupancy";
    assert_eq!(place.query("queue", left).await, Some(0));
}

#[tokio::test]
async fn a_queue_of_format_1_opens_whole_and_takes_more_signatures() {
    let place = Place::sqlite();
    let mut sent = submission(user(0), 3, "claim(\"é\")");
    sent.verifiers = vec![signed(1)];
    let (id, stale) = (sent.message.id(), submission(user(4), 0, "skip"));
    std::fs::write(place.folder.path().join("queue.sqlite"), include_bytes!("../queue-format-1.sqlite")).unwrap();

    let queue = open(&place, LIMITS).await;
    let parked = queue.get(&id, 20).await.unwrap().unwrap();
    assert_eq!((parked.submission, parked.missing), (sent, needs(1..4).to_vec()));
    assert_eq!((parked.state, parked.parked_at_ms, parked.expires_at_ms), (ParkedState::Awaiting, 10, 1010));
    assert_eq!(queue.get(&stale.message.id(), 20).await.unwrap().unwrap().state, ParkedState::Expired);
    assert_eq!(listed(&queue, ParkedFilter { account: None, verifier: Some(user(2)) }, 20).await, [id]);
    assert_eq!(queue.add_verifiers(&id, &[signed(2)]).await.unwrap().unwrap().awaited(), [user(3)]);
}

async fn racing_signatures_are_all_kept(place: Place) {
    let queues = [open(&place, LIMITS).await, open(&place, LIMITS).await];
    let id = queues[0].park(&submission(user(0), 0, ""), &needs(1..=12), None, 0).await.unwrap().id;
    let mut racers = tokio::task::JoinSet::new();
    for number in 1..=12 {
        let queue = queues[number as usize % 2].clone();
        racers.spawn(async move { queue.add_verifiers(&id, &[signed(number)]).await.unwrap().unwrap() });
    }
    let mut counts: Vec<_> = racers.join_all().await.iter().map(|parked| parked.submission.verifiers.len()).collect();
    counts.sort_unstable();
    assert_eq!(counts, (1..=12).collect::<Vec<_>>());
}

async fn lists_follow_who_is_still_awaited(place: Place) {
    let queue = open(&place, LIMITS).await;
    let mut ids = Vec::new();
    for nonce in 0..7 {
        let sent = submission(user(nonce % 2), nonce, "");
        ids.insert(0, queue.park(&sent, &needs([10, 11 + nonce % 3]), None, 0).await.unwrap().id);
    }
    let of = |account: Option<u64>, verifier: Option<u64>| ParkedFilter {
        account: account.map(user),
        verifier: verifier.map(user),
    };
    assert_eq!(listed(&queue, of(None, None), 0).await, ids);
    assert_eq!(listed(&queue, of(None, Some(10)), 0).await, ids);
    assert_eq!(listed(&queue, of(None, Some(11)), 0).await, [ids[0], ids[3], ids[6]]);
    assert_eq!(listed(&queue, of(Some(1), None), 0).await, [ids[1], ids[3], ids[5]]);
    assert_eq!(listed(&queue, of(Some(0), Some(11)), 0).await, [ids[0], ids[6]]);
    queue.add_verifiers(&ids[3], &[signed(11)]).await.unwrap();
    assert_eq!(listed(&queue, of(None, Some(11)), 0).await, [ids[0], ids[6]]);
    assert_eq!(listed(&queue, of(None, Some(10)), 0).await, ids, "signing does not move a message");
    let lanes = every(3, async |page| queue.lanes(page.cursor, page.limit).await).await;
    assert_eq!(
        lanes.iter().map(|lane| (lane.id, lane.nonce)).collect::<Vec<_>>(),
        ids.into_iter().zip((0..7).rev()).collect::<Vec<_>>()
    );
    assert_eq!(queue.count().await.unwrap(), 7);
}

async fn a_message_ends_and_is_later_dropped(place: Place) {
    let queue = open(&place, LIMITS).await;
    let [stale, old, rival] = ["stale", "old", "rival"].map(|claims| submission(user(0), 0, claims));
    let state =
        async |sent: &Submission, now_ms| queue.get(&sent.message.id(), now_ms).await.unwrap().map(|one| one.state);
    for (sent, stale_at_ms) in [(&stale, Some(100)), (&old, None), (&rival, Some(5000))] {
        queue.park(sent, &needs([1, 2]), stale_at_ms, 0).await.unwrap();
    }
    queue.add_verifiers(&old.message.id(), &[signed(1)]).await.unwrap();
    assert_eq!(state(&stale, 99).await, Some(ParkedState::Awaiting));
    assert_eq!(state(&stale, 100).await, Some(ParkedState::Expired));

    queue.end(&rival.message.id(), ParkedState::Superseded, 200).await.unwrap();
    queue.end(&rival.message.id(), ParkedState::Expired, 200).await.unwrap();
    assert_eq!(queue.park(&rival, &needs([1]), None, 210).await.unwrap().state, ParkedState::Superseded);
    assert_eq!(listed(&queue, ParkedFilter::default(), 210).await, [old.message.id()]);

    queue.sweep(650).await.unwrap();
    assert_eq!((state(&stale, 650).await, state(&rival, 650).await), (None, Some(ParkedState::Superseded)));
    queue.sweep(1000).await.unwrap();
    assert_eq!((state(&old, 1000).await, state(&rival, 1000).await), (Some(ParkedState::Expired), None));
    assert_eq!(queue.count().await.unwrap(), 0);

    let revived = queue.park(&old, &needs([1, 2]), None, 1100).await.unwrap();
    assert_eq!((revived.state, revived.expires_at_ms, revived.awaited()), (ParkedState::Awaiting, 2100, vec![user(2)]));
}

async fn each_limit_refuses_and_loses_nothing(place: Place) {
    let queue = open(&place, QueueLimits { max_messages: 3, max_per_account: 2, max_bytes: 5000, ..LIMITS }).await;
    let park = async |account, claims: &str, now_ms| {
        queue.park(&submission(user(account), 0, claims), &needs([8, 9]), None, now_ms).await.map(|parked| parked.id)
    };
    let first = park(0, "a", 0).await.unwrap();
    park(0, "b", 500).await.unwrap();
    assert_eq!(park(0, "c", 500).await, Err(Error::Full(QueueLimit::PerAccount(2))));
    assert_eq!(park(1, &" ".repeat(4000), 500).await, Err(Error::Full(QueueLimit::Bytes(5000))));
    park(1, "a", 500).await.unwrap();
    assert_eq!(park(2, "a", 500).await, Err(Error::Full(QueueLimit::Messages(3))));

    // A full queue still takes repeats and signatures, and an expired message gives up its room.
    assert_eq!(park(0, "a", 500).await, Ok(first));
    assert_eq!(queue.add_verifiers(&first, &[signed(8)]).await.unwrap().unwrap().awaited(), [user(9)]);
    park(2, "a", 1000).await.unwrap();
    assert_eq!(queue.get(&first, 1000).await.unwrap(), None);
    assert_eq!(queue.list(&ParkedFilter::default(), PageRequest::first(9), 1000).await.unwrap().items.len(), 3);
}
