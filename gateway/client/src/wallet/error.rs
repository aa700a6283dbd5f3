//! Why the wallet did not do what was asked.

use std::{io, path::PathBuf};

use fastset_models::{Code, Problem, Receipt, Rival};
use fastset_protocol::{Address, Digest, Message};

use super::{MAX_ORDER_KEY_BYTES, OrderKey};

/// Why the wallet did not do what was asked. No error loses a saved message.
///
/// A signed message may settle after any error: see [`Lane::signed_for`](super::Lane::signed_for).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A call failed, or the simulation refused the message.
    #[error(transparent)]
    Client(#[from] crate::Error),
    #[error("cannot use {}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged, and was left as it is: {reason}", path.display())]
    Damaged { path: PathBuf, reason: String },
    #[error("{} has format {found}, which this release cannot read: use a newer release", path.display())]
    NewerFormat { path: PathBuf, found: u64 },
    #[error("other users can read the key in {0}: run `chmod 600 {0}`", path.display())]
    ExposedKey { path: PathBuf },
    #[error("another process has held the lock {} for too long", path.display())]
    Busy { path: PathBuf },
    #[error("{:?} cannot be a name: {reason}", fastset_models::hide_key(name))]
    BadName { name: String, reason: &'static str },
    #[error("the name {name} is taken by {address}")]
    NameTaken { name: String, address: Address },
    #[error("the wallet has no key named {:?}", fastset_models::hide_key(.0))]
    UnknownKey(String),
    #[error("{:?} is neither an address nor a name in the address book", fastset_models::hide_key(.0))]
    UnknownName(String),
    #[error("{text:?} is not an address")]
    BadAddress { text: String, source: fastset_protocol::AddressError },
    #[error("the gateway at {gateway} serves the network {found}, and the wallet has it pinned to {pinned}")]
    OtherNetwork { gateway: String, pinned: Digest, found: Digest },
    /// The gateway said something that does not hold, or that it cannot prove.
    #[error("the gateway cannot be believed: {0}")]
    NotBelieved(String),
    #[error("the gateway gives {account} the nonce {found}, and certificates show that {proved} is next")]
    Behind { account: Address, found: u64, proved: u64 },
    #[error("the messages of {account} are signed by {signer}, and not by this key")]
    WrongKey { account: Address, signer: Address },
    /// The message is saved, and it is not known whether it arrived.
    #[error("the message {id} is saved and may still settle, but sending it failed")]
    Undelivered { id: Digest, source: crate::Error },
    /// Whoever saw the message can still submit it. It is withdrawn when the next one is sent.
    #[error("the gateway refused the message {id}")]
    Refused { id: Digest, source: Box<Problem> },
    /// An earlier message has not finished, so nothing was signed.
    #[error("the earlier message {} is still {}", .0.id, .0.status.as_str().replace('_', " "))]
    Unfinished(Box<Receipt>),
    /// The key has been used elsewhere, so nothing was signed.
    #[error("a message that this wallet did not send holds nonce {nonce} of {account}")]
    Occupied { account: Address, nonce: u64 },
    /// The nonce could not be seen to be free, so nothing was signed.
    #[error("{answered} validators answered for nonce {nonce}, and it takes {needed} to show that it is free")]
    TooFewAnswers { nonce: u64, answered: usize, needed: usize },
    /// The text is empty or too long to be an [`OrderKey`].
    #[error("an order key has from 1 to {MAX_ORDER_KEY_BYTES} bytes, and this one has {bytes}")]
    BadOrderKey { bytes: usize },
    /// The key was first used with another account or other claims, so nothing was signed.
    #[error("the order key {:?} belongs to a different order, whose message is {id}", key.as_str())]
    OrderKeyTaken { key: OrderKey, id: Digest },
    /// The order's message is no longer saved, and the gateway has no certificate to show how it ended.
    #[error("the order was sent as {id}, and the gateway has no certificate for its nonce, {nonce}")]
    Undecided { id: Digest, nonce: u64 },
    /// The message that was to be withdrawn is final, and nothing was sent in its place.
    #[error("the message {0} became final before it could be withdrawn, so nothing was sent in its place")]
    TooLate(Digest),
    /// The message that was to be withdrawn has an [unknown outcome](Error::OutcomeUnknown), and nothing was sent in
    /// its place.
    #[error("the message {0} may have settled before it could be withdrawn, so nothing was sent in its place")]
    MaybeTooLate(Digest),
    /// A checkpoint shows that the message's nonce is used, and not by which message. Only a gateway that still has the
    /// certificate can tell, so asking this one again is of no use. The lane is free for new orders.
    #[error("it is unknown whether the message {id} settled: nonce {nonce} is used, and its certificate is pruned")]
    OutcomeUnknown { id: Digest, nonce: u64 },
    /// The gateway says that a nonce's certificate is pruned, and shows no checkpoint that stands in for it.
    #[error("the gateway says that the certificate for nonce {nonce} of {account} is pruned, and {reason}")]
    Unproved { account: Address, nonce: u64, reason: String },
    #[error("the message {0} may have a certificate already, so it can be finished but not withdrawn")]
    Irrevocable(Digest),
    #[error("{good} validators gave a good report, and recovery needs {needed}: try again when more of them answer")]
    TooFewReports { good: usize, needed: usize },
    /// Each of the rivals may have a hidden certificate. `silent` validators have not reported.
    #[error("no safe recovery exists{}: each of {} messages may have a hidden certificate",
        if *silent == 0 { "" } else { " yet" }, rivals.len())]
    Contested { rivals: Vec<Rival>, silent: usize },
    /// Recovery allows only this message, and a faulty validator could have made it up.
    #[error("only the message {} may be sent, and too few votes show that this key ever signed it", .0.id())]
    Unconfirmed(Box<Message>),
    /// Recovery allows only a message that the wallet has withdrawn. A faulty validator can make it seem so.
    #[error("the reports allow only the message {0}, which is withdrawn, so nothing was sent")]
    Withdrawn(Digest),
    /// Recovery allows only this message, and neither the wallet nor the gateway has its text.
    #[error("only the message {0} may be sent, and no validator that answered has kept its text")]
    MissingText(Digest),
    #[error("recovery would close round {0}, and a nonce has few rounds to spare")]
    LateRound(u32),
    #[error("the message {id} does not ask for a signature by {verifier}, or has it already")]
    NotAsked { id: Digest, verifier: Address },
    #[error("the message {} does not await verifiers: it is {}", .0.id, .0.status.as_str())]
    NotAwaiting(Box<Receipt>),
}

