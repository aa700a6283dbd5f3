//! The queue's rows. These functions keep `parked`, `awaited` and `occupancy` in step.

use fastset_protocol::{Digest, MAX_VERIFIERS};

use super::{Parked, ParkedState};
use crate::{
    database::{Row, Session, Sql, Value, sql, to_json},
    error::{Error, Result},
};

/// A verification in JSON, with its comma.
const VERIFICATION_BYTES: usize = 220;

pub(super) struct Stored {
    /// The message's place in lists.
    pub(super) number: u64,
    pub(super) parked: Parked,
}

pub(super) fn select() -> Sql {
    sql!("SELECT number, id, state, parked_at_ms, expires_at_ms, missing, submission FROM parked ")
}

pub(super) fn read(row: &Row) -> Result<Stored> {
    let state = match row.number(2)? {
        0 => ParkedState::Awaiting,
        1 => ParkedState::Expired,
        2 => ParkedState::Superseded,
        other => return Err(Error::damaged(format!("a parked message has state {other}"))),
    };
    let parked = Parked {
        id: row.digest(1)?,
        state,
        parked_at_ms: row.number(3)?,
        expires_at_ms: row.number(4)?,
        missing: row.json(5)?,
        submission: row.json(6)?,
    };
    Ok(Stored { number: row.number(0)?, parked })
}

pub(super) async fn find(session: &mut Session, id: Digest) -> Result<Option<Stored>> {
    session.one(select().push("WHERE id = ?").bind(id), read).await
}

/// How many messages the queue holds, and how many bytes they are charged.
pub(super) async fn occupancy(session: &mut Session) -> Result<(u64, u64)> {
    let found = session.one(sql!("SELECT messages, bytes FROM occupancy"), |row| Ok((row.number(0)?, row.number(1)?)));
    found.await?.ok_or_else(|| Error::damaged("the queue has lost its totals"))
}

pub(super) async fn append(transaction: &mut Session, parked: &Parked) -> Result<()> {
    let next = "UPDATE occupancy SET last_number = last_number + 1 RETURNING last_number";
    let number = transaction.number(sql!(next)).await?;
    insert(transaction, number, parked).await
}

pub(super) async fn replace(transaction: &mut Session, number: u64, parked: &Parked) -> Result<()> {
    delete(transaction, &[number]).await?;
    insert(transaction, number, parked).await
}

async fn insert(transaction: &mut Session, number: u64, parked: &Parked) -> Result<()> {
    let (message, awaited) = (&parked.submission.message, parked.awaited());
    let (missing, submission) = (to_json(&parked.missing), to_json(&parked.submission));
    let bytes = missing.len() + submission.len() + awaited.len().min(MAX_VERIFIERS) * VERIFICATION_BYTES;
    let row: [Value; _] = [
        number.into(),
        parked.id.into(),
        message.account.into(),
        message.nonce.into(),
        (parked.state as u64).into(),
        bytes.into(),
        parked.parked_at_ms.into(),
        parked.expires_at_ms.into(),
        missing.into(),
        submission.into(),
    ];
    transaction.insert("parked", vec![row], "").await?;
    let awaited = awaited.into_iter().map(|verifier| [verifier.into(), number.into()]).collect();
    transaction.insert("awaited", awaited, "").await?;
    transaction.run(sql!("UPDATE occupancy SET messages = messages + 1, bytes = bytes + ?", bytes)).await.map(drop)
}

pub(super) async fn delete(transaction: &mut Session, numbers: &[u64]) -> Result<()> {
    if numbers.is_empty() {
        return Ok(());
    }
    transaction.run(sql!("DELETE FROM awaited WHERE number IN ").list(numbers)).await?;
    let delete = sql!("DELETE FROM parked WHERE number IN ").list(numbers).push(" RETURNING bytes");
    let sizes = transaction.numbers(delete).await?;
    let (count, bytes) = (sizes.len(), sizes.iter().sum::<u64>());
    transaction.run(sql!("UPDATE occupancy SET messages = messages - ?, bytes = bytes - ?", count, bytes)).await?;
    Ok(())
}

pub(super) async fn end(transaction: &mut Session, numbers: &[u64], state: ParkedState, now_ms: u64) -> Result<()> {
    if numbers.is_empty() {
        return Ok(());
    }
    transaction.run(sql!("DELETE FROM awaited WHERE number IN ").list(numbers)).await?;
    let update =
        "UPDATE parked SET state = ?, expires_at_ms = CASE WHEN expires_at_ms < ? THEN expires_at_ms ELSE ? END
                  WHERE number IN ";
    transaction.run(sql!(update, state as u64, now_ms, now_ms).list(numbers)).await.map(drop)
}

/// Expires at most `limit` messages whose time is up, and says how many.
pub(super) async fn expire(transaction: &mut Session, now_ms: u64, limit: usize) -> Result<usize> {
    let due = "SELECT number FROM parked WHERE state = 0 AND expires_at_ms <= ? ORDER BY expires_at_ms LIMIT ?";
    let numbers = transaction.numbers(sql!(due, now_ms, limit)).await?;
    end(transaction, &numbers, ParkedState::Expired, now_ms).await?;
    Ok(numbers.len())
}

/// Drops at most `limit` of the messages that ended longest ago, and says how many.
pub(super) async fn drop_ended(transaction: &mut Session, before_ms: u64, limit: usize) -> Result<usize> {
    let ended = "SELECT number FROM parked WHERE state <> 0 AND expires_at_ms < ? ORDER BY expires_at_ms LIMIT ?";
    let numbers = transaction.numbers(sql!(ended, before_ms, limit)).await?;
    delete(transaction, &numbers).await?;
    Ok(numbers.len())
}
