//! Parts that sit within a line: addresses, ids, amounts, times and chips.

use std::fmt::Display;

use fastset_protocol::{Address, Digest};

use super::{Icon, icon, identicon};
use crate::{
    format::{self, grouped},
    html::{Html, html, join, maybe, quoted, shorten, text},
};

const MAX_NAME_CHARS: usize = 32;
/// 2^256 has 78 digits, and 25 commas.
const MAX_AMOUNT_CHARS: usize = 104;
/// A longer amount needs a wider place.
const LONG_AMOUNT_CHARS: usize = 13;

/// The colour of a state.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tone {
    Good,
    Waiting,
    Bad,
    Info,
    Plain,
}

impl Tone {
    pub(crate) fn class(self) -> &'static str {
        ["good", "waiting", "bad", "info", "plain"][self as usize]
    }
}

pub(crate) fn chip(tone: Tone, label: &str) -> Html {
    html! { <span class=format!("chip {}", tone.class())>{text(label)}</span> }
}

pub(crate) fn link(target: &str, label: &str) -> Html {
    html! { <a href=target>{text(label)}</a> }
}

pub(crate) fn muted(words: impl AsRef<str>) -> Html {
    html! { <span class="muted">{text(words)}</span> }
}

pub(crate) fn code(words: impl AsRef<str>) -> Html {
    html! { <code>{text(words)}</code> }
}

/// One of SETL's diagnostics as a sentence, with what it puts in backticks as code.
pub(crate) fn diagnostic(words: &str) -> Html {
    let mut sentence = format!("{}.", words.trim_end_matches('.'));
    sentence.get_mut(..1).into_iter().for_each(str::make_ascii_uppercase);
    join(sentence.split('`').enumerate().map(|(place, piece)| if place % 2 == 1 { code(piece) } else { text(piece) }))
}

pub(crate) fn account_path(address: &Address) -> String {
    format!("/accounts/{address}")
}

pub(crate) fn lane_path(account: &Address) -> String {
    format!("/accounts/{account}/lane")
}

pub(crate) fn message_path(id: &Digest) -> String {
    format!("/messages/{id}")
}

/// The start of an address, and its checksum.
pub(crate) fn short_address(address: &Address) -> String {
    let whole = address.to_string();
    format!("{}…{}", &whole[..8], &whole[whole.len() - 6..])
}

pub(crate) fn short_id(id: &Digest) -> String {
    format!("{}…", &id.to_string()[..10])
}

/// A link to an account. Anyone may take any name, so this is the only way to show one, and it shows the address too.
pub(crate) fn named_address(address: &Address, name: Option<&str>) -> Html {
    let name = name.map(|name| html! { <span class="name">{quoted(name, MAX_NAME_CHARS)}</span> " " });
    let (picture, short) = (identicon(address), short_address(address));
    let label = match name {
        Some(name) => html! { {picture} {name} <span class="mono">{short}</span> },
        None => html! { <span class="tag">{picture} <span class="mono">{short}</span></span> },
    };
    html! { <a class="address" href=account_path(address) title=address.to_string()>{label}</a> }
}

pub(crate) fn address(address: &Address) -> Html {
    named_address(address, None)
}

pub(crate) fn message_link(id: &Digest) -> Html {
    html! { <a class="id mono" href=message_path(id) title=id.to_string()>{short_id(id)}</a> }
}

/// An id or an address in full, with a button that copies it.
pub(crate) fn copyable(value: impl Display) -> Html {
    let value = value.to_string();
    html! {
        <span class="mono">{value.as_str()}</span>
        <button type="button" class="copy with-scripts" data-copy=value.as_str() aria-label="Copy">
            {icon(Icon::Copy)}
        </button>
    }
}

pub(crate) fn amount(number: impl Display) -> Html {
    let digits = shorten(&grouped(number), MAX_AMOUNT_CHARS);
    let class = if digits.len() > LONG_AMOUNT_CHARS { "amount long" } else { "amount" };
    html! { <span class=class>{digits}</span> }
}

/// What an account gained or lost.
pub(crate) fn change(gained: u128, lost: u128) -> Html {
    match gained.abs_diff(lost) {
        0 => muted("0"),
        net if gained > lost => html! { <span class="amount toned good">{format!("+{}", grouped(net))}</span> },
        net => html! { <span class="amount">{format!("−{}", grouped(net))}</span> },
    }
}

/// A time as its distance from now, which a script keeps current.
pub(crate) fn ago(time_ms: u64) -> Html {
    let now_ms = format::now_ms();
    let age_ms = (i128::from(now_ms) - i128::from(time_ms)).to_string();
    let words = format::relative(time_ms, now_ms);
    html! { <time datetime=format::iso(time_ms) title=format::full_time(time_ms) data-age=age_ms>{words}</time> }
}

/// A time in full, and its distance from now.
pub(crate) fn moment(time_ms: u64) -> Html {
    html! { {format::full_time(time_ms)} <span class="muted">" · " {ago(time_ms)}</span> }
}

/// A mark for each of `of` signatures, of which `have` are filled.
pub(crate) fn pips(have: usize, of: usize, noun: &str) -> Html {
    const MAX_PIPS: usize = 10;
    let words = format!("{have} of {}", format::counted(of, noun));
    if of > MAX_PIPS {
        return html! { <span title=words>{format!("{have}/{of}")}</span> };
    }
    let marks = join((0..of).map(|place| html! { <i class={if place < have { "on" } else { "off" }}></i> }));
    html! { <span class="pips" role="img" aria-label=words.as_str() title=words.as_str()>{marks}</span> }
}

/// A part of a whole, as a bar and a percentage.
pub(crate) fn share(part: f64, whole: f64) -> Html {
    let percent = (whole > 0.0).then(|| (100.0 * part / whole).clamp(0.0, 100.0)).filter(|percent| percent.is_finite());
    maybe(percent.map(|percent| {
        html! {
            <span class="share">
                <svg aria-hidden="true"><rect width=format!("{percent:.1}%") height="6" /></svg>
                <span>{format!("{percent:.1}%")}</span>
            </span>
        }
    }))
}
