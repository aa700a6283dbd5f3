//! `fastset faucet`, `pay` and `send`, and what all commands that send have in common.

use std::{path::PathBuf, process::ExitCode};

use anyhow::bail;
use fastset_client::{
    models::{Code, Receipt, Simulation, Status},
    wallet::{Order, Outcome},
};
use fastset_protocol::{Address, Kind, MAX_CLAIMS_BYTES};
use serde::Serialize;

use super::{
    Context, Options,
    context::{Sender, patiently},
    show,
};
use crate::files;

/// Room for the longest claims in UTF-16.
pub const MAX_SOURCE_BYTES: u64 = 4 * MAX_CLAIMS_BYTES as u64;

#[derive(clap::Args)]
pub struct Sending {
    #[command(flatten)]
    sender: Sender,
    /// Also sign as a verifier with this key of the wallet. May be repeated
    #[arg(long = "cosign", value_name = "KEY")]
    verifiers: Vec<String>,
    /// Withdraw the account's unfinished message, if that is still safe, and send this one instead
    #[arg(long)]
    replace: bool,
    /// Show what would happen, and sign nothing
    #[arg(long)]
    dry_run: bool,
}

/// Names for the accounts that a message creates, in order.
pub type Names = Vec<Option<String>>;

#[derive(Serialize)]
struct Sent<'a> {
    #[serde(flatten)]
    receipt: &'a Receipt,
    resumed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    earlier: Option<&'a Receipt>,
}

impl Sending {
    pub async fn send(&self, mut context: Context, claims: String, names: Names) -> anyhow::Result<ExitCode> {
        let mut order = Order::new(claims);
        order.verifiers = self.verifiers.iter().map(|name| context.wallet.key(name)).collect::<Result<_, _>>()?;
        (order.replace, order.wait) = (self.replace, self.sender.wait());
        let mut lane = self.sender.lane(&context).await?;
        let is_repeat = lane.unfinished().is_some_and(|message| message.claims == order.claims);
        if !is_repeat {
            check_names(&context, &names)?;
        }
        if self.dry_run || (!is_repeat && names.iter().any(Option::is_some)) {
            let simulation = lane.simulate(&order).await?;
            if names.len() > simulation.created.len() {
                bail!("{} names are given, and the message creates {}", names.len(), simulation.created.len());
            }
            if self.dry_run {
                return Ok(show_simulation(&context, &simulation));
            }
        }
        let outcome = patiently(lane.send(&order), "the network. It is safe to interrupt").await;
        if let Some(earlier) = lane.earlier() {
            let fate = if earlier.certificate.is_some() { "has gone through" } else { "will never settle" };
            note!("The earlier message {} {fate}.", earlier.id);
        }
        let Outcome { receipt, resumed, .. } = outcome?;
        if resumed {
            note!("An unfinished message had these same claims, so it was taken up and no second one was sent.");
        }
        name_created(&mut context, &receipt, &names);
        if context.json {
            show::json(&Sent { receipt: &receipt, resumed, earlier: lane.earlier() });
        } else {
            show::receipt(&context.book, &receipt);
        }
        Ok(show::exit_status(&receipt))
    }
}

fn check_names(context: &Context, names: &Names) -> anyhow::Result<()> {
    for (index, name) in names.iter().enumerate() {
        let Some(text) = name else { continue };
        context.wallet.check_free(text, Some(&context.session.network().id()))?;
        if names[..index].contains(name) {
            bail!("the name {text} is given twice");
        }
    }
    Ok(())
}

/// The message has been sent, so a name that cannot be saved is no reason to fail.
fn name_created(context: &mut Context, receipt: &Receipt, names: &Names) {
    let network = context.session.network().id();
    for (index, name) in names.iter().enumerate().filter_map(|(index, name)| Some((index, name.as_ref()?))) {
        let created = receipt.created.as_ref().filter(|_| receipt.status == Status::Settled);
        let Some(&address) = created.and_then(|created| created.get(index)) else {
            note!("The name {name} is not saved, as its account does not exist yet. Use `fastset name add` later.");
            continue;
        };
        let book = context.wallet.add_name(name, address, Some(&network));
        match book.and_then(|()| context.wallet.book(Some(&network))) {
            Ok(book) => context.book = book,
            Err(error) => note!("The name {name} is not saved: {}", super::failure::brief(&error)),
        }
    }
}

