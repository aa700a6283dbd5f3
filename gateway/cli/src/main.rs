//! The `fastset` binary: the servers, the operator's tools and the wallet.

// `println!` panics when its reader has gone. `say!` and `note!` do not.
#![deny(clippy::print_stdout, clippy::print_stderr)]

#[macro_use]
mod output;

mod arguments;
mod bench;
mod contracts;
mod files;
mod logging;
mod manual;
mod operate;
mod serve;
mod wallet;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// FastSet: a network that settles claims in parallel, without consensus.
#[derive(Parser)]
#[command(name = "fastset", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Args,
}

#[allow(clippy::large_enum_variant, reason = "there is only ever one")]
#[derive(Subcommand)]
enum Command {
    /// Run a development network: validators, gateway, explorer and faucet in one process
    Dev(serve::dev::Args),
    /// Test contracts with scenarios, in memory or on a gateway
    Run(contracts::run::Args),
    /// Prove templates safe to run in parallel, or show their race
    Check(contracts::check::Args),
    /// List the example contracts, or write them to a folder
    Examples(contracts::examples::Args),
    /// Write the genesis, keys and configuration of a network of separate processes
    Init(operate::init::Args),
    /// Assemble a genesis file from the validators' public addresses
    Genesis(operate::genesis::Args),
    #[command(flatten)]
    Wallet(wallet::Command),
    /// Run one validator
    Validator(serve::validator::Args),
    /// Run a gateway: the REST API and the explorer, in front of validators
    Gateway(serve::gateway::Args),
    /// Check that the validators hold the same state, and that the supply is whole
    Audit(operate::audit::Args),
    /// Look into a stopped node's data folder
    #[command(subcommand)]
    Store(operate::store::Command),
    /// Print a completion script for a shell
    Completions(manual::CompletionsArgs),
    /// Print the man page, or write one for every command
    Man(manual::ManArgs),
    /// Measure the speed of a real network, through its REST API
    Bench(bench::Args),
}

impl Command {
    async fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Bench(args) => bench::run(args).await,
            Self::Dev(args) => serve::dev::run(args).await,
            Self::Run(args) => contracts::run::run(args).await,
            Self::Check(args) => contracts::check::run(args).await,
            Self::Examples(args) => contracts::examples::run(args).await,
            Self::Init(args) => operate::init::run(args).await,
            Self::Genesis(args) => operate::genesis::run(args).await,
            Self::Wallet(command) => wallet::run(command).await,
            Self::Validator(args) => serve::validator::run(args).await,
            Self::Gateway(args) => serve::gateway::run(args).await,
            Self::Audit(args) => operate::audit::run(args).await,
            Self::Store(command) => operate::store::run(command).await,
            Self::Completions(args) => manual::completions(args),
            Self::Man(args) => manual::man(args),
        }
    }
}

fn main() -> ExitCode {
    let Cli { command, logging } = arguments::parse();
    let outcome = logging::start(&logging).and_then(|()| {
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(command.run());
        // A command has put its affairs in order when it returns, so a stuck blocking read must not delay the exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.and_then(|code| output::finish().map(|()| code)).unwrap_or_else(|error| {
        logging::report(&logging, &error);
        ExitCode::FAILURE
    })
}
