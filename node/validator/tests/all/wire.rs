//! The binary form of requests and replies.

use std::sync::Arc;

use fastset_validator::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::network::*;

fn batch_of_work(net: &mut Net) -> Work {
    let proposals: Vec<_> = (0..USERS).map(|sender| Arc::new(net.propose(sender, 0, pay(0, 1)))).collect();
    (0..3).for_each(|index| _ = net.work(index, Work { proposals: proposals.clone(), ..Work::default() }));
    let certificates: Vec<_> = proposals.iter().map(|proposal| net.certify(0..3, proposal).unwrap()).collect();
    Work {
        offers: vec![certificates[0].signed.slot()],
        certificates,
        proposals: vec![Arc::new(net.propose(0, 1, pay(1, 1)))],
    }
}

#[test]
fn work_survives_the_wire_and_a_batch_of_votes_crosses_it_once() {
    let mut net = Net::new(genesis(4));
    let work = batch_of_work(&mut net);
    let signature = work.certificates[0].ballots[0].to_vote().signature.0;
    let bytes = Request::Work(work).encode();
    assert_eq!(bytes.windows(64).filter(|window| *window == signature).count(), 1);
    let reply = net.ask(3, Request::decode(&bytes).unwrap());
    let Reply::Work(done) = Reply::decode(&reply.encode()).unwrap() else { panic!("work gets another reply") };
    assert_eq!((done.certificates, done.offers), (vec![Taken::Held; USERS], vec![true]));
    assert!(matches!(done.proposals[..], [Answer::Vote(_)]));
}

#[test]
fn damaged_or_oversized_input_is_an_error_and_never_a_panic() {
    let mut net = Net::new(genesis(4));
    let (bytes, mut random) = (Request::Work(batch_of_work(&mut net)).encode(), ChaCha8Rng::seed_from_u64(0));
    (0..bytes.len()).for_each(|length| assert!(Request::decode(&bytes[..length]).is_err()));
    for _ in 0..2000 {
        let mut damaged = bytes.clone();
        (0..3).for_each(|_| damaged[random.random_range(0..bytes.len())] = random.random());
        let _ = Reply::decode(&damaged);
        if let Ok(request) = Request::decode(&damaged) {
            net.ask(3, request);
        }
    }
    assert!(!net.cores[3].status().halted);
    assert!(Request::decode(&Request::Fetch(vec![(user(0).address(), 0); MAX_SLOTS + 1]).encode()).is_err());
}
