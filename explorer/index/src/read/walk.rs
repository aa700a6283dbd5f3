//! Finds the messages that meet a filter, with a bound on the work for one page.
//!
//! Each condition has a list of sequence numbers. A stretch of each is read, the list that reaches furthest back leads,
//! and the others strike out what they can. What is left is checked against the message itself.

use std::ops::Range;

use fastset_protocol::Address;

use super::{Reader, Settled};
use crate::{
    Cursor, Direction, Filter, MessageKind, Page, PageRequest,
    database::sql,
    error::{Error, Result},
    postings::{self, Order, Role},
};

/// How much of each list is read at a time, when there are several.
const STRETCH_ITEMS: usize = 256;
/// A page ends early once it has read this many sequence numbers,
const MAX_SCANNED: usize = 3000;
/// or loaded this many messages that it then had no use for.
const MAX_REJECTED: usize = 256;
/// The fewest messages loaded at a time once some have been rejected.
const MIN_RELOAD: usize = 32;
/// A page is begun again if pruning overtakes it, up to this many times.
const MAX_WALKS: usize = 3;

/// A list of sequence numbers.
pub(super) enum List {
    All,
    Kind(MessageKind),
    /// The union of these terms' postings.
    Terms(Vec<u64>),
}

/// The newest part of a list within some range.
struct Stretch {
    /// Newest first.
    seqs: Vec<u64>,
    /// The list has nothing else from here up.
    floor: u64,
}

impl Stretch {
    fn rules_out(&self, seq: u64) -> bool {
        seq >= self.floor && self.seqs.binary_search_by(|held| seq.cmp(held)).is_err()
    }
}

impl Reader {
    pub(super) fn party_terms(&self, account: &Address, side: Option<Direction>) -> Vec<u64> {
        let sides =
            [Direction::Sent, Direction::Received].into_iter().filter(|one| side.is_none_or(|side| side == *one));
        sides.map(|side| self.hasher.term(self.hasher.account(account), Role::Party(side))).collect()
    }

