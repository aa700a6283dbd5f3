//! The bound that signatures set: nothing settles without each validator and the gateway checking its sender's.

use std::{
    num::NonZeroUsize,
    thread,
    time::{Duration, Instant},
};

use fastset_protocol::{Digest, Message, SecretKey, SignatureBatch};

const BATCH: usize = 512;
const DURATION: Duration = Duration::from_millis(500);

/// How many batched checks of senders' signatures all the cores do in a second.
pub fn checks_per_second() -> f64 {
    let signed = |index: usize| {
        let key = SecretKey::from_seed(Digest::of(&index.to_le_bytes()).0);
        let message =
            Message { network: Digest([0; 32]), account: key.address(), nonce: 0, time: 0, claims: String::new() };
        (message.id(), key.address(), message.sign(&key).signature)
    };
    let signed: Vec<_> = (0..BATCH).map(signed).collect();
    let one_core = || {
        let (start, mut good) = (Instant::now(), 0);
        while start.elapsed() < DURATION {
            let mut batch = SignatureBatch::default();
            signed.iter().for_each(|(id, signer, signature)| batch.add_sender(0, id, signer, signature));
            good += BATCH - batch.bad_tags().len();
        }
        good as f64 / start.elapsed().as_secs_f64()
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let running: Vec<_> = (0..cores).map(|_| scope.spawn(one_core)).collect();
        running.into_iter().filter_map(|core| core.join().ok()).sum()
    })
}
