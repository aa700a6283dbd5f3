//! `fastset balance --prove` and `fastset prove`: what a checkpoint held, checked against the pinned network.

use std::{process::ExitCode, time::SystemTime};

use anyhow::{Context as _, bail};
use fastset_client::{
    models::{MAX_PAGE_ITEMS, Paging},
    proofs::{self, FieldValue, Int, Proved, Value},
};
use fastset_protocol::{Address, Checkpoint, ProvedAccount};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;

use super::{Context, Options, failure::Coded, show};

/// A checkpoint that is older earns a warning. A gateway that wants to hide a payment would show an old one.
const OLD_AFTER_SECONDS: u64 = 1800;
/// Anyone can give anyone tokens, and each takes a request of its own.
const MAX_LISTED_TOKENS: usize = 100;

/// The options of `fastset balance` that go with `--prove`.
#[derive(clap::Args)]
pub struct BalanceOptions {
    /// Check the balances against a checkpoint that the validators have signed
    #[arg(long)]
    pub prove: bool,
    /// Prove the balance in this token too, whether or not the gateway lists it
    #[arg(long = "token", value_name = "TOKEN", requires = "prove")]
    tokens: Vec<String>,
    /// Fail if the checkpoint is older than this
    #[arg(long, value_name = "SECONDS", requires = "prove")]
    max_age: Option<u64>,
}

pub async fn balance(context: &Context, address: Address, options: &BalanceOptions) -> anyhow::Result<ExitCode> {
    let client = context.client();
    let committee = context.session.network().committee();
    let account = client.proved_account(committee, &address).await.map_err(coded)?;
    let mut holdings = Vec::new();
    for token in tokens(context, &address, &options.tokens).await? {
        let proved = client.proved_token_balance(committee, &token, &address).await.map_err(coded);
        let about = || format!("cannot prove the balance in the token {}", show::account(&context.book, &token));
        holdings.push((token, proved.with_context(about)?));
    }
    let checkpoints = holdings.iter().map(|(_, proved)| &proved.checkpoint);
    let oldest_ms = checkpoints.fold(account.checkpoint.time, |oldest_ms, checkpoint| oldest_ms.min(checkpoint.time));
    judge_age(oldest_ms, options.max_age)?;
    if context.json {
        show::json(&balance_json(address, &account, &holdings));
    } else {
        say_balance(context, address, &account, &holdings);
    }
    Ok(ExitCode::SUCCESS)
}

/// The tokens that the user names, and then those that the gateway says the account holds now.
async fn tokens(context: &Context, holder: &Address, named: &[String]) -> anyhow::Result<Vec<Address>> {
    let paging = Paging { limit: Some(MAX_PAGE_ITEMS), ..Paging::default() };
    let listed = context.client().holdings(holder, &paging).items();
    let listed: Vec<_> = listed.take(MAX_LISTED_TOKENS + 1).try_collect().await?;
    if listed.len() > MAX_LISTED_TOKENS {
        note!("Only the first {MAX_LISTED_TOKENS} tokens are proved. Name any other with --token.");
    }
    let named = named.iter().map(|name| context.book.resolve(name)).collect::<Result<Vec<_>, _>>()?;
    let mut tokens = Vec::new();
    for token in named.into_iter().chain(listed.iter().take(MAX_LISTED_TOKENS).map(|holding| holding.contract)) {
        if !tokens.contains(&token) {
            tokens.push(token);
        }
    }
    Ok(tokens)
}

fn balance_json(
    address: Address,
    account: &Proved<ProvedAccount>,
    holdings: &[(Address, Proved<Int>)],
) -> serde_json::Value {
    let holding = |(token, proved): &(Address, Proved<Int>)| {
        let as_of = as_of_json(&proved.checkpoint);
        json!({"contract": token, "amount": proved.value.to_string(), "as_of": as_of})
    };
    json!({
        "address": address,
        "kind": address.kind(),
        "balance": account.value.balance.to_string(),
        "nonce": account.value.nonce.to_string(),
        "as_of": as_of_json(&account.checkpoint),
        "holdings": holdings.iter().map(holding).collect::<Vec<_>>(),
    })
}

fn say_balance(
    context: &Context,
    address: Address,
    account: &Proved<ProvedAccount>,
    holdings: &[(Address, Proved<Int>)],
) {
    let time_ms = account.checkpoint.time;
    say!("{} had {} as of {}", show::account_in_full(&context.book, &address), account.value.balance, as_of(time_ms));
    for (token, proved) in holdings {
        // A new checkpoint may come between two requests.
        let own_ms = proved.checkpoint.time;
        let when = if own_ms == time_ms { String::new() } else { format!(" as of {}", as_of(own_ms)) };
        say!("  and {} of the token {}{when}", proved.value, show::account(&context.book, token));
    }
    say_what_is_proved(context);
    say!("The list of tokens is the gateway's word. --token TOKEN proves one that it leaves out.");
}

