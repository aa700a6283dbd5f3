//! A validator's statements: keeping them with their snapshots, gathering the others' signatures, and letting them go.

use std::sync::Arc;

use fastset_protocol::{Checkpoint, CheckpointSignature, SecretKey};
use serde::{Deserialize, Serialize};

use super::{
    Bulletin, Library, Statement,
    snapshot::{self, Snapshot},
};
use crate::{
    history::History,
    replica::{Mark, Replica},
    store::{Rows, StoreError, Table, read},
};

const SIGNED_KEY: &[u8] = b"statements";
/// So many of the last statements are served, and so many of the last that reached a quorum.
const LAST_SERVED: usize = 2;
/// So is any of this age or less, which a gateway may still take for the latest.
const YOUNG_SECONDS: u64 = 10;
/// So are this many older ones while they are being fetched: until they have been left alone for a while, or are old.
const MAX_LENT: usize = 2;
const LENT_IDLE_SECONDS: u64 = 300;
const LENT_AGE_SECONDS: u64 = 86_400;

/// A statement as its validator keeps it.
#[derive(Serialize, Deserialize)]
struct Signed {
    /// With every good signature that has been gathered.
    checkpoint: Checkpoint,
    mark: Mark,
    /// Where the snapshot's file has its table of contents.
    contents_offset: u64,
    /// When a piece of it was last asked for.
    #[serde(skip)]
    lent_at_ms: Option<u64>,
}

/// What a validator's store says that it has signed, each with where its snapshot's file has its table of contents.
pub(super) fn stored_statements(rows: &dyn Rows) -> Result<Vec<(Checkpoint, u64)>, StoreError> {
    let signed: Vec<Signed> = read(rows, Table::Notes, SIGNED_KEY)?.unwrap_or_default();
    Ok(signed.into_iter().map(|one| (one.checkpoint, one.contents_offset)).collect())
}

pub(super) struct Statements {
    key: SecretKey,
    quorum: usize,
    history: History,
    /// Oldest first.
    signed: Vec<Signed>,
    /// Those that have reached a quorum since they were last taken.
    certified: Vec<(Checkpoint, Mark)>,
    /// The time of the last checkpoint that was logged as differing from its own statement.
    differed_at_ms: u64,
    library: Library,
}

impl Statements {
    pub(super) fn open(replica: &mut Replica, key: SecretKey) -> Result<Self, StoreError> {
        let history = replica.limits().history;
        let signed: Vec<Signed> = replica.draft().read_note(SIGNED_KEY)?.unwrap_or_default();
        let library = Library::new(history.tuning.piece_bytes);
        for one in &signed {
            if library.find(&one.checkpoint.root).is_none() {
                match Snapshot::open(replica.reader().store.files(), &one.checkpoint, one.contents_offset) {
                    Ok(snapshot) => library.add(Arc::new(snapshot)),
                    Err(error) => {
                        tracing::warn!(%error, "a snapshot cannot be served; the next checkpoint brings another")
                    }
                }
            }
        }
        let quorum = replica.committee().quorum();
        Ok(Self { key, quorum, history, signed, certified: Vec::new(), differed_at_ms: 0, library })
    }

    /// The time of the last, or 0.
    pub(super) fn last_time_ms(&self) -> u64 {
        self.signed.last().map_or(0, |last| last.checkpoint.time)
    }

    /// Whether the last is for this time, and has no quorum yet.
    pub(super) fn lacks_quorum_for(&self, time_ms: u64) -> bool {
        self.signed.last().is_some_and(|last| last.checkpoint.time == time_ms && !self.is_certified(last))
    }

    pub(super) fn library(&self) -> &Library {
        &self.library
    }

    pub(super) fn file_names(&self) -> Vec<String> {
        self.signed.iter().map(|one| snapshot::file_name(one.checkpoint.height)).collect()
    }

    fn is_certified(&self, signed: &Signed) -> bool {
        signed.checkpoint.signatures.len() >= self.quorum
    }

    /// As its bulletin shows them.
    pub(super) fn shown(&self) -> Vec<Statement> {
        let last_certified = self.signed.iter().rposition(|signed| self.is_certified(signed));
        let statement = |(number, signed): (usize, &Signed)| {
            let shown = if Some(number) == last_certified { self.quorum } else { 1 };
            Statement {
                checkpoint: Checkpoint {
                    signatures: signed.checkpoint.signatures[..shown].to_vec(),
                    ..signed.checkpoint
                },
                is_certified: self.is_certified(signed),
                pinned_height: signed.mark.height,
            }
        };
        self.signed.iter().enumerate().map(statement).collect()
    }

    /// Its log may be cut at the pins of earlier checkpoints than this. Peers that keep up never need those entries.
    pub(super) fn prunable_before_ms(&self) -> u64 {
        let mut certified = self.signed.iter().rev().filter(|signed| self.is_certified(signed));
        certified.nth(LAST_SERVED - 1).map_or(0, |signed| signed.checkpoint.time)
    }

