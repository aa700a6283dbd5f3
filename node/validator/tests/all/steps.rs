//! Steps 3, 4, 6 and 7, one rule at a time.

use std::sync::Arc;

use fastset_protocol::{Digest, Fees, Message, Verification};
use fastset_validator::*;

use crate::network::*;

#[test]
fn a_vote_is_given_back_unchanged_after_a_restart_and_a_rival_gets_none() {
    let mut net = Net::new(genesis(4));
    let (first, rival) = (net.propose(0, 0, pay(1, 1)), net.propose(0, 0, pay(1, 2)));
    let vote = net.vote(0, &first).unwrap().to_vote();
    net.restart(0);
    net.now_ms += 365 * 86_400_000;
    assert_eq!(net.refusal(0, &rival), Code::Conflict);
    assert_eq!(net.vote(0, &first).unwrap().to_vote(), vote);
}

#[test]
fn one_signature_votes_for_a_whole_batch_and_one_bad_signature_spoils_nothing() {
    let mut net = Net::new(genesis(4));
    let mut proposals: Vec<_> = (0..USERS).map(|sender| net.propose(sender, 0, pay(0, 1))).collect();
    proposals[2].signed = Signed::new(proposals[2].signed.message().clone(), proposals[1].signed.signature());
    let done = net.work(0, Work { proposals: proposals.into_iter().map(Arc::new).collect(), ..Work::default() });
    let vote = |answer: &Answer| if let Answer::Vote(ballot) = answer { Some(ballot.to_vote()) } else { None };
    let votes: Vec<_> = done.proposals.iter().filter_map(vote).collect();
    assert!(matches!(&done.proposals[2], Answer::Refused(refusal) if refusal.code == Code::BadSignature));
    assert_eq!(votes.iter().map(|vote| (vote.index, vote.size)).collect::<Vec<_>>(), [(0, 4), (1, 4), (2, 4), (3, 4)]);
    assert!(votes.iter().all(|vote| vote.signature == votes[0].signature));
}

#[test]
fn a_refusal_names_its_cause_and_stores_nothing() {
    let mut net = Net::new(genesis(4));
    let good = net.propose(0, 0, pay(1, FUNDS));
    let changed = |change: fn(&mut Message)| {
        let mut message = good.signed.message().clone();
        change(&mut message);
        Proposal::from(message.sign(&user(0)))
    };
    let needs_verifier = net.propose(0, 0, format!("verify({}, 1)", user(1).address()));
    let forged = Verification { address: user(1).address(), signature: needs_verifier.signed.signature() };
    for (proposal, code) in [
        (changed(|message| message.network = Digest([0; 32])), Code::WrongNetwork),
        (changed(|message| message.nonce = 1), Code::WrongNonce),
        (changed(|message| message.time += 30_001), Code::BadTime),
        (changed(|message| (message.time, message.claims) = (NOW_MS - 60_001, "time > 0".into())), Code::BadTime),
        (changed(|message| message.claims = " ".repeat(256 * 1024 + 1)), Code::TooLarge),
        (changed(|message| message.claims = pay(1, FUNDS + 1)), Code::Setl),
        (Proposal { verifiers: vec![forged], ..needs_verifier.clone() }, Code::BadSignature),
        (needs_verifier, Code::MissingVerifiers),
    ] {
        assert_eq!(net.refusal(0, &proposal), code);
    }
    assert!(net.vote(0, &changed(|message| message.time = 0)).is_some(), "only code that reads the time goes stale");
}

#[test]
fn settling_clears_a_pending_rival_and_charges_the_fee() {
    let mut genesis = genesis(4);
    genesis.fees = Fees { base: 2, per_byte: 1, per_account: 50, recipient: user(4).address() };
    let mut net = Net::new(genesis);
    let rival = net.propose(0, 0, pay(2, 1));
    net.vote(3, &rival).unwrap();
    let certified = net.settle(0..3, 0, 0, pay(1, 1));
    net.deliver(3, &certified);
    let fee = 2 + pay(1, 1).len() as u128;
    assert_eq!(net.account(3, user(0).address()), Account { balance: FUNDS - 1 - fee, nonce: 1 });
    assert_eq!(net.account(3, user(4).address()).balance, FUNDS + fee);
    assert!(matches!(net.answer(3, &rival), Answer::Decided));
    net.restart(3);
    assert!(net.vote(3, &net.propose(0, 1, "true".into())).is_some());
}

#[test]
fn a_certificate_without_a_quorum_is_not_taken() {
    let mut net = Net::new(genesis(4));
    let mut short = Certified::clone(&net.certify(0..3, &net.propose(0, 0, pay(1, 1))).unwrap());
    short.ballots[2] = short.ballots[1].clone();
    assert_eq!((net.deliver(3, &Arc::new(short)), net.height(3)), (Taken::Invalid, 0));
}

#[test]
fn certificates_for_two_messages_in_one_place_stop_all_voting_for_good() {
    let (mut net, mut amnesiacs) = (Net::new(genesis(4)), Net::new(genesis(4)));
    let first = net.settle(0..4, 0, 0, pay(1, 1));
    let same_message = amnesiacs.certify(1..4, &net.propose(0, 0, pay(1, 1))).unwrap();
    assert_eq!(net.deliver(0, &same_message), Taken::Held);
    assert!(!net.cores[0].status().halted);

    let second = Net::new(genesis(4)).certify(0..3, &net.propose(0, 0, pay(1, 2))).unwrap();
    assert_eq!(net.deliver(0, &second), Taken::Invalid);
    net.restart(0);
    assert_eq!(net.refusal(0, &net.propose(1, 0, pay(1, 1))), Code::Halted);
    assert_eq!(net.cores[0].ledger().entry(0).unwrap().unwrap().id, first.signed.id());
}

#[test]
fn stored_certificates_check_offline() {
    let mut net = Net::new(genesis(4));
    let proposals: Vec<_> = (0..USERS).map(|sender| Arc::new(net.propose(sender, 0, pay(0, 1)))).collect();
    (0..3).for_each(|index| _ = net.work(index, Work { proposals: proposals.clone(), ..Work::default() }));
    let certificates: Vec<_> = proposals.iter().map(|proposal| net.certify(0..3, proposal).unwrap()).collect();
    net.work(3, Work { certificates, ..Work::default() });
    net.restart(3);
    for (position, proposal) in (0..).zip(&proposals) {
        let certificate = net.cores[3].ledger().certificate(position).unwrap().unwrap();
        assert_eq!(net.network.committee().check(&certificate), Ok(proposal.signed.id()));
    }
}

#[test]
fn a_whole_set_is_read_with_the_changes_of_the_same_commit() {
    let mut net = Net::new(genesis(4));
    let members = "s : Set; copy : Set; put(x) { s.add(x); } drop(x) { s.remove(x); } snap() { copy := s; }";
    let created = net.settle(0..4, 0, 0, format!("c = contract({members}); c.put(1); c.put(2)"));
    let contract = crate::resolution::created(&net, &created)[0];
    let later = [
        format!("{contract}.drop(1)"),
        format!("{contract}.put(3)"),
        format!("{contract}.snap(); {contract}.copy == {{2, 3}}"),
    ];
    let certificates = (1..).zip(later).map(|(nonce, claims)| net.settle(0..3, 0, nonce, claims)).collect();
    net.work(3, Work { certificates, ..Work::default() });
    assert_eq!((net.height(3), net.state(3)), (4, net.state(0)));
}
