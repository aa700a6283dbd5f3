//! A message's way through the protocol's seven steps, with who signed at each.

use fastset_protocol::{Address, Vote};
use fastset_setl::Requirement;

use crate::{
    format::counted,
    html::{Html, html, join, maybe, quoted, text},
    parts::*,
    record::{Record, Status},
    site::Site,
};

const NAMES: [&str; 7] = ["Claim", "Verify", "Validate", "Sign", "Confirm", "Presettle", "Settle"];
/// A `verify` may name thousands, and a message may have many. The API's receipt lists them all.
const MAX_AWAITED_SHOWN: usize = 40;
const MAX_REQUIREMENTS_SHOWN: usize = 5;
const MAX_REFUSAL_CHARS: usize = 300;

pub(super) fn card_of(site: &Site, record: &Record) -> Html {
    let done = match record.status {
        Status::AwaitingVerifiers | Status::Expired => 1,
        Status::Superseded if !record.missing.is_empty() => 1,
        Status::Pending if record.refusals.is_empty() && !record.votes.is_empty() => 3,
        Status::Pending | Status::Stalled | Status::Superseded => 2,
        Status::Certified | Status::Skipped => 6,
        Status::Settled => 7,
    };
    let quorum = site.proxy.network().committee().quorum();
    let contents = [claim(record), verify(record), validate(record, done), sign(site, record), confirm(record, quorum)];
    let contents = contents.into_iter().chain([presettle(record), settle(record)]);
    let steps = join(NAMES.into_iter().zip(contents).enumerate().map(|(step, (name, content))| {
        let (tone, state) = match step.cmp(&done) {
            std::cmp::Ordering::Less => (Tone::Good, ": done"),
            std::cmp::Ordering::Equal => (record.status.look().1, ": it is here"),
            std::cmp::Ordering::Greater => (Tone::Plain, ": not reached"),
        };
        html! { <li class=tone.class()><h3>{name}<span class="unseen">{state}</span></h3>{content}</li> }
    }));
    card("The seven steps", text(format!("{done} of 7 done")), html! { <ol class="steps">{steps}</ol> })
}

fn say(words: impl AsRef<str>) -> Html {
    paragraph(text(words))
}

/// A signer, whose row unfolds to show what they signed.
fn signed(signer: &Address, label: &str, particulars: String) -> Html {
    html! {
        {address(signer)}
        <details class="signature"><summary>{label}</summary><code>{particulars}</code></details>
    }
}

fn claim(record: &Record) -> Html {
    let account = &record.message.account;
    match record.signature {
        Some(signature) => {
            join([say("The sender signed it."), list("signers", [signed(account, "signature", signature.to_string())])])
        }
        // With the signature, a co-signer could revive a message that its sender has replaced, and lock the lane.
        None => say("The sender signed it. That signature is withheld until there is a certificate."),
    }
}

fn requirement(record: &Record, unmet: &Requirement) -> Html {
    let is_awaited = |signer: &&Address| record.awaited.binary_search(signer).is_ok();
    let awaited = unmet.signers.iter().filter(is_awaited).take(MAX_AWAITED_SHOWN);
    let (needed, eligible) = (counted(unmet.quorum, "signature"), counted(unmet.signers.len(), "key"));
    let words = format!("It takes {needed} from {eligible}, and has {}.", unmet.signed);
    join([
        say(words),
        list("signers", awaited.map(|signer| join([address(signer), chip(Tone::Waiting, "not signed")]))),
    ])
}

fn verify(record: &Record) -> Html {
    let was_forwarded_here = record.entry.as_ref().is_none_or(|entry| entry.received_at_ms.is_some());
    let words = match record.verifiers.len() {
        _ if !record.missing.is_empty() => {
            join(record.missing.iter().take(MAX_REQUIREMENTS_SHOWN).map(|unmet| requirement(record, unmet)))
        }
        0 if was_forwarded_here => say("It needed no other signature."),
        0 => say("It was certified elsewhere, and a certificate does not carry verifiers’ signatures."),
        count => say(format!("{} approved it.", counted(count, "verifier"))),
    };
    let verifiers = record.verifiers.iter();
    let rows = verifiers.map(|verifier| signed(&verifier.address, "signature", verifier.signature.to_string()));
    join([words, maybe((!record.verifiers.is_empty()).then(|| list("signers", rows)))])
}

fn validate(record: &Record, steps_done: usize) -> Html {
    let refusals = record.refusals.iter().map(|(validator, why)| {
        let why = quoted(&why.detail, MAX_REFUSAL_CHARS);
        html! { {address(validator)} {chip(Tone::Bad, "refuses")} <p class="refusal">{why}</p> }
    });
    let words = match steps_done > 2 {
        true => "Validators found its signatures, nonce and claims in order.",
        false => "Validators check its signatures, nonce and claims.",
    };
    join([say(words), maybe((!record.refusals.is_empty()).then(|| list("signers", refusals)))])
}

fn particulars(record: &Record, vote: &Vote) -> String {
    let root = vote.signed_root(&record.id, record.round).map(|signed| format!("\nroot {}", signed.root));
    let place = format!("leaf {} of {}, at height {}", u64::from(vote.index) + 1, vote.size, vote.height);
    format!("{}{}\n{place}", vote.signature, root.unwrap_or_default())
}

fn sign(site: &Site, record: &Record) -> Html {
    if record.votes.is_empty() {
        return say("Each validator that agrees signs a vote.");
    }
    let validators = site.proxy.network().committee().validators();
    let absent = if record.status.is_certified() { "not needed" } else { "no vote yet" };
    let rows = validators.iter().map(|validator| match record.votes.iter().find(|vote| vote.validator == *validator) {
        Some(vote) => signed(validator, "vote", particulars(record, vote)),
        None => html! { {address(validator)} <span class="muted small">{absent}</span> },
    });
    join([
        say(format!("{} of {} voted for it.", record.votes.len(), counted(validators.len(), "validator"))),
        list("signers", rows),
    ])
}

fn confirm(record: &Record, quorum: usize) -> Html {
    match record.status.is_certified() {
        true => say(format!("A quorum of {quorum} made a certificate. From then on it was final.")),
        false => say(format!("A quorum of {quorum} makes a certificate, which is final.")),
    }
}

fn presettle(record: &Record) -> Html {
    match record.status.is_certified() {
        true => say("The certificate was checked, and queued for its turn."),
        false => say("The certificate is checked, and queued for its turn."),
    }
}

fn settle(record: &Record) -> Html {
    match &record.entry {
        Some(entry) if entry.skipped => say("It was no longer valid, and was passed over."),
        Some(entry) => paragraph(html! { "Its effects were applied " {ago(entry.settled_at_ms)} "." }),
        None => say("Its effects are applied."),
    }
}
