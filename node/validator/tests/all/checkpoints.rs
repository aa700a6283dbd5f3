//! Checkpoints, the snapshots behind them, and what pruning and an install must leave.

use std::sync::Arc;

use fastset_protocol::{Address, Allocation, Checkpoint, Digest, Kind, Leaf, Message, StateKey, merkle::Tree};
use fastset_validator::{store::Table, *};

use crate::network::*;

const PERIOD_MS: u64 = 1000;
const ALL: &[usize] = &[0, 1, 2, 3];
const NOTES: &str =
    r#"contract(text : String -> String; constructor { text["short"] := "a"; text["long"] := "LONG"; })"#;

fn idle_account(number: u32) -> Address {
    Address::new(Kind::User, Digest::of(&number.to_be_bytes()).0)
}

/// Four validators with a checkpoint each second, and so many accounts beside the users.
fn network(idle_accounts: u32, change: impl FnOnce(&mut History)) -> Net {
    let mut genesis = genesis(4);
    genesis.balances.extend((0..idle_accounts).map(|number| Allocation { address: idle_account(number), amount: 1 }));
    let mut limits = Limits::default();
    limits.history.checkpoint_seconds = 1;
    change(&mut limits.history);
    Net::with_limits(genesis, limits)
}

fn pruning(history: &mut History) {
    history.keep_seconds = Some(1);
}

impl Net {
    /// One step of time for these validators, who reach only each other. `tamper` may change any reply.
    fn step(&mut self, awake: &[usize], tamper: &mut impl FnMut(usize, &mut Reply)) {
        self.now_ms += 100;
        for &index in awake {
            for (peer, request) in self.cores[index].poll_peers(self.now_ms).unwrap() {
                let reply = awake.contains(&peer).then(|| self.ask(peer, request));
                self.cores[index].peer_replied(peer, reply, self.now_ms).unwrap();
            }
            for (peer, request) in self.cores[index].poll_checkpoints(self.now_ms).unwrap() {
                let mut reply = awake.contains(&peer).then(|| self.ask(peer, request));
                reply.iter_mut().for_each(|reply| tamper(peer, reply));
                let reply = reply.map(|reply| Reply::decode(&reply.encode()).unwrap());
                self.cores[index].checkpoint_replied(peer, reply, self.now_ms).unwrap();
            }
            for chore in self.cores[index].take_chores() {
                self.cores[index].finish_chore(chore.run());
            }
        }
    }

    fn run(&mut self, awake: &[usize], periods: u64) {
        (0..periods * PERIOD_MS / 100).for_each(|_| self.step(awake, &mut |_, _| {}));
    }

    fn checkpoint(&self, index: usize) -> Checkpoint {
        self.cores[index].checkpoints()[0].clone()
    }

    /// The leaves of a validator's present state, worked out from its store.
    fn leaves(&self, index: usize) -> Vec<Leaf> {
        let mut leaves = Vec::new();
        for table in [Table::Accounts, Table::State] {
            let mut keep = |key: &[u8], value: &[u8]| {
                leaves.push(SnapshotRow::from_stored(table, key, value)?.leaf());
                Ok(true)
            };
            store::Rows::scan(&*self.stores[index], table, &[], &mut keep).unwrap();
        }
        leaves
    }

    fn log_start(&self, index: usize) -> u64 {
        self.cores[index].ledger().log_start().unwrap().position
    }
}

fn root_of(leaves: &[Leaf]) -> Digest {
    Tree::new(leaves.iter().map(Leaf::hash).collect()).unwrap().root()
}

