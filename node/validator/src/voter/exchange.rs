//! A request for work, from its arrival to its reply. Unless it holds a heavy message, that is one turn.

use fastset_protocol::Address;

use super::{Core, Ticket, vote::Verdict};
use crate::{
    replica::{Arrival, Standing},
    request::{Done, Reply, Taken, Work},
    store::StoreError,
};

pub(super) struct Exchange {
    ticket: Ticket,
    pub work: Work,
    taken: Vec<Taken>,
    /// The lanes of those of its certificates that it has sent to the background. Its proposals may depend on them.
    settling: Vec<Address>,
    /// One for each proposal, once step 3 has begun.
    pub verdicts: Option<Vec<Verdict>>,
}

impl Exchange {
    /// Whether its proposals are yet to be looked at, and need not wait.
    pub(super) fn is_ready_for_step_3(&self) -> bool {
        self.verdicts.is_none() && self.settling.is_empty()
    }

    fn is_complete(&self) -> bool {
        let is_postponed = |verdict: &Verdict| matches!(verdict, Verdict::Postponed { .. });
        self.verdicts.as_ref().is_some_and(|verdicts| !verdicts.iter().any(is_postponed))
    }
}

impl Core {
    /// Steps 6 and 7, for the certificates of all new requests together.
    pub(super) fn handle_certificates(&mut self, works: Vec<(Ticket, Work)>) -> Result<(), StoreError> {
        let certificates = || works.iter().flat_map(|(_, work)| &work.certificates);
        let lanes = || certificates().map(|certified| certified.signed.message().account);
        let was_settling: Vec<bool> = lanes().map(|lane| self.replica.is_settling_in_background(&lane)).collect();
        let taken = self.replica.presettle(certificates().cloned().map(Arrival::from).collect())?;

        let mut outcomes = taken.into_iter().zip(was_settling);
        for (ticket, mut work) in works {
            let mut exchange =
                Exchange { ticket, work: Work::default(), taken: vec![], settling: vec![], verdicts: None };
            for (certified, (taken, was_settling)) in work.certificates.drain(..).zip(&mut outcomes) {
                let lane = certified.signed.message().account;
                exchange.taken.push(taken);
                if taken == Taken::Held && !was_settling && self.replica.is_settling_in_background(&lane) {
                    exchange.settling.push(lane);
                }
            }
            self.exchanges.push(Exchange { work, ..exchange });
        }
        let is_crowded = self.is_crowded();
        for exchange in &mut self.exchanges {
            exchange.settling.retain(|lane| !is_crowded && self.replica.is_settling_in_background(lane));
        }
        Ok(())
    }

    /// Whether so many requests wait for the background that no more may.
    pub(super) fn is_crowded(&self) -> bool {
        let waiting = self.exchanges.iter().filter(|exchange| !exchange.is_ready_for_step_3());
        waiting.map(|exchange| exchange.work.weight_bytes()).sum::<usize>() > self.replica.limits().queued_bytes
    }

    /// Ends the exchanges that have all their answers. Call it only when all is committed.
    pub(super) fn answer_exchanges(&mut self) -> Result<Vec<(Ticket, Reply)>, StoreError> {
        let complete: Vec<_> = self.exchanges.extract_if(.., |exchange| exchange.is_complete()).collect();
        let answer = |Exchange { ticket, work, taken, verdicts, .. }| {
            let offers = work.offers.iter().map(|slot| Ok(self.replica.standing(slot)? != Standing::Unknown));
            let answers = verdicts.into_iter().flatten().map(|verdict| self.answer(verdict));
            let done = Done {
                certificates: taken,
                offers: offers.collect::<Result<_, StoreError>>()?,
                proposals: answers.collect::<Result<_, _>>()?,
            };
            Ok((ticket, Reply::Work(done)))
        };
        complete.into_iter().map(answer).collect()
    }
}
