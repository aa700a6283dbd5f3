//! One view of a message, whether the queue, the proxy or the ledger holds it.

use std::time::Duration;

use fastset_index::{Flight, Page, PageRequest, Parked, ParkedFilter, ParkedState};
use fastset_protocol::{Address, Digest, Message, Signature, Verification, Vote};
use fastset_proxy::{Progress, Until};
use fastset_setl::Requirement;
use fastset_validator::{Entry, Refusal};

use crate::{failure::Failure, format::now_ms, history, params::PAGE_ITEMS, parts::Tone, site::Site};

/// The statuses of the REST API.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Status {
    AwaitingVerifiers,
    Expired,
    Superseded,
    Pending,
    Stalled,
    Certified,
    Settled,
    Skipped,
}

impl Status {
    /// Its name and its colour.
    pub(crate) fn look(self) -> (&'static str, Tone) {
        match self {
            Self::AwaitingVerifiers => ("awaiting verifiers", Tone::Waiting),
            Self::Expired => ("expired", Tone::Plain),
            Self::Superseded => ("superseded", Tone::Plain),
            Self::Pending => ("pending", Tone::Waiting),
            Self::Stalled => ("stalled", Tone::Bad),
            Self::Certified => ("certified", Tone::Info),
            Self::Settled => ("settled", Tone::Good),
            Self::Skipped => ("skipped", Tone::Bad),
        }
    }

    pub(crate) fn is_certified(self) -> bool {
        matches!(self, Self::Certified | Self::Settled | Self::Skipped)
    }

    /// Whether its nonce is used up, so that it will never change.
    pub(crate) fn is_final(self) -> bool {
        matches!(self, Self::Superseded | Self::Settled | Self::Skipped)
    }
}

pub(crate) struct Record {
    pub(crate) id: Digest,
    pub(crate) status: Status,
    pub(crate) message: Message,
    /// The sender's, only once a certificate has made it public.
    pub(crate) signature: Option<Signature>,
    pub(crate) verifiers: Vec<Verification>,
    pub(crate) missing: Vec<Requirement>,
    /// Those who could meet `missing` and have not signed, in order.
    pub(crate) awaited: Vec<Address>,
    pub(crate) round: u32,
    pub(crate) votes: Vec<Vote>,
    pub(crate) refusals: Vec<(Address, Refusal)>,
    pub(crate) entry: Option<Entry>,
    /// When this gateway took it.
    pub(crate) since_ms: Option<u64>,
    pub(crate) expires_at_ms: Option<u64>,
}

impl Record {
    fn new(id: Digest, status: Status, message: Message, verifiers: Vec<Verification>, since_ms: Option<u64>) -> Self {
        let (signature, missing, awaited, round, votes, refusals, entry, expires_at_ms) = Default::default();
        Self {
            id,
            status,
            message,
            signature,
            verifiers,
            missing,
            awaited,
            round,
            votes,
            refusals,
            entry,
            since_ms,
            expires_at_ms,
        }
    }
}

impl From<Progress> for Record {
    fn from(progress: Progress) -> Self {
        let status = match progress.status {
            fastset_proxy::Status::Pending => Status::Pending,
            fastset_proxy::Status::Stalled => Status::Stalled,
            fastset_proxy::Status::Superseded => Status::Superseded,
            fastset_proxy::Status::Certified => Status::Certified,
            fastset_proxy::Status::Settled => Status::Settled,
            fastset_proxy::Status::Skipped => Status::Skipped,
        };
        let (message, round, votes) = (progress.message().clone(), progress.round(), progress.votes());
        let signature = progress.certificate().map(|certificate| certificate.signature);
        let known = Self::new(progress.id, status, message, progress.verifiers, progress.received_at_ms);
        Self { signature, round, votes, refusals: progress.refusals, entry: progress.entry, ..known }
    }
}

impl From<Parked> for Record {
    fn from(parked: Parked) -> Self {
        let status = match parked.state {
            ParkedState::Awaiting => Status::AwaitingVerifiers,
            ParkedState::Expired => Status::Expired,
            ParkedState::Superseded => Status::Superseded,
        };
        let (awaited, sent) = (parked.awaited(), parked.submission);
        let known = Self::new(parked.id, status, sent.message, sent.verifiers, Some(parked.parked_at_ms));
        Self { missing: parked.missing, awaited, expires_at_ms: Some(parked.expires_at_ms), ..known }
    }
}

/// A message that another gateway on the same database has sent on.
impl From<Flight> for Record {
    fn from(Flight { id, round, submission, reserved_at_ms, .. }: Flight) -> Self {
        Self { round, ..Self::new(id, Status::Pending, submission.message, submission.verifiers, Some(reserved_at_ms)) }
    }
}

async fn progress(site: &Site, id: Digest) -> Result<Option<Record>, Failure> {
    Ok(site.proxy.progress(id, Until::Settled, Duration::ZERO).await?.map(Record::from))
}

pub(crate) async fn find(site: &Site, id: Digest) -> Result<Option<Record>, Failure> {
    site.catch_up().await;
    if let Some(record) = progress(site, id).await? {
        return Ok(Some(record));
    }
    let mut held = site.queue.get(&id, now_ms()).await?.map(Record::from);
    if let Some(flights) = site.queue.flights() {
        held = flights.get(&id).await?.map(Record::from).or(held);
    }
    // It may have moved from the queue to the proxy between the two looks, and even have settled.
    let held = held.map(|record| as_it_stands(site, record)).transpose()?.flatten();
    Ok(progress(site, id).await?.or(held))
}

/// A message that was waiting. Once its nonce is used it is superseded only if by another, and otherwise not known.
fn as_it_stands(site: &Site, record: Record) -> Result<Option<Record>, Failure> {
    if record.status == Status::Superseded || !is_overtaken(site, &record)? {
        return Ok(Some(record));
    }
    let holder = history::holder(site, &record.message.account, record.message.nonce)?;
    Ok(holder.filter(|holder| *holder != record.id).map(|_| Record { status: Status::Superseded, ..record }))
}

/// Whether the message's nonce has been used, which the queue learns only at its next sweep.
fn is_overtaken(site: &Site, record: &Record) -> Result<bool, Failure> {
    Ok(site.proxy.ledger().account(&record.message.account)?.nonce > record.message.nonce)
}

/// Messages that this gateway has sent on and not yet applied, for the lanes after this one.
pub(crate) async fn in_flight(site: &Site, after: Option<Address>, limit: usize) -> Result<Vec<Record>, Failure> {
    Ok(site.proxy.flights(after, limit).await?.into_iter().map(Record::from).collect())
}

pub(crate) async fn awaiting(site: &Site, filter: &ParkedFilter, page: PageRequest) -> Result<Page<Record>, Failure> {
    let (found, mut items) = (site.queue.list(filter, page, now_ms()).await?, Vec::new());
    for record in found.items.into_iter().map(Record::from) {
        if !is_overtaken(site, &record)? {
            items.push(record);
        }
    }
    Ok(Page { items, next: found.next })
}

/// All that hope for a lane's next nonce.
pub(crate) async fn of_lane(site: &Site, lane: Address) -> Result<Vec<Record>, Failure> {
    let flight = site.proxy.flight(lane).await?.map(Record::from);
    let filter = ParkedFilter { account: Some(lane), verifier: None };
    let mut parked = awaiting(site, &filter, PageRequest::first(PAGE_ITEMS)).await?.items;
    parked.retain(|record| flight.as_ref().is_none_or(|flight| flight.id != record.id));
    Ok(flight.into_iter().chain(parked).collect())
}
