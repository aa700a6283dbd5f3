//! Snapshots that an auditor pins and reads page by page, while the validator goes on settling.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    extract::{Request, State},
    http::StatusCode,
    response::Response,
};
use fastset_net::Client;
use fastset_protocol::Digest;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    BINARY, HttpLimits, Shared,
    guard::{PAGE_COST, Visit},
    problem::Problem,
};
use crate::{Account, Ledger, MAX_EXCHANGE_BYTES, StoreError, store::encode};

/// The version of the audit's requests and replies.
pub(super) const VERSION: u8 = 1;
const PAGE_ROWS: usize = 4096;
/// A page ends once it has read this much, so that large values make short pages and not long waits.
const PAGE_BYTES: usize = 2 << 20;
const MAX_KEY_BYTES: usize = 1024;
const SCAN_ROWS: usize = 64;
const ROWS_COST: usize = 256;
/// An auditor keeps its last pin while it tries for a better one.
const PINS_A_CLIENT: usize = 2;
const SWEEP: Duration = Duration::from_secs(1);

/// A pinned state. Equal snapshots hold the same set of settled messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Snapshot {
    pub height: u64,
    pub settled: Digest,
}

/// A part of the state. In both, a key starts with the 33 bytes of its account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Section {
    Accounts,
    Contracts,
}

/// One row, with a value that stands for it whatever its size.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateRow {
    pub key: Vec<u8>,
    /// The hash of the value.
    pub digest: Digest,
    /// The value itself, among the accounts.
    pub account: Option<Account>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Question {
    /// Answered by a [`Snapshot`].
    Pin,
    /// Answered by the next rows in rising order, of which there are none at the end.
    Rows { height: u64, section: Section, after: Option<Vec<u8>> },
}

struct Pin {
    client: Client,
    height: u64,
    ledger: Ledger,
    pinned: Instant,
    used: Instant,
}

pub(super) struct Pins {
    held: Mutex<Vec<Pin>>,
    max_count: usize,
}

impl Pins {
    pub fn start(limits: &HttpLimits) -> Arc<Self> {
        let pins = Arc::new(Self { held: Mutex::default(), max_count: limits.max_snapshots });
        let [idle, lifetime] = [limits.snapshot_idle_ms, limits.snapshot_lifetime_ms].map(Duration::from_millis);
        let swept = Arc::downgrade(&pins);
        tokio::spawn(async move {
            let is_alive = |pin: &Pin| pin.used.elapsed() < idle && pin.pinned.elapsed() < lifetime;
            while swept.upgrade().map(|pins| pins.held.lock().retain(is_alive)).is_some() {
                tokio::time::sleep(SWEEP).await;
            }
        });
        pins
    }

    fn hold(&self, client: Client, height: u64, ledger: Ledger) -> Result<(), Problem> {
        let (mut held, now) = (self.held.lock(), Instant::now());
        held.retain(|pin| (pin.client, pin.height) != (client, height));
        let own = || held.iter().enumerate().filter(|(_, pin)| pin.client == client);
        let alike = held.iter().filter(|pin| pin.client.is_privileged() == client.is_privileged()).count();
        if own().count() >= PINS_A_CLIENT || alike >= self.max_count {
            let (oldest, _) =
                own().min_by_key(|(_, pin)| pin.used).ok_or_else(|| Problem::overloaded("too many audits"))?;
            held.swap_remove(oldest);
        }
        held.push(Pin { client, height, ledger, pinned: now, used: now });
        Ok(())
    }

    fn find(&self, client: Client, height: u64) -> Option<Ledger> {
        let mut held = self.held.lock();
        let pin = held.iter_mut().find(|pin| (pin.client, pin.height) == (client, height))?;
        pin.used = Instant::now();
        Some(pin.ledger.clone())
    }
}

pub(super) async fn answer(State(port): Shared, mut visit: Visit, request: Request) -> Result<Response, Problem> {
    port.check_addressee(request.headers())?;
    let decode = |body: &[u8]| match postcard::from_bytes(body) {
        Ok((VERSION, question)) => Ok(question),
        _ => Err(Problem::malformed(format!("this is not an audit request of version {VERSION}"))),
    };
    let answer = match visit.parse(request.into_body(), MAX_EXCHANGE_BYTES, decode).await? {
        Question::Pin => {
            visit.charge(PAGE_COST)?;
            let ledger = port.validator.ledger();
            let identify = move || Ok((ledger.height()?, ledger.settled_digest()?, ledger));
            let (height, settled, ledger) = visit.offload(identify).await?;
            port.pins.hold(visit.client, height, ledger)?;
            encode(&Snapshot { height, settled })
        }
        Question::Rows { after: Some(after), .. } if after.len() > MAX_KEY_BYTES => {
            return Err(Problem::malformed(format!("no key is longer than {MAX_KEY_BYTES} bytes")));
        }
        Question::Rows { height, section, after } => {
            let ledger = port.pins.find(visit.client, height);
            let ledger = ledger.ok_or_else(|| Problem::not_found("the snapshot has expired: audit again"))?;
            visit.charge(ROWS_COST)?;
            let read = move || match section {
                Section::Accounts => Ok(encode(&accounts(&ledger, after)?)),
                Section::Contracts => Ok(encode(&contracts(&ledger, after)?)),
            };
            visit.offload(read).await?
        }
    };
    visit.answer(StatusCode::OK, BINARY, answer)
}

fn accounts(ledger: &Ledger, after: Option<Vec<u8>>) -> Result<Vec<StateRow>, StoreError> {
    let from = after.map_or(Vec::new(), |key| [&key[..], &[0]].concat());
    let row = |(address, account): (fastset_protocol::Address, Account)| StateRow {
        key: address.to_bytes().to_vec(),
        digest: Digest::of_parts(&[&account.balance.to_be_bytes(), &account.nonce.to_be_bytes()]),
        account: Some(account),
    };
    Ok(ledger.accounts_from(&from, PAGE_ROWS)?.into_iter().map(row).collect())
}

fn contracts(ledger: &Ledger, after: Option<Vec<u8>>) -> Result<Vec<StateRow>, StoreError> {
    ledger.with_state(|state| {
        let (mut page, mut bytes) = (Vec::<StateRow>::new(), 0);
        loop {
            let rows = state.scan(&[], page.last().map(|row| &row.key[..]).or(after.as_deref()), SCAN_ROWS);
            if rows.is_empty() {
                return page;
            }
            for (key, value) in rows {
                bytes += key.len() + value.len();
                page.push(StateRow { key, digest: Digest::of(&value), account: None });
                if page.len() == PAGE_ROWS || bytes >= PAGE_BYTES {
                    return page;
                }
            }
        }
    })
}
