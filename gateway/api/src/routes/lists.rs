//! Lists of messages at each stage, and of transfers and claims.

use axum::extract;
use fastset_index::{Filter, ParkedFilter};
use fastset_models::{
    AwaitingFilter, Claim, ClaimFilter, MessageFilter, MessageKind, Page, PendingFilter, Receipt, Transfer,
    TransferFilter,
};
use fastset_protocol::Address;
use fastset_proxy::Progress;

use super::{MAX_PAGE_BYTES, State};
use crate::{
    Gateway,
    admission::Known,
    convert,
    extract::{Path, Query, cursor, limit, page},
    now_ms,
    openapi::{ClaimPage, ReceiptPage, TransferPage},
    reply::{Failure, Json, Result},
};

/// List settled messages
///
/// The newest first, without their certificates. Skipped messages are among them.
#[utoipa::path(get, path = "/v1/messages", tag = "messages", params(MessageFilter),
    responses((status = 200, description = "A page.", body = ReceiptPage), (status = 410)))]
pub(super) async fn list_messages(
    extract::State(gateway): State,
    Query(filter): Query<MessageFilter>,
) -> Result<Json<Page<Receipt>>> {
    use fastset_index::MessageKind as Indexed;
    let MessageFilter { account, counterparty, contract, kind, since, until, limit, cursor } = filter;
    let kind = kind.map(|kind| match kind {
        MessageKind::Transfer => Indexed::Transfer,
        MessageKind::Create => Indexed::Create,
        MessageKind::Call => Indexed::Call,
        MessageKind::Claim => Indexed::Claim,
    });
    let filter = Filter { account, counterparty, contract, kind, ..between(since, until) };
    let messages = gateway.index.messages(&filter, page(limit, cursor.as_deref())?).await?;
    Ok(Json(convert::page(messages, |settled| convert::listed(settled.entry))))
}

/// List an account's history
///
/// The settled messages that it sent, or that paid, debited, created or called it or wrote it as a key. The newest
/// come first.
#[utoipa::path(get, path = "/v1/accounts/{address}/messages", tag = "accounts",
    params(("address" = Address, Path, description = "An account of any kind."), MessageFilter),
    responses((status = 200, description = "A page.", body = ReceiptPage), (status = 410)))]
pub(super) async fn list_account_messages(
    state: State,
    Path(address): Path<Address>,
    Query(filter): Query<MessageFilter>,
) -> Result<Json<Page<Receipt>>> {
    if filter.account.is_some_and(|account| account != address) {
        return Err(Failure::malformed("the path names the account: name a second one as `counterparty`"));
    }
    list_messages(state, Query(MessageFilter { account: Some(address), ..filter })).await
}

fn between(since_ms: Option<u64>, until_ms: Option<u64>) -> Filter {
    Filter { since_ms, until_ms, ..Filter::default() }
}

/// List transfers
///
/// Native payments other than fees, the newest first.
#[utoipa::path(get, path = "/v1/transfers", tag = "messages", params(TransferFilter),
    responses((status = 200, description = "A page.", body = TransferPage), (status = 410)))]
pub(super) async fn list_transfers(
    extract::State(gateway): State,
    Query(TransferFilter { account, counterparty, since, until, limit, cursor }): Query<TransferFilter>,
) -> Result<Json<Page<Transfer>>> {
    let filter = Filter { account, counterparty, ..between(since, until) };
    let transfers = gateway.index.transfers(&filter, page(limit, cursor.as_deref())?).await?;
    Ok(Json(convert::page(transfers, |fastset_index::Transfer { id, from, to, amount, time_ms, .. }| Transfer {
        id,
        from,
        to,
        amount,
        settled_at: time_ms,
    })))
}

/// List settled claims
///
/// The newest first. To ask whether one claim is settled, query `isSettled(issuer, claim(…))`.
#[utoipa::path(get, path = "/v1/claims", tag = "messages", params(ClaimFilter),
    responses((status = 200, description = "A page.", body = ClaimPage), (status = 410)))]
