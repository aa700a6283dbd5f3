//! A gateway that guards nothing: it passes on whatever it is sent, and answers as the weather has it.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    extract::State,
    http::{StatusCode, Uri},
};
use fastset_models::{
    Code, LaneState, LaneStatus, Problem, Receipt, Recovery, RecoveryChoice, Rival, SimulationRequest, Status,
};
use fastset_protocol::{Close, Digest, Message, ReportedVote, Submission};
use serde_json::{Value, from_str, json};

use super::{
    owner,
    validators::Validators,
    weather::{Look, Told, Weather},
};

/// A gateway that waits for a hung validator is slow to say what holds a lane.
const SLOW_LOOK: Duration = Duration::from_millis(600);

pub struct Gateway {
    pub validators: Validators,
    pub weather: Weather,
    /// All that was ever signed for the lane and sent, by the wallet or by another copy of its key.
    pub seen: Vec<Submission>,
    /// The nonce whose certificate was asked for last.
    asked_nonce: u64,
}

/// Serves on a free loopback port, and gives the URL.
pub async fn serve(gateway: Arc<Mutex<Gateway>>) -> String {
    let answer = async |State(gateway): State<Arc<Mutex<Gateway>>>, uri: Uri, body: String| {
        let path: Vec<_> = uri.path().split('/').skip(2).collect();
        if path.last() == Some(&"lane") && gateway.lock().unwrap().weather.look == Look::Slow {
            tokio::time::sleep(SLOW_LOOK).await;
        }
        match gateway.lock().unwrap().answer(&path, &body) {
            Ok(answer) => (StatusCode::OK, answer.to_string()),
            Err(code) => (StatusCode::from_u16(code.status()).unwrap(), json!(Problem::new(code, "no")).to_string()),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer).with_state(gateway)).into_future());
    url
}

impl Gateway {
    pub fn new(size: usize) -> Self {
        Self { validators: Validators::new(size), weather: Weather::default(), seen: Vec::new(), asked_nonce: 0 }
    }

    /// All that has been sent for the next nonce.
    pub fn open(&self) -> impl Iterator<Item = &Submission> {
        self.seen.iter().filter(|seen| seen.message.nonce == self.validators.nonce())
    }

    fn awake(&self) -> Vec<usize> {
        (0..self.validators.size()).filter(|index| !self.weather.hung.contains(index)).collect()
    }

    fn told_nonce(&self) -> u64 {
        self.weather.pretends_nonce.unwrap_or(self.validators.nonce())
    }

    fn has_pruned(&self, nonce: u64) -> bool {
        self.weather.history.has_pruned(nonce, self.validators.nonce())
    }

    /// The answer for an id that the gateway does not know, or no longer knows.
    fn unknown_id(&self) -> Code {
        let history = self.weather.history;
        if history.keeps.is_some() || history.calls_all_pruned { Code::Pruned } else { Code::NotFound }
    }

    fn answer(&mut self, path: &[&str], body: &str) -> Result<Value, Code> {
        let settled = &self.validators.settled[..self.told_nonce() as usize];
        let admitted = &settled[..settled.len().saturating_sub(self.weather.is_behind.into())];
        Ok(match path {
            ["genesis"] => json!(self.validators.network.genesis()),
            ["accounts", address] => {
                json!({"address": address, "kind": "user", "balance": "0", "nonce": admitted.len().to_string()})
            }
            ["accounts", _, "certificates", at] => {
                self.asked_nonce = at.parse().unwrap();
                if self.has_pruned(self.asked_nonce) {
                    return Err(Code::Pruned);
                }
                json!(admitted.get(self.asked_nonce as usize).ok_or(Code::NotFound)?)
            }
            ["accounts", _, "proof"] => {
                let sent = self.seen.last().map(|seen| seen.message.id());
                json!(self.weather.history.proof(&self.validators, self.asked_nonce, sent).ok_or(Code::NotFound)?)
            }
            ["accounts", _, "lane"] => json!(self.lane()?),
            ["pending"] => json!({"items": []}),
            ["simulations"] => self.simulate(from_str(body).unwrap())?,
            ["messages"] => json!(self.submit(from_str(body).unwrap())?),
            ["messages", id] => {
                let is_kept = |receipt: &Receipt| !self.has_pruned(receipt.certificate.as_ref().unwrap().message.nonce);
                json!(self.receipt(id.parse().unwrap()).filter(is_kept).ok_or(self.unknown_id())?)
            }
            ["certificates"] => json!(Receipt::new(Digest([0; 32]), Status::Certified)),
            ["recoveries"] => json!(self.close(from_str(body).unwrap())?),
            _ => return Err(Code::NotFound),
        })
    }

