//! The validator as a synchronous core: requests and the time go in, one commit happens, and replies come out.

pub(crate) mod pending;
mod reads;

use std::sync::Arc;

use fastset_protocol::{Address, Close, Digest, Network, SecretKey, merkle};

use self::{
    pending::{Cast, Pending, Promise, Receipt},
    reads::or_refusal,
};
use crate::{
    Answer, Ballot, Code, Done, Ledger, Limits, Origin, Proposal, Pull, Reader, Refusal, Replica, Reply, Request, Role,
    Standing, Status, StoreError, Validity, VoteBatch, Work, ballot::Packed, limits::MAX_BATCH_VOTES, store::Store,
};

/// An answer to a proposal before the commit, when the vote has a place in a batch but no signature.
enum Verdict {
    Vote(Promise),
    Decided,
    Refused(Box<Refusal>),
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

pub struct Core {
    replica: Replica,
    key: SecretKey,
    index: usize,
    /// The votes cast since the last commit.
    leaves: Vec<Digest>,
    /// Whether a round has been closed since the last commit.
    has_closed: bool,
    /// The last batch signed, by number.
    signed: Option<(u64, Arc<VoteBatch>)>,
    pulls: Vec<Pull>,
}

impl Core {
    pub fn open(store: Arc<dyn Store>, network: Network, key: SecretKey, limits: Limits) -> Result<Self, StoreError> {
        let index = network.committee().index_of(&key.address()).ok_or(StoreError::NotAMember(key.address()))?;
        let replica = Replica::open(store, network, Role::Validator, limits)?;
        let pulls = (0..replica.committee().size()).map(Pull::new).collect();
        Ok(Self { replica, key, index, leaves: Vec::new(), has_closed: false, signed: None, pulls })
    }

    /// This validator's place in the committee.
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn reader(&self) -> &Reader {
        self.replica.reader()
    }

    pub fn ledger(&self) -> Ledger {
        self.replica.ledger()
    }

    pub fn status(&self) -> Status {
        Status {
            height: self.replica.height(),
            presettled: self.replica.presettled_count() as u64,
            halted: self.replica.is_halted(),
            behind: Pull::behind(self.pulls.iter(), &self.replica),
        }
    }

    /// Answers a batch of requests with one commit. Nothing is answered before that commit is on disk.
    pub fn handle(&mut self, requests: &[Request], now_ms: u64) -> Result<Vec<Reply>, StoreError> {
        let works =
            || requests.iter().filter_map(|request| if let Request::Work(work) = request { Some(work) } else { None });
        self.replica.retry_deferred(now_ms)?;
        // Certificates go first, so that the height in each vote is that of the state which judged the message.
        let done = works().map(|work| self.handle_certificates(work)).collect::<Result<Vec<_>, _>>()?;
        let proposals: Vec<&Proposal> = works().flat_map(|work| &work.proposals).map(|proposal| &**proposal).collect();
        let mut verdicts = self.handle_proposals(&proposals, now_ms)?.into_iter();
        let mut closes = Vec::new();
        for request in requests {
            if let Request::Close(close) = request {
                closes.push(self.handle_close(close)?);
            }
        }
        self.commit()?;

        let (mut done, mut closes) = (done.into_iter(), closes.into_iter());
        let reply = |request: &Request| match request {
            Request::Work(work) => {
                let answers = verdicts.by_ref().take(work.proposals.len()).map(|verdict| self.answer(verdict));
                Ok(Reply::Work(Done {
                    proposals: answers.collect::<Result<_, _>>()?,
                    ..done.next().unwrap_or_default()
                }))
            }
            Request::Close(close) => Ok(or_refusal(self.read_close(close, closes.next().flatten()))),
            Request::Log { from, limit } => Ok(or_refusal(self.read_log(*from, *limit))),
            Request::Fetch(places) | Request::Salvage(places) => {
                Ok(or_refusal(self.read_certificates(places).map(Reply::Certificates)))
            }
            Request::Lane(account) => Ok(or_refusal(self.read_lane(account).map(Reply::Lane))),
            Request::Status => Ok(Reply::Status(self.status())),
        };
        requests.iter().map(reply).collect()
    }

