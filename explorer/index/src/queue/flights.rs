//! The messages in flight, shared by the gateways on one PostgreSQL database.
//!
//! Each lane has one row, which only a higher nonce or a higher round replaces. A gateway forwards a message only
//! after the row names it, so no two gateways forward rivals for one nonce and round. A reservation is never taken
//! back: another gateway may have been granted the same message and forwarded it.

use std::collections::{BTreeMap, HashMap, btree_map};

use fastset_protocol::{Address, Digest, Submission};
use tokio::sync::{mpsc, oneshot};

use super::probe::Suspicion;
use crate::{
    MAX_PAGE_ITEMS,
    database::{Database, MAX_STATEMENT_ROWS, Row, Session, Sql, Value, sql, to_json},
    error::{Error, Result},
};

/// The most reservations that wait for a commit before callers have to wait for room.
const MAX_WAITING: usize = 4096;

/// A message that some gateway has undertaken to forward, and whose nonce is not known to be settled.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flight {
    pub id: Digest,
    pub account: Address,
    pub nonce: u64,
    pub round: u32,
    pub submission: Submission,
    pub reserved_at_ms: u64,
}

/// Whether a message may be forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reservation {
    Granted,
    /// The lane is held by another message, for the same nonce or a later one, or by this message in a later round.
    Rival {
        id: Digest,
        nonce: u64,
        round: u32,
    },
}

struct Request {
    account: Address,
    id: Digest,
    round: u32,
    row: [Value; 6],
    answer: oneshot::Sender<Result<Reservation>>,
}

/// The shared table of flights. Cheap to clone.
#[derive(Clone)]
pub struct Flights {
    database: Database,
    requests: mpsc::Sender<Request>,
}

impl Flights {
    pub(super) fn start(database: Database, suspicion: Suspicion) -> Self {
        let (requests, waiting) = mpsc::channel(MAX_WAITING);
        tokio::spawn(serve(database.clone(), suspicion, waiting));
        Self { database, requests }
    }

    /// Reserves the lane for a message that has passed every check. Asking again for the same message is safe.
    ///
    /// After an error the lane may or may not be reserved, so the sender must send the same message again.
    pub async fn reserve(&self, submission: &Submission, now_ms: u64) -> Result<Reservation> {
        let (account, nonce, id) = (submission.message.account, submission.message.nonce, submission.message.id());
        let round = submission.round();
        let row = [
            account.into(),
            nonce.into(),
            u64::from(round).into(),
            id.into(),
            now_ms.into(),
            to_json(submission).into(),
        ];
        let (answer, answered) = oneshot::channel();
        self.requests.send(Request { account, id, round, row, answer }).await.map_err(|_| Error::stopped())?;
        answered.await.map_err(|_| Error::stopped())?
    }

    pub async fn get(&self, id: &Digest) -> Result<Option<Flight>> {
        self.database.session().await?.one(select().push("id = ?").bind(*id), read).await
    }

    pub async fn of_lane(&self, account: &Address) -> Result<Option<Flight>> {
        self.database.session().await?.one(select().push("account = ?").bind(*account), read).await
    }

    /// The flights reserved before a time, in the order of their lanes, at most [`MAX_PAGE_ITEMS`] of them.
    pub async fn list(&self, after: Option<Address>, reserved_before_ms: u64, limit: usize) -> Result<Vec<Flight>> {
        let after = after.map_or_else(Vec::new, |account| account.to_bytes().to_vec());
        let rest = "account > ? AND reserved_at_ms < ? ORDER BY account LIMIT ?";
        let query = select().then(sql!(rest, after, reserved_before_ms, limit.min(MAX_PAGE_ITEMS)));
        self.database.session().await?.all(query, read).await
    }

    /// Marks as finished each lane's flight, if it is for a nonce below the one given.
    pub async fn finish(&self, next_nonces: &[(Address, u64)]) -> Result<()> {
        finish_flights(&mut self.database.session().await?, next_nonces).await
    }
}

fn select() -> Sql {
    sql!("SELECT id, nonce, round, account, reserved_at_ms, submission FROM flights WHERE submission IS NOT NULL AND ")
}

fn read(row: &Row) -> Result<Flight> {
    let (id, nonce, round) = read_holder(row)?;
    Ok(Flight { id, nonce, round, account: row.address(3)?, reserved_at_ms: row.number(4)?, submission: row.json(5)? })
}

