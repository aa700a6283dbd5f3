//! Logs and the final error, both on standard error.

use std::io::{self, IsTerminal};

use anyhow::Context;
use clap::ValueEnum;
use fastset_models::hide_credentials;
use fastset_protocol::text::visible;
use tracing_subscriber::{EnvFilter, filter::filter_fn, layer::SubscriberExt, util::SubscriberInitExt};

/// Our own crates' news, and only the libraries' warnings.
const DEFAULT_FILTER: &str = "warn,fastset=info";

#[derive(clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Logging")]
pub struct Args {
    /// What to log: a level such as debug, or levels by module such as warn,fastset_proxy=debug
    #[arg(long, global = true, env = "FASTSET_LOG", value_name = "FILTER", default_value = DEFAULT_FILTER)]
    log: String,
    /// The form of the log on standard error
    #[arg(long, global = true, env = "FASTSET_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn start(args: &Args) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(&args.log).with_context(|| format!("{:?} is not a log filter", args.log))?;
    // The subscriber reports its own failures with `eprintln!`, which panics when standard error is closed.
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr).log_internal_errors(false);
    let colours = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    match args.log_format {
        Format::Text => log.with_ansi(colours).finish().with(filter_fn(is_safe)).init(),
        Format::Json => log.json().flatten_event(true).finish().with(filter_fn(is_safe)).init(),
    }
    Ok(())
}

/// sqlx would log a line of `.pgpass` that it cannot read, password and all.
fn is_safe(event: &tracing::Metadata) -> bool {
    !(event.target().ends_with("::pgpass") && event.fields().field("line").is_some())
}

/// Prints the error that ends the process, with its causes.
pub fn report(args: &Args, error: &anyhow::Error) {
    let causes = distinct_causes(error);
    match args.log_format {
        Format::Json if tracing::enabled!(tracing::Level::ERROR) => tracing::error!("{}", causes.join(": ")),
        _ => note!("error: {}", visible(&causes.join("\n  because: "))),
    }
}

/// Many errors both quote their cause and give it as their source. It is shown once, and with no credentials.
fn distinct_causes(error: &anyhow::Error) -> Vec<String> {
    let mut causes: Vec<String> = error.chain().map(|cause| hide_credentials(cause.to_string().trim_end())).collect();
    causes.dedup_by(|cause, effect| effect.ends_with(cause.as_str()));
    causes
}
