//! Step 2: a message waits in the queue until its last verifier has signed.

use std::collections::BTreeSet;

use fastset_index::{Parked, ParkedState, QueueLimit};
use fastset_models::Code;
use fastset_protocol::{Digest, Message, Submission, Verification};
use fastset_proxy::Until;
use fastset_setl::{Outcome, Stage};

use super::{Known, Terms, shared::Checked};
use crate::{
    Gateway, now_ms,
    reply::{Failure, Result},
};

impl Gateway {
    /// Adds a verifier's signature. That of anyone whom no unmet `verify` names is dropped, so that strangers cannot
    /// use up the room for signatures.
    pub(crate) async fn cosign(&self, id: Digest, verification: Verification, terms: Terms) -> Result<Known> {
        if !verification.approves(&id) {
            let detail = format!("that is not {}'s signature on `fastset/1 verify {id}`", verification.address);
            return Err(Failure::new(Code::BadSignature, detail));
        }
        let mut submission = match self.find(id).await? {
            Known::Parked(parked) if parked.state == ParkedState::Awaiting => parked.submission,
            known @ Known::Parked(_) => return Ok(known),
            known => return Ok(self.progress(id, Until::Settled, terms.wait()).await?.map_or(known, Known::from)),
        };
        let missing = match self.assess(&submission.message, &submission.verifiers).await {
            Ok(outcome) => outcome.missing,
            Err(failure) => return self.moved_on_or(failure, id).await,
        };
        let is_new = submission.verifiers.iter().all(|held| held.address != verification.address);
        if is_new && missing.iter().any(|unmet| unmet.signers.contains(&verification.address)) {
            submission.verifiers.push(verification);
        } else if !missing.is_empty() {
            return self.find(id).await;
        }
        self.advance(submission, terms).await
    }

    /// Forwards a message if it has all its verifiers, counting those in the queue, and parks it if not.
    ///
    /// Parking merges signatures atomically, and whoever finds more there than it brought goes round again. So of
    /// two last signatures that race, the later to be stored sends the message.
    pub(super) async fn advance(&self, mut submission: Submission, terms: Terms) -> Result<Known> {
        let id = submission.message.id();
        loop {
            match self.check(&submission).await {
                Ok(Checked::Passed) => return self.release(id, submission, terms).await,
                Ok(Checked::Reserved) => return Ok(Known::Reserved(submission.message.into())),
                Err(failure) if failure.code() == Code::MissingVerifiers => {}
                Err(failure) => return self.moved_on_or(failure, id).await,
            }
            let parked = match self.park(&submission).await {
                Ok(parked) => parked,
                Err(failure) => return self.moved_on_or(failure, id).await,
            };
            if parked.state != ParkedState::Awaiting || !has_more(&parked.submission, &submission) {
                return Ok(Known::Parked(parked.into()));
            }
            submission = parked.submission;
        }
    }

    async fn park(&self, submission: &Submission) -> Result<Parked> {
        let submission = &self.without_strangers(submission).await?;
        let Outcome { missing, reads_time, .. } = self.assess(&submission.message, &submission.verifiers).await?;
        let behind_ms = self.proxy.network().genesis().time_window.behind_ms;
        let stale_at_ms = reads_time.then(|| submission.message.time.saturating_add(behind_ms));
        let parked = self.queue.park(submission, &missing, stale_at_ms, now_ms()).await;
        if !matches!(parked, Err(fastset_index::Error::Full(QueueLimit::PerAccount(_)))) {
            return Ok(parked?);
        }
        // The lane's share may be held by messages that have ended since the queue was last tended.
        self.tidy_lane(submission.message.account).await?;
        Ok(self.queue.park(submission, &missing, stale_at_ms, now_ms()).await?)
    }

    /// Keeps the signatures of those whom a `verify` names. Others could use up the room for the ones that are needed.
    async fn without_strangers(&self, submission: &Submission) -> Result<Submission> {
        let mut submission = submission.clone();
        if !submission.verifiers.is_empty() {
            let unmet = self.assess(&submission.message, &[]).await?.missing;
            let named: BTreeSet<_> = unmet.into_iter().flat_map(|unmet| unmet.signers).collect();
            submission.verifiers.retain(|verification| named.contains(&verification.address));
        }
        Ok(submission)
    }

