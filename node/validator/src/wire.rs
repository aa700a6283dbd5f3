//! The binary form of requests and replies: a version byte, the batches of votes, then a body that refers to them.

use std::{marker::PhantomData, sync::Arc};

use fastset_protocol::{Address, Close, Digest, KeyProof, ProvedLeaf, Report, StateKey};
use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{
    ballot::{Ballot, EncodedVote, VoteBatch, worth_sharing},
    checkpoint::{Bulletin, Piece},
    limits::{MAX_EXCHANGE_BYTES, MAX_REQUEST_ITEMS, MAX_SLOTS},
    message::{Certified, Place, Proposal, Signed, Slot},
    refusal::Refusal,
    request::{Answer, Done, Lane, LinkError, Reply, Request, Status, Taken, Work},
    rows::LogStart,
};

const VERSION: u8 = 1;

/// A list that stops decoding at its limit, so that one-byte entries cannot swell into much memory.
#[derive(Serialize)]
struct AtMost<T, const LIMIT: usize>(Vec<T>);

type Items<T> = AtMost<T, MAX_REQUEST_ITEMS>;
type Slots<T> = AtMost<T, MAX_SLOTS>;

impl<'de, T: Deserialize<'de>, const LIMIT: usize> Deserialize<'de> for AtMost<T, LIMIT> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct List<T, const LIMIT: usize>(PhantomData<T>);
        impl<'de, T: Deserialize<'de>, const LIMIT: usize> de::Visitor<'de> for List<T, LIMIT> {
            type Value = AtMost<T, LIMIT>;
            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                write!(f, "at most {LIMIT} entries")
            }
            fn visit_seq<A: de::SeqAccess<'de>>(self, mut input: A) -> Result<Self::Value, A::Error> {
                let mut items = Vec::with_capacity(input.size_hint().unwrap_or(0).min(LIMIT));
                while let Some(item) = input.next_element()? {
                    if items.len() == LIMIT {
                        return Err(de::Error::invalid_length(LIMIT + 1, &self));
                    }
                    items.push(item);
                }
                Ok(AtMost(items))
            }
        }
        input.deserialize_seq(List(PhantomData))
    }
}

/// Reads a list of at most `LIMIT` entries, as `deserialize_with` does.
pub(crate) fn at_most<'de, D: Deserializer<'de>, T: Deserialize<'de>, const LIMIT: usize>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    AtMost::<T, LIMIT>::deserialize(input).map(|list| list.0)
}

#[derive(Serialize, Deserialize)]
struct EncodedCertificate(Arc<Signed>, u32, AtMost<EncodedVote, { fastset_protocol::MAX_VALIDATORS }>);

#[derive(Serialize, Deserialize)]
enum EncodedRequest {
    Work(Items<EncodedCertificate>, Slots<Slot>, Items<Arc<Proposal>>),
    Log(u64, usize),
    Fetch(Slots<Place>),
    Lane(Address),
    Close(Close),
    Status,
    Salvage(Slots<Place>),
    Bulletin,
    Piece(Digest, u64),
    Prove(Digest, StateKey),
}

#[derive(Serialize, Deserialize)]
enum EncodedAnswer {
    Vote(EncodedVote),
    Decided,
    Refused(Box<Refusal>),
}

#[derive(Serialize, Deserialize)]
enum EncodedReply {
    Work(Items<Taken>, Slots<bool>, Items<EncodedAnswer>),
    Log(u64, Slots<Slot>),
    Certificates(Slots<EncodedCertificate>),
    Lane(Lane),
    Closed(Box<Report>, Vec<Report>, Lane),
    Refused(Box<Refusal>),
    Status(Status),
    Pruned(LogStart),
    Bulletin(Box<Bulletin>),
    Piece(Piece),
    /// The leaf, the next one and the value.
    Proof(Box<(ProvedLeaf, Option<ProvedLeaf>, Option<String>)>),
}

/// The batches of one request or reply.
#[derive(Default)]
struct Shared {
    batches: Vec<Arc<VoteBatch>>,
    numbers: HashMap<*const VoteBatch, u64>,
}

