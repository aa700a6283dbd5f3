//! The network under test: this same program, run as other processes on loopback.

use std::{
    ffi::OsString,
    fs,
    net::{Ipv4Addr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use fastset_client::Client;
use fastset_models::MessageFilter;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::Args;

pub const POLL: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(120);
/// Below the ports that the kernel gives to outgoing connections.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

pub struct Processes {
    commands: Vec<Vec<OsString>>,
    children: Vec<Child>,
    port: u16,
    folder: DataFolder,
}

/// A new folder for the stores under test. Unless the user named it, it is deleted when this is dropped.
pub enum DataFolder {
    Named(PathBuf),
    Temporary(TempDir),
}

impl DataFolder {
    pub fn new(named: Option<PathBuf>) -> anyhow::Result<Self> {
        let Some(folder) = named else {
            // Beside the caller, and not in the system's temporary folder, which may be in memory and so never sync.
            let temporary = tempfile::Builder::new().prefix("fastset-bench-").tempdir_in(".");
            return temporary.map(Self::Temporary).context("cannot make a folder here: name one with --data");
        };
        let is_empty = fs::read_dir(&folder).map_or(true, |mut entries| entries.next().is_none());
        ensure!(is_empty, "{} is not empty: name a new folder", folder.display());
        Ok(Self::Named(folder))
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::Named(folder) => folder,
            Self::Temporary(folder) => folder.path(),
        }
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn command(arguments: &[OsString]) -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(arguments).env("FASTSET_LOG", "error").env_remove("FASTSET_INDEX");
    command.stdin(Stdio::null()).stdout(Stdio::null());
    Ok(command)
}

/// The first of `count` free ports in a row.
pub fn free_ports(count: u16) -> anyhow::Result<u16> {
    let is_free = |port: u16| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    let mut starts = PORTS.step_by(count.into()).skip(std::process::id() as usize % 500);
    starts.find(|&start| (start..start + count).all(is_free)).context("no ports are free")
}

impl Processes {
    pub async fn start(args: &Args) -> anyhow::Result<Self> {
        let data = DataFolder::new(args.data.clone())?;
        let folder = data.path().to_owned();
        let (port, size) = (free_ports(u16::from(args.validators) + 1)?, args.validators.to_string());
        let listen = format!("{}:{port}", Ipv4Addr::LOCALHOST);
        let line =
            |words: &[&str], path: PathBuf| words.iter().map(OsString::from).chain([path.into()]).collect::<Vec<_>>();
        let period = args.checkpoint_seconds.to_string();
        let mut history = vec!["--checkpoint-seconds", &period];
        let retention = args.keep_seconds.map(|seconds| seconds.to_string());
        history.extend(retention.iter().flat_map(|seconds| ["--keep-seconds", seconds]));
        let with_history = |line: Vec<OsString>| Vec::from_iter(line.into_iter().chain(history.iter().map(Into::into)));
        let commands = if args.processes {
            let init =
                line(&["init", "--dev", "--validators", &size, "--base-port", &(port + 1).to_string()], folder.clone());
            ensure!(command(&with_history(init))?.status()?.success(), "the network cannot be created");
            let validator = |index| line(&["validator", "--config"], folder.join(format!("validator-{index}.toml")));
            let gateway = line(&["gateway", "--listen", &listen, "--config"], folder.join("gateway.toml"));
            (0..args.validators).map(validator).chain([gateway]).collect()
        } else {
            vec![with_history(line(&["dev", "--listen", &listen, "--validators", &size, "--data"], folder.clone()))]
        };
        let mut processes = Self { commands, children: Vec::new(), port, folder: data };
        processes.kill_and_restart().await?;
        Ok(processes)
    }

    pub fn url(&self) -> String {
        format!("http://{}:{}", Ipv4Addr::LOCALHOST, self.port)
    }

    fn kill(&mut self) {
        self.children.iter_mut().for_each(|child| drop(child.kill()));
        self.children.drain(..).for_each(|mut child| drop(child.wait()));
    }

    /// Kills every process without warning, and times how long they take to be healthy again.
    pub async fn kill_and_restart(&mut self) -> anyhow::Result<Duration> {
        self.kill();
        let (start, client) = (Instant::now(), Client::new(&self.url())?);
        for arguments in &self.commands {
            self.children.push(command(arguments)?.spawn()?);
        }
        while client.health().await.is_err() {
            if let Some(status) = self.children.iter_mut().find_map(|child| child.try_wait().ok()?) {
                bail!("a process of the network has ended ({status})");
            }
            ensure!(start.elapsed() < PATIENCE, "the network has not become healthy");
            tokio::time::sleep(POLL).await;
        }
        Ok(start.elapsed())
    }

    /// The sum of each process's largest resident size, where the system tells it.
    pub fn peak_memory_bytes(&self) -> Option<u64> {
        let peak = |child: &Child| {
            let status = fs::read_to_string(format!("/proc/{}/status", child.id())).ok()?;
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
            Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
        };
        self.children.iter().map(peak).sum()
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn bytes_on_disk(&self) -> u64 {
        bytes_in(self.folder.path())
    }
}

/// Measures a folder ten times in each stretch of time, and gives the mean of each stretch that it saw to its end.
pub async fn watch_disk(folder: PathBuf, stretch: Duration, is_over: CancellationToken) -> Vec<u64> {
    const SAMPLES: u32 = 10;
    let mut means = Vec::new();
    let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + stretch / SAMPLES, stretch / SAMPLES);
    loop {
        let mut sum = 0;
        for _ in 0..SAMPLES {
            if is_over.run_until_cancelled(ticks.tick()).await.is_none() {
                return means;
            }
            let folder = folder.clone();
            sum += tokio::task::spawn_blocking(move || bytes_in(&folder)).await.unwrap_or(0);
        }
        means.push(sum / u64::from(SAMPLES));
    }
}

/// Files come and go under compaction, so one that cannot be read counts as gone. Holes in a file do not count.
fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        #[cfg(unix)]
        Err(_) => fs::metadata(path).map_or(0, |file| std::os::unix::fs::MetadataExt::blocks(&file) * 512),
        #[cfg(not(unix))]
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

/// Waits until the index and every validator hold all that the gateway has settled.
pub async fn await_everywhere(client: &Client) -> anyhow::Result<()> {
    let start = Instant::now();
    loop {
        // A list is answered only once the index has caught up.
        let listed = client.messages(&MessageFilter { limit: Some(1), ..MessageFilter::default() }).page().await;
        if let (Ok(_), Ok(health)) = (listed, client.health().await) {
            let validators = client.validators().page().await?.items;
            if health.index_position >= health.height && validators.iter().all(|one| one.height >= health.height) {
                return Ok(());
            }
        }
        ensure!(start.elapsed() < PATIENCE, "the index or a validator has not caught up");
        tokio::time::sleep(POLL).await;
    }
}