fn show_simulation(context: &Context, simulation: &Simulation) -> ExitCode {
    if context.json {
        show::json(simulation);
    } else {
        show::message(&context.book, &simulation.message);
        say!("Nothing was signed. If it were sent now:");
        show::effects(&context.book, &simulation.effects);
        show::missing(&context.book, &simulation.missing);
    }
    ExitCode::SUCCESS
}

/// Reads a whole number, in which `_` may group digits. A comma or a point might mean two things, so it is refused.
pub fn amount(text: &str) -> Result<u128, &'static str> {
    let digits = text.trim().replace('_', "");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("an amount is a whole number with no sign, comma or point, such as 25 or 1_000_000");
    }
    digits.parse().map_err(|_| "no balance can be that large")
}

#[derive(clap::Args)]
pub struct Faucet {
    /// How much to ask for
    #[arg(value_parser = amount, default_value = "1000")]
    amount: u128,
    /// Who gets it [default: the default key]
    #[arg(long, value_name = "ACCOUNT")]
    to: Option<String>,
}

pub async fn faucet(args: Faucet, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let receipt = context.client().faucet(context.account(args.to.as_deref())?, args.amount).await?;
    let id = receipt.id;
    Ok(show::outcome(&context, &context.session.confirm(&id, receipt).await?))
}

#[derive(clap::Args)]
pub struct Pay {
    /// A name or an address
    to: String,
    /// A whole number, such as 25 or 1_000_000
    #[arg(value_parser = amount, allow_negative_numbers = true)]
    amount: u128,
    #[command(flatten)]
    sending: Sending,
}

pub async fn pay(args: Pay, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let to = context.book.resolve(&args.to)?;
    check_can_spend(&context, &to).await?;
    args.sending.send(context, format!("transfer({to}, {})", args.amount), Names::new()).await
}

/// The network lets any address receive, even one from which money can never leave.
async fn check_can_spend(context: &Context, to: &Address) -> anyhow::Result<()> {
    let found = match to.kind() {
        Kind::User => return Ok(()),
        Kind::Template => bail!("{to} is a template, and money sent to one is lost. Pay a contract made from it"),
        Kind::Contract => context.client().contract(to).await.map(drop),
        Kind::Instance => context.client().instance(to).await.map(drop),
    };
    match found {
        Err(error) if error.code() == Some(Code::NotFound) => {
            bail!("this network has no {} {to}, so money sent there would be lost", to.kind().as_str())
        }
        found => Ok(found?),
    }
}

#[derive(clap::Args)]
pub struct Send {
    /// SETL statements, such as 'transfer(bob, 3); claim("rent")'
    #[arg(required_unless_present = "file")]
    claims: Option<String>,
    /// Read them from a file, or with - from standard input
    #[arg(long, short, conflicts_with = "claims")]
    file: Option<PathBuf>,
    /// Name an account that the block creates. Repeat it in their order, with _ to pass one over
    #[arg(long = "name", value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    sending: Sending,
}

pub async fn send(args: Send, options: &Options) -> anyhow::Result<ExitCode> {
    let (name, text) = match &args.file {
        Some(path) => (path.display().to_string(), files::read_text(path, MAX_SOURCE_BYTES)?),
        None => ("the block".to_owned(), args.claims.unwrap_or_default()),
    };
    if text.trim().is_empty() {
        bail!("there is nothing to send: {name} is empty");
    }
    let context = options.connect().await?;
    let claims = context.book.expand(text.trim());
    let names = args.names.into_iter().map(|name| (name != "_").then_some(name)).collect();
    args.sending.send(context, claims, names).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_has_one_reading_or_is_refused() {
        assert_eq!(amount(" 1_000 "), Ok(1000));
        assert_eq!(amount(&u128::MAX.to_string()), Ok(u128::MAX));
        for text in ["", "_", "-1", "+1", "1.000", "1,000", "1e3", "1 000", "٣", &format!("{}0", u128::MAX)] {
            assert!(amount(text).is_err(), "{text}");
        }
    }
}
