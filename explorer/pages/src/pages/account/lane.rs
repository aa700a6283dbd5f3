//! A lane's next nonce as the validators see it: the rivals, who voted for each, and whether it can be recovered.

use std::time::Duration;

use axum::extract::{Path, State};
use fastset_proxy::{LaneView, Outlook, Rival};
use tokio::time::Instant;

use crate::{
    failure::Failure,
    feed::{self, Row},
    format::counted,
    frame::Page,
    html::{Html, html, join, join_with, maybe, nothing, text},
    params,
    parts::*,
    site::{Site, Work},
};

const MAX_WAIT: Duration = Duration::from_secs(5);

pub(crate) async fn page(State(site): State<Site>, Path(account): Path<String>) -> Result<Page, Failure> {
    let account = params::address(&account)?;
    let signer = site.setl(Work::Read, move |engine, state| engine.signer(state, &account)).await?;
    signer.map_err(|_| {
        Failure::missing("That is not a lane", "Only users and instances of parallel templates send messages.")
    })?;
    let place = (account, site.proxy.ledger().account(&account)?.nonce);
    let view = site.surveys.view(&site.proxy, place, Instant::now() + MAX_WAIT).await;
    let view = view.ok_or_else(|| Failure::busy("The validators have not answered yet. Try again in a moment."))?;
    let lead = html! { "What the validators hold for the next nonce of " {address(&account)} };
    let parts = [heading_with(nothing(), text("Lane"), lead, live_button()), live("lane", card_of(&view))];
    Ok(Page::new(format!("Lane {}", short_address(&account)), "/pending", parts).live(Some(account)))
}

pub(crate) fn is_locked(view: &LaneView) -> bool {
    !matches!(view.outlook, Outlook::Free | Outlook::InProgress)
}

fn advice(view: &LaneView) -> Html {
    let recover = || html! { "The owner can run " {code("fastset recover")} };
    let (tone, title, words) = match &view.outlook {
        Outlook::Free => (Tone::Good, "Free", text("No validator has voted at this nonce, so the account can send.")),
        Outlook::InProgress => {
            (Tone::Info, "In progress", text("One message holds the nonce, and nothing is in its way."))
        }
        Outlook::Recoverable(None) => {
            (Tone::Waiting, "Locked, and recoverable", html! { {recover()} " to free the nonce for any message." })
        }
        Outlook::Recoverable(Some(id)) => {
            let words = html! { {recover()} " to finish " {message_link(id)} ", which may have a hidden certificate." };
            (Tone::Waiting, "Locked, and recoverable", words)
        }
        Outlook::NeedsValidators => {
            (Tone::Waiting, "Locked", text("No recovery can be shown safe until more validators answer."))
        }
        Outlook::Unrecoverable => {
            let words =
                "Two of these messages may each have a hidden certificate, so choosing either could spend twice.";
            (Tone::Bad, "Locked, and no safe recovery exists", text(words))
        }
    };
    note(tone, title, words)
}

fn rival(rival: &Rival) -> Row<'_> {
    let voters = rival.votes.iter().map(|cast| {
        join([
            address(&cast.vote.validator),
            maybe((cast.round > 0).then(|| text(format!(" in round {}", cast.round)))),
        ])
    });
    let details =
        maybe((!rival.votes.is_empty()).then(|| html! { <span>"voted for by " {join_with(", ", voters)}</span> }));
    let end = chip(Tone::Waiting, &counted(rival.votes.len(), "vote"));
    Row {
        id: &rival.id,
        tone: "waiting",
        icon: Icon::Clock,
        sentence: feed::excerpt(&rival.message.claims),
        details,
        end,
    }
}

pub(crate) fn card_of(view: &LaneView) -> Html {
    let silent = unless_empty(&view.silent, |silent| {
        let silent = join_with(", ", silent.iter().map(address));
        html! { <p class="muted small">"Silent, or at another nonce: " {silent}</p> }
    });
    let rivals = unless_empty(&view.rivals, |rivals| feed::rows(rivals.iter().map(rival)));
    let content = join([boxed("body", [advice(view), maybe(silent)]), maybe(rivals)]);
    card(&format!("Nonce {}, round {}", view.nonce, view.round), address(&view.account), content)
}
