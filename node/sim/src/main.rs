//! Runs a range of seeds, or replays one.

use std::{
    io::{self, Write},
    ops::Range,
    process::ExitCode,
};

use clap::Parser;
use fastset_sim::{Coverage, Options};

/// Simulates a FastSet network under faults. The exit status is 1 if a seed breaks a rule.
#[derive(Parser)]
struct Args {
    /// One seed, or a range such as 0..10000, which leaves out its end.
    #[arg(value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// Run the rest of the range after a seed fails.
    #[arg(long)]
    keep_going: bool,
    /// Leave out the seeds that make no checkpoints.
    #[arg(long)]
    only_checkpoints: bool,
    #[command(flatten)]
    options: Options,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.parse::<u64>().map_err(|error| format!("`{text}` is not a seed: {error}"));
    let seeds = match text.split_once("..") {
        Some((from, to)) => number(from)?..number(to)?,
        None => number(text).map(|seed| seed..seed.saturating_add(1))?,
    };
    if seeds.is_empty() { Err("the range holds no seed".into()) } else { Ok(seeds) }
}

/// Says whether every seed passed.
fn simulate(Args { seeds, keep_going, only_checkpoints, options }: Args, out: &mut impl Write) -> io::Result<bool> {
    let (mut coverage, mut passed, mut failed) = (Coverage::default(), 0, 0);
    let seeds = seeds.filter(|&seed| !only_checkpoints || fastset_sim::makes_checkpoints(seed, &options));
    for run in seeds.map(|seed| fastset_sim::run(seed, &options)) {
        run.trace.iter().try_for_each(|line| writeln!(out, "{line}"))?;
        coverage.add(&run.coverage);
        if run.breach.is_none() {
            passed += 1;
            continue;
        }
        failed += 1;
        writeln!(out, "{run}")?;
        if !keep_going {
            return Ok(false);
        }
    }
    writeln!(out, "{coverage}{passed} passed, {failed} failed")?;
    Ok(failed == 0)
}

fn main() -> ExitCode {
    match simulate(Args::parse(), &mut io::stdout().lock()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            if error.kind() != io::ErrorKind::BrokenPipe {
                eprintln!("the report cannot be written: {error}");
            }
            ExitCode::from(2)
        }
    }
}
