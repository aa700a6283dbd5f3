//! The lexer, parser, type checker and independence checker.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| {
    fastset_fuzz::source(input);
});
