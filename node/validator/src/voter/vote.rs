//! Steps 3 and 4: validating messages, and voting for them.

use fastset_protocol::{Address, merkle};

use super::Core;
use crate::{
    ballot::{Ballot, EncodedVote},
    checkpoint::saved_vote,
    job::{Finished, JobId},
    limits::MAX_BATCH_VOTES,
    message::Proposal,
    refusal::{Code, Refusal},
    replica::{Authenticated, BatchPosition, OwnVote, Validation, VotedMessage},
    request::Answer,
    store::StoreError,
};

/// An answer to a proposal before the commit, when a vote has a place in a batch but no signature.
pub(super) enum Verdict {
    Vote(OwnVote),
    Decided,
    Refused(Box<Refusal>),
    /// The message is heavy, and the verdict awaits this job.
    Postponed {
        job: JobId,
        sender: Address,
    },
}

impl From<Refusal> for Verdict {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

impl Core {
    /// Step 3, for the proposals of all requests together.
    pub(super) fn handle_proposals(&mut self, now_ms: u64) -> Result<(), StoreError> {
        let ready = self.exchanges.iter().filter(|exchange| exchange.is_ready_for_step_3());
        let proposals: Vec<_> = ready.flat_map(|exchange| &exchange.work.proposals).cloned().collect();
        let proposals: Vec<&Proposal> = proposals.iter().map(|proposal| &**proposal).collect();
        let mut verdicts = self.judge(&proposals, now_ms)?.into_iter().flatten();
        for exchange in self.exchanges.iter_mut().filter(|exchange| exchange.is_ready_for_step_3()) {
            exchange.verdicts = Some(verdicts.by_ref().take(exchange.work.proposals.len()).collect());
        }
        Ok(())
    }

    /// The checks of step 3 in turn. Each sees only the proposals that have no verdict yet, and at the end all have.
    fn judge(&mut self, proposals: &[&Proposal], now_ms: u64) -> Result<Vec<Option<Verdict>>, StoreError> {
        // Nothing else is pending for the nonce. A repeat gets its vote back, and costs no signature check.
        self.replica.load_accounts(proposals.iter().map(|proposal| proposal.signed.message().account))?;
        let verdicts = proposals.iter().map(|proposal| self.verdict_from_memory(proposal));
        let mut verdicts = verdicts.collect::<Result<Vec<_>, _>>()?;

        // The sender and the verifiers have signed it.
        let open = without_verdict(&verdicts);
        let senders = self.replica.authenticate(&Vec::from_iter(open.iter().map(|&index| proposals[index])))?;
        let mut messages = Vec::with_capacity(open.len());
        for (index, sender) in open.into_iter().zip(senders) {
            match sender {
                Ok(sender) => messages.push(Authenticated { proposal: proposals[index], sender }),
                Err(refusal) => verdicts[index] = Some(refusal.into()),
            }
        }

        // Its nonce is the next, and its claims are valid.
        let validations = self.replica.validate(&messages, !self.is_crowded(), now_ms)?;
        for ((index, message), validation) in without_verdict(&verdicts).into_iter().zip(messages).zip(validations) {
            verdicts[index] = Some(self.vote_if_valid(message, validation)?);
        }
        Ok(verdicts)
    }

    /// Ends step 3 for the heavy messages whose jobs have finished.
    pub(super) fn handle_postponed(&mut self, finished: Vec<Finished>, now_ms: u64) -> Result<(), StoreError> {
        let mut exchanges = std::mem::take(&mut self.exchanges);
        let mut finished: foldhash::HashMap<_, _> = finished.into_iter().map(|one| (one.id(), one)).collect();
        for exchange in &mut exchanges {
            for (verdict, proposal) in exchange.verdicts.iter_mut().flatten().zip(&exchange.work.proposals) {
                if let Verdict::Postponed { job, sender } = *verdict
                    && let Some(finished) = finished.remove(&job)
                {
                    let message = Authenticated { proposal, sender };
                    let validation = self.replica.finish_validating(message, finished, now_ms)?;
                    *verdict = self.vote_if_valid(message, validation)?;
                }
            }
        }
        self.exchanges = exchanges;
        Ok(())
    }

