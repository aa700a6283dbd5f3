//! Lists of messages, settled and waiting, as rows.

use fastset_index::Settled;
use fastset_protocol::{Address, Digest};
use fastset_setl::Effect;

use crate::{
    failure::Failure,
    format::counted,
    html::{Html, html, join, join_with, maybe, nothing, text},
    names::Names,
    parts::*,
    record::{Record, Status},
    site::Site,
    story::{Deed, Teller, Tense, headline, subjects},
};

/// How much of its claims the row of a waiting message shows.
const MAX_EXCERPT_CHARS: usize = 360;
const MAX_AWAITED_SHOWN: usize = 4;

/// A row of any list of messages.
pub(crate) struct Row<'a> {
    pub(crate) id: &'a Digest,
    pub(crate) tone: &'static str,
    pub(crate) icon: Icon,
    pub(crate) sentence: Html,
    /// What follows the id on the second line.
    pub(crate) details: Html,
    pub(crate) end: Html,
}

pub(crate) fn rows<'a>(rows: impl IntoIterator<Item = Row<'a>>) -> Html {
    let rows = join(rows.into_iter().map(|row| {
        html! {
            <li data-key=short_id(row.id)>
                <span class=format!("badge {}", row.tone)>{icon(row.icon)}</span>
                <div><div>{row.sentence}</div><div class="meta">{message_link(row.id)} {row.details}</div></div>
                <div class="end">{row.end}</div>
            </li>
        }
    }));
    html! { <ul class="feed">{rows}</ul> }
}

/// The names that the rows of these messages use.
pub(crate) async fn names_in(site: &Site, messages: &[Settled], viewer: Option<&Address>) -> Result<Names, Failure> {
    let named = messages.iter().filter_map(|settled| headline(&settled.entry.effects, viewer)).flat_map(subjects);
    Ok(Names::load(&site.index, named.collect()).await?)
}

/// Settled messages. With a `viewer`, each ends with what it did to that account's balance.
pub(crate) fn settled(messages: &[Settled], names: &Names, viewer: Option<&Address>) -> Html {
    rows(messages.iter().map(|settled| settled_row(settled, names, viewer)))
}

fn settled_row<'a>(settled: &'a Settled, names: &Names, viewer: Option<&Address>) -> Row<'a> {
    let entry = &settled.entry;
    let main = headline(&entry.effects, viewer);
    let plainly = |words| join([address(&entry.message.account), text(words)]);
    let ((_, tone, icon), sentence) = match main {
        Some(effect) => (Deed::of(effect).look(), Teller { names, tense: Tense::Past }.sentence(effect)),
        None if entry.skipped => (("", "bad", Icon::Cross), plainly(" sent a message that was skipped")),
        None => (("", "plain", Icon::Check), plainly(" sent a message that changed nothing")),
    };
    let is_notable = |effect: &&Effect| Deed::of(effect).is_notable();
    let others = entry.effects.iter().filter(is_notable).count().saturating_sub(1);
    let more = (others > 0).then(|| muted(format!("+{}", counted(others, "more effect"))));
    let flow = viewer.map(|viewer| settled.flow(viewer)).filter(|flow| flow.received | flow.paid | flow.fee != 0);
    let end = maybe(flow.map(|flow| change(flow.received, flow.paid.saturating_add(flow.fee))));
    Row { id: &entry.id, tone, icon, sentence, details: join([ago(settled.time_ms), maybe(more)]), end }
}

/// Messages that have not settled. They have no effects yet, so each shows the start of its claims.
pub(crate) fn waiting(records: &[Record], site: &Site) -> Html {
    rows(records.iter().map(|record| {
        let (label, tone) = record.status.look();
        Row {
            id: &record.id,
            tone: tone.class(),
            icon: Icon::Clock,
            sentence: html! { {address(&record.message.account)} " sent " {excerpt(&record.message.claims)} },
            details: join([maybe(record.since_ms.map(ago)), awaited(record)]),
            end: html! { {chip(tone, label)} <span class=tone.class()>{progress(record, site)}</span> },
        }
    }))
}

/// The first lines of claims, run together without whole-line comments.
pub(crate) fn excerpt(claims: &str) -> Html {
    let lines = claims.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"));
    let mut excerpt = String::new();
    for line in lines {
        if excerpt.len() > 4 * MAX_EXCERPT_CHARS {
            break;
        }
        // A comment would otherwise swallow the lines after it.
        excerpt.extend([line, if line.contains("//") { "\n" } else { " " }]);
    }
    snippet(&excerpt.trim_end(), MAX_EXCERPT_CHARS)
}

/// How many of the signatures that it waits for a message has.
pub(crate) fn progress(record: &Record, site: &Site) -> Html {
    match record.missing.first() {
        Some(requirement) => pips(requirement.signed, requirement.quorum, "signature"),
        None if record.status == Status::AwaitingVerifiers => nothing(),
        None => pips(record.votes.len(), site.proxy.network().committee().quorum().max(record.votes.len()), "vote"),
    }
}

fn awaited(record: &Record) -> Html {
    let more = record.awaited.len().saturating_sub(MAX_AWAITED_SHOWN);
    let more = (more > 0).then(|| text(format!(" and {more} more")));
    let shown = join_with(", ", record.awaited.iter().take(MAX_AWAITED_SHOWN).map(address));
    maybe((!record.awaited.is_empty()).then(|| html! { <span>"awaits " {shown} {maybe(more)}</span> }))
}
