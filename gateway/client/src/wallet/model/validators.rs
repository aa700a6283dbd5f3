//! Real validator cores, and a record of every vote that they give the one lane.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use fastset_protocol::{
    Allocation, Certificate, Close, Digest, Genesis, Network, Report, ReportedVote, SecretKey, SignedRoot, Submission,
    Vote, merkle,
};
use fastset_validator::{Answer, Core, Lane, Limits, Reply, Request, Taken, Work, store::MemoryStore};

use super::owner;

pub struct Validators {
    pub network: Network,
    cores: Vec<Core>,
    /// The votes so far for each message in each round.
    tallies: BTreeMap<(Digest, u32), Certificate>,
    /// The certificates that have been made public, by nonce.
    pub settled: Vec<Certificate>,
}

pub fn key(index: usize) -> SecretKey {
    SecretKey::from_seed([10 + index as u8; 32])
}

pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

impl Validators {
    pub fn new(size: usize) -> Self {
        let funds = Allocation { address: owner().address(), amount: 1 << 60 };
        let network = Network::new(Genesis::new((0..size).map(|index| key(index).address()), vec![funds])).unwrap();
        let open = |index| Core::open(Arc::new(MemoryStore::default()), network.clone(), key(index), Limits::default());
        let cores = (0..size).map(|index| open(index).unwrap()).collect();
        Self { network, cores, tallies: BTreeMap::new(), settled: Vec::new() }
    }

    pub fn size(&self) -> usize {
        self.cores.len()
    }

    pub fn nonce(&self) -> u64 {
        self.settled.len() as u64
    }

    fn ask(&mut self, index: usize, request: Request) -> Reply {
        self.cores[index].handle(&[request], now_ms()).unwrap().remove(0)
    }

    /// Shows a validator a message, and tells whether it voted for it.
    pub fn offer(&mut self, index: usize, submission: &Submission) -> bool {
        let work = Work { proposals: vec![Arc::new(submission.clone().into())], ..Work::default() };
        let Reply::Work(done) = self.ask(index, Request::Work(work)) else { panic!("work gets another reply") };
        let Answer::Vote(ballot) = &done.proposals[0] else { return false };
        let Submission { message, signature, .. } = submission.clone();
        let round = submission.round();
        let place = (message.id(), round);
        let tally = self.tallies.entry(place).or_insert(Certificate { message, signature, round, votes: Vec::new() });
        let vote = ballot.to_vote();
        if tally.votes.iter().all(|known| known.validator != vote.validator) {
            tally.votes.push(vote);
        }
        true
    }

    /// Every certificate that the votes so far can make, whether or not anyone has made it.
    pub fn certified(&self) -> impl Iterator<Item = &Certificate> {
        self.tallies.values().filter(|tally| tally.votes.len() >= self.network.committee().quorum())
    }

    /// Gives every validator the certificate of the next nonce, if there is one.
    pub fn settle(&mut self) {
        let Some(certificate) = self.certified().find(|it| it.message.nonce == self.nonce()).cloned() else { return };
        for index in 0..self.size() {
            let work = Work { certificates: vec![Arc::new(certificate.clone().into())], ..Work::default() };
            let reply = self.ask(index, Request::Work(work));
            assert!(matches!(reply, Reply::Work(done) if done.certificates == [Taken::Held]));
        }
        self.settled.push(certificate);
    }

    pub fn lane(&mut self, index: usize) -> Lane {
        let Reply::Lane(lane) = self.ask(index, Request::Lane(owner().address())) else { panic!("no lane") };
        lane
    }

    /// A validator's new report. The older ones that it keeps are left out, as a gateway is free to.
    pub fn close(&mut self, index: usize, close: Close) -> Option<Report> {
        match self.ask(index, Request::Close(close)) {
            Reply::Closed { report, .. } => Some(*report),
            _ => None,
        }
    }

    /// The report of a faulty validator, which says that it voted for `id` in every round.
    pub fn false_report(&self, index: usize, close: &Close, id: Digest) -> Report {
        let network = self.network.id();
        let vote_in = |round| {
            let SignedRoot { validator, signature, .. } =
                SignedRoot::sign(&network, merkle::leaf(&id, round), 0, &key(index));
            ReportedVote { round, id, vote: Vote { validator, height: 0, index: 0, size: 1, path: vec![], signature } }
        };
        Report::sign(&network, close, (0..=close.round).map(vote_in).collect(), &key(index))
    }
}
