//! The checks of step 3 that a validator and a gateway share. They change nothing.

use std::collections::BTreeMap;

use fastset_protocol::{
    Address, Choice, Close, MAX_CLAIMS_BYTES, MAX_REPORTS_PER_VALIDATOR, MAX_ROUND, MAX_VERIFIERS, Message, Policy,
    Retry, SignatureBatch, TimeWindow,
};
use fastset_setl::Stage;
use smallvec::SmallVec;

use super::{Replica, presettled::Heights};
use crate::{Account, Code, Proposal, Refusal, StoreError};

/// Why a message may have a vote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    /// It is valid in this replica's state.
    Found,
    /// It is invalid here, but half-signed and past the height test, so that settling it will skip it.
    Doomed,
}

/// The outer error is the store's, and ends the replica. The inner one is the message's.
type Judged<T> = Result<Result<T, Refusal>, StoreError>;

fn refuse<T>(code: Code, detail: impl Into<String>) -> Result<T, Refusal> {
    Err(Refusal::new(code, detail))
}

impl Replica {
    /// Checks the form and all the signatures of each proposal, in one batch. For each it gives the sender's key.
    pub fn authenticate(&self, proposals: &[&Proposal]) -> Result<Vec<Result<Address, Refusal>>, StoreError> {
        let mut batch = SignatureBatch::with_cache(&self.keys);
        let mut senders = Vec::with_capacity(proposals.len());
        for (index, proposal) in proposals.iter().enumerate() {
            let sender = match self.check_form(proposal) {
                Ok(()) => self.signer(&proposal.signed.message().account)?,
                Err(refusal) => Err(refusal),
            };
            if let Ok(sender) = &sender {
                let id = proposal.signed.id();
                batch.add_sender(2 * index, &id, sender, &proposal.signed.signature());
                proposal.verifiers.iter().for_each(|verification| batch.add_verifier(2 * index + 1, &id, verification));
            }
            senders.push(sender);
        }
        for tag in batch.bad_tags() {
            let (id, Ok(sender)) = (proposals[tag / 2].signed.id(), &senders[tag / 2]) else { continue };
            let detail = match tag % 2 {
                0 => format!("the signature is not that of {sender} on the text `fastset/1 send {id}`"),
                _ => format!("a verifier's signature is not on the text `fastset/1 verify {id}`"),
            };
            senders[tag / 2] = refuse(Code::BadSignature, detail);
        }
        Ok(senders)
    }

    fn signer(&self, lane: &Address) -> Judged<Address> {
        Ok(self.books.with_state(|state| self.engine.signer(state, lane))?.map_err(Refusal::from))
    }

    fn check_form(&self, proposal: &Proposal) -> Result<(), Refusal> {
        let (Message { network, claims, .. }, expected) = (proposal.signed.message(), self.network.id());
        let reports = proposal.retry.as_ref().map_or(0, |retry| retry.reports.len());
        let size = self.committee().size();
        let too_many = |what: &str, count: usize, most: usize| match count > most {
            true => refuse(Code::TooLarge, format!("the message has {count} {what}, and the most is {most}")),
            false => Ok(()),
        };
        if *network != expected {
            return refuse(
                Code::WrongNetwork,
                format!("the message is for the network {network}, and this is {expected}"),
            );
        }
        too_many("bytes of claims", claims.len(), MAX_CLAIMS_BYTES)?;
        too_many("verifiers", proposal.verifiers.len(), MAX_VERIFIERS)?;
        too_many("reports", reports, size * MAX_REPORTS_PER_VALIDATOR)?;
        too_many("endorsements", proposal.endorsements.len(), size)
    }

    /// The rest of step 3, for an authenticated proposal: its nonce, its round, its time and its claims.
    pub fn validate(&self, proposal: &Proposal, sender: Address, now_ms: u64) -> Judged<Validity> {
        let message = proposal.signed.message();
        let next = self.account(&message.account)?.nonce;
        if message.nonce != next {
            return Ok(Err(Refusal::wrong_nonce(message.nonce, next)));
        }
        if let Some(Err(refusal)) = proposal.retry.as_ref().map(|retry| self.check_retry(proposal, retry, &sender)) {
            return Ok(Err(refusal));
        }
        match self.endorsers(proposal) {
            Some(heights) => self.validate_endorsed(message, &heights),
            None => self.validate_fresh(proposal, sender, now_ms),
        }
    }

