//! The checks of a node whose log has a new start, as it has pruned or has installed a snapshot.

use fastset_validator::{Ledger, Request, StoreError};

use crate::{
    Rule, Sight,
    replay::{Nonces, holds_all_of, nonces_before_log},
    world::{Node, World},
};

impl World {
    /// `held` is what had settled there when it was last looked at. It says whether there has been an install.
    pub(crate) fn audit_log_start(&mut self, node: Node, ledger: &Ledger, held: &Nonces) -> Result<bool, StoreError> {
        let start = ledger.log_start()?.position;
        let unlogged = nonces_before_log(ledger)?;
        let has_installed = !holds_all_of(held, &unlogged);
        self.tally.note(|| format!("{node} has {} up to {start}", if has_installed { "installed" } else { "pruned" }));

        let history = self.machine(node).limits.history;
        let is_allowed = self.plan.makes_checkpoints() && !history.archive && (has_installed || history.prunes());
        self.tally.demand(Rule::Pruning, is_allowed, || format!("{node} must keep its log, which starts at {start}"));
        let count: u64 = unlogged.values().sum();
        self.tally
            .demand(Rule::Pruning, count == start, || format!("{node}'s log starts at {start} and lacks {count}"));

        // A gateway may prune what no checkpoint holds yet, as validators still have it.
        let is_backed = |certified: &Nonces| {
            let kept_here = |lane| held.get(lane).filter(|_| matches!(node, Node::Gateway(_)));
            unlogged.iter().all(|(lane, nonce)| certified.get(lane).max(kept_here(lane)) >= Some(nonce))
        };
        let is_backed = is_backed(&self.statements.last_certified());
        self.tally.demand(Rule::Pruning, is_backed, || format!("{node}'s log lacks messages that no checkpoint holds"));

        if has_installed {
            self.replay_log(node, ledger)?;
        }
        self.count_log_start(node, ledger, held, has_installed)?;
        if let Node::Validator(index) = node {
            // Each reply is checked for the promises that have left the validator.
            for lane in Vec::from_iter(self.owners.iter().map(|owner| owner.lane)) {
                self.probe(index, Request::Lane(lane));
            }
        }
        Ok(has_installed)
    }

    fn count_log_start(
        &mut self,
        node: Node,
        ledger: &Ledger,
        held: &Nonces,
        has_installed: bool,
    ) -> Result<(), StoreError> {
        let is_pending = match node {
            Node::Validator(index) => self.observer.has_pending_vote(index, &self.validators[index].machine.nonces),
            Node::Gateway(_) => false,
        };
        if !has_installed {
            self.tally.saw(if matches!(node, Node::Gateway(_)) {
                Sight::GatewayPruned
            } else {
                Sight::ValidatorPruned
            });
            self.tally.saw_if(is_pending, Sight::PendingAcrossPruning);
            return Ok(());
        }
        self.tally.saw(match node {
            Node::Validator(_) => Sight::ValidatorInstalled,
            Node::Gateway(_) if held.is_empty() => Sight::NewGatewayInstalled,
            Node::Gateway(_) => Sight::GatewayInstalled,
        });
        self.tally.saw_if(is_pending, Sight::PendingAcrossInstall);
        let entries = ledger.entries(ledger.log_start()?.position, usize::MAX)?;
        let has_own = entries.iter().any(|entry| held.get(&entry.message.account) > Some(&entry.message.nonce));
        self.tally.saw_if(has_own, Sight::OwnEntriesKept);
        Ok(())
    }
}
