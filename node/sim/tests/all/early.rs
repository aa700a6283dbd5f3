//! A lone message's sender is answered before the follower's commit.

use std::{num::NonZeroUsize, sync::Arc};

use fastset_protocol::Fees;
use fastset_proxy::{Core, Intent, Posted};
use fastset_validator::{Limits, Schedule, store::MemoryStore};

use crate::cores::{agree, batch, certificates, exchange, network, proposal};

#[test]
fn a_message_that_was_answered_just_before_a_crash_keeps_its_position() {
    let network = network(4, 8, Fees::NONE);
    for told in 0..8 {
        let store = Arc::new(MemoryStore::default());
        let open = || Core::open(store.clone(), network.clone(), Limits::default()).unwrap();
        let mut gateway = open();
        let payment = proposal(&network, told, 0);
        gateway.admit(std::slice::from_ref(&payment), Intent::Forward, 0).unwrap();
        exchange(&mut gateway, None, 0, 0);

        // The certificate leaves before the gateway's own sync, and no sender is told before f + 1 hold it.
        let sent = gateway.turn(0).unwrap();
        assert_eq!(sent.due_in_ms, Some(0));
        gateway.turn(0).unwrap();
        assert_eq!(sent.requests.len(), 2);
        for (validator, channel, request) in sent.requests {
            assert!(gateway.settle_early(0).unwrap().is_none());
            gateway.replied(validator, channel, Some(agree(&network, validator, request)), 0).unwrap();
        }
        assert_eq!(gateway.settle_early(0).unwrap().unwrap().position, 0);

        // With its caches cold, a node may find heavy what was light before.
        gateway = open().with_schedule(Schedule::simulated(NonZeroUsize::MIN, [0, u64::MAX][told % 2]));
        assert_eq!(gateway.replica().height(), 0);
        let others: Vec<_> = (0..8).filter(|&owner| owner != told).map(|owner| proposal(&network, owner, 0)).collect();
        for certified in certificates(&others, &Vec::from_iter((0..3).map(|voter| batch(&network, voter, &others)))) {
            assert_eq!(gateway.post(certified).unwrap(), Posted::Taken);
        }
        (1..4).for_each(|now_ms| _ = exchange(&mut gateway, None, now_ms, now_ms));
        assert_eq!(gateway.replica().ledger().position_of(&payment.signed.id()), Ok(Some(0)));
    }
}
