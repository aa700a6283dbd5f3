//! Search. One hit is a redirect, and several are a list.

mod query;

use std::collections::BTreeSet;

use axum::{
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Redirect, Response},
};
use fastset_index::MAX_PAGE_ITEMS;
use fastset_protocol::{Address, Digest};

use self::query::{Part, Query};
use crate::{
    failure::Failure,
    format::counted,
    frame::Page,
    history,
    html::{Html, head, html, join, nothing, shorten, text},
    names::Names,
    params::{PAGE_ITEMS, Params},
    parts::*,
    record,
    site::{Site, Work},
};

const MAX_QUERY_CHARS: usize = 500;
/// How many accounts are looked at for one that ends as an abbreviation does.
const MAX_SCANNED_ACCOUNTS: usize = 200;

#[derive(Default)]
struct Hits {
    accounts: Vec<Address>,
    messages: Vec<Digest>,
    /// What to say if there are none.
    advice: Option<String>,
}

pub(crate) async fn page(State(site): State<Site>, params: Params) -> Result<Response, Failure> {
    let cleaned = query::clean(head(params.raw("q").trim(), MAX_QUERY_CHARS).0);
    if cleaned.is_empty() {
        let heading = heading("Search", "Type or paste into the box above.", nothing());
        return Ok(Page::new("Search", "", [heading, help()]).into_response());
    }
    let hits = find(&site, &cleaned).await?;
    let page = match (&hits.accounts[..], &hits.messages[..]) {
        ([account], []) => return Ok(Redirect::to(&account_path(account)).into_response()),
        ([], [id]) => return Ok(Redirect::to(&message_path(id)).into_response()),
        ([], []) => {
            let advice = hits.advice.unwrap_or_else(|| format!("Nothing here matches “{}”.", shorten(&cleaned, 80)));
            let heading = heading("Nothing was found", &advice, nothing());
            let notice = history::notice(&site, "A message that settled earlier cannot be found here.");
            Page::new("Nothing was found", "", [heading, notice, help()]).status(StatusCode::NOT_FOUND)
        }
        _ => results(&site, &cleaned, hits).await?,
    };
    Ok(page.searched(&cleaned).into_response())
}

async fn find(site: &Site, cleaned: &str) -> Result<Hits, Failure> {
    let mut hits = Hits::default();
    let named = async || {
        Ok::<_, Failure>(site.index.search(cleaned, PAGE_ITEMS).await?.iter().map(|hit| hit.address).collect())
    };
    match Query::parse(cleaned) {
        // The message's own page says what an unknown id may mean, and waits for it.
        Query::Id(id) => hits.messages.push(id),
        Query::Address(address) => hits.accounts.push(address),
        Query::BadAddress(error) => hits.advice = Some(format!("That is not an address: {error}.")),
        Query::Place(lane, nonce) => {
            hits.messages = at_place(site, lane, nonce).await?;
            let next = site.proxy.ledger().account(&lane)?.nonce;
            hits.advice = Some(format!("That account has no message with nonce {nonce}. Its next nonce is {next}."));
        }
        Query::AddressPart(part) => hits.accounts = accounts_like(site, part).await?,
        // A name such as FACE is hex too.
        Query::IdPart(part) => (hits.messages, hits.accounts) = (ids_like(site, &part).await?, named().await?),
        Query::Name => hits.accounts = named().await?,
    }
    Ok(hits)
}

/// The message that settled at a nonce, or else those that hope to.
async fn at_place(site: &Site, lane: Address, nonce: u64) -> Result<Vec<Digest>, Failure> {
    let ledger = site.ledger().await;
    if let Some(position) = ledger.position_at(&lane, nonce)? {
        return Ok(ledger.entry(position)?.map(|entry| entry.id).into_iter().collect());
    }
    if nonce < ledger.account(&lane)?.nonce {
        let advice = format!("A message settled for nonce {nonce} before then. An archive gateway has it.");
        return Err(Failure::gone("That nonce is used, and its message is gone", ledger.log_start()?.time_ms, &advice));
    }
    let waiting = record::of_lane(site, lane).await?;
    Ok(waiting.iter().filter(|record| record.message.nonce == nonce).map(|record| record.id).collect())
}

