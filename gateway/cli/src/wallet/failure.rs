//! Errors, each with the command that gets the user out of it.

use std::{fmt, process::ExitCode};

use fastset_client::{
    Error as CallError,
    models::{Code, Problem, Status},
    wallet::Error,
};
use fastset_protocol::text::visible;
use serde_json::{Value, json};

use super::{
    show::{self, UNFINISHED},
    unsettled::Unsettled,
};

/// An error that has no type of its own, with its code for programs.
#[derive(Debug)]
pub struct Coded(pub &'static str, pub String);

impl fmt::Display for Coded {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.1)
    }
}

impl std::error::Error for Coded {}

/// Prints an error, and gives the status to exit with.
pub fn report(error: &anyhow::Error, json: bool) -> ExitCode {
    let unsettled = error.downcast_ref::<Unsettled>();
    let error = unsettled.map_or(error, |unsettled| &unsettled.error);
    let wallet = error.downcast_ref::<Error>();
    let problem = problem_of(error);
    let causes = causes(error);
    let remedy = wallet.and_then(wallet_hint).or_else(|| call_hint(call_error_of(error)?));
    let hint = match unsettled {
        Some(unsettled) => Some(unsettled.hint(remedy)),
        None => remedy,
    };
    if json {
        let mut fields = json!({"code": code_of(error), "detail": causes.join(": "), "hint": hint, "problem": problem});
        if let Some((name, value)) = wallet.and_then(subject) {
            fields[name] = value;
        }
        if let Some(unsettled) = unsettled {
            fields["may_settle"] = true.into();
            unsettled.id.inspect(|id| fields["id"] = json!(id));
        }
        fields.as_object_mut().expect("it is an object").retain(|_, value| !value.is_null());
        show::json(&json!({ "error": fields }));
    } else {
        // A lack of money is no fault of the text, which the user may not even have written.
        let in_text = problem.filter(|problem| problem.code != Code::InsufficientFunds);
        match in_text.and_then(|problem| problem.diagnostic.as_ref()) {
            Some(diagnostic) => note!("{}", visible(diagnostic.trim_end())),
            None => note!("error: {}", visible(&causes.join("\n  because: "))),
        }
        wallet.inspect(|error| show_messages(error));
        unsettled.and_then(Unsettled::warning).inspect(|warning| note!("note: {warning}"));
        hint.inspect(|hint| note!("help: {}", visible(hint)));
    }
    if unsettled.is_none() {
        return ExitCode::FAILURE;
    }
    crate::output::keep_status();
    UNFINISHED.into()
}

/// Whether the gateway could not be reached or used, rather than the user's input being at fault.
pub fn is_the_gateways(error: &anyhow::Error) -> bool {
    call_error_of(error).is_some()
        || matches!(error.downcast_ref(), Some(Error::OtherNetwork { .. } | Error::NotBelieved(_)))
}

/// Whether the gateway lacks the history that was asked for, or says so.
pub fn is_pruned(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(Error::is_pruned)
        || call_error_of(error).is_some_and(|call| call.code() == Some(Code::Pruned))
}

/// The error and its causes. Those of a failed connection are many, and only the last says anything.
fn causes(error: &anyhow::Error) -> Vec<String> {
    let mut causes = Vec::new();
    let (problem, call) = (problem_of(error), call_error_of(error));
    let transport = call.filter(|call| matches!(call, CallError::Transport { .. })).map(ToString::to_string);
    for cause in error.chain().map(ToString::to_string) {
        if transport.as_ref() == Some(&cause) {
            causes.extend([cause, error.root_cause().to_string()]);
            break;
        }
        causes.push(problem.filter(|it| it.to_string() == cause).map_or(cause, |problem| problem.detail.clone()));
    }
    causes
}

/// An error with its first cause, on one line.
pub fn brief(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(error.source(), |cause| cause.source()).last();
    show::one_line(&root.map_or_else(|| error.to_string(), |root| format!("{error}: {root}")))
}

fn call_error_of(error: &anyhow::Error) -> Option<&CallError> {
    match error.downcast_ref() {
        Some(Error::Client(source) | Error::Undelivered { source, .. }) => Some(source),
        _ => error.downcast_ref(),
    }
}

fn problem_of(error: &anyhow::Error) -> Option<&Problem> {
    match error.downcast_ref() {
        Some(Error::Refused { source, .. }) => Some(source),
        _ => call_error_of(error)?.problem(),
    }
}

fn code_of(error: &anyhow::Error) -> &'static str {
    let coded = error.downcast_ref().map(|Coded(code, _)| *code);
    let called = || error.downcast_ref().map(CallError::word);
    coded.or_else(|| error.downcast_ref().map(Error::word)).or_else(called).unwrap_or("bad_input")
}

