//! Parts that take a page's width: headings, cards, tables, notes and forms' fields.

use super::Tone;
use crate::{
    html::{Html, html, join, maybe, nothing, shorten, text},
    params::Params,
};

/// A page's title, with a picture before it, a line under it and controls after it.
pub(crate) fn heading_with(picture: Html, title: Html, lead: Html, controls: Html) -> Html {
    html! {
        <div class="heading">
            {picture}
            <div class="words"><h1>{title}</h1><p class="lead">{lead}</p></div>
            {controls}
        </div>
    }
}

pub(crate) fn heading(title: &str, lead: &str, controls: Html) -> Html {
    heading_with(nothing(), text(title), text(lead), controls)
}

/// Shows that the page updates itself, and pauses that.
pub(crate) fn live_button() -> Html {
    html! {
        <button type="button" class="live with-scripts" data-state="live" title="Pause live updates">"Live"</button>
    }
}

/// A region that live updates replace. It must hold nothing that a reader types into.
pub(crate) fn live(id: &str, content: Html) -> Html {
    html! { <div id=id class="stack" data-live="">{content}</div> }
}

/// A [`live`] region within a card.
pub(crate) fn live_part(id: &str, content: Html) -> Html {
    html! { <div id=id data-live="">{content}</div> }
}

pub(crate) fn boxed(class: &str, parts: impl IntoIterator<Item = Html>) -> Html {
    html! { <div class=class>{join(parts)}</div> }
}

pub(crate) fn card(title: &str, aside: Html, content: Html) -> Html {
    html! {
        <section class="card">
            <header><h2>{text(title)}</h2><div>{aside}</div></header>
            {content}
        </section>
    }
}

pub(crate) fn paragraph(content: Html) -> Html {
    html! { <p>{content}</p> }
}

pub(crate) fn empty(title: &str, advice: Html) -> Html {
    html! { <p class="empty"><strong>{text(title)}</strong>{advice}</p> }
}

pub(crate) fn note(tone: Tone, title: &str, content: Html) -> Html {
    html! { <div class=format!("note {}", tone.class())><strong>{text(title)}</strong>{content}</div> }
}

/// A place for a script's answer, which a screen reader announces.
pub(crate) fn outcome(id: Option<&str>) -> Html {
    html! { <div id=id class="outcome" role="status"></div> }
}

fn pairs<'a>(class: &str, rows: impl IntoIterator<Item = (&'a str, Html)>) -> Html {
    let rows = join(rows.into_iter().map(|(name, value)| html! { <div><dt>{text(name)}</dt><dd>{value}</dd></div> }));
    html! { <dl class=class>{rows}</dl> }
}

/// Headline figures, side by side.
pub(crate) fn stats<'a>(figures: impl IntoIterator<Item = (&'a str, Html)>) -> Html {
    pairs("stats", figures)
}

/// Names with their values, one a row.
pub(crate) fn facts<'a>(rows: impl IntoIterator<Item = (&'a str, Html)>) -> Html {
    pairs("facts", rows)
}

pub(crate) fn list(class: &str, items: impl IntoIterator<Item = Html>) -> Html {
    let items = join(items.into_iter().map(|item| html! { <li>{item}</li> }));
    html! { <ul class=class>{items}</ul> }
}