    /// Steps 6 and 7.
    fn handle_certificates(&mut self, work: &Work) -> Result<Done, StoreError> {
        let certificates = work.certificates.iter().map(|one| self.replica.presettle(one.clone(), Origin::default()));
        let certificates = certificates.collect::<Result<_, _>>()?;
        let offers = work.offers.iter().map(|slot| Ok(self.replica.standing(slot)? != Standing::Unknown));
        Ok(Done { certificates, offers: offers.collect::<Result<_, StoreError>>()?, proposals: Vec::new() })
    }

    /// Step 3. What can be answered from memory of earlier promises costs no signature check.
    fn handle_proposals(&mut self, proposals: &[&Proposal], now_ms: u64) -> Result<Vec<Verdict>, StoreError> {
        let known = proposals.iter().map(|proposal| Ok(self.look_up(proposal)?.err()));
        let known = known.collect::<Result<Vec<_>, StoreError>>()?;
        let fresh: Vec<_> =
            proposals.iter().zip(&known).filter(|(_, known)| known.is_none()).map(|(one, _)| *one).collect();
        let mut judged = Vec::with_capacity(fresh.len());
        for (proposal, sender) in fresh.iter().zip(self.replica.authenticate(&fresh)?) {
            judged.push(match sender {
                Ok(sender) => self.handle_proposal(proposal, sender, now_ms)?,
                Err(refusal) => refusal.into(),
            });
        }
        let mut judged = judged.into_iter();
        Ok(known.into_iter().filter_map(|known| known.or_else(|| judged.next())).collect())
    }

    /// The lane's pending, if this validator is free to vote for the proposal. Otherwise the answer.
    fn look_up(&self, proposal: &Proposal) -> Result<Result<Pending, Verdict>, StoreError> {
        let (slot, round) = (proposal.signed.slot(), proposal.round());
        let pending = Pending::load(&self.replica, slot.place())?;
        Ok(if self.replica.is_halted() {
            Err(Refusal::new(Code::Halted, "two messages are certified for one nonce, so voting has stopped").into())
        } else if let Some(promise) = pending.vote_for(&slot.id, round) {
            Err(Verdict::Vote(promise))
        } else if self.replica.is_decided(&slot.place())? {
            Err(Verdict::Decided)
        } else if let Some(obstacle) = pending.obstacle(round) {
            Err(Refusal::new(Code::Conflict, obstacle).into())
        } else if self.leaves.len() >= MAX_BATCH_VOTES {
            Err(Refusal::new(Code::Overloaded, "this batch of votes is full").into())
        } else {
            Ok(pending)
        })
    }

    /// Steps 3 and 4 for one message. A rival may have got a vote earlier in the same batch, so it looks again.
    fn handle_proposal(&mut self, proposal: &Proposal, sender: Address, now_ms: u64) -> Result<Verdict, StoreError> {
        let pending = match self.look_up(proposal)? {
            Ok(pending) => pending,
            Err(verdict) => return Ok(verdict),
        };
        Ok(match self.replica.validate(proposal, sender, now_ms)? {
            Ok(validity) => Verdict::Vote(self.cast(pending, proposal, validity)),
            Err(refusal) => refusal.into(),
        })
    }

    fn cast(&mut self, mut pending: Pending, proposal: &Proposal, validity: Validity) -> Promise {
        let cast = Cast {
            round: proposal.round(),
            signed: proposal.signed.clone(),
            verifiers: proposal.verifiers.clone(),
            found_valid: validity == Validity::Found,
            receipt: Receipt { batch: self.replica.log.next_batch_number(), index: self.leaves.len() as u32 },
        };
        let promise = cast.promise();
        self.leaves.push(merkle::leaf(&promise.id, promise.round));
        pending.add_vote(cast, proposal.retry.as_ref().map_or(&[], |retry| &retry.reports));
        pending.save(&mut self.replica, proposal.signed.slot().place());
        promise
    }

