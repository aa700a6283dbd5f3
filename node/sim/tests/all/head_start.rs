//! Who is sent a lone message first.

use fastset_protocol::Fees;
use fastset_proxy::{Admission, Core, Intent};
use fastset_validator::{Limits, Request};

use crate::cores::{agree, gateway, network, proposal};

fn idle() -> Core {
    let mut gateway = gateway(&network(4, 8, Fees::NONE), Limits::default());
    assert_eq!(turn(&mut gateway, &[], 0), (vec![], vec![], None));
    gateway
}

fn submit(gateway: &mut Core, owner: usize, now_ms: u64) {
    let proposal = proposal(gateway.replica().network(), owner, 0);
    assert_eq!(gateway.admit(&[proposal], Intent::Forward, now_ms).unwrap(), [Admission::Passed]);
}

/// Takes a turn, in which all but the `hung` validators do as they are asked. It tells who was asked to vote, who was
/// sent a certificate, and when the next turn is due.
fn turn(gateway: &mut Core, hung: &[usize], now_ms: u64) -> (Vec<usize>, Vec<usize>, Option<u64>) {
    let (turn, mut voters, mut holders) = (gateway.turn(now_ms).unwrap(), Vec::new(), Vec::new());
    for (validator, channel, request) in turn.requests {
        let Request::Work(work) = &request else { continue };
        voters.extend((!work.proposals.is_empty()).then_some(validator));
        holders.extend((!work.certificates.is_empty()).then_some(validator));
        if !hung.contains(&validator) {
            let reply = agree(gateway.replica().network(), validator, request);
            gateway.replied(validator, channel, Some(reply), now_ms).unwrap();
        }
    }
    (voters, holders, turn.due_in_ms)
}

#[test]
fn a_lone_message_settles_through_as_few_as_it_needs_and_soon_reaches_the_rest() {
    for later_ms in [1003, 5] {
        let mut gateway = idle();
        submit(&mut gateway, 0, 1000);
        assert_eq!(turn(&mut gateway, &[], 1000), (vec![1, 2, 3], vec![], Some(3)));
        assert_eq!(turn(&mut gateway, &[], 1000), (vec![], vec![1, 2], Some(0)));
        assert_eq!((turn(&mut gateway, &[], 1002), gateway.replica().height()), ((vec![], vec![], Some(1)), 1));
        assert_eq!(turn(&mut gateway, &[], later_ms), (vec![], vec![0, 3], None), "even if the clock is set back");
    }
}

#[test]
fn validators_take_turns_and_a_hung_one_costs_one_head_start() {
    let (mut gateway, mut votes) = (idle(), [0; 4]);
    for (owner, now_ms) in (0..4).zip((1000..).step_by(10)) {
        submit(&mut gateway, owner, now_ms);
        for now_ms in [now_ms, now_ms, now_ms, now_ms + 3] {
            turn(&mut gateway, &[], now_ms).0.into_iter().for_each(|voter| votes[voter] += 1);
        }
    }
    assert_eq!(votes, [3; 4]);

    submit(&mut gateway, 4, 2000);
    assert_eq!(turn(&mut gateway, &[1], 2000).0, [1, 2, 3]);
    assert_eq!(turn(&mut gateway, &[1], 2003).0, [0]);
    for owner in 5..8 {
        (0..2).for_each(|_| drop(turn(&mut gateway, &[1], 2003)));
        assert_eq!(gateway.replica().height(), owner as u64);
        submit(&mut gateway, owner, 2003);
        assert_eq!(turn(&mut gateway, &[1], 2003).0, [0, 2, 3]);
    }
}

#[test]
fn a_second_message_ends_the_head_start() {
    let mut gateway = idle();
    (0..2).for_each(|owner| submit(&mut gateway, owner, 1000));
    assert_eq!(turn(&mut gateway, &[], 1000), (vec![0, 1, 2, 3], vec![], None));
    assert_eq!(turn(&mut gateway, &[], 1000), (vec![], vec![1, 2, 3], Some(10)), "by now the first is a spare");
    assert_eq!(turn(&mut gateway, &[], 1000), (vec![], vec![0], None));

    let mut gateway = idle();
    submit(&mut gateway, 0, 1000);
    turn(&mut gateway, &[], 1000);
    assert_eq!(turn(&mut gateway, &[], 1000), (vec![], vec![1, 2], Some(0)));
    submit(&mut gateway, 1, 1000);
    assert_eq!(turn(&mut gateway, &[], 1000).1, [0, 3], "it ends one that is running");
}