    /// The answer that earlier promises and certificates dictate, unless this validator is free to vote.
    fn verdict_from_memory(&self, proposal: &Proposal) -> Result<Option<Verdict>, StoreError> {
        let slot = proposal.signed.slot();
        let pending = self.replica.pending(slot.place())?;
        let refuse = |code, detail: &str| Some(Refusal::new(code, detail).into());
        Ok(if self.replica.is_halted() {
            refuse(Code::Halted, "two messages are certified for one nonce, so voting has stopped")
        } else if let Some(vote) = pending.vote_for(&slot.id, proposal.round()) {
            Some(Verdict::Vote(vote))
        } else if self.replica.is_decided(&slot.place())? {
            Some(Verdict::Decided)
        } else if let Some(obstacle) = pending.obstacle(proposal.round()) {
            refuse(Code::Conflict, &obstacle)
        } else if self.leaves.len() >= MAX_BATCH_VOTES {
            refuse(Code::Overloaded, "this batch of votes is full")
        } else {
            None
        })
    }

    /// A rival may have got a vote while the message was being validated, so this looks again.
    fn vote_if_valid(&mut self, message: Authenticated, validation: Validation) -> Result<Verdict, StoreError> {
        if let Validation::Postponed(job) = validation {
            return Ok(Verdict::Postponed { job, sender: message.sender });
        }
        if let Some(verdict) = self.verdict_from_memory(message.proposal)? {
            return Ok(verdict);
        }
        match validation {
            Validation::Refused(refusal) => Ok(Verdict::Refused(refusal)),
            passed => self.vote(message.proposal, matches!(passed, Validation::Valid)).map(Verdict::Vote),
        }
    }

    /// Step 4: marks the message pending, and gives its vote a place in the batch that the next commit signs.
    fn vote(&mut self, proposal: &Proposal, found_valid: bool) -> Result<OwnVote, StoreError> {
        let place = proposal.signed.slot().place();
        let voted = VotedMessage {
            round: proposal.round(),
            signed: proposal.signed.clone(),
            verifiers: proposal.verifiers.clone(),
            found_valid,
            position: BatchPosition { batch: self.replica.next_batch_number(), index: self.leaves.len() as u32 },
        };
        let vote = voted.vote();
        self.leaves.push(merkle::leaf(&vote.id, vote.round));
        let mut pending = self.replica.pending(place)?.into_owned();
        pending.add_vote(voted, proposal.retry.as_ref().map_or(&[], |retry| &retry.reports));
        self.replica.promise(place.0, pending);
        Ok(vote)
    }

    /// Call it only when all is committed.
    pub(super) fn answer(&self, verdict: Verdict) -> Result<Answer, StoreError> {
        Ok(match verdict {
            // A request that waited long for a job may have a vote that has since settled and been pruned.
            Verdict::Vote(vote) => self.ballot(vote)?.map_or(Answer::Decided, Answer::Vote),
            Verdict::Decided => Answer::Decided,
            Verdict::Refused(refusal) => Answer::Refused(refusal),
            Verdict::Postponed { .. } => unreachable!("a request is answered only once its jobs have finished"),
        })
    }

    /// The signed vote, once it is committed. One that is no longer pending may be pruned.
    pub(super) fn ballot(&self, vote: OwnVote) -> Result<Option<Ballot>, StoreError> {
        let BatchPosition { batch, index } = vote.position;
        let last = self.last_batch.as_ref().filter(|(number, _)| *number == batch);
        if let Some(ballot) = last.and_then(|(_, signed)| Ballot::in_batch(signed.clone(), index)) {
            return Ok(Some(ballot));
        }
        let reader = self.replica.reader();
        if batch < self.replica.floor().batches {
            return Ok(saved_vote(&*reader.store, vote.position)?.map(Ballot::from));
        }
        let leaf = merkle::leaf(&vote.id, vote.round);
        let stored = reader.batches.ballot(&*reader.store, EncodedVote::Batched { batch, index }, &leaf)?;
        let lost = || StoreError::Damaged(format!("the batch of votes {batch} lacks that for {}", vote.id));
        stored.ok_or_else(lost).map(Some)
    }
}

fn without_verdict(verdicts: &[Option<Verdict>]) -> Vec<usize> {
    (0..verdicts.len()).filter(|&index| verdicts[index].is_none()).collect()
}
