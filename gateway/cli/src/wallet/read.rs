//! `fastset balance`, `history`, `receipt` and `query`.

use std::{process::ExitCode, time::Duration};

use fastset_client::models::{MAX_PAGE_ITEMS, MessageFilter, Paging, QueryRequest};
use fastset_protocol::{Digest, text::visible};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;

use super::{
    Options, prove, show,
    unsettled::{FollowUp, Unsettled},
};
use crate::output;

/// Anyone can give anyone tokens, so the list has no natural end.
const MAX_HOLDINGS: usize = 1000;

#[derive(clap::Args)]
pub struct Balance {
    /// A name or an address [default: the default key's]
    account: Option<String>,
    #[command(flatten)]
    proving: prove::BalanceOptions,
}

pub async fn balance(args: Balance, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let address = context.account(args.account.as_deref())?;
    if args.proving.prove {
        return prove::balance(&context, address, &args.proving).await;
    }
    let account = context.client().account(&address).await?;
    let holdings = context.client().holdings(&address, &Paging { limit: Some(MAX_PAGE_ITEMS), ..Paging::default() });
    let mut holdings: Vec<_> = holdings.items().take(MAX_HOLDINGS + 1).try_collect().await?;
    if holdings.drain(MAX_HOLDINGS.min(holdings.len())..).len() > 0 {
        note!("Only the first {MAX_HOLDINGS} tokens are shown.");
    }
    if context.json {
        let mut fields = json!(account);
        fields["holdings"] = json!(holdings);
        show::json(&fields);
        return Ok(ExitCode::SUCCESS);
    }
    say!("{} has {}", show::account_in_full(&context.book, &address), account.balance);
    for holding in holdings {
        let token = show::account(&context.book, &holding.contract);
        let called = holding.name.map(|name| format!(", which calls itself {name}")).unwrap_or_default();
        say!("  {}", show::one_line(&format!("and {} of the token {token}{called}", holding.amount)));
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(clap::Args)]
pub struct History {
    /// A name or an address [default: the default key's]
    account: Option<String>,
    /// Only the messages that also involve this account
    #[arg(long, value_name = "ACCOUNT")]
    with: Option<String>,
    /// The most messages to list
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// List every message
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

pub async fn history(args: History, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let limit = if args.all { usize::MAX } else { args.limit as usize };
    let filter = MessageFilter {
        account: Some(context.account(args.account.as_deref())?),
        counterparty: args.with.map(|account| context.book.resolve(&account)).transpose()?,
        limit: Some(limit.saturating_add(1).min(MAX_PAGE_ITEMS as usize) as u32),
        ..MessageFilter::default()
    };
    let (mut messages, mut listed) = (context.client().messages(&filter).items(), 0);
    while !output::is_closed()
        && let Some(receipt) = messages.try_next().await?
    {
        if listed == limit {
            note!("There are older messages: add --all, or a larger --limit.");
            return Ok(ExitCode::SUCCESS);
        }
        if context.json {
            show::json(&receipt)
        } else {
            show::entry(&context.book, &receipt)
        }
        listed += 1;
    }
    // Asked last, as the start may have moved while the list was read.
    match context.client().history().await?.and_then(|history| history.starts_at) {
        Some(start_ms) => note!(
            "This gateway's history starts at {}. Any earlier messages are not listed: an archive gateway has them.",
            show::time(start_ms)
        ),
        None if listed == 0 && !context.json => note!("There are no such messages yet."),
        None => {}
    }
    Ok(ExitCode::SUCCESS)
}

#[derive(clap::Args)]
pub struct Lookup {
    /// The message's id
    id: Digest,
    /// How long to wait for it to be final
    #[arg(long, value_name = "SECONDS", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=60))]
    wait: u64,
}

pub async fn receipt(args: Lookup, options: &Options) -> anyhow::Result<ExitCode> {
    look_up(&args, options).await.map_err(|error| {
        // That a gateway does not know a message, or cannot be asked, is no proof that it has failed.
        let unfinished = options.wallet().map(|wallet| wallet.unfinished(&options.gateway())).unwrap_or_default();
        if unfinished.iter().any(|message| message.id() == args.id) {
            Unsettled::wrap(error, Some(args.id), FollowUp::Resume { flags: String::new() })
        } else {
            Unsettled::if_pruned(error, args.id)
        }
    })
}

async fn look_up(args: &Lookup, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let receipt = context.session.look_up(&args.id, Duration::from_secs(args.wait)).await?;
    let status = show::outcome(&context, &receipt, "");
    if let Some(message) = receipt.message.as_ref().filter(|_| !context.json) {
        show::message(&context.book, message);
    }
    Ok(status)
}

#[derive(clap::Args)]
pub struct Query {
    /// Such as 'balanceOf(alice) >= 10' or 'jar.total'
    #[arg(allow_negative_numbers = true)]
    expression: String,
}

pub async fn query(args: Query, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let request = QueryRequest { expression: context.book.expand(&args.expression), bindings: Default::default() };
    let result = context.client().query(&request).await?;
    if context.json {
        show::json(&result);
    } else {
        say!("{}", visible(&result.text));
    }
    Ok(ExitCode::SUCCESS)
}
