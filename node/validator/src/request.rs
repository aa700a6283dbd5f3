//! What gateways and peers ask of a validator, and the one trait through which they reach it.

use std::{future::Future, pin::Pin, sync::Arc};

use fastset_protocol::{Address, Close, Digest, KeyProof, Report, ReportedVote, StateKey, Verification};
use serde::{Deserialize, Serialize};

use crate::{
    ballot::Ballot,
    checkpoint::{Bulletin, Piece},
    limits::MAX_SLOTS,
    message::{Certified, Place, Proposal, Signed, Slot},
    refusal::Refusal,
    rows::LogStart,
};

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A way to one validator: in this process, or over HTTP. Nothing that comes back is trusted.
pub trait Link: Send + Sync {
    fn call(&self, request: Request) -> BoxFuture<'_, Result<Reply, LinkError>>;

    /// The validator, if it runs in this process. A core then hands it requests from thread to thread.
    #[doc(hidden)]
    fn in_process(&self) -> Option<&dyn InProcess> {
        None
    }
}

/// Is told a request's outcome. It may run on the validator's thread, so it must be quick.
#[doc(hidden)]
pub type Callback = Box<dyn FnOnce(Result<Reply, LinkError>) + Send>;

/// A validator in this process.
#[doc(hidden)]
pub trait InProcess {
    /// Queues a request.
    fn start_call(&self, request: Request, done: Callback);
}

/// Why a request got no reply. The validator may have acted on it all the same.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    #[error("the validator cannot be reached: {0}")]
    Unreachable(String),
    #[error("the validator did not answer in time")]
    TimedOut,
    #[error("the validator is overloaded")]
    Overloaded,
    #[error("the validator has stopped")]
    Stopped,
    #[error("the exchange is malformed: {0}")]
    Malformed(String),
    /// The request had this many bytes. A smaller one may pass.
    #[error("a request of {0} bytes was refused for its size: let any reverse proxy pass bodies of 16 MiB")]
    TooLarge(usize),
}

/// A read that the validator's store fails is answered by [`Reply::Refused`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Request {
    /// Answered by [`Reply::Work`].
    Work(Work),
    /// Which messages the settled log holds from this position on. Answered by [`Reply::Log`] or [`Reply::Pruned`].
    Log { from: u64, limit: usize },
    /// The certificates for these places. Answered by [`Reply::Certificates`].
    Fetch(Vec<Place>),
    /// Answered by [`Reply::Lane`].
    Lane(Address),
    /// Answered by [`Reply::Closed`], [`Reply::Certificates`] if the nonce is decided, or [`Reply::Refused`].
    Close(Close),
    /// Answered by [`Reply::Status`].
    Status,
    /// Like [`Request::Fetch`], for certificates that may have lost votes. Release 0.1.0 can stop when it fetches one
    /// of those, and this it only refuses as malformed.
    #[doc(hidden)]
    Salvage(Vec<Place>),
    /// How the validator stands with checkpoints. Answered by [`Reply::Bulletin`].
    #[doc(hidden)]
    Bulletin,
    /// The piece that starts at this row, of the snapshot with this root. Answered by [`Reply::Piece`], or by
    /// [`Reply::Refused`] with [`Code::Pruned`](crate::Code::Pruned) if the validator does not have that snapshot.
    #[doc(hidden)]
    Piece { root: Digest, first: u64 },
    /// What the snapshot with this root holds under a key. Answered by [`Reply::Proof`], or refused as a piece is.
    #[doc(hidden)]
    Prove { root: Digest, key: StateKey },
}

/// A batch of steps 3 to 7. Its parts are handled in the order of these fields.
#[derive(Clone, Debug, Default)]
pub struct Work {
    pub certificates: Vec<Arc<Certified>>,
    /// Messages that the caller has settled, and can supply.
    pub offers: Vec<Slot>,
    pub proposals: Vec<Arc<Proposal>>,
}

impl Work {
    pub(crate) fn weight_bytes(&self) -> usize {
        let certificates: usize = self.certificates.iter().map(|certified| certified.weight_bytes()).sum();
        let proposals: usize = self.proposals.iter().map(|proposal| proposal.weight_bytes()).sum();
        certificates + proposals + size_of_val(&self.offers[..])
    }
}

impl Request {
    /// Roughly the memory that this request holds.
    pub fn weight_bytes(&self) -> usize {
        1024 + match self {
            Self::Work(work) => work.weight_bytes(),
            Self::Fetch(places) | Self::Salvage(places) => places.len() * 1024,
            Self::Log { limit, .. } => (*limit).min(MAX_SLOTS) * size_of::<Slot>(),
            Self::Lane(_)
            | Self::Close(_)
            | Self::Status
            | Self::Bulletin
            | Self::Piece { .. }
            | Self::Prove { .. } => 0,
        }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Reply {
    Work(Done),
    Log {
        height: u64,
        slots: Vec<Slot>,
    },
    /// Those that the validator has, in the order asked. It stops early when the reply grows large.
    Certificates(Vec<Arc<Certified>>),
    Lane(Lane),
    /// The new report, the earlier reports that this validator voted on the strength of, and the lane.
    Closed {
        report: Box<Report>,
        kept: Vec<Report>,
        lane: Lane,
    },
    Refused(Box<Refusal>),
    Status(Status),
    /// The entries asked for are before the log's start. A checkpoint of the start's time holds them all.
    Pruned(LogStart),
    #[doc(hidden)]
    Bulletin(Box<Bulletin>),
    #[doc(hidden)]
    Piece(Piece),
    #[doc(hidden)]
    Proof(Box<KeyProof>),
}

/// The answer to [`Work`], one entry for each of its entries. All that it says is on disk.
#[derive(Clone, Debug, Default)]
pub struct Done {
    pub certificates: Vec<Taken>,
    /// Whether the validator holds a certificate for each offer.
    pub offers: Vec<bool>,
    pub proposals: Vec<Answer>,
}

/// What became of a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Taken {
    /// It is presettled or settled.
    Held,
    /// It cannot settle yet, and the presettled set is full. Send it again after those that it depends on.
    NoRoom,
    /// It lacks a quorum of good votes, or another message is certified in its place.
    Invalid,
}

/// What became of a proposal.
#[derive(Clone, Debug)]
pub enum Answer {
    Vote(Ballot),
    /// The validator holds a certificate for this nonce, for this message or another. Fetch it.
    Decided,
    Refused(Box<Refusal>),
}

/// One validator's view of one lane.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lane {
    /// The next nonce.
    pub nonce: u64,
    pub balance: u128,
    /// The last round of that nonce that the validator has promised not to vote in.
    pub closed: Option<u32>,
    /// Its votes for that nonce, one a round. Where messages are large only the last is here, but a report has all.
    pub pending: Vec<PendingVote>,
    /// Certificates that wait to settle, up to [`crate::MAX_SLOTS`] of them.
    pub presettled: Vec<Slot>,
}

/// A vote for a message that has not settled, with all that is needed to finish the message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PendingVote {
    pub signed: Arc<Signed>,
    pub verifiers: Vec<Verification>,
    pub cast: ReportedVote,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The length of the settled log.
    pub height: u64,
    pub presettled: u64,
    /// Whether it has seen certificates for two messages in one place, and so votes no more.
    pub halted: bool,
    /// How many entries of its peers' logs it has yet to settle, by the word of f + 1 of them.
    pub behind: u64,
}
