//! What the index keeps of each entry, worked out before any lock is taken.

use fastset_protocol::{Address, Digest, Kind};
use fastset_setl::Effect;
use fastset_validator::Entry;
use foldhash::HashMap;

use super::bookmark;
use crate::{
    Direction, Log, MessageKind,
    error::{Error, Result},
    filter::parties,
    postings::Hasher,
};

/// Entries are read this many at a time, as each may be large.
const READ_ENTRIES: usize = 256;
/// A commit ends early once it has this many postings, as one message may touch many accounts.
const MAX_BATCH_POSTINGS: usize = 1 << 15;
const MAX_CACHED_CONTRACTS: usize = 1 << 14;
const MAX_NAME_CHARACTERS: usize = 64;
/// The field in which a token keeps its holders' amounts.
const BALANCE_FIELD: &str = "balance";

/// The entries of one commit.
pub(super) struct Batch {
    pub(super) messages: Vec<Facts>,
    /// The mark of the last.
    pub(super) mark: Digest,
}

pub(super) struct Facts {
    pub(super) id: Digest,
    pub(super) account: Address,
    pub(super) nonce: u64,
    pub(super) settled_at_ms: u64,
    /// Known only to the gateway that the message was sent to.
    pub(super) latency_ms: Option<u64>,
    /// A bit for each validator whose vote is in the certificate.
    pub(super) voters: u64,
    pub(super) kinds: u64,
    /// How many effects it has of each [`MessageKind`].
    pub(super) counts: [u32; MessageKind::ALL.len()],
    pub(super) parties: Vec<Party>,
    /// The hashes of its claims' digests.
    pub(super) claims: Vec<i64>,
    pub(super) holdings: Vec<Holding>,
    pub(super) created: Vec<Created>,
}

pub(super) struct Party {
    pub(super) account: Address,
    pub(super) hash: i64,
    pub(super) direction: Direction,
}

pub(super) struct Holding {
    pub(super) account: Address,
    pub(super) contract: Address,
    pub(super) hash: i64,
}

pub(super) struct Created {
    pub(super) address: Address,
    pub(super) creator: Address,
    pub(super) of: Option<Address>,
    pub(super) name: Option<String>,
    pub(super) is_token: bool,
}

/// Whether each recently met contract is a token, which never changes.
#[derive(Default)]
pub(super) struct Tokens(HashMap<Address, bool>);

impl Tokens {
    fn is_token(&mut self, log: &dyn Log, contract: &Address) -> Result<bool> {
        if let Some(known) = self.0.get(contract) {
            return Ok(*known);
        }
        if self.0.len() >= MAX_CACHED_CONTRACTS {
            self.0.clear();
        }
        let is_token = contract.kind() == Kind::Contract && log.token(contract)?.is_some();
        self.0.insert(*contract, is_token);
        Ok(is_token)
    }
}

impl Batch {
    /// Reads at most `limit` entries, and at least one, from position `from`.
    pub(super) fn gather(log: &dyn Log, from: u64, limit: usize, hasher: Hasher, tokens: &mut Tokens) -> Result<Self> {
        let limit = limit.min(log.height()?.saturating_sub(from) as usize).max(1);
        let mut batch = Self { messages: Vec::with_capacity(limit), mark: Digest([0; 32]) };
        let mut postings = 0;
        while batch.messages.len() < limit && postings < MAX_BATCH_POSTINGS {
            let position = from + batch.messages.len() as u64;
            let entries = log.entries(position, READ_ENTRIES.min(limit - batch.messages.len()))?;
            let mut last = None;
            for entry in &entries {
                let facts = Facts::of(entry, log, hasher, tokens)?;
                postings += facts.parties.len() + facts.claims.len() + facts.holdings.len();
                batch.messages.push(facts);
                last = Some(entry);
                if postings >= MAX_BATCH_POSTINGS {
                    break;
                }
            }
            batch.mark = bookmark::mark(last.ok_or_else(|| Error::Store(format!("its log lacks entry {position}")))?);
        }
        Ok(batch)
    }
}

impl Facts {
    fn of(entry: &Entry, log: &dyn Log, hasher: Hasher, tokens: &mut Tokens) -> Result<Self> {
        let party = |(account, direction)| Party { hash: hasher.account(&account), account, direction };
        let mut facts = Self {
            id: entry.id,
            account: entry.message.account,
            nonce: entry.message.nonce,
            settled_at_ms: entry.settled_at_ms,
            latency_ms: entry.received_at_ms.map(|received_at_ms| entry.settled_at_ms.saturating_sub(received_at_ms)),
            voters: entry.voters,
            kinds: MessageKind::bits_of(entry),
            counts: Default::default(),
            parties: parties(entry).into_iter().map(party).collect(),
            claims: Vec::new(),
            holdings: Vec::new(),
            created: Vec::new(),
        };
        facts.counts[MessageKind::Skipped as usize] = entry.skipped.into();
        for effect in &entry.effects {
            MessageKind::of_effect(effect).into_iter().for_each(|kind| facts.counts[kind as usize] += 1);
            match effect {
                Effect::Claimed { digest, .. } => facts.claims.push(hasher.claim(digest)),
                Effect::Created { address, owner, of, name, .. } => {
                    facts.created.push(Created::new(*address, *owner, *of, name.as_deref(), log)?);
                }
                Effect::Wrote { account: contract, field, .. }
                    if field == BALANCE_FIELD && tokens.is_token(log, contract)? =>
                {
                    // The contract is touched by every write, but is a holder only when it is the key.
                    let is_key = |account: &Address| writes_key(effect, account);
                    let holders = effect.touched().into_iter().filter(|account| account != contract || is_key(account));
                    facts.holdings.extend(holders.map(|account| Holding {
                        hash: hasher.holding(&account, contract),
                        account,
                        contract: *contract,
                    }));
                }
                _ => {}
            }
        }
        Ok(facts)
    }
}

fn writes_key(effect: &Effect, account: &Address) -> bool {
    matches!(effect, Effect::Wrote { keys, .. } if keys.iter().any(|key| key.as_address() == Some(*account)))
}

impl Created {
    pub(super) fn new(
        address: Address,
        creator: Address,
        of: Option<Address>,
        name: Option<&str>,
        log: &dyn Log,
    ) -> Result<Self> {
        let token = if address.kind() == Kind::Contract { log.token(&address)? } else { None };
        let name = token.as_ref().and_then(|token| token.name.as_deref()).or(name);
        let name = name.map(|name| name.trim().chars().take(MAX_NAME_CHARACTERS).collect());
        Ok(Self { address, creator, of, name, is_token: token.is_some() })
    }
}
