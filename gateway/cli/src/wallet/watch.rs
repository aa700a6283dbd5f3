//! `fastset watch`.

use std::{process::ExitCode, time::Duration};

use fastset_client::{
    Event,
    models::{EventFilter, Receipt},
    wallet::Error,
};
use serde_json::json;

use super::{Context, Options, failure, show};
use crate::output;

const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[group(id = "watch-args")]
pub struct Args {
    /// A name or an address [default: the default key's]
    account: Option<String>,
    /// Watch the whole network
    #[arg(long, conflicts_with = "account")]
    all: bool,
    /// Start behind this event of an earlier watch on the same gateway, or with 0 at the beginning
    #[arg(long, value_name = "EVENT")]
    after: Option<u64>,
    /// Stop after this many messages
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Take the gateway's word, and save fetching each message's certificate
    #[arg(long)]
    unchecked: bool,
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let account = (!args.all).then(|| context.account(args.account.as_deref())).transpose()?;
    let events = context.client().events(&EventFilter { account, after: args.after }).await;
    let mut events = events.map_err(|error| stopped(error.into(), args.after.unwrap_or_default()))?;
    let watched = account.map_or("the network".to_owned(), |account| show::account(&context.book, &account));
    note!("Watching {watched} after event {}", events.position());
    let (mut shown, mut is_away) = (0, false);
    while args.count != Some(shown) && !output::is_closed() {
        let position = events.position();
        let Event { id, receipt, .. } = match events.next().await {
            Err(error) if error.is_transient() => {
                if !std::mem::replace(&mut is_away, true) {
                    note!("Trying again after event {}: {}", events.position(), failure::brief(&error));
                }
                continue;
            }
            event => event.map_err(|error| stopped(error.into(), events.position()))?,
        };
        let receipt = if args.unchecked { Ok(receipt) } else { confirm(&context, receipt).await };
        let receipt = receipt.map_err(|error| stopped(error.into(), position))?;
        if context.json {
            let mut fields = json!(receipt);
            fields["event"] = id.to_string().into();
            show::json(&fields);
        } else {
            show::entry(&context.book, &receipt);
        }
        (shown, is_away) = (shown + 1, false);
    }
    Ok(ExitCode::SUCCESS)
}

/// Says where a watch has stopped, if what comes next is pruned. Going on from a later event would hide a gap.
fn stopped(error: anyhow::Error, position: u64) -> anyhow::Error {
    if !failure::is_pruned(&error) {
        return error;
    }
    error.context(format!(
        "the gateway has pruned messages after event {position}, so the watch stops rather than skip them. Without \
         --after it starts from now"
    ))
}

async fn confirm(context: &Context, receipt: Receipt) -> Result<Receipt, Error> {
    loop {
        match context.session.confirm(&receipt.id, receipt.clone()).await {
            Err(Error::Client(error)) if error.is_transient() => {
                tokio::time::sleep(error.retry_after().unwrap_or_default().max(RETRY_PAUSE)).await;
            }
            Ok(Receipt { id, certificate: None, .. }) => {
                return Err(Error::NotBelieved(format!("it announced {id}, which is not final")));
            }
            confirmed => return confirmed,
        }
    }
}
