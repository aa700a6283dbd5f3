//! The `fastset` binary.

fn main() {}