impl Error {
    /// Whether the gateway lacks the history that was asked for, or says so. A message may well have settled.
    pub fn is_pruned(&self) -> bool {
        match self {
            Self::Client(source) | Self::Undelivered { source, .. } => source.code() == Some(Code::Pruned),
            Self::MaybeTooLate(_) | Self::OutcomeUnknown { .. } | Self::Unproved { .. } => true,
            _ => false,
        }
    }

    /// A stable word for programs: the gateway's own code where it refused, and otherwise the wallet's.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Client(error) => error.word(),
            Self::Refused { source, .. } => source.code.as_str(),
            Self::Io { .. } => "io",
            Self::Damaged { .. } => "damaged",
            Self::NewerFormat { .. } => "newer_format",
            Self::ExposedKey { .. } => "exposed_key",
            Self::Busy { .. } => "busy",
            Self::BadName { .. } => "bad_name",
            Self::NameTaken { .. } => "name_taken",
            Self::UnknownKey(_) => "unknown_key",
            Self::UnknownName(_) => "unknown_name",
            Self::BadAddress { .. } => "bad_address",
            Self::OtherNetwork { .. } => "other_network",
            Self::NotBelieved(_) => "not_believed",
            Self::Behind { .. } => "behind",
            Self::WrongKey { .. } => "wrong_key",
            Self::Undelivered { .. } => "undelivered",
            Self::Unfinished(_) => "unfinished",
            Self::Occupied { .. } => "occupied",
            Self::TooFewAnswers { .. } => "too_few_answers",
            Self::BadOrderKey { .. } => "bad_order_key",
            Self::OrderKeyTaken { .. } => "order_key_taken",
            Self::Undecided { .. } => "undecided",
            Self::TooLate(_) => "too_late",
            Self::MaybeTooLate(_) => "maybe_too_late",
            Self::OutcomeUnknown { .. } => "outcome_unknown",
            Self::Unproved { .. } => "unproved",
            Self::Irrevocable(_) => "irrevocable",
            Self::TooFewReports { .. } => "too_few_reports",
            Self::Contested { .. } => "contested",
            Self::Unconfirmed(_) => "unconfirmed",
            Self::Withdrawn(_) => "withdrawn",
            Self::MissingText(_) => "missing_text",
            Self::LateRound(_) => "late_round",
            Self::NotAsked { .. } => "not_asked",
            Self::NotAwaiting(_) => "not_awaiting",
        }
    }
}