    /// While a message waited, its owner may have sent a rival by another way, or have closed the round to withdraw it.
    /// Sending it then could split the votes, so the validators are asked first.
    async fn check_uncontested(&self, id: Digest, message: &Message) -> Result<()> {
        let lane = self.proxy.lane(message.account).await?;
        let detail = match lane.rivals.iter().find(|rival| rival.id != id) {
            _ if lane.nonce != message.nonce => return Ok(()),
            Some(rival) => format!("its owner has also sent {} for this nonce, so it was not sent", rival.id),
            None if lane.is_closed => "its owner has closed the round to withdraw it, so it was not sent".to_owned(),
            None => return Ok(()),
        };
        Err(Failure::new(Code::Conflict, detail))
    }

    /// The last signatures reach the queue's disk first, and the message leaves it only once it is in the proxy's
    /// journal. So after a crash at any point the upkeep finds it, or the proxy does.
    async fn release(&self, id: Digest, submission: Submission, terms: Terms) -> Result<Known> {
        if let Err(failure) = self.check_uncontested(id, &submission.message).await {
            return self.moved_on_or(failure, id).await;
        }
        let parked = self.queue.add_verifiers(&id, &submission.verifiers).await?;
        let known = match (self.forward(submission, Terms::at_once()).await, parked) {
            (Ok(known), _) => known,
            (Err(failure), Some(parked)) if failure.code() == Code::Overloaded => {
                self.stranded.notify_one();
                return Ok(Known::Parked(parked.into()));
            }
            (Err(failure), _) => {
                self.stranded.notify_one();
                return self.moved_on_or(failure, id).await;
            }
        };
        // The upkeep removes it, should this fail.
        self.queue.remove(&id).await.ok();
        Ok(self.progress(id, Until::Settled, terms.wait()).await.ok().flatten().map_or(known, Known::from))
    }

    /// Runs a message whose signatures are known to be good.
    async fn assess(&self, message: &Message, verifiers: &[Verification]) -> Result<Outcome> {
        let message = message.clone();
        let mut signers: Vec<_> = verifiers.iter().map(|verification| verification.address).collect();
        let outcome = self.evaluate(&self.guard.admissions, move |engine, state, _| {
            signers.push(engine.signer(state, &message.account)?);
            Ok(engine.run(state, &message, Stage::Admit { signers: &signers })?)
        });
        outcome.await
    }

    /// A message may fail only because it has been forwarded or has ended meanwhile. Its receipt says more then.
    async fn moved_on_or(&self, failure: Failure, id: Digest) -> Result<Known> {
        match self.find(id).await {
            Ok(Known::Parked(parked)) if parked.state == ParkedState::Awaiting => Err(failure),
            Ok(known) if failure.code() != Code::RateLimited => Ok(known),
            _ => Err(failure),
        }
    }

    /// A refused message may be the repeat of one that waits or waited here, and a repeat gets its present receipt.
    /// One that brings new signatures gets the refusal, as they are not kept.
    pub(super) async fn repeat_or(&self, failure: Failure, submission: &Submission) -> Result<Known> {
        let id = submission.message.id();
        if submission.retry.is_some() || !matches!(self.queue.get(&id, now_ms()).await, Ok(Some(_))) {
            return Err(failure);
        }
        match self.find(id).await {
            Ok(Known::Parked(parked))
                if parked.state == ParkedState::Awaiting && has_more(submission, &parked.submission) =>
            {
                Err(failure)
            }
            found => found.map_err(|_| failure),
        }
    }
}

/// Whether one submission has a verifier that the other lacks.
fn has_more(one: &Submission, other: &Submission) -> bool {
    let others: BTreeSet<_> = other.verifiers.iter().map(|held| held.address).collect();
    one.verifiers.iter().any(|verification| !others.contains(&verification.address))
}
