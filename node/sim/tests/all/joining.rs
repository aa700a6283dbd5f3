//! When and how a gateway fetches a snapshot, in scenes that take longer than a seed's run.

use std::sync::Arc;

use fastset_protocol::{Checkpoint, Digest, Fees, Network};
use fastset_proxy::Channel;
use fastset_validator::{
    Bulletin, Certified, Core, Joining, Limits, LogStart, Reply, Request, Statement, Work, store::MemoryStore,
};

use crate::cores::{batch, certificates, gateway, key, network, proposal};

const OWNERS: usize = 8;
const PERIOD_SECONDS: u32 = 60;
const PERIOD_MS: u64 = 60_000;

fn certificate(network: &Network, owner: usize) -> Arc<Certified> {
    let proposals = [proposal(network, owner, 0)];
    certificates(&proposals, &[batch(network, 0, &proposals)]).remove(0)
}

/// A validator with a checkpoint of one message, whose snapshot has a piece for each account.
fn validator_with_checkpoint(network: &Network) -> Core {
    let mut limits = Limits::default();
    limits.history.checkpoint_seconds = PERIOD_SECONDS;
    limits.history.tuning.piece_bytes = 100;
    let mut validator = Core::open(Arc::new(MemoryStore::default()), network.clone(), key(0), limits).unwrap();
    let work = Work { certificates: vec![certificate(network, 0)], ..Work::default() };
    validator.handle(&[Request::Work(work)], 0).unwrap();
    for now_ms in (PERIOD_MS..PERIOD_MS + 5000).step_by(1000) {
        validator.poll_checkpoints(now_ms).unwrap();
        validator.take_chores().into_iter().for_each(|chore| validator.finish_chore(chore.run()));
    }
    assert_eq!(validator.checkpoints()[0].height, 1);
    validator
}

fn new_gateway(network: &Network, keep_bytes: Option<u64>) -> fastset_proxy::Core {
    let mut limits = Limits::default();
    limits.history.replay_up_to_messages = 0;
    limits.history.keep_bytes = keep_bytes;
    gateway(network, limits)
}

/// Takes a turn at each of these times. Each request is answered by the next, but the log is never listed.
fn run(gateway: &mut fastset_proxy::Core, validator: &mut Core, times_ms: impl Iterator<Item = u64>) {
    for now_ms in times_ms {
        for (index, channel, request) in gateway.turn(now_ms).unwrap().requests {
            if channel != Channel::Pull {
                let reply = validator.handle(&[request], now_ms).unwrap().pop();
                gateway.replied(index, channel, reply, now_ms).unwrap();
            }
        }
    }
}

#[test]
fn a_snapshot_arrives_over_a_line_so_slow_that_a_bulletin_is_always_due() {
    let network = network(1, OWNERS, Fees::NONE);
    let mut validator = validator_with_checkpoint(&network);
    let mut gateway = new_gateway(&network, None);
    run(&mut gateway, &mut validator, (1..=3 * OWNERS as u64).map(|turn| turn * 1000));
    assert_eq!(gateway.joining(), None);
    assert_eq!(gateway.replica().log_start().position, 1);
}

#[test]
fn a_snapshot_that_nobody_serves_is_given_up_for_an_earlier_one() {
    let network = network(1, OWNERS, Fees::NONE);
    let mut validator = validator_with_checkpoint(&network);
    let served = validator.checkpoints()[0].clone();
    let mut unserved = Checkpoint { time: 2 * PERIOD_MS, root: Digest([1; 32]), signatures: Vec::new(), ..served };
    unserved.sign(&key(0));

    let mut gateway = new_gateway(&network, None);
    gateway.turn(0).unwrap();
    let bulletin = Bulletin { latest: Some(unserved), ..Bulletin::default() };
    gateway.replied(0, Channel::Checkpoint, Some(Reply::Bulletin(Box::new(bulletin))), 0).unwrap();
    run(&mut gateway, &mut validator, (100..10_000).step_by(100));
    assert!(matches!(gateway.joining(), Some(Joining::Fetching { time_ms, .. }) if time_ms == 2 * PERIOD_MS));

    run(&mut gateway, &mut validator, (10_000..40_000).step_by(100));
    assert_eq!(gateway.joining(), None);
    assert_eq!(gateway.replica().log_start().time_ms, served.time);
}

