//! Validator cores in one thread, with the test as their only network.

use std::sync::Arc;

use fastset_protocol::{Address, Allocation, Genesis, Message, Network, SecretKey};
use fastset_validator::{
    store::{MemoryStore, Rows, Table},
    *,
};

pub const NOW_MS: u64 = 1_800_000_000_000;
pub const USERS: usize = 5;
pub const FUNDS: u128 = 100;

pub fn user(index: usize) -> SecretKey {
    SecretKey::from_seed([100 + index as u8; 32])
}

pub fn validator_key(index: usize) -> SecretKey {
    SecretKey::from_seed([1 + index as u8; 32])
}

pub fn genesis(size: usize) -> Genesis {
    let balances = (0..USERS).map(|index| Allocation { address: user(index).address(), amount: FUNDS });
    Genesis::new((0..size).map(|index| validator_key(index).address()), balances.collect())
}

pub fn pay(to: usize, amount: u128) -> String {
    format!("transfer({}, {amount})", user(to).address())
}

pub struct Net {
    pub network: Network,
    pub limits: Limits,
    pub stores: Vec<Arc<MemoryStore>>,
    pub cores: Vec<Core>,
    pub now_ms: u64,
}

impl Net {
    pub fn new(genesis: Genesis) -> Self {
        Self::with_limits(genesis, Limits::default())
    }

    pub fn with_limits(genesis: Genesis, limits: Limits) -> Self {
        let stores = genesis.validators.iter().map(|_| Arc::default()).collect();
        let mut net = Self { network: Network::new(genesis).unwrap(), limits, stores, cores: vec![], now_ms: NOW_MS };
        net.cores = (0..net.stores.len()).map(|index| net.open(index)).collect();
        net
    }

    fn open(&self, index: usize) -> Core {
        Core::open(self.stores[index].clone(), self.network.clone(), validator_key(index), self.limits).unwrap()
    }

    pub fn restart(&mut self, index: usize) {
        self.cores[index] = self.open(index);
    }

    pub fn propose(&self, sender: usize, nonce: u64, claims: String) -> Proposal {
        let message =
            Message { network: self.network.id(), account: user(sender).address(), nonce, time: NOW_MS, claims };
        message.sign(&user(sender)).into()
    }

    pub fn ask(&mut self, index: usize, request: Request) -> Reply {
        self.cores[index].handle(&[request], self.now_ms).unwrap().remove(0)
    }

    pub fn work(&mut self, index: usize, work: Work) -> Done {
        let Reply::Work(done) = self.ask(index, Request::Work(work)) else { panic!("work gets another reply") };
        done
    }

    pub fn answer(&mut self, index: usize, proposal: &Proposal) -> Answer {
        self.work(index, Work { proposals: vec![Arc::new(proposal.clone())], ..Work::default() }).proposals.remove(0)
    }

    pub fn vote(&mut self, index: usize, proposal: &Proposal) -> Option<Ballot> {
        if let Answer::Vote(ballot) = self.answer(index, proposal) { Some(ballot) } else { None }
    }

    pub fn refusal(&mut self, index: usize, proposal: &Proposal) -> Code {
        match self.answer(index, proposal) {
            Answer::Refused(refusal) => refusal.code,
            other => panic!("expected a refusal, got {other:?}"),
        }
    }

    /// The certificate that these validators' votes make, if they make one.
    pub fn certify(&mut self, voters: impl IntoIterator<Item = usize>, proposal: &Proposal) -> Option<Arc<Certified>> {
        let ballots = voters.into_iter().filter_map(|index| self.vote(index, proposal)).collect();
        let certified = Certified { signed: proposal.signed.clone(), round: proposal.round(), ballots };
        Arc::new(certified).checked(self.network.committee()).ok()
    }

    pub fn deliver(&mut self, index: usize, certified: &Arc<Certified>) -> Taken {
        self.work(index, Work { certificates: vec![certified.clone()], ..Work::default() }).certificates[0]
    }

    /// Certifies a message at these validators, and settles it there.
    pub fn settle(&mut self, at: std::ops::Range<usize>, sender: usize, nonce: u64, claims: String) -> Arc<Certified> {
        let certified = self.certify(at.clone(), &self.propose(sender, nonce, claims)).expect("a quorum votes");
        at.for_each(|index| assert_eq!(self.deliver(index, &certified), Taken::Held));
        certified
    }

    /// Lets one validator pull its peers' logs for a while.
    pub fn catch_up(&mut self, index: usize) {
        for _ in 0..20 {
            self.now_ms += 300;
            self.pull(index);
        }
    }

    /// Carries out the requests to its peers that one validator has due.
    pub fn pull(&mut self, index: usize) {
        for (peer, request) in self.cores[index].poll_peers(self.now_ms).unwrap() {
            let reply = self.ask(peer, request);
            self.cores[index].peer_replied(peer, Some(reply), self.now_ms).unwrap();
        }
    }

    pub fn account(&self, index: usize, address: Address) -> Account {
        self.cores[index].ledger().account(&address).unwrap()
    }

    pub fn height(&self, index: usize) -> u64 {
        self.cores[index].status().height
    }

    pub fn state(&self, index: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut rows = Vec::new();
        for table in [Table::Accounts, Table::State] {
            let mut keep = |key: &[u8], value: &[u8]| {
                rows.push((key.to_vec(), value.to_vec()));
                Ok(true)
            };
            self.stores[index].scan(table, &[], &mut keep).unwrap();
        }
        rows
    }
}
