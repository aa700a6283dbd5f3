//! The validator's core without its key: the checks of step 3, and steps 6 and 7. A gateway's follower is one.

mod authenticate;
mod gaps;
mod install;
mod last_ids;
mod log;
mod pending;
mod presettle;
mod presettled;
mod promises;
mod prune;
mod rounds;
mod runs;
mod settle;
mod skip;
mod state;
mod validate;
mod waits;

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastset_protocol::{Address, Certificate, Committee, KeyCache, Network};
use fastset_setl::Engine;

use self::{
    gaps::Gaps, log::Log, presettled::Presettled, promises::Promises, runs::KeptRuns, settle::SettlingJobs,
    state::LiveState,
};
pub(crate) use self::{
    install::{Installed, OWN_ENTRIES_FILE, is_installing},
    pending::{BatchPosition, OwnVote, Pending, VotedMessage},
    prune::Mark,
};
pub use self::{
    log::Settlement,
    presettle::Arrival,
    validate::{Authenticated, Validation},
};
use crate::{
    ballot::VoteBatch,
    job::{Job, JobId},
    ledger::{Ledger, Reader},
    limits::Limits,
    message::{Certified, Place, Slot},
    places::Places,
    rows::{HEAD_KEY, Head, UNCHECKED_KEY, WRITTEN_KEY},
    schedule::Schedule,
    store::{Draft, Store, StoreError, Table, read, read_all},
    view::{Account, Source},
};

const CONFLICT_PREFIX: &[u8] = b"conflict/";
/// What an entry of the log counts as, in a store from before bytes were counted.
const USUAL_ENTRY_BYTES: u64 = 400;

/// Whether a replica votes, or follows for a gateway and so keeps what readers want.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Validator,
    Follower,
}

/// How far a replica has got with one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It holds no certificate for this message.
    Unknown,
    Presettled,
    Settled,
    /// Its nonce is used, and it is no longer known by which message.
    Forgotten,
}

/// The state, the settled log and the presettled certificates, over one store.
pub struct Replica {
    network: Network,
    engine: Arc<Engine>,
    role: Role,
    limits: Limits,
    reader: Reader,
    keys: KeyCache,
    state: LiveState,
    log: Log,
    promises: Promises,
    presettled: Presettled,
    schedule: Schedule,
    runs: KeptRuns,
    last_job: JobId,
    new_jobs: Vec<Job>,
    /// How many jobs of step 3 are out.
    validating_jobs: usize,
    settling_jobs: BTreeMap<Address, SettlingJobs>,
    /// For each validator, how many of its first log entries are settled here.
    prefixes: Vec<u64>,
    gaps: Gaps,
    /// Where the log starts.
    floor: Mark,
    halted: bool,
}

fn prefix_key(validator: usize) -> Vec<u8> {
    format!("prefix/{validator}").into_bytes()
}

fn load_log(draft: &Draft, places: Places, role: Role) -> Result<Log, StoreError> {
    let head: Head = draft.read_note(HEAD_KEY)?.unwrap_or_default();
    let written_bytes = draft.read_note(WRITTEN_KEY)?.unwrap_or(head.height * USUAL_ENTRY_BYTES);
    Ok(Log::new(head, written_bytes, places, role == Role::Follower))
}

fn load_promises(draft: &Draft, role: Role, limits: &Limits) -> Result<Promises, StoreError> {
    match role {
        Role::Validator => Promises::load(draft, limits.queued_bytes),
        Role::Follower => Ok(Promises::none()),
    }
}

impl Replica {
    /// Resumes from the store, or fills an empty one from genesis. No history is replayed.
    pub fn open(store: Arc<dyn Store>, network: Network, role: Role, limits: Limits) -> Result<Self, StoreError> {
        let is_new = store.get(Table::Notes, HEAD_KEY)?.is_none();
        let prefix = |validator| Ok(read(&*store, Table::Notes, &prefix_key(validator))?.unwrap_or(0));
        let mut draft = Draft::new(store.clone());
        let places = Places::open(&mut draft)?;
        let log = load_log(&draft, places, role)?;
        let mut replica = Self {
            engine: Arc::new(Engine::new(&network)),
            role,
            limits,
            keys: KeyCache::new(limits.cached_accounts / 4),
            prefixes: (0..network.committee().size()).map(prefix).collect::<Result<_, StoreError>>()?,
            halted: !read_all::<Certificate>(&*store, Table::Notes, CONFLICT_PREFIX)?.is_empty(),
            presettled: Presettled::load(&draft)?,
            promises: load_promises(&draft, role, &limits)?,
            gaps: Gaps::load(&draft, network.committee().size())?,
            floor: Mark::of_floor(&*store)?,
            state: LiveState::new(draft, log.height(), limits.cached_accounts),
            log,
            schedule: Schedule::default(),
            runs: runs::kept_runs(),
            last_job: JobId(0),
            new_jobs: Vec::new(),
            validating_jobs: 0,
            settling_jobs: BTreeMap::new(),
            reader: Reader::new(store, places, network.id()),
            network,
        };
        if replica.halted {
            tracing::error!("the store holds two messages certified for one nonce: over f validators are faulty");
            metrics::gauge!("fastset_halted").set(1);
        }
        replica.fill_last_ids()?;
        if is_new {
            for funds in &replica.network.genesis().balances {
                replica.state.update(&funds.address, |row| row.account.balance = funds.amount)?;
            }
            replica.state.draft.write_note(HEAD_KEY, &Head::default());
        }
        if replica.state.draft.committed().get(Table::Notes, UNCHECKED_KEY)?.is_none() {
            replica.state.draft.write_note(UNCHECKED_KEY, &(0..replica.log.height()));
        }
        replica.commit(0)?;
        replica.resume_install()?;
        replica.discard_below_floor();
        replica.settle_presettled()?;
        Ok(replica)
    }