#[test]
fn a_gateway_keeps_for_the_install_what_it_settles_during_the_download() {
    let network = network(1, OWNERS, Fees::NONE);
    let mut validator = validator_with_checkpoint(&network);
    let mut gateway = new_gateway(&network, Some(0));
    run(&mut gateway, &mut validator, [0, 100].into_iter());
    gateway.post(certificate(&network, 1)).unwrap();
    run(&mut gateway, &mut validator, [200, 300, 400].into_iter());
    assert!(matches!(gateway.joining(), Some(Joining::Fetching { .. })));
    assert_eq!(gateway.replica().height(), 1);

    run(&mut gateway, &mut validator, (500..3000).step_by(100));
    assert_eq!(gateway.replica().height(), 2);
    assert_eq!(gateway.replica().log_start().position, 2, "pruning goes on afterwards");
}

#[test]
fn a_snapshot_with_nothing_new_closes_the_gaps_of_a_gateway_that_has_pruned_past_it() {
    let network = network(1, OWNERS, Fees::NONE);
    let mut validator = validator_with_checkpoint(&network);
    let mut limits = Limits::default();
    limits.history.keep_bytes = Some(0);
    let mut gateway = gateway(&network, limits);
    (0..2).for_each(|owner| _ = gateway.post(certificate(&network, owner)).unwrap());
    run(&mut gateway, &mut validator, (0..1000).step_by(100));
    assert_eq!(gateway.replica().log_start().position, 2);

    let start = LogStart { position: 1, time_ms: PERIOD_MS };
    gateway.replied(0, Channel::Pull, Some(Reply::Pruned(start)), 1000).unwrap();
    run(&mut gateway, &mut validator, [1000, 1100].into_iter());
    assert!(gateway.joining().is_some());
    gateway.post(certificate(&network, 2)).unwrap();
    run(&mut gateway, &mut validator, (1200..5000).step_by(100));
    assert_eq!(gateway.joining(), None);
    assert_eq!(gateway.replica().log_start().position, 3, "it prunes only while it misses nothing");
}

/// Two of four validators install a snapshot of one message, one after the other, and the gateway has that message.
/// Some of the other two say that the checkpoint is within so many of their entries.
fn fetches_after_two_installs(vouchers: usize, length: u64) -> bool {
    let network = network(4, OWNERS, Fees::NONE);
    let proposals = [proposal(&network, 0, 0)];
    let settled = certificates(&proposals, &[0, 1, 2].map(|validator| batch(&network, validator, &proposals)));
    let mut checkpoint = Checkpoint {
        epoch: network.id(),
        time: PERIOD_MS,
        height: 1,
        rows: 9,
        root: Digest([1; 32]),
        signatures: vec![],
    };
    (0..3).for_each(|validator| checkpoint.sign(&key(validator)));
    let statement = |time, pinned_height| Statement {
        checkpoint: Checkpoint { time, ..checkpoint.clone() },
        is_certified: true,
        pinned_height,
    };
    let statements = vec![statement(PERIOD_MS, 0), statement(2 * PERIOD_MS, length)];

    let mut gateway = gateway(&network, Limits::default());
    for now_ms in (0..10_000).step_by(100) {
        for (index, channel, request) in gateway.turn(now_ms).unwrap().requests {
            let reply = match request {
                Request::Log { .. } if index == 2 && now_ms < 5000 => None,
                Request::Log { from: 0, .. } if index >= 2 => {
                    Some(Reply::Pruned(LogStart { position: 1, time_ms: PERIOD_MS }))
                }
                Request::Log { from, .. } => {
                    let slots = settled.iter().skip(from as usize).map(|one| one.signed.slot()).collect();
                    Some(Reply::Log { height: 1, slots })
                }
                Request::Fetch(_) => Some(Reply::Certificates(settled.clone())),
                Request::Bulletin => Some(Reply::Bulletin(Box::new(Bulletin {
                    latest: Some(checkpoint.clone()),
                    cut: None,
                    statements: if index < vouchers { statements.clone() } else { Vec::new() },
                }))),
                _ => None,
            };
            gateway.replied(index, channel, reply, now_ms).unwrap();
        }
    }
    assert_eq!(gateway.replica().height(), 1);
    gateway.joining().is_some()
}

#[test]
fn the_gaps_that_installs_leave_close_once_f_plus_one_logs_have_supplied_the_checkpoint() {
    assert!(!fetches_after_two_installs(2, 1));
    assert!(fetches_after_two_installs(1, 1), "one validator may lie");
    assert!(fetches_after_two_installs(2, 2), "their logs have not been read so far");
}
