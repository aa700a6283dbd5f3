//! The lists of messages, accounts, contracts and claims.

use axum::extract::State;
use fastset_index::{Claim, Creation, CreationFilter, Direction, Filter, MessageKind};
use fastset_protocol::{Address, Kind};

use crate::{
    failure::Failure,
    feed::{self, Row},
    format::grouped,
    frame::Page,
    history,
    html::{Html, html, join, maybe, nothing, text},
    names::Names,
    params::Params,
    parts::{Column::*, *},
    site::Site,
};

const DAY_MS: u64 = 24 * 60 * 60 * 1000;
/// Stands for a time or a message that is before the history's start.
pub(crate) const BEFORE_HISTORY: &str = "before history starts";
const MAX_CLAIM_CHARS: usize = 240;

/// A list's page. Only its first page is live, as later ones do not change.
fn list_page(title: &str, lead: &str, section: &'static str, params: &Params, parts: [Html; 2]) -> Page {
    let is_live = params.get("cursor").is_none();
    let heading = heading(title, lead, maybe(is_live.then(live_button)));
    let page = Page::new(title, section, [heading].into_iter().chain(parts));
    if is_live { page.live(None) } else { page }
}

fn no_match(params: &Params, title: &str, advice: &str) -> Html {
    match params.is_filtered() {
        true => empty("Nothing matches", link(&params.unfiltered(), "Clear the filters")),
        false => empty(title, text(advice)),
    }
}

fn address_field(params: &Params, name: &str, label: &str) -> Html {
    labelled("long", label, input(params, name, "text", "fs1…"))
}

/// A card of settled messages with its filters: all of them, or one account's.
pub(crate) async fn history(
    site: &Site,
    params: &Params,
    account: Option<Address>,
    aside: Html,
) -> Result<Html, Failure> {
    let direction = [("sent", Direction::Sent), ("received", Direction::Received)];
    let direction = direction.into_iter().find(|(name, _)| params.get("direction") == Some(name));
    let other = params.address("with")?;
    let filter = Filter {
        account: account.or(other),
        counterparty: account.and(other),
        kind: params.parse::<MessageKind>("kind", "That is not a kind of message")?,
        direction: account.and(direction).map(|(_, direction)| direction),
        since_ms: params.day_ms("from")?,
        until_ms: params.day_ms("to")?.map(|start_ms| start_ms + DAY_MS),
        ..Filter::default()
    };
    let found = site.index.messages(&filter, params.page()?).await?;
    let names = feed::names_in(site, &found.items, filter.account.as_ref()).await?;
    let rows = unless_empty(&found.items, |items| feed::settled(items, &names, filter.account.as_ref()));
    let title = if history::start_ms(site).is_some() { "No messages since history starts" } else { "No messages yet" };
    let none = no_match(params, title, "They appear here as soon as they settle.");

    let kinds = [
        ("", "Any"),
        ("transfer", "Payments"),
        ("call", "Calls"),
        ("create", "Creations"),
        ("claim", "Claims"),
        ("skipped", "Skipped"),
    ];
    let directions = [("", "Both"), ("sent", "Sent"), ("received", "Received")];
    let fields = [
        labelled("", "Kind", select(params, "kind", &kinds)),
        maybe(account.map(|_| labelled("", "Direction", select(params, "direction", &directions)))),
        address_field(params, "with", if account.is_some() { "Other account" } else { "Account" }),
        labelled("", "From (UTC)", input(params, "from", "date", "")),
        labelled("", "To (UTC)", input(params, "to", "date", "")),
    ];
    let content = join([filters(params, fields), live_part("history", paged(params, rows, found.next, none))]);
    Ok(card(if account.is_some() { "History" } else { "Newest first" }, aside, content))
}

pub(crate) async fn messages(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let list = history(&site, &params, None, nothing()).await?;
    let notice = history::notice(&site, "Messages that settled earlier are not listed. An archive gateway has them.");
    let lead = match history::start_ms(&site) {
        Some(_) => "Every message that has settled since this gateway’s history starts.",
        None => "Every message that has settled.",
    };
    Ok(list_page("Messages", lead, "/messages", &params, [notice, list]))
}