impl Shared {
    fn of<'a>(ballots: impl Iterator<Item = &'a Ballot>) -> Self {
        let batches = worth_sharing(ballots, 2);
        Self { numbers: batches.iter().map(Arc::as_ptr).zip(0..).collect(), batches }
    }

    fn pack(&self, ballot: &Ballot) -> EncodedVote {
        ballot.encode(|batch| self.numbers.get(&Arc::as_ptr(batch)).copied())
    }

    fn unpack(&self, packed: EncodedVote) -> Result<Ballot, LinkError> {
        let ballot = packed.decode(|number| self.batches.get(usize::try_from(number).ok()?).cloned());
        ballot.ok_or_else(|| LinkError::Malformed("a vote refers to nothing".into()))
    }

    fn pack_all(&mut self, certificates: &[Arc<Certified>]) -> Vec<EncodedCertificate> {
        *self = Self::of(certificates.iter().flat_map(|certified| &certified.ballots));
        let ballots =
            |certified: &Certified| AtMost(certified.ballots.iter().map(|ballot| self.pack(ballot)).collect());
        certificates.iter().map(|one| EncodedCertificate(one.signed.clone(), one.round, ballots(one))).collect()
    }

    fn unpack_all(&self, packed: Vec<EncodedCertificate>) -> Result<Vec<Arc<Certified>>, LinkError> {
        let unpack = |EncodedCertificate(signed, round, ballots)| {
            let ballots = ballots.0.into_iter().map(|packed| self.unpack(packed)).collect::<Result<_, _>>()?;
            Ok(Arc::new(Certified { signed, round, ballots }))
        };
        packed.into_iter().map(unpack).collect()
    }

    fn encode(&self, body: impl Serialize) -> Vec<u8> {
        crate::store::encode(&(VERSION, &self.batches, body))
    }

    fn decode<T: de::DeserializeOwned>(bytes: &[u8]) -> Result<(Self, T), LinkError> {
        let malformed = |why: String| Err(LinkError::Malformed(why));
        match bytes {
            _ if bytes.len() > MAX_EXCHANGE_BYTES => malformed(format!("it is over {MAX_EXCHANGE_BYTES} bytes")),
            [VERSION, rest @ ..] => match postcard::take_from_bytes(rest) {
                Ok(((batches, body), [])) => Ok((Self { batches, ..Self::default() }, body)),
                Ok(_) => malformed("bytes follow its end".into()),
                Err(error) => malformed(format!("it is cut short, damaged or over a limit ({error})")),
            },
            _ => malformed(format!("it is not of version {VERSION}")),
        }
    }
}