/// A column's heading.
#[derive(Clone, Copy)]
pub(crate) enum Column {
    Words(&'static str),
    /// Set to the right.
    Figure(&'static str),
}

pub(crate) fn table<const N: usize>(columns: [Column; N], rows: impl IntoIterator<Item = [Html; N]>) -> Html {
    table_of(&columns, rows.into_iter().map(Vec::from).collect())
}

fn table_of(columns: &[Column], rows: Vec<Vec<Html>>) -> Html {
    let columns = columns.iter().map(|column| match *column {
        Column::Words(name) => (name, "words"),
        Column::Figure(name) => (name, "figure"),
    });
    let headings = join(columns.clone().map(|(name, class)| html! { <th scope="col" class=class>{name}</th> }));
    let cell = |((name, class), value): ((&str, &str), Html)| {
        html! { <td class=class data-label=name><div>{value}</div></td> }
    };
    let rows = join(rows.into_iter().map(|row| html! { <tr>{join(columns.clone().zip(row).map(cell))}</tr> }));
    html! { <table><thead><tr>{headings}</tr></thead><tbody>{rows}</tbody></table> }
}

/// Links to the first page and the next of a list whose place is in the parameter `name`.
pub(crate) fn pager(params: &Params, name: &str, next: Option<String>) -> Html {
    let first =
        params.get(name).map(|_| html! { <a class="button slim" href=params.with(name, None)>"← First page"</a> });
    let next = next.map(|next| {
        html! { <a class="button slim next" rel="next" href=params.with(name, Some(&next))>"Next page →"</a> }
    });
    maybe((first.is_some() || next.is_some()).then(|| boxed("pager", first.into_iter().chain(next))))
}

/// One page of a list from the index, or `none` if the list is empty.
pub(crate) fn paged(params: &Params, rows: Option<Html>, next: Option<impl ToString>, none: Html) -> Html {
    // The index bounds each scan, so a rare filter can leave a page empty before the list ends.
    let gap = || empty("Nothing in this stretch", text("The next page looks further back."));
    let rows = rows.unwrap_or_else(|| if next.is_some() { gap() } else { none });
    join([rows, pager(params, "cursor", next.map(|cursor| cursor.to_string()))])
}

/// The items made into a list, unless there are none.
pub(crate) fn unless_empty<T>(items: &[T], make: impl FnOnce(&[T]) -> Html) -> Option<Html> {
    (!items.is_empty()).then(|| make(items))
}

/// Links to the views of a page, each a value of the parameter `name` with its label. The first is the default.
pub(crate) fn tabs(path: &str, name: &str, views: &[(&str, &str)], current: &str) -> Html {
    let links = join(views.iter().enumerate().map(|(place, &(value, label))| {
        let target = crate::params::link(path, (place > 0).then_some((name, value)));
        html! { <a href=target aria-current=(value == current).then_some("page")>{label}</a> }
    }));
    html! { <nav class="tabs" aria-label=format!("Choose a {name}")>{links}</nav> }
}

/// The view that the parameter `name` asks for, or the first.
pub(crate) fn chosen<'a>(params: &Params, name: &str, views: &[(&'a str, &str)]) -> &'a str {
    views.iter().find(|(value, _)| params.get(name) == Some(value)).unwrap_or(&views[0]).0
}

pub(crate) fn labelled(class: &str, label: &str, control: Html) -> Html {
    html! { <label class=class><span>{text(label)}</span>{control}</label> }
}

/// A field that keeps what the request gave it.
pub(crate) fn input(params: &Params, name: &str, kind: &str, placeholder: &str) -> Html {
    let value = shorten(params.raw(name), 4096);
    html! {
        <input class="mono" name=name type=kind value=value placeholder=placeholder
            autocapitalize="off" spellcheck="false" />
    }
}

pub(crate) fn hidden(name: &str, value: &str) -> Html {
    html! { <input type="hidden" name=name value=value /> }
}

pub(crate) fn options<'a>(choices: impl IntoIterator<Item = (&'a str, &'a str)>, current: &str) -> Html {
    join(choices.into_iter().map(|(value, label)| {
        let is_current = value == current;
        html! { <option value=value selected=is_current>{label}</option> }
    }))
}

pub(crate) fn select(params: &Params, name: &str, choices: &[(&str, &str)]) -> Html {
    html! { <select name=name>{options(choices.iter().copied(), params.raw(name))}</select> }
}

/// A choice among the browser's keys, which a script fills in.
pub(crate) fn key_choice() -> Html {
    labelled("with-scripts", "Sign as", html! { <select data-signing=""></select> })
}

/// A form of filters for the list on this page, folded away until it is used.
pub(crate) fn filters(params: &Params, fields: impl IntoIterator<Item = Html>) -> Html {
    let view = params.get("view").map(|view| hidden("view", view));
    let clear = params.is_filtered().then(|| html! { <a class="button" href=params.unfiltered()>"Clear"</a> });
    html! {
        <details class="filters" open=params.is_filtered()>
            <summary>"Filters"</summary>
            <form class="row fields" action=params.path()>
                {maybe(view)} {join(fields)} <button class="primary">"Apply"</button> {maybe(clear)}
            </form>
        </details>
    }
}
