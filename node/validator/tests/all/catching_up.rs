//! When a validator fetches from its peers, and when it waits for a gateway.

use fastset_protocol::Policy;

use crate::network::*;

const STEP_MS: u64 = 250;

/// Lets the last validator list its peers' logs, and fetch what it then wants.
fn step(net: &mut Net) {
    net.now_ms += STEP_MS;
    (0..3).for_each(|_| net.pull(3));
}

#[test]
fn a_validator_that_is_brought_nothing_fetches_at_once() {
    let mut net = Net::new(genesis(4));
    net.settle(0..3, 0, 0, pay(1, 1));
    step(&mut net);
    assert_eq!(net.height(3), 1);
}

#[test]
fn a_validator_that_is_one_delivery_behind_fetches_nothing() {
    let mut net = Net::new(genesis(4));
    let mut on_its_way = net.settle(0..3, 0, 0, pay(1, 1));
    for nonce in 1..20 {
        net.deliver(3, &on_its_way);
        on_its_way = net.settle(0..3, 0, nonce, pay(1, 1));
        step(&mut net);
        assert_eq!(net.height(3), nonce);
    }
}

#[test]
fn steady_deliveries_hold_up_a_missed_certificate_for_about_two_seconds_at_most() {
    for steps_before in 0..8 {
        let mut net = Net::new(genesis(4));
        for nonce in 0..steps_before + 2000 / STEP_MS {
            if nonce == steps_before {
                net.settle(0..3, 2, 0, pay(3, 1));
            }
            net.settle(0..4, 0, nonce, pay(1, 1));
            step(&mut net);
        }
        assert_eq!(net.state(3), net.state(0), "missed after {steps_before} steps");
    }
}

#[test]
fn under_the_any_policy_deliveries_hold_up_no_fetch() {
    let mut genesis = genesis(4);
    genesis.policy = Policy::Any;
    let mut net = Net::new(genesis);
    net.settle(0..3, 2, 0, pay(3, 1));
    net.settle(0..4, 0, 0, pay(1, 1));
    step(&mut net);
    assert_eq!(net.height(3), 2);
}