    /// Promises not to vote in the rounds up to the owner's, or says why not.
    fn handle_close(&mut self, close: &Close) -> Result<Option<Refusal>, StoreError> {
        let place = (close.account, close.nonce);
        if let Err(refusal) = self.replica.check_close(close)? {
            return Ok(Some(refusal));
        }
        let mut pending = Pending::load(&self.replica, place)?;
        if pending.closed < Some(close.round) {
            pending.closed = Some(close.round);
            self.has_closed = true;
            pending.save(&mut self.replica, place);
        }
        Ok(None)
    }

    /// Step 4: one signature for all the votes since the last commit, stored with the promises behind them.
    fn commit(&mut self) -> Result<(), StoreError> {
        let has_promised = std::mem::take(&mut self.has_closed) || !self.leaves.is_empty();
        let sign = |root| self.replica.committee().sign_root(root, self.replica.height(), &self.key);
        if let Some(batch) = VoteBatch::sign_by(std::mem::take(&mut self.leaves), sign) {
            let number = self.replica.log.next_batch_number();
            self.replica.log.store_batch(&mut self.replica.books.draft, &batch);
            self.signed = Some((number, batch));
        }
        self.replica.commit(0)?;
        // Peers can give back all that has settled, but nobody can give back a promise.
        if has_promised { self.replica.reader().store.seal() } else { Ok(()) }
    }

    fn answer(&self, verdict: Verdict) -> Result<Answer, StoreError> {
        Ok(match verdict {
            Verdict::Vote(promise) => Answer::Vote(self.ballot(promise)?),
            Verdict::Decided => Answer::Decided,
            Verdict::Refused(refusal) => Answer::Refused(refusal),
        })
    }

    /// The signed vote, once it is committed.
    fn ballot(&self, promise: Promise) -> Result<Ballot, StoreError> {
        let Receipt { batch, index } = promise.receipt;
        let last = self.signed.as_ref().filter(|(number, _)| *number == batch);
        if let Some(ballot) = last.and_then(|(_, signed)| Ballot::in_batch(signed.clone(), index)) {
            return Ok(ballot);
        }
        let reader = self.replica.reader();
        let leaf = merkle::leaf(&promise.id, promise.round);
        let stored = reader.batches.unpack(&*reader.store, Packed::Batched { batch, index }, &leaf)?;
        stored.ok_or_else(|| StoreError::Damaged(format!("the batch of votes {batch} lacks that for {}", promise.id)))
    }

    /// What to ask of the peers now, to catch up with their logs. Each request needs one [`Core::peer_replied`].
    pub fn poll_peers(&mut self, now_ms: u64) -> Result<Vec<(usize, Request)>, StoreError> {
        self.replica.retry_deferred(now_ms)?;
        self.replica.extend_prefix(self.index, self.replica.height())?;
        let mut requests = Vec::new();
        for (peer, pull) in self.pulls.iter_mut().enumerate().filter(|(peer, _)| *peer != self.index) {
            requests.extend(pull.poll(&mut self.replica, |_| false, now_ms)?.map(|request| (peer, request)));
        }
        self.commit()?;
        Ok(requests)
    }

    /// Takes a peer's reply, or with none, the news that the request failed. What it settles joins the next commit.
    pub fn peer_replied(&mut self, peer: usize, reply: Option<Reply>, now_ms: u64) -> Result<(), StoreError> {
        for certified in self.pulls[peer].replied(reply, now_ms) {
            if self.replica.presettle(certified, Origin::default())? == crate::Taken::Invalid {
                self.pulls[peer].fail(now_ms);
                break;
            }
        }
        Ok(())
    }
}