    fn validate_fresh(&self, proposal: &Proposal, sender: Address, now_ms: u64) -> Judged<Validity> {
        let (message, TimeWindow { ahead_ms, behind_ms }) =
            (proposal.signed.message(), self.network.genesis().time_window);
        let bad_time = |how: String| {
            refuse(
                Code::BadTime,
                format!("its time is {how}: withdraw it by closing its round, and sign one with a time near {now_ms}"),
            )
        };
        if message.time > now_ms.saturating_add(ahead_ms) {
            return Ok(bad_time(format!("over {ahead_ms} ms ahead")));
        }
        let verifiers = proposal.verifiers.iter().map(|verification| verification.address);
        let signers: SmallVec<[Address; 4]> = verifiers.chain([sender]).collect();
        let outcome =
            self.books.with_state(|state| self.engine.run(state, message, Stage::Admit { signers: &signers }))?;
        Ok(match outcome {
            Err(error) => Err(error.into()),
            Ok(outcome) if outcome.reads_time && message.time < now_ms.saturating_sub(behind_ms) => {
                bad_time(format!("over {behind_ms} ms old, and it runs code that reads the time"))
            }
            Ok(outcome) if outcome.missing.is_empty() => Ok(Validity::Found),
            Ok(outcome) => {
                let mut refusal = Refusal::new(Code::MissingVerifiers, "a `verify` lacks its quorum of signatures");
                refusal.missing = outcome.missing;
                Err(refusal)
            }
        })
    }

    /// An honest validator has made the time, `verify`, `admit` and work checks, so anyone may finish the message.
    fn validate_endorsed(&self, message: &Message, heights: &Heights) -> Judged<Validity> {
        Ok(match self.books.with_state(|state| self.engine.run(state, message, Stage::Endorsed))? {
            Ok(_) => Ok(Validity::Found),
            _ if self.network.genesis().policy == Policy::Any && self.passes_height_test(heights) => {
                Ok(Validity::Doomed)
            }
            Err(error) => Err(error.into()),
        })
    }

    /// The voters of the rounds in which this message is shown to have max(f + 1, n - 3f) votes, if there are any.
    fn endorsers(&self, proposal: &Proposal) -> Option<Heights> {
        let (id, committee) = (proposal.signed.id(), self.committee());
        let reported = proposal.retry.iter().flat_map(|retry| &retry.reports).flat_map(|report| &report.votes);
        let mut rounds = BTreeMap::<u32, Heights>::new();
        for cast in proposal.endorsements.iter().chain(reported).filter(|cast| cast.id == id) {
            if let Some(voter) = cast.vote.signed_root(&id, cast.round).and_then(|root| committee.signer_of(&root)) {
                rounds.entry(cast.round).or_default().add(voter, cast.vote.height);
            }
        }
        let enough = rounds.into_values().filter(|voters| voters.iter().count() >= committee.endorsement());
        enough.reduce(|mut all, voters| {
            voters.iter().for_each(|(voter, height)| _ = all.add(voter, height));
            all
        })
    }

    /// A later round is open only to a message that its owner asks for, once every other is excluded from all before.
    fn check_retry(&self, proposal: &Proposal, retry: &Retry, owner: &Address) -> Result<(), Refusal> {
        let (slot, round) = (proposal.signed.slot(), retry.round);
        if !(1..=MAX_ROUND).contains(&round) {
            return refuse(Code::Malformed, format!("a retry's round is from 1 to {MAX_ROUND}"));
        }
        if !retry.is_signed_by(&slot.id, owner) {
            let text = format!("fastset/1 retry {} {round}", slot.id);
            return refuse(
                Code::BadSignature,
                format!("the retry's signature is not that of {owner} on the text `{text}`"),
            );
        }
        if !retry.reports.iter().all(|report| report.is_valid(self.committee(), &slot.account, slot.nonce)) {
            return refuse(Code::BadSignature, "a report is not a validator's, or not for this account and nonce");
        }
        let why = match Choice::from_reports(self.committee(), &retry.reports, round - 1) {
            choice if choice.allows(&slot.id) => return Ok(()),
            Choice::Only(other) => format!("{other} may have a certificate, so only it may be sent"),
            Choice::Contested(rivals) => format!("any of {} messages may have a certificate", rivals.len()),
            _ => format!("fewer than 2f + 1 validators have reported on round {}", round - 1),
        };
        refuse(Code::Conflict, format!("the reports do not free round {round} for this message: {why}"))
    }

    /// Checks that a lane's owner asks for this round of its next nonce to be closed.
    pub fn check_close(&self, close: &Close) -> Judged<()> {
        let account = self.account(&close.account)?;
        let next = account.nonce;
        Ok(self.signer(&close.account)?.and_then(|owner| {
            if close.round >= MAX_ROUND {
                refuse(Code::Malformed, format!("the last round that can be closed is {}", MAX_ROUND - 1))
            } else if !close.is_signed_by(&self.network.id(), &owner) {
                let text =
                    format!("fastset/1 close {} {} {} {}", self.network.id(), close.account, close.nonce, close.round);
                refuse(Code::BadSignature, format!("the signature is not that of {owner} on the text `{text}`"))
            } else if close.nonce != next {
                Err(Refusal::wrong_nonce(close.nonce, next))
            } else if account == Account::default() && self.network.genesis().fees.base > 0 {
                // A promise is kept for ever, and new keys cost nothing.
                refuse(Code::Conflict, "there is nothing to recover: the account has never had the funds for a fee")
            } else {
                Ok(())
            }
        }))
    }
}
