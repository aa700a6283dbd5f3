//! The home page: the network at a glance.

use axum::extract::State;
use fastset_index::{Activity, Filter, PageRequest, ParkedFilter, Resolution, Settled, Totals};
use fastset_protocol::{Digest, Kind};
use fastset_setl::Effect;

use super::validators;
use crate::{
    failure::Failure,
    feed,
    format::{compact, counted, grouped, now_ms, utc},
    frame::Page,
    history,
    html::{Html, html, join, nothing, shorten, text},
    names::Names,
    params::Params,
    parts::*,
    record::{self, Record, Status},
    site::Site,
    story::{Deed, headline},
};

const SETTLED_TILES: usize = 9;
const WAITING_TILES: usize = 3;
const ROWS: usize = 8;
const SPANS: [(&str, &str); 3] = [("minute", "Minute"), ("hour", "Hour"), ("days", "Two days")];

/// How one choice of [`SPANS`] is charted.
struct Span {
    resolution: Resolution,
    buckets: usize,
    unit: &'static str,
    clock: &'static str,
    length: &'static str,
}

const MINUTE: Span =
    Span { resolution: Resolution::Second, buckets: 60, unit: "second", clock: "%H:%M:%S", length: "minute" };
const HOUR: Span = Span { resolution: Resolution::Minute, buckets: 60, unit: "minute", clock: "%H:%M", length: "hour" };
const DAYS: Span =
    Span { resolution: Resolution::Hour, buckets: 48, unit: "hour", clock: "%b %-d, %H:00", length: "two days" };

pub(crate) async fn page(State(site): State<Site>, params: Params) -> Result<Page, Failure> {
    let (index, now_ms) = (&site.index, now_ms());
    let latest = index.messages(&Filter::default(), PageRequest::first(SETTLED_TILES)).await?.items;
    let names = feed::names_in(&site, &latest, None).await?;
    let totals = index.totals().await?;
    let mut waiting = record::in_flight(&site, None, ROWS).await?;
    waiting.extend(record::awaiting(&site, &ParkedFilter::default(), PageRequest::first(ROWS)).await?.items);
    waiting.truncate(ROWS);

    let chosen = chosen(&params, "span", &SPANS);
    let span = [("hour", HOUR), ("days", DAYS)].into_iter().find(|(name, _)| *name == chosen).map(|(_, span)| span);
    let recent = index.activity(MINUTE.resolution, MINUTE.buckets, now_ms).await?;
    let charts = match span {
        Some(span) => charts(&span, &index.activity(span.resolution, span.buckets, now_ms).await?),
        None => charts(&MINUTE, &recent),
    };

    let lead = "Accounts settle side by side, each in its own lane. There are no blocks to wait for.";
    let health = card("Validators", link("/validators", "Details →"), validators::health(&site, &totals));
    let parts = [
        heading("Every message, as it settles", lead, join([tabs("/", "span", &SPANS, chosen), live_button()])),
        history::notice(&site, &what_is_counted(&totals)),
        live("stream", join([validators::alarm(&site), stream(&site, &waiting, &latest, &names)])),
        live("figures", figures(&totals, &recent)),
        live("charts", charts),
        boxed(
            "halves",
            [live("settled", settled(&site, &latest, &names)), {
                boxed("stack", [live("waiting", pending(&site, &waiting)), live("health", health)])
            }],
        ),
    ];
    Ok(Page::new("Explorer", "", parts).live(None))
}

/// What the page's figures leave out, on a gateway whose history starts late.
fn what_is_counted(totals: &Totals) -> String {
    let lists = "Balances and contracts are whole, but earlier messages are not listed.";
    match totals.messages.saturating_sub(totals.indexed) {
        0 => lists.to_owned(),
        unseen => format!("{lists} The charts and the count of claims leave out {}.", counted(unseen, "message")),
    }
}

/// The mean latency of the buckets' messages.
fn mean_latency_ms(buckets: &[Activity]) -> Option<f64> {
    let timed = buckets.iter().filter_map(|bucket| Some((bucket.mean_latency_ms?, bucket.messages as f64)));
    let (total_ms, count) =
        timed.fold((0.0, 0.0), |(total, count), (mean, weight)| (total + mean * weight, count + weight));
    (count > 0.0).then(|| total_ms / count)
}

fn milliseconds(length_ms: f64) -> String {
    format!("{} ms", compact(length_ms))
}

fn figures(totals: &Totals, last_minute: &[Activity]) -> Html {
    const RATE_SECONDS: usize = 10;
    // The newest second is not over yet.
    let lately: u64 = last_minute.iter().rev().skip(1).take(RATE_SECONDS).map(|bucket| bucket.messages).sum();
    let seeded = |count: u64| if totals.is_seeding { muted("counting…") } else { text(grouped(count)) };
    stats([
        ("Messages settled", text(grouped(totals.messages))),
        ("Per second, now", text(compact(lately as f64 / RATE_SECONDS as f64))),
        ("Time to settle", mean_latency_ms(last_minute).map_or_else(|| muted("–"), |mean| text(milliseconds(mean)))),
        ("Accounts", seeded(totals.accounts)),
        ("Contracts", seeded(totals.contracts)),
        (if totals.indexed < totals.messages { "Claims seen here" } else { "Claims" }, text(grouped(totals.claims))),
    ])
}

