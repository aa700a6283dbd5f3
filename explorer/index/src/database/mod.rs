//! SQLite and PostgreSQL behind one interface, so that each query is written once.

mod integrity;
mod migrate;
mod postgres;
mod session;
mod sql;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use sqlx::{
    ConnectOptions, PgPool, SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

use self::session::{Answer, Connection};
pub(crate) use self::{
    postgres::ServerAddress,
    session::{MAX_STATEMENT_ROWS, Session},
    sql::{Row, Sql, Value, sql, to_json},
};
use crate::error::{Error, Result};

const MAX_READERS: u32 = 4;
const MAX_POSTGRES_WRITERS: u32 = 2;
const PREPARED_STATEMENTS: usize = 256;
/// The longest wait for a free connection to a file. Only other requests can be in the way.
const SQLITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Where the index and the queue are kept.
#[derive(Clone, PartialEq, Eq)]
pub enum Location {
    /// `index.sqlite` and `queue.sqlite` in a folder, for one gateway.
    Folder(PathBuf),
    /// A database that any number of gateways share. `folder` is this gateway's own, and keeps the name under which
    /// the index records its progress.
    Postgres { url: String, folder: PathBuf },
}

/// Leaves out the URL, which may hold a password.
impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Folder(folder) => f.debug_tuple("Folder").field(folder).finish(),
            Self::Postgres { folder, .. } => f.debug_struct("Postgres").field("folder", folder).finish_non_exhaustive(),
        }
    }
}

/// The two sets of tables. Each has its own file or schema, format and writer's lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Store {
    Index,
    Queue,
}

impl Store {
    fn name(self) -> &'static str {
        ["index", "queue"][self as usize]
    }

    fn lock_key(self) -> i64 {
        i64::from_be_bytes(*b"fastset\0") + self as i64
    }
}

#[derive(Clone)]
enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

impl Pool {
    fn session(&self) -> Answer<'_, Session> {
        Box::pin(async move {
            Ok(Session::new(match self {
                Self::Sqlite(pool) => Connection::Sqlite(pool.acquire().await?),
                Self::Postgres(pool) => Connection::Postgres(pool.acquire().await?),
            }))
        })
    }

    async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            // A server that has gone silent must not hold up a shutdown.
            Self::Postgres(pool) => drop(tokio::time::timeout(postgres::CONNECTION_TIMEOUT, pool.close()).await),
        }
    }
}

/// The connections to one store. Writers have their own, so that readers cannot starve them.
#[derive(Clone)]
pub(crate) struct Database {
    readers: Pool,
    writers: Pool,
    /// For people: a path, or a database and its host.
    place: String,
    /// It closes with the last clone.
    _tunnel: Option<Arc<postgres::Tunnel>>,
}

impl Database {
    pub(crate) async fn open(location: &Location, store: Store) -> Result<Self> {
        match location {
            Location::Folder(folder) => Self::open_sqlite(folder, store).await,
            Location::Postgres { url, .. } => Self::open_postgres(url, store).await,
        }
    }

    async fn open_sqlite(folder: &Path, store: Store) -> Result<Self> {
        let path = folder.join(format!("{}.sqlite", store.name()));
        let place = path.display().to_string();
        create_private(&path).map_err(|cause| cannot_open(&place, cause))?;
        let options = SqliteConnectOptions::new()
            .filename(&path)
            .busy_timeout(SQLITE_TIMEOUT)
            .statement_cache_capacity(PREPARED_STATEMENTS)
            .row_buffer_size(MAX_STATEMENT_ROWS)
            .pragma("temp_store", "MEMORY")
            .disable_statement_logging();
        let writing = options.clone().journal_mode(SqliteJournalMode::Wal).pragma("journal_size_limit", "67108864");
        let writing = match store {
            // A power cut may lose the last commits but cannot damage the file, and the follower has them still.
            // Rare checkpoints write a page that every commit changes only once.
            Store::Index => writing
                .synchronous(SqliteSynchronous::Normal)
                .pragma("cache_size", "-32768")
                .pragma("wal_autocheckpoint", "8192"),
            Store::Queue => writing.synchronous(SqliteSynchronous::Full).pragma("fullfsync", "ON"),
        };
        let pool = |size| {
            let options = SqlitePoolOptions::new().max_connections(size).acquire_timeout(SQLITE_TIMEOUT);
            options.test_before_acquire(false).idle_timeout(None).max_lifetime(None)
        };
        let writers = pool(1).connect_with(writing).await.map_err(|error| {
            let hint = ["; if it is damaged, delete it and it will be rebuilt", ""][store as usize];
            cannot_open(&place, format!("{error}{hint}"))
        })?;
        let readers = pool(MAX_READERS).connect_lazy_with(options.pragma("query_only", "ON"));
        Ok(Self { readers: Pool::Sqlite(readers), writers: Pool::Sqlite(writers), place, _tunnel: None })
    }

    async fn open_postgres(url: &str, store: Store) -> Result<Self> {
        let address = ServerAddress::parse(url)?;
        // A gateway opens both stores, and its operator need be told only once.
        if store == Store::Queue {
            address.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        let server = postgres::Server::reach(&address).await?;
        Ok(Self {
            readers: Pool::Postgres(server.pool(MAX_READERS)),
            writers: Pool::Postgres(server.pool(MAX_POSTGRES_WRITERS)),
            place: address.place(),
            _tunnel: server.tunnel,
        })
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.writers, Pool::Postgres(_))
    }

    /// A connection on which each statement stands alone.
    pub(crate) async fn session(&self) -> Result<Session> {
        self.readers.session().await
    }

    /// A transaction that excludes every other writer of `store`.
    pub(crate) async fn transaction(&self, store: Store) -> Result<Session> {
        let mut session = self.unlocked_transaction().await?;
        if self.is_shared() {
            session.run(sql!("SELECT pg_advisory_xact_lock(?)", store.lock_key())).await?;
        }
        Ok(session)
    }

    /// A transaction that, on PostgreSQL, locks only the rows that it changes.
    pub(crate) async fn unlocked_transaction(&self) -> Result<Session> {
        let mut session = self.writers.session().await?;
        session.begin().await?;
        Ok(session)
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}

/// Creates an empty file, if there is none, that only its owner can read: the queue holds senders' signatures.
fn create_private(path: &Path) -> std::io::Result<()> {
    // Closing any handle to a file drops all of this process's locks on it, so an existing one is left unopened.
    if path.try_exists()? {
        return Ok(());
    }
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    let mut options = std::fs::File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.append(true).create(true).open(path).map(drop)
}

pub(crate) fn cannot_open(place: impl ToString, cause: impl ToString) -> Error {
    Error::Open { place: place.to_string(), cause: cause.to_string() }
}
