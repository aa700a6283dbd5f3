//! The first checks of step 3: a proposal's form, and its sender's and verifiers' signatures.

use fastset_protocol::{Address, MAX_CLAIMS_BYTES, MAX_REPORTS_PER_VALIDATOR, MAX_VERIFIERS, SignatureBatch};

use super::Replica;
use crate::{
    message::Proposal,
    refusal::{Code, Refusal},
    store::StoreError,
    view::with_state,
};

/// A batched check of fewer signatures than this costs much more for each.
const LEAST_SLICE: usize = 96;

/// The key that signs for a message's lane, or why the message cannot be that key's.
pub type Sender = Result<Address, Refusal>;

impl Replica {
    /// Checks the form and all the signatures of each proposal.
    pub fn authenticate(&self, proposals: &[&Proposal]) -> Result<Vec<Sender>, StoreError> {
        let mut senders = Vec::with_capacity(proposals.len());
        for slice in self.schedule.map_slices(proposals, LEAST_SLICE, |slice| self.authenticate_together(slice)) {
            senders.extend(slice?);
        }
        Ok(senders)
    }

    /// In the batch, the tag of a sender's signature is twice its proposal's index, and that of a verifier's one more.
    fn authenticate_together(&self, proposals: &[&Proposal]) -> Result<Vec<Sender>, StoreError> {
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
            let Ok(sender) = &senders[tag / 2] else { continue };
            let id = proposals[tag / 2].signed.id();
            let detail = match tag % 2 {
                0 => format!("the signature is not that of {sender} on the text `fastset/1 send {id}`"),
                _ => format!("a verifier's signature is not on the text `fastset/1 verify {id}`"),
            };
            senders[tag / 2] = Err(Refusal::new(Code::BadSignature, detail));
        }
        Ok(senders)
    }

    pub(super) fn signer(&self, lane: &Address) -> Result<Sender, StoreError> {
        Ok(with_state(&self.state.reading(), |state| self.engine.signer(state, lane))?.map_err(Refusal::from))
    }

    fn check_form(&self, proposal: &Proposal) -> Result<(), Refusal> {
        let message = proposal.signed.message();
        if message.network != self.network.id() {
            let detail =
                format!("the message is for the network {}, and this is {}", message.network, self.network.id());
            return Err(Refusal::new(Code::WrongNetwork, detail));
        }
        let reports = proposal.retry.as_ref().map_or(0, |retry| retry.reports.len());
        let size = self.committee().size();
        check_count("bytes of claims", message.claims.len(), MAX_CLAIMS_BYTES)?;
        check_count("verifiers", proposal.verifiers.len(), MAX_VERIFIERS)?;
        check_count("reports", reports, size * MAX_REPORTS_PER_VALIDATOR)?;
        check_count("endorsements", proposal.endorsements.len(), size)
    }
}

fn check_count(what: &str, count: usize, most: usize) -> Result<(), Refusal> {
    if count > most {
        return Err(Refusal::new(Code::TooLarge, format!("the message has {count} {what}, and the most is {most}")));
    }
    Ok(())
}
