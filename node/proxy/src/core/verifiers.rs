//! Adding verifiers' signatures to a message in flight.
//!
//! A validator whose state asks for other signers than the follower's did may vote once it is shown more. But anyone
//! can copy a message in flight from a validator, and sign it with new keys. So only signers whom a `verify` names
//! count.

use std::{collections::BTreeSet, sync::Arc};

use fastset_protocol::{Address, MAX_VERIFIERS, Verification};
use fastset_validator::{Proposal, StoreError};

use super::Core;
use crate::flight::Journalled;

impl Core {
    /// Takes from an authenticated repeat the signatures that may help its flight, while there is room for them.
    pub(super) fn add_verifiers(&mut self, repeat: &Proposal, sender: Address, now_ms: u64) -> Result<(), StoreError> {
        let place = repeat.signed.slot().place();
        let flight = self.journal.get(&place).filter(|flight| flight.proof.is_none());
        let Some(row) = flight.and_then(|flight| flight.attempt.as_ref()).map(|attempt| &attempt.row) else {
            return Ok(());
        };
        let mut signers: BTreeSet<Address> = row.proposal.verifiers.iter().map(|known| known.address).collect();
        let mut added: Vec<Verification> =
            repeat.verifiers.iter().filter(|one| signers.insert(one.address)).copied().collect();
        if row.proposal.signed.id() != repeat.signed.id() || added.is_empty() || self.check_room(&place).is_err() {
            return Ok(());
        }
        let named = self.named_signers(&row.proposal, sender, now_ms)?;
        added.retain(|one| named.contains(&one.address));
        if added.is_empty() {
            return Ok(());
        }
        // Whoever sent the first copy may have filled it with useless signatures. Those are the ones to make way.
        let mut verifiers = [&row.proposal.verifiers[..], &added].concat();
        let mut seen = BTreeSet::new();
        verifiers.retain(|one| seen.insert(one.address));
        verifiers.sort_by_key(|one| !named.contains(&one.address));
        verifiers.truncate(MAX_VERIFIERS);
        let proposal = Arc::new(Proposal { verifiers, ..Proposal::clone(&row.proposal) });
        let row = Journalled { proposal, ..row.clone() };
        self.journal.record(self.replica.draft(), row);
        self.send_again(place);
        Ok(())
    }

    /// All who could help to meet the message's `verify` claims, in the follower's state.
    fn named_signers(
        &self,
        proposal: &Proposal,
        sender: Address,
        now_ms: u64,
    ) -> Result<BTreeSet<Address>, StoreError> {
        let unsigned =
            Proposal { signed: proposal.signed.clone(), verifiers: Vec::new(), retry: None, endorsements: Vec::new() };
        let refusal = self.replica.validate(&unsigned, sender, now_ms)?.err();
        Ok(refusal.into_iter().flat_map(|refusal| refusal.missing).flat_map(|unmet| unmet.signers).collect())
    }
}