impl Request {
    pub fn encode(&self) -> Vec<u8> {
        let mut shared = Shared::default();
        let body = match self {
            Self::Work(Work { certificates, offers, proposals }) => {
                let certificates = AtMost(shared.pack_all(certificates));
                EncodedRequest::Work(certificates, AtMost(offers.clone()), AtMost(proposals.clone()))
            }
            Self::Log { from, limit } => EncodedRequest::Log(*from, *limit),
            Self::Fetch(places) => EncodedRequest::Fetch(AtMost(places.clone())),
            Self::Lane(account) => EncodedRequest::Lane(*account),
            Self::Close(close) => EncodedRequest::Close(*close),
            Self::Status => EncodedRequest::Status,
            Self::Salvage(places) => EncodedRequest::Salvage(AtMost(places.clone())),
            Self::Bulletin => EncodedRequest::Bulletin,
            Self::Piece { root, first } => EncodedRequest::Piece(*root, *first),
            Self::Prove { root, key } => EncodedRequest::Prove(*root, key.clone()),
        };
        shared.encode(body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, LinkError> {
        let (shared, body) = Shared::decode(bytes)?;
        Ok(match body {
            EncodedRequest::Work(certificates, AtMost(offers), AtMost(proposals)) => {
                Self::Work(Work { certificates: shared.unpack_all(certificates.0)?, offers, proposals })
            }
            EncodedRequest::Log(from, limit) => Self::Log { from, limit },
            EncodedRequest::Fetch(places) => Self::Fetch(places.0),
            EncodedRequest::Lane(account) => Self::Lane(account),
            EncodedRequest::Close(close) => Self::Close(close),
            EncodedRequest::Status => Self::Status,
            EncodedRequest::Salvage(places) => Self::Salvage(places.0),
            EncodedRequest::Bulletin => Self::Bulletin,
            EncodedRequest::Piece(root, first) => Self::Piece { root, first },
            EncodedRequest::Prove(root, key) => Self::Prove { root, key },
        })
    }
}

impl Reply {
    pub fn encode(&self) -> Vec<u8> {
        let mut shared = Shared::default();
        let body = match self {
            Self::Work(Done { certificates, offers, proposals }) => {
                shared = Shared::of(proposals.iter().filter_map(|answer| match answer {
                    Answer::Vote(ballot) => Some(ballot),
                    _ => None,
                }));
                let answers = proposals.iter().map(|answer| match answer {
                    Answer::Vote(ballot) => EncodedAnswer::Vote(shared.pack(ballot)),
                    Answer::Decided => EncodedAnswer::Decided,
                    Answer::Refused(refusal) => EncodedAnswer::Refused(refusal.clone()),
                });
                EncodedReply::Work(AtMost(certificates.clone()), AtMost(offers.clone()), AtMost(answers.collect()))
            }
            Self::Log { height, slots } => EncodedReply::Log(*height, AtMost(slots.clone())),
            Self::Certificates(certificates) => EncodedReply::Certificates(AtMost(shared.pack_all(certificates))),
            Self::Lane(lane) => EncodedReply::Lane(lane.clone()),
            Self::Closed { report, kept, lane } => EncodedReply::Closed(report.clone(), kept.clone(), lane.clone()),
            Self::Refused(refusal) => EncodedReply::Refused(refusal.clone()),
            Self::Status(status) => EncodedReply::Status(*status),
            Self::Pruned(start) => EncodedReply::Pruned(*start),
            Self::Bulletin(bulletin) => EncodedReply::Bulletin(bulletin.clone()),
            Self::Piece(piece) => EncodedReply::Piece(piece.clone()),
            Self::Proof(proof) => {
                let KeyProof { leaf, index, path, next, value, .. } = KeyProof::clone(proof);
                EncodedReply::Proof(Box::new((ProvedLeaf { leaf, index, path }, next, value)))
            }
        };
        shared.encode(body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, LinkError> {
        let (shared, body) = Shared::decode(bytes)?;
        Ok(match body {
            EncodedReply::Work(AtMost(certificates), AtMost(offers), answers) => {
                let answers = answers.0.into_iter().map(|answer| match answer {
                    EncodedAnswer::Vote(packed) => shared.unpack(packed).map(Answer::Vote),
                    EncodedAnswer::Decided => Ok(Answer::Decided),
                    EncodedAnswer::Refused(refusal) => Ok(Answer::Refused(refusal)),
                });
                Self::Work(Done { certificates, offers, proposals: answers.collect::<Result<_, _>>()? })
            }
            EncodedReply::Log(height, AtMost(slots)) => Self::Log { height, slots },
            EncodedReply::Certificates(certificates) => Self::Certificates(shared.unpack_all(certificates.0)?),
            EncodedReply::Lane(lane) => Self::Lane(lane),
            EncodedReply::Closed(report, kept, lane) => Self::Closed { report, kept, lane },
            EncodedReply::Refused(refusal) => Self::Refused(refusal),
            EncodedReply::Status(status) => Self::Status(status),
            EncodedReply::Pruned(start) => Self::Pruned(start),
            EncodedReply::Bulletin(bulletin) => Self::Bulletin(bulletin),
            EncodedReply::Piece(piece) => Self::Piece(piece),
            EncodedReply::Proof(parts) => {
                let (leaf, next, value) = *parts;
                let mut proof = KeyProof::new(leaf, next, None);
                proof.value = value;
                Self::Proof(Box::new(proof))
            }
        })
    }
}