#[test]
fn validators_that_pin_different_states_sign_the_leaders_cut() {
    let mut net = network(0, |_| {});
    // The first period is led by validator 0. It alone has this message at its pin.
    let early = net.certify(0..3, &net.propose(0, 0, pay(1, 60))).unwrap();
    net.deliver(0, &early);
    for index in 0..4 {
        net.cores[index].poll_checkpoints(NOW_MS).unwrap().into_iter().for_each(|(peer, _)| {
            net.cores[index].checkpoint_replied(peer, None, NOW_MS).unwrap();
        });
    }
    (1..4).for_each(|index| _ = net.deliver(index, &early));
    net.settle(0..4, 1, 0, format!("{}; {NOTES}", pay(2, 150)));
    let at_the_cut = net.leaves(0);
    (0..4).for_each(|_| net.step(ALL, &mut |_, _| {}));
    net.settle(0..4, 2, 0, pay(3, 1));
    (0..5).for_each(|_| net.step(ALL, &mut |_, _| {}));

    let checkpoint = net.checkpoint(3);
    assert_eq!(net.network.committee().check_checkpoint(&checkpoint), Ok(()));
    assert_eq!((checkpoint.time, checkpoint.height), (NOW_MS, 2));
    assert_eq!((checkpoint.rows, checkpoint.root), (at_the_cut.len() as u64, root_of(&at_the_cut)));
    let sender = format!("{} 40 1 {}", user(0).address(), early.signed.id());
    assert!(at_the_cut.iter().any(|leaf| leaf.to_string() == sender));
}

#[test]
fn an_absent_leader_costs_only_its_own_period() {
    let mut net = network(0, |_| {});
    net.run(&[0, 2, 3], 8);
    let periods = Vec::from_iter(net.cores[0].checkpoints().iter().rev().map(|one| (one.time - NOW_MS) / PERIOD_MS));
    assert_eq!(periods, [0, 2, 3, 4, 6, 7]);
}

#[test]
fn every_piece_and_proof_of_a_snapshot_checks_out() {
    for piece_bytes in [1, 3000, 50_000, 1 << 20] {
        let mut net = network(1300, |history| history.tuning.piece_bytes = piece_bytes);
        net.settle(0..4, 0, 0, NOTES.replace("LONG", &"x".repeat(5000)));
        net.run(ALL, 1);
        let checkpoint = net.checkpoint(0);
        let root = checkpoint.root;
        let leaves = net.leaves(0);

        // A piece may start anywhere, as another source may have sent a short one before it.
        for first in (0..checkpoint.rows).filter(|first| first % 256 < 2 || first % 97 == 0 || *first > 1300) {
            let Reply::Piece(piece) = net.ask(1, Request::Piece { root, first }) else { panic!("no piece at {first}") };
            assert!(piece.is_part_of(&checkpoint), "at {first}, within {piece_bytes}");
            assert!(piece.rows.iter().map(SnapshotRow::leaf).eq(leaves[first as usize..piece.end() as usize].to_vec()));
            assert!(piece.rows.len() == 1 || Reply::Piece(piece).encode().len() as u64 <= piece_bytes + 1000);
        }
        assert!(matches!(net.ask(1, Request::Piece { root, first: checkpoint.rows }), Reply::Refused(_)));

        let near_edges = leaves.iter().enumerate().filter(|(index, _)| (index + 1) % 256 < 2 || *index > 1300);
        for (_, leaf) in near_edges.filter(|_| piece_bytes == 1) {
            let mut prove = |key: StateKey| match net.ask(2, Request::Prove { root, key }) {
                Reply::Proof(proof) => proof,
                other => panic!("{other:?}"),
            };
            match leaf.clone() {
                Leaf::Account { address, balance, .. } => {
                    assert_eq!(prove(leaf.key()).account(&checkpoint, &address).unwrap().balance, balance);
                    let mut body = *address.body();
                    body[31] ^= 1;
                    let absent = Address::new(address.kind(), body);
                    assert_eq!(prove(StateKey::Account(absent)).account(&checkpoint, &absent), Ok(Default::default()));
                }
                Leaf::Row { key, value_digest } => {
                    assert_eq!(Digest::of(&prove(leaf.key()).row(&checkpoint, &key).unwrap().unwrap()), value_digest);
                    for absent in [vec![], [&key[..], &[255; 99]].concat(), vec![255]] {
                        assert_eq!(prove(StateKey::Row(absent.clone())).row(&checkpoint, &absent), Ok(None));
                    }
                }
            }
        }
    }
}

