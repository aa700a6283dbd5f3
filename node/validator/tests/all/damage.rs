//! A stopped validator's files are damaged one at a time. It must then refuse to start, or have forgotten nothing.

use std::{
    fs,
    io::{Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use fastset_protocol::{Close, Digest};
use fastset_validator::{
    store::{DiskStore, Rows, Store, Table},
    *,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::network::*;

const SECTOR_BYTES: u64 = 512;

fn limits() -> Limits {
    let mut limits = Limits::default();
    limits.write_buffer_bytes = 1 << 20;
    limits
}

fn open_store(folder: &Path, net: &Net) -> Result<Arc<DiskStore>, StoreError> {
    DiskStore::open(folder, net.network.id(), Some(validator_key(0).address()), &limits()).map(Arc::new)
}

fn open_core(store: &Arc<DiskStore>, net: &Net) -> Result<Core, StoreError> {
    Core::open(store.clone(), net.network.clone(), validator_key(0), limits())
}

fn ask_vote(core: &mut Core, proposal: &Proposal) -> Result<Answer, StoreError> {
    let work = Work { proposals: vec![Arc::new(proposal.clone())], ..Work::default() };
    match core.handle(&[Request::Work(work)], NOW_MS)?.remove(0) {
        Reply::Work(mut done) => Ok(done.proposals.remove(0)),
        other => panic!("work gets {other:?}"),
    }
}

/// A hash of all the rows that start-up does not rewrite.
fn contents(store: &DiskStore) -> Result<Digest, StoreError> {
    let mut digest = Digest([0; 32]);
    for table in Table::ALL.into_iter().filter(|table| *table != Table::Pending) {
        store.scan(table, &[], &mut |key, value| {
            digest = Digest::of_parts(&[&digest.0, key, value]);
            Ok(true)
        })?;
    }
    Ok(digest)
}

/// A validator that has stopped, with history in its sorted files and in its write-ahead log.
struct Stopped {
    folder: tempfile::TempDir,
    net: Net,
    contents: Digest,
    /// Messages that its promises bar it from voting for. The last promise is in its very last commit.
    rivals: Vec<Proposal>,
}

impl Stopped {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut net = Net::new(genesis(4));
        let store = open_store(folder.path(), &net).unwrap();
        let mut core = open_core(&store, &net).unwrap();
        let vote = |core: &mut Core, proposal| assert!(matches!(ask_vote(core, &proposal), Ok(Answer::Vote(_))));
        vote(&mut core, net.propose(1, 0, pay(0, 1)));
        // A restart gives the first vote a row of its own, which the large messages then push into a sorted file.
        core = open_core(&store, &net).unwrap();
        for nonce in 0..6 {
            let claims = format!("{} // {}", pay(4, 1), "x".repeat(200_000));
            vote(&mut core, net.propose(0, nonce, claims.clone()));
            let certificates = vec![net.settle(1..4, 0, nonce, claims)];
            core.handle(&[Request::Work(Work { certificates, ..Work::default() })], NOW_MS).unwrap();
        }
        let close = Close::sign(&net.network.id(), user(2).address(), 0, 0, &user(2));
        core.handle(&[Request::Close(close)], NOW_MS).unwrap();
        vote(&mut core, net.propose(3, 0, pay(0, 1)));
        let contents = contents(&store).unwrap();
        for flushed in ["2", "5"] {
            let current = folder.path().join("store/rows/keyspaces").join(flushed).join("current");
            while fs::read(&current).unwrap()[0] == 0 {
                std::thread::yield_now();
            }
        }
        drop((core, store));
        let stopped = Self { contents, rivals: [1, 2, 3].map(|i| net.propose(i, 0, pay(0, 2))).into(), folder, net };
        // The engine leaves 64 MiB of zeros at the end of a new log, which would only make the copies slow.
        let log = stopped.folder.path().join(LOG);
        fs::File::options().write(true).open(&log).unwrap().set_len(used_bytes(&log) + 8 * SECTOR_BYTES).unwrap();
        stopped
    }

    fn copy(&self) -> tempfile::TempDir {
        let copy = tempfile::tempdir().unwrap();
        copy_folder(self.folder.path(), copy.path());
        copy
    }

    /// Starts the validator on a copy, and fails the test if it runs with anything forgotten.
    fn start(&self, copy: &Path, case: &str) -> Result<(), StoreError> {
        let store = open_store(copy, &self.net)?;
        let mut core = open_core(&store, &self.net)?;
        for rival in &self.rivals {
            let answer = ask_vote(&mut core, rival)?;
            assert!(matches!(&answer, Answer::Refused(why) if why.code == Code::Conflict), "{case}: {answer:?}");
        }
        assert_eq!(contents(&store)?, self.contents, "{case}");
        Ok(())
    }
}

const LOG: &str = "store/rows/0.jnl";

fn copy_folder(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            fs::create_dir(&target).unwrap();
            copy_folder(&entry.path(), &target);
        } else {
            fs::copy(entry.path(), target).unwrap();
        }
    }
}

