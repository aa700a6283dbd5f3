//! Balances and fields that rest on the validators' signatures, and not on the gateway's word.
//!
//! A proof speaks of its checkpoint, and never of now. A gateway may answer from any checkpoint that was ever signed,
//! so always look at its time.
//!
//! ```no_run
//! use fastset_client::{Client, protocol::{Address, Network}};
//!
//! # async fn example(network: Network, token: Address, alice: Address) -> Result<(), Box<dyn std::error::Error>> {
//! // `network` comes from a genesis file that you hold, or from `Session::network`.
//! let client = Client::new("http://127.0.0.1:8080")?;
//! let account = client.proved_account(network.committee(), &alice).await?;
//! println!("{} at {} ms after 1970", account.value.balance, account.checkpoint.time);
//! let tokens = client.proved_token_balance(network.committee(), &token, &alice).await?;
//! println!("{} at {} ms after 1970", tokens.value, tokens.checkpoint.time);
//! # Ok(())
//! # }
//! ```

use fastset_models::{FieldProof, FieldProofOptions, Paging};
use fastset_protocol::{Address, Checkpoint, Committee, ProofError, ProvedAccount};
pub use fastset_setl::{FieldValue, Int, Value};
use fastset_setl::{KnownRows, Unread};
use reqwest::Method;

use crate::{Client, List, routes::found};

/// The field in which a token keeps its balances.
const TOKEN_FIELD: &str = "balance";

/// What a checkpoint's state held. Both the checkpoint and the proof have been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Proved<T> {
    pub checkpoint: Checkpoint,
    pub value: T,
}

/// Why nothing is proved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Client(#[from] crate::Error),
    #[error("the gateway has no checkpoint, so it can prove nothing")]
    NoCheckpoint,
    #[error("the gateway's proof is not valid")]
    Invalid(#[from] ProofError),
    #[error("the gateway's proof is not valid: it lacks a row that the answer depends on")]
    MissingRow,
    #[error("the gateway's proof is not valid: it has over {} rows, or a key that is not hex", KnownRows::MOST_NEEDED)]
    Malformed,
    /// By the proved template, the account has no such field, or the keys do not fit it.
    #[error(transparent)]
    Field(Box<fastset_setl::Error>),
    #[error("{0} is not a token: its field `balance` is not an `Address -> Int`")]
    NotAToken(Address),
}

impl Error {
    /// A stable word for programs.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Client(error) => error.word(),
            Self::NoCheckpoint => "no_checkpoint",
            Self::Invalid(_) | Self::MissingRow | Self::Malformed => "invalid_proof",
            Self::Field(error) => error.kind.as_str(),
            Self::NotAToken(_) => "type_error",
        }
    }
}

/// Checks all of a proof, and gives what the field, or with `keys` its entry, held at the proof's checkpoint.
///
/// Each key enters a map. The last may also be a set's member, a list's index, or the number of a piece of text.
pub fn check_field(
    proof: &FieldProof,
    committee: &Committee,
    account: &Address,
    name: &str,
    keys: &[Value],
) -> Result<FieldValue, Error> {
    committee.check_checkpoint(&proof.checkpoint).map_err(ProofError::from)?;
    if proof.rows.len() > KnownRows::MOST_NEEDED {
        return Err(Error::Malformed);
    }
    let mut known = KnownRows::default();
    for row in &proof.rows {
        let key = const_hex::decode(&row.key).map_err(|_| Error::Malformed)?;
        let value = row.proof.row(&proof.checkpoint, &key)?;
        known.insert(key, value);
    }
    known.field(account, name, keys).map_err(|unread| match unread {
        Unread::Needs(_) => Error::MissingRow,
        Unread::Refused(error) => Error::Field(error),
    })
}

/// Proofs. Take the `committee` from a genesis that you trust.
impl Client {
    /// The recent checkpoints, unchecked, newest first.
    pub fn checkpoints(&self, paging: &Paging) -> List<Checkpoint> {
        List::new(self, &[&"v1", &"checkpoints"], paging)
    }

    /// A field's proof in the latest checkpoint, unless there is none yet. [`check_field`] checks it.
    pub async fn field_proof(
        &self,
        account: &Address,
        name: &str,
        keys: &[Value],
    ) -> Result<Option<FieldProof>, crate::Error> {
        let mut options = FieldProofOptions::default();
        options.keys = Some(Value::list(keys.iter().cloned()).to_string());
        let request = self.request(Method::GET, &[&"v1", &"accounts", account, &"fields", &name, &"proof"]);
        found(self.call(request.query(&options), 0).await)
    }

    /// An account's balance and nonce at a checkpoint. One that was never used has zeros.
    pub async fn proved_account(
        &self,
        committee: &Committee,
        address: &Address,
    ) -> Result<Proved<ProvedAccount>, Error> {
        let proof = self.account_proof(address).await?.ok_or(Error::NoCheckpoint)?;
        let value = proof.check_account(committee, address)?;
        Ok(Proved { checkpoint: proof.checkpoint, value })
    }

    /// What a field, or with `keys` its entry, held at a checkpoint. [`check_field`] says what keys do.
    pub async fn proved_field(
        &self,
        committee: &Committee,
        account: &Address,
        name: &str,
        keys: &[Value],
    ) -> Result<Proved<FieldValue>, Error> {
        let proof = self.field_proof(account, name, keys).await?.ok_or(Error::NoCheckpoint)?;
        let value = check_field(&proof, committee, account, name, keys)?;
        Ok(Proved { checkpoint: proof.checkpoint, value })
    }

    /// A holder's balance in a token at a checkpoint. It is zero if the token had not been created.
    pub async fn proved_token_balance(
        &self,
        committee: &Committee,
        token: &Address,
        holder: &Address,
    ) -> Result<Proved<Int>, Error> {
        let proved = self.proved_field(committee, token, TOKEN_FIELD, &[Value::Address(*holder)]).await?;
        let value = match proved.value {
            FieldValue::Value(Value::Int(amount)) => amount,
            FieldValue::NotCreated => Int::ZERO,
            _ => return Err(Error::NotAToken(*token)),
        };
        Ok(Proved { checkpoint: proved.checkpoint, value })
    }
}
