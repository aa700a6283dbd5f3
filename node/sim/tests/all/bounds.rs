//! Floods that are too large for a seeded run, played out on one core at a time.

use std::sync::Arc;

use fastset_protocol::{Close, Fees};
use fastset_proxy::{Admission, Channel, Intent};
use fastset_validator::{Limits, Reply, Request, Work};

use crate::cores::{batch, certificates, gateway, half_sign, key, network, proposal, validator};

#[test]
fn a_lying_log_cannot_fill_a_gateway() {
    let (network, mut limits) = (network(4, 1, Fees::NONE), Limits::default());
    limits.in_flight_bytes = 20 << 10;
    let far_ahead: Vec<_> = (1000..1200).map(|nonce| proposal(&network, 0, nonce)).collect();
    let certificates = certificates(&far_ahead, &[0, 1, 2].map(|validator| batch(&network, validator, &far_ahead)));
    let mut gateway = gateway(&network, limits);
    for (page, now_ms) in certificates.chunks(20).zip((0..).step_by(10_000)) {
        let slots = page.iter().map(|certified| certified.signed.slot()).collect();
        for reply in [Reply::Log { height: 2000, slots }, Reply::Certificates(page.to_vec())] {
            gateway.turn(now_ms).unwrap();
            gateway.replied(3, Channel::Pull, Some(reply), now_ms).unwrap();
        }
        gateway.turn(now_ms).unwrap();
    }
    assert!((1..=11).contains(&gateway.flight_count()), "{} flights", gateway.flight_count());
    assert_eq!(gateway.admit(&[proposal(&network, 0, 0)], Intent::Forward, 0).unwrap(), [Admission::Passed]);
}

#[test]
fn half_signed_messages_never_silence_a_gateway() {
    // With 42 votes attached to each, they weigh far more on their way out than they do in the journal.
    let network = network(64, 750, Fees::NONE);
    let mut gateway = gateway(&network, Limits::default());
    let proposals: Vec<_> = (0..750).map(|owner| proposal(&network, owner, 0)).collect();
    assert!(gateway.admit(&proposals, Intent::Forward, 0).unwrap().iter().all(|one| *one == Admission::Passed));
    assert_eq!(half_sign(&mut gateway, 42, 64, 0).1, 750);
    assert!(half_sign(&mut gateway, 42, 64, 1000).1 > 0);
}

#[test]
fn votes_that_wait_do_not_keep_their_batches_alive() {
    let network = network(4, 1, Fees::NONE);
    let mut gateway = gateway(&network, Limits::default());
    gateway.admit(&[proposal(&network, 0, 0)], Intent::Forward, 0).unwrap();
    let (mut batches, _) = half_sign(&mut gateway, 2, 4, 0);
    gateway.turn(1000).unwrap();

    let (mut validator, early) = (validator(&network), [proposal(&network, 0, 5)]);
    batches.extend([1, 2, 3].map(|validator| batch(&network, validator, &early)));
    let work = Work { certificates: certificates(&early, &batches[2..]), ..Work::default() };
    validator.handle(&[Request::Work(work)], 0).unwrap();

    assert_eq!((gateway.flight_count(), validator.status().presettled), (1, 1));
    assert_eq!(batches.iter().map(Arc::strong_count).collect::<Vec<_>>(), [1; 5]);
}

#[test]
fn where_there_are_fees_a_new_key_cannot_make_a_validator_store_a_promise() {
    let network = network(4, 1, Fees { base: 1, ..Fees::NONE });
    let close = |owner| Request::Close(Close::sign(&network.id(), key(owner).address(), 0, 0, &key(owner)));
    let replies = validator(&network).handle(&[close(0), close(9), Request::Lane(key(9).address())], 0).unwrap();
    assert!(
        matches!(&replies[..], [Reply::Closed { .. }, Reply::Refused(_), Reply::Lane(lane)] if lane.closed.is_none())
    );
}
