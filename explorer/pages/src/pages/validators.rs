//! The validators' health, and the terms of the network that they run.

use axum::extract::State;
use fastset_index::Totals;
use fastset_protocol::{Fees, Network, Policy};
use fastset_proxy::Health;

use crate::{
    failure::Failure,
    format::{counted, duration, grouped},
    frame::Page,
    history,
    html::{Html, html, join, maybe, text},
    parts::{Column::*, *},
    site::Site,
};

/// A validator's height is as old as its last answer, so on a busy network a healthy one trails a little.
const MAX_HEALTHY_LAG: u64 = 10_000;
const SHARES_ARE_PARTIAL: &str = "The shares of votes count only the certificates that this gateway has seen.";

/// A validator as this gateway sees it.
struct Standing {
    health: Health,
    /// How many fewer messages it has than this gateway.
    lag: u64,
    /// How many certificates hold its vote.
    votes: u64,
}

impl Standing {
    fn chip(&self) -> Html {
        match self.health.reachable {
            true if self.lag > MAX_HEALTHY_LAG => chip(Tone::Waiting, "catching up"),
            true => chip(Tone::Good, "up"),
            false => chip(Tone::Bad, "unreachable"),
        }
    }

    fn lag(&self) -> Html {
        if self.lag == 0 { muted("none") } else { text(counted(self.lag, "message")) }
    }

    fn share(&self, totals: &Totals) -> Html {
        if totals.indexed == 0 { muted("–") } else { share(self.votes as f64, totals.indexed as f64) }
    }
}

fn standings(site: &Site, totals: &Totals) -> Vec<Standing> {
    // The follower's height is made of checked certificates, whereas a validator can claim any.
    let height = *site.proxy.height().borrow();
    let votes = totals.votes.iter().copied().chain(std::iter::repeat(0));
    let standing =
        |(health, votes): (Health, u64)| Standing { health, lag: height.saturating_sub(health.height), votes };
    site.proxy.validators().into_iter().zip(votes).map(standing).collect()
}

/// A warning, when messages cannot settle.
pub(super) fn alarm(site: &Site) -> Html {
    let (up, quorum) = (
        site.proxy.validators().iter().filter(|health| health.reachable).count(),
        site.proxy.network().committee().quorum(),
    );
    if site.proxy.is_halted() {
        let words =
            "Two messages were certified for one nonce, so more validators are faulty than the network tolerates.";
        return note(Tone::Bad, "This gateway has halted", text(words));
    }
    if site.proxy.joining().is_some() {
        return history::joining(site);
    }
    let words = format!("This gateway reaches {}, and a certificate takes {quorum}.", counted(up, "validator"));
    maybe((up < quorum).then(|| note(Tone::Bad, "Messages cannot settle now", text(words))))
}

/// The home page's short table.
pub(super) fn health(site: &Site, totals: &Totals) -> Html {
    let row = |standing: &Standing| {
        let who = html! { {address(&standing.health.address)} " " {standing.chip()} };
        [who, standing.lag(), standing.share(totals)]
    };
    table([Words("Validator"), Figure("Lag"), Figure("Share of votes")], standings(site, totals).iter().map(row))
}

pub(crate) async fn page(State(site): State<Site>) -> Result<Page, Failure> {
    let totals = site.index.totals().await?;
    let (standings, committee) = (standings(&site, &totals), site.proxy.network().committee());
    let up = standings.iter().filter(|standing| standing.health.reachable).count();
    let figures = stats([
        ("Reachable", text(format!("{up} of {}", committee.size()))),
        ("Votes in a certificate", text(grouped(committee.quorum()))),
        ("Faults tolerated", text(grouped(committee.faults()))),
        ("Certificates", text(grouped(totals.messages))),
    ]);
    let rows = standings.iter().map(|standing| {
        let Health { address: validator, height, latency_ms, .. } = &standing.health;
        let latency = latency_ms.map_or_else(|| muted("–"), |latency_ms| text(duration(latency_ms)));
        [address(validator), standing.chip(), text(grouped(height)), standing.lag(), latency, standing.share(&totals)]
    });
    let columns = [
        Words("Validator"),
        Words("State"),
        Figure("Settled"),
        Figure("Lag"),
        Figure("Time to vote"),
        Figure("Share of votes"),
    ];
    let about =
        "A certificate is made from the first votes to arrive, so even a healthy validator is not in every one.";
    let content = join([table(columns, rows), boxed("pager muted small", [text(about)])]);
    let parts = [
        heading("Validators", "The committee that genesis fixed, as this gateway sees it.", live_button()),
        maybe((totals.indexed < totals.messages).then(|| history::notice(&site, SHARES_ARE_PARTIAL))),
        live(
            "validators",
            join([alarm(&site), figures, card("Health", link("/checkpoints", "Checkpoints →"), content)]),
        ),
        terms(site.proxy.network()),
    ];
    Ok(Page::new("Validators", "/validators", parts).live(None))
}

fn terms(network: &Network) -> Html {
    let genesis = network.genesis();
    let policy = match genesis.policy {
        Policy::Proved => "Only code that is proved safe to run in parallel is admitted.",
        Policy::Any => "All well-typed code is admitted. A certified message that turns out invalid is skipped.",
    };
    let fees = match genesis.fees {
        Fees { base: 0, per_byte: 0, per_account: 0, .. } => text("None"),
        Fees { base, per_byte, per_account, recipient } => html! {
            {amount(base)} " a message, " {amount(per_byte)} " a byte and " {amount(per_account)}
            " an account created, paid to " {address(&recipient)}
        },
    };
    let rows = [
        ("Id", copyable(network.id())),
        ("Contracts", text(policy)),
        ("Fees", fees),
        ("Supply", amount(network.supply())),
    ];
    card("The network", link("/v1/genesis", "Genesis →"), facts(rows))
}
