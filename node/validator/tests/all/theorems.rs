//! The protocol's four guarantees, and the conservation of supply, over seeded random histories.

use std::sync::Arc;

use fastset_protocol::{Fees, SecretKey, merkle};
use fastset_validator::*;
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use crate::network::*;

const SEEDS: u64 = 40;

fn with_fees(size: usize) -> Net {
    let mut genesis = genesis(size);
    genesis.fees = Fees { base: 1, recipient: user(0).address(), ..Fees::NONE };
    Net::new(genesis)
}

/// Payments large enough that many are funded only by others, each settled at all validators but the last.
fn history(net: &mut Net, random: &mut ChaCha8Rng, senders: std::ops::Range<usize>) -> Vec<Arc<Certified>> {
    let mut certificates = Vec::new();
    for _ in 0..25 {
        let sender = random.random_range(senders.clone());
        let Account { balance, nonce } = net.account(0, user(sender).address());
        if balance > 1 {
            let total = random.random_range(balance / 2..balance);
            let mut payment = |amount| pay(random.random_range(0..USERS), amount);
            let claims = format!("{}; {}", payment(total / 3), payment(total - total / 3));
            certificates.push(net.settle(0..net.cores.len() - 1, sender, nonce, claims));
        }
    }
    certificates
}

fn supply(net: &Net, index: usize) -> u128 {
    net.cores[index].ledger().accounts_from(&[], usize::MAX).unwrap().iter().map(|(_, account)| account.balance).sum()
}

#[test]
fn security_at_most_one_message_is_certified_for_a_nonce() {
    let mut certified_once = 0;
    for seed in 0..SEEDS * 3 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut net = Net::new(genesis([4, 5, 7][seed as usize % 3]));
        let (size, faults) = (net.cores.len(), net.network.committee().faults());
        let rivals: Vec<_> = (1..=random.random_range(2..4)).map(|amount| net.propose(0, 0, pay(1, amount))).collect();
        // The faulty validators vote for every rival. The honest ones hear all in any order, in batches, and restart.
        let forge = |key: SecretKey, rival: &Proposal| {
            let batch = VoteBatch::sign(&net.network.id(), vec![merkle::leaf(&rival.signed.id(), 0)], 0, &key);
            Ballot::in_batch(batch.unwrap(), 0).unwrap()
        };
        let forged = |rival| (0..faults).map(|index| forge(validator_key(index), rival)).collect::<Vec<_>>();
        let mut votes: Vec<_> = rivals.iter().map(forged).collect();
        for index in faults..size {
            let mut order: Vec<_> = (0..rivals.len()).chain(0..rivals.len()).collect();
            order.shuffle(&mut random);
            let mut voted = vec![None; rivals.len()];
            for batch in order.chunks(random.random_range(1..4)) {
                let proposals = batch.iter().map(|&rival| Arc::new(rivals[rival].clone())).collect();
                for (&rival, answer) in
                    batch.iter().zip(net.work(index, Work { proposals, ..Work::default() }).proposals)
                {
                    if let Answer::Vote(ballot) = answer {
                        voted[rival] = Some(ballot);
                    }
                }
                net.restart(index);
            }
            assert_eq!(voted.iter().flatten().count(), 1, "seed {seed}");
            votes.iter_mut().zip(voted).for_each(|(votes, ballot)| votes.extend(ballot));
        }
        let certifies = |(rival, ballots): (&Proposal, Vec<Ballot>)| {
            let certified = Certified { signed: rival.signed.clone(), round: 0, ballots: ballots.into() };
            Arc::new(certified).checked(net.network.committee()).ok()
        };
        let certificates = rivals.iter().zip(votes).filter_map(certifies).count();
        assert!(certificates <= 1, "seed {seed}");
        certified_once += certificates;
    }
    assert!(certified_once > 0);
}

#[test]
fn determinism_any_order_of_delivery_gives_the_same_state_and_supply() {
    let mut waited = 0;
    for seed in 0..SEEDS {
        let (mut random, mut net) = (ChaCha8Rng::seed_from_u64(seed), with_fees(4));
        let certificates = history(&mut net, &mut random, 0..USERS);
        let mut deliveries = [&certificates[..], &certificates[..5]].concat();
        deliveries.shuffle(&mut random);
        for certified in &deliveries {
            assert_eq!(net.deliver(3, certified), Taken::Held);
            assert_eq!(supply(&net, 3), net.network.supply(), "seed {seed}");
            waited += net.cores[3].status().presettled;
            if random.random_ratio(1, 8) {
                net.restart(3);
            }
        }
        assert_eq!(net.state(3), net.state(0), "seed {seed}");
        assert_eq!(net.cores[3].ledger().settled_digest(), net.cores[0].ledger().settled_digest());
        assert_eq!(net.cores[3].status().presettled, 0);
    }
    assert!(waited > 0);
}

#[test]
fn monotonicity_a_valid_message_stays_valid_whatever_other_lanes_do() {
    for seed in 0..SEEDS {
        let (mut random, mut net) = (ChaCha8Rng::seed_from_u64(seed), with_fees(4));
        let held_back = net.certify(0..3, &net.propose(4, 0, pay(1, FUNDS - 1))).unwrap();
        let others = history(&mut net, &mut random, 0..4);
        let before = random.random_range(0..=others.len());
        others[..before].iter().for_each(|certified| _ = net.deliver(3, certified));
        net.deliver(3, &held_back);
        assert_eq!(net.account(3, user(4).address()).nonce, 1, "seed {seed}");
    }
}

#[test]
fn liveness_a_validator_that_heard_nothing_catches_up_even_with_no_room_to_presettle() {
    for seed in 0..SEEDS {
        let mut limits = Limits::default();
        (limits.presettled_bytes, limits.cached_accounts) = (seed as usize % 3 * 2000, 0);
        let (mut random, mut net) = (ChaCha8Rng::seed_from_u64(seed), Net::with_limits(genesis(4), limits));
        let certificates = history(&mut net, &mut random, 0..USERS);
        let taken: Vec<_> = certificates.iter().rev().take(10).map(|certified| net.deliver(3, certified)).collect();
        assert!(taken.contains(&Taken::NoRoom), "seed {seed}");
        net.restart(1);
        net.catch_up(3);
        assert_eq!((net.height(3), net.state(3)), (certificates.len() as u64, net.state(0)), "seed {seed}");
    }
}
