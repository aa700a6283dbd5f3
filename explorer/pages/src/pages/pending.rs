//! All that waits: for verifiers, for votes, for its turn, or behind a lock.

use std::time::Duration;

use axum::extract::State;
use fastset_index::{MAX_PAGE_ITEMS, ParkedFilter};
use fastset_validator::Code;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::account::lane;
use crate::{
    failure::Failure,
    feed,
    format::grouped,
    frame::Page,
    html::{Html, html, join, nothing, text},
    params::{PAGE_ITEMS, Params},
    parts::*,
    record::{self, Record, Status},
    site::Site,
};

/// How many lanes one page asks the validators about.
const MAX_SURVEYS: usize = 8;
/// How long a page waits for a lane that nobody has looked at lately.
const MAX_SURVEY_WAIT: Duration = Duration::from_millis(250);

pub(crate) async fn page(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let filter = ParkedFilter { verifier: params.address("verifier")?, account: None };
    let awaiting = record::awaiting(&site, &filter, params.page()?).await?;
    // More are read than shown, so that a few stuck lanes are found among many that are passing through.
    let flights = record::in_flight(&site, params.address("after")?, MAX_PAGE_ITEMS).await?;
    let stuck: Vec<_> = flights.iter().filter(|record| is_stuck(record)).collect();

    let at_least = |count: usize| text(grouped(count) + if flights.len() == MAX_PAGE_ITEMS { "+" } else { "" });
    let certified = flights.iter().filter(|record| record.status == Status::Certified).count();
    let figures = stats([
        ("Awaiting verifiers", text(grouped(site.queue.count().await?))),
        ("Awaiting votes", at_least(flights.len() - certified - stuck.len())),
        ("Certified, not applied", at_least(certified)),
        ("Stuck lanes", at_least(stuck.len())),
    ]);

    let rows = unless_empty(&awaiting.items, |records| feed::waiting(records, &site));
    let none =
        empty("Nothing awaits a signature", text("A message with verify(…) waits here until enough have signed."));
    let verifier = labelled("long", "Awaiting the signature of", input(&params, "verifier", "text", "fs1…"));
    let verifiers =
        join([filters(&params, [verifier]), live_part("awaiting", paged(&params, rows, awaiting.next, none))]);

    let lead = "Messages that have not settled. Most pass through too quickly to be seen here.";
    let parts = [
        heading("Pending", lead, live_button()),
        live("figures", figures),
        card("Awaiting verifiers", text("step 2"), verifiers),
        live("flights", in_flight(&site, &params, &flights)),
        live("locked", locked(&site, &stuck).await),
    ];
    Ok(Page::new("Pending", "/pending", parts).live(None))
}

fn is_stuck(record: &Record) -> bool {
    let has_rival = record.refusals.iter().any(|(_, refusal)| refusal.code == Code::Conflict);
    record.status == Status::Stalled || (record.status == Status::Pending && has_rival)
}

fn in_flight(site: &Site, params: &Params, flights: &[Record]) -> Html {
    let shown = &flights[..flights.len().min(PAGE_ITEMS)];
    let next = shown.last().filter(|_| shown.len() < flights.len()).map(|last| last.message.account.to_string());
    let none = || empty("Nothing is in flight", text("Every message that this gateway has sent on has settled."));
    let rows = unless_empty(shown, |records| feed::waiting(records, site)).unwrap_or_else(none);
    card("Awaiting votes or settlement", text("steps 3 to 7"), join([rows, pager(params, "after", next)]))
}

async fn locked(site: &Site, stuck: &[&Record]) -> Html {
    if stuck.is_empty() {
        let none = empty(
            "No lane is known to be locked",
            text("A lane locks when its owner signs two messages for one nonce."),
        );
        return card("Locked lanes", nothing(), none);
    }
    let (deadline, places) =
        (Instant::now() + MAX_SURVEY_WAIT, stuck.iter().map(|record| (record.message.account, record.message.nonce)));
    let views =
        join_all(places.clone().take(MAX_SURVEYS).map(|place| site.surveys.view(&site.proxy, place, deadline))).await;
    let (mut cards, mut unasked) = (Vec::new(), Vec::new());
    for (number, (account, _)) in places.enumerate() {
        match views.get(number).and_then(Option::as_ref) {
            Some(view) if lane::is_locked(view) => cards.push(lane::card_of(view)),
            _ => unasked.push(join([address(&account), link(&lane_path(&account), "Ask the validators")])),
        }
    }
    let unasked =
        (!unasked.is_empty()).then(|| card("Lanes that may be locked", nothing(), list("lines apart", unasked)));
    let title = (!cards.is_empty()).then(|| html! { <h2>"Locked lanes"</h2> });
    join(title.into_iter().chain(cards).chain(unasked))
}
