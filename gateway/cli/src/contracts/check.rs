//! `fastset check`: the independence checker's verdict on each template, and the race where there is one.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use fastset_protocol::text::visible;
use fastset_scenario::{Budget, Report, check_file};
use serde::Serialize;

use crate::files;

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if all is proved, 1 if something is not, 2 if a file cannot be checked.")]
pub struct Args {
    /// Files of templates, or `-` for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print one JSON array, with an object for each file
    #[arg(long)]
    json: bool,
    /// Exit with 1 on a warning too
    #[arg(long)]
    deny_warnings: bool,
    /// How hard to search each template for a race, in millions of units of work [default: 400]
    #[arg(long, value_name = "MILLIONS", value_parser = clap::value_parser!(u32).range(1..=20_000))]
    budget: Option<u32>,
}

#[derive(Serialize)]
struct Checked {
    file: String,
    templates: Vec<Report>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Fault>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Fault {
    Setl(fastset_setl::Error),
    File { message: String },
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let budget = args.budget.map_or(Budget::DEFAULT, Budget::of);
    let (mut all, mut status) = (Vec::new(), 0);
    for path in &args.files {
        let file = if path == "-" { "standard input".to_owned() } else { path.display().to_string() };
        let checked = match check(path, &file, budget) {
            Ok(templates) => Checked { file, templates, error: None },
            Err(fault) => Checked { file, templates: Vec::new(), error: Some(fault) },
        };
        let fails = |report: &Report| !report.proved || (args.deny_warnings && !report.warnings.is_empty());
        status = status.max(if checked.error.is_some() { 2 } else { u8::from(checked.templates.iter().any(fails)) });
        if args.json { all.push(checked) } else { print(&checked) }
    }
    if args.json {
        say!("{}", serde_json::to_string_pretty(&all)?);
    }
    Ok(status.into())
}

fn check(path: &Path, name: &str, budget: Budget) -> Result<Vec<Report>, Fault> {
    if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("scenario")) {
        return Err(Fault::File { message: format!("{name} is a scenario: give it to `fastset run`") });
    }
    let text = files::read_text(path, MAX_FILE_BYTES).map_err(|error| Fault::File { message: format!("{error:#}") })?;
    match check_file(&text, budget).map_err(Fault::Setl)? {
        reports if reports.is_empty() => Err(Fault::File { message: format!("{name} holds no template") }),
        reports => Ok(reports),
    }
}

fn print(checked: &Checked) {
    checked.templates.iter().for_each(|report| say!("{}", report.render(&checked.file)));
    match &checked.error {
        Some(Fault::Setl(error)) => note!("{}", error.render(&checked.file)),
        Some(Fault::File { message }) => note!("error: {}", visible(message)),
        None => {}
    }
}