#[test]
fn no_change_to_a_piece_passes() {
    let mut net = network(700, |history| history.tuning.piece_bytes = 30_000);
    net.run(ALL, 1);
    let checkpoint = net.checkpoint(0);
    let Reply::Piece(piece) = net.ask(0, Request::Piece { root: checkpoint.root, first: 256 }) else { panic!() };
    let changes: [fn(&mut Piece); 8] = [
        |piece| piece.first = 0,
        |piece| piece.first = u64::MAX,
        |piece| piece.height += 1,
        |piece| piece.height = u32::MAX,
        |piece| piece.rows.swap(0, 1),
        |piece| drop(piece.rows.pop()),
        |piece| piece.rows[9] = SnapshotRow::of_setl(b"key", b"value"),
        |piece| _ = piece.path.pop(),
    ];
    for change in changes {
        let mut forged = piece.clone();
        change(&mut forged);
        assert!(piece.is_part_of(&checkpoint) && !forged.is_part_of(&checkpoint));
    }
}

#[test]
fn after_pruning_an_old_certificate_halts_nobody_and_an_old_vote_is_still_given() {
    let mut net = network(0, pruning);
    let half_signed = net.propose(4, 0, pay(0, 1));
    let vote = net.vote(0, &half_signed).unwrap().to_vote();
    let old: Vec<_> = (0..3).map(|nonce| net.settle(0..4, 0, nonce, pay(1, 1))).collect();
    net.run(ALL, 5);
    net.restart(0);

    assert_eq!(net.log_start(0), 3);
    for table in [Table::Log, Table::Batches, Table::Places] {
        store::Rows::scan(&*net.stores[0], table, &[], &mut |_, _| panic!("{table:?} still has a row")).unwrap();
    }
    assert!(matches!(net.ask(0, Request::Log { from: 0, limit: 9 }), Reply::Pruned(start) if start.position == 3));
    old.iter().for_each(|certified| assert_eq!(net.deliver(0, certified), Taken::Held));
    assert!(!net.cores[0].status().halted);
    assert_eq!(net.account(0, user(1).address()).balance, FUNDS + 3);
    assert_eq!(net.vote(0, &half_signed).unwrap().to_vote(), vote);
    assert_eq!(net.refusal(0, &net.propose(4, 0, pay(0, 2))), Code::Conflict);
}

#[test]
fn a_rival_to_a_lanes_last_message_halts_a_validator_even_after_pruning() {
    let mut net = network(0, pruning);
    let mut other = network(0, pruning);
    net.settle(0..4, 0, 0, pay(1, 1));
    let rival = other.settle(0..4, 0, 0, pay(2, 1));
    net.run(ALL, 5);
    assert_eq!((net.log_start(0), net.deliver(0, &rival)), (1, Taken::Invalid));
    assert!(net.cores[0].status().halted);
}

#[test]
fn a_validator_behind_the_pruning_installs_a_snapshot_and_keeps_its_promises_and_its_own_entries() {
    let mut net = network(600, |history| {
        pruning(history);
        history.tuning.piece_bytes = 4000;
        history.tuning.commit_bytes = 100;
    });
    // Validator 3 votes for a message that another then beats, and for one that stays open.
    net.vote(3, &net.propose(0, 0, pay(4, 9))).unwrap();
    let open = net.propose(4, 0, pay(0, 1));
    let vote = net.vote(3, &open).unwrap().to_vote();
    (0..3).for_each(|nonce| drop(net.settle(0..3, 0, nonce, format!("{}; {NOTES}", pay(1, 1)))));
    net.run(&[0, 1, 2], 7);
    assert_eq!(net.log_start(0), 3);

    // It alone hears of one more, and then votes for the next of that lane.
    let own = net.certify(0..3, &net.propose(2, 0, pay(3, 5))).unwrap();
    net.deliver(3, &own);
    let after_own = net.propose(2, 1, pay(3, 1));
    net.vote(3, &after_own).unwrap();

    let mut forgeries = 0;
    let mut forge = |peer, reply: &mut Reply| {
        if let (0, Reply::Piece(piece)) = (peer, reply) {
            piece.rows[0] = SnapshotRow::of_setl(b"key", b"value");
            forgeries += 1;
        }
    };
    while net.log_start(3) == 0 {
        net.step(ALL, &mut forge);
        assert_eq!(net.account(3, user(2).address()).nonce, 1);
        assert!(net.now_ms < NOW_MS + 60_000, "it does not install a snapshot");
    }
    net.restart(3);
    assert!(forgeries > 0);
    assert_eq!((net.height(3), net.state(3)), (4, net.state(0)));
    assert_eq!(net.vote(3, &open).unwrap().to_vote(), vote);
    assert_eq!(net.refusal(3, &net.propose(2, 1, pay(3, 2))), Code::Conflict);
    assert!(net.vote(3, &net.propose(0, 3, pay(1, 1))).is_some());

    net.run(&[1, 2, 3], 4);
    assert!(net.checkpoint(1).signatures.iter().any(|one| one.validator == validator_key(3).address()));
}

