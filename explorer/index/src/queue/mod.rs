//! Step 2: messages that wait for their verifiers' signatures.

mod flights;
mod lists;
mod probe;
mod rows;

use fastset_protocol::{Address, Digest, MAX_VERIFIERS, Network, Submission, Verification};
use fastset_setl::Requirement;

pub(crate) use self::flights::finish_flights;
pub use self::{
    flights::{Flight, Flights, Reservation},
    lists::{ParkedFilter, ParkedLane},
};
use self::{probe::Suspicion, rows::Stored};
use crate::{
    Location, QueueLimit,
    database::{Database, Session, Store, sql},
    error::{Error, Result},
};

/// The most messages that one transaction expires or drops.
const SWEEP_ROWS: usize = 256;

/// How much the queue holds, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct QueueLimits {
    /// Messages that have ended count too, but are dropped to make room.
    pub max_messages: u64,
    /// Room for a message's missing signatures is counted from the start, so none is ever refused for lack of it.
    pub max_bytes: u64,
    /// Awaiting messages of one lane.
    pub max_per_account: u64,
    /// A message expires after waiting this long.
    pub max_age_ms: u64,
    /// How long an expired or superseded message can still be looked up.
    pub retention_ms: u64,
}

impl Default for QueueLimits {
    fn default() -> Self {
        const DAY_MS: u64 = 24 * 60 * 60 * 1000;
        Self {
            max_messages: 100_000,
            max_bytes: 256 << 20,
            max_per_account: 16,
            max_age_ms: 7 * DAY_MS,
            retention_ms: 7 * DAY_MS,
        }
    }
}

/// Whether a parked message still waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParkedState {
    Awaiting = 0,
    /// Its time went stale, or it waited for longer than the queue allows.
    Expired = 1,
    /// Another message was certified for its nonce.
    Superseded = 2,
}

/// A message in the queue.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parked {
    pub id: Digest,
    /// With every verifier's signature so far. Never show the sender's signature: with it a co-signer could revive
    /// a replaced message and lock the lane.
    pub submission: Submission,
    /// The `verify` statements that were unmet when it was last parked.
    pub missing: Vec<Requirement>,
    pub state: ParkedState,
    pub parked_at_ms: u64,
    /// When it will expire or, if it has ended, when it did.
    pub expires_at_ms: u64,
}

impl Parked {
    /// The signers of unmet requirements who have not signed, in the order of their addresses.
    pub fn awaited(&self) -> Vec<Address> {
        let mut signed: Vec<_> = self.submission.verifiers.iter().map(|verification| verification.address).collect();
        signed.push(self.submission.message.account);
        signed.sort_unstable();
        let mut awaited: Vec<_> = self.missing.iter().flat_map(|missing| &missing.signers).copied().collect();
        awaited.sort_unstable();
        awaited.dedup();
        awaited.retain(|signer| signed.binary_search(signer).is_err());
        awaited
    }

    fn add(&mut self, verifications: impl IntoIterator<Item = Verification>) -> Result<()> {
        let verifiers = &mut self.submission.verifiers;
        for verification in verifications {
            if verifiers.iter().all(|held| held.address != verification.address) {
                if verifiers.len() >= MAX_VERIFIERS {
                    return Err(Error::Full(QueueLimit::Verifiers(MAX_VERIFIERS as u64)));
                }
                verifiers.push(verification);
            }
        }
        Ok(())
    }

    /// The message as it stands at `now_ms`, whether or not a sweep has been by.
    fn at(mut self, now_ms: u64) -> Self {
        if self.state == ParkedState::Awaiting && self.expires_at_ms <= now_ms {
            self.state = ParkedState::Expired;
        }
        self
    }
}

/// The messages that await verifiers. Every change is on disk before its method returns. Cheap to clone.
///
/// The queue checks no signature and reads no clock: its caller does both.
#[derive(Clone)]
pub struct Queue {
    database: Database,
    limits: QueueLimits,
    flights: Option<Flights>,
    suspicion: Suspicion,
}

impl Queue {
    /// Opens the queue, creating it if there is none. One of another network or a newer format is refused.
    pub async fn open(location: &Location, network: &Network, limits: QueueLimits) -> Result<Self> {
        let database = Database::open(location, Store::Queue).await?;
        if let Err(error) = database.migrate(Store::Queue, network.id()).await {
            database.close().await;
            return Err(error);
        }
        let suspicion = Suspicion::default();
        let flights = database.is_shared().then(|| Flights::start(database.clone(), suspicion.clone()));
        Ok(Self { database, limits, flights, suspicion })
    }

    /// The messages in flight that gateways share. There are none on SQLite, where the proxy's journal is enough.
    pub fn flights(&self) -> Option<&Flights> {
        self.flights.as_ref()
    }

    /// How much the queue holds, and for how long.
    pub fn limits(&self) -> QueueLimits {
        self.limits
    }

    /// Closes the database. Later calls on any clone fail.
    pub async fn close(&self) {
        self.database.close().await;
    }

    /// Parks a message until `stale_at_ms`, or the limit on age if that is sooner.
    ///
    /// If it is here already, its verifiers are merged and `missing` is replaced. An expired message starts to wait
    /// again, with the signatures that it had. A superseded one stays as it is.
    pub async fn park(
        &self,
        submission: &Submission,
        missing: &[Requirement],
        stale_at_ms: Option<u64>,
        now_ms: u64,
    ) -> Result<Parked> {
        let expires_at_ms = now_ms.saturating_add(self.limits.max_age_ms).min(stale_at_ms.unwrap_or(u64::MAX));
        let parked = Parked {
            id: submission.message.id(),
            submission: submission.clone(),
            missing: missing.to_vec(),
            state: ParkedState::Awaiting,
            parked_at_ms: now_ms,
            expires_at_ms,
        };
        let mut transaction = self.transaction().await?;
        let outcome = self.park_in(&mut transaction, parked, now_ms).await;
        Ok(self.suspicion.note(conclude(transaction, outcome).await)?.at(now_ms))
    }

