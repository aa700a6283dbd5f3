//! Postings: for each term, such as "this account sent it", the numbers of the rows that it holds for.
//!
//! In one B-tree keyed by account, each posting would dirty a page of its own, and SQLite writes whole pages. So
//! the key starts with a *run*. New postings go to the newest run, which is small enough that a commit puts many on
//! each page. Old runs are merged into larger ones, so the number that a reader must probe grows only with the
//! logarithm of the index's size.
//!
//! A merge moves the rows of later runs into the earliest, a slice of the terms at a time and oldest first.
//! So for any one term, a later run always holds later items, and one index walk gives them in order.

use std::ops::Range;

use fastset_protocol::{Address, Digest};

use crate::{
    Direction, Tuning,
    database::{Row, Session, Sql, sql},
    error::Result,
};

/// Terms fit the six-byte integers of SQLite. Two may collide, so a reader checks every row that it is led to.
const TERM_BITS: u32 = 47;

/// Hashes keys under the index's secret salt, so that nobody can choose keys that collide.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hasher {
    pub(crate) salt: u64,
    /// Further bits to drop from each term, so that tests can make collisions common.
    pub(crate) dropped_bits: u32,
}

/// What a term says about its key.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    /// The account is on this side of the message whose sequence number is the item.
    Party(Direction),
    /// The message settled a claim with this digest.
    Claim,
    /// The item is one of the account's rows in `holdings`.
    Holder,
}

impl Hasher {
    fn hash(self, parts: [&[u8]; 2]) -> i64 {
        let digest = Digest::of_parts(&[&self.salt.to_be_bytes(), parts[0], parts[1]]);
        i64::from_be_bytes(*digest.0.first_chunk().expect("a digest has 32 bytes"))
    }

    pub(crate) fn account(self, account: &Address) -> i64 {
        self.hash([&account.to_bytes(), &[]])
    }

    pub(crate) fn claim(self, digest: &Digest) -> i64 {
        self.hash([&digest.0, &[]])
    }

    pub(crate) fn holding(self, account: &Address, contract: &Address) -> i64 {
        self.hash([&account.to_bytes(), &contract.to_bytes()])
    }

    /// One key's terms are neighbours, and so share pages.
    pub(crate) fn term(self, hash: i64, role: Role) -> u64 {
        let role = match role {
            Role::Party(direction) => direction as u64,
            Role::Claim => 2,
            Role::Holder => 3,
        };
        let dropped = self.dropped_bits + 2;
        (hash.cast_unsigned() >> (64 - TERM_BITS + dropped) << dropped) | role
    }
}

/// Which end of a list to read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Newest,
    Oldest,
}

/// A query for the first `limit` items of `term` within `range`.
pub(crate) fn items(session: &Session, term: u64, range: &Range<u64>, order: Order, limit: usize) -> Sql {
    sql!("SELECT item FROM postings WHERE term = ? AND item >= ? AND item < ?", term, range.start, range.end)
        .push(if session.is_shared() { " AND run = 0" } else { " AND run IN (SELECT run FROM runs)" })
        .push(if order == Order::Newest { " ORDER BY run DESC, item DESC" } else { " ORDER BY run, item" })
        .then(sql!(" LIMIT ?", limit))
}

/// Adds `(term, item)` pairs to an index that has `count` so far, and does a matching share of the merging.
pub(crate) async fn add(
    transaction: &mut Session,
    mut new: Vec<(u64, u64)>,
    count: u64,
    tuning: &Tuning,
) -> Result<u64> {
    new.sort_unstable();
    new.dedup();
    let added = new.len() as u64;
    let run = if transaction.is_shared() { 0 } else { count / tuning.run_postings };
    let rows = new.into_iter().map(|(term, item)| [run.into(), term.into(), item.into()]).collect();
    transaction.insert("postings", rows, "").await?;
    if !transaction.is_shared() && added > 0 {
        open_runs(transaction, count..count + added, tuning).await?;
        merge(transaction, count..count + added, tuning).await?;
    }
    Ok(added)
}

/// A posting's place in the table.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key {
    run: u64,
    term: u64,
    item: u64,
}