/// Every file and folder below `root`, relative to it and in order.
fn paths(root: &Path, below: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(root.join(below)).into_iter().flatten();
    let mut found: Vec<_> = entries.map(|entry| below.join(entry.unwrap().file_name())).collect();
    found.sort();
    found.iter().flat_map(|path| [vec![path.clone()], paths(root, path)].concat()).collect()
}

fn used_bytes(file: &Path) -> u64 {
    fs::read(file).unwrap().iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1)
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Flip { offset: u64, bit: u8 },
    ZeroSector { offset: u64 },
    Cut { offset: u64 },
    Delete,
}

impl Damage {
    fn apply(self, path: &Path) {
        let open = || fs::File::options().read(true).write(true).open(path).unwrap();
        let edit = |offset: u64, length: u64, change: &dyn Fn(u8) -> u8| {
            let mut file = open();
            let mut bytes = Vec::new();
            file.seek(SeekFrom::Start(offset)).unwrap();
            (&file).take(length).read_to_end(&mut bytes).unwrap();
            file.seek(SeekFrom::Start(offset)).unwrap();
            file.write_all(&Vec::from_iter(bytes.into_iter().map(change))).unwrap();
        };
        match self {
            Self::Flip { offset, bit } => edit(offset, 1, &|byte| byte ^ 1 << bit),
            Self::ZeroSector { offset } => edit(offset / SECTOR_BYTES * SECTOR_BYTES, SECTOR_BYTES, &|_| 0),
            Self::Cut { offset } => open().set_len(offset).unwrap(),
            Self::Delete if path.is_dir() => fs::remove_dir_all(path).unwrap(),
            Self::Delete => fs::remove_file(path).unwrap(),
        }
    }
}

/// Whether the validator ran, whole, after this damage. A refusal must name the store.
fn survives(stopped: &Stopped, path: &Path, damage: Damage) -> bool {
    let copy = stopped.copy();
    let case = format!("{damage:?} in {}", path.display());
    damage.apply(&copy.path().join(path));
    let Err(error) = stopped.start(copy.path(), &case) else { return true };
    assert!(error.to_string().contains(copy.path().to_str().unwrap()), "{case}: {error}");
    false
}