    async fn park_in(&self, transaction: &mut Session, mut parked: Parked, now_ms: u64) -> Result<Parked> {
        if let Some(Stored { number, parked: held }) = rows::find(transaction, parked.id).await? {
            let mut held = held.at(now_ms);
            if held.state == ParkedState::Superseded {
                return Ok(held);
            }
            held.add(parked.submission.verifiers)?;
            if held.state == ParkedState::Awaiting {
                held.missing = parked.missing;
                return rows::replace(transaction, number, &held).await.map(|()| held);
            }
            parked.submission = held.submission;
            rows::delete(transaction, &[number]).await?;
        }
        let QueueLimits { max_per_account, .. } = self.limits;
        let of_account = "SELECT count(*) FROM parked WHERE account = ? AND state = 0 AND expires_at_ms > ?";
        if transaction.number(sql!(of_account, parked.submission.message.account, now_ms)).await? >= max_per_account {
            return Err(Error::Full(QueueLimit::PerAccount(max_per_account)));
        }
        rows::append(transaction, &parked).await?;
        self.make_room(transaction, now_ms).await?;
        Ok(parked)
    }

    /// Drops ended messages, oldest first, until the queue is within its limits.
    async fn make_room(&self, transaction: &mut Session, now_ms: u64) -> Result<()> {
        loop {
            let limit = match rows::occupancy(transaction).await? {
                (messages, _) if messages > self.limits.max_messages => QueueLimit::Messages(self.limits.max_messages),
                (_, bytes) if bytes > self.limits.max_bytes => QueueLimit::Bytes(self.limits.max_bytes),
                _ => return Ok(()),
            };
            if rows::drop_ended(transaction, u64::MAX, 1).await? == 0
                && rows::expire(transaction, now_ms, SWEEP_ROWS).await? == 0
            {
                return Err(Error::Full(limit));
            }
        }
    }

    /// Adds signatures to an awaiting message, and gives it back with all that it now has. Of callers that race,
    /// the last sees every signature.
    ///
    /// Signatures of those who are not awaited are left out, or strangers could use up the room for verifiers.
    pub async fn add_verifiers(&self, id: &Digest, verifications: &[Verification]) -> Result<Option<Parked>> {
        let mut transaction = self.transaction().await?;
        let outcome = async {
            let Some(Stored { number, mut parked }) = rows::find(&mut transaction, *id).await? else { return Ok(None) };
            let awaited = parked.awaited();
            let wanted: Vec<_> = verifications.iter().filter(|one| awaited.contains(&one.address)).copied().collect();
            if parked.state == ParkedState::Awaiting && !wanted.is_empty() {
                parked.add(wanted)?;
                rows::replace(&mut transaction, number, &parked).await?;
            }
            Ok(Some(parked))
        }
        .await;
        self.suspicion.note(conclude(transaction, outcome).await)
    }

    pub async fn get(&self, id: &Digest, now_ms: u64) -> Result<Option<Parked>> {
        let stored = rows::find(&mut self.database.session().await?, *id).await?;
        Ok(stored.map(|stored| stored.parked.at(now_ms)))
    }

    /// Forgets a message, because it has been forwarded.
    pub async fn remove(&self, id: &Digest) -> Result<()> {
        let mut transaction = self.transaction().await?;
        let numbers = transaction.numbers(sql!("SELECT number FROM parked WHERE id = ?", *id)).await?;
        rows::delete(&mut transaction, &numbers).await?;
        transaction.commit().await
    }

    /// Ends a message's wait. An expired message may yet be superseded, but no end is undone.
    pub async fn end(&self, id: &Digest, state: ParkedState, now_ms: u64) -> Result<()> {
        let mut transaction = self.transaction().await?;
        let query = sql!("SELECT number FROM parked WHERE id = ? AND state < ?", *id, state as u64);
        let numbers = transaction.numbers(query).await?;
        rows::end(&mut transaction, &numbers, state, now_ms).await?;
        transaction.commit().await
    }

    /// Expires the messages whose time is up, and drops those that are past retention. Call it every few seconds.
    pub async fn sweep(&self, now_ms: u64) -> Result<()> {
        let ended_before_ms = now_ms.saturating_sub(self.limits.retention_ms);
        loop {
            let mut transaction = self.transaction().await?;
            let expired = rows::expire(&mut transaction, now_ms, SWEEP_ROWS).await?;
            let dropped = rows::drop_ended(&mut transaction, ended_before_ms, SWEEP_ROWS).await?;
            transaction.commit().await?;
            if expired < SWEEP_ROWS && dropped < SWEEP_ROWS {
                return Ok(());
            }
        }
    }

    async fn transaction(&self) -> Result<Session> {
        self.database.transaction(Store::Queue).await
    }
}

/// Commits on success. A refusal is rolled back by hand, as dropping the transaction would cost a connection.
async fn conclude<T>(transaction: Session, outcome: Result<T>) -> Result<T> {
    match &outcome {
        Ok(_) => transaction.commit().await?,
        Err(Error::Full(_)) => transaction.roll_back().await?,
        Err(_) => {}
    }
    outcome
}
