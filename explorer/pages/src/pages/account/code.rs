//! The overview of a contract, instance or template: its source, its verdict, and the query box.

use axum::extract::{Path, State};
use fastset_index::PageRequest;
use fastset_protocol::Kind;
use fastset_setl::{Description, Finding, Verdict, substitute};

use super::{PREVIEW_ROWS, Subject, call, describe, fields, once_seeded};
use crate::{
    failure::Failure,
    format::{counted, now_ms},
    frame::Page,
    html::{Html, html, join, maybe, nothing, text},
    pages::lists::BEFORE_HISTORY,
    params,
    parts::*,
    site::{Site, Work},
};

const MAX_EXPRESSION_BYTES: usize = 4096;
/// What a query calls the account whose page it is on.
const THIS: &str = "this";

pub(super) fn verdict_chip(verdict: &Verdict) -> Html {
    chip(if verdict.is_proved() { Tone::Good } else { Tone::Waiting }, verdict.as_str())
}

pub(super) async fn overview(subject: &Subject, code: &Description) -> Result<Html, Failure> {
    let marked: Vec<_> =
        code.verdict.obstacles.iter().flat_map(|found| &found.labels).map(|label| label.line).collect();
    let listing = bounded_listing(&code.source, &marked, &format!("{}/source", account_path(&subject.address)));
    let source = card("Source", text(counted(code.source.lines().count(), "line")), listing);
    let (about, verdict) = (about(subject, code).await?, verdict(code));
    let (main, side) = if subject.address.kind() == Kind::Template {
        (vec![about, call::signatures(code)], vec![verdict])
    } else {
        let calls = subject.calls(PageRequest::first(PREVIEW_ROWS), false).await?;
        let view = if subject.address.kind() == Kind::Contract { "calls" } else { "history" };
        let calls = live("latest", card("Latest calls", link(&subject.view_path(view), "See all →"), calls));
        let (fields, forms) = (fields::card_of(subject, code).await?, call::forms(&subject.site, code));
        (vec![fields, query(subject, code).await?, forms, calls], vec![about, verdict])
    };
    Ok(join([boxed("split", [boxed("stack", main), boxed("stack", side)]), source]))
}

async fn about(subject: &Subject, code: &Description) -> Result<Html, Failure> {
    let creation = once_seeded(subject.site.index.creation(&subject.address).await)?.flatten();
    let is_template = subject.address.kind() == Kind::Template;
    let related = [("Owner", code.owner), ("Contract", code.contract), ("Template", code.template)];
    let related = related
        .into_iter()
        .filter_map(|(label, other)| Some((label, other.filter(|other| *other != subject.address)?)));
    let mut rows: Vec<_> = related.map(|(label, other)| (label, subject.names.link(&other))).collect();
    match creation {
        Some(made) if made.has_message => {
            rows.extend(is_template.then(|| ("First sent by", address(&made.creator))));
            rows.push(("Created", html! { {ago(made.time_ms)} " in " {message_link(&made.id)} }));
        }
        Some(_) => rows.push(("Created", muted(BEFORE_HISTORY))),
        None => {}
    }

    let arguments = code.outline.parameters.iter().enumerate().map(|(place, parameter)| {
        let whole =
            params::link(&format!("{}/source", account_path(&subject.address)), [("argument", &*parameter.name)]);
        let given = code.arguments.get(place).map(|given| value(given, Some(&whole)));
        (parameter.name.as_str(), given.unwrap_or_else(|| muted(call::type_of(parameter))))
    });
    let title = if is_template { "Parameters" } else { "Arguments" };
    let arguments = (!code.outline.parameters.is_empty()).then(|| card(title, nothing(), facts(arguments)));
    Ok(join([card("About", nothing(), facts(rows)), maybe(arguments)]))
}

fn finding(tone: Tone, title: &str, found: &Finding) -> Html {
    let hint = html! { <p class="muted">{diagnostic(&found.hint)}</p> };
    note(tone, title, join([paragraph(diagnostic(&found.message)), excerpts(&found.labels), hint]))
}

