//! The body of the fuzz target for `/v1/exchange`.

use std::sync::{Arc, LazyLock};

use fastset_protocol::{Allocation, Genesis, Message, Network, SecretKey};
use fastset_validator::{Answer, Certified, Core, Limits, Proposal, Reply, Request, Work, store::MemoryStore};

use crate::reshape;

const VALIDATORS: u8 = 4;
const SENDERS: u8 = 7;
const MOST_REQUESTS: usize = 8;

/// A network in which one batch of votes from each of three validators certifies all the messages.
struct Scene {
    network: Network,
    certificates: Vec<Arc<Certified>>,
    /// The store of one of the voters.
    voter_store: MemoryStore,
}

static SCENE: LazyLock<Scene> = LazyLock::new(Scene::new);

fn key(number: u8) -> SecretKey {
    SecretKey::from_seed([number; 32])
}

fn open(network: &Network, validator: u8, store: Arc<MemoryStore>) -> Core {
    let mut limits = Limits::default();
    limits.cached_accounts = 0;
    Core::open(store, network.clone(), key(validator), limits).expect("the store opens")
}

fn ask(core: &mut Core, request: Request) -> Reply {
    core.handle(&[request], 0).expect("no request stops a validator").remove(0)
}

impl Scene {
    fn new() -> Self {
        let senders = || (0..SENDERS).map(|sender| key(VALIDATORS + sender));
        let balances = senders().map(|sender| Allocation { address: sender.address(), amount: 10 }).collect();
        let genesis = Genesis::new((0..VALIDATORS).map(|validator| key(validator).address()), balances);
        let network = Network::new(genesis).expect("four validators make a committee");
        let propose = |sender: SecretKey| {
            let claims = format!("transfer({}, 1)", key(0).address());
            let message = Message { network: network.id(), account: sender.address(), nonce: 0, time: 0, claims };
            Arc::new(Proposal::from(message.sign(&sender)))
        };
        let proposals: Vec<_> = senders().map(propose).collect();
        let unsigned =
            |proposal: &Arc<Proposal>| Certified { signed: proposal.signed.clone(), round: 0, ballots: <_>::default() };
        let mut certificates: Vec<_> = proposals.iter().map(unsigned).collect();
        let mut store = Arc::default();
        for validator in 1..VALIDATORS {
            store = Arc::default();
            let work = Work { proposals: proposals.clone(), ..Work::default() };
            let Reply::Work(done) = ask(&mut open(&network, validator, Arc::clone(&store)), Request::Work(work)) else {
                panic!("work gets another reply")
            };
            for (certified, answer) in certificates.iter_mut().zip(done.proposals) {
                let Answer::Vote(ballot) = answer else { panic!("a payment gets no vote") };
                certified.ballots.push(ballot);
            }
        }
        let certificates = certificates.into_iter().map(Arc::new).collect();
        Self { network, certificates, voter_store: MemoryStore::clone(&store) }
    }
}

/// Shows a validator reshaped and garbled requests, as the input chooses, and then the true certificates.
///
/// # Panics
///
/// If the validator stops or halts, or then lacks a stored certificate that holds for an outside checker.
pub fn fuzz_exchange(input: &[u8]) {
    let Scene { network, certificates, voter_store } = &*SCENE;
    let mut bytes = input.iter();
    let mut choose = |count: usize| bytes.next().map_or(0, |&byte| usize::from(byte)) % count;
    let (validator, store) =
        if choose(2) == 0 { (0, MemoryStore::default()) } else { (VALIDATORS - 1, voter_store.clone()) };
    let store = Arc::new(store);
    let mut core = open(network, validator, store.clone());
    let whole = || Request::Work(Work { certificates: certificates.clone(), ..Work::default() });
    let encoded = whole().encode();

    let mut requests = Vec::from_iter(Request::decode(input));
    for _ in 0..choose(MOST_REQUESTS) {
        let mut reshaped = reshape::request(&encoded, &mut choose).expect("the request has certificates");
        for _ in 0..choose(2) * choose(4) {
            let place = (choose(256) * 256 + choose(256)) % reshaped.len();
            reshaped[place] = choose(256) as u8;
        }
        requests.extend(Request::decode(&reshaped));
    }
    for request in requests.into_iter().chain([whole()]) {
        Reply::decode(&ask(&mut core, request).encode()).expect("a reply can be decoded");
    }

    let core = open(network, validator, store);
    assert!(!core.status().halted);
    for position in 0..SENDERS.into() {
        let stored = core.ledger().certificate(position).expect("a certificate can be read");
        network.committee().check(&stored.expect("each message has settled")).expect("a stored certificate holds");
    }
}
