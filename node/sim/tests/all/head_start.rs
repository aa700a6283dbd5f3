//! Who gets a certificate first.

use fastset_protocol::Fees;
use fastset_proxy::Core;
use fastset_validator::{Limits, Request};

use crate::cores::{gateway, half_sign, network, proposal};

/// A gateway whose messages, one for each owner, all four validators have just voted for in the committee's order.
fn voted(owners: usize) -> Core {
    let network = network(4, 2, Fees::NONE);
    let mut gateway = gateway(&network, Limits::default());
    gateway.submit(&Vec::from_iter((0..owners).map(|owner| proposal(&network, owner, 0))), 1000).unwrap();
    half_sign(&mut gateway, 4, 4, 1000);
    gateway
}

/// Takes a turn, and tells who is sent a certificate and when the next turn is due.
fn turn(gateway: &mut Core, now_ms: u64) -> (Vec<usize>, Option<u64>) {
    let turn = gateway.turn(now_ms).unwrap();
    let carries_one = |request: &Request| matches!(request, Request::Work(work) if !work.certificates.is_empty());
    let sent = turn.requests.iter().filter(|(_, _, request)| carries_one(request));
    (sent.map(|(validator, ..)| *validator).collect(), turn.due_in_ms)
}

#[test]
fn a_lone_certificate_goes_to_the_quickest_and_soon_to_the_rest() {
    for later_ms in [1003, 5] {
        let mut gateway = voted(1);
        assert_eq!(turn(&mut gateway, 1000), (vec![0, 1], Some(3)));
        assert_eq!(turn(&mut gateway, 1002), (vec![], Some(1)));
        assert_eq!(turn(&mut gateway, later_ms), (vec![2, 3], None), "even if the clock is set back");
    }
}

#[test]
fn nothing_is_held_back_when_there_is_other_work() {
    assert_eq!(turn(&mut voted(2), 1000), (vec![0, 1, 2, 3], None));

    let mut gateway = voted(1);
    turn(&mut gateway, 1000);
    let next = proposal(gateway.replica().network(), 1, 0);
    gateway.submit(&[next], 1000).unwrap();
    assert_eq!(turn(&mut gateway, 1000), (vec![2, 3], None));
}
