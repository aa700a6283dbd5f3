//! A database for one test, and ways to read a whole list.

use std::{sync::LazyLock, time::Duration};

use fastset_index::{Error, Filter, Index, Location, Page, PageRequest, Tuning};
use fastset_protocol::Digest;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, sqlite::SqliteConnectOptions};
use tempfile::TempDir;

use crate::{follower::TestFollower, postgres::Postgres};

static SERVER: LazyLock<Postgres> = LazyLock::new(Postgres::new);

/// With these, a few hundred messages go through three levels of merges, and accounts often share a term.
pub const TINY: Tuning = Tuning {
    batch_messages: 23,
    run_postings: 48,
    merged_runs: 3,
    unwritten_hashes: 7,
    cached_sets: 1,
    dropped_term_bits: 39,
    salt: Some(1),
};

pub struct Place {
    pub location: Location,
    pub folder: TempDir,
}

impl Place {
    pub fn sqlite() -> Self {
        let folder = TempDir::new().unwrap();
        Self { location: Location::Folder(folder.path().into()), folder }
    }

    pub fn postgres() -> Self {
        Self::at(SERVER.new_database())
    }

    pub fn at(url: String) -> Self {
        let folder = TempDir::new().unwrap();
        Self { location: Location::Postgres { url, folder: folder.path().into() }, folder }
    }

    pub fn url(&self) -> Option<String> {
        match &self.location {
            Location::Folder(_) => None,
            Location::Postgres { url, .. } => Some(url.clone()),
        }
    }

    /// Another gateway's view of the same shared database.
    pub fn neighbour(&self) -> Self {
        Self::at(self.url().unwrap())
    }

    pub async fn try_start(&self, follower: &TestFollower, tuning: Tuning) -> Result<Index, Error> {
        Index::start_tuned(&self.location, Box::new(follower.clone()), tuning).await
    }

    /// Starts an index, and lets it catch up.
    pub async fn start(&self, follower: &TestFollower, tuning: Tuning) -> Index {
        let index = self.try_start(follower, tuning).await.unwrap();
        synced(&index).await;
        index
    }

    /// Runs SQL on `index` or `queue` behind their backs, and gives the number that it selects, if any.
    pub async fn query(&self, store: &str, sql: &str) -> Option<i64> {
        if let Some(url) = self.url() {
            return SERVER.query(&url, &format!("SET search_path = fastset_{store}; {sql}")).parse().ok();
        }
        let options = SqliteConnectOptions::new().filename(self.folder.path().join(format!("{store}.sqlite")));
        let mut connection = options.connect().await.unwrap();
        let number = sqlx::query_scalar(AssertSqlSafe(sql)).fetch_optional(&mut connection).await.unwrap();
        connection.close().await.unwrap();
        number
    }
}

/// Tries until it works, however slow the machine.
pub async fn eventually<T>(attempt: impl AsyncFn() -> Result<T, Error>) -> T {
    let trying = async {
        loop {
            match attempt().await {
                Ok(value) => return value,
                Err(error) => assert!(error.is_temporary(), "{error}"),
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), trying).await.expect("it never worked")
}

pub async fn synced(index: &Index) -> u64 {
    eventually(async || index.sync().await).await
}

/// Every item of a list, with each cursor passed through its text.
pub async fn every<T>(limit: usize, read: impl AsyncFn(PageRequest) -> Result<Page<T>, Error>) -> Vec<T> {
    let (mut items, mut request) = (Vec::new(), PageRequest::first(limit));
    loop {
        let page = read(request).await.unwrap();
        assert!(page.items.len() <= limit);
        items.extend(page.items);
        let Some(next) = page.next else { return items };
        assert!(request.cursor.is_none_or(|cursor| next < cursor), "a cursor must move on");
        request.cursor = Some(next.to_string().parse().unwrap());
    }
}

/// The ids of the messages that meet a filter, oldest first.
pub async fn ids(index: &Index, filter: Filter, limit: usize) -> Vec<Digest> {
    let messages = every(limit, async |page| index.messages(&filter, page).await).await;
    messages.iter().rev().map(|settled| settled.entry.id).collect()
}
