//! One message's receipt and certificate, and a lane's certificates.

use std::{ops::Range, time::Duration};

use axum::{
    extract,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use fastset_models::{Code, Page, Receipt, Wait};
use fastset_net::Client;
use fastset_protocol::{Address, Certificate, Digest, decimal::Decimal};
use fastset_proxy::Until;
use fastset_validator::Ledger;

use super::{MAX_PAGE_BYTES, State};
use crate::{
    Gateway,
    admission::Known,
    extract::{Path, Query, cursor, decimal, limit, wait},
    history,
    openapi::CertificatePage,
    reply::{Failure, Json, Result},
};

const IMMUTABLE: &str = "public, max-age=31536000, immutable";

/// Get a receipt
///
/// With `wait`, the answer comes once the status is final. The message need not have been sent yet.
///
/// A gateway whose history starts late cannot tell an id that never settled from one that did so earlier. It answers
/// `pruned` for both.
#[utoipa::path(get, path = "/v1/messages/{id}", tag = "messages",
    params(("id" = Digest, Path, description = "The message's id."), Wait),
    responses((status = 200, description = "Its present state.", body = Receipt), (status = 410)))]
pub(super) async fn get_message(
    extract::State(gateway): State,
    Path(id): Path<Digest>,
    Query(poll): Query<Wait>,
) -> Result<Json<Receipt>> {
    let wait = wait(poll.wait, 0)?;
    let _place = gateway.guard.poll(wait)?;
    let receipt = async || -> Result<Receipt> {
        let receipt = Box::pin(gateway.find(id)).await?.into_receipt(true, true);
        gateway.publish(receipt.status).await;
        Ok(receipt)
    };
    let lane = match receipt().await {
        Ok(receipt) if receipt.status.is_final() => return Ok(Json(receipt)),
        found if wait.is_zero() => return found.map(Json),
        found => found.ok().and_then(|receipt| receipt.message).map(|message| (message.account, message.nonce)),
    };
    // The proxy does not know a message that awaits verifiers, so it cannot tell when that is superseded.
    let nonce_used = async {
        match lane {
            Some((account, nonce)) => Box::pin(is_used(&gateway, account, nonce, wait)).await.map(drop),
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        progress = gateway.progress(id, Until::Settled, wait) => drop(progress?),
        used = nonce_used => used?,
    }
    receipt().await.map(Json)
}

/// Get a certificate
///
/// With `wait`, the answer comes as soon as there is one. The message need not have been sent yet.
#[utoipa::path(get, path = "/v1/messages/{id}/certificate", tag = "messages",
    params(("id" = Digest, Path, description = "The message's id."), Wait),
    responses(
        (status = 200, description = "The certificate. It may be cached for ever.", body = Certificate,
            headers(("ETag" = String, description = "For `If-None-Match`."))),
        (status = 304, description = "The caller has it already."),
        (status = 410),
    ))]
pub(super) async fn get_certificate(
    extract::State(gateway): State,
    Path(id): Path<Digest>,
    Query(poll): Query<Wait>,
    headers: HeaderMap,
) -> Result<Response> {
    let wait = wait(poll.wait, 0)?;
    let _place = gateway.guard.poll(wait)?;
    let mut certificate = gateway.progress(id, Until::Certified, wait).await?.and_then(|known| known.certificate());
    if certificate.is_none()
        && (gateway.index.is_shared() || gateway.proxy.ledger().log_start()?.position > 0)
        && let Known::Forwarded(progress) = Box::pin(gateway.find(id)).await?
    {
        certificate = progress.certificate();
    }
    let Some(certificate) = certificate else {
        gateway.check_joined()?;
        return Err(Failure::not_found("this gateway has no certificate for that id"));
    };
    Ok(cached(&headers, id, IMMUTABLE, certificate))
}

/// Get the certificate for a nonce
///
/// With `wait`, the answer comes as soon as a message has settled for that nonce, whichever it is. For a nonce
/// from before its history, the gateway asks the validators, and answers `pruned` if none has the certificate.
#[utoipa::path(get, path = "/v1/accounts/{address}/certificates/{nonce}", tag = "accounts",
    params(
        ("address" = Address, Path, description = "The lane."),
        ("nonce" = Decimal, Path, description = "One of its nonces."),
        Wait,
    ),
    responses(
        (status = 200, description = "The certificate. It may be cached for ever.", body = Certificate,
            headers(("ETag" = String, description = "For `If-None-Match`."))),
        (status = 304, description = "The caller has it already."),
        (status = 410),
    ))]
pub(super) async fn get_certificate_at(
    extract::State(gateway): State,
    client: Client,
    Path((address, nonce)): Path<(Address, String)>,
    Query(poll): Query<Wait>,
    headers: HeaderMap,
) -> Result<Response> {
    let (nonce, wait) = (decimal("nonce", &nonce)?, wait(poll.wait, 0)?);
    let _place = gateway.guard.poll(wait)?;
    if !is_used(&gateway, address, nonce, wait).await? {
        gateway.check_joined()?;
        return Err(Failure::not_found("nothing has settled for that nonce"));
    }
    let held = certificate_at(&gateway.proxy.ledger(), &address, nonce)?;
    let certificate = match held {
        Some(certificate) => certificate,
        None => {
            let _place = gateway.guard.ask(client)?;
            match Box::pin(gateway.fetch_certificate((address, nonce))).await {
                Some(certificate) => certificate,
                None => return Err(history::pruned_nonce(&gateway.proxy.ledger(), nonce)?),
            }
        }
    };
    // A development network is often made anew at the same URL, and this one does not name the network.
    let caching = if gateway.settings.development { "no-cache" } else { IMMUTABLE };
    Ok(cached(&headers, certificate.message.id(), caching, certificate))
}

