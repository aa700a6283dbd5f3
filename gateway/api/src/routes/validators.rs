//! The protocol's steps one at a time, for clients that act as their own proxy.

use std::{sync::Arc, time::Duration};

use axum::extract;
use fastset_models::{Code, Page, PendingVote, Range, ValidatorLane, ValidatorRefusal, VoteOptions, Votes};
use fastset_net::Client;
use fastset_protocol::{Address, Certificate, Digest, Submission, Vote, merkle};
use fastset_validator::{Answer, Place, Proposal, Reply, Request, Slot, Work};
use futures_util::future::join_all;

use super::{State, certificates::bounds};
use crate::{
    Gateway,
    admission::Known,
    extract::{Body, Path, Query},
    openapi::CertificatePage,
    reply::{Failure, Json, Result},
};

/// How long a validator has to answer, so that a hung one holds up the others' votes no longer.
const ASK_TIMEOUT: Duration = Duration::from_secs(3);

/// Ask validators for votes
///
/// Steps 3 and 4 alone. The gateway checks the message and records it, and from then on refuses its rivals for that
/// nonce and round. It does not finish the job: the nonce is held until you send the certificate, or the message
/// itself, or close the round and retry.
#[utoipa::path(post, path = "/v1/votes", tag = "validators", params(VoteOptions), request_body = Submission,
    responses(
        (status = 200, description = "Each validator's checked vote, or its refusal.", body = Votes),
        (status = 404), (status = 409), (status = 410), (status = 422),
    ))]
pub(super) async fn request_votes(
    extract::State(gateway): State,
    client: Client,
    Query(options): Query<VoteOptions>,
    Body(submission, _share): Body<Submission>,
) -> Result<Json<Votes>> {
    let _place = gateway.guard.ask(client)?;
    gateway.guard.charge(&client, super::sending::extra_cost(&submission))?;
    let validators = gateway.proxy.network().committee().validators();
    let asked = match options.validator {
        Some(validator) => index_of(&gateway, &validator).map(|index| index..index + 1)?,
        None => 0..validators.len(),
    };
    gateway.reserve_for_votes(&submission).await?;
    let proposal = Arc::new(Proposal::from(submission));
    let answers = join_all(asked.clone().map(|index| vote(&gateway, index, &proposal))).await;
    let mut votes =
        Votes { id: proposal.signed.id(), round: proposal.round(), votes: Vec::new(), refusals: Vec::new() };
    for (&validator, answer) in validators[asked].iter().zip(answers) {
        match answer {
            Ok(vote) => votes.votes.push(vote),
            Err(failure) => votes.refusals.push(ValidatorRefusal { validator, problem: *failure.0 }),
        }
    }
    Ok(Json(votes))
}

async fn vote(gateway: &Gateway, validator: usize, proposal: &Arc<Proposal>) -> Result<Vote> {
    let certificates = gateway.certificate_before(proposal.signed.slot().place())?;
    let work = Work { certificates, proposals: vec![proposal.clone()], ..Work::default() };
    let Reply::Work(mut done) = ask(gateway, validator, Request::Work(work)).await? else { return Err(nonsense()) };
    let (leaf, committee) =
        (merkle::leaf(&proposal.signed.id(), proposal.round()), gateway.proxy.network().committee());
    match done.proposals.pop() {
        Some(Answer::Vote(ballot)) if ballot.voter(&leaf, committee) == Some(validator) => Ok(ballot.to_vote()),
        Some(Answer::Decided) => Err(Failure::new(Code::Conflict, "it holds a certificate for that nonce")),
        Some(Answer::Refused(refusal)) => Err(Failure::from(*refusal)),
        _ => Err(nonsense()),
    }
}

/// Get a message's votes
///
/// Those that this gateway's proxy has gathered so far.
#[utoipa::path(get, path = "/v1/messages/{id}/votes", tag = "validators",
    params(("id" = Digest, Path, description = "The message's id.")),
    responses((status = 200, description = "Its checked votes, and the refusals.", body = Votes), (status = 410)))]
pub(super) async fn get_votes(extract::State(gateway): State, Path(id): Path<Digest>) -> Result<Json<Votes>> {
    Ok(Json(match gateway.find(id).await? {
        Known::Forwarded(progress) => {
            Votes { id, round: progress.round(), votes: progress.votes(), refusals: Known::refusals(progress.refusals) }
        }
        _ => Votes { id, round: 0, votes: Vec::new(), refusals: Vec::new() },
    }))
}

