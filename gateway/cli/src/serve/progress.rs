//! A progress bar for a server that fetches a snapshot. It shows on a terminal only; the log tells the same.

use std::{io::IsTerminal, time::Duration};

use fastset_validator::Joining;
use indicatif::{ProgressBar, ProgressStyle};
use tokio_util::task::AbortOnDropHandle;

const REDRAW: Duration = Duration::from_millis(100);
const TEMPLATE: &str = "{prefix} {wide_bar} {human_pos} of {human_len} rows, {eta} left";

/// Shows how far `joining` has got whenever it is under way, until the result is dropped.
pub fn show_joining(joining: impl Fn() -> Option<Joining> + Send + 'static) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        let mut shown: Option<ProgressBar> = None;
        while std::io::stderr().is_terminal() {
            if let Some(Joining::Fetching { fetched_rows, rows, .. }) = joining() {
                let bar = shown.get_or_insert_with(new_bar);
                bar.set_length(rows);
                bar.set_position(fetched_rows);
            } else if let Some(bar) = shown.take() {
                bar.finish_and_clear();
            }
            tokio::time::sleep(REDRAW).await;
        }
    }))
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::no_length().with_prefix("fetching a snapshot").with_style(style)
}
