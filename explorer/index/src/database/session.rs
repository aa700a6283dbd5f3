//! One connection, and transactions on it.

use std::{pin::Pin, time::Duration};

use sqlx::{Postgres, Sqlite, pool::PoolConnection};

use super::{Row, Sql, Value, sql};
use crate::error::{Error, Result};

/// The longest wait for PostgreSQL to answer one statement. It is the only guard against a silent network.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// The most rows or listed values in one statement.
pub(crate) const MAX_STATEMENT_ROWS: usize = 512;

/// Boxed, so that sqlx's large futures are compiled once, here, and not into each query of each crate that awaits one.
pub(super) type Answer<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

pub(super) enum Connection {
    Sqlite(PoolConnection<Sqlite>),
    Postgres(PoolConnection<Postgres>),
}

/// A connection out of the pool.
///
/// Dropped inside a transaction it is closed, which rolls back. So an error or a cancelled request can never hand
/// the next user a connection that holds a lock. It is also closed if PostgreSQL owes it an answer: the pool would
/// wait for that without limit, and a few such connections would leave it none for a server that is back.
pub(crate) struct Session {
    connection: Connection,
    in_transaction: bool,
    is_unanswered: bool,
}

impl Session {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, in_transaction: false, is_unanswered: false }
    }

    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.connection, Connection::Postgres(_))
    }

    pub(super) async fn begin(&mut self) -> Result<()> {
        self.in_transaction = true;
        // At this level each statement sees what the previous holder of a lock committed.
        self.script(if self.is_shared() { "BEGIN ISOLATION LEVEL READ COMMITTED" } else { "BEGIN IMMEDIATE" }).await
    }

    pub(crate) async fn commit(self) -> Result<()> {
        self.end("COMMIT").await
    }

    pub(crate) async fn roll_back(self) -> Result<()> {
        self.end("ROLLBACK").await
    }

    async fn end(mut self, statement: &'static str) -> Result<()> {
        self.script(statement).await?;
        self.in_transaction = false;
        Ok(())
    }

    /// Runs any number of statements that have no values.
    pub(crate) fn script(&mut self, text: &'static str) -> Answer<'_, ()> {
        let script = sqlx::raw_sql(text);
        Box::pin(async {
            match &mut self.connection {
                Connection::Sqlite(connection) => _ = script.execute(&mut **connection).await?,
                Connection::Postgres(connection) => {
                    _ = in_time(&mut self.is_unanswered, script.execute(&mut **connection)).await?
                }
            }
            Ok(())
        })
    }

    /// Runs a statement, and says how many rows it changed.
    pub(crate) fn run(&mut self, statement: Sql) -> Answer<'_, u64> {
        Box::pin(async {
            Ok(match &mut self.connection {
                Connection::Sqlite(connection) => {
                    statement.into_query::<Sqlite>()?.execute(&mut **connection).await?.rows_affected()
                }
                Connection::Postgres(connection) => {
                    let query = statement.numbered().into_query::<Postgres>()?;
                    in_time(&mut self.is_unanswered, query.execute(&mut **connection)).await?.rows_affected()
                }
            })
        })
    }

    fn fetch(&mut self, query: Sql) -> Answer<'_, Vec<Row>> {
        Box::pin(async {
            Ok(match &mut self.connection {
                Connection::Sqlite(connection) => {
                    let rows = query.into_query::<Sqlite>()?.fetch_all(&mut **connection).await?;
                    rows.into_iter().map(Row::Sqlite).collect()
                }
                Connection::Postgres(connection) => {
                    let query = query.numbered().into_query::<Postgres>()?;
                    in_time(&mut self.is_unanswered, query.fetch_all(&mut **connection))
                        .await?
                        .into_iter()
                        .map(Row::Postgres)
                        .collect()
                }
            })
        })
    }

    /// Runs a query, and converts each row with `read`.
    pub(crate) async fn all<T>(&mut self, query: Sql, read: impl Fn(&Row) -> Result<T>) -> Result<Vec<T>> {
        self.fetch(query).await?.iter().map(read).collect()
    }

    /// Runs a query that gives at most one row.
    pub(crate) async fn one<T>(&mut self, query: Sql, read: impl Fn(&Row) -> Result<T>) -> Result<Option<T>> {
        Ok(self.all(query, read).await?.pop())
    }

    pub(crate) async fn numbers(&mut self, query: Sql) -> Result<Vec<u64>> {
        self.all(query, |row| row.number(0)).await
    }

    /// Runs a query that gives one number, or no row for zero.
    pub(crate) async fn number(&mut self, query: Sql) -> Result<u64> {
        Ok(self.numbers(query).await?.pop().unwrap_or(0))
    }

    /// Runs `head (?, ?, …)` over any number of keys. The rows come in no order.
    pub(crate) async fn among<Key: Into<Value> + Copy, T>(
        &mut self,
        head: Sql,
        keys: &[Key],
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        for keys in keys.chunks(MAX_STATEMENT_ROWS) {
            found.extend(self.all(head.clone().list(keys), &read).await?);
        }
        Ok(found)
    }

    /// Inserts `rows`, many to a statement, each followed by the clause `on_conflict`. Says how many it changed.
    pub(crate) async fn insert<const WIDTH: usize>(
        &mut self,
        table: &'static str,
        rows: Vec<[Value; WIDTH]>,
        on_conflict: &'static str,
    ) -> Result<u64> {
        // By default SQLite copies every page that a statement changes, to undo it alone. We undo whole transactions.
        let verb = if self.is_shared() { "INSERT INTO " } else { "INSERT OR FAIL INTO " };
        let (mut rows, mut changed) = (rows.into_iter(), 0);
        while rows.len() > 0 {
            // Powers of two keep the prepared statements few.
            let count = MAX_STATEMENT_ROWS.min(1 << rows.len().ilog2());
            let statement = sql!(verb).push(table).push(" VALUES ").rows(rows.by_ref().take(count));
            changed += self.run(statement.push(" ").push(on_conflict)).await?;
        }
        Ok(changed)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        match &mut self.connection {
            _ if !self.in_transaction && !self.is_unanswered => {}
            Connection::Sqlite(connection) => connection.close_on_drop(),
            Connection::Postgres(connection) => connection.close_on_drop(),
        }
    }
}

/// Waits for an answer, with `is_unanswered` set until it comes.
async fn in_time<T>(is_unanswered: &mut bool, answer: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    let late = |_| Error::Unavailable(format!("it gave no answer in {} s", ANSWER_TIMEOUT.as_secs()));
    *is_unanswered = true;
    let answer = tokio::time::timeout(ANSWER_TIMEOUT, answer).await.map_err(late)?;
    *is_unanswered = false;
    Ok(answer?)
}
