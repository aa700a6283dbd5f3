//! Adding verifiers' signatures to a message in flight.
//!
//! A validator whose state asks for other signers than the follower's did may vote once it is shown more. But anyone
//! can copy a message in flight from a validator, and sign it with new keys. So only signers whom a `verify` names
//! count.

use std::{collections::BTreeSet, sync::Arc};

use fastset_protocol::{Address, MAX_VERIFIERS, Verification};
use fastset_validator::{Authenticated, Proposal, StoreError, Validation};

use super::{
    Core,
    admit::{Candidate, Continuation},
};
use crate::flight::Journalled;

impl Core {
    /// Takes from a repeat the signatures that may help its flight, while there is room for them.
    pub(super) fn add_verifiers(&mut self, repeat: &Candidate, now_ms: u64) -> Result<(), StoreError> {
        if self.new_verifiers(&repeat.proposal).is_none() {
            return Ok(());
        }
        // With no verifiers at all, the refusal names everyone who could help to meet a `verify`.
        let signed = repeat.proposal.signed.clone();
        let unsigned = Proposal { signed, verifiers: Vec::new(), retry: None, endorsements: Vec::new() };
        let message = Authenticated { proposal: &unsigned, sender: repeat.sender };
        match self.replica.validate(&[message], self.may_postpone(), now_ms)?.pop() {
            Some(Validation::Postponed(job)) => {
                self.postpone(job, Continuation::AddVerifiers { repeat: repeat.clone(), unsigned });
            }
            Some(validation) => self.add_named_verifiers(&repeat.proposal, validation),
            None => {}
        }
        Ok(())
    }

    /// The row of a repeat's flight and the signatures that it lacks, if it could use any.
    fn new_verifiers(&self, repeat: &Proposal) -> Option<(&Journalled, Vec<Verification>)> {
        let place = repeat.signed.slot().place();
        let row = &self.journal.get(&place).filter(|flight| flight.proof.is_none())?.attempt.as_ref()?.row;
        let mut signers: BTreeSet<Address> = row.proposal.verifiers.iter().map(|known| known.address).collect();
        let new: Vec<Verification> =
            repeat.verifiers.iter().filter(|one| signers.insert(one.address)).copied().collect();
        let is_same = row.proposal.signed.id() == repeat.signed.id();
        (is_same && !new.is_empty() && self.check_room(&place).is_ok()).then_some((row, new))
    }

    /// `unsigned` is the validation of the message with no verifiers.
    pub(super) fn add_named_verifiers(&mut self, repeat: &Proposal, unsigned: Validation) {
        let Validation::Refused(refusal) = unsigned else { return };
        let Some((row, mut added)) = self.new_verifiers(repeat) else { return };
        let named: BTreeSet<Address> = refusal.missing.into_iter().flat_map(|unmet| unmet.signers).collect();
        added.retain(|one| named.contains(&one.address));
        if added.is_empty() {
            return;
        }
        // Whoever sent the first copy may have filled it with useless signatures. Those are the ones to make way.
        let mut verifiers = [&row.proposal.verifiers[..], &added].concat();
        let mut seen = BTreeSet::new();
        verifiers.retain(|one| seen.insert(one.address));
        verifiers.sort_by_key(|one| !named.contains(&one.address));
        verifiers.truncate(MAX_VERIFIERS);
        let proposal = Arc::new(Proposal { verifiers, ..Proposal::clone(&row.proposal) });
        let row = Journalled { proposal, ..row.clone() };
        self.journal.record(self.replica.draft(), row, None);
        self.send_again(repeat.signed.slot().place());
    }
}