/// Get a validator's view of a lane
///
/// Its nonce, pending votes and first presettled certificates, on its own word: check the signatures yourself.
#[utoipa::path(get, path = "/v1/validators/{validator}/accounts/{address}", tag = "validators",
    params(
        ("validator" = Address, Path, description = "A member of the committee."),
        ("address" = Address, Path, description = "The lane."),
    ),
    responses((status = 200, description = "What it holds.", body = ValidatorLane)))]
pub(super) async fn get_validator_lane(
    extract::State(gateway): State,
    client: Client,
    Path((validator, account)): Path<(Address, Address)>,
) -> Result<Json<ValidatorLane>> {
    let _place = gateway.guard.ask(client)?;
    let index = index_of(&gateway, &validator)?;
    let Reply::Lane(lane) = ask(&gateway, index, Request::Lane(account)).await? else { return Err(nonsense()) };
    let pending = lane.pending.into_iter().map(|pending| PendingVote {
        id: pending.cast.id,
        round: pending.cast.round,
        message: Some(pending.signed.message().clone()),
        vote: pending.cast.vote,
        verifiers: pending.verifiers,
    });
    let presettled = fetch(&gateway, index, &lane.presettled, fastset_index::MAX_PAGE_ITEMS).await?;
    let (nonce, closed_round) = (lane.nonce, lane.closed);
    Ok(Json(ValidatorLane { validator, account, nonce, pending: pending.collect(), closed_round, presettled }))
}

/// List a validator's settled log
///
/// By position, oldest first, on its own word: check the certificates yourself. Each validator has its own order.
/// Positions that it has pruned are `pruned`.
#[utoipa::path(get, path = "/v1/validators/{validator}/log", tag = "validators",
    params(("validator" = Address, Path, description = "A member of the committee."), Range),
    responses((status = 200, description = "A page.", body = CertificatePage), (status = 410)))]
pub(super) async fn list_validator_log(
    extract::State(gateway): State,
    client: Client,
    Path(validator): Path<Address>,
    Query(range): Query<Range>,
) -> Result<Json<Page<Certificate>>> {
    let (positions, limit) = bounds(&range)?;
    let _place = gateway.guard.ask(client)?;
    let (index, from) = (index_of(&gateway, &validator)?, positions.start);
    let limit = positions.clone().take(limit).count();
    let (height, slots) = match ask(&gateway, index, Request::Log { from, limit }).await? {
        Reply::Log { height, slots } => (height, slots),
        Reply::Pruned(start) => {
            let first = start.position;
            let detail = format!("the validator has pruned its log below position {first}: ask with from={first}");
            return Err(Failure::new(Code::Pruned, detail));
        }
        _ => return Err(nonsense()),
    };
    let found = fetch(&gateway, index, &slots, limit).await?;
    // The validator leaves out what it has pruned meanwhile, and the page must have no hole.
    let is_next = |(certificate, slot): &(Certificate, &Slot)| certificate.message.id() == slot.id;
    let items: Vec<_> = found.into_iter().zip(&slots).take_while(is_next).map(|(certificate, _)| certificate).collect();
    if items.is_empty() && !slots.is_empty() && limit > 0 {
        return Err(Failure::new(Code::Pruned, format!("the validator no longer has position {from} of its log")));
    }
    let next = from.saturating_add(items.len() as u64);
    Ok(Json(Page { items, next: (from < next && next < positions.end.min(height)).then(|| next.to_string()) }))
}

async fn fetch(gateway: &Gateway, validator: usize, slots: &[Slot], limit: usize) -> Result<Vec<Certificate>> {
    let places: Vec<Place> = slots.iter().take(limit).map(Slot::place).collect();
    if places.is_empty() {
        return Ok(Vec::new());
    }
    match ask(gateway, validator, Request::Fetch(places)).await? {
        Reply::Certificates(found) => Ok(found.iter().take(limit).map(|found| found.to_certificate()).collect()),
        _ => Err(nonsense()),
    }
}

fn index_of(gateway: &Gateway, validator: &Address) -> Result<usize> {
    let index = gateway.proxy.network().committee().index_of(validator);
    index.ok_or_else(|| Failure::not_found("that is no validator of this network: GET /v1/validators lists them"))
}

/// Why a link failed stays out of the answer, as it may name the validator's host.
async fn ask(gateway: &Gateway, validator: usize, request: Request) -> Result<Reply> {
    let reply = tokio::time::timeout(ASK_TIMEOUT, gateway.proxy.ask(validator, request)).await;
    reply.ok().and_then(Result::ok).ok_or_else(|| Failure::overloaded("the validator does not answer"))
}

fn nonsense() -> Failure {
    Failure::overloaded("the validator's answer makes no sense")
}
