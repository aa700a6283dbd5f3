//! Which refusals stall a message while a stranger's heavy message is on its way.

use std::{num::NonZeroUsize, sync::Arc};

use fastset_protocol::{Fees, Message, Network};
use fastset_proxy::{Admission, Core, Intent, Status};
use fastset_validator::{Answer, Code, Done, Limits, Refusal, Reply, Request, Schedule};

use crate::cores::{exchange, gateway, key, network, proposal};

/// A gateway whose heavy message, or its certificate, has gone to every validator and has no answer yet.
fn gateway_with_heavy_request_out(network: &Network, is_certified: bool) -> Core {
    let schedule = Schedule::simulated(NonZeroUsize::MIN, 1_000_000);
    let mut gateway = gateway(network, Limits::default()).with_schedule(schedule);
    let claims = format!("x = \"{}\"; {}", "x".repeat(10_000), "x = x;".repeat(200));
    let heavy = Message { network: network.id(), account: key(1).address(), nonce: 0, time: 0, claims };
    gateway.admit(&[Arc::new(heavy.sign(&key(1)).into())], Intent::Forward, 0).unwrap();
    let job = gateway.turn(0).unwrap().jobs.remove(0);
    let finished = job.run(&gateway.replica().ledger()).unwrap();
    assert_eq!(gateway.finish(finished, 0).unwrap(), Some(Admission::Passed));
    if is_certified {
        exchange(&mut gateway, None, 0, 0);
    }
    assert_eq!(gateway.turn(0).unwrap().requests.len(), 4);
    gateway
}

fn status_once_refused(is_heavy_certified: bool, code: Code) -> Option<Status> {
    let network = network(4, 2, Fees::NONE);
    let mut gateway = gateway_with_heavy_request_out(&network, is_heavy_certified);
    let light = proposal(&network, 0, 0);
    gateway.admit(std::slice::from_ref(&light), Intent::Forward, 0).unwrap();
    for (validator, channel, request) in gateway.turn(0).unwrap().requests {
        assert!(matches!(request, Request::Work(work) if work.proposals.len() == 1));
        let done = Done { proposals: vec![Answer::Refused(Box::new(Refusal::new(code, "no")))], ..Done::default() };
        gateway.replied(validator, channel, Some(Reply::Work(done)), 0).unwrap();
    }
    gateway.status_in_flight(&light.signed.id())
}

#[test]
fn a_rival_stalls_a_message_whatever_else_is_on_its_way() {
    for is_heavy_certified in [false, true] {
        assert_eq!(status_once_refused(is_heavy_certified, Code::Conflict), Some(Status::Stalled));
    }
}

#[test]
fn a_failed_claim_stalls_a_message_unless_a_heavy_certificate_may_change_the_state() {
    assert_eq!(status_once_refused(false, Code::Setl), Some(Status::Stalled));
    assert_eq!(status_once_refused(true, Code::Setl), Some(Status::Pending));
}
