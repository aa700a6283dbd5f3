//! The list of accounts, and the outline of one account's past.

use fastset_protocol::{Address, Kind};
use fastset_setl::Effect;

use super::{Count, MAX_COUNT, Reader, Settled, walk::List};
use crate::{
    Index, Page, PageRequest,
    database::{Row, sql},
    error::{Error, Result},
    follower::blocking,
    postings::{self, Order},
    write::Stage,
};

/// Users have no index of their own, as most accounts are theirs. A page of them looks at this many accounts.
const MAX_SCANNED_ACCOUNTS: u64 = 20_000;

/// An account, and when it was first named by genesis or touched by a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Seen {
    pub address: Address,
    /// Zero for genesis, and for an account that was found in the state.
    pub seq: u64,
    /// Zero for those too, and once that message has been pruned.
    pub time_ms: u64,
    pub is_from_genesis: bool,
}

/// How long an account's history is, since the start of the gateway's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    pub messages: Count,
    pub first_ms: Option<u64>,
    pub last_ms: Option<u64>,
}

/// An account's native balance over its latest messages.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Balances {
    /// The balance before the first point. With no points, it is the balance now.
    pub opening: u128,
    /// One for each message that changed the balance, oldest first.
    pub points: Vec<BalancePoint>,
    /// Whether these are all the changes that there have ever been.
    pub is_whole: bool,
}

/// A balance just after a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BalancePoint {
    pub seq: u64,
    pub time_ms: u64,
    pub balance: u128,
}

impl Index {
    /// Users, contracts and instances, those first seen most recently first. For templates, see
    /// [`creations`](Self::creations).
    pub async fn accounts(&self, kind: Option<Kind>, page: PageRequest) -> Result<Page<Seen>> {
        let mut reader = self.seeded_reader(Stage::Accounts).await?;
        let newest = reader.session.number(sql!("SELECT number FROM accounts ORDER BY number DESC LIMIT 1")).await?;
        let before = page.before().min(newest + 1);
        let floor = if kind == Some(Kind::User) { before.saturating_sub(MAX_SCANNED_ACCOUNTS) } else { 0 };
        let of_kind = match kind {
            None => sql!(""),
            Some(Kind::User) => sql!("kind = 0 AND "),
            Some(kind) => sql!("kind <> 0 AND kind = ? AND ", kind as u64),
        };
        let rest = "number >= ? AND number < ? AND seq <= ? ORDER BY number DESC LIMIT ?";
        let query =
            sql!("SELECT number, address, seq, coalesce(time_ms, 0) FROM accounts LEFT JOIN messages USING (seq)")
                .push(" WHERE ")
                .then(of_kind)
                .then(sql!(rest, floor, before, reader.head, page.size() + 1));
        let funded = self.shared.follower.network().genesis().balances.len() as u64;
        let seen = |row: &Row| {
            let number = row.number(0)?;
            let seq = row.number(2)?;
            let is_from_genesis = seq == 0 && number <= funded;
            Ok((number, Seen { address: row.address(1)?, seq, time_ms: row.number(3)?, is_from_genesis }))
        };
        Ok(Page::cut(reader.session.all(query, seen).await?, page.size(), (floor > 1).then_some(floor)))
    }

    /// How many messages an account's history has, and when the first and the last settled.
    pub async fn summary(&self, account: &Address) -> Result<Summary> {
        let mut reader = self.reader().await?;
        let terms = reader.party_terms(account, None);
        let messages = reader.count_union(&terms).await?;
        let (list, range) = (List::Terms(terms), reader.shown());
        let mut ends = reader.read(&list, &range, Order::Oldest, 1).await?;
        ends.extend(reader.read(&list, &range, Order::Newest, 1).await?);
        let query = sql!("SELECT time_ms FROM messages WHERE seq IN ");
        let times = reader.session.among(query, &ends, |row| row.number(0)).await?;
        Ok(Summary { messages, first_ms: times.iter().copied().min(), last_ms: times.into_iter().max() })
    }

    /// An account's native balance over its latest `limit` messages, at most [`MAX_PAGE_ITEMS`](crate::MAX_PAGE_ITEMS).
    pub async fn balances(&self, account: &Address, limit: usize) -> Result<Balances> {
        // No balance is stored, as that would cost every message a random write. They are worked out backwards from
        // a snapshot, which is taken first so that the index then holds all of its messages.
        let (log, account) = (self.shared.follower.snapshot(), *account);
        let (height, mut balance) = blocking(move || Ok((log.height()?, log.balance(&account)?))).await?;
        self.sync_to(height).await?;
        let mut reader = self.unsynced_reader().await?;
        let (list, limit) = (List::Terms(reader.party_terms(&account, None)), PageRequest::first(limit).size());
        let end = if self.is_shared() { reader.head } else { height } + 1;
        let seqs = reader.read(&list, &(reader.shown().start..end), Order::Newest, limit + 1).await?;
        let history = match reader.load(&seqs[..limit.min(seqs.len())]).await {
            // The follower has pruned a moment ago.
            Err(Error::Pruned(start)) => {
                let kept: Vec<_> = seqs.iter().copied().take(limit).filter(|seq| *seq > start.seq).collect();
                reader.load(&kept).await?
            }
            history => history?,
        };
        let mut points = Vec::new();
        for settled in history.iter().filter(|settled| settled.entry.position < height) {
            let after = balance;
            balance = balance_before(settled, &account, after);
            if balance != after {
                points.push(BalancePoint { seq: settled.seq, time_ms: settled.time_ms, balance: after });
            }
        }
        points.reverse();
        let is_whole = history.len() == seqs.len() && self.history_start().is_whole();
        Ok(Balances { opening: balance, points, is_whole })
    }
}

impl Reader {
    async fn count_union(&mut self, terms: &[u64]) -> Result<Count> {
        let (mut union, mut counts) = (sql!("SELECT 0 WHERE 1 = 0"), Vec::new());
        for term in terms {
            let items = postings::items(&self.session, *term, &self.shown(), Order::Newest, MAX_COUNT + 1);
            counts.push(self.count(items.clone()).await?);
            union = union.push(" UNION SELECT item FROM (").then(items).push(") AS side");
        }
        // A union costs far more than a count, and is needed only when neither side settles the matter.
        let largest = counts.iter().copied().max().unwrap_or(0);
        let is_settled = largest > MAX_COUNT as u64 || largest == counts.iter().sum::<u64>();
        Ok(Count::capped(if is_settled { largest } else { self.count(union).await? }))
    }
}

/// The true result is a balance, so arithmetic that wraps on the way still gets there.
fn balance_before(settled: &Settled, account: &Address, after: u128) -> u128 {
    settled.entry.effects.iter().fold(after, |balance, effect| match effect {
        Effect::Fee { from, to, amount } | Effect::Transfer { from, to, amount } if from != to => match account {
            _ if from == account => balance.wrapping_add(*amount),
            _ if to == account => balance.wrapping_sub(*amount),
            _ => balance,
        },
        _ => balance,
    })
}
