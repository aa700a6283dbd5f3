//! Giving back the votes that stored certificates have lost.
//!
//! Release 0.1.0 took two batches of votes with one root for the same batch, so a row of its log can refer to a batch
//! that lacks the row's leaf. Each voter still has its own batch. So the log that an upgraded store came with is read
//! once, in the background, and each short certificate is made whole from the votes that peers hold. The core never
//! writes a row of the log twice, so these commits cannot race with its own.

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use fastset_protocol::{Committee, Digest, merkle};
use foldhash::HashMap;
use futures_util::future::join_all;

use crate::{
    ballot::{Ballot, EncodedVote, VoteBatch},
    batches::read_batch,
    ledger::{Ledger, Reader},
    places::Places,
    replica::Mark,
    request::{Link, Reply, Request},
    rows::{LogRow, UNCHECKED_KEY},
    store::{Changes, Store, StoreError, Table, read},
    worker::call_within,
};

/// How many entries are read between two chances to stop.
const PAGE_ENTRIES: u64 = 4096;
/// The same for batches of votes.
const PAGE_BATCHES: usize = 256;
/// For how many short certificates the stored batches are searched at once.
const SEARCHED_AT_ONCE: usize = 65_536;
/// How many short certificates are asked for at once.
const ASKED_AT_ONCE: usize = 8;
const PEER_TIMEOUT_MS: u64 = 3000;
/// The pause after a pass that left some short. It doubles, as the peers may be a long time upgrading.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

impl Reader {
    /// Repairs the short certificates of this store, and ends when none is left or the store has closed.
    pub fn repair_certificates(
        &self,
        committee: Committee,
        peers: Vec<Arc<dyn Link>>,
    ) -> impl Future<Output = ()> + use<> {
        let unchecked = read::<Range<u64>>(&*self.store, Table::Notes, UNCHECKED_KEY);
        let repair = Repair { store: Arc::downgrade(&self.store), places: self.places, committee, peers };
        async move {
            let ended = match unchecked {
                Ok(unchecked) => repair.run(unchecked.unwrap_or_default()).await,
                Err(error) => Err(Interruption::Failed(error)),
            };
            if let Err(Interruption::Failed(error)) = ended {
                tracing::error!(%error, "the stored certificates cannot be checked");
            }
        }
    }
}

enum Interruption {
    Closed,
    Failed(StoreError),
}

/// A row of the log that has lost votes, with those that it still has.
struct Short {
    position: u64,
    row: LogRow<'static>,
    ballots: Vec<Ballot>,
}

/// The certificates that a pass has left short.
struct Left {
    /// The positions from the first to the last.
    span: Range<u64>,
    /// The first of them, up to [`SEARCHED_AT_ONCE`].
    first: BTreeSet<u64>,
}

struct Repair {
    /// Weak, so that a node which has stopped frees its folder.
    store: Weak<dyn Store>,
    places: Places,
    committee: Committee,
    peers: Vec<Arc<dyn Link>>,
}

impl Repair {
    async fn run(self, mut unchecked: Range<u64>) -> Result<(), Interruption> {
        let mut pause = FIRST_PAUSE;
        let mut searched = BTreeSet::new();
        while !unchecked.is_empty() {
            let Left { span, first } = self.pass(unchecked).await?;
            unchecked = span;
            self.save(unchecked.clone()).await?;
            if !first.is_subset(&searched) {
                self.search_batches(&first).await?;
                searched = first;
            }
            if !unchecked.is_empty() {
                tokio::time::sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            }
        }
        Ok(())
    }

    /// Repairs what it can.
    async fn pass(&self, positions: Range<u64>) -> Result<Left, Interruption> {
        let mut first = BTreeSet::new();
        let mut left: Option<Range<u64>> = None;
        let mut left_count = 0u64;
        let mut repaired_count = 0u64;
        for start in positions.clone().step_by(PAGE_ENTRIES as usize) {
            let page = start..positions.end.min(start + PAGE_ENTRIES);
            for group in self.find_short(page.clone()).await?.chunks(ASKED_AT_ONCE) {
                let failed = self.repair(group.to_vec()).await?;
                repaired_count += (group.len() - failed.len()) as u64;
                left_count += failed.len() as u64;
                for position in failed {
                    left.get_or_insert(position..position).end = position + 1;
                    first.extend((first.len() < SEARCHED_AT_ONCE).then_some(position));
                }
            }
            if left.is_none() {
                self.save(page.end..positions.end).await?;
            }
        }
        if repaired_count > 0 {
            tracing::info!(count = repaired_count, "repaired stored certificates that had lost votes");
        }
        if let Some(left) = &left {
            tracing::error!(
                count = left_count,
                first_position = left.start,
                "stored certificates have lost votes, and will be repaired once the validators who cast them answer"
            );
        }
        Ok(Left { span: left.unwrap_or_default(), first })
    }

