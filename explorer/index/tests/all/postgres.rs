//! A real PostgreSQL server in a scratch folder. The end-to-end tests use this file too.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

/// PostgreSQL refuses to run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65534;

/// It starts by listening only on a socket in its own folder.
pub struct Postgres {
    folder: PathBuf,
    is_root: bool,
    databases: AtomicU32,
    /// Stops the server and removes its folder once its input closes, even if the tests are killed.
    janitor: Child,
}

impl Postgres {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new().prefix("fastset-pg-").tempdir_in("/tmp").unwrap().keep();
        let is_root = fs::metadata(&folder).unwrap().uid() == 0;
        if is_root {
            std::os::unix::fs::chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let janitor = command(Path::new("sh"), &folder, is_root)
            .args(["-c", r#"read -r _; "$0" stop --pgdata data --mode immediate; rm -rf "$1""#])
            .args([&program("pg_ctl"), &folder])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let server = Self { folder, is_root, databases: AtomicU32::new(0), janitor };
        server.run(
            "initdb",
            &["--pgdata=data", "--username=fastset", "--auth=trust", "--no-sync", "--no-locale", "-EUTF8"],
        );
        server.start();
        server
    }

    pub fn start(&self) {
        self.start_with("");
    }

    /// From now on it listens on a port of loopback, and offers TLS there with this certificate and key.
    #[allow(dead_code, reason = "only the end-to-end tests use it")]
    pub fn restart_with_tls(&self, port: u16, certificate: &str, key: &str) {
        self.stop();
        for (name, pem) in [("data/server.crt", certificate), ("data/server.key", key)] {
            let path = self.folder.join(name);
            fs::write(&path, pem).unwrap();
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
            std::os::unix::fs::chown(&path, self.is_root.then_some(NOBODY), None).unwrap();
        }
        self.start_with(&format!("-c listen_addresses=127.0.0.1 -c port={port} -c ssl=on"));
    }

    fn start_with(&self, more: &str) {
        // The tests kill processes but never the machine, so a sync would prove nothing.
        let settings =
            format!("-c listen_addresses= -c fsync=off -c max_connections=200 -k {} {more}", self.folder.display());
        self.run("pg_ctl", &["start", "--pgdata=data", "--log=log", "--wait", "--options", &settings]);
    }

    /// Stops it as a crash would.
    pub fn stop(&self) {
        self.run("pg_ctl", &["stop", "--pgdata=data", "--mode=immediate", "--wait"]);
    }

    /// Creates an empty database, and gives its URL.
    pub fn new_database(&self) -> String {
        let name = format!("test_{}", self.databases.fetch_add(1, Ordering::Relaxed));
        self.query(&self.url("postgres"), &format!("CREATE DATABASE {name}"));
        self.url(&name)
    }

    /// Runs SQL, and gives its rows as lines.
    pub fn query(&self, url: &str, sql: &str) -> String {
        self.run("psql", &["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--command", sql, url])
            .trim()
            .into()
    }

    fn url(&self, database: &str) -> String {
        format!("postgres://fastset@localhost/{database}?host={}", self.folder.display())
    }

    fn run(&self, name: &str, arguments: &[&str]) -> String {
        let output = command(&program(name), &self.folder, self.is_root).args(arguments).output().unwrap();
        let log = fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        assert!(output.status.success(), "{name} failed: {}\n{log}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes the janitor's input first.
        self.janitor.wait().unwrap();
    }
}

fn command(program: &Path, folder: &Path, is_root: bool) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder).env("LC_ALL", "C").env("HOME", folder);
    if is_root {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

/// Debian keeps the server's programs off the `PATH`.
fn program(name: &str) -> PathBuf {
    let debian =
        fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten().map(|entry| entry.path().join("bin"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folder = debian.chain(std::env::split_paths(&path)).find(|folder| folder.join("initdb").is_file());
    folder.expect("these tests need a PostgreSQL server: apt-get install postgresql").join(name)
}
