//! Real validators whose links can be cut, hung, narrowed or made to lie.

use std::{sync::Arc, time::Duration};

use fastset_protocol::{Allocation, Genesis, Message, Network, SecretKey, Submission};
use fastset_proxy::*;
use fastset_validator::{Answer, BoxFuture, Link, LinkError, Reply, Request, SnapshotRow, Validator, Work};
use parking_lot::Mutex;
use tempfile::TempDir;

pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Honest,
    Dead,
    Hung,
    /// Gives each vote's place in its batch wrongly.
    Lying,
    /// Votes, and takes no certificate.
    Forgetful,
    /// Lists its log, and gives no certificate from it.
    Stingy,
    /// Stands behind a reverse proxy that refuses a request of more bytes than this.
    Narrow(usize),
    /// The same, but the failure does not tell its cause.
    Choked(usize),
    /// Answers all but work.
    Idle,
    /// Reports its votes, and shows none of their messages.
    Secretive,
    /// Changes a row of each piece of a snapshot, and a leaf of each proof.
    Forging,
    /// Gives no certificate, and hangs when asked for a piece from this row on.
    StuckAtRow(u64),
}

pub struct Wire(pub Validator, Mutex<Mood>);

impl Link for Wire {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        let mood = *self.1.lock();
        Box::pin(async move {
            match (mood, &request) {
                (Mood::Dead, _) | (Mood::Stingy | Mood::StuckAtRow(_), Request::Fetch(_)) => {
                    return Err(LinkError::Stopped);
                }
                (Mood::Idle, Request::Work(_)) => return Err(LinkError::Stopped),
                (Mood::Choked(limit), _) if request.encode().len() > limit => return Err(LinkError::TimedOut),
                (Mood::Narrow(limit), _) if request.encode().len() > limit => {
                    return Err(LinkError::TooLarge(request.encode().len()));
                }
                (Mood::StuckAtRow(row), &Request::Piece { first, .. }) if first >= row => {
                    return std::future::pending().await;
                }
                (Mood::Hung, _) => return std::future::pending().await,
                (Mood::Forgetful, Request::Work(work)) if !work.certificates.is_empty() => {
                    return Err(LinkError::Stopped);
                }
                _ => {}
            }
            let mut reply = self.0.call(request).await?;
            if let (Mood::Lying, Reply::Work(done)) = (mood, &mut reply) {
                for answer in &mut done.proposals {
                    if let Answer::Vote(ballot) = answer {
                        *ballot = fastset_protocol::Vote { height: u64::MAX, ..ballot.to_vote() }.into();
                    }
                }
            }
            if let (Mood::Secretive, Reply::Closed { lane, .. }) = (mood, &mut reply) {
                lane.pending.clear();
            }
            match (mood, &mut reply) {
                (Mood::Forging, Reply::Piece(piece)) => piece.rows[0] = SnapshotRow::of_setl(b"key", b"value"),
                (Mood::Forging, Reply::Proof(proof)) => proof.index ^= 1,
                _ => {}
            }
            Ok(reply)
        })
    }
}

pub struct Cluster {
    pub network: Network,
    pub wires: Vec<Arc<Wire>>,
    folder: TempDir,
}

pub fn user(index: u8) -> SecretKey {
    SecretKey::from_seed([100 + index; 32])
}

impl Cluster {
    /// The validators do not follow each other, so whatever they learn comes through the proxy.
    pub fn new(size: u8) -> Self {
        Self::with(size, Vec::new(), Limits::default())
    }

    /// The same with more balances in genesis, and with the validators' limits.
    pub fn with(size: u8, mut balances: Vec<Allocation>, limits: Limits) -> Self {
        let keys: Vec<_> = (1..=size).map(|index| SecretKey::from_seed([index; 32])).collect();
        balances.extend((0..8).map(|index| Allocation { address: user(index).address(), amount: 100 }));
        let network = Network::new(Genesis::new(keys.iter().map(SecretKey::address), balances)).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let start = |key: SecretKey| {
            let validator =
                Validator::start(&folder.path().join(key.address().to_string()), network.clone(), key, limits);
            Arc::new(Wire(validator.unwrap(), Mutex::new(Mood::Honest)))
        };
        Self { wires: keys.into_iter().map(start).collect(), network, folder }
    }

    /// Has the validators follow each other. The test must then shut them down.
    pub fn follow(&self) {
        let peers: Vec<_> = self.wires.iter().map(|wire| Arc::new(wire.0.clone()) as Arc<dyn Link>).collect();
        self.wires.iter().for_each(|wire| wire.0.follow(peers.clone()));
    }

    pub fn proxy_with(&self, name: &str, limits: Limits) -> Proxy {
        let links = self.wires.iter().map(|wire| wire.clone() as Arc<dyn Link>).collect();
        Proxy::start(&self.folder.path().join(name), self.network.clone(), links, limits).unwrap()
    }

    pub fn proxy(&self, name: &str) -> Proxy {
        self.proxy_with(name, Limits::default())
    }

    pub fn set(&self, index: usize, mood: Mood) {
        *self.wires[index].1.lock() = mood;
    }

    pub fn payment(&self, from: u8, nonce: u64, to: u8, amount: u128) -> Submission {
        self.message(from, nonce, format!("transfer({}, {amount})", user(to).address()))
    }

    pub fn set_all(&self, mood: Mood) {
        (0..self.wires.len()).for_each(|index| self.set(index, mood));
    }

    pub fn message(&self, from: u8, nonce: u64, claims: String) -> Submission {
        Message { network: self.network.id(), account: user(from).address(), nonce, time: 0, claims }.sign(&user(from))
    }

    /// A message of about this many bytes, which does nothing.
    pub fn bulky(&self, from: u8, nonce: u64, bytes: usize) -> Submission {
        self.message(from, nonce, format!("// {}", "x".repeat(bytes)))
    }

    /// Gets votes behind the proxy's back.
    pub async fn lock(&self, voters: std::ops::Range<usize>, submission: &Submission) {
        for wire in &self.wires[voters] {
            let work = Work { proposals: vec![Arc::new(submission.clone().into())], ..Work::default() };
            wire.0.call(Request::Work(work)).await.unwrap();
        }
    }
}

pub async fn settle(proxy: &Proxy, submission: Submission) -> Progress {
    let progress = proxy.submit(submission, PATIENCE).await.unwrap();
    assert_eq!(progress.status, Status::Settled, "{progress:?}");
    assert_eq!(proxy.network().committee().check(&progress.certificate().unwrap()), Ok(progress.id));
    progress
}

pub async fn until(proxy: &Proxy, submission: &Submission, is_met: impl Fn(&Progress) -> bool) {
    let poll = async {
        while !is_met(
            &proxy.progress(submission.message.id(), Until::Settled, Duration::from_millis(20)).await.unwrap().unwrap(),
        ) {}
    };
    tokio::time::timeout(PATIENCE, poll).await.expect("the message gets there");
}

pub async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let poll = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.expect(what);
}
