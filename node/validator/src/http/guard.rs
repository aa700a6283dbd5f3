//! What each request must pass: a rate, a place, a share of memory, and a turn at the core.
//!
//! Strangers and privileged clients draw on separate allowances, so no crowd can starve the gateways and peers.

use std::sync::Arc;

use axum::{
    body::{Body, Bytes},
    extract::FromRequestParts,
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use fastset_net::{Client, Place, Places, RateLimiter};
use fastset_protocol::MAX_CLAIMS_BYTES;
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{HttpLimits, Port, problem::Problem};
use crate::{Link, MAX_SLOTS, Reply, Request, TARGET_EXCHANGE_BYTES, Work};

/// One unit of a client's rate pays for this many bytes.
const UNIT_BYTES: usize = 4096;
/// What a read costs that is usually small, but has no fixed size.
pub(super) const PAGE_COST: usize = 32;
/// What a piece of a snapshot costs, by its usual size.
const PIECE_COST: usize = 96;
/// Enough turns that every listed gateway and peer can join the same commit.
const PRIVILEGED_WORKING: usize = 256;
/// A larger body or answer is large. A stranger may have only a few at once, or one could hold all the memory.
const SMALL_BYTES: usize = 256 * 1024;
const LARGE_A_CLIENT: usize = 2;

pub(super) struct Guard {
    limiter: RateLimiter,
    large: Arc<Places>,
    strangers: Allowance,
    privileged: Allowance,
}

struct Allowance {
    places: Arc<Places>,
    bytes: Arc<Semaphore>,
    turns: Arc<Semaphore>,
}

impl Guard {
    pub fn new(limits: &HttpLimits) -> Self {
        let allowance = |turns: usize| Allowance {
            places: Places::new(limits.max_requests.get(), limits.max_requests_per_client.get()),
            bytes: Arc::new(Semaphore::new(Semaphore::MAX_PERMITS.min(limits.max_buffered_bytes as usize))),
            turns: Arc::new(Semaphore::new(Semaphore::MAX_PERMITS.min(turns))),
        };
        Self {
            limiter: RateLimiter::new(limits.rate, limits.tracked_clients),
            large: Places::new(usize::MAX, LARGE_A_CLIENT),
            strangers: allowance(limits.max_working.get()),
            privileged: allowance(PRIVILEGED_WORKING),
        }
    }

    fn allowance(&self, client: &Client) -> &Allowance {
        if client.is_privileged() { &self.privileged } else { &self.strangers }
    }

    fn charge(&self, client: &Client, cost: usize) -> Result<(), Problem> {
        let cost = if client.is_privileged() { 0 } else { cost.try_into().unwrap_or(u32::MAX) };
        self.limiter.check(client, cost).map_err(Problem::rate_limited)
    }
}

/// An admitted request. It holds its place and its memory until the last byte of its answer has gone.
pub(super) struct Visit {
    pub client: Client,
    port: Arc<Port>,
    _place: Place,
    large: Option<Place>,
    memory: Option<OwnedSemaphorePermit>,
}

impl FromRequestParts<Arc<Port>> for Visit {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, port: &Arc<Port>) -> Result<Self, Problem> {
        let client = Client::of(&parts.extensions);
        port.guard.charge(&client, 1)?;
        let place = port.guard.allowance(&client).places.take((!client.is_privileged()).then_some(client));
        let place = place.ok_or_else(|| Problem::overloaded("too many requests are under way"))?;
        Ok(Self { client, port: port.clone(), _place: place, large: None, memory: None })
    }
}

impl Visit {
    pub fn charge(&self, cost: usize) -> Result<(), Problem> {
        self.port.guard.charge(&self.client, cost)
    }

