//! What shows that a nonce is used, and by which message.
//!
//! That is the nonce's certificate, for as long as the gateway keeps it. Once it is pruned, a checkpoint stands in. A
//! checkpoint has a lane's next nonce and the id of its last message, so it says less:
//!
//! | Its next nonce is | It shows of nonce k |
//! |---|---|
//! | k or below | Nothing. It may be older than the message. |
//! | k + 1 | Which message used it |
//! | Above k + 1 | Only that some message used it |
//!
//! The answer `pruned` itself shows nothing at all. It only makes the wallet ask for a checkpoint.

use fastset_models::{Code, Receipt, Status};
use fastset_protocol::{Address, Certificate, Digest, Message};
use serde::{Deserialize, Serialize};

use super::{Error, Session, delivery::superseded};

/// Checked proof that a lane has come so far.
#[derive(Clone, Debug)]
pub(super) enum Evidence {
    Certificate(Certificate),
    Checkpoint(LastMessage),
}

/// A lane's last message, as a checkpoint has it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LastMessage {
    pub nonce: u64,
    pub id: Digest,
}

impl Evidence {
    /// The id of the message that used a nonce, if this tells.
    pub fn winner_of(&self, nonce: u64) -> Option<Digest> {
        let last = self.last_message();
        (last.nonce == nonce).then_some(last.id)
    }

    pub fn last_message(&self) -> LastMessage {
        match self {
            Self::Certificate(Certificate { message, .. }) => LastMessage { nonce: message.nonce, id: message.id() },
            Self::Checkpoint(last) => *last,
        }
    }
}

impl Session {
    /// What shows that a lane's nonce is used, unless the gateway says that it is not.
    pub(super) async fn evidence_at(&self, account: &Address, nonce: u64) -> Result<Option<Evidence>, Error> {
        match self.certificate_at(account, nonce).await {
            Err(Error::Client(error)) if error.code() == Some(Code::Pruned) => {
                Ok(Some(Evidence::Checkpoint(self.last_message_from(account, nonce).await?)))
            }
            found => Ok(found?.map(Evidence::Certificate)),
        }
    }

    /// A lane's last message in the gateway's latest checkpoint. It is an error unless that has `nonce` or a later one.
    async fn last_message_from(&self, account: &Address, nonce: u64) -> Result<LastMessage, Error> {
        let unproved = |reason: String| Error::Unproved { account: *account, nonce, reason };
        let proof = match self.client().account_proof(account).await {
            Ok(Some(proof)) => proof,
            Ok(None) => return Err(unproved("it has no checkpoint yet".into())),
            Err(error) if error.is_transient() => return Err(error.into()),
            Err(error) => return Err(unproved(format!("it gives no proof: {error}"))),
        };
        let checked = proof.check_account(self.network().committee(), account);
        let proved = checked.map_err(|error| unproved(format!("its proof does not hold: {error}")))?;
        match (proved.nonce.checked_sub(1), proved.last_id) {
            (Some(last_nonce), Some(id)) if last_nonce >= nonce => Ok(LastMessage { nonce: last_nonce, id }),
            _ => Err(unproved("its latest checkpoint does not reach that nonce".into())),
        }
    }

    /// How a message has ended, by evidence that its nonce is used.
    pub(super) async fn outcome_of(&self, message: &Message, evidence: &Evidence) -> Result<Receipt, Error> {
        let id = message.id();
        match evidence.winner_of(message.nonce) {
            None => Err(Error::OutcomeUnknown { id, nonce: message.nonce }),
            Some(winner) if winner != id => Ok(superseded(message)),
            Some(_) => Ok(Receipt { message: Some(message.clone()), ..self.last_receipt(evidence).await }),
        }
    }

    /// The receipt of the last message that the evidence shows.
    pub(super) async fn last_receipt(&self, evidence: &Evidence) -> Receipt {
        match evidence {
            Evidence::Certificate(certificate) => self.receipt_of(certificate.clone()).await,
            // Only networks that skip nothing have checkpoints.
            Evidence::Checkpoint(last) => Receipt::new(last.id, Status::Settled),
        }
    }
}

/// Whether a checked receipt says that its own message has used its nonce. It may lack a certificate even so.
pub(super) fn has_won(receipt: &Receipt) -> bool {
    matches!(receipt.status, Status::Certified | Status::Settled | Status::Skipped)
}
