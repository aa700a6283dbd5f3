//! Recovering a locked lane.

use fastset_protocol::{Choice, Close, MAX_ROUND, Report, Retry, Verification};
use fastset_validator::{
    store::{Rows, Table},
    *,
};

use crate::network::*;

fn close(net: &mut Net, index: usize, round: u32) -> Reply {
    net.ask(index, Request::Close(Close::sign(&net.network.id(), user(0).address(), 0, round, &user(0))))
}

pub fn reports(net: &mut Net, from: std::ops::Range<usize>, round: u32) -> Vec<Report> {
    let report = |index| match close(net, index, round) {
        Reply::Closed { report, .. } => *report,
        other => panic!("expected a report, got {other:?}"),
    };
    from.map(report).collect()
}

pub fn retry(proposal: &Proposal, round: u32, reports: &[Report]) -> Proposal {
    let retry = Retry::sign(&proposal.signed.id(), round, reports.to_vec(), &user(0));
    Proposal { retry: Some(Box::new(retry)), ..proposal.clone() }
}

/// Two rivals, the first with the votes of the validators below `split` and the second with the rest.
fn split(net: &mut Net, split: usize) -> [Proposal; 2] {
    let rivals = [1, 2].map(|amount| net.propose(0, 0, pay(1, amount)));
    (0..net.cores.len()).for_each(|index| assert!(net.vote(index, &rivals[usize::from(index >= split)]).is_some()));
    rivals
}

#[test]
fn an_even_split_of_six_is_recovered() {
    let mut net = Net::new(genesis(6));
    split(&mut net, 3);
    let (reports, third) = (reports(&mut net, 0..6, 0), net.propose(0, 0, pay(2, 7)));
    let certified = net.certify(0..5, &retry(&third, 1, &reports)).unwrap();
    net.deliver(5, &certified);
    assert_eq!(net.account(5, user(2).address()).balance, FUNDS + 7);
    assert!(matches!(close(&mut net, 5, 1), Reply::Certificates(found) if found[0].signed.id() == third.signed.id()));
    assert!(matches!(close(&mut net, 0, 1), Reply::Closed { kept, .. } if kept == reports));
}

#[test]
fn an_even_split_of_four_stays_locked() {
    let mut net = Net::new(genesis(4));
    let [first, second] = split(&mut net, 2);
    let reports = reports(&mut net, 0..4, 0);
    for proposal in [first, second, net.propose(0, 0, pay(2, 7))] {
        assert_eq!(net.refusal(0, &retry(&proposal, 1, &reports)), Code::Conflict);
    }
}

#[test]
fn a_hidden_certificate_is_never_displaced_whichever_reports_are_shown() {
    let mut net = Net::new(genesis(4));
    let [hidden, rival] = split(&mut net, 3);
    let all = [reports(&mut net, 0..4, 0), reports(&mut net, 0..4, 1)].concat();
    for shown in 0..1u32 << all.len() {
        let some: Vec<_> =
            (0..).zip(&all).filter(|(bit, _)| shown >> bit & 1 == 1).map(|(_, one)| one.clone()).collect();
        assert_eq!(net.refusal(3, &retry(&rival, 2, &some)), Code::Conflict);
    }
    assert!(net.certify(1..4, &retry(&hidden, 2, &all)).is_some());
}

#[test]
fn a_closed_round_stays_closed_and_only_the_owner_closes_or_retries() {
    let mut net = Net::new(genesis(4));
    let by_stranger = Close::sign(&net.network.id(), user(0).address(), 0, 0, &user(1));
    assert!(matches!(net.ask(0, Request::Close(by_stranger)), Reply::Refused(why) if why.code == Code::BadSignature));
    let (reports, proposal) = (reports(&mut net, 0..3, 0), net.propose(0, 0, pay(1, 1)));
    net.restart(0);
    assert_eq!(net.refusal(0, &proposal), Code::Conflict);
    let by_stranger = Some(Box::new(Retry::sign(&proposal.signed.id(), 1, reports.clone(), &user(1))));
    assert_eq!(net.refusal(0, &Proposal { retry: by_stranger, ..proposal.clone() }), Code::BadSignature);
    assert_eq!(net.refusal(0, &retry(&proposal, 2, &reports)), Code::Conflict, "round 1 has no reports");
    assert!(net.vote(0, &retry(&proposal, 1, &reports)).is_some());
}

#[test]
fn anyone_can_finish_a_half_signed_message_that_has_gone_stale() {
    let mut net = Net::new(genesis(4));
    let claims = format!("time > 0; verify({}, 1)", user(1).address());
    let mut proposal = net.propose(0, 0, claims);
    let (id, account) = (proposal.signed.id(), user(0).address());
    proposal.verifiers.push(Verification::sign(&id, &user(1)));
    net.certify(0..2, &proposal);
    net.now_ms += 3_600_000;
    assert_eq!(net.refusal(2, &proposal), Code::BadTime);

    let mut cast = |index| match net.ask(index, Request::Lane(account)) {
        Reply::Lane(mut lane) => lane.pending.remove(0).cast,
        other => panic!("expected a lane, got {other:?}"),
    };
    let (first, second) = (cast(0), cast(1));
    let shown = |endorsements| Proposal { verifiers: vec![], endorsements, ..proposal.clone() };
    assert_eq!(net.refusal(2, &shown(vec![first.clone(), first.clone()])), Code::BadTime);
    assert!(net.certify(0..3, &shown(vec![first, second])).is_some());
}

#[test]
fn a_lane_keeps_one_large_unpaid_message_and_still_reports_every_vote() {
    let mut net = Net::new(genesis(4));
    let mut shown = Vec::new();
    let mut sent = Vec::new();
    for round in 0..=MAX_ROUND {
        let proposal = net.propose(0, 0, format!("// {round} {}", "x".repeat(100_000)));
        sent.push(if round == 0 { proposal } else { retry(&proposal, round, &shown) });
        assert!(net.vote(0, &sent[round as usize]).is_some());
        // Each retry shows the reports of earlier rounds again too, as many as it may.
        shown.extend(if round < MAX_ROUND { reports(&mut net, 1..4, round) } else { vec![] });
        shown.drain(..shown.len().saturating_sub(30));
    }
    net.restart(0);
    let stored = net.stores[0].get(Table::Pending, &user(0).address().to_bytes()).unwrap().unwrap();
    assert!(stored.len() < 104_000, "{}", stored.len());
    let Reply::Closed { report, kept, lane } = close(&mut net, 0, MAX_ROUND - 1) else { panic!("no report") };
    assert!(report.is_valid(net.network.committee(), &user(0).address(), 0));
    assert!(report.votes.iter().map(|cast| cast.id).eq(sent[..32].iter().map(|proposal| proposal.signed.id())));
    assert!(Choice::from_reports(net.network.committee(), &kept, MAX_ROUND - 1).allows(&sent[32].signed.id()));
    assert_eq!((kept.len(), lane.pending.len(), lane.pending[0].signed.id()), (3, 1, sent[32].signed.id()));
    assert!(net.vote(0, &sent[0]).is_some(), "a repeat gets the same vote");
    assert_eq!(net.refusal(0, &net.propose(0, 0, pay(1, 1))), Code::Conflict);
}
