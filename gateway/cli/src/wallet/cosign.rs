//! `fastset cosign`.

use std::{
    io::{self, BufRead, Read},
    process::ExitCode,
    time::Duration,
};

use fastset_client::{
    models::{AwaitingFilter, MAX_PAGE_ITEMS, Receipt, Status},
    wallet::Review,
};
use fastset_protocol::{Address, Digest};
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::{
    Context, Options,
    context::Signer,
    failure::Coded,
    show,
    unsettled::{FollowUp, Unsettled},
};

/// How long a verifier waits for the message to settle once it has signed.
pub const SETTLE_WAIT: Duration = Duration::from_secs(10);
/// Anyone can name anyone as a verifier, so the list has no natural end.
const MAX_LISTED: usize = 1000;
const PREVIEW_CHARACTERS: usize = 160;
const MAX_ANSWER_BYTES: u64 = 64;

#[derive(clap::Args)]
#[group(id = "cosign-args")]
pub struct Args {
    /// The message to review and sign. Without it, those that await the key are listed
    id: Option<Digest>,
    #[command(flatten)]
    signer: Signer,
    /// Sign without asking. With --json, nothing is signed unless this is given
    #[arg(long, short, requires = "id")]
    yes: bool,
}

pub async fn run(args: Args, options: &Options) -> anyhow::Result<ExitCode> {
    let context = options.connect().await?;
    let key = args.signer.key(&context.wallet)?;
    let Some(id) = args.id else { return list(&context, key.address()).await };
    let review = context.session.review(&id, key.address()).await;
    let review = review.map_err(|error| Unsettled::if_pruned(error.into(), id))?;
    if !context.json {
        show_review(&context, &review);
        if !args.yes && !is_confirmed(&show::account(&context.book, &key.address()))? {
            return Err(Coded("declined", "nothing was signed".into()).into());
        }
    } else if !args.yes {
        show::json(&describe(&review, key.address()));
        return Ok(ExitCode::SUCCESS);
    }
    let receipt = context.session.approve(&review, &key, SETTLE_WAIT).await;
    let receipt = receipt.map_err(|error| Unsettled::wrap(error.into(), Some(id), FollowUp::TryAgain))?;
    crate::output::keep_status();
    let status = show::outcome(&context, &receipt, "");
    // This verifier has done its part, even if others have not.
    Ok(if receipt.status == Status::AwaitingVerifiers { ExitCode::SUCCESS } else { status })
}

/// A review as JSON: what `cosign --json` prints, and what a verifier's command reads.
pub fn describe(review: &Review, verifier: Address) -> Value {
    let Review { message, simulation, verifiers, .. } = review;
    json!({
        "id": message.id(), "message": message, "verifier": verifier, "verifiers": verifiers,
        "effects": simulation.effects, "fee": simulation.fee.to_string(), "missing": simulation.missing,
    })
}

pub fn awaiting(verifier: Address) -> AwaitingFilter {
    AwaitingFilter { verifier: Some(verifier), limit: Some(MAX_PAGE_ITEMS), ..AwaitingFilter::default() }
}

async fn list(context: &Context, verifier: Address) -> anyhow::Result<ExitCode> {
    let (mut receipts, mut listed) = (context.client().awaiting(&awaiting(verifier)).items().take(MAX_LISTED), 0);
    while let Some(receipt) = receipts.try_next().await? {
        let id = receipt.id;
        let receipt = context.session.confirm(&id, receipt).await?;
        if context.json {
            show::json(&receipt)
        } else {
            show_preview(context, &receipt)
        }
        listed += 1;
    }
    match listed {
        MAX_LISTED => note!("Only the newest {MAX_LISTED} are shown."),
        _ if context.json => {}
        0 => note!("Nothing awaits {}.", show::account(&context.book, &verifier)),
        _ => note!("`fastset cosign ID` shows one in full, and asks before it signs."),
    }
    Ok(ExitCode::SUCCESS)
}

fn show_preview(context: &Context, receipt: &Receipt) {
    say!("{}", receipt.id);
    if let Some(message) = &receipt.message {
        let start: String = message.claims.chars().take(PREVIEW_CHARACTERS).collect();
        let rest = if start.len() < message.claims.len() { "..." } else { "" };
        say!("  from {}: {}{rest}", show::account(&context.book, &message.account), show::one_line(&start));
    }
    show::missing(&context.book, &receipt.missing);
}

fn show_review(context: &Context, review: &Review) {
    let (book, simulation) = (&context.book, &review.simulation);
    say!("Message {}", review.message.id());
    show::message(book, &review.message);
    say!("By the gateway's simulation, if it settled now:");
    show::effects(book, &simulation.effects);
    if !review.verifiers.is_empty() {
        say!("Signed so far by {}", show::accounts(book, &review.verifiers));
    }
    if simulation.missing.is_empty() {
        say!("Yours is the last signature that it needs.");
    } else {
        say!("After yours, it still");
        show::missing(book, &simulation.missing);
    }
}

fn is_confirmed(signer: &str) -> io::Result<bool> {
    note!("Sign it as {signer}? A signature cannot be taken back. [y/N]");
    let mut answer = Vec::new();
    io::stdin().lock().take(MAX_ANSWER_BYTES).read_until(b'\n', &mut answer)?;
    Ok(matches!(answer.to_ascii_lowercase().trim_ascii(), b"y" | b"yes"))
}
