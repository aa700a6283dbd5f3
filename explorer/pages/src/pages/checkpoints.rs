//! The recent checkpoints, and the offer to check an account's balances against the latest.

use axum::extract::State;
use fastset_protocol::{Address, Checkpoint, Policy};

use crate::{
    format::{full_time, grouped},
    frame::Page,
    html::{Html, html, join, nothing, text},
    parts::{Column::*, *},
    site::Site,
};

pub(crate) async fn page(State(site): State<Site>) -> Page {
    let checkpoints = site.proxy.checkpoints();
    let content = match checkpoints.first() {
        Some(latest) => join([figures(latest), recent(&site, &checkpoints)]),
        None => card("Recent checkpoints", nothing(), none(&site)),
    };
    let lead = "States that a quorum of validators has signed. A proof shows what one of them held.";
    let parts = [heading("Checkpoints", lead, live_button()), live("checkpoints", content)];
    Page::new("Checkpoints", "/validators", parts).live(None)
}

fn none(site: &Site) -> Html {
    match site.proxy.network().genesis().policy {
        Policy::Any => empty("This network has no checkpoints", text("It admits unproved code, so states may differ.")),
        Policy::Proved => {
            empty("No checkpoint yet", text("Validators make them only if their operators set a period."))
        }
    }
}

fn figures(latest: &Checkpoint) -> Html {
    stats([
        ("Latest", ago(latest.time)),
        ("Messages settled", text(grouped(latest.height))),
        ("Rows of state", text(grouped(latest.rows))),
    ])
}

fn recent(site: &Site, checkpoints: &[Checkpoint]) -> Html {
    let validators = site.proxy.network().committee().size();
    let rows = checkpoints.iter().map(|checkpoint| {
        let root = html! { <span class="mono" title=checkpoint.root.to_string()>{short_id(&checkpoint.root)}</span> };
        [
            text(full_time(checkpoint.time)),
            root,
            pips(checkpoint.signatures.len(), validators, "validator"),
            text(grouped(checkpoint.height)),
            text(grouped(checkpoint.rows)),
        ]
    });
    let columns = [Words("Time"), Words("Root"), Words("Signed by"), Figure("Messages"), Figure("Rows")];
    let about = "A checkpoint needs only a quorum’s signatures. An account’s page checks its balances against one.";
    let content = join([table(columns, rows), boxed("pager muted small", [text(about)])]);
    card("Recent checkpoints", link("/v1/checkpoints", "As JSON →"), content)
}

/// The part of an account's page that checks its balances in the browser, if there is a checkpoint to check them by.
pub(super) fn balance_check(site: &Site, account: &Address) -> Html {
    if site.proxy.checkpoints().is_empty() {
        return nothing();
    }
    html! {
        <section class="card proof with-scripts" aria-label="Proof of its balances">
            <div class="row">
                <p class="muted">
                    "These figures are the gateway’s word. A " {link("/checkpoints", "checkpoint")}
                    " proves what the account held when the validators signed it."
                </p>
                <button type="button" id="check-balances" data-account=account.to_string()>
                    {icon(Icon::Shield)} "Check balances in this browser"
                </button>
            </div>
            {outcome(Some("balances-outcome"))}
        </section>
    }
}
