//! What can go wrong in the index and the queue.

use fastset_protocol::Digest;

use crate::HistoryStart;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the index or the queue could not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The database cannot be reached or written. Nothing is lost, and work resumes when it is back.
    #[error("the database is unavailable: {0}")]
    Unavailable(String),
    /// The index and the follower did not come level in time, so an answer might have left out a settled message.
    #[error("the index is catching up; try again shortly")]
    Behind,
    #[error("the queue of messages that await verifiers is full: {0}")]
    Full(QueueLimit),
    #[error("{place} belongs to network {found}, not to {expected}; use that network's genesis, or another place")]
    WrongNetwork { place: String, found: Digest, expected: Digest },
    #[error("{place} has format {found}, and this version reads formats up to {supported}; upgrade FastSet")]
    NewerFormat { place: String, found: u64, supported: u64 },
    /// The gateway's folder was last used with a shared database, and this is not the one.
    #[error("this gateway shares {shared} with others, and is now given {given}")]
    OtherDatabase { shared: String, given: String },
    #[error("cannot open {place}: {cause}")]
    Open { place: String, cause: String },
    /// A row does not hold what this version would have written.
    #[error("the database is damaged: {0}")]
    Damaged(String),
    /// The follower's store failed.
    #[error("cannot read the follower: {0}")]
    Store(String),
    /// The messages that were asked for are before the start of this gateway's history.
    #[error("this gateway's history starts after message {}", .0.seq)]
    Pruned(HistoryStart),
    /// The list would lack what is older than the history, which is still being copied from the state.
    #[error("the index is being filled from the state; try again shortly")]
    Seeding,
}

impl Error {
    /// Whether the same request may succeed later.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Behind | Self::Full(_) | Self::Seeding)
    }

    pub(crate) fn damaged(cause: impl ToString) -> Self {
        Self::Damaged(cause.to_string())
    }

    pub(crate) fn stopped() -> Self {
        Self::Unavailable("the gateway is shutting down".into())
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::ColumnDecode { .. } | sqlx::Error::Decode(_) => Self::damaged(error),
            sqlx::Error::PoolTimedOut => Self::Unavailable("no connection could be had in time".into()),
            sqlx::Error::PoolClosed => Self::stopped(),
            sqlx::Error::Database(error) => Self::Unavailable(error.message().into()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

/// The limit of the queue that a message ran into, with its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueueLimit {
    #[error("it holds at most {0} messages")]
    Messages(u64),
    #[error("it holds at most {0} bytes")]
    Bytes(u64),
    #[error("it holds at most {0} messages of one account")]
    PerAccount(u64),
    #[error("a message has at most {0} verifiers")]
    Verifiers(u64),
}
