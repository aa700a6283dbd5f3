//! A validator's binary route, and the certificates that it then stores.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fastset_sim::fuzz_exchange(input);
});
