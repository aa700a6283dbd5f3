//! The binary form of requests and replies: a version byte, the batches of votes, then a body that refers to them.

use std::{marker::PhantomData, sync::Arc};

use fastset_protocol::{Address, Close, Report};
use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::{
    Answer, Ballot, Certified, Done, Lane, LinkError, MAX_EXCHANGE_BYTES, MAX_REQUEST_ITEMS, MAX_SLOTS, Place,
    Proposal, Refusal, Reply, Request, Signed, Slot, Status, Taken, VoteBatch, Work,
    ballot::{Packed, worth_sharing},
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

#[derive(Serialize, Deserialize)]
struct PackedCertificate(Arc<Signed>, u32, AtMost<Packed, { fastset_protocol::MAX_VALIDATORS }>);

#[derive(Serialize, Deserialize)]
enum PackedRequest {
    Work(Items<PackedCertificate>, Slots<Slot>, Items<Arc<Proposal>>),
    Log(u64, usize),
    Fetch(Slots<Place>),
    Lane(Address),
    Close(Close),
    Status,
    Salvage(Slots<Place>),
}

#[derive(Serialize, Deserialize)]
enum PackedAnswer {
    Vote(Packed),
    Decided,
    Refused(Box<Refusal>),
}

#[derive(Serialize, Deserialize)]
enum PackedReply {
    Work(Items<Taken>, Slots<bool>, Items<PackedAnswer>),
    Log(u64, Slots<Slot>),
    Certificates(Slots<PackedCertificate>),
    Lane(Lane),
    Closed(Box<Report>, Vec<Report>, Lane),
    Refused(Box<Refusal>),
    Status(Status),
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

    fn pack(&self, ballot: &Ballot) -> Packed {
        ballot.pack(|batch| self.numbers.get(&Arc::as_ptr(batch)).copied())
    }

    fn unpack(&self, packed: Packed) -> Result<Ballot, LinkError> {
        let ballot = packed.unpack(|number| self.batches.get(usize::try_from(number).ok()?).cloned());
        ballot.ok_or_else(|| LinkError::Malformed("a vote refers to nothing".into()))
    }

    fn pack_all(&mut self, certificates: &[Arc<Certified>]) -> Vec<PackedCertificate> {
        *self = Self::of(certificates.iter().flat_map(|certified| &certified.ballots));
        let ballots =
            |certified: &Certified| AtMost(certified.ballots.iter().map(|ballot| self.pack(ballot)).collect());
        certificates.iter().map(|one| PackedCertificate(one.signed.clone(), one.round, ballots(one))).collect()
    }

    fn unpack_all(&self, packed: Vec<PackedCertificate>) -> Result<Vec<Arc<Certified>>, LinkError> {
        let unpack = |PackedCertificate(signed, round, ballots)| {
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
                PackedRequest::Work(certificates, AtMost(offers.clone()), AtMost(proposals.clone()))
            }
            Self::Log { from, limit } => PackedRequest::Log(*from, *limit),
            Self::Fetch(places) => PackedRequest::Fetch(AtMost(places.clone())),
            Self::Lane(account) => PackedRequest::Lane(*account),
            Self::Close(close) => PackedRequest::Close(*close),
            Self::Status => PackedRequest::Status,
            Self::Salvage(places) => PackedRequest::Salvage(AtMost(places.clone())),
        };
        shared.encode(body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, LinkError> {
        let (shared, body) = Shared::decode(bytes)?;
        Ok(match body {
            PackedRequest::Work(certificates, AtMost(offers), AtMost(proposals)) => {
                Self::Work(Work { certificates: shared.unpack_all(certificates.0)?, offers, proposals })
            }
            PackedRequest::Log(from, limit) => Self::Log { from, limit },
            PackedRequest::Fetch(places) => Self::Fetch(places.0),
            PackedRequest::Lane(account) => Self::Lane(account),
            PackedRequest::Close(close) => Self::Close(close),
            PackedRequest::Status => Self::Status,
            PackedRequest::Salvage(places) => Self::Salvage(places.0),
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
                    Answer::Vote(ballot) => PackedAnswer::Vote(shared.pack(ballot)),
                    Answer::Decided => PackedAnswer::Decided,
                    Answer::Refused(refusal) => PackedAnswer::Refused(refusal.clone()),
                });
                PackedReply::Work(AtMost(certificates.clone()), AtMost(offers.clone()), AtMost(answers.collect()))
            }
            Self::Log { height, slots } => PackedReply::Log(*height, AtMost(slots.clone())),
            Self::Certificates(certificates) => PackedReply::Certificates(AtMost(shared.pack_all(certificates))),
            Self::Lane(lane) => PackedReply::Lane(lane.clone()),
            Self::Closed { report, kept, lane } => PackedReply::Closed(report.clone(), kept.clone(), lane.clone()),
            Self::Refused(refusal) => PackedReply::Refused(refusal.clone()),
            Self::Status(status) => PackedReply::Status(*status),
        };
        shared.encode(body)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, LinkError> {
        let (shared, body) = Shared::decode(bytes)?;
        Ok(match body {
            PackedReply::Work(AtMost(certificates), AtMost(offers), answers) => {
                let answers = answers.0.into_iter().map(|answer| match answer {
                    PackedAnswer::Vote(packed) => shared.unpack(packed).map(Answer::Vote),
                    PackedAnswer::Decided => Ok(Answer::Decided),
                    PackedAnswer::Refused(refusal) => Ok(Answer::Refused(refusal)),
                });
                Self::Work(Done { certificates, offers, proposals: answers.collect::<Result<_, _>>()? })
            }
            PackedReply::Log(height, AtMost(slots)) => Self::Log { height, slots },
            PackedReply::Certificates(certificates) => Self::Certificates(shared.unpack_all(certificates.0)?),
            PackedReply::Lane(lane) => Self::Lane(lane),
            PackedReply::Closed(report, kept, lane) => Self::Closed { report, kept, lane },
            PackedReply::Refused(refusal) => Self::Refused(refusal),
            PackedReply::Status(status) => Self::Status(status),
        })
    }
}
