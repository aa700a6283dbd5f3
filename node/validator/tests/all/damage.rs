//! A stopped validator's files are damaged one at a time. It must then refuse to start, or have forgotten nothing.

use std::{
    fs,
    io::{Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use fastset_protocol::{Close, Digest};
use fastset_validator::{
    store::{DiskStore, Rows, Table},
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

/// A hash of all the rows.
fn contents(store: &DiskStore) -> Result<Digest, StoreError> {
    let mut digest = Digest([0; 32]);
    for table in Table::ALL {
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
        // The large messages push that vote into a sorted file.
        for nonce in 0..6 {
            let claims = format!("{} // {}", pay(4, 1), "x".repeat(200_000));
            vote(&mut core, net.propose(0, nonce, claims.clone()));
            let certificates = vec![net.settle(1..4, 0, nonce, claims)];
            core.handle(&[Request::Work(Work { certificates, ..Work::default() })], NOW_MS).unwrap();
        }
        // One promise is too large for a copy slot.
        vote(&mut core, net.propose(4, 0, format!("{} // {}", pay(0, 1), "x".repeat(70_000))));
        let close = Close::sign(&net.network.id(), user(2).address(), 0, 0, &user(2));
        core.handle(&[Request::Close(close)], NOW_MS).unwrap();
        vote(&mut core, net.propose(3, 0, pay(0, 1)));
        let contents = contents(&store).unwrap();
        while log_files(folder.path()).len() > 1 {
            std::thread::yield_now();
        }
        drop((core, store));
        Self { contents, rivals: [1, 2, 3, 4].map(|i| net.propose(i, 0, pay(0, 2))).into(), folder, net }
    }

    /// The one file of its write-ahead log, within its folder.
    fn log(&self) -> PathBuf {
        log_files(self.folder.path()).remove(0)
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

/// Where the copy slots and the commits start in a file of the write-ahead log.
const SLOTS: [u64; 2] = [4 << 10, 68 << 10];
const COMMITS: u64 = 132 << 10;

fn log_files(folder: &Path) -> Vec<PathBuf> {
    let is_numbered = |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().parse::<u64>().is_ok();
    paths(folder, Path::new("store/wal")).into_iter().filter(is_numbered).collect()
}

/// Where each commit of such a file starts, and where the last one ends.
fn commit_offsets(log: &[u8]) -> Vec<u64> {
    let next = |&start: &u64| {
        let length = u64::from_le_bytes(*log.get(start as usize + 16..)?.first_chunk()?);
        (length > 0).then_some(start + 24 + length)
    };
    std::iter::successors(Some(COMMITS), next).collect()
}

/// Leaves the seal as a power cut may: as it was when the last file of the write-ahead log was begun.
fn cut_power(folder: &Path) {
    Damage::ZeroSector { offset: 2 * 4096 }.apply(&folder.join("store/wal/seal"));
}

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
fn no_damage_to_a_commit_loses_a_vote_even_after_a_power_cut_and_the_log_is_left_as_it_was() {
    let stopped = Stopped::new();
    let log = stopped.log();
    let offsets = commit_offsets(&fs::read(stopped.folder.path().join(&log)).unwrap());
    let [.., large_vote, close, last_vote, _end] = offsets[..] else { panic!("{offsets:?}") };
    for (start, has_copy) in [(large_vote, false), (close, true), (last_vote, true)] {
        let flips = (start..start + 32).step_by(4).map(|offset| Damage::Flip { offset, bit: (offset % 8) as u8 });
        for damage in flips.chain([Damage::Cut { offset: start + 30 }]) {
            let copy = stopped.copy();
            cut_power(copy.path());
            damage.apply(&copy.path().join(&log));
            let damaged = fs::read(copy.path().join(&log)).unwrap();
            let started = stopped.start(copy.path(), &format!("{damage:?}"));
            assert_eq!(started.is_ok(), has_copy, "{damage:?}");
            if let Err(error) = started {
                assert!(error.to_string().contains(&format!("has a broken commit at byte {start}")), "{error}");
                assert!(fs::read(copy.path().join(&log)).unwrap() == damaged);
            }
        }
    }
}

#[test]
fn a_log_that_is_cut_anywhere_after_a_power_cut_loses_no_vote() {
    let stopped = Stopped::new();
    let voted = stopped.copy();
    let store = open_store(voted.path(), &stopped.net).unwrap();
    let mut core = open_core(&store, &stopped.net).unwrap();
    ask_vote(&mut core, &stopped.net.propose(0, 6, pay(4, 1))).unwrap();
    drop((core, store));
    cut_power(voted.path());
    let log = log_files(voted.path()).pop().unwrap();
    for offset in [0, 30, SLOTS[0], SLOTS[0] + 30, SLOTS[1], SLOTS[1] + 30, COMMITS - 1, COMMITS, COMMITS + 30] {
        let copy = tempfile::tempdir().unwrap();
        copy_folder(voted.path(), copy.path());
        Damage::Cut { offset }.apply(&copy.path().join(&log));
        let vote =
            open_store(copy.path(), &stopped.net).map(|store| store.get(Table::Pending, &user(0).address().to_bytes()));
        assert!(matches!(vote, Err(StoreError::Damaged(_)) | Ok(Ok(Some(_)))), "cut at {offset}");
    }
}

#[test]
fn a_vote_that_is_too_large_for_a_copy_is_not_taken_for_a_torn_write() {
    let stopped = Stopped::new();
    let copy = stopped.copy();
    let store = open_store(copy.path(), &stopped.net).unwrap();
    let large = stopped.net.propose(0, 6, format!("{} // {}", pay(4, 1), "x".repeat(70_000)));
    assert!(matches!(ask_vote(&mut open_core(&store, &stopped.net).unwrap(), &large), Ok(Answer::Vote(_))));
    drop(store);
    cut_power(copy.path());
    let log = copy.path().join(log_files(copy.path()).pop().unwrap());
    Damage::Cut { offset: COMMITS + 1_000 }.apply(&log);
    assert!(matches!(open_store(copy.path(), &stopped.net), Err(StoreError::Damaged(_))));
}

#[test]
fn a_write_torn_by_a_power_cut_still_starts() {
    let stopped = Stopped::new();
    let before = stopped.copy();
    let store = open_store(before.path(), &stopped.net).unwrap();
    let mut core = open_core(&store, &stopped.net).unwrap();
    while log_files(before.path()).len() > 1 {
        std::thread::yield_now();
    }
    let log = log_files(before.path()).remove(0);
    let proposal = stopped.net.propose(0, 6, format!("{} // {}", pay(4, 1), "x".repeat(600)));
    ask_vote(&mut core, &proposal).unwrap();
    drop((core, store));
    cut_power(before.path());

    // Of the commit and its copy, any sectors may be missing, and the seal has not heard of it.
    let written = fs::read(before.path().join(&log)).unwrap();
    let sectors = (commit_offsets(&written)[1] - COMMITS).div_ceil(SECTOR_BYTES);
    for missing in 0..1u32 << (2 * sectors) {
        let copy = tempfile::tempdir().unwrap();
        copy_folder(before.path(), copy.path());
        for bit in (0..2 * sectors).filter(|bit| missing & 1 << bit != 0) {
            let offset = if bit < sectors { COMMITS } else { SLOTS[1] } + bit % sectors * SECTOR_BYTES;
            Damage::ZeroSector { offset }.apply(&copy.path().join(&log));
        }
        let is_one_whole = missing % (1 << sectors) == 0 || missing >> sectors == 0;
        for _start in 0..2 {
            let store = open_store(copy.path(), &stopped.net).unwrap();
            let vote = store.get(Table::Pending, &user(0).address().to_bytes()).unwrap();
            assert_eq!(vote.is_some(), is_one_whole, "sectors {missing:b}");
            assert!(is_one_whole || contents(&store) == Ok(stopped.contents));
        }
    }
}

#[test]
fn a_file_that_is_out_of_date_is_noticed() {
    let stopped = Stopped::new();
    let later = stopped.copy();
    let store = open_store(later.path(), &stopped.net).unwrap();
    let mut core = open_core(&store, &stopped.net).unwrap();
    while log_files(later.path()).len() > 1 {
        std::thread::yield_now();
    }
    let log = log_files(later.path()).remove(0);
    let log_before_vote = fs::read(later.path().join(&log)).unwrap();
    ask_vote(&mut core, &stopped.net.propose(0, 6, pay(4, 1))).unwrap();
    drop((core, store));

    let assert_refused = |put_back: &dyn Fn(&Path)| {
        let copy = tempfile::tempdir().unwrap();
        copy_folder(later.path(), copy.path());
        put_back(copy.path());
        assert!(matches!(open_store(copy.path(), &stopped.net), Err(StoreError::Damaged(_))));
    };
    assert_refused(&|copy| fs::write(copy.join(&log), &log_before_vote).unwrap());
    assert_refused(&|copy| {
        _ = fs::copy(stopped.folder.path().join("store/flushed"), copy.join("store/flushed")).unwrap()
    });
    assert_refused(&|copy| {
        let pending = "store/rows/keyspaces/2";
        fs::remove_dir_all(copy.join(pending)).unwrap();
        fs::create_dir(copy.join(pending)).unwrap();
        copy_folder(&stopped.folder.path().join(pending), &copy.join(pending));
    });
    assert_refused(&|copy| {
        cut_power(copy);
        fs::remove_file(copy.join(&log)).unwrap();
    });
}
