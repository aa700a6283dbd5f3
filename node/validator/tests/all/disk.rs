//! The store on disk.

use std::{fs, path::Path, sync::Arc};

use fastset_protocol::{Digest, Network};
use fastset_validator::{
    store::{Changes, DiskStore, MemoryStore, Rows, Store, Table},
    *,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::network::*;

fn open(folder: &Path, network: Digest, keeper: usize) -> Result<DiskStore, StoreError> {
    DiskStore::open(folder, network, Some(validator_key(keeper).address()), &Limits::default())
}

#[test]
fn a_folder_that_is_not_this_validators_is_refused_and_left_alone() {
    let (folder, network) = (tempfile::tempdir().unwrap(), Digest([1; 32]));
    let (folder, label) = (folder.path(), folder.path().join("store/label"));
    let held = open(folder, network, 0).unwrap();
    assert!(matches!(open(folder, network, 0), Err(StoreError::InUse(_))));
    drop(held);
    assert!(matches!(open(folder, Digest([2; 32]), 0), Err(StoreError::OtherNetwork { .. })));
    assert!(matches!(open(folder, network, 1), Err(StoreError::OtherKeeper { .. })));
    let original = fs::read_to_string(&label).unwrap();
    fs::write(&label, "format 5\n").unwrap();
    assert!(matches!(open(folder, network, 0), Err(StoreError::NewerFormat { found: 5, .. })));
    fs::write(&label, original).unwrap();
    drop(open(folder, network, 0).unwrap());
    fs::remove_dir_all(folder.join("store/rows")).unwrap();
    assert!(matches!(open(folder, network, 0), Err(StoreError::Damaged(_))));
}

#[tokio::test]
async fn a_restarted_validator_remembers_its_vote() {
    let (folder, net) = (tempfile::tempdir().unwrap(), Net::new(genesis(4)));
    let mut answers = Vec::new();
    for amount in [1, 2] {
        let network = Network::new(genesis(4)).unwrap();
        let validator = Validator::start(folder.path(), network, validator_key(0), Limits::default()).unwrap();
        let message = net.propose(0, 0, pay(1, amount)).signed.message().clone();
        let proposals = vec![Arc::new(fastset_protocol::Message { time: 0, ..message }.sign(&user(0)).into())];
        let Ok(Reply::Work(done)) = validator.call(Request::Work(Work { proposals, ..Work::default() })).await else {
            panic!("work gets another reply")
        };
        answers.extend(done.proposals);
        validator.shutdown().await.unwrap();
        assert_eq!(validator.call(Request::Status).await.unwrap_err(), LinkError::Stopped);
    }
    assert!(matches!(&answers[..], [Answer::Vote(_), Answer::Refused(why)] if why.code == Code::Conflict));
}

#[test]
fn a_table_shows_only_the_rows_that_were_committed_to_it() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), Digest([1; 32]), 0).unwrap();
    store.commit(&Table::ALL.map(|table| (table, b"gone".into(), None)).into()).unwrap();
    for rows in [&store as &dyn Rows, &*store.snapshot()] {
        assert_eq!(rows.state_page(&[]..&[u8::MAX], 9), Ok(vec![]));
        for table in Table::ALL {
            rows.scan(table, &[], &mut |key, _| panic!("{table:?} has the row {key:?}")).unwrap();
        }
    }
}

#[test]
fn a_snapshot_has_all_of_a_commit_or_none_while_buffers_are_written_out() {
    let folder = tempfile::tempdir().unwrap();
    let mut limits = Limits::default();
    limits.write_buffer_bytes = 1 << 20;
    let store = DiskStore::open(folder.path(), Digest([1; 32]), None, &limits).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for count in 0..300u32 {
                let key = count.to_be_bytes();
                let counter = |table| (table, b"count".into(), Some(key.into()));
                let bulk = (Table::Log, key.into(), Some(vec![7; 100_000].into()));
                store.commit(&[counter(Table::Notes), bulk, counter(Table::State)].into()).unwrap();
            }
        });
        let first = store.snapshot();
        let mut last = (first.clone(), first.get(Table::Notes, b"count").unwrap());
        while !writer.is_finished() {
            let snapshot = store.snapshot();
            let count = snapshot.get(Table::Notes, b"count").unwrap();
            assert_eq!(snapshot.get(Table::State, b"count").unwrap(), count);
            std::thread::yield_now();
            assert_eq!(last.0.get(Table::State, b"count").unwrap(), last.1, "an older snapshot has changed");
            last = (snapshot, count);
        }
    });
}

