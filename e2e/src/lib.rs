//! A harness that runs the real `fastset` binary on loopback, and talks to it as an outside client.
//!
//! The binary is the one that `FASTSET` names, or else the one in this build's target folder, which
//! `cargo build` makes. Every process is killed when its value is dropped, and its log is shown if the test failed.

mod cluster;
mod gateway;
mod process;
mod traffic;

use std::{
    net::Ipv4Addr,
    path::Path,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

pub use cluster::{Cluster, Layout, Port};
pub use gateway::Gateway;
pub use process::{Ended, Process, binary, run};
pub use traffic::{Acknowledged, Traffic};

/// How long anything may take. It is generous, so that tests pass on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds, and fails the test if it does not within [`PATIENCE`].
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    };
    assert!(tokio::time::timeout(PATIENCE, wait).await.is_ok(), "not within {PATIENCE:?}: {what}");
}

/// The first of `count` consecutive free ports.
///
/// They lie below the range that the kernel gives to clients, and none is handed out twice, as its owner may be
/// between a kill and a restart.
pub fn free_ports(count: u16) -> u16 {
    const FIRST: u32 = 10_000;
    const RANGE: u32 = 9_900;
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let candidate = || {
        let offset = std::process::id() % 33 * 300 + TAKEN.fetch_add(count.into(), Ordering::Relaxed);
        (FIRST + offset % RANGE) as u16
    };
    let is_free = |first: &u16| (*first..first + count).all(|port| probe(port).is_ok());
    std::iter::repeat_with(candidate).take(RANGE as usize).find(is_free).expect("some ports are free")
}

/// Binds without listening. A process that another test starts meanwhile inherits the socket for a moment, and a
/// listening one would keep the real server out.
fn probe(port: u16) -> std::io::Result<()> {
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv4Addr::LOCALHOST, port).into())
}

/// A new folder with the contents of an archive in `fixtures`.
pub fn unpack(archive: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().expect("there is room");
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(archive);
    let tar = std::process::Command::new("tar").args(["-xzf", text(&archive), "-C", text(folder.path())]).status();
    assert!(tar.expect("tar runs").success());
    folder
}

/// A path as an argument.
pub fn text(path: &Path) -> &str {
    path.to_str().expect("temporary folders have plain names")
}

/// A plain HTTP client that also trusts the authorities in a PEM file.
pub fn http(authorities: Option<&Path>) -> reqwest::Client {
    let builder = fastset_net::client_builder(authorities).expect("the authorities can be read");
    builder.timeout(PATIENCE).pool_max_idle_per_host(0).build().expect("the client can be built")
}
