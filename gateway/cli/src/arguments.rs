//! Reading the command line without echoing a secret that was given on it or in the environment.

use std::process::exit;

use clap::{Command, CommandFactory, FromArgMatches};
use fastset_models::hide_credentials;

use crate::Cli;

/// Parses the command line, or else prints the help or the mistake and exits.
pub fn parse() -> Cli {
    let mut command = hide_environment(Cli::command());
    let matches = command.try_get_matches_from_mut(std::env::args_os());
    let parsed =
        matches.and_then(|matches| Cli::from_arg_matches(&matches).map_err(|error| error.format(&mut command)));
    parsed.unwrap_or_else(|error| {
        let text = error.render().to_string();
        let safe = hide_credentials(&text);
        if error.use_stderr() && safe != text {
            note!("{}", safe.trim_end());
            exit(error.exit_code());
        }
        error.exit()
    })
}

/// `--help` would show the value of each variable that is set.
fn hide_environment(command: Command) -> Command {
    command.mut_args(|argument| argument.hide_env_values(true)).mut_subcommands(hide_environment)
}
