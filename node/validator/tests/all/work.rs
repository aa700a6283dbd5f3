//! The work limit never strands a certificate or locks a lane, and a message that waits costs little.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use fastset_protocol::{Address, Fees, merkle};
use fastset_validator::{
    store::{Bytes, Changes, MemoryStore, Page, Rows, Store, Table, Visitor, encode, place_key},
    *,
};

use crate::{
    network::*,
    resolution::created,
    rounds::{reports, retry},
};

/// `peek` reads a set whole, having read its one row at admission. It costs more once another lane has raised `n`.
const SETS: &str = "contract(
    sets : Int -> Set; n : Int;
    fill(key) { sets[key].add(0); }
    peek(key) { admit 0 in sets[key]; whole = sets[key]; n >= 0; }
    instance raise(v : Int) { v >= 0; n += v; })";

fn calls(contract: Address, block: &str, count: usize) -> String {
    (0..count).fold(format!("k = {contract};"), |text, key| text + &format!("k.{block}({key});"))
}

/// Adds about 2^4064 to `n`.
fn raise(contract: Address) -> String {
    format!("v = {}; {} {contract}.raise(v)", 1u128 << 127, "v = v * v;".repeat(5))
}

fn is_too_dear(answer: Answer) -> bool {
    matches!(answer, Answer::Refused(why) if why.error.as_ref().is_some_and(|error| error.code == "E304"))
}

/// The certificate that the first validators would make if they voted without a look.
pub fn signed_by_quorum(net: &Net, proposal: &Proposal) -> Arc<Certified> {
    let leaf = merkle::leaf(&proposal.signed.id(), 0);
    let vote = |index| VoteBatch::sign(&net.network.id(), vec![leaf], 0, &validator_key(index)).unwrap();
    let ballots = (0..net.network.committee().quorum()).map(|index| Ballot::in_batch(vote(index), 0).unwrap());
    Arc::new(Certified { signed: proposal.signed.clone(), round: 0, ballots: ballots.collect() })
}

/// Release 0.1.0 votes for the payment here. It then settles it before the raise, and never after.
#[test]
fn a_certificate_that_an_older_release_left_stuck_settles_on_restart() {
    let mut net = Net::new(genesis(4));
    let creation = net.settle(0..4, 0, 0, SETS.into());
    let contract = created(&net, &creation)[0];
    let filling = signed_by_quorum(&net, &net.propose(0, 1, calls(contract, "fill", 3_440)));
    let raising = signed_by_quorum(&net, &net.propose(2, 0, raise(contract)));
    let payment = net.propose(0, 2, format!("{}; {}", pay(1, 5), calls(contract, "peek", 3_440)));
    let stuck = signed_by_quorum(&net, &payment);
    net.deliver(0, &filling);
    assert!(is_too_dear(net.answer(0, &payment)));
    net.deliver(0, &stuck);
    net.deliver(0, &raising);

    net.deliver(1, &filling);
    net.deliver(1, &raising);
    let key = [b"presettled/", &place_key(stuck.signed.slot().place())[..]].concat();
    let heights: Vec<(u8, u64)> = vec![(0, 0), (1, 0), (2, 0)];
    let row = encode(&(stuck.to_certificate(), heights, Origin::default()));
    net.stores[1].commit(&[(Table::Notes, key.clone().into(), Some(row.into()))].into()).unwrap();
    net.restart(1);
    net.ask(1, Request::Status);

    assert_eq!(net.account(1, user(1).address()).balance, FUNDS + 5);
    assert_eq!(net.state(1), net.state(0));
    assert_eq!(net.stores[1].get(Table::Notes, &key), Ok(None));
}

