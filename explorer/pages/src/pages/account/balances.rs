//! Money over time, the tokens that an account holds, and the holders of a token.

use fastset_index::{Balances, PageRequest};
use fastset_setl::{Content, Error, Int, PageEntry, Value};

use super::{Subject, fields, once_seeded};
use crate::{
    failure::Failure,
    format::{counted, full_time, grouped, utc},
    html::{Html, html, join, maybe, nothing, text},
    names::Names,
    params::PAGE_ITEMS,
    parts::{Column::*, *},
    site::Work,
    story::TOKEN_FIELD,
};

const CHART_POINTS: usize = 100;
/// State is ordered by key, so ranking holders means reading them all. Past this many, they are listed by address.
const MAX_RANKED_HOLDERS: usize = 1000;

/// The balance after each of the latest messages, one column to a message.
pub(super) async fn chart(subject: &Subject) -> Result<Html, Failure> {
    let Balances { opening, points, is_whole, .. } =
        subject.site.index.balances(&subject.address, CHART_POINTS).await?;
    let (Some(first), Some(last)) = (points.first(), points.last()) else {
        return Ok(card("Balance", nothing(), empty("It has not changed lately", text("Payments draw a chart here."))));
    };
    let point = |balance: u128, when: String| Point {
        value: Some(balance as f64),
        label: format!("{when}: {}", grouped(balance)),
    };
    let changes = points.iter().map(|change| point(change.balance, full_time(change.time_ms)));
    let extent = format!("{} {}", if is_whole { "All" } else { "The last" }, counted(points.len(), "change"));
    let chart = Chart {
        shape: Shape::Steps,
        tone: "good",
        summary: format!("The balance went from {} to {}", grouped(opening), grouped(last.balance)),
        points: [point(opening, "Before".to_owned())].into_iter().chain(changes).collect(),
        span: [first, last].map(|end| utc(end.time_ms, "%b %-d, %H:%M UTC")),
    };
    Ok(card("Balance", text(extent), chart.render()))
}

/// The account's tokens: a page of them, or with `preview` only so many.
pub(super) async fn holdings(subject: &Subject, preview: Option<usize>) -> Result<Html, Failure> {
    let page = preview.map_or_else(|| subject.params.page(), |limit| Ok(PageRequest::first(limit)))?;
    let Some(found) = once_seeded(subject.site.index.holdings(&subject.address, page).await)? else {
        return Ok(empty("Not known yet", text("This gateway has just joined, and is still filling this list.")));
    };
    let (holder, tokens) = ([subject.address.into()], Vec::from_iter(found.items.iter().map(|token| token.address)));
    let read = subject.site.setl(Work::Read, move |engine, state| {
        tokens.iter().map(|token| engine.field(state, token, TOKEN_FIELD, &holder)).collect::<Result<Vec<_>, _>>()
    });
    let amounts = read.await?.map_err(Failure::internal)?;
    let rows = found.items.iter().zip(&amounts).map(|(token, held)| {
        let name = named_address(&token.address, token.name.as_deref());
        html! { <div>{name}</div><div>{fields::content(held, None)}</div> }
    });
    let rows = (!amounts.is_empty()).then(|| list("lines apart", rows));
    let none = empty("No tokens", text("Balances in token contracts appear here."));
    Ok(if preview.is_some() { rows.unwrap_or(none) } else { paged(&subject.params, rows, found.next, none) })
}

fn held(entry: &PageEntry) -> Option<&Int> {
    match &entry.content {
        Content::Value(Value::Int(amount)) => Some(amount),
        _ => None,
    }
}

pub(super) async fn holders(subject: &Subject) -> Result<Html, Failure> {
    let (token, params) = (subject.address, &subject.params);
    let after = fields::cursor(params)?;
    let read = subject.site.setl(Work::Read, move |engine, state| {
        let page = |after, limit| engine.field_page(state, &token, TOKEN_FIELD, &[], after, limit);
        let some = page(after.as_deref(), PAGE_ITEMS)?;
        // The engine ends a page early when its entries are large, and then they cannot be ranked either.
        let all = (some.size <= MAX_RANKED_HOLDERS as u64).then(|| page(None, MAX_RANKED_HOLDERS)).transpose()?;
        Ok::<_, Error>(all.filter(|all| all.next.is_none()).unwrap_or(some))
    });
    let mut found = read.await?.map_err(Failure::internal)?;
    let is_ranked = found.entries.len() as u64 == found.size;
    let roughly = |entry: &PageEntry| held(entry).and_then(Int::to_u128).map(|amount| amount as f64);
    let total = found.entries.iter().map(roughly).sum::<Option<f64>>().filter(|_| is_ranked);
    let (shown, pager) = if is_ranked {
        found.entries.sort_by(|one, other| held(other).cmp(&held(one)));
        let first =
            params.parse::<usize>("rank", "That is not a page of holders")?.unwrap_or(0).min(found.entries.len());
        let end = found.entries.len().min(first + PAGE_ITEMS);
        (&found.entries[first..end], pager(params, "rank", (end < found.entries.len()).then(|| end.to_string())))
    } else {
        (&found.entries[..], fields::next_page(params, found.next.as_deref()))
    };
    let names =
        Names::load(&subject.site.index, shown.iter().filter_map(|entry| entry.key.as_address()).collect()).await?;
    let rows = shown.iter().map(|entry| {
        let holder = entry.key.as_address().map_or_else(|| value(&entry.key, None), |holder| names.link(&holder));
        let part = roughly(entry).zip(total).map(|(part, total)| share(part, total));
        [holder, fields::content(&entry.content, None), maybe(part)]
    });
    let rows = match shown.is_empty() {
        true => empty("No holders", text("Nobody has a balance in this token.")),
        false => table([Words("Holder"), Figure("Amount"), Figure(if total.is_some() { "Share" } else { "" })], rows),
    };
    let order = if is_ranked { "largest first" } else { "by address" };
    Ok(card("Holders", text(format!("{}, {order}", grouped(found.size))), join([rows, pager])))
}
