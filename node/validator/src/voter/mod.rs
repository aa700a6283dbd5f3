//! The validator as a synchronous core: requests and the time go in, one commit happens, and replies come out.

mod catch_up;
mod checkpoints;
mod exchange;
mod reads;
mod vote;

use std::sync::Arc;

use fastset_protocol::{Close, Digest, Network, SecretKey};

use self::{exchange::Exchange, reads::or_refusal};
use crate::{
    ballot::VoteBatch,
    checkpoint::Checkpointer,
    job::{Finished, Job},
    ledger::{Ledger, Reader},
    limits::Limits,
    pull::Pull,
    refusal::Refusal,
    replica::{Replica, Role},
    request::{Reply, Request, Status},
    schedule::Schedule,
    store::{Store, StoreError},
};

/// The caller's own number for a request.
pub type Ticket = u64;

/// What a turn of the core has made durable, and what is to be done as a result.
#[derive(Debug)]
pub struct Turn {
    /// A request that holds a heavy message is answered in a later turn, and others overtake it.
    pub replies: Vec<(Ticket, Reply)>,
    pub jobs: Vec<Job>,
}

/// One validator: a replica of the state, and the key with which it votes.
pub struct Core {
    replica: Replica,
    key: SecretKey,
    index: usize,
    /// The requests for work that are not answered yet, oldest first.
    exchanges: Vec<Exchange>,
    /// The votes cast since the last commit.
    leaves: Vec<Digest>,
    /// The last batch signed, by number.
    last_batch: Option<(u64, Arc<VoteBatch>)>,
    pulls: Vec<Pull>,
    checkpointer: Checkpointer,
}

impl Core {
    /// Resumes from the store, or fills an empty one from genesis.
    pub fn open(store: Arc<dyn Store>, network: Network, key: SecretKey, limits: Limits) -> Result<Self, StoreError> {
        let index = network.committee().index_of(&key.address()).ok_or(StoreError::NotAMember(key.address()))?;
        let mut replica = Replica::open(store, network, Role::Validator, limits)?;
        replica.commit(0)?;
        let checkpointer = Checkpointer::open(&mut replica, Some(key.clone()))?;
        let pulls = (0..replica.committee().size()).map(Pull::new).collect();
        Ok(Self {
            replica,
            key,
            index,
            exchanges: Vec::new(),
            leaves: Vec::new(),
            last_batch: None,
            pulls,
            checkpointer,
        })
    }

    /// A core with a schedule is driven by [`Core::turn`], and not by [`Core::handle`].
    #[doc(hidden)]
    pub fn with_schedule(mut self, schedule: Schedule) -> Self {
        self.replica.set_schedule(schedule);
        self
    }

    /// This validator's place in the committee.
    pub fn index(&self) -> usize {
        self.index
    }

    /// Gives snapshots to other threads.
    pub fn reader(&self) -> &Reader {
        self.replica.reader()
    }

    /// A snapshot of what has been committed.
    pub fn ledger(&self) -> Ledger {
        self.replica.ledger()
    }

    /// How far it has got.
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
        let mut replies = self.turn((0..).zip(requests.iter().cloned()).collect(), Vec::new(), now_ms)?.replies;
        replies.sort_unstable_by_key(|(ticket, _)| *ticket);
        Ok(replies.into_iter().map(|(_, reply)| reply).collect())
    }

    /// Like [`Core::handle`], but it may hand out jobs, and takes the results of earlier ones.
    #[doc(hidden)]
    pub fn turn(
        &mut self,
        requests: Vec<(Ticket, Request)>,
        finished: Vec<Finished>,
        now_ms: u64,
    ) -> Result<Turn, StoreError> {
        let mut works = Vec::new();
        let mut others = Vec::new();
        for (ticket, request) in requests {
            match request {
                Request::Work(work) => works.push((ticket, work)),
                other => others.push((ticket, other)),
            }
        }
        // Step 7 goes first, so that the height in each vote is that of the state which judged the message.
        self.replica.retry_deferred(now_ms)?;
        let mut validated = Vec::new();
        for finished in finished {
            validated.extend(self.replica.finish_settling(finished)?);
        }
        let height_before = self.replica.height();
        self.handle_certificates(works)?;
        // Where order can matter, a certificate that was missed is fetched at once.
        if self.replica.height() > height_before && !self.replica.allows_skipping() {
            self.pulls.iter_mut().for_each(|pull| pull.note_delivery(now_ms));
        }
        self.handle_postponed(validated, now_ms)?;
        self.handle_proposals(now_ms)?;
        let mut refusals = Vec::new();
        for (_, request) in &others {
            refusals.push(if let Request::Close(close) = request { self.handle_close(close)? } else { None });
        }
        self.commit()?;

        let mut replies = self.answer_exchanges()?;
        for ((ticket, request), refusal) in others.into_iter().zip(refusals) {
            replies.push((ticket, or_refusal(self.read(request, refusal))));
        }
        Ok(Turn { replies, jobs: self.replica.take_jobs() })
    }

    /// Promises not to vote in the rounds up to the owner's, or says why not.
    fn handle_close(&mut self, close: &Close) -> Result<Option<Refusal>, StoreError> {
        if let Some(refusal) = self.replica.refusal_of_close(close)? {
            return Ok(Some(refusal));
        }
        let mut pending = self.replica.pending((close.account, close.nonce))?.into_owned();
        if pending.closed < Some(close.round) {
            pending.closed = Some(close.round);
            self.replica.promise(close.account, pending);
        }
        Ok(None)
    }

    /// Step 4: one signature for all the votes since the last commit, stored with the promises behind them.
    fn commit(&mut self) -> Result<(), StoreError> {
        let sign = |root| self.replica.committee().sign_root(root, self.replica.height(), &self.key);
        if let Some(batch) = VoteBatch::sign_by(std::mem::take(&mut self.leaves), sign) {
            self.last_batch = Some((self.replica.store_batch(&batch), batch));
        }
        self.replica.commit(0)?;
        Ok(())
    }
}
