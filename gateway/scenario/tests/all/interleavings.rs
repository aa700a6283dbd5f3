//! The certificates of a scenario, delivered to real validators in random orders.

use std::{collections::BTreeSet, sync::Arc};

use fastset_protocol::{Address, Certificate, Kind};
use fastset_scenario::{Transcript, examples};
use fastset_validator::{Answer, Certified, Core, Limits, Reply, Request, Work, store::MemoryStore};
use rand::{RngExt, SeedableRng, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

use crate::parse;

const ORDERS: u64 = 16;

type Contents = (Vec<(Address, u128, u64)>, Vec<(Vec<u8>, Vec<u8>)>);

fn validator(transcript: &Transcript) -> Core {
    let Transcript { network, validator, .. } = transcript;
    Core::open(Arc::new(MemoryStore::default()), network.clone(), validator.clone(), Limits::default()).unwrap()
}

fn deliver(core: &mut Core, certificates: &[Arc<Certified>]) {
    core.handle(&[Request::Work(Work { certificates: certificates.to_vec(), ..Work::default() })], 0).unwrap();
}

/// Has a validator vote for each message and settle it, in the scenario's order.
fn certify(transcript: &Transcript) -> (Vec<Arc<Certified>>, Contents) {
    let mut core = validator(transcript);
    let mut certificates = Vec::new();
    for submission in &transcript.submissions {
        let work = Work { proposals: vec![Arc::new(submission.clone().into())], ..Work::default() };
        let replies = core.handle(&[Request::Work(work)], submission.message.time).unwrap();
        let [Reply::Work(done)] = &replies[..] else { panic!("{replies:?}") };
        let Answer::Vote(ballot) = &done.proposals[0] else { panic!("{:?}: {done:?}", submission.message) };
        let (message, votes) = (submission.message.clone(), vec![ballot.to_vote()]);
        certificates.push(Arc::new(Certificate { message, signature: submission.signature, round: 0, votes }.into()));
        deliver(&mut core, &certificates[certificates.len() - 1..]);
    }
    (certificates, contents(&core))
}

fn contents(core: &Core) -> Contents {
    let ledger = core.ledger();
    let accounts = ledger.accounts_from(&[], 1000).unwrap().into_iter();
    let rows = |state: &dyn fastset_setl::State| Kind::ALL.map(|kind| state.scan(&[kind as u8], None, 10_000)).concat();
    (
        accounts.map(|(address, account)| (address, account.balance, account.nonce)).collect(),
        ledger.with_state(rows).unwrap(),
    )
}

/// A new validator that is given the certificates shuffled, in batches of any size, and some of them twice.
fn shuffled(transcript: &Transcript, certificates: &[Arc<Certified>], seed: u64) -> Core {
    let mut dice = ChaCha8Rng::seed_from_u64(seed);
    let mut queue = [certificates, &certificates[..dice.random_range(0..certificates.len())]].concat();
    queue.shuffle(&mut dice);
    let mut core = validator(transcript);
    queue.chunks(dice.random_range(1..4)).for_each(|batch| deliver(&mut core, batch));
    core
}

#[test]
fn every_order_of_a_proved_example_settles_all_and_ends_in_the_runners_state() {
    let mut orders_settled = BTreeSet::new();
    let proved: Vec<_> = examples().into_iter().filter(|example| !example.name.starts_with("races/")).collect();
    for example in &proved {
        let transcript = example.load().unwrap().transcript().unwrap();
        let (certificates, expected) = certify(&transcript);
        let funded = expected.0.iter().filter(|account| account.1 > 0).map(|account| (account.0, account.1));
        assert_eq!(&funded.collect::<std::collections::BTreeMap<_, _>>(), transcript.state.balances());
        assert_eq!(expected.1, Vec::from_iter(transcript.state.rows().clone()), "{}", example.name);

        for seed in 0..ORDERS {
            let core = shuffled(&transcript, &certificates, seed);
            let log = core.ledger().entries(0, 1000).unwrap();
            let label = format!("{} with seed {seed}", example.name);
            assert_eq!((log.len(), core.status().presettled), (certificates.len(), 0), "{label}");
            assert!(log.iter().all(|entry| !entry.skipped), "{label}");
            assert_eq!(contents(&core), expected, "{label}");
            orders_settled.insert(log.iter().map(|entry| entry.id).collect::<Vec<_>>());
        }
    }
    assert!(orders_settled.len() > proved.len() * ORDERS as usize / 2, "the shuffles hardly changed the logs");
}

#[test]
fn the_same_shuffles_split_validators_over_an_unproved_contract() {
    let scenario = parse(
        "policy any
        people owner, alice, bob
        owner: board = contract(last : Address; instance sign() { last := instance.owner; })
        alice: board.sign()
        bob: board.sign()",
    );
    let transcript = scenario.transcript().unwrap();
    let (certificates, _) = certify(&transcript);
    let endings: BTreeSet<_> = (0..ORDERS).map(|seed| contents(&shuffled(&transcript, &certificates, seed))).collect();
    assert_eq!(endings.len(), 2);
}
