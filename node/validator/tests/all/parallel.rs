//! Running side by side, in the background, or once for two steps changes no result, and holds nobody up.

use std::{num::NonZeroUsize, sync::Arc};

use fastset_protocol::{Address, Fees, Policy};
use fastset_setl::{Engine, MemoryState};
use fastset_validator::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{network::*, resolution::created, work::signed_by_quorum};

/// Lanes of this contract add to one counter and one set, and each `note` depends on what others have done.
const SHARED: &str = "contract(
    n : Int; seen : Set; noted : Address -> Int;
    instance raise(v : Int) { v >= 0; n += v; seen.add(v); }
    instance note() { noted[instance.owner] := n + size(seen) + balanceOf(instance.owner); }
    instance list() { all = seen; noted[instance.owner] := size(all); })";

fn heavy(claims: String) -> String {
    format!("x = \"{}\"; {} {claims}", "x".repeat(10_000), "x = x;".repeat(200))
}

fn work(proposals: &[&Proposal], certificates: &[&Arc<Certified>]) -> Request {
    let proposals = proposals.iter().map(|&proposal| Arc::new(proposal.clone())).collect();
    Request::Work(Work { proposals, certificates: certificates.iter().copied().cloned().collect(), offers: vec![] })
}

fn with_background(net: &mut Net) -> Core {
    net.cores.remove(3).with_schedule(Schedule::simulated(NonZeroUsize::MIN, 1_000_000))
}

fn run(core: &Core, jobs: Vec<Job>) -> Vec<Finished> {
    jobs.into_iter().map(|job| job.run(&core.ledger()).unwrap()).collect()
}

fn answers(turn: &Turn) -> Vec<(Ticket, Vec<bool>)> {
    let votes = |reply: &Reply| match reply {
        Reply::Work(done) => done.proposals.iter().map(|answer| matches!(answer, Answer::Vote(_))).collect(),
        other => panic!("work gets {other:?}"),
    };
    turn.replies.iter().map(|(ticket, reply)| (*ticket, votes(reply))).collect()
}

#[test]
fn any_mix_of_votes_and_certificates_gives_the_state_of_settling_the_log_in_order() {
    for seed in 0..12 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut genesis = genesis(4);
        // Under this policy the claims may read anything, so every kind of stale run shows.
        genesis.policy = Policy::Any;
        genesis.fees = Fees { base: 1, recipient: user(0).address(), ..Fees::NONE };
        let mut limits = Limits::default();
        limits.cached_accounts = [0, 1000][seed as usize % 2];
        let mut net = Net::with_limits(genesis, limits);
        let creation = net.settle(0..4, 0, 0, SHARED.into());
        let contract = created(&net, &creation)[0];
        let mut core = net.cores.remove(3).with_schedule(Schedule::simulated(NonZeroUsize::MIN, u64::MAX));
        for round in 0..12 {
            let mut propose = |sender| {
                let mut claim = || match random.random_range(0..5) {
                    0 => format!("{contract}.raise({})", random.random_range(0..9)),
                    1 => format!("{contract}.note()"),
                    2 => format!("{contract}.list()"),
                    _ => pay(random.random_range(0..USERS), random.random_range(0..4)),
                };
                net.propose(sender, round + u64::from(sender == 0), format!("{}; {}", claim(), claim()))
            };
            let proposals: Vec<_> = (0..USERS).map(&mut propose).collect();
            let voted = Vec::from_iter(proposals.iter().filter(|_| random.random_bool(0.7)));
            core.handle(&[work(&voted, &[])], NOW_MS).unwrap();
            let certificates = Vec::from_iter(proposals.iter().map(|proposal| signed_by_quorum(&net, proposal)));
            for group in certificates.chunks(random.random_range(1..=USERS)) {
                core.handle(&[work(&[], &Vec::from_iter(group))], NOW_MS).unwrap();
            }
        }
        assert_eq!(core.status().height, 61);
        assert_matches_a_replay(&net, &core);
    }
}

fn assert_matches_a_replay(net: &Net, core: &Core) {
    let engine = Engine::new(&net.network);
    let mut expected = MemoryState::at_genesis(&net.network);
    for entry in core.ledger().entries(0, usize::MAX).unwrap() {
        expected.apply(&engine.settle(&expected, &entry.message).unwrap());
    }
    let accounts = core.ledger().accounts_from(&[], usize::MAX).unwrap();
    let balances: Vec<(Address, u128)> =
        accounts.iter().map(|(address, account)| (*address, account.balance)).collect();
    assert_eq!(balances, Vec::from_iter(expected.balances().clone()));
    assert_eq!(net.state(3).split_off(accounts.len()), Vec::from_iter(expected.rows().clone()));
}

#[test]
fn a_run_is_not_used_once_its_payer_has_less() {
    let mut net = Net::new(genesis(4));
    let mut core = with_background(&mut net);
    // The job is given a state from before the lane spent its funds.
    let spending = signed_by_quorum(&net, &net.propose(0, 0, pay(1, FUNDS)));
    let overdraft = signed_by_quorum(&net, &net.propose(0, 1, heavy(pay(1, FUNDS))));
    let before = core.ledger();
    let mut turn = core.turn(vec![(0, work(&[], &[&spending, &overdraft]))], vec![], NOW_MS).unwrap();
    let stale = turn.jobs.remove(0).run(&before).unwrap();
    let turn = core.turn(vec![], vec![stale], NOW_MS).unwrap();
    core.turn(vec![], run(&core, turn.jobs), NOW_MS).unwrap();
    assert_eq!(core.ledger().account(&user(0).address()), Ok(Account { balance: 0, nonce: 1 }));
    assert_eq!(core.status().presettled, 1);
}