    /// Signs the state that a pin has led to. It is on disk with the next commit.
    pub(super) fn sign(&mut self, replica: &mut Replica, snapshot: &Snapshot, mark: Mark) {
        let mut checkpoint = Checkpoint {
            epoch: replica.network().id(),
            time: mark.time_ms,
            height: snapshot.height,
            rows: snapshot.rows,
            root: snapshot.root(),
            signatures: Vec::new(),
        };
        checkpoint.sign(&self.key);
        if self.quorum == 1 {
            self.certified.push((checkpoint.clone(), mark));
        }
        self.signed.push(Signed { checkpoint, mark, contents_offset: snapshot.contents_offset, lent_at_ms: None });
        replica.draft().write_note(SIGNED_KEY, &self.signed);
        metrics::counter!("fastset_checkpoint_periods_total", "outcome" => "signed").increment(1);
    }

    /// Takes the signatures in a peer's bulletin that are on its own statements. `latest` has been checked.
    pub(super) fn gather(
        &mut self,
        replica: &mut Replica,
        peer: usize,
        bulletin: &Bulletin,
        latest: Option<&Checkpoint>,
    ) {
        let address = replica.committee().validators()[peer];
        for number in 0..self.signed.len() {
            let own = &self.signed[number].checkpoint;
            let stated = bulletin.statements.iter().map(|one| &one.checkpoint).find(|one| one.time == own.time);
            let mut signatures = Vec::from_iter(stated.and_then(|stated| stated.signatures.first()));
            signatures.retain(|signature| signature.validator == address);
            if let Some(latest) = latest.filter(|latest| latest.time == own.time) {
                if latest.says_the_same_as(own) {
                    signatures.extend(&latest.signatures);
                } else if std::mem::replace(&mut self.differed_at_ms, own.time) != own.time {
                    let (own, signed) = (own.text(), latest.text());
                    tracing::error!(
                        own,
                        signed,
                        "a quorum has signed another state than this one's: run `fastset audit`"
                    );
                    metrics::counter!("fastset_checkpoint_periods_total", "outcome" => "differed").increment(1);
                }
            }
            signatures.into_iter().for_each(|signature| self.add_signature(replica, number, *signature));
        }
    }

    fn add_signature(&mut self, replica: &mut Replica, number: usize, signature: CheckpointSignature) {
        let Signed { checkpoint, mark, .. } = &mut self.signed[number];
        let is_new = checkpoint.signatures.iter().all(|held| held.validator != signature.validator);
        if is_new
            && checkpoint.signatures.len() < self.quorum
            && replica.committee().signer_of_checkpoint(checkpoint, &signature).is_some()
        {
            checkpoint.signatures.push(signature);
            if checkpoint.signatures.len() == self.quorum {
                self.certified.push((checkpoint.clone(), *mark));
                replica.draft().write_note(SIGNED_KEY, &self.signed);
            }
        }
    }

    /// The checkpoints of its own that have reached a quorum since the last call, with the pins that they hold.
    pub(super) fn take_certified(&mut self) -> Vec<(Checkpoint, Mark)> {
        std::mem::take(&mut self.certified)
    }

    /// Stops serving the snapshots that nobody needs any more, and deletes their files.
    pub(super) fn let_old_ones_go(&mut self, replica: &mut Replica, now_ms: u64) -> Result<(), StoreError> {
        for root in self.library.take_lent() {
            let lent = self.signed.iter_mut().rev().find(|signed| signed.checkpoint.root == root);
            lent.into_iter().for_each(|signed| signed.lent_at_ms = Some(now_ms));
        }
        let is_within = |then_ms: u64, seconds| now_ms.abs_diff(then_ms) <= self.history.seconds(seconds);
        let certified_from_ms = self.prunable_before_ms();
        let mut lent_count = 0;
        let mut is_served = |(number, signed): (usize, &Signed)| {
            let time_ms = signed.checkpoint.time;
            let is_recent = time_ms >= certified_from_ms || is_within(time_ms, YOUNG_SECONDS);
            let is_lent = signed.lent_at_ms.is_some_and(|lent_at_ms| is_within(lent_at_ms, LENT_IDLE_SECONDS));
            if number + LAST_SERVED >= self.signed.len() || self.is_certified(signed) && is_recent {
                return true;
            }
            let may_stay = is_lent && is_within(time_ms, LENT_AGE_SECONDS) && lent_count < MAX_LENT;
            lent_count += usize::from(may_stay);
            may_stay
        };
        let Some(number) = self.signed.iter().enumerate().position(|one| !is_served(one)) else { return Ok(()) };
        let Checkpoint { height, root, .. } = self.signed.remove(number).checkpoint;
        replica.draft().write_note(SIGNED_KEY, &self.signed);
        if self.signed.iter().all(|signed| signed.checkpoint.root != root) {
            self.library.remove(&root);
            replica.reader().store.files().remove(&snapshot::file_name(height))?;
        }
        Ok(())
    }
}
