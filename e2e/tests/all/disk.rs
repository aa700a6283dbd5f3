//! A disk that fills up.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use fastset_e2e::{Cluster, Gateway, Layout, Process, Traffic, run, text};

/// With the signal ignored, a write past the limit on file sizes fails as it would on a full disk.
const UNDER_LIMIT: [&str; 4] = ["sh", "-c", "trap '' XFSZ; exec \"$@\"", "sh"];

fn forbid_writes(process: &Process) {
    let status = Command::new("prlimit").args(["--fsize=1", "--pid", &process.id().to_string()]).status();
    assert!(status.unwrap().success());
}

/// A small tmpfs in a mount namespace of its own, which lasts as long as the process that holds it.
struct SmallDisk {
    holder: Child,
    ballast: PathBuf,
}

impl SmallDisk {
    fn mount(path: &Path) -> Option<Self> {
        let script = "mount -t tmpfs -o size=16m none \"$0\" && echo mounted && exec cat";
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script, text(path)]);
        let holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok()?;
        let mut disk = Self { ballast: format!("/proc/{}/root{}/ballast", holder.id(), text(path)).into(), holder };
        BufReader::new(disk.holder.stdout.take()?).lines().next().map(|_| disk)
    }

    fn fill(&self) {
        let filled = io::copy(&mut io::repeat(1).take(32 << 20), &mut File::create(&self.ballast).unwrap());
        assert_eq!(filled.unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_validator_with_a_full_disk_stops_and_is_whole_once_there_is_room() {
    let layout = Layout::init(4, &["--dev"]).await;
    let (mount, config) = (layout.path("small"), layout.config(3));
    fs::create_dir(&mount).unwrap();
    let disk = SmallDisk::mount(&mount);
    let holder = disk.as_ref().map(|disk| disk.holder.id().to_string());
    let wrapper = match &holder {
        Some(holder) => vec!["nsenter", "--target", holder, "--user", "--mount", "--preserve-credentials"],
        None => UNDER_LIMIT.to_vec(),
    };
    let start = ["validator", "--config", text(&config), "--data", text(&mount)];
    Process::start_through(&wrapper, &[&start[..], &["--create-store"]].concat()).ended().await.success();
    let mut validators: Vec<_> = (0..3).map(|index| layout.start_validator(index)).collect();
    validators.push(Process::start_through(&wrapper, &start));
    layout.port(3).ready(&mut validators[3]).await;
    let mut cluster = Cluster { gateway: layout.start_gateway(&[]).await, validators, layout };

    let mut traffic = Traffic::start(&cluster.gateway, 4).await;
    traffic.advance(20).await;
    disk.as_ref().map_or_else(|| forbid_writes(&cluster.validators[3]), SmallDisk::fill);
    cluster.validators[3].ended().await.assert_failure(&["store failed"]);
    traffic.advance(20).await;

    disk.iter().for_each(|disk| fs::remove_file(&disk.ballast).unwrap());
    cluster.restart(3).await;
    cluster.validators[0].kill();
    traffic.advance(20).await;
    cluster.restart(0).await;
    traffic.stop().await.assert_kept_by(&cluster.gateway).await;
    cluster.layout.audit(&["--wait", "50"]).await.success();
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_development_network_that_cannot_write_exits_and_loses_nothing() {
    let data = tempfile::tempdir().unwrap();
    let mut gateway = Gateway::start(&UNDER_LIMIT, &["dev", "--data", text(data.path())]).await;
    let mut traffic = Traffic::start(&gateway, 4).await;
    traffic.advance(20).await;
    forbid_writes(&gateway.process);
    gateway.process.ended().await.assert_failure(&["store", "failed"]);
    gateway.restart().await;
    traffic.advance(20).await;
    traffic.stop().await.assert_kept_by(&gateway).await;
    run(&["audit", "--gateway", &gateway.url, "--wait", "50"]).await.success();
}