#[test]
fn a_stranger_who_makes_a_half_signed_message_dearer_does_not_lock_its_lane() {
    let mut net = Net::new(genesis(6));
    let creation = net.settle(0..6, 1, 0, SETS.into());
    let contract = created(&net, &creation)[0];
    let heavy = net.propose(0, 0, format!("k = {contract}; {}", "k.n >= 0;".repeat(13_500)));
    (0..3).for_each(|index| assert!(net.vote(index, &heavy).is_some()));
    net.settle(0..6, 2, 0, raise(contract));
    assert!(is_too_dear(net.answer(3, &heavy)));

    // With one validator silent, the three votes cannot be excluded, so this message alone can free the lane.
    let reports = reports(&mut net, 0..5, 0);
    assert_eq!(net.refusal(0, &retry(&net.propose(0, 0, String::new()), 1, &reports)), Code::Conflict);
    let certified = net.certify(0..5, &retry(&heavy, 1, &reports)).expect("an endorsed message gets its votes");
    net.deliver(5, &certified);
    assert_eq!(net.account(5, user(0).address()).nonce, 1);
}

/// Counts scans of SETL's rows, and so the runs of a message that makes one.
struct Counting {
    store: MemoryStore,
    scans: AtomicUsize,
}

impl Rows for Counting {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.store.get(table, key)
    }

    fn scan(&self, table: Table, from: &[u8], visit: Visitor) -> Result<(), StoreError> {
        self.store.scan(table, from, visit)
    }

    fn state_page(&self, range: Range<&[u8]>, limit: usize) -> Result<Page, StoreError> {
        self.scans.fetch_add(1, Relaxed);
        self.store.state_page(range, limit)
    }
}

impl Store for Counting {
    fn commit(&self, changes: &Changes) -> Result<(), StoreError> {
        self.store.commit(changes)
    }

    fn snapshot(&self) -> Arc<dyn Rows> {
        self.store.snapshot()
    }

    fn files(&self) -> &dyn store::Files {
        self.store.files()
    }

    fn discard(&self, floor: store::Floor) {
        self.store.discard(floor);
    }
}

/// A network with fees, whose last validator counts the runs of `peek(0)` on the contract that is returned.
fn counting_runs() -> (Net, Address, Arc<Counting>) {
    let mut genesis = genesis(4);
    genesis.fees = Fees { base: 1, recipient: user(4).address(), ..Fees::NONE };
    let mut net = Net::new(genesis);
    let creation = net.settle(0..4, 0, 0, format!("c = {SETS}; c.fill(0)"));
    let counting = Arc::new(Counting { store: MemoryStore::clone(&net.stores[3]), scans: AtomicUsize::new(0) });
    net.cores[3] = Core::open(counting.clone(), net.network.clone(), validator_key(3), net.limits).unwrap();
    let contract = created(&net, &creation)[0];
    (net, contract, counting)
}

#[test]
fn a_message_that_lacks_funds_is_run_again_only_when_they_have_come() {
    let (mut net, contract, counting) = counting_runs();
    let funding = net.settle(0..3, 1, 0, pay(0, 50));
    let text = format!("{contract}.peek(0); {contract}.raise(1); {}; {}", pay(2, 1), pay(2, 130));
    let waiting = net.settle(0..3, 0, 1, text);
    net.deliver(3, &waiting);
    for nonce in 0..10 {
        net.settle(0..4, 3, nonce, format!("{}; {}; {contract}.raise(1)", pay(2, 1), pay(0, 1)));
    }
    assert_eq!(counting.scans.load(Relaxed), 1);
    net.deliver(3, &funding);
    assert_eq!(counting.scans.load(Relaxed), 2);
    assert_eq!(net.account(3, user(0).address()).nonce, 2);
}

#[test]
fn a_dear_message_that_is_woken_again_and_again_is_put_off_and_still_settles() {
    let (mut net, contract, counting) = counting_runs();
    let raisings: Vec<_> = (0..40).map(|nonce| net.settle(0..3, 1, nonce, format!("{contract}.raise(1)"))).collect();
    let padding = format!("x = \"{}\"; {}", "x".repeat(100_000), "x = x;".repeat(300));
    let waiting = net.settle(0..3, 0, 1, format!("{contract}.peek(0); {padding} {contract}.n >= 40"));
    net.deliver(3, &waiting);
    raisings.iter().for_each(|raising| _ = net.deliver(3, raising));
    assert_eq!(counting.scans.load(Relaxed), 5);
    assert_eq!(net.account(3, user(0).address()).nonce, 1);
    net.now_ms += 1_000;
    net.ask(3, Request::Status);
    assert_eq!(net.account(3, user(0).address()).nonce, 2);
}
