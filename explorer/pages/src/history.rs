//! Saying where this gateway's history starts, wherever a page would otherwise look complete.

use fastset_protocol::{Address, Digest};
use fastset_proxy::Joining;

use crate::{
    failure::Failure,
    format::{full_time, grouped},
    html::{Html, maybe, text},
    parts::{Tone, live, note},
    site::Site,
};

/// When the lists of messages start, unless that is at genesis. Ask after reading a list, as the start may move.
pub(crate) fn start_ms(site: &Site) -> Option<u64> {
    Some(site.index.history_start()).filter(|start| !start.is_whole()).map(|start| start.time_ms)
}

/// A note for the top of a page. `consequence` says what that page lacks.
pub(crate) fn notice(site: &Site, consequence: &str) -> Html {
    maybe(start_ms(site).map(|time_ms| {
        let title = format!("History on this gateway starts at {}", full_time(time_ms));
        live("history-start", note(Tone::Info, &title, text(consequence)))
    }))
}

/// A note while the gateway's state is not yet the network's.
pub(crate) fn joining(site: &Site) -> Html {
    let stale = "Until it has finished, these pages show an older state.";
    maybe(site.proxy.joining().map(|joining| match joining {
        Joining::Stranded => {
            let words = "It is an archive, and the validators have pruned messages that it lacks. These pages show an \
                         older state until its operator restores it from another archive.";
            note(Tone::Bad, "This gateway cannot catch up", text(words))
        }
        Joining::Fetching { fetched_rows, rows, .. } => {
            let words = format!("It has {} of a snapshot’s {} rows. {stale}", grouped(fetched_rows), grouped(rows));
            note(Tone::Waiting, "This gateway is joining the network", text(words))
        }
        _ => {
            note(Tone::Waiting, "This gateway is joining the network", text(format!("It installs a snapshot. {stale}")))
        }
    }))
}

/// When the follower's log starts, unless that is at genesis. A message that it lacks may have settled before then.
pub(crate) fn log_start_ms(site: &Site) -> Result<Option<u64>, Failure> {
    let start = site.proxy.ledger().log_start()?;
    Ok((start.position > 0).then_some(start.time_ms))
}

/// The id of the message that settled for a nonce, if that is known.
pub(crate) fn holder(site: &Site, lane: &Address, nonce: u64) -> Result<Option<Digest>, Failure> {
    let ledger = site.proxy.ledger();
    if let Some(position) = ledger.position_at(lane, nonce)? {
        return Ok(ledger.entry(position)?.map(|entry| entry.id));
    }
    let is_last = ledger.account(lane)?.nonce.checked_sub(1) == Some(nonce);
    Ok(if is_last { ledger.last_id(lane)? } else { None })
}