fn read_holder(row: &Row) -> Result<(Digest, u64, u32)> {
    Ok((row.digest(0)?, row.number(1)?, row.number(2)?.try_into().map_err(Error::damaged)?))
}

/// Rows that a reservation has locked are passed over, so this never waits and cannot deadlock with one.
/// Such a row is being replaced, or else is finished by whoever next lists it.
pub(crate) async fn finish_flights(session: &mut Session, next_nonces: &[(Address, u64)]) -> Result<()> {
    for lanes in next_nonces.chunks(MAX_STATEMENT_ROWS) {
        let padded = (0..lanes.len().next_power_of_two()).map(|place| lanes[place % lanes.len()]);
        let head = "UPDATE flights SET submission = NULL WHERE account = ANY (ARRAY(
                    SELECT account FROM flights JOIN (VALUES ";
        let tail = ") AS settled (lane, next_nonce) ON account = lane
                    WHERE nonce < next_nonce AND submission IS NOT NULL FOR UPDATE OF flights SKIP LOCKED))";
        session.run(sql!(head).rows(padded.map(|(lane, nonce)| [lane.into(), nonce.into()])).push(tail)).await?;
    }
    Ok(())
}

/// Commits reservations in groups: a group is whatever queued up during the last commit.
async fn serve(database: Database, suspicion: Suspicion, mut waiting: mpsc::Receiver<Request>) {
    let mut requests = Vec::new();
    while !requests.is_empty() || waiting.recv_many(&mut requests, MAX_WAITING).await > 0 {
        // One statement may change a row only once, so a lane's second request goes in the next group.
        // All gateways lock lanes in the same order, so they cannot deadlock.
        let mut group = BTreeMap::new();
        for request in std::mem::take(&mut requests) {
            match group.entry(request.account) {
                btree_map::Entry::Vacant(place) => drop(place.insert(request)),
                btree_map::Entry::Occupied(_) => requests.push(request),
            }
        }
        let (rows, callers): (Vec<_>, Vec<_>) = group
            .into_values()
            .map(|request| (request.row, (request.account, request.id, request.round, request.answer)))
            .unzip();
        let lanes: Vec<_> = callers.iter().map(|(account, ..)| *account).collect();
        let holders = suspicion.note(reserve_all(&database, rows, &lanes).await);
        for (account, id, round, answer) in callers {
            let reservation = match holders.as_ref().map(|holders| holders.get(&account)) {
                // An earlier round may have gone to a rival.
                Ok(Some(&(held_id, _, held_round))) if held_id == id && held_round == round => Ok(Reservation::Granted),
                Ok(Some(&(id, nonce, round))) => Ok(Reservation::Rival { id, nonce, round }),
                Ok(None) => Err(Error::Unavailable("it lost a reservation".into())),
                Err(error) => Err(error.clone()),
            };
            // A caller that has hung up needs no answer: the row lets any gateway finish its message.
            answer.send(reservation).ok();
        }
        if let Err(error) = holders {
            requests.drain(..).for_each(|request| drop(request.answer.send(Err(error.clone()))));
        }
    }
}

/// Offers each row, then reads which message holds each lane.
async fn reserve_all(
    database: &Database,
    rows: Vec<[Value; 6]>,
    lanes: &[Address],
) -> Result<HashMap<Address, (Digest, u64, u32)>> {
    // The second condition keeps the signatures of verifiers that an unfinished message has gained.
    let replace = "ON CONFLICT (account) DO UPDATE
        SET nonce = excluded.nonce, round = excluded.round, id = excluded.id,
            reserved_at_ms = excluded.reserved_at_ms, submission = excluded.submission
        WHERE (excluded.nonce, excluded.round) > (flights.nonce, flights.round)
           OR (excluded.id, excluded.round) = (flights.id, flights.round)
              AND (length(excluded.submission), flights.reserved_at_ms)
                > (length(flights.submission), excluded.reserved_at_ms)";
    let mut session = database.unlocked_transaction().await?;
    session.insert("flights", rows, replace).await?;
    let holders = sql!("SELECT id, nonce, round, account FROM flights WHERE account IN ");
    let holders = session.among(holders, lanes, |row| Ok((row.address(3)?, read_holder(row)?))).await?;
    session.commit().await?;
    Ok(holders.into_iter().collect())
}