fn charts(span: &Span, buckets: &[Activity]) -> Html {
    let clock = |bucket: &Activity| utc(bucket.start_ms, span.clock);
    let chart = |title: &str, summary: String, shape, tone, reading: &dyn Fn(&Activity) -> (Option<f64>, String)| {
        let point = |bucket| {
            let (value, words) = reading(bucket);
            Point { value, label: format!("{} UTC: {words}", clock(bucket)) }
        };
        let ends = [buckets.first().map(|first| clock(first) + " UTC").unwrap_or_default(), "now".to_owned()];
        let points = buckets.iter().map(point).collect();
        card(title, text(&summary), Chart { shape, tone, summary, points, span: ends }.render())
    };
    let count = counted(buckets.iter().map(|bucket| bucket.messages).sum::<u64>(), "message");
    let count = format!("{count} in the last {}", span.length);
    let throughput = chart(&format!("Messages per {}", span.unit), count, Shape::Bars, "good", &|bucket| {
        (Some(bucket.messages as f64), counted(bucket.messages, "message"))
    });
    let mean = mean_latency_ms(buckets).map(|mean| format!("{} on average, from arrival", milliseconds(mean)));
    let mean = mean.unwrap_or_else(|| format!("None was sent here in the last {}", span.length));
    let latency = chart("Milliseconds to settle", mean, Shape::Curve, "info", &|bucket| {
        let words = bucket.mean_latency_ms.zip(bucket.max_latency_ms);
        let words = words.map(|(mean, max_ms)| format!("mean {}, slowest {} ms", milliseconds(mean), grouped(max_ms)));
        (bucket.mean_latency_ms, words.unwrap_or_else(|| "none".to_owned()))
    });
    boxed("halves", [throughput, latency])
}

fn settled(site: &Site, latest: &[Settled], names: &Names) -> Html {
    let is_whole = history::start_ms(site).is_none();
    let advice = match site.settings.development && is_whole {
        true => html! { {link("/playground", "Send the first payment")} " from the playground." },
        false => text("Messages appear here as soon as they settle."),
    };
    let rows = unless_empty(&latest[..latest.len().min(ROWS)], |latest| feed::settled(latest, names, None));
    let none = || empty(if is_whole { "Nothing yet" } else { "Nothing since history starts" }, advice);
    card("Just settled", link("/messages", "All messages →"), rows.unwrap_or_else(none))
}

fn pending(site: &Site, waiting: &[Record]) -> Html {
    const MAX_ROWS: usize = 3;
    let none = || empty("Nothing is waiting", text("Most messages settle before a page could show them here."));
    let rows = unless_empty(&waiting[..waiting.len().min(MAX_ROWS)], |waiting| feed::waiting(waiting, site));
    card("Pending", link("/pending", "All pending →"), rows.unwrap_or_else(none))
}

fn tile(id: &Digest, (label, tone, picture): (&str, &str, Icon), figure: &str, foot: Html) -> Html {
    html! {
        <li data-key=short_id(id)>
            <a class=format!("tile {tone}") href=message_path(id)>
                <span class="what">{icon(picture)} {label}</span>
                <strong>{shorten(figure, 24)}</strong>
                <span class="mono">{short_id(id)}</span>
                <span class="foot">{foot}</span>
            </a>
        </li>
    }
}

/// The word or number that best tells an effect from others of its sort.
fn figure_of(effect: &Effect, names: &Names) -> String {
    match effect {
        Effect::Transfer { amount, .. } if *amount < 10_000_000 => grouped(amount),
        Effect::Transfer { amount, .. } => compact(*amount as f64),
        Effect::Called { block, .. } => block.clone(),
        Effect::Created { address, .. } if address.kind() == Kind::Instance => "instance".to_owned(),
        // A name would have to come with its address, for which a tile has no room.
        Effect::Created { address, .. } if names.is_token(address) => "token".to_owned(),
        Effect::Created { address, .. } => address.kind().as_str().to_owned(),
        Effect::Claimed { values, .. } => start_of(&Commas(values), 24).0,
        Effect::Fee { .. } | Effect::Wrote { .. } => String::new(),
    }
}

/// What waits, a finishing line, and what has crossed it.
fn stream(site: &Site, waiting: &[Record], latest: &[Settled], names: &Names) -> Html {
    let validators = site.proxy.network().committee().size();
    let before = waiting.iter().take(WAITING_TILES).rev().map(|record| {
        let wanted = match record.status {
            Status::AwaitingVerifiers => "verifiers",
            Status::Certified => "its turn",
            _ => "votes",
        };
        let foot = join([record.since_ms.map_or_else(nothing, ago), feed::progress(record, site)]);
        tile(&record.id, ("Waits for", record.status.look().1.class(), Icon::Clock), wanted, foot)
    });
    let after = latest.iter().map(|Settled { entry, time_ms, .. }| {
        let (look, figure) = match headline(&entry.effects, None) {
            Some(effect) => (Deed::of(effect).look(), figure_of(effect, names)),
            None if entry.skipped => (("Skipped", "bad", Icon::Cross), "no effect".to_owned()),
            None => (("Message", "plain", Icon::Check), "no effect".to_owned()),
        };
        let votes = pips(entry.voters.count_ones() as usize, validators, "vote");
        tile(&entry.id, look, &figure, join([ago(*time_ms), votes]))
    });
    let vacant = |words: &str| html! { <li><span class="tile plain vacant"><span>{words}</span></span></li> };
    let before = if waiting.is_empty() { vacant("Nothing waits") } else { join(before) };
    let none = if history::start_ms(site).is_none() { "Nothing yet" } else { "Nothing lately" };
    let after = if latest.is_empty() { vacant(none) } else { join(after) };
    html! {
        <div class="stream">
            <div class="before"><h2>"Waiting"</h2><ul>{before}</ul></div>
            <div class="after"><h2>"Settled"</h2><ul>{after}</ul></div>
        </div>
    }
}
