//! The store on disk.

use std::{fs, path::Path, sync::Arc};

use fastset_protocol::{Digest, Network};
use fastset_validator::{
    store::{DiskStore, Rows, Store, Table},
    *,
};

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
    fs::write(&label, "format 3\n").unwrap();
    assert!(matches!(open(folder, network, 0), Err(StoreError::NewerFormat { found: 3, .. })));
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
    store.commit(Table::ALL.map(|table| (table, b"gone".into(), None)).into()).unwrap();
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
                store.commit(vec![counter(Table::Notes), bulk, counter(Table::State)]).unwrap();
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
