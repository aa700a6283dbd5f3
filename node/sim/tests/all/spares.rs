//! Under load a message goes to n - f validators, and to the rest only if it needs them.

use fastset_protocol::Fees;
use fastset_proxy::{Core, Intent};
use fastset_validator::Limits;

use crate::cores::{exchange, gateway, network, proposal};

/// A gateway whose validators have each answered in so many milliseconds, with ten new messages.
fn loaded(round_trip_ms: u64) -> Core {
    let network = network(4, 20, Fees::NONE);
    let mut gateway = gateway(&network, Limits::default());
    let payments = |owners: std::ops::Range<usize>| Vec::from_iter(owners.map(|owner| proposal(&network, owner, 0)));
    gateway.admit(&payments(0..10), Intent::Forward, 0).unwrap();
    assert_eq!(exchange(&mut gateway, None, 0, round_trip_ms), [10; 4], "nobody's pace is known yet");
    (1..4).for_each(|step| _ = exchange(&mut gateway, None, 250 * step, 250 * step + round_trip_ms));
    gateway.turn(1000).unwrap();
    gateway.admit(&payments(10..20), Intent::Forward, 1000).unwrap();
    gateway
}

#[test]
fn a_spare_is_sent_no_proposal_that_gets_its_quorum() {
    let mut gateway = loaded(1);
    // The first of the ten was alone in flight, and a head start ends with the second.
    assert_eq!(exchange(&mut gateway, None, 1000, 1001), [1, 10, 10, 10]);
    assert_eq!(exchange(&mut gateway, None, 1100, 1101), [0; 4]);
    gateway.turn(1102).unwrap();
    assert_eq!(gateway.replica().height(), 20);
}

#[test]
fn a_spare_stands_in_for_a_validator_that_falls_silent() {
    let mut gateway = loaded(1);
    exchange(&mut gateway, Some(2), 1000, 1001);
    assert_eq!(exchange(&mut gateway, Some(2), 1001, 1002), [0; 4]);
    assert_eq!(exchange(&mut gateway, Some(2), 1006, 1007), [9, 0, 0, 0]);
    exchange(&mut gateway, Some(2), 1007, 1008);
    gateway.turn(1008).unwrap();
    assert_eq!(gateway.replica().height(), 20);
}

#[test]
fn validators_that_are_far_away_are_all_asked_at_once() {
    assert_eq!(exchange(&mut loaded(50), None, 1000, 1050), [10; 4]);
}
