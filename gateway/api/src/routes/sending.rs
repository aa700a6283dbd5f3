//! Sending: messages, batches, verifiers' signatures, certificates and the faucet.

use axum::{
    extract,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use fastset_models::{Batch, BatchResults, Code, FaucetRequest, MAX_BATCH_ENTRIES, Receipt, SendOptions, Status};
use fastset_net::Client;
use fastset_protocol::{Certificate, Digest, Submission, Verification};
use fastset_proxy::Until;

use super::State;
use crate::{
    Gateway,
    admission::{Known, Terms, see_through},
    convert::count,
    extract::{Body, Path, Query},
    guard::RUN_COST,
    reply::{Failure, Json, Result},
};

/// Send a message
///
/// The gateway runs it on its own state first, and sends a refused message to no validator. One that lacks verifiers
/// waits for them here. Sending again is always safe: it adds any new verifiers, and gets the present receipt.
/// A time-out is a 202 with the status `pending`, and the gateway keeps trying.
///
/// A refusal does not undo a signature: whoever saw the message can send it later. So simulate before you sign, and
/// to sign another message for the same nonce, first close the round with `POST /v1/recoveries`.
#[utoipa::path(post, path = "/v1/messages", tag = "sending", params(SendOptions), request_body = Submission,
    responses(
        (status = 200, description = "It has settled.", body = Receipt),
        (status = 202, description = "It has not: see `status`.", body = Receipt),
        (status = 409), (status = 410), (status = 422),
    ))]
pub(super) async fn submit_message(
    extract::State(gateway): State,
    client: Client,
    Query(options): Query<SendOptions>,
    Body(submission, share): Body<Submission>,
) -> Result<Response> {
    let terms = Terms::new(&options)?;
    gateway.guard.charge(&client, extra_cost(&submission))?;
    gateway.check_lag()?;
    see_through(async move {
        let (known, _share) = (gateway.admit(submission, terms).await?, share);
        Ok(answer(&gateway, terms.receipt(known)).await)
    })
    .await
}

/// What a message costs beyond an ordinary one: its signatures are checked, and its text is parsed.
pub(super) fn extra_cost(submission: &Submission) -> u32 {
    let reports = submission.retry.as_ref().map_or(0, |retry| retry.reports.len());
    count(submission.verifiers.len() + reports + submission.message.claims.len() / 1024)
}

async fn answer(gateway: &Gateway, receipt: Receipt) -> Response {
    gateway.publish(receipt.status).await;
    let status = if receipt.status == Status::Settled { StatusCode::OK } else { StatusCode::ACCEPTED };
    (status, Json(receipt)).into_response()
}

/// Send several messages
///
/// Each gets the receipt or the error that it would get alone. The messages of one account go in the order given,
/// each once the one before has settled, so they may have consecutive nonces. Those that the wait leaves unsent get
/// `wrong_nonce`. If any entry cannot be read, the error names it and nothing is sent.
#[utoipa::path(post, path = "/v1/batches", tag = "sending", params(SendOptions), request_body = Batch,
    responses((status = 200, description = "A result for each.", body = BatchResults)))]
pub(super) async fn submit_batch(
    extract::State(gateway): State,
    client: Client,
    Query(options): Query<SendOptions>,
    Body(Batch { submissions }, share): Body<Batch>,
) -> Result<Response> {
    let terms = Terms::new(&options)?;
    gateway.check_lag()?;
    if submissions.len() > MAX_BATCH_ENTRIES {
        return Err(Failure::new(Code::TooLarge, format!("a batch has at most {MAX_BATCH_ENTRIES} submissions")));
    }
    let costs = submissions.iter().map(|submission| 1 + extra_cost(submission));
    gateway.guard.charge(&client, costs.sum::<u32>().saturating_sub(1))?;
    let admit = async move { (gateway.admit_batch(submissions, terms).await, share) };
    let (results, _) = see_through(admit).await;
    let certificates =
        results.iter().filter(|result| result.receipt.as_ref().is_some_and(|one| one.certificate.is_some()));
    let receipts = certificates.count().max(1);
    Ok(Json(BatchResults { results }).with_room_for(receipts))
}

/// Co-sign a message
///
/// The last signature sends the message. If that finds it invalid, the answer is that error, the signature is not
/// kept, and the message waits on. It is a `conflict` if validators show that the owner has closed the round, or has
/// sent a rival. A signature that no unmet `verify` asks for is ignored.
#[utoipa::path(post, path = "/v1/messages/{id}/verifications", tag = "sending", request_body = Verification,
    params(("id" = Digest, Path, description = "The message's id."), SendOptions),
    responses(
        (status = 200, description = "It has settled.", body = Receipt),
        (status = 202, description = "It has not: see `status`.", body = Receipt),
        (status = 409), (status = 410), (status = 422),
    ))]
pub(super) async fn add_verification(
    extract::State(gateway): State,
    client: Client,
    Path(id): Path<Digest>,
    Query(options): Query<SendOptions>,
    Body(verification, _): Body<Verification>,
) -> Result<Response> {
    let terms = Terms::new(&options)?;
    gateway.guard.charge(&client, RUN_COST)?;
    see_through(async move {
        let known = gateway.cosign(id, verification, terms).await?;
        Ok(answer(&gateway, terms.receipt(known)).await)
    })
    .await
}

/// Send a certificate
///
/// Takes a certificate that was put together elsewhere, checks it, and brings it to every validator.
#[utoipa::path(post, path = "/v1/certificates", tag = "validators", params(SendOptions), request_body = Certificate,
    responses(
        (status = 200, description = "Its message has settled.", body = Receipt),
        (status = 202, description = "It has not: see `status`.", body = Receipt),
        (status = 409), (status = 410),
    ))]
pub(super) async fn submit_certificate(
    extract::State(gateway): State,
    client: Client,
    Query(options): Query<SendOptions>,
    Body(certificate, _share): Body<Certificate>,
) -> Result<Response> {
    let terms = Terms::new(&options)?;
    gateway.guard.charge(&client, count(certificate.votes.len() + certificate.message.claims.len() / 1024))?;
    let progress = gateway.proxy.post_certificate(certificate, terms.wait()).await?;
    Ok(answer(&gateway, terms.receipt(progress.into())).await)
}

/// Ask the faucet for money
///
/// It is an ordinary transfer, and requests that come together may share one message. `GET /v1/network` tells whether
/// there is a faucet, and the most that it gives.
#[utoipa::path(post, path = "/v1/faucet", tag = "network", params(SendOptions), request_body = FaucetRequest,
    responses(
        (status = 200, description = "The money has arrived.", body = Receipt),
        (status = 202, description = "It is on its way.", body = Receipt),
        (status = 404), (status = 410), (status = 422),
    ))]
pub(super) async fn request_funds(
    extract::State(gateway): State,
    client: Client,
    Query(options): Query<SendOptions>,
    Body(request, _): Body<FaucetRequest>,
) -> Result<Response> {
    let faucet = gateway.faucet.as_ref().ok_or_else(|| Failure::not_found("this gateway has no faucet"))?;
    Terms::new(&options)?;
    let id = faucet.order(&client, request).await?;
    // The wait is for this message, and so starts now, after the faucet's earlier ones.
    let terms = Terms::new(&options)?;
    let progress = gateway.progress(id, Until::Settled, terms.wait()).await.ok().flatten();
    let receipt = progress.map_or_else(|| Receipt::new(id, Status::Pending), |found| terms.receipt(Known::from(found)));
    Ok(answer(&gateway, receipt).await)
}
