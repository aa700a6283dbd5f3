//! Ways for a lane to stay locked, pinned down so that they do not depend on what a seed happens to do.

use std::sync::Arc;

use fastset_protocol::{Choice, Close, Digest, Fees, Message, Network, Report, ReportedVote, Retry, merkle};
use fastset_proxy::{Admission, Core, Intent, LaneView, Outlook, Recovery, Status};
use fastset_validator::{Ballot, Code, Lane, Limits, PendingVote, Proposal, Reply, VoteBatch};

use crate::cores::{gateway, half_sign, key, network, proposal};

fn close(network: &Network, round: u32) -> Close {
    Close::sign(&network.id(), key(0).address(), 0, round, &key(0))
}

fn cast(network: &Network, validator: usize, round: u32, id: Digest) -> ReportedVote {
    let batch = VoteBatch::sign(&network.id(), vec![merkle::leaf(&id, round)], 0, &key(validator)).unwrap();
    ReportedVote { round, id, vote: Ballot::in_batch(batch, 0).unwrap().to_vote() }
}

/// A validator's report of these votes, one a round from round 0.
fn report(network: &Network, validator: usize, round: u32, ids: &[Digest]) -> Report {
    let votes = ids.iter().zip(0..).map(|(id, round)| cast(network, validator, round, *id)).collect();
    Report::sign(&network.id(), &close(network, round), votes, &key(validator))
}

fn lane(network: &Network, validator: usize, voted: &[Arc<Proposal>]) -> Lane {
    let pending = voted.iter().zip(0..).map(|(proposal, round)| PendingVote {
        signed: proposal.signed.clone(),
        verifiers: Vec::new(),
        cast: cast(network, validator, round, proposal.signed.id()),
    });
    Lane { nonce: 0, balance: 0, closed: None, pending: pending.collect(), presettled: Vec::new() }
}

fn view(gateway: &mut Core, lanes: Vec<Option<Lane>>) -> LaneView {
    let (owner, replies) = (key(0).address(), Vec::from_iter(lanes.into_iter().map(|lane| lane.map(Reply::Lane))));
    let own = gateway.flight(&(owner, 0)).unwrap();
    LaneView::new(gateway.replica().committee(), (owner, 0), &owner, &replies, own.as_ref())
}

fn gateway_with_room_for_one(network: &Network) -> Core {
    let mut limits = Limits::default();
    limits.in_flight_bytes = 1;
    gateway(network, limits)
}

#[test]
fn a_liar_cannot_take_back_the_report_that_freed_a_round() {
    // Validators 1 to 3 voted for one message, and then for another on the word of 4, 5 and the liar, 0.
    let network = network(6, 1, Fees::NONE);
    let first = proposal(&network, 0, 0);
    let second = Arc::new(Proposal::from(Message { time: 1, ..first.signed.message().clone() }.sign(&key(0))));
    let (ids, both) = ([first.signed.id(), second.signed.id()], [first, second]);
    let voted = |validator: usize| if validator < 4 { 2 } else { 0 };
    let lane_of = |validator: usize| lane(&network, validator, &both[..voted(validator)]);
    let reply = |validator: usize| {
        let kept = match validator {
            0 => (0..40).map(|variant| report(&network, 0, 1, &[ids[0], Digest([variant; 32])])).collect(),
            1..=3 => [0, 4, 5].map(|author| report(&network, author, 0, &[])).into(),
            _ => Vec::new(),
        };
        let report = Box::new(report(&network, validator, 1, &ids[..voted(validator)]));
        Some(Reply::Closed { report, kept, lane: lane_of(validator) })
    };
    let replies: Vec<_> = (0..6).map(reply).collect();
    let (recovery, _) = Recovery::new(network.committee(), &close(&network, 1), &key(0).address(), &replies);
    // The padding itself denies the second message, so both are excluded.
    assert_eq!(recovery.choice, Choice::Any);

    let lanes = (0..6).map(|validator| Some(lane_of(validator))).collect();
    assert_eq!(view(&mut gateway(&network, Limits::default()), lanes).outlook, Outlook::Recoverable(Some(ids[1])));
}

#[test]
fn one_closed_round_and_one_silent_validator_call_for_recovery() {
    let network = network(4, 1, Fees::NONE);
    let (mut gateway, sent) = (gateway(&network, Limits::default()), [proposal(&network, 0, 0)]);
    gateway.admit(&sent, Intent::Forward, 0).unwrap();
    half_sign(&mut gateway, 2, 3, 0);
    let closed = Lane { closed: Some(0), ..lane(&network, 2, &[]) };
    let lanes = vec![Some(lane(&network, 0, &sent)), Some(lane(&network, 1, &sent)), Some(closed), None];
    assert_eq!(view(&mut gateway, lanes).outlook, Outlook::Recoverable(Some(sent[0].signed.id())));
}

#[test]
fn a_full_gateway_takes_a_retry_and_counts_its_round_even_when_it_is_parked() {
    let network = network(4, 1, Fees::NONE);
    let (mut gateway, first) = (gateway_with_room_for_one(&network), proposal(&network, 0, 0));
    let reports = (0..3).map(|validator| report(&network, validator, 0, &[])).collect();
    let retry = Some(Box::new(Retry::sign(&first.signed.id(), 1, reports, &key(0))));
    let again = Arc::new(Proposal { retry, ..Proposal::clone(&first) });
    assert_eq!(gateway.admit(&[first, again], Intent::Forward, 0).unwrap(), [Admission::Passed, Admission::Passed]);

    let untouched = || (0..4).map(|validator| Some(lane(&network, validator, &[]))).collect();
    assert_eq!(view(&mut gateway, untouched()).round, 1);
    half_sign(&mut gateway, 0, 4, 0);
    gateway.turn(100).unwrap();
    assert_eq!((gateway.flight_count(), view(&mut gateway, untouched()).round), (0, 1));
}

#[test]
fn a_flight_that_never_stalls_makes_way_and_then_gets_another_turn() {
    let network = network(4, 2, Fees::NONE);
    let (mut gateway, stuck) = (gateway_with_room_for_one(&network), proposal(&network, 0, 0));
    let (id, other) = (stuck.signed.id(), [proposal(&network, 1, 0)]);
    gateway.admit(&[stuck], Intent::Forward, 0).unwrap();
    let admission = gateway.admit(&other, Intent::Check, 0).unwrap().remove(0);
    assert!(matches!(admission, Admission::Refused(why) if why.code == Code::Overloaded));

    let mut times_ms = (0..20_000).step_by(50);
    let mut comes_to = |gateway: &mut Core, status| {
        times_ms.any(|now_ms| {
            half_sign(gateway, 2, 3, now_ms);
            gateway.status_in_flight(&id) == status
        })
    };
    assert!(comes_to(&mut gateway, None));
    assert_eq!(gateway.admit(&other, Intent::Check, 0).unwrap(), [Admission::Passed]);
    assert!(comes_to(&mut gateway, Some(Status::Pending)));
}
