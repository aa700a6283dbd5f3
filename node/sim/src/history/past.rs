//! Strangers who send again what settled long ago, and what a gateway may say of it.

use fastset_proxy::{Progress, Status};
use fastset_validator::{Code, Refusal, Request, Slot, StoreError, Work};

use crate::{
    Rule, Sight,
    gateway::Input,
    network::Caller,
    tally::{at, brief},
    world::{Node, World},
};

impl World {
    /// Sends one node the certificate of a used nonce, or a message that was signed for it: the winner or a rival.
    pub(crate) fn replay_old(&mut self) -> Result<(), StoreError> {
        let Some((lane, next)) = self.dice.pick(self.observer.nonces.clone()) else { return Ok(()) };
        let place = (lane, self.dice.within(0..next));
        let node = self.dice.one_of(&self.honest_nodes());
        let Some(ledger) = self.ledger(node) else { return Ok(()) };
        self.tally.saw_if(ledger.is_pruned(&lane, place.1)?, Sight::ReplayedAfterPruning);
        let certified = self.hidden_certificate(place);
        let proposal = self.dice.pick(self.observer.record(place).messages.values().cloned());
        match node {
            Node::Validator(index) => {
                let certificates = Vec::from_iter(certified);
                let work = Work { certificates, proposals: Vec::from_iter(proposal), ..Work::default() };
                self.call(Caller::Stranger, index, Request::Work(work));
            }
            Node::Gateway(index) => {
                certified.into_iter().for_each(|certified| self.tell_gateway(index, Input::Post(certified)));
                proposal.into_iter().for_each(|proposal| self.tell_gateway(index, Input::Submit(None, proposal)));
            }
        }
        Ok(())
    }

    /// A sender whose message is refused may pay again. So one that has settled may only be called pruned.
    pub(crate) fn check_refusal(&mut self, node: Node, slot: Slot, refusal: &Refusal) {
        let known_nonce = self.machine(node).nonces.get(&slot.account).copied();
        let is_used_there = known_nonce.max(refusal.expected_nonce) > Some(slot.nonce);
        let is_true = match refusal.code {
            Code::Pruned => slot.place() < self.observer.next_place(slot.account),
            _ => !is_used_there || !self.observer.settled.contains(&slot.id),
        };
        self.tally.saw_if(refusal.code == Code::Pruned, Sight::AnsweredPruned);
        self.tally.demand(Rule::TrueAnswer, is_true, || {
            format!("{node} answers {} of {} with {:?}: {refusal}", brief(&slot.id), at(slot.place()), refusal.code)
        });
    }

    pub(crate) fn check_progress(&mut self, node: Node, progress: &Progress) {
        let place = (progress.message().account, progress.message().nonce);
        let is_certified = || self.observer.certifiable(&place).iter().any(|(_, id)| *id == progress.id);
        let is_true = progress.status != Status::Superseded || !is_certified();
        self.tally.demand(Rule::TrueAnswer, is_true, || {
            format!("{node} calls {} of {} superseded, and it is certified", brief(&progress.id), at(place))
        });
    }
}
