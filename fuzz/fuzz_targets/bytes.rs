//! The decoders of values, effects and errors.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fastset_fuzz::bytes(input);
});
