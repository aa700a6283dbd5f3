//! Cores, messages and votes for tests that play one scene out by hand.

use std::sync::Arc;

use fastset_protocol::{Allocation, Digest, Fees, Genesis, Message, Network, SecretKey, merkle};
use fastset_validator::{
    Answer, Ballot, Certified, Code, Done, Limits, Proposal, Refusal, Reply, Request, Taken, VoteBatch, Work,
    store::MemoryStore,
};

pub fn key(number: usize) -> SecretKey {
    SecretKey::from_seed(Digest::of(&number.to_be_bytes()).0)
}

/// Validators and owners share the first keys.
pub fn network(validators: usize, owners: usize, fees: Fees) -> Network {
    let balances = (0..owners).map(|owner| Allocation { address: key(owner).address(), amount: 1000 }).collect();
    let mut genesis = Genesis::new((0..validators).map(|index| key(index).address()), balances);
    genesis.fees = fees;
    Network::new(genesis).unwrap()
}

pub fn proposal(network: &Network, owner: usize, nonce: u64) -> Arc<Proposal> {
    let (key, claims) = (key(owner), "claim(1)".into());
    Arc::new(Message { network: network.id(), account: key.address(), nonce, time: 0, claims }.sign(&key).into())
}

pub fn batch(network: &Network, validator: usize, proposals: &[Arc<Proposal>]) -> Arc<VoteBatch> {
    let leaves = proposals.iter().map(|proposal| merkle::leaf(&proposal.signed.id(), 0)).collect();
    VoteBatch::sign(&network.id(), leaves, 0, &key(validator)).unwrap()
}

pub fn certificates(proposals: &[Arc<Proposal>], batches: &[Arc<VoteBatch>]) -> Vec<Arc<Certified>> {
    let ballots = |index| batches.iter().map(|batch| Ballot::in_batch(batch.clone(), index).unwrap()).collect();
    let certify = |(one, index): (&Arc<Proposal>, u32)| Certified {
        signed: one.signed.clone(),
        round: 0,
        ballots: ballots(index),
    };
    proposals.iter().zip(0..).map(certify).map(Arc::new).collect()
}

pub fn validator(network: &Network) -> fastset_validator::Core {
    fastset_validator::Core::open(Arc::new(MemoryStore::default()), network.clone(), key(0), Limits::default()).unwrap()
}

pub fn gateway(network: &Network, limits: Limits) -> fastset_proxy::Core {
    fastset_proxy::Core::open(Arc::new(MemoryStore::default()), network.clone(), limits).unwrap()
}

/// Takes a turn, and another when a head start ends. Of the first `awake` validators, the first `voters` vote for what
/// they are sent and the rest refuse. It gives the votes, and how many proposals the last validator was sent.
pub fn half_sign(
    gateway: &mut fastset_proxy::Core,
    voters: usize,
    awake: usize,
    now_ms: u64,
) -> (Vec<Arc<VoteBatch>>, usize) {
    let (network, mut batches, mut sent_to_last) = (gateway.replica().network().clone(), Vec::new(), 0);
    let mut turn = gateway.turn(now_ms).unwrap();
    if let Some(wait_ms) = turn.due_in_ms {
        turn.requests.extend(gateway.turn(now_ms + wait_ms).unwrap().requests);
    }
    for (validator, channel, request) in turn.requests {
        let Request::Work(Work { proposals, .. }) = request else { continue };
        if validator >= awake {
            continue;
        }
        let signed = (validator < voters).then(|| batch(&network, validator, &proposals));
        let answer = |index| match &signed {
            Some(batch) => Answer::Vote(Ballot::in_batch(batch.clone(), index).unwrap()),
            None => Answer::Refused(Box::new(Refusal::new(Code::Conflict, "a rival"))),
        };
        let done = Done { proposals: (0..proposals.len() as u32).map(answer).collect(), ..Done::default() };
        gateway.replied(validator, channel, Some(Reply::Work(done)), now_ms).unwrap();
        batches.extend(signed);
        sent_to_last += if validator + 1 == network.committee().size() { proposals.len() } else { 0 };
    }
    (batches, sent_to_last)
}

/// Takes a turn, has every validator but `silent` answer at `answer_ms`, and gives the proposals that each was sent.
pub fn exchange(gateway: &mut fastset_proxy::Core, silent: Option<usize>, now_ms: u64, answer_ms: u64) -> [usize; 4] {
    let network = gateway.replica().network().clone();
    let mut sent = [0; 4];
    for (validator, channel, request) in gateway.turn(now_ms).unwrap().requests {
        let Request::Work(work) = &request else { continue };
        sent[validator] += work.proposals.len();
        if silent != Some(validator) {
            gateway.replied(validator, channel, Some(agree(&network, validator, request)), answer_ms).unwrap();
        }
    }
    sent
}

/// The reply of a validator that votes for everything and holds everything.
pub fn agree(network: &Network, validator: usize, request: Request) -> Reply {
    let Request::Work(work) = request else { panic!("{request:?} is not work") };
    let vote = |index| Ballot::in_batch(batch(network, validator, &work.proposals), index).unwrap();
    Reply::Work(Done {
        certificates: vec![Taken::Held; work.certificates.len()],
        offers: vec![true; work.offers.len()],
        proposals: (0..work.proposals.len() as u32).map(vote).map(Answer::Vote).collect(),
    })
}