fn rows_from(rows: &dyn Rows, table: Table, from: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut found = Vec::new();
    let mut keep = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        Ok(true)
    };
    rows.scan(table, from, &mut keep).unwrap();
    found
}

#[test]
fn the_disk_store_reads_like_one_in_memory_through_flushes_merges_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let mut limits = Limits::default();
    limits.write_buffer_bytes = 1 << 20;
    let open = || DiskStore::open(folder.path(), Digest([1; 32]), None, &limits).unwrap();
    let mut random = ChaCha8Rng::seed_from_u64(0);
    let model = MemoryStore::default();
    let tables = [Table::Pending, Table::Accounts, Table::State];
    for _restart in 0..4 {
        let store = open();
        let mut snapshots = Vec::new();
        for commit in 0..100u32 {
            let mut changes = Changes::default();
            for _ in 0..random.random_range(1..12) {
                let value = random.random_ratio(2, 3).then_some(commit.to_be_bytes());
                let key = [0, random.random_range(0..80)];
                changes.set(tables[random.random_range(0..3)], &key, value.as_ref().map(|value| &value[..]));
            }
            // So that a buffer fills about every ten commits.
            changes.set(Table::Batches, b"ballast", Some(&[7; 100_000]));
            changes.set(Table::Ids, b"brief", Some(b"row"));
            changes.set(Table::Ids, b"brief", None);
            model.commit(&changes).unwrap();
            store.commit(&changes).unwrap();
            snapshots.push((store.snapshot(), model.snapshot()));

            let (stored, expected) = &snapshots[random.random_range(0..snapshots.len())];
            for table in tables {
                let key = [0, random.random_range(0..80)];
                assert_eq!(stored.get(table, &key), expected.get(table, &key));
                assert_eq!(rows_from(&**stored, table, &key), rows_from(&**expected, table, &key));
                assert_eq!(rows_from(&store, table, &[]), rows_from(&model, table, &[]));
            }
        }
    }
    let files = fs::read_dir(folder.path().join("store/rows/keyspaces/8/tables")).unwrap().count();
    assert_eq!(files, 0, "a table whose rows all came and went has files");
    let log_files = fs::read_dir(folder.path().join("store/wal")).unwrap().count();
    // The seal, the file of each of four full buffers, the open one, and one from the last start.
    assert!(log_files <= 7, "{log_files} files of the write-ahead log are left");
}

#[test]
fn a_store_that_cannot_write_a_buffer_out_takes_no_more_commits_and_loses_none() {
    let folder = tempfile::tempdir().unwrap();
    let mut limits = Limits::default();
    limits.write_buffer_bytes = 1 << 20;
    let open = || DiskStore::open(folder.path(), Digest([1; 32]), None, &limits).unwrap();
    let store = open();
    let obstacle = folder.path().join("store/flushed.new");
    fs::create_dir(&obstacle).unwrap();
    let commit = |key: u8| store.commit(&[(Table::Log, [key].into(), Some(vec![7; 1 << 20].into()))].into());
    let acknowledged = (0..10).take_while(|&key| commit(key).is_ok()).count();
    assert!((1..=4).contains(&acknowledged), "{acknowledged} full buffers were held in memory");
    assert!(commit(10).unwrap_err().to_string().contains("flushed"));
    drop(store);
    fs::remove_dir(obstacle).unwrap();
    assert_eq!(rows_from(&open(), Table::Log, &[]).len(), acknowledged);
}
