//! Whether an account or a holding has been seen before.
//!
//! The table `known` has a 64-bit hash of each. Its keys are random, so on SQLite new ones gather in memory and are
//! written many to a page. A crash loses none of them: they are hashed again from the newest rows of `accounts` and
//! `holdings`. On PostgreSQL other writers need them, so each commit writes its own.

use foldhash::HashSet;

use crate::{
    Tuning,
    counters::{Counter, Counters},
    database::{Session, sql},
    error::Result,
    postings::Hasher,
};

pub(super) struct Known {
    unwritten: HashSet<i64>,
    max_unwritten: usize,
    /// Hashes that were met lately, in sets of four with the newest first.
    cache: Vec<[i64; 4]>,
}

impl Known {
    pub(super) async fn load(
        session: &mut Session,
        counters: &Counters,
        hasher: Hasher,
        tuning: &Tuning,
    ) -> Result<Self> {
        let accounts = sql!("SELECT address FROM accounts WHERE number > ?", counters.get(Counter::KnownAccounts));
        let accounts = session.all(accounts, |row| Ok(hasher.account(&row.address(0)?))).await?;
        let holdings = "SELECT account, contract FROM holdings WHERE number > ?";
        let holdings = sql!(holdings, counters.get(Counter::KnownHoldings));
        let holdings = session.all(holdings, |row| Ok(hasher.holding(&row.address(0)?, &row.address(1)?))).await?;
        Ok(Self {
            unwritten: accounts.into_iter().chain(holdings).collect(),
            max_unwritten: if session.is_shared() { 0 } else { tuning.unwritten_hashes },
            cache: vec![[0; 4]; tuning.cached_sets],
        })
    }

    /// Keeps the first of `items` with each hash that was not known, and knows it from now on.
    pub(super) async fn keep_new<T>(&mut self, session: &mut Session, mut items: Vec<(i64, T)>) -> Result<Vec<T>> {
        items.retain(|(hash, _)| !self.cache[self.set_of(*hash)].contains(hash) && !self.unwritten.contains(hash));
        let mut hashes: Vec<i64> = items.iter().map(|(hash, _)| *hash).collect();
        hashes.sort_unstable();
        hashes.dedup();
        let written = session.among(sql!("SELECT hash FROM known WHERE hash IN "), &hashes, |row| row.integer(0));
        let written: HashSet<i64> = written.await?.into_iter().collect();
        for hash in hashes {
            let place = self.set_of(hash);
            self.cache[place].rotate_right(1);
            self.cache[place][0] = hash;
        }
        items.retain(|(hash, _)| !written.contains(hash) && self.unwritten.insert(*hash));
        Ok(items.into_iter().map(|(_, item)| item).collect())
    }

    /// Writes the gathered hashes if there are enough. `counters` must count every row that they stand for.
    pub(super) async fn write(&mut self, transaction: &mut Session, counters: &mut Counters) -> Result<()> {
        if self.unwritten.len() > self.max_unwritten {
            let mut hashes: Vec<i64> = self.unwritten.drain().collect();
            hashes.sort_unstable();
            transaction.insert("known", hashes.into_iter().map(|hash| [hash.into()]).collect(), "").await?;
            counters.set(Counter::KnownAccounts, counters.get(Counter::Accounts));
            counters.set(Counter::KnownHoldings, counters.get(Counter::Holdings));
        }
        Ok(())
    }

    fn set_of(&self, hash: i64) -> usize {
        (hash.cast_unsigned() % self.cache.len() as u64) as usize
    }
}
