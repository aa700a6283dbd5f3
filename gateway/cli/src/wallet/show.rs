//! Messages, effects and receipts as text. All that a gateway or a stranger wrote is made safe here.

use std::process::ExitCode;

use fastset_client::{
    models::{Effect, Json, Receipt, Requirement, Status},
    wallet::{Book, Lane},
};
use fastset_protocol::{
    Address, Message,
    text::{is_deceptive, visible},
};
use serde::Serialize;
use serde_json::Value;

/// The exit status for a message that is not final yet, and may still become so.
pub const UNFINISHED: u8 = 3;

/// Prints one line of JSON. Deceptive characters are escaped, which changes no value.
pub fn json(value: &impl Serialize) {
    let text = serde_json::to_string(value).expect("the wallet's output has text for keys");
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_deceptive(character) {
            safe.extend(character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            safe.push(character);
        }
    }
    say!("{safe}");
}

pub fn one_line(text: &str) -> String {
    visible(text).replace('\n', "\\n")
}

/// A stranger's whole text, with a margin that none of it can escape to pass for ours.
pub fn quoted(text: &str) -> String {
    let text = visible(text);
    let lines = text.split('\n').zip(1..).map(|(line, number)| format!("{number:>5} | {line}"));
    lines.collect::<Vec<_>>().join("\n")
}

pub fn time(since_1970_ms: u64) -> String {
    let time = i64::try_from(since_1970_ms).ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok());
    time.map_or_else(|| format!("{since_1970_ms} ms"), |time| time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string())
}

/// An account's name, or else its whole address.
pub fn account(book: &Book, address: &Address) -> String {
    book.name_of(address).map_or_else(|| address.to_string(), str::to_owned)
}

/// An account's address, after its name if it has one.
pub fn account_in_full(book: &Book, address: &Address) -> String {
    book.name_of(address).map_or_else(|| address.to_string(), |name| format!("{name} ({address})"))
}

pub fn accounts(book: &Book, addresses: &[Address]) -> String {
    addresses.iter().map(|address| account(book, address)).collect::<Vec<_>>().join(", ")
}

pub fn effects(book: &Book, effects: &[Effect]) {
    let is_worth_saying = |effect: &&Effect| !matches!(effect, Effect::Fee { amount: 0, .. });
    let lines: Vec<_> = effects.iter().filter(is_worth_saying).map(|it| one_line(&effect(book, it))).collect();
    lines.iter().for_each(|line| say!("  {line}"));
    if lines.is_empty() {
        say!("  nothing changes but the nonce");
    }
}

fn effect(book: &Book, effect: &Effect) -> String {
    let name = |address| account(book, address);
    let values = |values: &[Json]| values.iter().map(|it| value(book, &it.0)).collect::<Vec<_>>().join(", ");
    match effect {
        Effect::Fee { from, amount, .. } => format!("{} pays a fee of {amount}", name(from)),
        Effect::Transfer { from, to, amount } => format!("{} pays {amount} to {}", name(from), name(to)),
        Effect::Created { address, .. } => {
            format!("creates the {} {}", address.kind().as_str(), account_in_full(book, address))
        }
        Effect::Called { caller, target, block, arguments, .. } => {
            format!("{} calls {}.{block}({})", name(caller), name(target), values(arguments))
        }
        Effect::Wrote { account, field, keys, operation, value: operand, .. } => {
            let keys: String = keys.iter().map(|key| format!("[{}]", value(book, &key.0))).collect();
            let (place, operand) = (format!("{}.{field}{keys}", name(account)), value(book, &operand.0));
            if operation.ends_with('=') {
                format!("{place} {operation} {operand}")
            } else {
                format!("{place}.{operation}({operand})")
            }
        }
        Effect::Claimed { issuer, values: claimed, .. } => format!("{} claims ({})", name(issuer), values(claimed)),
        other => serde_json::to_string(other).unwrap_or_default(),
    }
}

/// JSON does not tell numbers and addresses from strings that look like them, and neither does this.
fn value(book: &Book, json: &Value) -> String {
    match json {
        Value::String(text) if text.parse::<i128>().is_ok() => text.clone(),
        Value::String(text) => text.parse().map_or_else(|_| json.to_string(), |address| account(book, &address)),
        Value::Array(items) => format!("[{}]", items.iter().map(|it| value(book, it)).collect::<Vec<_>>().join(", ")),
        other => other.to_string(),
    }
}

