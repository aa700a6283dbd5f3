//! A message: what it did or waits for, its claims, its effects and its way through the protocol.

mod steps;

use axum::extract::{Path, State};
use fastset_protocol::Digest;
use fastset_setl::{Effect, Error, Stage};
use fastset_validator::Entry;

use crate::{
    failure::Failure,
    format::{counted, duration, grouped},
    frame::Page,
    history,
    html::{Html, html, join, maybe, nothing, text},
    names::Names,
    params::Params,
    parts::*,
    record::{self, Record, Status},
    site::{Site, Work},
    story::{Code, Deed, Teller, Tense, subjects},
};

const MAX_SENTENCES: usize = 6;
const LONG_CLAIMS_BYTES: usize = 800;
const EFFECTS_PER_PAGE: usize = 50;

fn parse_id(text: &str) -> Result<Digest, Failure> {
    let lower = text.trim().to_ascii_lowercase();
    let id = lower.strip_prefix("0x").unwrap_or(&lower).parse();
    id.map_err(|cause| Failure::malformed("That is not a message id", text, cause))
}

fn unknown(site: &Site) -> Failure {
    if site.proxy.joining().is_some() {
        return Failure::busy("This gateway has not caught up with the network, so it cannot tell. Try again later.");
    }
    match history::log_start_ms(site) {
        Ok(None) => never_seen(),
        Ok(Some(start_ms)) => {
            let advice = "The message may have settled before then, or never, or be still on its way. Do not pay again \
                          before you have looked at the sender’s nonce, or asked an archive gateway.";
            Failure::gone("This gateway cannot tell whether it settled", start_ms, advice)
        }
        Err(failure) => failure,
    }
}

fn never_seen() -> Failure {
    let advice = "It may have been refused, which leaves no trace, or sent through another gateway and not be \
                  certified yet, or be for another network. With JavaScript on, this page changes if it arrives.";
    Failure::missing("No such message is known here", advice)
}

pub(crate) async fn page(State(site): State<Site>, Path(id): Path<String>, params: Params) -> Result<Page, Failure> {
    let Some(record) = record::find(&site, parse_id(&id)?).await? else {
        return Ok(unknown(&site).page().live(None).phase("unknown"));
    };
    let trial = trial(&site, &record).await;
    let (effects, tense) = match (&record.entry, &trial) {
        (Some(entry), _) => (&entry.effects[..], Tense::Past),
        (None, Some(Ok(effects))) => (&effects[..], Tense::Conditional),
        (None, _) => (&[][..], Tense::Conditional),
    };
    let first = params.parse::<usize>("effects", "That is not a page of effects")?.unwrap_or(0).min(effects.len());
    let shown = &effects[first..effects.len().min(first + EFFECTS_PER_PAGE)];
    let named = effects.iter().take(EFFECTS_PER_PAGE).chain(shown).flat_map(subjects).chain([record.message.account]);
    // The message matters more than its names, which only the index has.
    let names = Names::load(&site.index, named.collect()).await.unwrap_or_default();
    let teller = Teller { names: &names, tense };

    let path = message_path(&record.id);
    let claims = bounded_listing(&record.message.claims, &[], &format!("{path}/claims"));
    let mut main = [
        story(teller, effects),
        card("Claims", text(counted(record.message.claims.len(), "byte")), claims),
        maybe(unless_empty(shown, |shown| effect_card(&record, teller, &params, (first, shown), effects.len()))),
        live("details", card("Details", nothing(), details(&site, &record, &names))),
    ];
    // Long claims go last, where they push nothing out of sight.
    if record.message.claims.len() > LONG_CLAIMS_BYTES {
        main[1..].rotate_left(1);
    }
    let side =
        [live("steps", steps::card_of(&site, &record)), maybe(record.status.is_certified().then(|| proof(&record)))];
    let (label, tone) = record.status.look();
    let is_live = !record.status.is_final();
    let parts = [
        heading_with(
            nothing(),
            join([text("Message"), chip(tone, label)]),
            copyable(record.id),
            maybe(is_live.then(live_button)),
        ),
        maybe(
            reason(&site, &record, trial.as_ref().and_then(|trial| trial.as_ref().err()))?
                .map(|why| live("reason", why)),
        ),
        maybe((site.settings.development && record.status == Status::AwaitingVerifiers).then(|| cosigning(&record))),
        boxed("split", [boxed("stack", main), boxed("stack", side)]),
    ];
    let page = Page::new(format!("Message {}", short_id(&record.id)), "/messages", parts).phase(label);
    Ok(if is_live { page.live(Some(record.message.account)) } else { page })
}