    /// The first `limit` of a list within `range`.
    pub(super) async fn read(
        &mut self,
        list: &List,
        range: &Range<u64>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<u64>> {
        let mut seqs = Vec::new();
        match list {
            // Another gateway may have left numbers unused.
            List::All if self.session.is_shared() => {
                let query = sql!("SELECT seq FROM messages WHERE seq >= ? AND seq < ?", range.start, range.end);
                let query = query.push(if order == Order::Newest { " ORDER BY seq DESC" } else { " ORDER BY seq" });
                seqs = self.session.numbers(query.then(sql!(" LIMIT ?", limit))).await?;
            }
            List::All if order == Order::Newest => seqs.extend(range.clone().rev().take(limit)),
            List::All => seqs.extend(range.clone().take(limit)),
            List::Kind(kind) => {
                // A partial index is used only when the query repeats its condition to the letter.
                let bit = ["1", "2", "4", "8", "16"][*kind as usize];
                let query = sql!("SELECT seq FROM messages WHERE kinds & ")
                    .push(bit)
                    .then(sql!(" <> 0 AND seq >= ? AND seq < ? ORDER BY seq", range.start, range.end))
                    .push(if order == Order::Newest { " DESC" } else { "" });
                seqs = self.session.numbers(query.then(sql!(" LIMIT ?", limit))).await?;
            }
            List::Terms(terms) => {
                for term in terms {
                    let query = postings::items(&self.session, *term, range, order, limit);
                    seqs.extend(self.session.numbers(query).await?);
                }
                seqs.sort_unstable_by(
                    |one, other| if order == Order::Newest { other.cmp(one) } else { one.cmp(other) },
                );
                seqs.dedup();
                seqs.truncate(limit);
            }
        }
        Ok(seqs)
    }

    /// One page of the items that `select` finds in the messages that meet `filter`. It gives each item its place
    /// within the message, in ascending order.
    pub(super) async fn walk<T>(
        &mut self,
        filter: &Filter,
        page: PageRequest,
        select: impl Fn(Settled) -> Vec<(u32, T)>,
    ) -> Result<Page<T>> {
        for _ in 0..MAX_WALKS {
            match self.walk_once(filter, page, &select).await {
                Err(Error::Pruned(start)) if start.seq > self.start.seq => self.start = start,
                outcome => return outcome,
            }
            self.loaded_bytes = 0;
        }
        Err(Error::Behind)
    }

    async fn walk_once<T>(
        &mut self,
        filter: &Filter,
        page: PageRequest,
        select: &impl Fn(Settled) -> Vec<(u32, T)>,
    ) -> Result<Page<T>> {
        let lists = self.lists(filter);
        let mut range = self.range(filter, page.cursor).await?;
        let mut found = Found { items: Vec::new(), size: page.size(), last: page.cursor };
        let (mut scanned, mut rejected) = (0, 0);
        while !range.is_empty() {
            let is_plain = lists.len() == 1 && scanned == 0;
            let length = if is_plain { page.size() + 1 } else { STRETCH_ITEMS };
            let (candidates, floor) = self.candidates(&lists, &range, length).await?;
            scanned += length * lists.len();
            let mut left = candidates.as_slice();
            while !left.is_empty() {
                let wanted = (page.size() + 1 - found.items.len()).max(if rejected > 0 { MIN_RELOAD } else { 1 });
                for settled in self.load(&left[..wanted.min(left.len())]).await? {
                    (left, range.end) = (&left[1..], settled.seq);
                    let parts = if filter.admits(&settled.entry) { select(settled) } else { Vec::new() };
                    rejected += usize::from(parts.is_empty());
                    if !found.add(range.end, parts) {
                        return Ok(Page { items: found.items, next: found.last });
                    }
                }
                let is_over = left.is_empty() && floor == range.start;
                if !is_over && (rejected >= MAX_REJECTED || !self.has_room()) {
                    return Ok(Page { items: found.items, next: Some(Cursor::before(range.end)) });
                }
            }
            range.end = floor;
            if scanned >= MAX_SCANNED {
                break;
            }
        }
        Ok(Page { items: found.items, next: (!range.is_empty()).then(|| Cursor::before(range.end)) })
    }

    fn lists(&self, filter: &Filter) -> Vec<List> {
        let parties = filter.parties().map(|(account, side)| List::Terms(self.party_terms(&account, side)));
        let claim =
            filter.digest.map(|digest| List::Terms(vec![self.hasher.term(self.hasher.claim(&digest), Role::Claim)]));
        let lists: Vec<_> = parties.chain(claim).chain(filter.kind.map(List::Kind)).collect();
        if lists.is_empty() { vec![List::All] } else { lists }
    }

    /// The sequence numbers that the cursor and the filter's times leave. It fails if they are all before the start.
    async fn range(&mut self, filter: &Filter, cursor: Option<Cursor>) -> Result<Range<u64>> {
        let mut range = self.shown();
        if let Some(Cursor { number, part }) = cursor {
            range.end = range.end.min(number + u64::from(part > 0));
        }
        let is_cursor_early = cursor.is_some() && range.is_empty();
        let is_time_early = filter.until_ms.is_some_and(|until_ms| until_ms <= self.start.time_ms);
        if !self.start.is_whole() && (is_cursor_early || is_time_early) {
            return Err(Error::Pruned(self.start));
        }
        if let Some(since_ms) = filter.since_ms {
            range.start = self.first_from(since_ms, &range).await?;
        }
        if let Some(until_ms) = filter.until_ms {
            range.end = self.first_from(until_ms, &range).await?;
        }
        Ok(range)
    }

    /// Bisects `range` for the first message at or after a time. That spares every commit an index on time.
    async fn first_from(&mut self, time_ms: u64, range: &Range<u64>) -> Result<u64> {
        // A number may be unused, so each step goes by the first message from the middle on.
        let query = "WITH RECURSIVE bounds (low, high) AS (
                SELECT ?, ?
                UNION ALL
                SELECT CASE WHEN time_ms < ? THEN (low + high) / 2 + 1 ELSE low END,
                       CASE WHEN time_ms < ? THEN high ELSE (low + high) / 2 END
                FROM bounds LEFT JOIN messages
                    ON seq = (SELECT min(seq) FROM messages AS later WHERE later.seq >= (low + high) / 2)
                WHERE low < high
            ) SELECT max(low) FROM bounds";
        self.session.number(sql!(query, range.start, range.end, time_ms, time_ms)).await
    }

    /// The numbers, newest first, that may be in all the lists, and how far down in `range` that answer reaches.
    async fn candidates(&mut self, lists: &[List], range: &Range<u64>, length: usize) -> Result<(Vec<u64>, u64)> {
        let mut stretches = Vec::new();
        for list in lists {
            let seqs = self.read(list, range, Order::Newest, length).await?;
            stretches.push(Stretch { floor: seqs.get(length - 1).copied().unwrap_or(range.start), seqs });
        }
        stretches.sort_by_key(|stretch| (stretch.floor, stretch.seqs.len()));
        let Stretch { mut seqs, floor } = stretches.remove(0);
        seqs.retain(|seq| !stretches.iter().any(|other| other.rules_out(*seq)));
        Ok((seqs, floor))
    }
}

/// A page as it fills.
struct Found<T> {
    items: Vec<T>,
    size: usize,
    /// The place of the last item given out, on this page or the one before.
    last: Option<Cursor>,
}

impl<T> Found<T> {
    /// Takes a message's items, last first. False means that the page is full and another item follows it.
    fn add(&mut self, seq: u64, parts: Vec<(u32, T)>) -> bool {
        for (part, item) in parts.into_iter().rev() {
            let place = Cursor { number: seq, part };
            if self.last.is_none_or(|last| place < last) {
                if self.items.len() == self.size {
                    return false;
                }
                self.items.push(item);
                self.last = Some(place);
            }
        }
        true
    }
}