#[test]
fn damage_to_any_file_is_refused_by_name_or_loses_nothing() {
    let stopped = Stopped::new();
    let rounds = std::env::var("FASTSET_DAMAGE_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let mut outcomes = Vec::new();
    for path in paths(stopped.folder.path(), Path::new("store")) {
        outcomes.push(survives(&stopped, &path, Damage::Delete));
        let file = stopped.folder.path().join(&path);
        let length = if file.is_file() { used_bytes(&file) } else { 0 };
        for _ in (0..rounds).filter(|_| length > 0) {
            // Indexes and trailers are at the end of a file, and so are the latest commits.
            let late = length - 1 - random.random_range(0..length.min(300));
            let offset = if random.random() { late } else { random.random_range(0..length) };
            let bit = random.random_range(0..8);
            for damage in [Damage::Flip { offset, bit }, Damage::ZeroSector { offset }, Damage::Cut { offset }] {
                outcomes.push(survives(&stopped, &path, damage));
            }
        }
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn no_flip_in_the_frame_of_a_logged_commit_loses_a_vote_and_the_log_is_left_as_it_was() {
    let stopped = Stopped::new();
    let log = fs::read(stopped.folder.path().join(LOG)).unwrap();
    let ends: Vec<_> = (4..=log.len()).filter(|&end| log[..end].ends_with(b"FJL\x03")).collect();
    // The head of the last two commits, whose sequence numbers have no checksum, and the end of the one before each.
    for &start in &ends[ends.len() - 3..ends.len() - 1] {
        for offset in start as u64 - 13..start as u64 + 33 {
            survives(&stopped, Path::new(LOG), Damage::Flip { offset, bit: (offset % 8) as u8 });
        }
    }
    let copy = stopped.copy();
    let damage = Damage::Flip { offset: ends[ends.len() - 2] as u64, bit: 6 };
    damage.apply(&copy.path().join(LOG));
    let error = stopped.start(copy.path(), "the last commit").unwrap_err().to_string();
    assert!(error.contains(&format!("0.jnl has a broken commit at byte {}", ends[ends.len() - 2])), "{error}");
    damage.apply(&copy.path().join(LOG));
    stopped.start(copy.path(), "the bit put back").unwrap();
}

#[test]
fn a_write_torn_by_a_power_cut_still_starts() {
    let stopped = Stopped::new();
    let start = used_bytes(&stopped.folder.path().join(LOG));
    let torn = stopped.copy();
    let store = open_store(torn.path(), &stopped.net).unwrap();
    store.commit(vec![(Table::State, b"row".into(), Some(vec![7; 3000].into()))]).unwrap();
    drop(store);
    let written = fs::read(torn.path().join(LOG)).unwrap();
    // Any of the sectors of a write that was never synced may be missing, and the seal has not heard of it.
    let sectors = start / SECTOR_BYTES..(written.len() as u64).div_ceil(SECTOR_BYTES);
    for missing in sectors {
        for is_cut in [false, true] {
            let mut log = written.clone();
            let from = (missing * SECTOR_BYTES).max(start) as usize;
            let to = log.len().min(((missing + 1) * SECTOR_BYTES) as usize);
            log[from..to].fill(0);
            log.truncate(if is_cut { from } else { log.len() });
            let copy = stopped.copy();
            fs::write(copy.path().join(LOG), log).unwrap();
            stopped.start(copy.path(), &format!("sector {missing}")).unwrap();
            stopped.start(copy.path(), "the start after that").unwrap();
        }
    }
}

#[test]
fn the_last_vote_is_sealed_against_a_power_cut_that_tears_the_seal() {
    let stopped = Stopped::new();
    let copy = stopped.copy();
    let unsynced_record = Damage::ZeroSector { offset: 2 * 4096 };
    unsynced_record.apply(&copy.path().join("store/seal"));
    let log = copy.path().join(LOG);
    Damage::Cut { offset: used_bytes(&log) - 1 }.apply(&log);
    assert!(matches!(stopped.start(copy.path(), "the last vote"), Err(StoreError::Damaged(_))));
}

#[test]
fn a_log_file_may_be_gone_only_once_all_its_rows_are_in_sorted_files() {
    let folder = tempfile::tempdir().unwrap();
    let net = Net::new(genesis(4));
    let rows = folder.path().join("store/rows");
    let store = open_store(folder.path(), &net).unwrap();
    let row = |table, key: u32, value: Option<Vec<u8>>| vec![(table, key.to_be_bytes().into(), value.map(Into::into))];
    store.commit(row(Table::State, 0, Some(vec![1]))).unwrap();
    store.commit(row(Table::State, 0, None)).unwrap();
    let mut count = 0;
    while rows.join("0.jnl").exists() {
        store.commit(row(Table::Log, count, Some(vec![1; 2 << 20]))).unwrap();
        count += 1;
    }
    store.commit(row(Table::Accounts, 0, Some(vec![1]))).unwrap();
    drop(store);
    let store = open_store(folder.path(), &net).unwrap();
    assert!((0..count).all(|key| store.get(Table::Log, &key.to_be_bytes()).unwrap().is_some()));
    store.scan(Table::State, &[], &mut |key, _| panic!("the row {key:?} is left")).unwrap();
    drop(store);

    // As if the engine had begun another file, and this one had then been lost.
    let active = paths(&rows, Path::new("")).into_iter().filter(|path| path.extension() == Some("jnl".as_ref()));
    active.for_each(|path| fs::remove_file(rows.join(path)).unwrap());
    fs::write(rows.join("9.jnl"), []).unwrap();
    let error = open_store(folder.path(), &net).err().unwrap().to_string();
    assert!(error.contains("a .jnl file is missing"), "{error}");
}
