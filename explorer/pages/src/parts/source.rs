//! SETL text and values: coloured, with their addresses as links, and cut short when they are long.

use std::fmt::{self, Display, Write};

use fastset_protocol::Address;
use fastset_setl::{Highlight, Label, Value, highlight};

use super::{account_path, address, amount, boxed, heading_with, link, muted, paragraph};
use crate::{
    format::grouped,
    frame::Page,
    html::{Html, head, html, join, maybe, nothing, text},
};

const MAX_LISTING_CHARS: usize = 12_000;
const MAX_LISTING_LINES: usize = 300;
/// How much of a value is shown at once: enough for a set of five addresses.
const MAX_VALUE_CHARS: usize = 330;
/// How much of a value can be unfolded in place.
const MAX_UNFOLDED_CHARS: usize = 4096;

/// The start of what `whole` displays as, without the cost of formatting the rest, and whether there was more.
pub(crate) fn start_of(whole: &dyn Display, max_chars: usize) -> (String, bool) {
    struct Start(String, usize);
    impl Write for Start {
        fn write_str(&mut self, more: &str) -> fmt::Result {
            let (fits, is_cut) = head(more, self.1);
            self.0.push_str(fits);
            self.1 -= fits.chars().count();
            if is_cut { Err(fmt::Error) } else { Ok(()) }
        }
    }
    let mut start = Start(String::new(), max_chars);
    let is_cut = write!(start, "{whole}").is_err();
    (start.0, is_cut)
}

fn token(piece: &str, kind: Highlight, show_address: fn(&Address) -> Html) -> Html {
    let class = match kind {
        Highlight::Address => return piece.parse().map_or_else(|_| text(piece), |found| show_address(&found)),
        Highlight::Comment => "t-comment",
        Highlight::Keyword => "t-keyword",
        Highlight::Builtin => "t-builtin",
        Highlight::Type => "t-type",
        Highlight::Number => "t-number",
        Highlight::String => "t-string",
        _ => return text(piece),
    };
    // Isolated, so that right-to-left letters in a string cannot reorder the code round it.
    html! { <bdi class=class dir="ltr">{text(piece)}</bdi> }
}

/// The text with numbered lines, some of them marked. Addresses are whole, as this is what was signed.
pub(crate) fn listing(source: &str, marked_lines: &[usize]) -> Html {
    let mut lines = vec![Vec::new()];
    let source = source.trim_end_matches([' ', '\n', '\r']).replace("\r\n", "\n");
    for (span, kind) in highlight(&source) {
        for (place, piece) in source[span].split('\n').enumerate() {
            if place > 0 {
                lines.push(Vec::new());
            }
            let shown = token(piece, kind, |found| link(&account_path(found), &found.to_string()));
            lines.last_mut().expect("there is always a line").push(shown);
        }
    }
    let lines = join(lines.into_iter().zip(1..).map(|(tokens, number)| {
        let class = if marked_lines.contains(&number) { "line marked" } else { "line" };
        html! { <span class=class>{join(tokens)}</span> }
    }));
    html! { <pre class="source">{lines}</pre> }
}

/// A stranger's text as a [`listing`]. If it is long, its start, and a link to `whole`.
pub(crate) fn bounded_listing(source: &str, marked_lines: &[usize], whole: &str) -> Html {
    let start = head(source, MAX_LISTING_CHARS).0;
    let start = start.match_indices('\n').nth(MAX_LISTING_LINES - 1).map_or(start, |(end, _)| &start[..end]);
    let rest = (start.len() < source.len()).then(|| {
        let words = muted(format!("This is the first {} of {} bytes. ", grouped(start.len()), grouped(source.len())));
        boxed("pager", [paragraph(join([words, link(whole, "See all")]))])
    });
    join([listing(start, marked_lines), maybe(rest)])
}

/// The page that a "See all" link leads to. It is not coloured, which would multiply its size.
pub(crate) fn whole_text(title: &str, lead: Html, whole: &str) -> Page {
    let heading = heading_with(nothing(), text(title), lead, nothing());
    Page::new(title, "", [heading, html! { <pre class="card command">{text(whole)}</pre> }])
}

/// A little SETL within a line, with short addresses.
pub(crate) fn snippet(setl: &dyn Display, max_chars: usize) -> Html {
    let (mut start, is_cut) = start_of(setl, max_chars);
    // Half an address would read as a name.
    if let Some(half) = start.rfind("fs1").filter(|half| is_cut && start.len() - half < 62) {
        start.truncate(half);
    }
    let tokens = join(highlight(&start).into_iter().map(|(span, kind)| token(&start[span], kind, address)));
    html! { <code>{tokens} {is_cut.then_some("…")}</code> }
}

/// SETL that may be long: its start, with the rest folded under it, or if that is huge, at `whole`.
pub(crate) fn expandable(setl: &dyn Display, whole: Option<&str>) -> Html {
    let (all, is_huge) = start_of(setl, MAX_UNFOLDED_CHARS);
    let start = snippet(&all, MAX_VALUE_CHARS);
    match whole.filter(|_| is_huge) {
        Some(whole) => html! { {start} " " {link(whole, "See all")} },
        None if !head(&all, MAX_VALUE_CHARS).1 => start,
        None => {
            let all = html! { <code>{text(all)} {is_huge.then_some("…")}</code> };
            html! { {start} <details class="rest"><summary>"Show more"</summary><div>{all}</div></details> }
        }
    }
}

pub(crate) fn value(value: &Value, whole: Option<&str>) -> Html {
    match (value, value.as_int().and_then(|number| number.to_i128())) {
        (Value::Address(account), _) => address(account),
        (_, Some(number)) => amount(number),
        _ => expandable(value, whole),
    }
}

/// The places that a diagnostic points at, each with its line of text.
pub(crate) fn excerpts(labels: &[Label]) -> Html {
    join(labels.iter().map(|label| {
        let [before, marked, after] = label.excerpt.each_ref().map(text);
        let within = if label.origin.is_some() { " of the contract" } else { "" };
        let caption = format!("Line {}{within}: {}", label.line, label.note);
        html! {
            <p class="small">{text(caption.trim_end_matches([':', ' ']))}</p>
            <pre class="excerpt">{before}<mark>{marked}</mark>{after}</pre>
        }
    }))
}

/// Values with commas between them.
pub(crate) struct Commas<'a>(pub(crate) &'a [Value]);

impl Display for Commas<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut values = self.0.iter().enumerate();
        values.try_for_each(|(place, value)| write!(f, "{}{value}", if place == 0 { "" } else { ", " }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::html::document;

    #[test]
    fn a_long_value_is_cut_short_and_the_rest_can_be_reached() {
        let shown = |length: usize| document(value(&"é".repeat(length).as_str().into(), Some("/all")));
        assert!(!shown(50).contains('…'));
        assert!(shown(1000).contains('…') && shown(1000).contains(&"é".repeat(1000)));
        assert!(shown(50_000).len() < 1000 && shown(50_000).contains(r#"href="/all""#));
    }

    #[test]
    fn a_listing_says_when_it_is_not_whole() {
        assert!(!document(bounded_listing("a;\r\nb", &[], "/all")).contains("/all"));
        let padded = format!("claim(1);{}transfer(a, 1)", "\n".repeat(5000));
        assert!(document(bounded_listing(&padded, &[], "/all")).contains("/all"));
    }
}
