//! The table `histories`: for each gateway, where its history starts and how far it has been seeded.
//!
//! It is an addition to format 1 that release 0.1.0 passes over, as is the column `messages.place` on PostgreSQL.
//! So gateways that share an index can be upgraded one at a time.

use std::time::SystemTime;

use fastset_protocol::Address;

use crate::{
    HistoryStart,
    database::{Row, Session, sql},
    error::{Error, Result},
    write::{Seed, Stage},
};

/// A gateway that has not used a shared index for this long no longer keeps it from being pruned.
const LAPSE_MS: u64 = 7 * 24 * 60 * 60 * 1000;

/// `name` is that of `followers`, and `position` is what that row had at `used_at_ms`.
const CREATE_TABLE: &str = "
    CREATE TABLE IF NOT EXISTS histories (
        name BIGINT PRIMARY KEY,
        start_seq BIGINT NOT NULL DEFAULT 0,
        start_time_ms BIGINT NOT NULL DEFAULT 0,
        position BIGINT NOT NULL DEFAULT 0,
        used_at_ms BIGINT NOT NULL,
        seed_stage BIGINT NOT NULL DEFAULT 0,
        seed_after BYTEA,
        seed_holder BYTEA
    )";
const EXTEND_SHARED: &str = "
    SET LOCAL search_path = fastset_index;
    ALTER TABLE messages ADD COLUMN IF NOT EXISTS place BYTEA";

/// Adds the table and the column, unless they are there.
pub(crate) async fn create(transaction: &mut Session) -> Result<()> {
    if transaction.is_shared() {
        // Even a change that changes nothing would wait for every reader.
        if transaction.number(sql!("SELECT count(to_regclass('fastset_index.histories'))")).await? > 0 {
            return Ok(());
        }
        transaction.script(EXTEND_SHARED).await?;
    }
    transaction.script(CREATE_TABLE).await
}

/// A gateway's saved start, and the seeding that it has left to do.
pub(crate) async fn load(transaction: &mut Session, name: u64) -> Result<(HistoryStart, Option<Seed>)> {
    let query = "SELECT start_seq, start_time_ms, seed_stage, seed_after, seed_holder FROM histories WHERE name = ?";
    let read = |row: &Row| Ok((HistoryStart { seq: row.number(0)?, time_ms: row.number(1)? }, read_seed(row)?));
    Ok(transaction.one(sql!(query, name), read).await?.unwrap_or_default())
}

fn read_seed(row: &Row) -> Result<Option<Seed>> {
    let address = |place| row.optional_bytes(place)?.map(Address::from_bytes).transpose().map_err(Error::damaged);
    let number = row.number(2)?;
    let stage = match Stage::ALL.into_iter().find(|stage| *stage as u64 == number) {
        Some(stage) => stage,
        None if number == 0 => return Ok(None),
        None => return Err(Error::damaged(format!("seeding has no stage {number}"))),
    };
    Ok(Some(Seed { stage, after: address(3)?, holder: address(4)? }))
}

/// Saves a gateway's start unless a later one is saved, and records that it uses the index.
pub(crate) async fn save_start(transaction: &mut Session, name: u64, start: HistoryStart) -> Result<()> {
    let upsert = "INSERT INTO histories (name, start_seq, start_time_ms, used_at_ms) VALUES (?, ?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET used_at_ms = excluded.used_at_ms";
    transaction.run(sql!(upsert, name, start.seq, start.time_ms, now_ms())).await?;
    let raise = "UPDATE histories SET start_seq = ?, start_time_ms = ? WHERE name = ? AND start_seq <= ?";
    transaction.run(sql!(raise, start.seq, start.time_ms, name, start.seq)).await.map(drop)
}

pub(crate) async fn save_seed(transaction: &mut Session, name: u64, seed: Option<Seed>) -> Result<()> {
    let stage = seed.map_or(0, |seed| seed.stage as u64);
    let after = seed.and_then(|seed| seed.after);
    let holder = seed.and_then(|seed| seed.holder);
    let update = "UPDATE histories SET seed_stage = ?, seed_after = ?, seed_holder = ? WHERE name = ?";
    transaction.run(sql!(update, stage, after, holder, name)).await.map(drop)
}

/// A gateway that uses a shared index.
pub(crate) struct Member {
    pub(crate) start: HistoryStart,
    /// How far its follower's log is indexed.
    pub(crate) position: u64,
    pub(crate) is_seeding: bool,
}

/// The gateways that have used a shared index lately. One of release 0.1.0 shows that only by moving its bookmark.
pub(crate) async fn members(transaction: &mut Session) -> Result<Vec<Member>> {
    let now_ms = now_ms();
    let note_moves = "INSERT INTO histories (name, position, used_at_ms) SELECT name, position, ? FROM followers
        ON CONFLICT (name) DO UPDATE SET position = excluded.position, used_at_ms = excluded.used_at_ms
        WHERE histories.position <> excluded.position";
    transaction.run(sql!(note_moves, now_ms)).await?;
    let query = "SELECT start_seq, start_time_ms, position, seed_stage FROM histories WHERE used_at_ms > ?";
    let read = |row: &Row| {
        let start = HistoryStart { seq: row.number(0)?, time_ms: row.number(1)? };
        Ok(Member { start, position: row.number(2)?, is_seeding: row.number(3)? > 0 })
    };
    transaction.all(sql!(query, now_ms.saturating_sub(LAPSE_MS)), read).await
}

fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| u64::try_from(time.as_millis()).unwrap_or(u64::MAX))
}
