//! `fastset resume` and `recover`.

use std::process::ExitCode;

use fastset_client::wallet::{Recovered, Repair};
use fastset_protocol::{Digest, MAX_ROUND};
use serde_json::json;

use super::{
    Options,
    context::{Sender, patiently},
    show,
};

#[derive(clap::Args)]
pub struct Resume {
    #[command(flatten)]
    sender: Sender,
}

pub async fn resume(args: Resume, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let mut lane = args.sender.lane(&context).await?;
    if let Some(receipt) = patiently(lane.resume(args.sender.wait()), "the network").await? {
        return Ok(show::outcome(&context, &receipt));
    }
    if context.json {
        show::json(&json!({ "status": "idle" }));
    } else {
        say!("{} has no message to finish.", show::account(&context.book, &lane.account()));
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(clap::Args)]
pub struct Recover {
    #[command(flatten)]
    sender: Sender,
    /// Withdraw the unfinished message rather than finish it, or fail if that is no longer safe
    #[arg(long)]
    cancel: bool,
    /// Finish this message, which you know you signed, though few validators show that you did
    #[arg(long, value_name = "ID", conflicts_with = "cancel")]
    confirm: Option<Digest>,
    /// Close this round, in place of the one that the gateway names
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(..i64::from(MAX_ROUND)))]
    round: Option<u32>,
}

pub async fn recover(args: Recover, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let mut lane = args.sender.lane(&context).await?;
    let mut repair = Repair::default();
    (repair.cancel, repair.confirmed) = (args.cancel, args.confirm);
    (repair.round, repair.wait) = (args.round, args.sender.wait());
    let (action, text, receipt) = match patiently(lane.recover(&repair), "the validators").await? {
        Recovered::Finished(receipt) => ("finished", "The nonce was held by this message.", Some(receipt)),
        Recovered::Cancelled(receipt) => (
            "cancelled",
            "No earlier message for the nonce can settle now. An empty one takes its place.",
            Some(receipt),
        ),
        Recovered::NotNeeded => {
            ("none", "Nothing holds the account's next nonce, so there is nothing to recover.", None)
        }
    };
    if context.json {
        let mut fields = receipt.as_ref().map_or(json!({}), |receipt| json!(receipt));
        fields["action"] = action.into();
        show::json(&fields);
    } else {
        say!("{text}");
        if let Some(receipt) = &receipt {
            let claims = receipt.message.iter().map(|message| &message.claims).filter(|claims| !claims.is_empty());
            claims.for_each(|claims| say!("{}", show::quoted(claims)));
            show::receipt(&context.book, receipt);
        }
    }
    Ok(receipt.as_ref().map_or(ExitCode::SUCCESS, show::exit_status))
}