/// Looks at the next `limit` postings, and deletes those of messages up to `pruned`. It gives the last that it looked
/// at, unless the table has ended.
pub(crate) async fn prune(transaction: &mut Session, after: Key, pruned: u64, limit: usize) -> Result<Option<Key>> {
    let later = sql!("FROM postings WHERE (run, term, item) > (?, ?, ?)", after.run, after.term, after.item);
    let last = sql!("SELECT run, term, item ").then(later.clone());
    let last = last.then(sql!(" ORDER BY run, term, item LIMIT 1 OFFSET ?", limit));
    let read = |row: &Row| Ok(Key { run: row.number(0)?, term: row.number(1)?, item: row.number(2)? });
    let last = transaction.one(last, read).await?;
    // The last two bits of a term are its role, and a holder's items are no messages.
    let mut delete = sql!("DELETE ").then(later).then(sql!(" AND term & 3 <> 3 AND item <= ?", pruned));
    if let Some(Key { run, term, item }) = last {
        delete = delete.then(sql!(" AND (run, term, item) <= (?, ?, ?)", run, term, item));
    }
    transaction.run(delete).await?;
    Ok(last)
}

/// Lists each run that `added` reaches, and plans a merge for each group of runs that it completes.
async fn open_runs(transaction: &mut Session, added: Range<u64>, tuning: &Tuning) -> Result<()> {
    let first = if added.start == 0 { 0 } else { added.start / tuning.run_postings + 1 };
    for run in first..=added.end / tuning.run_postings {
        transaction.run(sql!("INSERT INTO runs VALUES (?)", run)).await?;
        let mut span = tuning.merged_runs;
        while run >= span && run.is_multiple_of(span) {
            transaction.run(sql!("INSERT INTO merges VALUES (?, ?, 0)", run - span, span)).await?;
            span *= tuning.merged_runs;
        }
    }
    Ok(())
}

/// Keeps each merge in step with new postings, so that it ends as the next of its size begins and no commit stalls.
async fn merge(transaction: &mut Session, added: Range<u64>, tuning: &Tuning) -> Result<()> {
    let slice_postings = tuning.run_postings / tuning.merged_runs;
    if added.start / slice_postings == added.end / slice_postings {
        return Ok(());
    }
    let merges = sql!("SELECT run, span, slice FROM merges");
    for (run, span, slice) in
        transaction.all(merges, |row| Ok((row.number(0)?, row.number(1)?, row.number(2)?))).await?
    {
        let mut merge = Merge { run, span, slice, slices: span * tuning.merged_runs };
        let due = added.end.saturating_sub((run + span) * tuning.run_postings) / slice_postings;
        // One busy account can make a slice huge. It is then moved over many commits.
        let mut budget = 2 * (added.end - added.start + slice_postings);
        while merge.slice < due.min(merge.slices) && budget > 0 {
            budget -= merge.move_rows(transaction, budget).await?;
            merge.slice += u64::from(budget > 0);
        }
        merge.save(transaction).await?;
    }
    Ok(())
}

/// The move of the `span` runs that start at `run` into `run`. Slices before `slice` are done.
struct Merge {
    run: u64,
    span: u64,
    slice: u64,
    slices: u64,
}

impl Merge {
    /// Moves at most `limit` rows of the present slice, and says how many.
    async fn move_rows(&self, transaction: &mut Session, limit: u64) -> Result<u64> {
        let edge = |slice: u64| ((u128::from(slice) << TERM_BITS) / u128::from(self.slices)) as u64;
        let in_slice = "run IN (SELECT run FROM runs WHERE run > ? AND run < ?) AND term >= ? AND term < ?";
        let in_slice = sql!(in_slice, self.run, self.run + self.span, edge(self.slice), edge(self.slice + 1));
        let oldest = sql!("SELECT run, term, item FROM postings WHERE ")
            .then(in_slice.clone())
            .then(sql!(" ORDER BY run, term, item LIMIT ?", limit));
        let count = transaction.number(sql!("SELECT count(*) FROM (").then(oldest.clone()).push(")")).await?;
        // Naming the rows one by one costs far more, so it is kept for the slice that must be split.
        let rows = if count < limit { in_slice } else { sql!("(run, term, item) IN (").then(oldest).push(")") };
        transaction.run(sql!("UPDATE OR FAIL postings SET run = ? WHERE ", self.run).then(rows)).await
    }

    async fn save(self, transaction: &mut Session) -> Result<()> {
        let Self { run, span, slice, slices } = self;
        if slice < slices {
            transaction.run(sql!("UPDATE merges SET slice = ? WHERE run = ? AND span = ?", slice, run, span)).await?;
        } else {
            transaction.run(sql!("DELETE FROM runs WHERE run > ? AND run < ?", run, run + span)).await?;
            transaction.run(sql!("DELETE FROM merges WHERE run = ? AND span = ?", run, span)).await?;
        }
        Ok(())
    }
}