fn verdict(code: &Description) -> Html {
    let verdict = &code.verdict;
    let scope = if code.address.kind() == Kind::Template { "whatever its arguments" } else { "with these arguments" };
    let words = match verdict.is_proved() {
        true => format!(
            "The checker proved that, {scope}, calls from different accounts give the same result in any order, and \
             none can make another invalid. That says nothing of whether the code is fair or does what it claims."
        ),
        false => format!(
            "The checker could not prove that, {scope}, calls from different accounts are safe in any order. If they \
             race, a certified call may be skipped, and validators may disagree on the state."
        ),
    };
    let findings = verdict.obstacles.iter().map(|found| finding(Tone::Waiting, "What stands in the way", found));
    let findings = findings.chain(verdict.warnings.iter().map(|found| finding(Tone::Info, "Worth a look", found)));
    let source = match code.contract.unwrap_or(code.address) {
        template if template.kind() == Kind::Template => format!("/v1/templates/{template}"),
        contract => format!("/v1/contracts/{contract}"),
    };
    // Members that were written in place are no template, which is what the search takes.
    let search = (!verdict.is_proved() && code.outline.name.is_some()).then(|| {
        html! {
            <button type="button" id="find-race" class="with-scripts" data-source=source>"Search for a race"</button>
            {outcome(Some("race-outcome"))}
        }
    });
    let content = [paragraph(muted(words)), join(findings), maybe(search)];
    card("Independence", verdict_chip(verdict), boxed("body", content))
}

/// The value of the expression that the request holds, or what is wrong with it.
async fn answer(subject: &Subject, expression: &str) -> Result<Html, Failure> {
    if expression.len() > MAX_EXPRESSION_BYTES {
        let words = format!("This box takes {MAX_EXPRESSION_BYTES} bytes. The REST API takes more.");
        return Ok(note(Tone::Bad, "The expression is too long", text(words)));
    }
    let (this, expression) = (subject.address, expression.to_owned());
    let answer = subject.site.setl(Work::Run, move |engine, state| {
        engine.query(state, &substitute(&expression, |name| (name == THIS).then(|| this.into())), now_ms())
    });
    Ok(match answer.await? {
        Ok(found) => note(Tone::Good, found.type_name(), value(&found, None)),
        Err(error) => note(
            Tone::Bad,
            "It has no value",
            join([diagnostic(&error.message), maybe(error.hint.as_deref().map(diagnostic).map(paragraph))]),
        ),
    })
}

async fn query(subject: &Subject, described: &Description) -> Result<Html, Failure> {
    let answer = match subject.params.get("expression") {
        Some(expression) => answer(subject, expression).await?,
        None => nothing(),
    };
    let example =
        described.fields.first().map_or_else(|| format!("balanceOf({THIS})"), |field| format!("{THIS}.{}", field.name));
    let field = labelled("long", "Any SETL expression", input(&subject.params, "expression", "text", &example));
    let form = html! {
        <form id="query" class="body" action=format!("{}#query", account_path(&subject.address))>
            <div class="row fields">{field} <button>"Evaluate"</button></div>
            <div id="answer" data-live="">{answer}</div>
        </form>
    };
    Ok(card("Query", html! { {code(THIS)} " is this account" }, form))
}

/// The whole of a long source, or of one long argument.
pub(crate) async fn page(
    State(site): State<Site>,
    Path(account): Path<String>,
    params: params::Params,
) -> Result<Page, Failure> {
    let code = describe(&site, params::address(&account)?).await?;
    let lead = join([text("Of "), named_address(&code.address, code.outline.name.as_deref())]);
    let mut arguments = code.outline.parameters.iter().zip(&code.arguments);
    Ok(match arguments.find(|(parameter, _)| params.get("argument") == Some(&parameter.name)) {
        Some((parameter, given)) => whole_text(&parameter.name, lead, &given.to_string()),
        None => whole_text("Source", lead, &code.source),
    })
}