    /// Reads and parses a body. A stranger's large one waits for a turn, and is parsed off the server's threads.
    pub async fn parse<T: Send + 'static>(
        &mut self,
        body: Body,
        max_bytes: usize,
        parse: impl FnOnce(&[u8]) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let bytes = self.read(body, max_bytes).await?;
        if self.large.is_some() { self.offload(move || parse(&bytes)).await } else { parse(&bytes) }
    }

    /// Memory is counted as it arrives, so announcing a large body takes nothing from others.
    async fn read(&mut self, body: Body, max_bytes: usize) -> Result<Vec<u8>, Problem> {
        let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|error| Problem::malformed(format!("the body did not arrive whole: {error}")))?;
            if bytes.len() + chunk.len() > max_bytes {
                let detail = format!("the body is over {max_bytes} bytes");
                return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail));
            }
            self.reserve(chunk.len())?;
            bytes.extend_from_slice(&chunk);
        }
        self.charge(bytes.len() / UNIT_BYTES)?;
        Ok(bytes)
    }

    fn reserve(&mut self, bytes: usize) -> Result<(), Problem> {
        let total = bytes + self.memory.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if total > SMALL_BYTES && self.large.is_none() && !self.client.is_privileged() {
            let place = self.port.guard.large.take(Some(self.client));
            self.large = Some(place.ok_or_else(|| Problem::overloaded("this client has other large requests open"))?);
        }
        let pool = self.port.guard.allowance(&self.client).bytes.clone();
        let more = bytes.try_into().ok().and_then(|bytes| pool.try_acquire_many_owned(bytes).ok());
        let more = more.ok_or_else(|| Problem::overloaded("the memory for requests is used up"))?;
        match &mut self.memory {
            Some(held) => held.merge(more),
            None => self.memory = Some(more),
        }
        Ok(())
    }

    async fn turn(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.port.guard.allowance(&self.client).turns.clone().acquire_owned().await.map_err(Problem::internal)
    }

    /// Puts a request to the core.
    pub async fn ask(&self, request: Request) -> Result<Reply, Problem> {
        self.charge(cost(&request))?;
        let (turn, validator) = (self.turn().await?, self.port.validator.clone());
        if self.client.is_privileged() {
            return Ok(validator.call(request).await?);
        }
        // The turn lasts as long as the work, or a stranger could queue any amount by hanging up.
        let asked = tokio::spawn(async move { (validator.call(request).await, turn).0 });
        Ok(asked.await.map_err(Problem::internal)??)
    }

    /// Does slow work, such as reading a snapshot, away from the core's thread and the server's.
    pub async fn offload<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.turn().await?;
        tokio::task::spawn_blocking(move || (work(), turn).0).await.map_err(Problem::internal)?
    }

    pub fn answer(mut self, status: StatusCode, kind: &'static str, bytes: Vec<u8>) -> Result<Response, Problem> {
        self.memory = None;
        self.reserve(bytes.len())?;
        let body = Bytes::from_owner(Unread { bytes, _visit: self });
        Ok((status, [(header::CONTENT_TYPE, kind)], body).into_response())
    }
}

struct Unread {
    bytes: Vec<u8>,
    _visit: Visit,
}

impl AsRef<[u8]> for Unread {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// What the largest possible answer with this many certificates costs. It is charged before the work is done.
pub(super) fn certificates_cost(count: usize) -> usize {
    count.saturating_mul(MAX_CLAIMS_BYTES).min(TARGET_EXCHANGE_BYTES) / UNIT_BYTES
}

fn cost(request: &Request) -> usize {
    const SLOTS_A_UNIT: usize = 256;
    match request {
        Request::Work(Work { certificates, offers, proposals }) => {
            let signatures = proposals.iter().map(|proposal| {
                let reports = proposal.retry.iter().flat_map(|retry| &retry.reports);
                let reported: usize = reports.map(|report| 1 + report.votes.len()).sum();
                1 + proposal.verifiers.len() + proposal.endorsements.len() + reported
            });
            let votes: usize = certificates.iter().map(|certified| certified.ballots.len()).sum();
            signatures.sum::<usize>() + votes + offers.len() / SLOTS_A_UNIT
        }
        Request::Log { limit, .. } => MAX_SLOTS.min(*limit) / SLOTS_A_UNIT,
        Request::Fetch(places) | Request::Salvage(places) => certificates_cost(places.len()),
        Request::Piece { .. } => PIECE_COST,
        Request::Lane(_) | Request::Close(_) | Request::Prove { .. } => PAGE_COST,
        Request::Status | Request::Bulletin => 0,
    }
}