#[test]
fn pruning_by_size_keeps_about_that_much() {
    const KEPT_BYTES: u64 = 50_000;
    let mut net = network(0, |history| history.keep_bytes = Some(KEPT_BYTES));
    for nonce in 0..30 {
        net.settle(0..4, 0, nonce, format!("// {}", "x".repeat(5000)));
        net.run(ALL, 1);
    }
    net.run(ALL, 3);
    assert!((7..10).contains(&(net.height(0) - net.log_start(0))), "{}", net.log_start(0));
}

#[test]
fn a_store_on_disk_frees_what_is_pruned_and_a_stopped_one_can_be_verified() {
    let folder = tempfile::tempdir().unwrap();
    let network = fastset_protocol::Network::new(genesis(1)).unwrap();
    let keeper = Some(validator_key(0).address());
    let mut limits = Limits::default();
    limits.write_buffer_bytes = 1 << 20;
    limits.history.checkpoint_seconds = 1;
    limits.history.keep_seconds = Some(1);
    let store = Arc::new(store::DiskStore::open(folder.path(), network.id(), keeper, &limits).unwrap());
    let mut core = Core::open(store, network.clone(), validator_key(0), limits).unwrap();

    // Each period adds 200 kB that do not compress.
    let mut now_ms = NOW_MS;
    for nonce in 0..100u64 {
        let noise: String =
            (0..3000u64).map(|part| Digest::of(&(nonce << 32 | part).to_be_bytes()).to_string()).collect();
        let claims = format!("// {noise}");
        let message = Message { network: network.id(), account: user(0).address(), nonce, time: 0, claims };
        let proposal = Arc::new(Proposal::from(message.sign(&user(0))));
        let work = Work { proposals: vec![proposal.clone()], ..Work::default() };
        let Reply::Work(mut done) = core.handle(&[Request::Work(work)], now_ms).unwrap().remove(0) else { panic!() };
        let Answer::Vote(ballot) = done.proposals.remove(0) else { panic!("no vote") };
        let certified = Certified { signed: proposal.signed.clone(), round: 0, ballots: vec![ballot].into() };
        core.handle(&[Request::Work(Work { certificates: vec![certified.into()], ..Work::default() })], now_ms)
            .unwrap();
        for _ in 0..5 {
            core.poll_checkpoints(now_ms).unwrap();
            core.take_chores().into_iter().for_each(|chore| core.finish_chore(chore.run()));
            now_ms += PERIOD_MS / 5;
        }
    }
    let log_files = folder.path().join("store/rows/keyspaces/5/tables");
    let log_bytes = || -> u64 {
        let files = std::fs::read_dir(&log_files).unwrap().flatten();
        files.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
    };
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while log_bytes() > 4 << 20 {
        assert!(std::time::Instant::now() < deadline, "the log still takes {} bytes", log_bytes());
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    assert!(matches!(verify_store(folder.path(), &network, keeper, |_, _| {}), Err(StoreError::InUse(_))));
    drop(core);

    let verified = verify_store(folder.path(), &network, keeper, |_, _| {}).unwrap();
    assert!(verified.height == 100 && verified.log_start > 90 && verified.snapshots > 1, "{verified:?}");
    let snapshot = folder.path().join("store/snapshots/state-100");
    let mut bytes = std::fs::read(&snapshot).unwrap();
    bytes[40] ^= 1;
    std::fs::write(snapshot, bytes).unwrap();
    let fault = verify_store(folder.path(), &network, keeper, |_, _| {}).unwrap_err();
    assert!(fault.to_string().contains("snapshots/state-100"), "{fault}");
}
