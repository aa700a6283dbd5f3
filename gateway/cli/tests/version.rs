//! Cargo builds a binary for tests only if its own package has one such as this. Without it, `cargo test --workspace`
//! would run the tests of `e2e` on whatever was built last.

use std::process::Command;

#[test]
fn the_binary_tells_its_version() {
    let output = Command::new(env!("CARGO_BIN_EXE_fastset")).arg("--version").output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), concat!("fastset ", env!("CARGO_PKG_VERSION")));
}
