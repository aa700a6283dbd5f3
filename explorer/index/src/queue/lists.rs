//! Lists of the messages that still wait.

use fastset_protocol::{Address, Digest};

use super::{Parked, ParkedState, Queue, rows};
use crate::{
    Cursor, Page, PageRequest,
    database::sql,
    error::Result,
    page::{END, MAX_PAGE_BYTES},
};

/// Which awaiting messages to list. The default is all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParkedFilter {
    /// Those that await this verifier's signature.
    pub verifier: Option<Address>,
    /// Those of this lane.
    pub account: Option<Address>,
}

/// The nonce that an awaiting message hopes for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParkedLane {
    pub id: Digest,
    pub account: Address,
    pub nonce: u64,
}

impl Queue {
    /// The messages that still wait, newest first.
    pub async fn list(&self, filter: &ParkedFilter, page: PageRequest, now_ms: u64) -> Result<Page<Parked>> {
        let source = match (filter.account, filter.verifier) {
            (Some(account), _) => sql!("parked WHERE state = 0 AND account = ?", account),
            (None, Some(verifier)) => sql!("awaited JOIN parked USING (number) WHERE verifier = ?", verifier),
            (None, None) => sql!("parked WHERE state = 0"),
        };
        let newest = sql!(" AND number < ? ORDER BY number DESC LIMIT ?", page.before(), page.size() + 1);
        let mut session = self.database.session().await?;
        let query = sql!("SELECT number, bytes FROM ").then(source).then(newest);
        let sizes = session.all(query, |row| Ok((row.number(0)?, row.number(1)?))).await?;

        let (mut numbers, mut total_bytes) = (Vec::new(), 0);
        for (number, bytes) in sizes.iter().take(page.size()) {
            if total_bytes < MAX_PAGE_BYTES as u64 {
                numbers.push(*number);
                total_bytes += bytes;
            }
        }
        let next = numbers.last().filter(|_| numbers.len() < sizes.len()).copied().map(Cursor::before);
        let mut found = session.among(rows::select().push("WHERE number IN "), &numbers, rows::read).await?;
        found.sort_by_key(|stored| std::cmp::Reverse(stored.number));
        let items = found.into_iter().map(|stored| stored.parked.at(now_ms)).filter(|parked| {
            parked.state == ParkedState::Awaiting
                && filter.verifier.is_none_or(|verifier| parked.awaited().contains(&verifier))
        });
        Ok(Page { items: items.collect(), next })
    }

    /// The lane and nonce of each awaiting message, newest first, for finding those that have been superseded.
    pub async fn lanes(&self, after: Option<Cursor>, limit: usize) -> Result<Page<ParkedLane>> {
        let size = PageRequest::first(limit).size();
        let query = "SELECT number, id, account, nonce FROM parked WHERE state = 0 AND number < ?
                     ORDER BY number DESC LIMIT ?";
        let query = sql!(query, after.map_or(END, |cursor| cursor.number), size + 1);
        let mut session = self.database.session().await?;
        let found = session.all(query, |row| {
            Ok((row.number(0)?, ParkedLane { id: row.digest(1)?, account: row.address(2)?, nonce: row.number(3)? }))
        });
        Ok(Page::cut(found.await?, size, None))
    }

    /// How many messages wait, counting any that have expired since the last sweep.
    pub async fn count(&self) -> Result<u64> {
        self.database.session().await?.number(sql!("SELECT count(*) FROM parked WHERE state = 0")).await
    }
}
