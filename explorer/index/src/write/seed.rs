//! Seeding: listing the accounts, creations and holdings of messages that the index never saw, from the state.
//!
//! It goes a page at a time between the writer's commits, each of which saves how far it has got. Every page comes
//! from a state whose log is indexed to its end. So whatever is new in it is older than the history.

use std::sync::Arc;

use fastset_protocol::{Address, Kind};
use tokio::time::Instant;

use super::{
    Writer,
    facts::{Created, Holding},
    rows::Rows,
};
use crate::{Log, counters::Counters, database::Store, error::Result, follower::blocking, histories, postings::Hasher};

/// A page is this fraction of a full commit, as it holds up the commit after it.
const PAGES_PER_BATCH: usize = 4;
/// A creation may have to be compiled, so it counts as this many rows of a page.
const CREATION_ROWS: usize = 16;

/// What is being seeded. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    /// Templates, contracts, instances and the holders of tokens. Wallets list holdings, so these go first.
    Code = 1,
    Accounts = 2,
}

impl Stage {
    pub(crate) const ALL: [Self; 2] = [Self::Code, Self::Accounts];
}

/// How far seeding has got.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seed {
    pub(crate) stage: Stage,
    /// The last address that has been listed.
    pub(crate) after: Option<Address>,
    /// If that is a token with holders still to list, the last one that has been.
    pub(crate) holder: Option<Address>,
}

impl Seed {
    pub(super) fn first_of(stage: Stage) -> Self {
        Self { stage, after: None, holder: None }
    }
}

/// One page of the state.
#[derive(Default)]
pub(super) struct Found {
    pub(super) accounts: Vec<Address>,
    pub(super) created: Vec<Created>,
    pub(super) holdings: Vec<Holding>,
}

impl Writer {
    /// Seeds one page from `log`, all of whose entries are indexed.
    pub(super) async fn seed_page(&mut self, log: Arc<dyn Log>, seed: Seed) -> Result<()> {
        let started = Instant::now();
        let limit = self.tuning.batch_messages.div_ceil(PAGES_PER_BATCH);
        let hasher = self.hasher;
        let reading = blocking(move || {
            let mut found = Found::default();
            let rest = match seed.stage {
                Stage::Code => Some(found.read_code(&*log, seed, limit, hasher)?),
                Stage::Accounts => found.read_accounts(&*log, seed, limit)?,
            };
            Ok((found, rest))
        });
        let (found, rest) = reading.await?;

        let mut transaction = self.shared.database.transaction(Store::Index).await?;
        self.bookmark.check(&mut transaction).await?;
        let mut counters = Counters::load(&mut transaction).await?;
        let mut rows = Rows::new(&mut counters, hasher);
        rows.add_seeded(found);
        rows.write(&mut transaction, &mut self.known, &self.tuning).await?;
        counters.save(&mut transaction).await?;
        histories::save_seed(&mut transaction, self.bookmark.name, rest).await?;
        transaction.commit().await?;

        self.seed = rest;
        // Resting as long again leaves half the time to messages.
        self.next_seed_at = Instant::now() + started.elapsed();
        if rest.is_none() {
            tracing::info!("the lists of accounts and contracts are complete");
        }
        Ok(())
    }
}

impl Found {
    fn read_code(&mut self, log: &dyn Log, mut seed: Seed, mut room: usize, hasher: Hasher) -> Result<Seed> {
        // The page before may have ended among the holders of a token.
        let mut token = seed.holder.and(seed.after);
        while room > 0 {
            if let Some(contract) = token {
                let holders = log.holders(&contract, seed.holder.as_ref(), room)?;
                room = room.saturating_sub(holders.len());
                seed.holder = holders.last().copied();
                token = seed.holder.and(token);
                self.add_holders(contract, holders, hasher);
                continue;
            }
            let Some(address) = log.next_with_code(seed.after.as_ref())? else {
                return Ok(Seed::first_of(Stage::Accounts));
            };
            seed.after = Some(address);
            room = room.saturating_sub(CREATION_ROWS);
            if self.add_creation(log, address)? {
                token = Some(address);
                // The page must not end before the token's first holder, or the next would pass over them all.
                room = room.max(1);
            }
        }
        Ok(seed)
    }

    /// It tells whether the address is a token's.
    fn add_creation(&mut self, log: &dyn Log, address: Address) -> Result<bool> {
        let Some(provenance) = log.provenance(&address)? else { return Ok(false) };
        let creator = provenance.owner.unwrap_or(Address::ZERO);
        let created = Created::new(address, creator, provenance.of, provenance.name.as_deref(), log)?;
        let is_token = created.is_token;
        self.accounts.push(address);
        self.created.push(created);
        Ok(is_token)
    }

    fn add_holders(&mut self, contract: Address, holders: Vec<Address>, hasher: Hasher) {
        for account in holders {
            self.accounts.push(account);
            self.holdings.push(Holding { account, contract, hash: hasher.holding(&account, &contract) });
        }
    }

    fn read_accounts(&mut self, log: &dyn Log, seed: Seed, limit: usize) -> Result<Option<Seed>> {
        self.accounts = log.accounts(seed.after.as_ref(), limit)?;
        // Templates come last, and are not listed as accounts.
        let last = self.accounts.last().filter(|last| last.kind() != Kind::Template);
        Ok(last.map(|last| Seed { after: Some(*last), ..seed }))
    }
}
