//! Connecting to PostgreSQL.

mod address;
#[cfg(unix)]
mod trust;
#[cfg(unix)]
mod tunnel;

use std::{sync::Arc, time::Duration};

use sqlx::{
    ConnectOptions, Connection as _, PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
};

pub(crate) use self::address::ServerAddress;
#[cfg(unix)]
pub(super) use self::tunnel::Tunnel;
use super::{PREPARED_STATEMENTS, cannot_open};
use crate::error::Result;

/// The longest wait for a connection to a server, which may be down.
pub(super) const CONNECTION_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_CONNECTION_TIMEOUT: Duration = Duration::from_secs(15);
/// A connection that has been idle for this long is tested before use, as the server may have restarted.
const TRUSTED_IDLE: Duration = Duration::from_millis(250);

/// The two timeouts make the server end the transaction of a gateway that hangs, and so free its lock.
/// Every query here is meant to walk an index. The planner is told so, since statistics lag behind a table that
/// grows from nothing, and a prepared plan that scans it would outlive them.
/// A reservation that a crash could undo would let rivals through, so commits are synced whatever the default.
const SETTINGS: &str = "
    SET search_path = fastset_index, fastset_queue;
    SET idle_in_transaction_session_timeout = '5s';
    SET statement_timeout = '10s';
    SET client_min_messages = error;
    SET enable_seqscan = off;
    SET enable_bitmapscan = off;
    SET enable_sort = off;
    SET enable_hashjoin = off;
    SET enable_mergejoin = off;
    SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// There is none without Unix sockets.
#[cfg(not(unix))]
pub(super) enum Tunnel {}

/// A server that has let us in once.
pub(super) struct Server {
    options: PgConnectOptions,
    /// The way to it, if it is checked against a file of authorities. Its pools need this kept.
    pub(super) tunnel: Option<Arc<Tunnel>>,
}

impl Server {
    /// Makes one connection, which gives the cause of a failure. A pool would report only that it timed out.
    pub(super) async fn reach(address: &ServerAddress) -> Result<Self> {
        let server = Self::route(address)?;
        let first = tokio::time::timeout(FIRST_CONNECTION_TIMEOUT, server.options.connect()).await;
        let first = first.map_err(|_| address.cannot_connect("it does not answer"))?;
        let first = first.map_err(|error| match error {
            sqlx::Error::Database(refusal) => address.cannot_connect(refusal.message()),
            other => address.cannot_connect(other),
        });
        first?.close().await?;
        Ok(server)
    }

    fn route(address: &ServerAddress) -> Result<Self> {
        let options = address.options.clone().statement_cache_capacity(PREPARED_STATEMENTS).disable_statement_logging();
        #[cfg(unix)]
        if let Some(check) = &address.check {
            let tunnel = Tunnel::open(&options, check.clone());
            let tunnel = tunnel.map_err(|cause| cannot_open("a socket in the folder for temporary files", cause))?;
            let options = options.socket(tunnel.folder()).ssl_mode(sqlx::postgres::PgSslMode::Disable);
            return Ok(Self { options, tunnel: Some(Arc::new(tunnel)) });
        }
        Ok(Self { options, tunnel: None })
    }

    pub(super) fn pool(&self, size: u32) -> PgPool {
        PgPoolOptions::new()
            .max_connections(size)
            .acquire_timeout(CONNECTION_TIMEOUT)
            .test_before_acquire(false)
            .before_acquire(|connection, about| {
                Box::pin(async move { Ok(about.idle_for < TRUSTED_IDLE || connection.ping().await.is_ok()) })
            })
            .after_connect(|connection, _| {
                Box::pin(async move { sqlx::Executor::execute(connection, SETTINGS).await.map(drop) })
            })
            .connect_lazy_with(self.options.clone())
    }
}
