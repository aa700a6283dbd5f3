//! Validators and a gateway, each a process of its own.

use std::{fs, path::PathBuf};

use fastset_protocol::{Address, Certificate, Submission, Vote};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Ended, Gateway, Process, eventually, free_ports, http, run, text, unpack};

/// What `fastset init` wrote, in a folder that goes with the test.
pub struct Layout {
    folder: TempDir,
    base_port: u16,
    size: usize,
}

impl Layout {
    pub async fn init(size: usize, flags: &[&str]) -> Self {
        let (folder, base_port) = (tempfile::tempdir().expect("there is room"), free_ports(size as u16));
        let (count, port) = (size.to_string(), base_port.to_string());
        let init = ["init", text(folder.path()), "--validators", &count, "--base-port", &port];
        run(&[&init, flags].concat()).await.success();
        Self { folder, base_port, size }
    }

    /// A network out of an archive of fixtures. Its validators, which were at `old_base_port` on, get free ports.
    pub fn unpack(archive: &str, size: usize, old_base_port: u16) -> Self {
        let layout = Self { folder: unpack(archive), base_port: free_ports(size as u16), size };
        let address = |base: u16, validator: usize| format!("127.0.0.1:{}", usize::from(base) + validator);
        let moved = |file: String, validator| {
            file.replace(&address(old_base_port, validator), &address(layout.base_port, validator))
        };
        for name in (0..size).map(|validator| format!("validator-{validator}.toml")).chain(["gateway.toml".into()]) {
            layout.edit(&name, |file| (0..size).fold(file, moved));
        }
        layout
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Rewrites one of the files.
    pub fn edit(&self, name: &str, change: impl FnOnce(String) -> String) {
        let before = fs::read_to_string(self.path(name)).expect("the file exists");
        fs::write(self.path(name), change(before)).expect("the file can be written");
    }

    pub fn config(&self, validator: usize) -> PathBuf {
        self.path(&format!("validator-{validator}.toml"))
    }

    pub fn port(&self, validator: usize) -> Port {
        Port::new(format!("http://127.0.0.1:{}", usize::from(self.base_port) + validator))
    }

    pub fn start_validator(&self, validator: usize) -> Process {
        Process::start(&["validator", "--config", text(&self.config(validator))])
    }

    /// Starts a gateway, and waits until it is ready. A second one needs `--data` among its flags.
    pub async fn start_gateway(&self, flags: &[&str]) -> Gateway {
        Gateway::start(&[], &[&["gateway", "--config", text(&self.path("gateway.toml"))], flags].concat()).await
    }

    pub async fn audit(&self, flags: &[&str]) -> Ended {
        run(&[&["audit", "--config", text(&self.path("gateway.toml"))], flags].concat()).await
    }
}

/// A running network. Its fields are dropped in order, so the folder outlives the processes.
pub struct Cluster {
    pub gateway: Gateway,
    pub validators: Vec<Process>,
    pub layout: Layout,
}

impl Cluster {
    /// A development network whose validators all answer.
    pub async fn dev(size: usize) -> Self {
        Self::start(Layout::init(size, &["--dev"]).await, &[]).await
    }

    pub async fn start(layout: Layout, gateway_flags: &[&str]) -> Self {
        let mut validators: Vec<_> = (0..layout.size).map(|index| layout.start_validator(index)).collect();
        for (index, validator) in validators.iter_mut().enumerate() {
            layout.port(index).ready(validator).await;
        }
        Self { gateway: layout.start_gateway(gateway_flags).await, validators, layout }
    }

    /// Kills a validator if it still runs, starts it again, and waits until it answers.
    pub async fn restart(&mut self, validator: usize) {
        self.validators[validator].restart();
        self.layout.port(validator).ready(&mut self.validators[validator]).await;
    }
}

/// A validator's JSON routes.
#[derive(Clone)]
pub struct Port {
    url: String,
    http: reqwest::Client,
}

impl Port {
    pub fn new(url: String) -> Self {
        Self { url, http: http(None) }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub async fn ready(&self, process: &mut Process) {
        process.until("the validator is ready", async || self.get("/health").await.is_ok()).await;
    }

    /// The answer, or else the problem's code, which is empty if the validator cannot be reached.
    pub async fn get(&self, path: &str) -> Result<Value, String> {
        answer(self.http.get(format!("{}{path}", self.url))).await
    }

    pub async fn vote(&self, submission: &Submission) -> Result<Vote, String> {
        let mut cast = answer(self.http.post(format!("{}/v1/votes", self.url)).json(submission)).await?;
        Ok(serde_json::from_value(cast["vote"].take()).expect("the answer holds a vote"))
    }

    pub async fn settle(&self, certificate: &Certificate) {
        let taken = answer(self.http.post(format!("{}/v1/certificates", self.url)).json(certificate)).await;
        assert_eq!(taken.expect("the certificate is taken")["status"], "settled");
    }

    /// Waits until this validator has the account at this balance.
    pub async fn reaches(&self, account: Address, balance: u128) {
        let (path, balance) = (format!("/v1/accounts/{account}"), balance.to_string());
        let what = format!("{} has {account} at {balance}", self.url);
        eventually(&what, async || self.get(&path).await.is_ok_and(|lane| lane["balance"] == balance)).await;
    }
}

async fn answer(request: reqwest::RequestBuilder) -> Result<Value, String> {
    let response = request.send().await.map_err(|_| String::new())?;
    let (is_good, body) = (response.status().is_success(), response.json::<Value>().await.map_err(|_| String::new())?);
    if is_good { Ok(body) } else { Err(body["code"].as_str().unwrap_or_default().to_owned()) }
}