pub fn missing(book: &Book, missing: &[Requirement]) {
    for Requirement { signers, quorum, signed } in missing {
        say!("  needs {} more of: {}", quorum.saturating_sub(*signed), accounts(book, signers));
    }
}

/// All that a message's signatures cover, and the names that the wallet has for the addresses in its text.
pub fn message(book: &Book, message: &Message) {
    say!("From {}, nonce {}, dated {}:", account_in_full(book, &message.account), message.nonce, time(message.time));
    say!("{}", quoted(&message.claims));
    let text = message.claims.to_ascii_lowercase();
    for entry in book.entries().filter(|entry| text.contains(&entry.address.to_string())) {
        say!("  where {} is {}", entry.address, one_line(&entry.name));
    }
}

/// A receipt whose certificate, if it has one, has been checked. `flags` choose its lane in the commands it names.
pub fn receipt(book: &Book, receipt: &Receipt, flags: &str) {
    let id = receipt.id;
    let (word, meaning) = match receipt.status {
        Status::Settled if receipt.certificate.is_none() => {
            ("Settled", "The gateway has pruned it. The wallet knows from a checkpoint, or from an earlier run.".into())
        }
        Status::Settled => ("Settled", String::new()),
        Status::Certified => ("Certified", "It is final. This gateway has yet to apply it, or has pruned it.".into()),
        Status::Skipped => ("Skipped", "It was invalid when its turn came: it used its nonce and did nothing.".into()),
        // Without the message there is no nonce whose certificate could be checked.
        Status::Superseded if receipt.message.is_none() => {
            ("Superseded", "The gateway says that another message took its nonce.".into())
        }
        Status::Superseded => ("Superseded", "Another message took its nonce, so it will never settle.".into()),
        Status::Expired => (
            "Expired",
            format!(
                "It awaited verifiers for too long, yet it may still settle. `fastset recover --cancel{flags}` withdraws it."
            ),
        ),
        Status::AwaitingVerifiers => ("Awaiting verifiers:", format!("Each signs with `fastset cosign {id}`.")),
        Status::Pending => {
            ("Pending", format!("It has no quorum yet, and may still settle. Run `fastset resume{flags}`."))
        }
        Status::Stalled => {
            ("Stalled", format!("Validators refuse it, yet it may still settle. Run `fastset recover{flags}`."))
        }
    };
    say!("{word} {id}");
    receipt.effects.iter().for_each(|list| effects(book, list));
    missing(book, &receipt.missing);
    receipt.expires_at.inspect(|&at| say!("  expires at {}", time(at)));
    for refusal in &receipt.refusals {
        say!("  {} refuses: {}", refusal.validator, one_line(&refusal.problem.detail));
    }
    if !meaning.is_empty() {
        say!("{meaning}");
    }
}

/// Says what became of an earlier message that a command has finished or withdrawn.
pub fn earlier(lane: &Lane) {
    let Some(earlier) = lane.earlier() else { return };
    let nonce = earlier.message.as_ref().map(|message| message.nonce);
    let fate = match earlier.status {
        // Until the nonce has a certificate, only the key's holder could undo a withdrawal.
        Status::Superseded if lane.unfinished().map(|message| message.nonce) == nonce => {
            "is withdrawn. It will never settle, unless another copy of this key signs it again"
        }
        Status::Superseded => "will never settle",
        Status::Skipped => "was skipped",
        _ => "has gone through",
    };
    note!("The earlier message {} {fate}.", earlier.id);
}

/// A settled message, as an entry of a list.
pub fn entry(book: &Book, receipt: &Receipt) {
    let skipped = if receipt.status == Status::Skipped { "  skipped" } else { "" };
    say!("{}  {}{skipped}", receipt.settled_at.map(time).unwrap_or_default(), receipt.id);
    receipt.effects.iter().for_each(|list| effects(book, list));
}

pub fn exit_status(receipt: &Receipt) -> ExitCode {
    match receipt.status {
        Status::Settled | Status::Certified => ExitCode::SUCCESS,
        Status::AwaitingVerifiers | Status::Pending | Status::Stalled | Status::Expired => UNFINISHED.into(),
        Status::Skipped | Status::Superseded => ExitCode::FAILURE,
    }
}

/// Prints a receipt in the form that was asked for, and gives the status to exit with.
pub fn outcome(context: &super::Context, outcome: &Receipt, flags: &str) -> ExitCode {
    if context.json {
        json(outcome)
    } else {
        receipt(&context.book, outcome, flags)
    }
    exit_status(outcome)
}