    /// Drops all that is in memory of a state which has been replaced in the store.
    fn reload(&mut self) -> Result<(), StoreError> {
        let draft = Draft::new(self.reader.store.clone());
        self.log = load_log(&draft, self.reader.places, self.role)?;
        self.promises = load_promises(&draft, self.role, &self.limits)?;
        self.presettled = Presettled::load(&draft)?;
        self.state = LiveState::new(draft, self.log.height(), self.limits.cached_accounts);
        self.runs = runs::kept_runs();
        self.settling_jobs.clear();
        Ok(())
    }

    fn settle_presettled(&mut self) -> Result<(), StoreError> {
        let lanes = self.presettled_from((Address::ZERO, 0)).map(|held| held.signed.message().account);
        self.settle_lanes(lanes.collect::<BTreeSet<_>>().into_iter().collect())
    }

    pub fn set_schedule(&mut self, schedule: Schedule) {
        self.schedule = schedule;
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn committee(&self) -> &Committee {
        self.network.committee()
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// What has been committed.
    pub fn ledger(&self) -> Ledger {
        self.reader.ledger()
    }

    /// For rows of the caller's own, which then commit together with the replica's.
    pub fn draft(&mut self) -> &mut Draft {
        &mut self.state.draft
    }

    /// How many messages have settled, which is the position of the next entry of the log.
    pub fn height(&self) -> u64 {
        self.log.height()
    }

    /// Whether it has seen certificates for two messages in one place, which proves that over f validators are faulty.
    pub fn is_halted(&self) -> bool {
        self.halted
    }

    pub fn account(&self, address: &Address) -> Result<Account, StoreError> {
        self.state.account(address)
    }

    /// What this validator has promised in a place. Only a lane's next nonce can have anything.
    pub(crate) fn pending(&self, (lane, nonce): Place) -> Result<Cow<'_, Pending>, StoreError> {
        if nonce != self.account(&lane)?.nonce {
            return Ok(Cow::default());
        }
        self.promises.get(&self.state.draft, &lane)
    }

    /// Replaces what is pending for a lane's next nonce, on disk with the next commit.
    pub(crate) fn promise(&mut self, lane: Address, pending: Pending) {
        self.promises.set(&mut self.state.draft, lane, pending);
    }

    /// The number that the next batch of votes to be stored will get.
    pub(crate) fn next_batch_number(&self) -> u64 {
        self.log.next_batch_number()
    }

    /// Stores a batch of votes with the next commit, and gives its number.
    pub(crate) fn store_batch(&mut self, batch: &VoteBatch) -> u64 {
        self.log.store_batch(self.state.draft.changes(), batch)
    }

    pub fn presettled_count(&self) -> usize {
        self.presettled.count()
    }

    pub fn presettled_at(&self, place: &Place) -> Option<&Arc<Certified>> {
        self.presettled.get(place).map(|waiting| &waiting.certified)
    }

    /// The presettled certificates from this place on, in order of lane and nonce.
    pub fn presettled_from(&self, place: Place) -> impl Iterator<Item = &Arc<Certified>> {
        self.presettled.from(place).map(|waiting| &waiting.certified)
    }

    /// Whether a certificate for some message in this place is held.
    pub fn is_decided(&self, place: &Place) -> Result<bool, StoreError> {
        Ok(place.1 < self.account(&place.0)?.nonce || self.presettled.get(place).is_some())
    }

    pub fn standing(&self, slot: &Slot) -> Result<Standing, StoreError> {
        if self.log.is_recent(&slot.id) { Ok(Standing::Settled) } else { self.standing_in(&self.state.reading(), slot) }
    }

    fn standing_in(&self, state: &impl Source, slot: &Slot) -> Result<Standing, StoreError> {
        if self.presettled_at(&slot.place()).is_some_and(|held| held.signed.id() == slot.id) {
            return Ok(Standing::Presettled);
        }
        if slot.nonce >= state.account(&slot.account)?.nonce {
            return Ok(Standing::Unknown);
        }
        if self.log.is_recent(&slot.id) {
            return Ok(Standing::Settled);
        }
        Ok(match self.settled_id(slot.place())? {
            Some(id) if id == slot.id => Standing::Settled,
            Some(_) => Standing::Unknown,
            None => Standing::Forgotten,
        })
    }

    /// The log from this position on, which must not be before its start. Call it only when all is committed.
    pub fn slots(&self, from: u64, limit: usize) -> Result<Vec<Slot>, StoreError> {
        self.log.recent_slots(from, limit).map_or_else(|| self.ledger().slots(from, limit), Ok)
    }

    /// What has settled since the last commit.
    pub fn uncommitted(&self) -> &[Settlement] {
        self.log.uncommitted()
    }

    /// Puts every change on disk in one write, and returns what settled. The time is only noted, for readers.
    pub fn commit(&mut self, now_ms: u64) -> Result<Vec<Settlement>, StoreError> {
        self.presettled.stage(&mut self.state.draft);
        let mut settlements = Vec::new();
        if self.state.draft.is_due() {
            settlements = self.log.stage(&mut self.state.draft, now_ms);
            self.state.draft.commit()?;
        }
        self.state.trim();
        self.promises.trim();
        self.runs.age(|_, _| {});
        Ok(settlements)
    }
}
