//! The wallet's commands.

mod approval;
mod context;
mod contract;
mod cosign;
mod failure;
mod key;
mod name;
mod network;
mod prove;
mod read;
mod recover;
mod send;
mod sending;
mod show;
mod unsettled;
mod verifier;
mod verify;
mod watch;

use std::process::ExitCode;

use context::{Context, Options};

/// A command's own arguments, and those that all of the wallet's commands share.
#[derive(clap::Args)]
#[group(skip)]
pub struct With<T: clap::Args> {
    #[command(flatten)]
    args: T,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make, import and list the wallet's keys
    Key(With<key::Args>),
    /// Keep an address book, whose names work wherever an address does
    Name(With<name::Args>),
    /// Show or change the network that the gateway is pinned to
    Network(With<network::Args>),
    /// Get money from a development network
    Faucet(With<send::Faucet>),
    /// Show an account's balance and tokens
    Balance(With<read::Balance>),
    /// List an account's settled messages, newest first
    History(With<read::History>),
    /// Show what became of a message
    Receipt(With<read::Lookup>),
    /// Pay an account
    Pay(With<send::Pay>),
    /// Send a block of SETL
    Send(With<send::Send>),
    /// Create a contract from a .setl file
    Deploy(With<contract::Deploy>),
    /// Call a block of a contract or an instance
    Call(With<contract::Call>),
    /// Evaluate a SETL expression on the settled state
    Query(With<read::Query>),
    /// Prove what a contract's field held at the latest checkpoint
    Prove(With<prove::Field>),
    /// Print messages as they settle
    Watch(With<watch::Args>),
    /// Check a certificate or a receipt offline
    Verify(With<verify::Args>),
    /// List the messages that await your signature, or review and sign one
    Cosign(With<cosign::Args>),
    /// Sign, as a service, every awaiting message that a command of yours approves
    Verifier(With<verifier::Args>),
    /// Send again the message that a crash or an outage left unfinished
    Resume(With<recover::Resume>),
    /// Free a locked account, or withdraw an unfinished message
    Recover(With<recover::Recover>),
}

pub async fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Key(with) => with.run(key::run).await,
        Command::Name(with) => with.run(name::run).await,
        Command::Network(with) => with.run(network::run).await,
        Command::Faucet(with) => with.run(send::faucet).await,
        Command::Balance(with) => with.run(read::balance).await,
        Command::History(with) => with.run(read::history).await,
        Command::Receipt(with) => with.run(read::receipt).await,
        Command::Pay(with) => with.run(send::pay).await,
        Command::Send(with) => with.run(send::send).await,
        Command::Deploy(with) => with.run(contract::deploy).await,
        Command::Call(with) => with.run(contract::call).await,
        Command::Query(with) => with.run(read::query).await,
        Command::Prove(with) => with.run(prove::field).await,
        Command::Watch(with) => with.run(watch::run).await,
        Command::Verify(with) => with.run(verify::run).await,
        Command::Cosign(with) => with.run(cosign::run).await,
        Command::Verifier(with) => with.run(verifier::run).await,
        Command::Resume(with) => with.run(recover::resume).await,
        Command::Recover(with) => with.run(recover::recover).await,
    }
}

impl<T: clap::Args> With<T> {
    async fn run(self, run: impl AsyncFnOnce(T, &Options) -> anyhow::Result<ExitCode>) -> anyhow::Result<ExitCode> {
        run(self.args, &self.options).await.or_else(|error| Ok(failure::report(&error, self.options.json)))
    }
}
