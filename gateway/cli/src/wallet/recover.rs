//! `fastset resume` and `recover`.

use std::process::ExitCode;

use fastset_client::wallet::{Lane, Recovered, Repair};
use fastset_protocol::{Digest, MAX_ROUND, Message};
use serde_json::json;

use super::{
    Context, Options,
    context::{Sender, patiently},
    failure::Coded,
    show,
    unsettled::{FollowUp, Unsettled, is_unreadable},
};
use crate::output;

#[derive(clap::Args)]
pub struct Resume {
    #[command(flatten)]
    sender: Sender,
}

pub async fn resume(args: Resume, options: &Options) -> anyhow::Result<ExitCode> {
    on_lane(&args.sender, options, async |context, lane| send_again(&args.sender, context, lane).await).await
}

/// Runs a command whose subject is the lane's unfinished message. While there is one, or if its outcome turns
/// out to be unknown, no failure has status 1.
async fn on_lane(
    sender: &Sender,
    options: &Options,
    command: impl AsyncFnOnce(&Context, &mut Lane) -> anyhow::Result<ExitCode>,
) -> anyhow::Result<ExitCode> {
    let failed = |error: anyhow::Error, unfinished: Option<&Message>| match unfinished {
        None if !is_unreadable(&error) => error,
        _ => Unsettled::wrap(error, unfinished.map(Message::id), FollowUp::TryAgain),
    };
    let failed_early = |error| failed(error, sender.unfinished(options).as_ref());
    let context = options.connect().await.map_err(failed_early)?;
    let mut lane = sender.lane(&context).await.map_err(failed_early)?;
    output::keep_status();
    command(&context, &mut lane).await.map_err(|error| failed(error, lane.unfinished().or(lane.unknown())))
}

async fn send_again(sender: &Sender, context: &Context, lane: &mut Lane) -> anyhow::Result<ExitCode> {
    if let Some(receipt) = patiently(lane.resume(sender.wait()), "the network").await? {
        return Ok(show::outcome(context, &receipt, &sender.flags()));
    }
    if lane.unfinished().is_some() {
        let detail = format!(
            "the unfinished message was refused or has expired, so it is not sent again: `fastset recover --cancel{}` \
             withdraws it",
            sender.flags()
        );
        return Err(Coded("unfinished", detail).into());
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
    on_lane(&args.sender, options, async |context, lane| repair(&args, context, lane).await).await
}

async fn repair(args: &Recover, context: &Context, lane: &mut Lane) -> anyhow::Result<ExitCode> {
    let mut repair = Repair::default();
    repair.cancel = args.cancel;
    repair.confirmed = args.confirm;
    repair.round = args.round;
    repair.wait = args.sender.wait();
    let flags = args.sender.flags();
    let recovered = patiently(lane.recover(&repair), "the validators").await;
    show::earlier(lane);
    let (action, text, receipt) = match recovered? {
        Recovered::Finished(receipt) => ("finished", "The nonce was held by this message.", Some(receipt)),
        Recovered::Cancelled(receipt) => ("cancelled", "An empty message was sent to use up the nonce.", Some(receipt)),
        Recovered::NotNeeded => {
            if let Some(id) = lane.unfinished().map(Message::id) {
                note!(
                    "The message {id} has no votes, yet it may settle. `fastset recover --cancel{flags}` withdraws it."
                );
            }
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
            show::receipt(&context.book, receipt, &flags);
        }
    }
    Ok(receipt.as_ref().map_or(ExitCode::SUCCESS, show::exit_status))
}
