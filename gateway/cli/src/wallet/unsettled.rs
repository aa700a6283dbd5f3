//! Failures that leave a signed message able to settle. A script takes status 1 to mean "not paid", so these get 3.

use std::{error::Error as StdError, fmt};

use fastset_client::wallet::Error;
use fastset_protocol::Digest;

use super::failure;

/// A failure, and the message that may settle in spite of it.
#[derive(Debug)]
pub struct Unsettled {
    pub error: anyhow::Error,
    /// With none, there may be such a message and its id cannot be had.
    pub id: Option<Digest>,
    pub follow_up: FollowUp,
}

/// What the user can do about the message without any risk of paying twice.
#[derive(Debug)]
pub enum FollowUp {
    /// Run the same command: it has an order key. These flags choose its lane.
    Repeat { flags: String },
    /// Run `resume`, with these flags: it signs nothing.
    Resume { flags: String },
    /// Run the same command: it sends no new order.
    TryAgain,
    /// Look at the balance, as the faucet cannot be asked what it did.
    CheckBalance,
    /// Find out elsewhere, as this gateway cannot tell what became of the message.
    AskElsewhere,
}

impl Unsettled {
    pub fn wrap(error: anyhow::Error, id: Option<Digest>, follow_up: FollowUp) -> anyhow::Error {
        let is_unknown = matches!(error.downcast_ref(), Some(Error::OutcomeUnknown { .. }));
        let follow_up = if is_unknown { FollowUp::AskElsewhere } else { follow_up };
        Self { error, id, follow_up }.into()
    }

    /// Marks a failure to learn about a message, if that is because the gateway's history is pruned.
    pub fn if_pruned(error: anyhow::Error, id: Digest) -> anyhow::Error {
        if failure::is_pruned(&error) { Self::wrap(error, Some(id), FollowUp::AskElsewhere) } else { error }
    }

    /// Says what is at stake, unless the error does.
    pub fn warning(&self) -> Option<String> {
        match (self.error.downcast_ref(), self.id) {
            (Some(Error::Undelivered { .. } | Error::OutcomeUnknown { .. }), _) => None,
            (_, Some(id)) if matches!(self.follow_up, FollowUp::AskElsewhere) => {
                Some(format!("this gateway does not know what became of the message {id}, and it may have settled"))
            }
            (Some(Error::Refused { .. }), _) => Some("it is signed, so whoever saw it can still have it settle".into()),
            (_, Some(id)) => Some(format!("the message {id} is signed, and may settle or have settled")),
            (_, None) => Some("a signed message may settle, or have settled".into()),
        }
    }

    /// What to do next. `remedy` is the error's own hint, if it has one.
    pub fn hint(&self, remedy: Option<String>) -> String {
        let is_refused = matches!(self.error.downcast_ref(), Some(Error::Refused { .. }));
        let advice = match &self.follow_up {
            FollowUp::Repeat { flags } if is_refused => {
                format!("The same command sends it again, and `fastset recover --cancel{flags}` withdraws it")
            }
            FollowUp::Repeat { .. } => "Run the same command again: with this --order it cannot pay twice".to_owned(),
            FollowUp::Resume { flags } if is_refused => format!(
                "`fastset recover --cancel{flags}` withdraws it. Until that succeeds, a new payment may be a second one"
            ),
            FollowUp::Resume { flags } => format!(
                "`fastset resume{flags}` finishes it. Do not repeat the payment: with no --order key, that can pay twice"
            ),
            FollowUp::TryAgain if is_refused => "`fastset recover --cancel` withdraws it, for its sender".to_owned(),
            FollowUp::TryAgain => "This command is safe to run again".to_owned(),
            FollowUp::CheckBalance => "See `fastset balance` before you ask again".to_owned(),
            FollowUp::AskElsewhere => "Do not pay it again until you know".to_owned(),
        };
        remedy.map_or_else(|| advice.clone(), |remedy| format!("{remedy}. {advice}"))
    }
}

impl fmt::Display for Unsettled {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl StdError for Unsettled {}

/// Whether the wallet's own files have failed, so that they cannot show that nothing is signed.
pub fn is_unreadable(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Damaged { .. } | Error::NewerFormat { .. } | Error::Io { .. }))
}
