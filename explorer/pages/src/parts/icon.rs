//! Icons, and the pictures by which addresses are told apart.

use std::fmt::Write;

use fastset_protocol::{Address, Digest};

use crate::html::{Html, html};

/// How many `hue` classes the style sheet has.
const HUES: u8 = 10;

#[derive(Clone, Copy)]
pub(crate) enum Icon {
    Logo,
    Search,
    Theme,
    Copy,
    Download,
    Shield,
    Payment,
    Call,
    Creation,
    Claim,
    Check,
    Clock,
    Cross,
}

pub(crate) fn icon(icon: Icon) -> Html {
    let outline = match icon {
        Icon::Logo => "M9 5.5h12M6 12h10M3 18.5h7",
        Icon::Search => "M4 11a7 7 0 1 0 14 0a7 7 0 1 0-14 0M16 16l5 5",
        Icon::Theme => "M3 12a9 9 0 1 0 18 0a9 9 0 1 0-18 0M12 3v18M12 9l5-4M12 14l8-6M12 19l9-7",
        Icon::Copy => "M9 9h11v11H9zM5 15H4V4h11v1",
        Icon::Download => "M12 4v11M7 11l5 5 5-5M5 20h14",
        Icon::Shield => "M12 3l8 3v6q0 6-8 9q-8-3-8-9V6zM9 12l2 2 4-4",
        Icon::Payment => "M4 12h16M14 6l6 6-6 6",
        Icon::Call => "M8 6l-6 6 6 6M16 6l6 6-6 6",
        Icon::Creation => "M12 5v14M5 12h14",
        Icon::Claim => "M6 21V4h13l-3 5 3 5H6",
        Icon::Check => "M5 13l4 4L19 7",
        Icon::Clock => "M3 12a9 9 0 1 0 18 0a9 9 0 1 0-18 0M12 7v5l3 2",
        Icon::Cross => "M6 6l12 12M18 6L6 18",
    };
    html! { <svg class="icon" viewBox="0 0 24 24" aria-hidden="true"><path d=outline /></svg> }
}

/// A mirrored five-by-five pattern from the address's hash. Its outline tells the kind of account.
pub(crate) fn identicon(address: &Address) -> Html {
    let hash = Digest::of(&address.to_bytes()).0;
    let mut cells = String::new();
    for (row, bits) in hash.iter().take(5).enumerate() {
        for column in (0..5).filter(|column: &u8| bits >> column.abs_diff(2) & 1 == 1) {
            write!(cells, "M{column} {row}h1v1h-1z").expect("a string takes any text");
        }
    }
    let class = format!("identicon {} hue{}", address.kind().as_str(), hash[5] % HUES);
    html! { <svg class=class viewBox="-1 -1 7 7" aria-hidden="true"><path d=cells /></svg> }
}