fn certificate_at(ledger: &Ledger, lane: &Address, nonce: u64) -> Result<Option<Certificate>> {
    Ok(ledger.position_at(lane, nonce)?.map(|position| ledger.certificate(position)).transpose()?.flatten())
}

/// Whether a message has settled for a lane's nonce, waiting up to `wait` for one to.
async fn is_used(gateway: &Gateway, lane: Address, nonce: u64, wait: Duration) -> Result<bool> {
    let look = || gateway.proxy.ledger().account(&lane).map(|account| account.nonce > nonce);
    let mut is_used = look()?;
    if !is_used {
        Box::pin(gateway.level()).await?;
        is_used = look()?;
    }
    if is_used || wait.is_zero() {
        return Ok(is_used);
    }
    let mut listener = gateway.events.listen(Some(lane), 0);
    let settled = async {
        loop {
            listener.skip();
            match look() {
                Ok(false) => listener.ready().await,
                _ => break,
            }
        }
    };
    drop(tokio::time::timeout(wait, gateway.stop.run_until_cancelled(settled)).await);
    Ok(look()?)
}

/// The tag is weak, as one message may have many certificates, each as good as another.
fn cached(request: &HeaderMap, id: Digest, caching: &'static str, certificate: Certificate) -> Response {
    let tag = format!("W/\"{id}\"");
    let offered = request.get_all(header::IF_NONE_MATCH).iter().filter_map(|list| list.to_str().ok());
    let mut offered = offered.flat_map(|list| list.split(',')).map(str::trim);
    let is_held = offered.any(|held| held == "*" || held == tag || held == &tag[2..]);
    let headers = [(header::ETAG, tag.as_str()), (header::CACHE_CONTROL, caching)];
    if is_held {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, Json(certificate)).into_response()
    }
}

/// List a lane's certificates
///
/// By nonce, oldest first. A page that would start before the gateway's history is `pruned`, and the problem tells
/// which nonce to start `from`.
#[utoipa::path(get, path = "/v1/accounts/{address}/certificates", tag = "accounts",
    params(("address" = Address, Path, description = "The lane."), fastset_models::Range),
    responses((status = 200, description = "A page.", body = CertificatePage), (status = 410)))]
pub(super) async fn list_certificates(
    extract::State(gateway): State,
    Path(address): Path<Address>,
    Query(range): Query<fastset_models::Range>,
) -> Result<Json<Page<Certificate>>> {
    let (nonces, limit) = bounds(&range)?;
    let page = gateway.evaluate(&gateway.guard.reads, move |_, _, ledger| certificates(ledger, address, nonces, limit));
    page.await.map(Json)
}

/// What is left of a range at its cursor, and the most items to give.
pub(super) fn bounds(range: &fastset_models::Range) -> Result<(Range<u64>, usize)> {
    let start = cursor(range.cursor.as_deref())?.or(range.from).unwrap_or(0);
    Ok((start..range.to.map_or(u64::MAX, |last| last.saturating_add(1)), limit(range.limit)?))
}

fn certificates(ledger: &Ledger, lane: Address, nonces: Range<u64>, limit: usize) -> Result<Page<Certificate>> {
    let (mut items, mut bytes) = (Vec::new(), 0);
    for nonce in nonces.start..nonces.end.min(ledger.account(&lane)?.nonce) {
        if items.len() == limit || bytes > MAX_PAGE_BYTES {
            return Ok(Page { items, next: Some(nonce.to_string()) });
        }
        let Some(certificate) = certificate_at(ledger, &lane, nonce)? else {
            return Err(pruned_from(ledger, lane, nonce)?);
        };
        bytes += certificate.message.claims.len();
        items.push(certificate);
    }
    Ok(Page { items, next: None })
}

/// The answer for a list that starts at a nonce whose message is gone. It names the first nonce that is not.
fn pruned_from(ledger: &Ledger, lane: Address, gone: u64) -> Result<Failure> {
    if ledger.log_start()?.position == 0 {
        return Ok(Failure::internal("a used nonce has no certificate"));
    }
    // A lane settles in order, so those that are gone are its first.
    let mut unsure = gone + 1..ledger.account(&lane)?.nonce;
    while !unsure.is_empty() {
        let middle = unsure.start.midpoint(unsure.end);
        match ledger.position_at(&lane, middle)? {
            Some(_) => unsure.end = middle,
            None => unsure.start = middle + 1,
        }
    }
    let first = unsure.start;
    let detail =
        format!("the nonces below {first} settled before this gateway's history starts: ask with from={first}");
    Ok(Failure::new(Code::Pruned, detail))
}