#[test]
fn others_are_answered_while_a_heavy_message_runs_and_its_rival_wins() {
    let mut net = Net::new(genesis(4));
    let mut core = with_background(&mut net);
    let slow = [net.propose(0, 0, heavy(pay(1, 1))), net.propose(2, 0, heavy(pay(1, 1)))];
    let quick = [net.propose(0, 0, pay(1, 2)), net.propose(1, 0, pay(0, 1))];
    let requests = vec![(0, work(&[&slow[0], &slow[1]], &[])), (1, work(&[&quick[0], &quick[1]], &[]))];
    let turn = core.turn(requests, vec![], NOW_MS).unwrap();
    assert_eq!(answers(&turn), [(1, vec![true, true])]);
    let turn = core.turn(vec![], run(&core, turn.jobs), NOW_MS).unwrap();
    assert_eq!(answers(&turn), [(0, vec![false, true])]);

    // Step 7 uses the run of step 3, and so needs no job.
    let turn = core.turn(vec![(2, work(&[], &[&signed_by_quorum(&net, &slow[1])]))], vec![], NOW_MS).unwrap();
    assert!(turn.jobs.is_empty() && core.status().height == 1);
}

#[test]
fn a_request_waits_for_its_own_heavy_certificate_and_one_that_keeps_going_stale_still_settles() {
    let mut net = Net::new(genesis(4));
    let creation = net.settle(0..4, 0, 0, "contract(n : Int; instance raise(v : Int) { v >= 0; n += v; })".into());
    let raise = format!("{}.raise(1)", created(&net, &creation)[0]);
    let mut core = with_background(&mut net);
    let slow = signed_by_quorum(&net, &net.propose(1, 0, heavy(raise.clone())));
    let mut turn = core.turn(vec![(0, work(&[&net.propose(1, 1, pay(0, 1))], &[&slow]))], vec![], NOW_MS).unwrap();
    for nonce in 0..3 {
        assert!(turn.replies.is_empty());
        let finished = run(&core, turn.jobs);
        let spoiler = signed_by_quorum(&net, &net.propose(2, nonce, raise.clone()));
        assert_eq!(answers(&core.turn(vec![(9, work(&[], &[&spoiler]))], vec![], NOW_MS).unwrap()), [(9, vec![])]);
        turn = core.turn(vec![], finished, NOW_MS).unwrap();
    }
    assert_eq!(answers(&turn), [(0, vec![true])]);
    assert_matches_a_replay(&net, &core);
}

#[test]
fn under_the_any_policy_no_certificate_overtakes_a_heavy_one() {
    let mut genesis = genesis(4);
    genesis.policy = Policy::Any;
    let mut net = Net::new(genesis);
    let mut core = with_background(&mut net);
    let slow = signed_by_quorum(&net, &net.propose(0, 0, heavy(pay(2, 1))));
    let quick = signed_by_quorum(&net, &net.propose(1, 0, pay(2, 1)));
    assert!(core.turn(vec![(0, work(&[], &[&slow, &quick]))], vec![], NOW_MS).unwrap().jobs.is_empty());
    assert_eq!(core.ledger().position_at(&user(0).address(), 0), Ok(Some(0)));
}

#[tokio::test]
async fn a_validator_with_several_threads_settles_a_large_batch_in_its_order() {
    let senders: Vec<_> = (0..400u32).map(|index| fastset_protocol::Digest::of(&index.to_le_bytes())).collect();
    let senders: Vec<_> = senders.iter().map(|seed| fastset_protocol::SecretKey::from_seed(seed.0)).collect();
    let mut genesis = genesis(4);
    genesis
        .balances
        .extend(senders.iter().map(|key| fastset_protocol::Allocation { address: key.address(), amount: 5 }));
    let net = Net::new(genesis);
    let propose = |(index, key): (usize, &fastset_protocol::SecretKey)| {
        let claims = if index % 100 == 7 { heavy(pay(0, 2)) } else { pay(0, 2 + 4 * u128::from(index % 3 == 0)) };
        let message = fastset_protocol::Message {
            account: key.address(),
            claims,
            time: 0,
            ..net.propose(0, 0, String::new()).signed.message().clone()
        };
        Proposal::from(message.sign(key))
    };
    let proposals: Vec<_> = senders.iter().enumerate().map(propose).collect();
    let folder = tempfile::tempdir().unwrap();
    let mut limits = Limits::default();
    limits.threads = 4;
    let validator = Validator::start(folder.path(), net.network.clone(), validator_key(0), limits).unwrap();
    let Ok(Reply::Work(done)) = validator.call(work(&Vec::from_iter(&proposals), &[])).await else {
        panic!("no reply")
    };
    let voted = proposals.iter().zip(&done.proposals).filter(|(_, answer)| matches!(answer, Answer::Vote(_)));
    let voted: Vec<_> = voted.map(|(proposal, _)| signed_by_quorum(&net, proposal)).collect();
    let affordable = proposals.iter().filter(|proposal| proposal.signed.message().claims.ends_with(", 2)"));
    let ids = Vec::from_iter(affordable.map(|proposal| proposal.signed.id()));
    validator.call(work(&[], &Vec::from_iter(&voted))).await.unwrap();
    assert_eq!(Vec::from_iter(validator.ledger().entries(0, 999).unwrap().iter().map(|entry| entry.id)), ids);
    assert_eq!(validator.ledger().account(&user(0).address()).unwrap().balance, FUNDS + 2 * ids.len() as u128);
}
