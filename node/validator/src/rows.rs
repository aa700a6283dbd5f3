//! The stored form of accounts and of the settled log. A change to any type here is a change of the store's format.

use std::borrow::Cow;

use fastset_protocol::{Address, Digest, Message, Signature, Verification};
use fastset_setl::Effect;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    ballot::EncodedVote,
    message::Slot,
    store::{Changes, Rows, StoreError, Table, decode, decode_start},
    view::Account,
};

pub(crate) const HEAD_KEY: &[u8] = b"head";
/// The note that holds the positions of the log which [may have lost votes](crate::repair).
pub(crate) const UNCHECKED_KEY: &[u8] = b"unchecked";
/// The note that holds how many bytes of history have ever been written.
pub(crate) const WRITTEN_KEY: &[u8] = b"written";
/// The note that holds the [`LogStart`].
pub(crate) const START_KEY: &[u8] = b"start";
/// A row of the log that starts with this byte has no id, which its message gives. A row from before format 3 starts
/// with the length of an address, and has one.
const WITHOUT_ID: u8 = 0;

/// A message in the settled log. The last four fields are kept by followers only.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Entry {
    /// Its place in this log, from 0. Each replica has an order of its own.
    pub position: u64,
    pub id: Digest,
    pub message: Message,
    pub signature: Signature,
    pub round: u32,
    /// Whether it was passed over as invalid, under the `any` policy.
    pub skipped: bool,
    /// Bit i is set if the committee's validator i has a vote in the certificate.
    pub voters: u64,
    pub effects: Vec<Effect>,
    /// Known only to the gateway that forwarded the message.
    pub verifiers: Vec<Verification>,
    /// Known only to the gateway that forwarded the message.
    pub received_at_ms: Option<u64>,
    pub settled_at_ms: u64,
}

impl Entry {
    /// An entry with no effects and no votes, for tests that make up a log.
    #[doc(hidden)]
    pub fn new(position: u64, message: Message, signature: Signature) -> Self {
        Self {
            position,
            id: message.id(),
            message,
            signature,
            round: 0,
            skipped: false,
            voters: 0,
            effects: Vec::new(),
            verifiers: Vec::new(),
            received_at_ms: None,
            settled_at_ms: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Head {
    pub height: u64,
    /// The sum of the settled ids, half by half.
    pub settled: Digest,
    pub batches: u64,
}

impl Default for Head {
    fn default() -> Self {
        Self { height: 0, settled: Digest([0; 32]), batches: 0 }
    }
}

impl Head {
    pub(crate) fn add(&mut self, id: &Digest) {
        self.height += 1;
        for (sum, term) in self.settled.0.as_chunks_mut().0.iter_mut().zip(id.0.as_chunks().0) {
            *sum = u128::from_le_bytes(*sum).wrapping_add(u128::from_le_bytes(*term)).to_le_bytes();
        }
    }
}

/// An account as it is stored: its balance and nonce, and then its last id if it has one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AccountRow {
    pub account: Account,
    /// The message that used the nonce before the next.
    pub last_id: Option<Digest>,
}

impl AccountRow {
    pub(crate) fn read(rows: &dyn Rows, address: &Address) -> Result<Self, StoreError> {
        rows.get(Table::Accounts, &address.to_bytes())?.map_or(Ok(Self::default()), |row| Self::decode(&row))
    }

    pub(crate) fn decode(row: &[u8]) -> Result<Self, StoreError> {
        let (account, rest) = decode_start(row)?;
        Ok(Self { account, last_id: rest.try_into().ok().map(Digest) })
    }

    /// Uses up the next nonce.
    pub(crate) fn advance(&mut self, id: Digest) {
        self.account.nonce += 1;
        self.last_id = Some(id);
    }

    /// An empty account has no row, so that equal states are equal rows.
    pub(crate) fn write(&self, changes: &mut Changes, address: &Address) {
        let key = address.to_bytes();
        match self.last_id {
            Some(id) => changes.write(Table::Accounts, &key, &(self.account, id.0)),
            None if self.account == Account::default() => changes.set(Table::Accounts, &key, None),
            None => changes.write(Table::Accounts, &key, &self.account),
        }
    }
}

/// Where a log starts. What settled before was pruned, or came in a snapshot, and is known only by the state it left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogStart {
    /// The first position that the log has. It is 0 while the log is whole.
    pub position: u64,
    /// About when the entries before it ended, in milliseconds since 1970.
    pub time_ms: u64,
}

/// What only the gateway that forwarded a message knows of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    pub verifiers: Vec<Verification>,
    pub received_at_ms: Option<u64>,
}

/// The start of a row says which message it is. The other fields follow in this order.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogRow<'a> {
    #[serde(skip, default = "no_slot")]
    pub slot: Slot,
    pub time: u64,
    pub claims: Cow<'a, str>,
    pub signature: Signature,
    pub round: u32,
    pub ballots: SmallVec<[EncodedVote; 4]>,
    pub voters: u64,
    pub skipped: bool,
    pub effects: Cow<'a, [Effect]>,
    pub origin: Cow<'a, Origin>,
    pub settled_at_ms: u64,
}

fn no_slot() -> Slot {
    Slot { account: Address::ZERO, nonce: 0, id: Digest([0; 32]) }
}

impl LogRow<'_> {
    pub(crate) fn write(&self, changes: &mut Changes, position: u64) {
        changes.write(Table::Log, &position.to_be_bytes(), &(WITHOUT_ID, self.slot.place(), self));
    }

    pub(crate) fn decode(bytes: &[u8], network: Digest) -> Result<LogRow<'static>, StoreError> {
        let Some(bytes) = bytes.strip_prefix(&[WITHOUT_ID]) else {
            let (slot, rest) = decode_start(bytes)?;
            return Ok(LogRow { slot, ..decode(rest)? });
        };
        let (account, nonce, row): (Address, u64, LogRow) = decode(bytes)?;
        let message = Message { network, account, nonce, time: row.time, claims: row.claims.into_owned() };
        Ok(LogRow { slot: Slot { account, nonce, id: message.id() }, claims: message.claims.into(), ..row })
    }

    pub(crate) fn into_entry(self, position: u64, network: Digest) -> Entry {
        let Slot { account, nonce, id } = self.slot;
        let Origin { verifiers, received_at_ms } = self.origin.into_owned();
        Entry {
            position,
            id,
            message: Message { network, account, nonce, time: self.time, claims: self.claims.into_owned() },
            signature: self.signature,
            round: self.round,
            skipped: self.skipped,
            voters: self.voters,
            effects: self.effects.into_owned(),
            verifiers,
            received_at_ms,
            settled_at_ms: self.settled_at_ms,
        }
    }
}
