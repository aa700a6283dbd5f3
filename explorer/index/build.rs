//! Rebuilds the crate when a migration changes, which `include_dir!` alone would miss.

fn main() {
    println!("cargo::rerun-if-changed=migrations");
}
