//! Lists of messages, transfers and claims, and the feed that streams read.

use fastset_protocol::{Address, Digest};
use fastset_setl::{Effect, Value};

use super::{Settled, walk::List};
use crate::{
    Filter, Index, MessageKind, Page, PageRequest,
    error::{Error, Result},
    postings::Order,
};

/// A native payment other than a fee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transfer {
    pub seq: u64,
    pub time_ms: u64,
    /// The id of its message.
    pub id: Digest,
    /// Its place among the message's effects.
    pub index: u32,
    pub from: Address,
    pub to: Address,
    pub amount: u128,
}

/// A `claim` statement that has settled.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    pub seq: u64,
    pub time_ms: u64,
    /// The id of its message.
    pub id: Digest,
    /// Its place among the message's effects.
    pub index: u32,
    pub issuer: Address,
    pub digest: Digest,
    pub values: Vec<Value>,
}

/// The next messages after some sequence number.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Feed {
    /// Oldest first.
    pub items: Vec<Settled>,
    /// Every match up to this sequence number has now been given. There may be more, unless it has reached
    /// [`Index::position`].
    pub reached: u64,
}

impl Index {
    /// Settled and skipped messages, newest first.
    pub async fn messages(&self, filter: &Filter, page: PageRequest) -> Result<Page<Settled>> {
        self.reader().await?.walk(filter, page, |settled| vec![(0, settled)]).await
    }

    /// Native payments, newest first. The filter's `kind` is ignored.
    pub async fn transfers(&self, filter: &Filter, page: PageRequest) -> Result<Page<Transfer>> {
        let filter = Filter { kind: Some(MessageKind::Transfer), ..*filter };
        let select = |Settled { seq, time_ms, entry }| {
            let transfer = |(index, effect)| match effect {
                Effect::Transfer { from, to, amount } if filter.admits_transfer(from, to) => {
                    Some((index, Transfer { seq, time_ms, id: entry.id, index, from, to, amount }))
                }
                _ => None,
            };
            (0..).zip(entry.effects).filter_map(transfer).collect()
        };
        self.reader().await?.walk(&filter, page, select).await
    }

    /// Claims, newest first. The filter's `kind` is ignored.
    pub async fn claims(&self, filter: &Filter, page: PageRequest) -> Result<Page<Claim>> {
        let filter = Filter { kind: Some(MessageKind::Claim), ..*filter };
        let select = |Settled { seq, time_ms, entry }| {
            let claim = |(index, effect)| match effect {
                Effect::Claimed { issuer, digest, values }
                    if filter.account.is_none_or(|account| account == issuer)
                        && filter.digest.is_none_or(|wanted| wanted == digest) =>
                {
                    Some((index, Claim { seq, time_ms, id: entry.id, index, issuer, digest, values }))
                }
                _ => None,
            };
            (0..).zip(entry.effects).filter_map(claim).collect()
        };
        self.reader().await?.walk(&filter, page, select).await
    }

    /// The messages after `seq`, oldest first: all of them, or those in one account's history.
    ///
    /// It does not wait for the index to catch up. A stream calls it again when [`watch`](Self::watch) has passed
    /// the `reached` of its last answer. It fails with [`Error::Pruned`] if `seq` is before the history's start.
    pub async fn after(&self, seq: u64, account: Option<&Address>, limit: usize) -> Result<Feed> {
        self.require_history_after(seq)?;
        if seq >= self.position() && self.is_available() {
            return Ok(Feed { items: Vec::new(), reached: seq });
        }
        let mut reader = self.unsynced_reader().await?;
        self.require_history_after(seq)?;
        let limit = PageRequest::first(limit).size();
        let list = account.map_or(List::All, |account| List::Terms(reader.party_terms(account, None)));
        let seqs = reader.read(&list, &(seq.saturating_add(1)..reader.head + 1), Order::Oldest, limit).await?;
        let mut items = reader.load(&seqs).await?;
        let is_cut_short = seqs.len() == limit || items.len() < seqs.len();
        let reached = items.last().filter(|_| is_cut_short).map_or(reader.head.max(seq), |last| last.seq);
        let filter = Filter { account: account.copied(), ..Filter::default() };
        items.retain(|settled| filter.admits(&settled.entry));
        // Postings may have been deleted under the read.
        self.require_history_after(seq)?;
        Ok(Feed { items, reached })
    }

    fn require_history_after(&self, seq: u64) -> Result<()> {
        let start = self.history_start();
        if seq < start.seq { Err(Error::Pruned(start)) } else { Ok(()) }
    }
}
