//! Setting the scene for an install that has something to lose.
//!
//! One node, the *laggard*, is cut off early in the storm. A storm lets few checkpoints be made, so a *lull* follows,
//! until the others have pruned what the laggard lacks. It then comes back into a second storm.
//!
//! Strangers reach it all along, and keep it up to date in one lane. So it comes back with messages that the latest
//! checkpoint lacks, and with votes for the nonces after those.

use fastset_protocol::Close;
use fastset_validator::{Request, StoreError, Work};

use crate::{
    gateway::Input,
    network::Caller,
    replay::{holds_all_of, nonces_before_log, nonces_of},
    rogue::propose,
    world::{Event, Node, World},
};

/// The owner whose lane the laggard is shown. It has funds from the start, so its messages seldom wait for others.
const SHOWN_OWNER: usize = 0;
/// The lull ends after so many periods, whatever has been pruned.
const LONGEST_LULL_PERIODS: u64 = 10;

/// How far a run with checkpoints has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Act {
    FirstStorm,
    /// Only the laggard has any trouble. Even the traitors help, as there may be no quorum without them.
    Lull,
    /// The traitors help no more, and the laggard is away until this time.
    LaggardIsLate {
        until_ms: u64,
    },
    LaggardIsBack,
}

impl World {
    /// Whether this node is the laggard, and is cut off now.
    pub(crate) fn is_absent(&self, node: Node) -> bool {
        let Some(history) = &self.plan.history else { return false };
        history.laggard == node && self.tally.now_ms >= history.leaves_at_ms && self.act != Act::LaggardIsBack
    }

    /// Whether the network loses and delays nothing just now.
    pub(crate) fn is_calm(&self) -> bool {
        self.is_healed || matches!(self.act, Act::Lull | Act::LaggardIsLate { .. })
    }

    /// Goes on to the next act, if that is due.
    pub(crate) fn advance_act(&mut self) -> Result<(), StoreError> {
        let Some(history) = &self.plan.history else { return Ok(()) };
        let last_lull_ms = self.plan.storm_ms + LONGEST_LULL_PERIODS * history.period_ms;
        match self.act {
            Act::FirstStorm if self.tally.now_ms >= self.plan.storm_ms => {
                self.tally.note(|| "the lull starts".into());
                self.act = Act::Lull;
                self.end_faults();
            }
            Act::Lull if self.tally.now_ms >= last_lull_ms || self.is_left_behind(history.laggard)? => {
                self.act = Act::LaggardIsLate { until_ms: self.tally.now_ms + history.late_ms };
                return self.advance_act();
            }
            Act::LaggardIsLate { until_ms } if self.tally.now_ms >= until_ms => {
                let second_storm_ms = history.second_storm_ms;
                self.tally.note(|| "the laggard is back".into());
                self.act = Act::LaggardIsBack;
                self.after(second_storm_ms, Event::Heal);
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether there is a checkpoint, and each other honest validator that prunes has pruned what the laggard lacks.
    fn is_left_behind(&self, laggard: Node) -> Result<bool, StoreError> {
        if !self.plan.makes_checkpoints() {
            return Ok(true);
        }
        let Some(held) = self.ledger(laggard).as_ref().map(nonces_of).transpose()? else { return Ok(false) };
        for (index, validator) in self.validators.iter().enumerate() {
            let is_awaited = validator.vices.is_none() && validator.machine.limits.history.prunes();
            if let Some(core) = validator.core.as_ref().filter(|_| is_awaited && Node::Validator(index) != laggard)
                && holds_all_of(&held, &nonces_before_log(&core.ledger())?)
            {
                return Ok(false);
            }
        }
        Ok(!holds_all_of(&held, &self.statements.last_certified()))
    }

    /// Shows the laggard the certificates that it lacks in one lane, and a message for the next nonce.
    pub(crate) fn feed_laggard(&mut self) -> Result<(), StoreError> {
        let Some(laggard) = self.plan.history.as_ref().map(|history| history.laggard) else { return Ok(()) };
        let Some(ledger) = self.ledger(laggard) else { return Ok(()) };
        let (lane, next) = self.observer.next_place(self.owners[SHOWN_OWNER].lane);
        let lacked = ledger.account(&lane)?.nonce..next;
        let certificates = Vec::from_iter(lacked.filter_map(|nonce| self.hidden_certificate((lane, nonce))));
        let proposal = self.dice.pick(self.observer.record((lane, next)).messages.values().cloned());
        match laggard {
            Node::Validator(index) => {
                let work = Work { certificates, proposals: Vec::from_iter(proposal), ..Work::default() };
                self.call(Caller::Stranger, index, Request::Work(work));
            }
            Node::Gateway(index) => {
                certificates.into_iter().for_each(|certified| self.tell_gateway(index, Input::Post(certified)));
                proposal.into_iter().for_each(|proposal| self.tell_gateway(index, Input::Submit(None, proposal)));
            }
        }
        Ok(())
    }

    pub(crate) fn is_sleeper(&self, owner: usize) -> bool {
        self.plan.history.as_ref().is_some_and(|history| history.sleeper == Some(owner))
    }

    /// Asks too few validators to vote for a message, the laggard among them, and perhaps closes its round there.
    pub(crate) fn leave_half_signed(&mut self, owner: usize) {
        let place = self.observer.next_place(self.owners[owner].lane);
        if !self.observer.record(place).messages.is_empty() {
            return;
        }
        let proposal = self.compose_plain(owner, place);
        let close = Close::sign(&self.network.id(), place.0, place.1, 0, &self.owners[owner].key);
        let laggard = self.plan.history.as_ref().map(|history| history.laggard);
        let mut validators = Vec::from_iter(0..self.plan.validators);
        self.dice.shuffle(&mut validators);
        validators.sort_by_key(|&index| Some(Node::Validator(index)) != laggard);
        for &validator in &validators[..self.plan.validators / 2] {
            self.call(Caller::Stranger, validator, propose(proposal.clone()));
            if self.dice.chance(30) {
                self.call(Caller::Stranger, validator, Request::Close(close));
            }
        }
    }
}