pub(crate) async fn accounts(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let views = [("all", "All"), ("user", "Users"), ("contract", "Contracts"), ("instance", "Instances")];
    let view = chosen(&params, "view", &views);
    let kind = Kind::ALL.into_iter().find(|kind| kind.as_str() == view);
    let found = site.index.accounts(kind, params.page()?).await?;
    let names = Names::load(&site.index, found.items.iter().map(|seen| seen.address).collect()).await?;
    let (ledger, mut rows) = (site.proxy.ledger(), Vec::new());
    for seen in &found.items {
        let account = ledger.account(&seen.address)?;
        let since = match seen.time_ms {
            _ if seen.is_from_genesis => text("genesis"),
            0 => muted(BEFORE_HISTORY),
            time_ms => ago(time_ms),
        };
        let kind = text(seen.address.kind().as_str());
        rows.push([names.link(&seen.address), kind, amount(account.balance), text(grouped(account.nonce)), since]);
    }
    let columns = [Words("Account"), Words("Kind"), Figure("Balance"), Figure("Messages sent"), Figure("First seen")];
    let rows = (!rows.is_empty()).then(|| table(columns, rows));
    let none = empty("None yet", text("An account appears here when a message first touches it."));
    let list = live("accounts", card("Newest first", nothing(), paged(&params, rows, found.next, none)));
    let notice =
        history::notice(&site, "Older accounts are listed too, if they have a balance, a nonce, code or tokens.");
    let lead = "Every account that a settled message has touched.";
    Ok(list_page(
        "Accounts",
        lead,
        "/accounts",
        &params,
        [join([notice, tabs("/accounts", "view", &views, view)]), list],
    ))
}

/// Contracts, instances or templates. A template's creator is only the first who sent it.
pub(crate) fn creation_table(creations: &[Creation]) -> Html {
    let row = |creation: &Creation| {
        let token = creation.is_token.then(|| join([text(" "), chip(Tone::Info, "token")]));
        [
            join([named_address(&creation.address, creation.name.as_deref()), maybe(token)]),
            text(creation.address.kind().as_str()),
            if creation.creator == Address::ZERO { muted("not known") } else { address(&creation.creator) },
            if creation.has_message { message_link(&creation.id) } else { muted("–") },
            if creation.has_message { ago(creation.time_ms) } else { muted(BEFORE_HISTORY) },
        ]
    };
    let columns = [Words("Name and address"), Words("Kind"), Words("Created by"), Words("In message"), Figure("When")];
    table(columns, creations.iter().map(row))
}

/// One page of the contracts, instances or templates that match.
pub(crate) async fn creations(
    site: &Site,
    params: &Params,
    filter: &CreationFilter,
    none: Html,
) -> Result<Html, Failure> {
    let found = site.index.creations(filter, params.page()?).await?;
    Ok(paged(params, unless_empty(&found.items, creation_table), found.next, none))
}

pub(crate) async fn contracts(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let views = [("contract", "Contracts"), ("token", "Tokens"), ("template", "Templates"), ("instance", "Instances")];
    let view = chosen(&params, "view", &views);
    let kind = Kind::ALL.into_iter().find(|kind| kind.as_str() == view).unwrap_or(Kind::Contract);
    let filter = CreationFilter { tokens_only: view == "token", ..CreationFilter::new(kind) };
    let none = empty("None yet", html! { "The " {link("/playground", "playground")} " has examples to start from." });
    let list = live("contracts", card("Newest first", nothing(), creations(&site, &params, &filter, none).await?));
    let notice =
        history::notice(&site, "This list is complete, but what is older has no date, and may be in any order.");
    let lead = "Anyone may take any name, so go by the address.";
    Ok(list_page(
        "Contracts",
        lead,
        "/contracts",
        &params,
        [join([notice, tabs("/contracts", "view", &views, view)]), list],
    ))
}

fn claim_row<'a>(claim: &'a Claim, names: &Names) -> Row<'a> {
    let sentence = snippet(&Commas(&claim.values), MAX_CLAIM_CHARS);
    let details = html! { {ago(claim.time_ms)} <span>"issued by " {names.link(&claim.issuer)}</span> };
    Row { id: &claim.id, tone: "claim", icon: Icon::Claim, sentence, details, end: nothing() }
}

pub(crate) async fn claims(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let filter = Filter { account: params.address("issuer")?, ..Filter::default() };
    let found = site.index.claims(&filter, params.page()?).await?;
    let names = Names::load(&site.index, found.items.iter().map(|claim| claim.issuer).collect()).await?;
    let rows = unless_empty(&found.items, |claims| feed::rows(claims.iter().map(|claim| claim_row(claim, &names))));
    let title = if history::start_ms(&site).is_some() { "No claims since history starts" } else { "No claims yet" };
    let none = no_match(&params, title, "A message makes one with claim(…).");
    let rows = live_part("claims", paged(&params, rows, found.next, none));
    let list =
        card("Newest first", nothing(), join([filters(&params, [address_field(&params, "issuer", "Issuer")]), rows]));
    let lead = "Data that has settled for good. Anyone can claim anything, so a claim is worth what its issuer is.";
    let notice =
        history::notice(&site, "Earlier claims are not listed. They are still settled, as isSettled(…) shows.");
    Ok(list_page("Claims", lead, "/claims", &params, [notice, list]))
}
