//! `fastset faucet`, `pay` and `send`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::bail;
use fastset_client::models::Code;
use fastset_protocol::{Address, Kind, MAX_CLAIMS_BYTES};

use super::{
    Context, Options,
    sending::{Draft, Names, Sending},
    show,
    unsettled::{FollowUp, Unsettled},
};
use crate::{files, output};

/// Room for the longest claims in UTF-16.
pub const MAX_SOURCE_BYTES: u64 = 4 * MAX_CLAIMS_BYTES as u64;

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

/// Whether the gateway says that it did nothing. `pruned` only says that it does not know.
fn is_refusal(error: &fastset_client::Error) -> bool {
    error.problem().is_some_and(|problem| problem.status < 500 && problem.code != Code::Pruned)
}

pub async fn faucet(args: Faucet, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let receipt = match context.client().faucet(context.account(args.to.as_deref())?, args.amount).await {
        Ok(receipt) => receipt,
        Err(error) if is_refusal(&error) => return Err(error.into()),
        Err(error) => return Err(Unsettled::wrap(error.into(), None, FollowUp::CheckBalance)),
    };
    let id = receipt.id;
    let receipt = context.session.confirm(&id, receipt).await;
    let receipt = receipt.map_err(|error| Unsettled::wrap(error.into(), Some(id), FollowUp::CheckBalance))?;
    output::keep_status();
    Ok(show::outcome(&context, &receipt, ""))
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
    args.sending.send(options, draft_payment(&args, options).await).await
}

async fn draft_payment(args: &Pay, options: &Options) -> anyhow::Result<Draft> {
    let context = options.connect().await?;
    let to = context.book.resolve(&args.to)?;
    check_can_spend(&context, &to).await?;
    Ok(Draft { context, claims: format!("transfer({to}, {})", args.amount), names: Names::new() })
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
    args.sending.send(options, draft_block(&args, options).await).await
}

async fn draft_block(args: &Send, options: &Options) -> anyhow::Result<Draft> {
    let (name, text) = match &args.file {
        Some(path) => (path.display().to_string(), files::read_text(path, MAX_SOURCE_BYTES)?),
        None => ("the block".to_owned(), args.claims.clone().unwrap_or_default()),
    };
    if text.trim().is_empty() {
        bail!("there is nothing to send: {name} is empty");
    }
    let context = options.connect().await?;
    let claims = context.book.expand(text.trim());
    let names = args.names.iter().map(|name| (name != "_").then(|| name.clone())).collect();
    Ok(Draft { context, claims, names })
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