    /// Adds to these short rows any vote for them in any stored batch, so that peers can have it too. A validator's
    /// own vote may be there and in no row at all.
    async fn search_batches(&self, positions: &BTreeSet<u64>) -> Result<(), Interruption> {
        let positions = positions.clone();
        let by_leaf = |reader: &Reader| {
            let mut wanted = HashMap::default();
            for position in positions {
                let row = reader.ledger().log_row(position)?;
                wanted.extend(row.map(|row| (merkle::leaf(&row.slot.id, row.round), position)));
            }
            Ok(Arc::new(wanted))
        };
        let wanted = self.with_store(by_leaf).await?;
        let first_batch = self.with_store(|reader| Ok(Mark::of_floor(&*reader.store)?.batches)).await?;
        for start in (first_batch..).step_by(PAGE_BATCHES) {
            let wanted = wanted.clone();
            let search = move |reader: &Reader| {
                for number in (start..).take(PAGE_BATCHES) {
                    let Some(batch) = read_batch(&*reader.store, number)? else {
                        return Ok(false);
                    };
                    add_votes(reader, &batch, &wanted)?;
                }
                Ok(true)
            };
            if !self.with_store(search).await? {
                break;
            }
        }
        Ok(())
    }

    async fn find_short(&self, positions: Range<u64>) -> Result<Vec<u64>, Interruption> {
        self.with_store(move |reader| {
            let ledger = reader.ledger();
            let mut found = Vec::new();
            for position in positions {
                found.extend(load_if_short(&ledger, position)?.map(|short| short.position));
            }
            Ok(found)
        })
        .await
    }

    /// Asks the peers for their votes, rewrites each row that then has a quorum, and gives the positions of the rest.
    async fn repair(&self, positions: Vec<u64>) -> Result<Vec<u64>, Interruption> {
        let load = |reader: &Reader| {
            let loaded = positions.into_iter().map(|position| load_if_short(&reader.ledger(), position));
            loaded.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()
        };
        let shorts = self.with_store(load).await?;
        let request = Request::Salvage(shorts.iter().map(|short| short.row.slot.place()).collect());
        let ask = async |peer: &Arc<dyn Link>| match call_within(&**peer, request.clone(), PEER_TIMEOUT_MS).await {
            Ok(Reply::Certificates(found)) => found.into_iter().take(ASKED_AT_ONCE).collect(),
            _ => Vec::new(),
        };
        let offered: Vec<_> = join_all(self.peers.iter().map(ask)).await.into_iter().flatten().collect();

        let mut changes = Changes::default();
        let mut failed = Vec::new();
        for Short { position, mut row, ballots } in shorts {
            let id = row.slot.id;
            let same = offered.iter().filter(|other| other.signed.id() == id);
            self.gather(&mut row, ballots.iter().chain(same.flat_map(|other| &other.ballots)));
            if row.ballots.len() >= self.committee.quorum() {
                row.write(&mut changes, position);
            } else {
                failed.push(position);
            }
        }
        if !changes.is_empty() {
            self.with_store(move |reader| reader.store.commit(&changes)).await?;
        }
        Ok(failed)
    }

    /// Gives the row one good vote of each validator, with its own proof.
    fn gather<'a>(&self, row: &mut LogRow, candidates: impl Iterator<Item = &'a Ballot>) {
        let leaf = merkle::leaf(&row.slot.id, row.round);
        row.voters = 0;
        for ballot in candidates {
            if let Some(voter) = ballot.voter(&leaf, &self.committee).filter(|voter| row.voters & 1 << voter == 0) {
                row.voters |= 1 << voter;
                row.ballots.push(EncodedVote::Proven(Box::new(ballot.to_vote())));
            }
        }
    }

    async fn save(&self, unchecked: Range<u64>) -> Result<(), Interruption> {
        let mut changes = Changes::default();
        changes.write(Table::Notes, UNCHECKED_KEY, &unchecked);
        self.with_store(move |reader| reader.store.commit(&changes)).await
    }

    async fn with_store<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Reader) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Interruption> {
        let store = self.store.upgrade().ok_or(Interruption::Closed)?;
        let reader = Reader::new(store, self.places, self.committee.network());
        let done = tokio::task::spawn_blocking(move || work(&reader)).await;
        done.map_err(|_| Interruption::Closed)?.map_err(Interruption::Failed)
    }
}

/// Gives each wanted row its vote from this batch, unless it has one by that validator. Stored batches are all checked.
fn add_votes(reader: &Reader, batch: &Arc<VoteBatch>, wanted: &HashMap<Digest, u64>) -> Result<(), StoreError> {
    for (index, leaf) in (0..).zip(batch.leaves()) {
        let Some(&position) = wanted.get(leaf) else { continue };
        let ledger = reader.ledger();
        let Some((mut row, held)) = ledger.log_row(position)?.zip(ledger.certified(position)?) else { continue };
        let is_new = |found: &Ballot| held.ballots.iter().all(|ballot| ballot.cast_by().0 != found.cast_by().0);
        if let Some(found) = Ballot::in_batch(batch.clone(), index).filter(is_new) {
            row.ballots.push(EncodedVote::Proven(Box::new(found.to_vote())));
            let mut changes = Changes::default();
            row.write(&mut changes, position);
            reader.store.commit(&changes)?;
        }
    }
    Ok(())
}

fn load_if_short(ledger: &Ledger, position: u64) -> Result<Option<Short>, StoreError> {
    let Some(mut row) = ledger.log_row(position)? else { return Ok(None) };
    let stored_count = row.ballots.len();
    let ballots = ledger.take_ballots(&mut row)?.into_vec();
    Ok((ballots.len() < stored_count).then_some(Short { position, row, ballots }))
}