/// What a program needs in order to act on the error.
fn subject(error: &Error) -> Option<(&'static str, Value)> {
    Some(match error {
        Error::Undelivered { id, .. }
        | Error::Refused { id, .. }
        | Error::OrderKeyTaken { id, .. }
        | Error::TooLate(id)
        | Error::MaybeTooLate(id)
        | Error::OutcomeUnknown { id, .. }
        | Error::Irrevocable(id)
        | Error::Withdrawn(id)
        | Error::MissingText(id) => ("id", json!(id)),
        Error::Unfinished(receipt) | Error::NotAwaiting(receipt) => ("receipt", json!(receipt)),
        Error::Contested { rivals, .. } => ("rivals", json!(rivals)),
        Error::Unconfirmed(message) => ("message", json!(message)),
        _ => return None,
    })
}

fn show_messages(error: &Error) {
    match error {
        Error::Unfinished(receipt) => receipt.message.iter().for_each(|it| note!("{}", show::quoted(&it.claims))),
        Error::Unconfirmed(message) => note!("{}", show::quoted(&message.claims)),
        Error::Contested { rivals, .. } => {
            for rival in rivals {
                note!("\n{}, with the votes of", rival.id);
                rival.voters.iter().for_each(|voter| note!("    {voter}"));
                rival.message.iter().for_each(|message| note!("{}", show::quoted(&message.claims)));
            }
        }
        _ => {}
    }
}

fn call_hint(error: &CallError) -> Option<String> {
    let hint = match error {
        CallError::Transport { .. } => "start a local network with `fastset dev`, or name a gateway with --gateway URL",
        _ if error.code() == Some(Code::Pruned) => "name a gateway that keeps more history with --gateway URL",
        _ if error.code() == Some(Code::BadTime) => "check this machine's clock",
        _ => return None,
    };
    Some(hint.to_owned())
}

fn wallet_hint(error: &Error) -> Option<String> {
    let hint = match error {
        Error::UnknownKey(_) => "`fastset key list` shows the keys, and `fastset key new NAME` makes one",
        Error::UnknownName(_) => "`fastset name list` shows the names, and `fastset name add NAME ADDRESS` adds one",
        Error::NameTaken { .. } => "choose another name, or free one that is not a key's with `fastset name remove`",
        Error::OtherNetwork { .. } => {
            "if you made a new network there, as `fastset dev` does in a new folder, run `fastset network trust`"
        }
        Error::NotBelieved(_) => "use another gateway of the network, with --gateway URL",
        Error::Behind { .. } => {
            "wait for it, or use another gateway. If you wiped the network and kept its genesis, run `fastset network forget`"
        }
        Error::TooFewAnswers { .. } => "nothing was signed. Try again when more of them answer",
        Error::OrderKeyTaken { id, .. } => {
            return Some(format!(
                "nothing was signed. Give each order a key of its own. `fastset receipt {id}` shows the first"
            ));
        }
        Error::Undecided { .. } => "use another gateway, or have `fastset recover` finish that nonce",
        Error::Withdrawn(_) => "try again when more validators answer, or through another gateway",
        Error::MissingText(_) => "run `fastset recover` in the wallet that sent it, or when more validators answer",
        Error::Unfinished(receipt) if receipt.status == Status::AwaitingVerifiers => {
            "nothing new was sent. Wait for its verifiers, or add --replace to withdraw it"
        }
        Error::Unfinished(_) => "nothing new was sent. Try again later, run `fastset recover`, or add --replace",
        Error::Occupied { .. } => "nothing new was sent. Wait for it to settle, or run `fastset recover`",
        Error::NotAsked { .. } => "`fastset receipt ID` shows whose it needs, and --key NAME chooses the key",
        Error::Irrevocable(_) => "`fastset recover` finishes it",
        Error::TooLate(id) => return Some(format!("`fastset receipt {id}` shows what it did")),
        Error::MaybeTooLate(id) | Error::OutcomeUnknown { id, .. } => {
            return Some(format!(
                "only a gateway that keeps more history can tell: ask one with `fastset receipt {id} --gateway URL`, \
                 or ask the payee. The account is free for new payments"
            ));
        }
        Error::Unproved { .. } => "try again after its next checkpoint, or use another gateway with --gateway URL",
        Error::Contested { silent: 0, .. } => {
            "every validator has reported. Unless one of these messages turns up with a certificate, the account can \
             never send again"
        }
        Error::Contested { silent, .. } => {
            return Some(format!("try again later, or through another gateway: {silent} of the reports are missing"));
        }
        Error::Unconfirmed(message) => {
            let id = message.id();
            return Some(format!(
                "wait for more validators, or if you did sign it, run `fastset recover --confirm {id}`"
            ));
        }
        Error::LateRound(round) => {
            return Some(format!("if other gateways agree, run `fastset recover --round {round}`"));
        }
        _ => return None,
    };
    Some(hint.to_owned())
}