/// What a message that is waiting or was skipped would do on the present state, unless the explorer is too busy to try.
async fn trial(site: &Site, record: &Record) -> Option<Result<Vec<Effect>, Error>> {
    if matches!(record.status, Status::Settled | Status::Superseded) {
        return None;
    }
    let message = record.message.clone();
    let run = site.setl(Work::Run, move |engine, state| engine.run(state, &message, Stage::Settle));
    Some(run.await.ok()?.map(|outcome| outcome.effects))
}

fn story(teller: Teller, effects: &[Effect]) -> Html {
    let (title, aside) = match teller.tense {
        Tense::Past => ("What happened", ""),
        Tense::Conditional => ("What it would do", "if it settled now"),
    };
    maybe(teller.summary(effects, MAX_SENTENCES).map(|summary| card(title, text(aside), boxed("body", [summary]))))
}

/// Why the message has not settled, if it has not.
fn reason(site: &Site, record: &Record, error: Option<&Error>) -> Result<Option<Html>, Failure> {
    let (account, nonce) = (&record.message.account, record.message.nonce);
    let lane = || link(&lane_path(account), "See what the validators hold for this nonce.");
    let (title, words) = match record.status {
        Status::Settled => return Ok(None),
        Status::AwaitingVerifiers => {
            let more = record.missing.iter().map(|unmet| unmet.quorum.saturating_sub(unmet.signed)).max().unwrap_or(0);
            let words =
                format!("It needs {}. This gateway has sent it to no validator.", counted(more, "more signature"));
            let expiry = record.expires_at_ms.map(|time_ms| html! { " It expires " {ago(time_ms)} "." });
            ("It waits for its verifiers", join([text(words), maybe(expiry)]))
        }
        Status::Expired => (
            "It expired",
            text(
                "Its verifiers did not sign in time. Nothing was paid. If it is sent again, it can still settle until its owner withdraws it.",
            ),
        ),
        Status::Superseded => {
            let winner = history::holder(site, account, nonce)?;
            let winner = winner.map_or_else(|| text("Another message"), |id| message_link(&id));
            (
                "Another message took its nonce",
                html! { {winner} {format!(" was certified for nonce {nonce}, so this one can never settle.")} },
            )
        }
        Status::Pending => {
            let quorum = site.proxy.network().committee().quorum();
            let words = format!(
                "It has {} of the {quorum} that it needs, and the gateway keeps asking. ",
                counted(record.votes.len(), "vote")
            );
            ("It waits for validators’ votes", join([text(words), lane()]))
        }
        Status::Stalled => {
            let words = "It may still settle, so never sign another message for its nonce: free the nonce with ";
            ("Validators refuse it", html! { {words} {code("fastset recover")} ". " {lane()} })
        }
        Status::Certified => {
            let words =
                "This gateway applies it once it has the account’s earlier messages and the payments that fund it.";
            ("It is final, and waits its turn here", text(words))
        }
        Status::Skipped => {
            let words = "It was valid when validators voted, and no longer when its turn came: another account’s \
                         message changed what it depends on. Its nonce is used, and it had no effect but its fee.";
            ("It was skipped", text(words))
        }
    };
    let failing = error.map(|error| {
        html! { <p>"On the present state it fails. " {diagnostic(&error.message)}</p> {excerpts(&error.labels)} }
    });
    Ok(Some(note(record.status.look().1, title, join([paragraph(words), maybe(failing)]))))
}

