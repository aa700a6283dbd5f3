//! Accounts of every kind, singly and in lists.

use axum::extract;
use fastset_index::{Creation, CreationFilter, PageRequest};
use fastset_models::{Account, AccountFilter, CreatedFilter, Holding, Page, Paging};
use fastset_protocol::{Address, Kind};
use fastset_setl::{Content, Engine, Value};
use fastset_validator::Ledger;

use super::State;
use crate::{
    Gateway, convert,
    extract::{Path, Query, page},
    openapi::{AccountPage, HoldingPage},
    reply::{Json, Result},
};

/// Get an account
///
/// Any address has a balance, even one that was never seen or created.
#[utoipa::path(get, path = "/v1/accounts/{address}", tag = "accounts",
    params(("address" = Address, Path, description = "An account of any kind.")),
    responses((status = 200, description = "Its settled state.", body = Account)))]
pub(super) async fn get_account(extract::State(gateway): State, Path(address): Path<Address>) -> Result<Json<Account>> {
    if address.kind() == Kind::User {
        return native(&gateway.ledger().await?, address).map(Json);
    }
    let read = move |engine: &Engine, state: &dyn fastset_setl::State, ledger: &Ledger| {
        described(engine, state, ledger, address)
    };
    gateway.evaluate(&gateway.guard.reads, read).await.map(Json)
}

fn native(ledger: &Ledger, address: Address) -> Result<Account> {
    let fastset_validator::Account { balance, nonce } = ledger.account(&address)?;
    Ok(Account { address, kind: address.kind(), balance, nonce, owner: None, of: None, name: None })
}

fn described(engine: &Engine, state: &dyn fastset_setl::State, ledger: &Ledger, address: Address) -> Result<Account> {
    let account = native(ledger, address)?;
    let Some(about) = engine.describe(state, &address)? else { return Ok(account) };
    let of = about.contract.or(about.template).filter(|of| *of != address);
    Ok(Account { owner: about.owner, of, name: about.outline.name, ..account })
}

/// List accounts
///
/// In the order in which they were first seen, the newest first. Templates are listed only when asked for by `kind`.
/// Without a `kind`, the items lack `owner`, `of` and `name`.
#[utoipa::path(get, path = "/v1/accounts", tag = "accounts", params(AccountFilter),
    responses((status = 200, description = "A page.", body = AccountPage)))]
pub(super) async fn list_accounts(
    extract::State(gateway): State,
    Query(filter): Query<AccountFilter>,
) -> Result<Json<Page<Account>>> {
    let page = page(filter.limit, filter.cursor.as_deref())?;
    match filter.kind {
        Some(kind) if kind != Kind::User => created(&gateway, kind, None, None, page).await,
        kind => {
            let seen = gateway.index.accounts(kind, page).await?;
            let ledger = gateway.proxy.ledger();
            all_of(convert::page(seen, |seen| native(&ledger, seen.address)))
        }
    }
}

/// List templates
///
/// The newest first.
#[utoipa::path(get, path = "/v1/templates", tag = "contracts", params(Paging),
    responses((status = 200, description = "A page.", body = AccountPage)))]
pub(super) async fn list_templates(
    extract::State(gateway): State,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Account>>> {
    created(&gateway, Kind::Template, None, None, page(paging.limit, paging.cursor.as_deref())?).await
}

/// List contracts
///
/// The newest first.
#[utoipa::path(get, path = "/v1/contracts", tag = "contracts", params(CreatedFilter),
    responses((status = 200, description = "A page.", body = AccountPage)))]
pub(super) async fn list_contracts(
    extract::State(gateway): State,
    Query(CreatedFilter { owner, of, limit, cursor }): Query<CreatedFilter>,
) -> Result<Json<Page<Account>>> {
    created(&gateway, Kind::Contract, owner, of, page(limit, cursor.as_deref())?).await
}

/// List instances
///
/// The newest first.
#[utoipa::path(get, path = "/v1/instances", tag = "contracts", params(CreatedFilter),
    responses((status = 200, description = "A page.", body = AccountPage)))]
pub(super) async fn list_instances(
    extract::State(gateway): State,
    Query(CreatedFilter { owner, of, limit, cursor }): Query<CreatedFilter>,
) -> Result<Json<Page<Account>>> {
    created(&gateway, Kind::Instance, owner, of, page(limit, cursor.as_deref())?).await
}

async fn created(
    gateway: &Gateway,
    kind: Kind,
    owner: Option<Address>,
    of: Option<Address>,
    page: PageRequest,
) -> Result<Json<Page<Account>>> {
    let mut filter = CreationFilter::new(kind);
    (filter.owner, filter.of) = (owner, of);
    let creations = gateway.index.creations(&filter, page).await?;
    let ledger = gateway.proxy.ledger();
    all_of(convert::page(creations, |Creation { address, creator, of, name, .. }| {
        Ok(Account { owner: (kind != Kind::Template).then_some(creator), of, name, ..native(&ledger, address)? })
    }))
}

fn all_of<T>(page: Page<Result<T>>) -> Result<Json<Page<T>>> {
    Ok(Json(Page { items: page.items.into_iter().collect::<Result<_>>()?, next: page.next }))
}

/// List an account's tokens
///
/// A token is a contract with a field `balance : Address -> Int` and an instance block `transfer_token(to, amount)`.
/// Those in which the account's balance is zero are left out.
#[utoipa::path(get, path = "/v1/accounts/{address}/holdings", tag = "accounts",
    params(("address" = Address, Path, description = "The holder."), Paging),
    responses((status = 200, description = "A page.", body = HoldingPage)))]
pub(super) async fn list_holdings(
    extract::State(gateway): State,
    Path(address): Path<Address>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Holding>>> {
    let tokens = gateway.index.holdings(&address, page(paging.limit, paging.cursor.as_deref())?).await?;
    let Page { items: tokens, next } = convert::page(tokens, |token| token);
    let items = gateway.evaluate(&gateway.guard.reads, move |engine, state, _| {
        let mut holdings = Vec::new();
        for token in tokens {
            if let Content::Value(amount) =
                engine.field(state, &token.address, "balance", &[Value::Address(address)])?
                && !amount.is_zero()
            {
                holdings.push(Holding { contract: token.address, name: token.name, amount: amount.to_string() });
            }
        }
        Ok(holdings)
    });
    Ok(Json(Page { items: items.await?, next }))
}
