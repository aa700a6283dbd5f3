//! The contract policies, and the Monotonicity Enforcement Resolution.

use std::sync::Arc;

use fastset_protocol::{Address, Fees, Policy};
use fastset_setl::{Engine, MemoryState, Stage};
use fastset_validator::*;

use crate::network::*;

/// A lower bid is invalid once a higher one has settled, so bids are not weakly independent.
const BIDS: &str = "contract(best : Int; instance bid(v : Int) { v > best; best := v; })";

/// The contracts that a network's first message creates.
pub fn created(net: &Net, certified: &Certified) -> Vec<Address> {
    let state = MemoryState::at_genesis(&net.network);
    let outcome = Engine::new(&net.network).run(&state, certified.signed.message(), Stage::Settle).unwrap();
    outcome.created().collect()
}

fn lenient() -> Net {
    let mut genesis = genesis(4);
    (genesis.policy, genesis.fees) = (Policy::Any, Fees { base: 1, recipient: user(4).address(), ..Fees::NONE });
    Net::new(genesis)
}

/// Two bids, both certified by validators 0 to 2 before either settles.
fn racing_bids(net: &mut Net) -> [Arc<Certified>; 2] {
    let creation = net.settle(0..4, 0, 0, BIDS.into());
    let contract = created(net, &creation)[0];
    [(1, 9), (2, 5)].map(|(bidder, amount)| {
        net.certify(0..3, &net.propose(bidder, 0, format!("{contract}.bid({amount})"))).unwrap()
    })
}

fn was_skipped(net: &Net, index: usize, position: u64) -> bool {
    net.cores[index].ledger().entry(position).unwrap().unwrap().skipped
}

#[test]
fn under_proved_every_validator_refuses_unproved_code_by_itself() {
    let mut net = Net::new(genesis(4));
    let Answer::Refused(refusal) = net.answer(2, &net.propose(0, 0, BIDS.into())) else { panic!("it got a vote") };
    assert_eq!(refusal.error.unwrap().kind, fastset_setl::ErrorKind::Unproved);
}

#[test]
fn a_losing_bid_is_skipped_by_voters_and_non_voters_and_its_lane_moves_on() {
    let mut net = lenient();
    let bids = racing_bids(&mut net);
    for index in 0..4 {
        net.restart(index);
        bids.iter().for_each(|bid| assert_eq!(net.deliver(index, bid), Taken::Held));
    }
    assert_eq!([0, 1, 2, 3].map(|index| net.height(index)), [3, 3, 3, 2], "a non-voter cannot tell yet");
    net.catch_up(3);
    for index in 0..4 {
        assert!(was_skipped(&net, index, 2) && !was_skipped(&net, index, 1));
        assert_eq!(net.account(index, user(2).address()), Account { balance: FUNDS - 1, nonce: 1 });
        assert_eq!(net.state(index), net.state(0));
    }
    net.settle(0..4, 2, 1, pay(1, 5));
}

#[test]
fn a_validator_that_is_merely_behind_skips_nothing() {
    let mut net = lenient();
    net.catch_up(3);
    net.settle(0..3, 0, 0, pay(1, 90));
    let funded_by_that = net.settle(0..3, 1, 0, pay(2, 150));
    assert_eq!((net.deliver(3, &funded_by_that), net.height(3)), (Taken::Held, 0));
    net.restart(3);
    net.catch_up(3);
    assert!(!was_skipped(&net, 3, 0) && !was_skipped(&net, 3, 1));
    assert_eq!(net.state(3), net.state(0));
}

#[test]
fn one_voter_who_lies_about_its_height_cannot_have_a_payment_skipped() {
    let (mut net, mut at_genesis) = (lenient(), lenient());
    net.settle(0..3, 0, 0, pay(1, 90));
    let mut payment = Certified::clone(&net.settle(0..3, 1, 0, pay(2, 150)));
    let leaf = fastset_protocol::merkle::leaf(&payment.signed.id(), 0);
    let lie = VoteBatch::sign(&net.network.id(), vec![leaf], 0, &validator_key(0)).unwrap();
    payment.ballots[0] = Ballot::in_batch(lie, 0).unwrap();
    assert_eq!((at_genesis.deliver(3, &Arc::new(payment)), at_genesis.height(3)), (Taken::Held, 0));
}
