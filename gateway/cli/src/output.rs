//! Standard output and standard error, written without ever panicking.
//!
//! A reader that has gone, as after `| head`, does not stop the command: a payment under way must still finish.

use std::{
    fmt::Arguments,
    io::{self, Write},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::bail;
use indicatif::{ProgressBar, ProgressStyle};

static FAILURE: OnceLock<io::Error> = OnceLock::new();
static KEEPS_STATUS: AtomicBool = AtomicBool::new(false);

/// As `println!`. Pass a stranger's text through `fastset_protocol::text::visible` first.
macro_rules! say {
    () => { say!("") };
    ($($format:tt)+) => { $crate::output::write(format_args!("{}\n", format_args!($($format)+))) };
}

/// As `eprintln!`.
macro_rules! note {
    ($($format:tt)+) => { $crate::output::write_note(format_args!($($format)+)) };
}

/// Writes to standard output, adding no line end.
pub fn write(text: Arguments) {
    if !is_closed()
        && let Err(error) = io::stdout().lock().write_fmt(text)
    {
        FAILURE.get_or_init(|| error);
    }
}

pub fn write_note(text: Arguments) {
    // There is nowhere left to report that standard error has failed.
    let _ = writeln!(io::stderr().lock(), "{text}");
}

/// A bar on standard error, shown on a terminal only.
pub fn progress_bar(what: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix:8} {wide_bar} {percent:>3}% {msg}");
    ProgressBar::new(length).with_prefix(what).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Whether output is being lost, so that a command which only prints may as well stop.
pub fn is_closed() -> bool {
    FAILURE.get().is_some()
}

/// From now on the exit status tells what became of a payment. Lost output must not turn that into "failed".
pub fn keep_status() {
    KEEPS_STATUS.store(true, Ordering::Relaxed);
}

/// Fails if output was lost for any reason but its reader leaving, such as a full disk.
pub fn finish() -> anyhow::Result<()> {
    let unflushed = io::stdout().flush().err();
    match FAILURE.get().or(unflushed.as_ref()) {
        Some(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
        Some(error) if KEEPS_STATUS.load(Ordering::Relaxed) => {
            note!("warning: cannot write to standard output: {error}")
        }
        Some(error) => bail!("cannot write to standard output: {error}"),
        None => {}
    }
    Ok(())
}
