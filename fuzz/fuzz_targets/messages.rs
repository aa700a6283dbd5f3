//! The interpreter, over a few messages on one state.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| {
    fastset_fuzz::messages(input);
});
