//! Four validators in this process, and gateways in front of them.

use std::{
    ops::Deref,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use fastset_api::{Api, FaucetSettings, Settings};
use fastset_index::{Index, Location, Queue, QueueLimits};
use fastset_models::{Code, LaneStatus, Problem, Receipt, Status};
use fastset_net::{Server, ServerLimits};
use fastset_protocol::{Address, Allocation, Digest, Genesis, Message, Network, SecretKey, Submission, Verification};
use fastset_proxy::{History, Limits, Proxy};
use fastset_validator::{Answer, BoxFuture, Link, LinkError, Request, Validator, Work};
use reqwest::{RequestBuilder, header::HeaderMap};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

pub const FUNDS: u128 = 1000;
/// Long enough for a slow machine. No passing test waits this long.
pub const PATIENT: &str = "wait=60";

/// The first ten are funded at genesis.
pub fn key(number: u8) -> SecretKey {
    SecretKey::from_seed([number; 32])
}

pub fn address(number: u8) -> Address {
    key(number).address()
}

pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

pub fn development() -> Settings {
    let mut settings = Settings::development();
    settings.faucet = Some(FaucetSettings::development(key(200)));
    settings
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("it never came about that {what}");
}

/// A link that can be cut.
pub struct Wire {
    validator: Validator,
    is_cut: AtomicBool,
}

impl Link for Wire {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<fastset_validator::Reply, LinkError>> {
        if self.is_cut.load(Ordering::Relaxed) {
            return Box::pin(async { Err(LinkError::Unreachable("cut".into())) });
        }
        self.validator.call(request)
    }
}

/// Picks out the requests that are lost.
pub type Loss = fn(&Request) -> bool;

/// One gateway's end of a wire, which can lose requests for that gateway alone, hang its follower, or strip the
/// votes from the certificates that it fetches.
struct Plug(Arc<Wire>, Arc<Mutex<Loss>>, Arc<Mutex<()>>, Arc<AtomicBool>);

impl Link for Plug {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<fastset_validator::Reply, LinkError>> {
        if self.1.lock().unwrap()(&request) {
            return Box::pin(async { Err(LinkError::Unreachable("unplugged".into())) });
        }
        if self.3.load(Ordering::Relaxed) {
            return Box::pin(async { self.0.call(request).await.map(without_votes) });
        }
        self.0.call(request)
    }

    /// The follower asks this on its own thread, before each request.
    fn in_process(&self) -> Option<&dyn fastset_validator::InProcess> {
        drop(self.2.lock());
        None
    }
}

fn without_votes(mut reply: fastset_validator::Reply) -> fastset_validator::Reply {
    if let fastset_validator::Reply::Certificates(found) = &mut reply {
        for certified in found {
            let mut certificate = certified.to_certificate();
            certificate.votes.truncate(1);
            *certified = Arc::new(certificate.into());
        }
    }
    reply
}

/// A network with its first gateway, to which it dereferences.
pub struct World {
    pub gateway: Gateway,
    site: Site,
}

/// What outlasts a gateway.
struct Site {
    wires: Vec<Arc<Wire>>,
    folder: TempDir,
    database: Option<String>,
}

impl Deref for World {
    type Target = Gateway;
    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

impl World {
    pub async fn new() -> Self {
        Self::with(development(), |_| {}).await
    }

    pub async fn with(settings: Settings, change: impl FnOnce(&mut Genesis)) -> Self {
        Self::start(settings, change, None, Limits::default()).await
    }

    /// Its validators sign a checkpoint every second.
    pub async fn with_checkpoints(settings: Settings) -> Self {
        let mut limits = Limits::default();
        limits.history.checkpoint_seconds = 1;
        let world = Self::start(settings, |_| {}, None, limits).await;
        world.connect_validators();
        world
    }

    /// A network of this many validators, of which one may be faulty.
    pub async fn of(size: u8) -> Self {
        Self::with(development(), |genesis| {
            *genesis = Genesis::new((100..100 + size).map(address), genesis.balances.clone());
        })
        .await
    }

    /// Its gateways share the PostgreSQL database at this URL.
    pub async fn on_postgres(url: String) -> Self {
        Self::start(development(), |_| {}, Some(url), Limits::default()).await
    }

    async fn start(
        settings: Settings,
        change: impl FnOnce(&mut Genesis),
        database: Option<String>,
        limits: Limits,
    ) -> Self {
        let mut balances: Vec<_> = (1..=10).map(|n| Allocation { address: address(n), amount: FUNDS }).collect();
        balances.push(Allocation { address: address(200), amount: 10u128.pow(30) });
        let mut genesis = Genesis::new((100..104).map(address), balances);
        change(&mut genesis);
        let (network, folder) = (Network::new(genesis).unwrap(), TempDir::new().unwrap());
        let start = |number: u8| {
            let place = folder.path().join(number.to_string());
            let validator = Validator::start(&place, network.clone(), key(number), limits).unwrap();
            Arc::new(Wire { validator, is_cut: false.into() })
        };
        let site = Site { wires: (100..).take(network.committee().size()).map(start).collect(), folder, database };
        Self { gateway: Gateway::start(&site, "first", settings).await, site }
    }

    pub async fn another(&self, name: &str) -> Gateway {
        Gateway::start(&self.site, name, development()).await
    }

    /// Its validators treat their history so. Its first gateway keeps all of its own.
    pub async fn with_history(history: History, database: Option<String>) -> Self {
        let world = Self::start(development(), |_| {}, database, limits_with(history)).await;
        world.connect_validators();
        world
    }

    /// Lets the validators reach each other, as they must to sign checkpoints.
    fn connect_validators(&self) {
        let wires = &self.site.wires;
        for wire in wires {
            wire.validator.follow(wires.iter().map(|peer| peer.clone() as Arc<dyn Link>).collect());
        }
    }

    pub async fn another_with(&self, name: &str, history: History) -> Gateway {
        Gateway::start_with(&self.site, name, development(), limits_with(history)).await
    }

    /// Stops the first gateway, mends every link, and starts the gateway again from its folder.
    pub async fn restart(self) -> Self {
        let Self { gateway, site } = self;
        gateway.stop().await;
        site.wires.iter().for_each(|wire| wire.is_cut.store(false, Ordering::Relaxed));
        Self { gateway: Gateway::start(&site, "first", development()).await, site }
    }

    /// Gets a validator's vote with no gateway's knowledge.
    pub async fn vote_directly(&self, validator: usize, submission: &Submission) {
        let work = Work { proposals: vec![Arc::new(submission.clone().into())], ..Work::default() };
        let reply = self.site.wires[validator].validator.call(Request::Work(work)).await.unwrap();
        assert!(matches!(&reply, fastset_validator::Reply::Work(done) if matches!(done.proposals[0], Answer::Vote(_))));
    }

    /// Cuts the links to these validators, and mends the others.
    pub fn cut(&self, validators: &[usize]) {
        for (index, wire) in self.site.wires.iter().enumerate() {
            wire.is_cut.store(validators.contains(&index), Ordering::Relaxed);
        }
    }
}

fn limits_with(history: History) -> Limits {
    let mut limits = Limits::default();
    limits.history = history;
    limits
}

pub struct Gateway {
    pub network: Network,
    pub url: String,
    pub client: reqwest::Client,
    pub api: Api,
    pub index: Index,
    pub queue: Queue,
    pub proxy: Proxy,
    pub folder: PathBuf,
    loss: Arc<Mutex<Loss>>,
    hang: Arc<Mutex<()>>,
    forges: Arc<AtomicBool>,
    stop: CancellationToken,
}

impl Gateway {
    async fn start(site: &Site, name: &str, settings: Settings) -> Self {
        Self::start_with(site, name, settings, Limits::default()).await
    }

    async fn start_with(
        Site { wires, folder, database }: &Site,
        name: &str,
        settings: Settings,
        limits: Limits,
    ) -> Self {
        let (network, folder) = (wires[0].validator.network().clone(), folder.path().join(name));
        // A short replay could be over before the gateway has heard of the snapshot that it is meant to start from.
        let awaits_snapshot = limits.history.replay_up_to_messages == 0;
        let loss: Loss = if awaits_snapshot { |request| matches!(request, Request::Fetch(_)) } else { |_| false };
        let loss = Arc::new(Mutex::new(loss));
        let hang = Arc::new(Mutex::new(()));
        let forges = Arc::new(AtomicBool::new(false));
        let plug = |wire: &Arc<Wire>| {
            Arc::new(Plug(wire.clone(), loss.clone(), hang.clone(), forges.clone())) as Arc<dyn Link>
        };
        let links = || wires.iter().map(plug).collect();
        // After a restart, the old gateway's last tasks may hold the store for a moment.
        let mut proxy = None;
        eventually("the store is free", async || {
            proxy = Proxy::start(&folder.join("proxy"), network.clone(), links(), limits).ok();
            proxy.is_some()
        })
        .await;
        let proxy = proxy.unwrap();
        let location = match database.clone() {
            Some(url) => Location::Postgres { url, folder: folder.clone() },
            None => Location::Folder(folder.clone()),
        };
        let index = Index::start(&location, proxy.clone()).await.unwrap();
        let queue = Queue::open(&location, &network, QueueLimits::default()).await.unwrap();
        let api = Api::start(proxy.clone(), index.clone(), queue.clone(), settings);
        let stop = CancellationToken::new();
        let url = serve(&api, ServerLimits::default(), &stop);
        let client = fastset_net::client_builder(None).unwrap().build().unwrap();
        let gateway = Self { network, url, client, api, index, queue, proxy, folder, loss, hang, forges, stop };
        if awaits_snapshot {
            eventually("it has a snapshot", async || gateway.proxy.ledger().log_start().unwrap().position > 0).await;
            gateway.lose(|_| false);
        }
        eventually("the gateway is ready", async || gateway.get("/health").await.status == 200).await;
        gateway
    }

    /// The URL of one more server for this gateway, which has its own limits.
    pub fn serve(&self, limits: ServerLimits) -> String {
        serve(&self.api, limits, &self.stop)
    }

    /// From now on, this gateway's links lose these requests and no others.
    pub fn lose(&self, loss: Loss) {
        *self.loss.lock().unwrap() = loss;
    }

    /// While this is set, the certificates that this gateway fetches lack a quorum.
    pub fn forge(&self, forges: bool) {
        self.forges.store(forges, Ordering::Relaxed);
    }

    /// Stops the follower's thread at its next request, until the value is dropped.
    pub fn hang_follower(&self) -> impl Sized {
        self.hang.lock().unwrap()
    }

    pub async fn stop(self) {
        self.api.shutdown();
        self.stop.cancel();
        self.index.shutdown().await;
        self.queue.close().await;
        self.proxy.shutdown().await.unwrap();
    }

    pub fn getting(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}{path}", self.url))
    }

    pub fn posting(&self, path: &str) -> RequestBuilder {
        self.client.post(format!("{}{path}", self.url))
    }

    pub async fn get(&self, path: &str) -> Reply {
        Reply::to(self.getting(path)).await
    }

    pub async fn post(&self, path: &str, body: &impl Serialize) -> Reply {
        Reply::to(self.posting(path).json(body)).await
    }

    pub async fn account(&self, address: Address) -> fastset_models::Account {
        self.get(&format!("/v1/accounts/{address}")).await.ok()
    }

    pub async fn balance(&self, number: u8) -> u128 {
        self.account(address(number)).await.balance
    }

    pub fn sign_at(&self, sender: u8, nonce: u64, claims: &str) -> Submission {
        let (network, claims) = (self.network.id(), claims.to_owned());
        Message { network, account: address(sender), nonce, time: now_ms(), claims }.sign(&key(sender))
    }

    pub async fn sign(&self, sender: u8, claims: &str) -> Submission {
        self.sign_at(sender, self.account(address(sender)).await.nonce, claims)
    }

    pub async fn submit(&self, submission: &Submission) -> Reply {
        self.post(&format!("/v1/messages?{PATIENT}"), submission).await
    }

    pub async fn settle(&self, sender: u8, claims: &str) -> Receipt {
        self.submit(&self.sign(sender, claims).await).await.receipt(Status::Settled)
    }

    pub async fn cosign(&self, id: Digest, verifier: u8) -> Reply {
        self.post(&format!("/v1/messages/{id}/verifications?{PATIENT}"), &Verification::sign(&id, &key(verifier))).await
    }

    pub async fn lane(&self, owner: u8) -> LaneStatus {
        self.get(&format!("/v1/accounts/{}/lane", address(owner))).await.ok()
    }

    pub async fn status(&self, id: Digest) -> Status {
        self.get(&format!("/v1/messages/{id}")).await.ok::<Receipt>().status
    }

    pub async fn await_settled(&self, id: Digest) {
        assert_eq!(self.get(&format!("/v1/messages/{id}?{PATIENT}")).await.ok::<Receipt>().status, Status::Settled);
    }

    /// Every item of a list, read two at a time.
    pub async fn list<T: DeserializeOwned>(&self, path: &str) -> Vec<T> {
        let (mut items, mut cursor) = (Vec::new(), None::<String>);
        loop {
            let request = self.getting(path).query(&[("limit", Some("2")), ("cursor", cursor.as_deref())]);
            let page: fastset_models::Page<T> = Reply::to(request).await.ok();
            items.extend(page.items);
            cursor = page.next;
            if cursor.is_none() {
                return items;
            }
        }
    }

    pub async fn ids(&self, path: &str) -> Vec<Digest> {
        self.list::<Receipt>(path).await.iter().map(|receipt| receipt.id).collect()
    }
}

fn serve(api: &Api, limits: ServerLimits, stop: &CancellationToken) -> String {
    let server = Server::bind("127.0.0.1:0".parse().unwrap()).unwrap().with_limits(limits);
    let url = server.url();
    tokio::spawn(server.serve(api.router(axum::Router::new().fallback(async || "a page")), stop.clone()));
    url
}

pub fn pay(to: u8, amount: u128) -> String {
    format!("transfer({}, {amount})", address(to))
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    pub async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Self { status, headers, text: response.text().await.unwrap() }
    }

    #[track_caller]
    pub fn ok<T: DeserializeOwned>(&self) -> T {
        assert_eq!(self.status, 200, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        self.ok()
    }

    /// The answer to sending something.
    #[track_caller]
    pub fn receipt(&self, status: Status) -> Receipt {
        assert_eq!(self.status, if status == Status::Settled { 200 } else { 202 }, "{}", self.text);
        let receipt: Receipt = serde_json::from_str(&self.text).unwrap();
        assert_eq!(receipt.status, status, "{}", self.text);
        receipt
    }

    #[track_caller]
    pub fn problem(&self, code: Code) -> Problem {
        assert_eq!(self.status, code.status(), "{}", self.text);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(self.headers.contains_key("retry-after"), matches!(self.status, 429 | 503));
        let problem: Problem = serde_json::from_str(&self.text).unwrap();
        assert_eq!(problem.code, code, "{}", self.text);
        problem
    }
}
