//! The index's named numbers: totals, and the writer's own bookkeeping.

use std::collections::BTreeMap;

use fastset_protocol::Kind;

use crate::{
    MessageKind,
    database::{Session, sql},
    error::Result,
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// The newest sequence number.
    Messages,
    /// How many gaps in followers' logs have been passed, and how many sequence numbers that left unused.
    Gaps,
    Unused,
    /// Messages up to this sequence number may be deleted. They ended at about this time.
    Pruned,
    PrunedTimeMs,
    /// The postings of the messages up to this sequence number have been deleted.
    PrunedPostings,
    /// An entry below this position of any follower's log is not added to a shared index, which may have deleted it.
    RepeatsBelow,
    /// How many effects there have been of a kind, or how many skipped messages.
    Effects(MessageKind),
    Created(Kind),
    /// How many certificates hold the vote of the validator with this index.
    Votes(usize),
    Accounts,
    Holdings,
    /// The last rows of `accounts` and `holdings` whose hashes have been written to `known`.
    KnownAccounts,
    KnownHoldings,
    /// The last number given to a row of `creations`.
    Creations,
    Postings,
    /// The time of the newest message.
    TimeMs,
    Salt,
}

impl Counter {
    fn name(self) -> String {
        match self {
            Self::Messages => "messages".into(),
            Self::Gaps => "gaps".into(),
            Self::Unused => "unused".into(),
            Self::Pruned => "pruned".into(),
            Self::PrunedTimeMs => "pruned_time_ms".into(),
            Self::PrunedPostings => "pruned_postings".into(),
            Self::RepeatsBelow => "repeats_below".into(),
            Self::Effects(kind) => format!("kind_{}", kind.as_str()),
            Self::Created(kind) => format!("created_{}", kind.as_str()),
            Self::Votes(validator) => format!("votes_{validator}"),
            Self::Accounts => "accounts".into(),
            Self::Holdings => "holdings".into(),
            Self::KnownAccounts => "known_accounts".into(),
            Self::KnownHoldings => "known_holdings".into(),
            Self::Creations => "creations".into(),
            Self::Postings => "postings".into(),
            Self::TimeMs => "time_ms".into(),
            Self::Salt => "salt".into(),
        }
    }
}

/// Every counter as read in one statement, and the changes since. One that was never set is zero.
pub(crate) struct Counters {
    saved: BTreeMap<String, u64>,
    changed: BTreeMap<String, u64>,
}

impl Counters {
    pub(crate) async fn load(session: &mut Session) -> Result<Self> {
        let rows =
            session.all(sql!("SELECT name, value FROM counters"), |row| Ok((row.text(0)?.into(), row.number(1)?)));
        Ok(Self { saved: rows.await?.into_iter().collect(), changed: BTreeMap::new() })
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        let name = counter.name();
        self.changed.get(&name).or(self.saved.get(&name)).copied().unwrap_or(0)
    }

    pub(crate) fn set(&mut self, counter: Counter, value: u64) {
        if value != self.get(counter) {
            self.changed.insert(counter.name(), value);
        }
    }

    /// Adds `amount`, and gives the value from before.
    pub(crate) fn add(&mut self, counter: Counter, amount: u64) -> u64 {
        let before = self.get(counter);
        self.set(counter, before + amount);
        before
    }

    pub(crate) async fn save(self, transaction: &mut Session) -> Result<()> {
        let rows = self.changed.into_iter().map(|(name, value)| [name.into(), value.into()]).collect();
        transaction.insert("counters", rows, "ON CONFLICT (name) DO UPDATE SET value = excluded.value").await.map(drop)
    }
}
