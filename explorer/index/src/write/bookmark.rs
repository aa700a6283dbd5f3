//! A writer's place in its follower's log, and the check that the log is still the one that it was.

use fastset_protocol::Digest;
use fastset_validator::Entry;

use crate::{
    Location, Log,
    database::{Session, cannot_open, sql},
    error::{Error, Result},
    follower::blocking,
    membership::{NAME_FILE, read_name, write_name},
};

const EMPTY_EVERY_TABLE: &str = "
    DELETE FROM counters; DELETE FROM followers; DELETE FROM messages; DELETE FROM postings; DELETE FROM runs;
    DELETE FROM merges; DELETE FROM accounts; DELETE FROM holdings; DELETE FROM known; DELETE FROM creations;
    DELETE FROM activity; DELETE FROM histories";

const GENESIS_MARK: Digest = Digest([0; 32]);

#[derive(Clone, Copy, Debug)]
pub(super) struct Bookmark {
    pub(super) name: u64,
    /// How far the follower's log is indexed.
    pub(super) position: u64,
    /// The log's [mark](mark_at) there.
    pub(super) mark: Digest,
    /// The follower has settled every message up to this sequence number.
    pub(super) held: u64,
}

/// Tells one follower's entry from another's for the same message. Followers settle in different orders, so two logs
/// can have the same id at one position and different ids before it.
pub(super) fn mark(entry: &Entry) -> Digest {
    Digest::of_parts(&[&entry.id.0, &entry.settled_at_ms.to_be_bytes()])
}

/// The mark of the entry before a position, or of the log's start. A log that does not reach there has none.
pub(super) fn mark_at(log: &dyn Log, position: u64) -> Result<Option<Digest>> {
    let start = log.start()?;
    match position.checked_sub(1) {
        None => Ok((start.position == 0).then_some(GENESIS_MARK)),
        Some(_) if position == start.position => Ok(Some(Digest::of(&position.to_be_bytes()))),
        Some(last) => Ok(log.entry(last)?.as_ref().map(mark)),
    }
}

impl Bookmark {
    /// The saved place, if the follower's log agrees with it. Otherwise the follower's folder has been replaced, and
    /// its log is read from the start: into an emptied index on SQLite, where sequence numbers are its positions.
    ///
    /// A log that starts late and is no shorter keeps its place regardless, as the writer will find its gap.
    pub(super) async fn find(transaction: &mut Session, location: &Location, log: Box<dyn Log>) -> Result<Self> {
        let file = match location {
            Location::Folder(_) => None,
            Location::Postgres { folder, .. } => Some(folder.join(NAME_FILE)),
        };
        let name = file.as_deref().and_then(read_name).unwrap_or(0);
        let query = sql!("SELECT position, held, mark FROM followers WHERE name = ?", name);
        let saved = transaction.one(query, |row| Ok((row.number(0)?, row.number(1)?, row.digest(2)?))).await?;
        if let Some((position, held, mark)) = saved {
            let may_have_gap = log.start()?.position > 0 && log.height()? >= position;
            if may_have_gap || blocking(move || mark_at(&*log, position)).await? == Some(mark) {
                return Ok(Self { name, position, mark, held });
            }
            tracing::warn!("the follower's log is not the one that was indexed, so it is indexed from the start");
        }
        let name = match &file {
            Some(file) => write_name(file, random()?).map_err(|cause| cannot_open(file.display(), cause))?,
            None => transaction.script(EMPTY_EVERY_TABLE).await.map(|()| 0)?,
        };
        transaction.run(sql!("INSERT INTO followers VALUES (?, 0, ?, 0)", name, GENESIS_MARK)).await?;
        Ok(Self { name, position: 0, mark: GENESIS_MARK, held: 0 })
    }

    /// Fails if the database no longer has this place: it was restored from a backup, say.
    pub(super) async fn check(&self, session: &mut Session) -> Result<()> {
        let query = sql!("SELECT count(*) FROM followers WHERE name = ? AND position = ?", self.name, self.position);
        expect_one(session.number(query).await?)
    }

    /// Moves past `count` entries, of which the last has `mark`. It fails as [`check`](Self::check) does.
    pub(super) async fn advance(&mut self, transaction: &mut Session, count: u64, mark: Digest) -> Result<()> {
        let Self { name, position, held, .. } = *self;
        self.position += count;
        self.mark = mark;
        let update = "UPDATE followers SET position = ?, mark = ?, held = ? WHERE name = ? AND position = ?";
        expect_one(transaction.run(sql!(update, self.position, mark, held, name, position)).await?)
    }
}

fn expect_one(rows: u64) -> Result<()> {
    (rows == 1).then_some(()).ok_or_else(|| Error::Unavailable("it no longer has this gateway's last commit".into()))
}

/// A number above zero that both databases can store.
pub(super) fn random() -> Result<u64> {
    Ok(getrandom::u64().map_err(|cause| cannot_open("the system's source of randomness", cause))? >> 1 | 1)
}