/// Settled messages whose ids fit, and the newest waiting ones that do.
async fn ids_like(site: &Site, part: &Part) -> Result<Vec<Digest>, Failure> {
    let mut ids: BTreeSet<_> = site.queue.lanes(None, MAX_PAGE_ITEMS).await?.items.iter().map(|lane| lane.id).collect();
    ids.extend(record::in_flight(site, None, MAX_PAGE_ITEMS).await?.iter().map(|record| record.id));
    let ledger = site.ledger().await;
    for prefix in part.id_prefixes() {
        ids.extend(ledger.ids_with_prefix(&prefix, PAGE_ITEMS)?);
    }
    Ok(ids.into_iter().filter(|id| part.fits(id)).take(PAGE_ITEMS).collect())
}

async fn accounts_like(site: &Site, part: Part) -> Result<Vec<Address>, Failure> {
    let least = part.least_address();
    let funded = site.ledger().await.accounts_from(&least, MAX_SCANNED_ACCOUNTS)?;
    // Code need have no balance, but it has rows of state, whose keys start with its address.
    let created = site.setl(Work::Read, move |_, state| {
        let after = |after: Vec<u8>| Address::from_bytes(state.scan(&[], Some(&after), 1).first()?.0.get(..33)?).ok();
        let next = |last: &Address| after([&last.to_bytes()[..], &[0xff; 1024]].concat());
        let first = Address::from_bytes(&least).ok().filter(|whole| !state.scan(&whole.to_bytes(), None, 1).is_empty());
        std::iter::successors(first.or_else(|| after(least)), next).take(PAGE_ITEMS).collect::<Vec<_>>()
    });
    let found: BTreeSet<_> = funded.into_iter().map(|(address, _)| address).chain(created.await?).collect();
    Ok(found.into_iter().filter(|address| part.fits(address)).take(PAGE_ITEMS).collect())
}

async fn results(site: &Site, cleaned: &str, hits: Hits) -> Result<Page, Failure> {
    let names = Names::load(&site.index, hits.accounts.clone()).await?;
    let kind = |account: &Address| if names.is_token(account) { "token" } else { account.kind().as_str() };
    let account = |account| join([names.link(account), text(" "), chip(Tone::Plain, kind(account))]);
    let message = |id: &Digest| html! { <a class="mono" href=message_path(id)>{id.to_string()}</a> };
    let cards = [
        ("Accounts", hits.accounts.iter().map(account).collect::<Vec<_>>()),
        ("Messages", hits.messages.iter().map(message).collect()),
    ];
    let cards = cards.into_iter().filter(|(_, rows)| !rows.is_empty()).map(|(title, rows)| {
        let count =
            if rows.len() < PAGE_ITEMS { counted(rows.len(), "result") } else { "Type more to narrow it".into() };
        card(title, text(count), list("lines", rows))
    });
    let title = format!("Results for “{}”", shorten(cleaned, 40));
    let heading = heading(&title, "Anyone may take any name, so go by the address.", nothing());
    Ok(Page::new(title, "", [heading].into_iter().chain(cards)))
}

fn help() -> Html {
    let ways = [
        ("Message id", "64 hex digits in any case, with or without 0x, or its first 4 or more"),
        ("Address", "fs1…, whole, or its start, or abbreviated as these pages show it"),
        ("Nonce", "an address, a colon and a number, for that account’s message"),
        ("Name", "the start of a template’s or a token’s name"),
        ("Link", "any link that holds an id or an address"),
    ];
    card("What you can search for", nothing(), facts(ways.map(|(name, how)| (name, text(how)))))
}
