//! The checks of a lane's recovery: closes, retries and endorsements.

use std::collections::BTreeMap;

use fastset_protocol::{Address, Choice, Close, MAX_ROUND};

use super::{Replica, presettled::Heights};
use crate::{
    message::Proposal,
    refusal::{Code, Refusal},
    store::StoreError,
    view::Account,
};

fn refuse(code: Code, detail: impl Into<String>) -> Result<(), Refusal> {
    Err(Refusal::new(code, detail))
}

impl Replica {
    /// The voters of the rounds in which this message is shown to have max(f + 1, n - 3f) votes, if there are any.
    pub(super) fn endorsers(&self, proposal: &Proposal) -> Option<Heights> {
        let id = proposal.signed.id();
        let committee = self.committee();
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
    pub(super) fn check_round(&self, proposal: &Proposal, owner: &Address) -> Result<(), Refusal> {
        let Some(retry) = &proposal.retry else { return Ok(()) };
        let slot = proposal.signed.slot();
        let round = retry.round;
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

    /// Why this is not the lane's owner asking for a round of its next nonce to be closed, if it is not.
    pub fn refusal_of_close(&self, close: &Close) -> Result<Option<Refusal>, StoreError> {
        let account = self.account(&close.account)?;
        let next = account.nonce;
        let checked = self.signer(&close.account)?.and_then(|owner| {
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
        });
        Ok(checked.err())
    }
}
