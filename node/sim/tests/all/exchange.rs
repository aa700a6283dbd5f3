//! The fuzz target for `/v1/exchange`, on seeded input.

use rand_chacha::{
    ChaCha8Rng,
    rand_core::{Rng, SeedableRng},
};

#[test]
fn no_shape_of_a_request_spoils_a_stored_certificate() {
    for seed in 0..300 {
        let mut input = [0; 400];
        ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut input);
        fastset_sim::fuzz_exchange(&input);
    }
}