pub(super) async fn list_claims(
    extract::State(gateway): State,
    Query(ClaimFilter { issuer, digest, since, until, limit, cursor }): Query<ClaimFilter>,
) -> Result<Json<Page<Claim>>> {
    let filter = Filter { account: issuer, digest, ..between(since, until) };
    let claims = gateway.index.claims(&filter, page(limit, cursor.as_deref())?).await?;
    Ok(Json(convert::page(claims, |fastset_index::Claim { id, issuer, digest, values, time_ms, .. }| Claim {
        id,
        issuer,
        digest,
        values: convert::values(&values),
        settled_at: time_ms,
    })))
}

/// List messages that await verifiers
///
/// The newest first. Anyone can ask anyone to sign, so simulate a message before you do.
#[utoipa::path(get, path = "/v1/awaiting", tag = "messages", params(AwaitingFilter),
    responses((status = 200, description = "A page.", body = ReceiptPage)))]
pub(super) async fn list_awaiting(
    extract::State(gateway): State,
    Query(AwaitingFilter { verifier, account, limit, cursor }): Query<AwaitingFilter>,
) -> Result<Json<Page<Receipt>>> {
    let (filter, page) = (ParkedFilter { verifier, account }, page(limit, cursor.as_deref())?);
    let mut parked = gateway.queue.list(&filter, page, now_ms()).await?;
    parked.items = gateway.still_awaiting(parked.items).await?;
    Ok(Json(convert::page(parked, convert::parked)))
}

/// List messages in flight
///
/// Those that are pending, stalled or certified, in the order of their lanes.
#[utoipa::path(get, path = "/v1/pending", tag = "messages", params(PendingFilter),
    responses((status = 200, description = "A page.", body = ReceiptPage)))]
pub(super) async fn list_pending(
    extract::State(gateway): State,
    Query(filter): Query<PendingFilter>,
) -> Result<Json<Page<Receipt>>> {
    let (after, limit) = (cursor(filter.cursor.as_deref())?, limit(filter.limit)?);
    let (own, shared) = flights(&gateway, filter.account, after, limit + 1).await?;
    // The sort is stable, so where both have a message the proxy's fuller word is kept.
    let mut known: Vec<_> = own.into_iter().map(|own| (place_of(own.message()), Known::from(own))).collect();
    let reserved = shared.into_iter().map(|flight| flight.submission.message);
    known.extend(reserved.map(|message| (place_of(&message), Known::Reserved(message.into()))));
    known.sort_by_key(|(place, _)| *place);
    known.dedup_by_key(|(place, _)| *place);
    let (ledger, total) = (gateway.ledger().await?, known.len());
    let (mut items, mut bytes, mut last) = (Vec::new(), 0, None);
    for (seen, ((lane, nonce), known)) in known.into_iter().enumerate() {
        if seen >= limit || bytes > MAX_PAGE_BYTES {
            break;
        }
        last = (seen + 1 < total || total >= fastset_index::MAX_PAGE_ITEMS).then_some(lane);
        if ledger.account(&lane)?.nonce <= nonce {
            let receipt = known.into_receipt(true, false);
            bytes += receipt.message.as_ref().map_or(0, |message| message.claims.len());
            items.push(receipt);
        }
    }
    Ok(Json(Page { items, next: last.filter(|_| filter.account.is_none()).map(|lane| lane.to_string()) }))
}

fn place_of(message: &fastset_protocol::Message) -> (Address, u64) {
    (message.account, message.nonce)
}

/// The proxy's flights, and those that gateways share.
async fn flights(
    gateway: &Gateway,
    lane: Option<Address>,
    after: Option<Address>,
    limit: usize,
) -> Result<(Vec<Progress>, Vec<fastset_index::Flight>)> {
    let own = match lane {
        Some(lane) => Vec::from_iter(gateway.proxy.flight(lane).await?),
        None => gateway.proxy.flights(after, limit).await?,
    };
    let shared = match (gateway.queue.flights(), lane) {
        (None, _) => Vec::new(),
        (Some(shared), Some(lane)) => {
            Vec::from_iter(shared.of_lane(&lane).await?.filter(crate::admission::is_seen_through))
        }
        (Some(shared), None) => shared.list(after, i64::MAX.unsigned_abs(), limit).await?,
    };
    Ok((own, shared))
}