#[derive(clap::Args)]
pub struct Field {
    /// A contract or an instance
    account: String,
    /// One of its fields
    field: String,
    /// A map's key, a set's member, a list's index, or the number of a piece of long text: each a name or a SETL
    /// literal, such as alice, 3 or '"red"'
    #[arg(value_name = "KEY", allow_negative_numbers = true)]
    keys: Vec<String>,
    /// Fail if the checkpoint is older than this
    #[arg(long, value_name = "SECONDS")]
    max_age: Option<u64>,
}

pub async fn field(args: Field, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let account = context.book.resolve(&args.account)?;
    let keys = args.keys.iter().map(|key| parse_key(&context, key)).collect::<anyhow::Result<Vec<_>>>()?;
    let committee = context.session.network().committee();
    let proved = context.client().proved_field(committee, &account, &args.field, &keys).await.map_err(coded)?;
    judge_age(proved.checkpoint.time, args.max_age)?;
    if context.json {
        let mut fields = field_json(&proved.value);
        fields["as_of"] = as_of_json(&proved.checkpoint);
        show::json(&fields);
        return Ok(ExitCode::SUCCESS);
    }
    let account = show::account(&context.book, &account);
    let path: String = args.keys.iter().map(|key| format!("[{key}]")).collect();
    let place = format!("{account}.{}{path}", args.field);
    let finding = match &proved.value {
        FieldValue::Value(value) => format!("{place} was {value}"),
        FieldValue::Collection { size } => format!("{place} had a size of {size}"),
        FieldValue::LongText { length_bytes } => {
            format!("{place} was text of {length_bytes} bytes (add 0, 1 and so on to prove each 32 KiB)")
        }
        FieldValue::NoSuchItem { size } => format!("{place} did not exist: there were only {size}"),
        FieldValue::NotCreated => format!("{account} had not been created"),
    };
    say!("{} as of {}", show::one_line(&finding), as_of(proved.checkpoint.time));
    say_what_is_proved(&context);
    Ok(ExitCode::SUCCESS)
}

fn parse_key(context: &Context, key: &str) -> anyhow::Result<Value> {
    let advice = || format!("the key `{key}` is not a name or a SETL literal. Text needs quotes, as in '\"red\"'");
    context.book.expand(key).parse().with_context(advice)
}

fn field_json(held: &FieldValue) -> serde_json::Value {
    match held {
        FieldValue::Value(value) => {
            json!({"kind": "value", "type": value.type_name(), "value": value.to_json(), "text": value.to_string()})
        }
        FieldValue::Collection { size } => json!({"kind": "collection", "size": size.to_string()}),
        FieldValue::LongText { length_bytes } => json!({"kind": "long_text", "size": length_bytes.to_string()}),
        FieldValue::NoSuchItem { size } => json!({"kind": "no_such_item", "size": size.to_string()}),
        FieldValue::NotCreated => json!({"kind": "not_created"}),
    }
}

fn say_what_is_proved(context: &Context) {
    say!("Proved by a checkpoint of the network {}.", context.session.network().id());
    say!("A proof speaks of its checkpoint, and not of now: what has settled since is not counted.");
}

/// By this machine's clock, as the gateway's could lie.
fn age_seconds(time_ms: u64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_secs().saturating_sub(time_ms / 1000)
}

fn age(time_ms: u64) -> String {
    match age_seconds(time_ms) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

fn as_of(time_ms: u64) -> String {
    format!("{} ({} ago)", show::time(time_ms), age(time_ms))
}

fn as_of_json(checkpoint: &Checkpoint) -> serde_json::Value {
    json!({
        "time": checkpoint.time.to_string(),
        "age_seconds": age_seconds(checkpoint.time),
        "height": checkpoint.height.to_string(),
        "root": checkpoint.root,
    })
}

/// Fails if the checkpoint is older than the user allows. If the user has not said, it warns of an old one.
fn judge_age(time_ms: u64, max_age_seconds: Option<u64>) -> anyhow::Result<()> {
    let found = format!("the checkpoint of {} is {} old", show::time(time_ms), age(time_ms));
    match max_age_seconds {
        Some(most) if age_seconds(time_ms) > most => {
            bail!(Coded("old_checkpoint", format!("{found}, and --max-age allows {most} s")))
        }
        None if age_seconds(time_ms) > OLD_AFTER_SECONDS => {
            note!("warning: {found}. The network may make few, or the gateway may be behind or hiding newer ones.")
        }
        _ => {}
    }
    Ok(())
}

/// Gives the error the code that `--json` prints.
fn coded(error: proofs::Error) -> anyhow::Error {
    match error {
        proofs::Error::Client(error) => error.into(),
        other => Coded(other.word(), format!("{:#}", anyhow::Error::from(other))).into(),
    }
}