/// The place for a button for each wanted verifier whose key is in the browser.
fn cosigning(record: &Record) -> Html {
    html! { <div class="row" data-signing="" data-id=record.id.to_string()></div> {outcome(Some("cosign-outcome"))} }
}

fn effect_card(
    record: &Record,
    teller: Teller,
    params: &Params,
    (first, shown): (usize, &[Effect]),
    total: usize,
) -> Html {
    let rows = shown.iter().zip(first..).map(|(effect, number)| {
        let whole = record.entry.is_some().then(|| format!("{}/effects/{number}", message_path(&record.id)));
        let (label, tone, _) = Deed::of(effect).look();
        html! { <span class=format!("chip {tone}")>{label}</span><div>{teller.detail(effect, whole.as_deref())}</div> }
    });
    let next = Some(first + shown.len()).filter(|next| *next < total).map(|next| next.to_string());
    let title = if teller.tense == Tense::Past { "Effects" } else { "Effects, if it settled now" };
    card(
        title,
        text(format!("{}, in order", grouped(total))),
        join([list("lines effects", rows), pager(params, "effects", next)]),
    )
}

fn fee_paid(entry: &Entry) -> u128 {
    entry.effects.iter().map(|effect| if let Effect::Fee { amount, .. } = effect { *amount } else { 0 }).sum()
}

fn details(site: &Site, record: &Record, names: &Names) -> Html {
    let (message, entry) = (&record.message, record.entry.as_ref());
    let fee = entry.map(fee_paid).or_else(|| site.proxy.engine().fee(message).ok());
    let took_ms = entry.and_then(|entry| Some(entry.settled_at_ms.saturating_sub(entry.received_at_ms?)));
    let rows = [
        Some(("Account", names.link(&message.account))),
        Some(("Nonce", text(grouped(message.nonce)))),
        fee.map(|fee| ("Fee", amount(fee))),
        Some(("Signed", moment(message.time))),
        entry.map(|entry| (if entry.skipped { "Skipped" } else { "Settled" }, moment(entry.settled_at_ms))),
        took_ms.map(|took_ms| ("Took", text(format!("{} from its arrival here", duration(took_ms))))),
        (record.round > 0).then(|| ("Round", text(format!("{}, after its lane was recovered", record.round)))),
        Some(("As JSON", link(&format!("/v1/messages/{}", record.id), "The API’s receipt"))),
    ];
    facts(rows.into_iter().flatten())
}

fn proof(record: &Record) -> Html {
    let id = record.id.to_string();
    let buttons = html! {
        <button type="button" id="check-certificate" class="primary with-scripts" data-id=id.as_str()>
            {icon(Icon::Shield)} "Check it in this browser"
        </button>
        <a class="button" href=format!("/v1/messages/{id}/certificate") download=format!("{id}.json")>
            {icon(Icon::Download)} "Download"
        </a>
    };
    let words =
        paragraph(muted("The validators’ votes prove that this message is final, to anyone who has the genesis."));
    card(
        "Certificate",
        nothing(),
        boxed("body", [words, boxed("row", [buttons]), outcome(Some("certificate-outcome"))]),
    )
}

/// The whole of a long message's claims.
pub(crate) async fn claims(State(site): State<Site>, Path(id): Path<String>) -> Result<Page, Failure> {
    let record = record::find(&site, parse_id(&id)?).await?.ok_or_else(|| unknown(&site))?;
    Ok(whole_text("Claims", join([text("Of the message "), message_link(&record.id)]), &record.message.claims))
}

/// The whole of one long effect.
pub(crate) async fn effect(
    State(site): State<Site>,
    Path((id, number)): Path<(String, usize)>,
) -> Result<Page, Failure> {
    let record = record::find(&site, parse_id(&id)?).await?.ok_or_else(|| unknown(&site))?;
    let effect = record.entry.as_ref().and_then(|entry| entry.effects.get(number));
    let effect = effect
        .ok_or_else(|| Failure::missing("There is no such effect", "The message has fewer, or has not settled."))?;
    Ok(whole_text("Effect", join([text("Of the message "), message_link(&record.id)]), &Code(effect).to_string()))
}
