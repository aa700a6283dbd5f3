//! A gateway for one lane, with four honest validators behind it, that lies as it is told to.

use std::{
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use axum::{
    extract::State,
    http::{StatusCode, Uri},
};
use fastset_client::{
    Client,
    models::{Code, Problem, Receipt, SimulationRequest, Status},
    protocol::*,
    wallet::{Error, Lane, Order, Outcome, Wallet},
};
use serde_json::{Value, from_str, json};

use crate::{key, serve};

/// What the gateway does with a submission.
#[derive(Clone, Copy, Debug)]
pub enum Manner {
    Honest,
    /// It gets this many votes, and is answered with this status.
    Says(Status, usize),
    /// It gets this many votes, and is answered with this refusal.
    Refuses(Code, usize),
    /// It is called settled, with the certificate of the message before it.
    Substitutes,
    /// It is called settled, with two votes.
    Forges,
}

pub struct World {
    pub network: Network,
    pub manner: Manner,
    pub told_nonce: Option<u64>,
    pub told_round: Option<u32>,
    pub reporters: usize,
    pub shows_lane: bool,
    /// Whether the rivals of a recovery come with their text.
    pub shows_texts: bool,
    /// How many validators are said not to answer for the lane.
    pub silent: u8,
    /// What a simulation is answered with, in place of the message given.
    pub simulated_claims: Option<String>,
    pub certificates: Vec<Certificate>,
    pub received: Vec<Submission>,
    /// Faults of the wallet's.
    faults: Vec<String>,
    /// The validator, round and message of each vote for the next nonce.
    votes: Vec<(u8, u32, Message)>,
    closed: Option<u32>,
    folder: PathBuf,
}

pub fn network(name: &str) -> Network {
    let mut genesis = Genesis::new((10..14).map(|byte| key(byte).address()), vec![]);
    genesis.name = name.into();
    Network::new(genesis).unwrap()
}

impl World {
    fn new(network: Network, folder: PathBuf) -> Self {
        Self {
            network,
            manner: Manner::Honest,
            told_nonce: None,
            told_round: None,
            reporters: 4,
            shows_lane: true,
            shows_texts: true,
            silent: 0,
            simulated_claims: None,
            certificates: vec![],
            received: vec![],
            faults: vec![],
            votes: vec![],
            closed: None,
            folder,
        }
    }

    pub fn wipe(&mut self, network: Network) {
        *self = Self::new(network, self.folder.clone());
    }

    pub fn settled(&self) -> Vec<&str> {
        self.certificates.iter().map(|certificate| certificate.message.claims.as_str()).collect()
    }

    /// A message for the next nonce, as another copy of the key would make it.
    pub fn message(&self, claims: &str) -> Message {
        Message {
            network: self.network.id(),
            account: key(1).address(),
            nonce: self.nonce(),
            time: 0,
            claims: claims.into(),
        }
    }

    pub fn cast(&mut self, validators: std::ops::Range<u8>, round: u32, message: &Message) {
        for validator in validators.filter(|_| self.closed < Some(round)).collect::<Vec<_>>() {
            if message.nonce == self.nonce() && !self.votes.iter().any(|vote| vote.0 == validator && vote.1 >= round) {
                self.votes.push((validator, round, message.clone()));
            }
        }
        let voters = self.votes.iter().filter(|vote| (vote.1, &vote.2) == (round, message)).map(|vote| vote.0);
        let certificate = self.certificate(voters, round, message);
        if certificate.votes.len() >= 3 {
            self.certificates.push(certificate);
            (self.votes, self.closed) = (vec![], None);
        }
    }

    fn nonce(&self) -> u64 {
        self.certificates.len() as u64
    }

    fn vote(&self, validator: u8, round: u32, message: &Message) -> Vote {
        let signed = SignedRoot::sign(&self.network.id(), merkle::leaf(&message.id(), round), 0, &key(10 + validator));
        Vote { validator: signed.validator, height: 0, index: 0, size: 1, path: vec![], signature: signed.signature }
    }

    fn certificate(&self, voters: impl Iterator<Item = u8>, round: u32, message: &Message) -> Certificate {
        let votes = voters.map(|validator| self.vote(validator, round, message)).collect();
        Certificate { message: message.clone(), signature: Signature([0; 64]), round, votes }
    }

    fn answer(&mut self, path: &[&str], body: &str) -> Result<Value, Code> {
        let (account, nonce) = (key(1).address(), self.told_nonce.unwrap_or(self.nonce()));
        Ok(match path {
            ["genesis"] => json!(self.network.genesis()),
            ["network"] => json!({
                "id": self.network.id(), "name": "", "validators": [], "faults": 1, "quorum": 3, "policy": "proved",
                "fees": Fees::NONE, "time_window": self.network.genesis().time_window, "supply": "0", "time": "0",
                "development": true, "awaiting_limit_ms": "0",
            }),
            ["accounts", _] => json!({"address": account, "kind": "user", "balance": "0", "nonce": nonce.to_string()}),
            ["accounts", _, "certificates", at] => {
                json!(self.certificates.get(at.parse::<usize>().unwrap()).ok_or(Code::NotFound)?)
            }
            ["accounts", _, "lane"] => json!({
                "account": account, "nonce": nonce.to_string(), "advice": "",
                "silent": Vec::from_iter((0..self.silent).map(|validator| key(10 + validator).address())),
                "rivals": Vec::from_iter(self.votes.iter().filter(|_| self.shows_lane).map(|(_, round, message)| {
                    json!({"id": message.id(), "round": round, "voters": []})
                })),
                "state": if self.shows_lane && !self.votes.is_empty() { "locked" } else { "free" },
                "round": self.told_round.or(self.votes.iter().map(|vote| vote.1).max()).unwrap_or(0),
            }),
            ["pending"] => json!({"items": []}),
            ["simulations"] => self.simulate(from_str(body).unwrap())?,
            ["messages"] => json!(self.submit(from_str(body).unwrap())?),
            ["messages", id] => json!(self.receipt(id.parse().unwrap(), self.manner)?),
            ["certificates"] => json!(Receipt::new(Digest([0; 32]), Status::Certified)),
            ["recoveries"] => self.close(from_str(body).unwrap())?,
            _ => return Err(Code::NotFound),
        })
    }

    fn simulate(&self, request: SimulationRequest) -> Result<Value, Code> {
        if request.claims == "false" {
            return Err(Code::InvalidClaim);
        }
        let claims = self.simulated_claims.as_ref().unwrap_or(&request.claims);
        let message = Message { nonce: request.nonce.unwrap(), time: request.time.unwrap(), ..self.message(claims) };
        let missing = claims.starts_with("verify").then(|| json!({"signers": [], "quorum": 1, "signed": 0}));
        Ok(json!({
            "id": message.id(), "message": message, "signer": request.account, "fee": "0", "effects": [],
            "created": [], "missing": Vec::from_iter(missing), "reads_time": false,
        }))
    }

    fn submit(&mut self, submission: Submission) -> Result<Receipt, Code> {
        self.police(&submission);
        let (message, round) = (submission.message.clone(), round_of(&submission));
        self.received.push(submission);
        let settled = |certificate| Receipt { certificate, ..Receipt::new(message.id(), Status::Settled) };
        let (voters, manner) = match self.manner {
            Manner::Substitutes => return Ok(settled(self.certificates.last().cloned())),
            Manner::Forges => return Ok(settled(Some(self.certificate(0..2, round, &message)))),
            Manner::Honest if message.claims.starts_with("verify") => (0, Manner::Says(Status::AwaitingVerifiers, 0)),
            Manner::Honest => (4, self.manner),
            Manner::Says(_, voters) | Manner::Refuses(_, voters) => (voters as u8, self.manner),
        };
        self.cast(0..voters, round, &message);
        match self.receipt(message.id(), manner) {
            Err(Code::NotFound) if message.nonce == self.nonce() => Ok(Receipt::new(message.id(), Status::Stalled)),
            Err(Code::NotFound) => Err(Code::WrongNonce),
            receipt => receipt,
        }
    }

    fn receipt(&self, id: Digest, manner: Manner) -> Result<Receipt, Code> {
        let certificate = self.certificates.iter().find(|certificate| certificate.message.id() == id).cloned();
        match manner {
            Manner::Says(status, _) => Ok(Receipt::new(id, status)),
            Manner::Refuses(code, _) => Err(code),
            _ if certificate.is_none() => Err(Code::NotFound),
            _ => Ok(Receipt { certificate, ..Receipt::new(id, Status::Settled) }),
        }
    }

    /// Checks the wallet's rules on everything that it sends.
    fn police(&mut self, submission: &Submission) {
        let Submission { message, retry, .. } = submission;
        let lanes = self.folder.join("networks").join(self.network.id().to_string()).join("lanes");
        let file = std::fs::read_to_string(lanes.join(format!("{}.json", message.account))).unwrap_or_default();
        let place = |it: &Submission| (it.message.nonce, round_of(it));
        let is_rival = |other: &Submission| place(other) == place(submission) && other.message != *message;
        let choice = |retry: &Retry| Choice::from_reports(self.network.committee(), &retry.reports, retry.round - 1);
        let faults = [
            (!file.contains(&submission.signature.to_string()), "sent before it was saved"),
            (self.received.iter().any(is_rival), "a rival"),
            (message.nonce > self.nonce(), "signed for a later nonce"),
            (retry.as_ref().is_some_and(|retry| !choice(retry).allows(&message.id())), "an unsafe retry"),
        ];
        self.faults.extend(faults.iter().filter(|fault| fault.0).map(|fault| format!("{}: {message:?}", fault.1)));
    }

    fn close(&mut self, close: Close) -> Result<Value, Code> {
        if close.nonce != self.nonce() {
            return Err(Code::WrongNonce);
        }
        self.closed = self.closed.max(Some(close.round));
        let report = |validator: u8| {
            let own = self.votes.iter().filter(|vote| vote.0 == validator && vote.1 <= close.round);
            let listed = |(_, round, message): &(u8, u32, Message)| ReportedVote {
                round: *round,
                id: message.id(),
                vote: self.vote(validator, *round, message),
            };
            Report::sign(&self.network.id(), &close, own.map(listed).collect(), &key(10 + validator))
        };
        let mut reports: Vec<_> = (0..self.reporters as u8).map(report).collect();
        // Neither a repeated report nor a forged one may count, and nor may the gateway's own verdict.
        reports.extend(reports.first().cloned());
        reports.push(Report {
            validator: key(13).address(),
            ..Report::sign(&self.network.id(), &close, vec![], &key(99))
        });
        let rival = |(_, _, message): &(u8, u32, Message)| json!({"id": message.id(), "round": 0, "message": self.shows_texts.then_some(message), "voters": []});
        let rivals: Vec<_> = self.votes.iter().map(rival).collect();
        Ok(json!({"choice": "any", "advice": "", "round": 9, "reports": reports, "candidates": [], "rivals": rivals}))
    }
}

fn round_of(submission: &Submission) -> u32 {
    submission.retry.as_ref().map_or(0, |retry| retry.round)
}

/// A wallet and its gateway. The wallet is opened afresh for each step, as by a new process.
pub struct Setup {
    world: Arc<Mutex<World>>,
    pub client: Client,
    pub folder: tempfile::TempDir,
}

impl Setup {
    pub async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let world = Arc::new(Mutex::new(World::new(network("first"), folder.path().into())));
        let answer = async |State(world): State<Arc<Mutex<World>>>, uri: Uri, body: String| {
            let path: Vec<_> = uri.path().split('/').skip(2).collect();
            match world.lock().unwrap().answer(&path, &body) {
                Ok(answer) => (StatusCode::OK, answer.to_string()),
                Err(code) => {
                    (StatusCode::from_u16(code.status()).unwrap(), json!(Problem::new(code, "no")).to_string())
                }
            }
        };
        let url = serve(axum::Router::new().fallback(answer).with_state(world.clone())).await;
        Self { world, client: Client::new(&url).unwrap(), folder }
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    pub fn wallet(&self) -> Wallet {
        Wallet::open(self.folder.path()).unwrap()
    }

    /// The wallet's folder for this network.
    pub fn network_folder(&self) -> PathBuf {
        self.folder.path().join("networks").join(self.world().network.id().to_string())
    }

    pub fn lane_path(&self) -> PathBuf {
        self.network_folder().join(format!("lanes/{}.json", key(1).address()))
    }

    pub async fn lane(&self) -> Lane {
        self.wallet().connect(self.client.clone()).await.unwrap().lane(key(1).address(), key(1)).await.unwrap()
    }

    pub async fn send(&self, manner: Manner, claims: &str) -> Result<Outcome, Error> {
        self.world().manner = manner;
        self.lane().await.send(&order(claims)).await
    }

    /// The status of a send, or the word of its error.
    pub async fn said(&self, manner: Manner, claims: &str) -> &'static str {
        self.send(manner, claims).await.map_or_else(|error| error.word(), |outcome| outcome.receipt.status.as_str())
    }
}

impl Drop for Setup {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.world().faults, [""; 0]);
        }
    }
}

pub fn order(claims: &str) -> Order {
    let mut order = Order::new(claims);
    order.wait = Duration::ZERO;
    order
}

pub fn keyed(key: &str, claims: &str) -> Order {
    let mut order = order(claims);
    order.key = Some(key.parse().unwrap());
    order
}
