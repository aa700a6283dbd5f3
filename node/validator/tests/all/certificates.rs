//! Stored certificates hold whatever shape their votes came in, and reading them never stops a validator.

use std::sync::Arc;

use fastset_protocol::{Address, Digest, Signature, merkle};
use fastset_validator::{
    store::{Changes, Store, Table, decode, encode, read_all},
    *,
};

use crate::network::*;

/// Four payments, for which each of the first three validators has voted in one batch.
fn four_certificates(net: &mut Net) -> Vec<Arc<Certified>> {
    let proposals: Vec<_> = (0..4).map(|sender| Arc::new(net.propose(sender, 0, pay(4, 1)))).collect();
    (0..3).for_each(|index| _ = net.work(index, Work { proposals: proposals.clone(), ..Work::default() }));
    proposals.iter().map(|proposal| net.certify(0..3, proposal).unwrap()).collect()
}

/// The first certificate, with votes from batches of the leaves `[a, b, node(c, d)]`.
fn folded(certificates: &[Arc<Certified>]) -> Arc<Certified> {
    let leaf = |index: usize| merkle::leaf(&certificates[index].signed.id(), 0);
    let leaves: Vec<Digest> = vec![leaf(0), leaf(1), merkle::Tree::new(vec![leaf(2), leaf(3)]).unwrap().root()];
    let fold = |ballot: &Ballot| {
        let vote = ballot.to_vote();
        Ballot::in_batch(decode(&encode(&(vote.validator, vote.height, vote.signature, &leaves))).unwrap(), 0).unwrap()
    };
    Arc::new(Certified { ballots: certificates[0].ballots.iter().map(fold).collect(), ..(*certificates[0]).clone() })
}

#[test]
fn two_batches_with_one_root_are_stored_apart() {
    let mut net = Net::new(genesis(4));
    let certificates = four_certificates(&mut net);
    for index in [0, 3] {
        for certified in [folded(&certificates)].iter().chain(&certificates[1..]) {
            assert_eq!(net.deliver(index, certified), Taken::Held);
        }
        net.restart(index);
        for (position, certified) in (0..).zip(&certificates) {
            let stored = net.cores[index].ledger().certificate(position).unwrap().unwrap();
            assert_eq!(net.network.committee().check(&stored), Ok(certified.signed.id()));
        }
    }
}

#[test]
fn a_read_that_meets_damage_is_refused_and_the_validator_goes_on() {
    let mut net = Net::new(genesis(4));
    net.settle(0..3, 0, 0, pay(1, 1));
    assert!(net.vote(0, &net.propose(1, 0, pay(0, 1))).is_some());
    net.restart(0);
    let garble = |table, key: &[u8]| (table, key.into(), Some(b"\xff".into()));
    let lane = user(1).address();
    net.stores[0].commit(&[garble(Table::Log, &[0; 8]), garble(Table::Pending, &lane.to_bytes())].into()).unwrap();
    for read in [Request::Fetch(vec![(user(0).address(), 0)]), Request::Log { from: 0, limit: 9 }, Request::Lane(lane)]
    {
        assert!(matches!(net.ask(0, read), Reply::Refused(why) if why.code == Code::Halted));
    }
    assert!(net.vote(0, &net.propose(2, 0, pay(0, 1))).is_some());
}

struct Peer(parking_lot::Mutex<Core>);

impl Link for Peer {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>> {
        Box::pin(async move { Ok(self.0.lock().handle(&[request], NOW_MS).unwrap().remove(0)) })
    }
}

#[tokio::test]
async fn votes_that_are_left_only_in_their_voters_own_batches_are_found() {
    let mut net = Net::new(genesis(4));
    let proposals: Vec<_> = (0..4).map(|sender| Arc::new(net.propose(sender, 0, pay(4, 1)))).collect();
    (0..4).for_each(|index| _ = net.work(index, Work { proposals: proposals.clone(), ..Work::default() }));
    let without = |index| Vec::from_iter(proposals.iter().map(|one| net.certify((0..4).filter(|&i| i != index), one)));
    for (index, certificates) in Vec::from_iter((0..4).map(without)).into_iter().enumerate() {
        net.work(index, Work { certificates: certificates.into_iter().flatten().collect(), ..Work::default() });
        // As release 0.1.0 could leave it: the batches of the others are folded, and the log is unchecked.
        let store = &net.stores[index];
        let batches: Vec<(Address, u64, Signature, Vec<Digest>)> = read_all(&**store, Table::Batches, &[]).unwrap();
        let mut changes = Changes::default();
        changes.set(Table::Notes, b"unchecked", None);
        let leaf = |index: usize| merkle::leaf(&proposals[index].signed.id(), 0);
        let folded = vec![leaf(0), leaf(1), merkle::Tree::new(vec![leaf(2), leaf(3)]).unwrap().root()];
        for (number, (validator, height, signature, _)) in (0u64..).zip(batches).skip(1) {
            changes.write(Table::Batches, &number.to_be_bytes(), &(validator, height, signature, &folded));
        }
        store.commit(&changes).unwrap();
        net.restart(index);
        assert!(net.cores[index].ledger().certificate(3).is_err());
    }
    let readers = Vec::from_iter(net.cores.iter().map(|core| core.reader().clone()));
    let peers = Vec::from_iter(net.cores.drain(..).map(|core| Arc::new(Peer(core.into())) as Arc<dyn Link>));
    let committee = net.network.committee();
    let repairs = readers.iter().map(|reader| reader.repair_certificates(committee.clone(), peers.clone()));
    tokio::time::timeout(std::time::Duration::from_secs(60), futures_util::future::join_all(repairs)).await.unwrap();
    for (reader, position) in readers.iter().flat_map(|reader| (0..4).map(move |position| (reader, position))) {
        committee.check(&reader.ledger().certificate(position).unwrap().unwrap()).unwrap();
    }
}