    fn simulate(&self, request: SimulationRequest) -> Result<Value, Code> {
        let SimulationRequest { account, claims, verifiers, .. } = request;
        let nonce = request.nonce.filter(|nonce| *nonce == self.told_nonce()).ok_or(Code::WrongNonce)?;
        let is_missing = claims.starts_with("verify") && verifiers.is_empty();
        let missing = Vec::from_iter(is_missing.then(|| json!({"signers": [], "quorum": 1, "signed": 0})));
        let message =
            Message { network: self.validators.network.id(), account, nonce, time: request.time.unwrap(), claims };
        Ok(json!({
            "id": message.id(), "message": message, "signer": account, "fee": "0", "effects": [], "created": [],
            "missing": missing, "reads_time": false,
        }))
    }

    fn submit(&mut self, submission: Submission) -> Result<Receipt, Code> {
        let id = submission.message.id();
        let is_pruned = self.has_pruned(submission.message.nonce);
        let mut is_refused = false;
        for index in self.awake().into_iter().take(self.weather.reach.unwrap_or(usize::MAX)) {
            is_refused |= !self.validators.offer(index, &submission);
        }
        if !self.weather.hides_certificate {
            self.validators.settle();
        }
        let lacks_verifiers = submission.message.claims.starts_with("verify") && submission.verifiers.is_empty();
        let truth = match self.receipt(id) {
            _ if is_pruned => Err(Code::Pruned),
            Some(receipt) => Ok(receipt),
            None if submission.message.nonce != self.validators.nonce() => Err(Code::WrongNonce),
            None if lacks_verifiers && submission.round() == 0 => Ok(Receipt::new(id, Status::AwaitingVerifiers)),
            None => Ok(Receipt::new(id, if is_refused { Status::Stalled } else { Status::Pending })),
        };
        self.seen.push(submission);
        match self.weather.submission {
            Told::Truth => truth,
            Told::Outage => Err(Code::Overloaded),
            Told::Refused => Err(Code::InsufficientFunds),
            Told::Pruned => Err(Code::Pruned),
            Told::Expired => Ok(Receipt::new(id, Status::Expired)),
            Told::Superseded => Ok(Receipt::new(id, Status::Superseded)),
            Told::Skipped => truth.map(|receipt| Receipt { status: Status::Skipped, ..receipt }),
        }
    }

    fn receipt(&self, id: Digest) -> Option<Receipt> {
        let certificate = self.validators.settled.iter().find(|certificate| certificate.message.id() == id)?;
        Some(Receipt { certificate: Some(certificate.clone()), ..Receipt::new(id, Status::Settled) })
    }

    fn lane(&mut self) -> Result<LaneStatus, Code> {
        if self.weather.look == Look::Outage {
            return Err(Code::Overloaded);
        }
        let lanes: Vec<_> = self.awake().into_iter().map(|index| self.validators.lane(index)).collect();
        let votes = lanes.iter().flat_map(|lane| &lane.pending).map(|pending| &pending.cast);
        let round = votes.clone().map(|vote| vote.round).chain(lanes.iter().filter_map(|lane| lane.closed)).max();
        let validators = self.validators.network.committee().validators();
        Ok(LaneStatus {
            account: owner().address(),
            nonce: self.told_nonce(),
            state: if round.is_some() { LaneState::Locked } else { LaneState::Free },
            advice: String::new(),
            rivals: self.rivals(votes),
            round: round.unwrap_or(0),
            silent: self.weather.hung.iter().map(|&index| validators[index]).collect(),
        })
    }

    fn close(&mut self, close: Close) -> Result<Recovery, Code> {
        let framed = self.open().next().map(|first| first.message.id()).filter(|_| self.weather.has_false_reporter);
        let mut reports = Vec::new();
        for index in self.awake() {
            reports.extend(match framed.filter(|_| index + 1 == self.validators.size()) {
                Some(id) => Some(self.validators.false_report(index, &close, id)),
                None => self.validators.close(index, close),
            });
        }
        if self.has_pruned(close.nonce) {
            return Err(Code::Pruned);
        }
        if self.weather.loses_reports {
            return Err(Code::Overloaded);
        }
        let rivals = self.rivals(reports.iter().flat_map(|report| &report.votes));
        let choice = RecoveryChoice::Any;
        Ok(Recovery { choice, advice: String::new(), round: close.round + 1, reports, candidates: vec![], rivals })
    }

    fn rivals<'a>(&self, votes: impl Iterator<Item = &'a ReportedVote>) -> Vec<Rival> {
        let mut rivals = BTreeMap::new();
        for ReportedVote { id, round, vote } in votes {
            let copies = self.seen.iter().filter(|seen| seen.message.id() == *id && !self.weather.lacks_texts);
            let message = copies.clone().next().map(|seen| seen.message.clone());
            let verifiers = copies.flat_map(|seen| seen.verifiers.clone()).collect();
            let rival = Rival { id: *id, round: *round, message, voters: Vec::new(), verifiers };
            rivals.entry(*id).or_insert(rival).voters.push(vote.validator);
        }
        rivals.into_values().collect()
    }
}
