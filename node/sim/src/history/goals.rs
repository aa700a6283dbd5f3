//! What checkpoints and pruning must come to once the network has healed.

use fastset_protocol::Checkpoint;
use fastset_validator::{Joining, StoreError};

use crate::world::{Node, World};

impl World {
    /// Whether this node is an archive, and lacks a message that every honest validator has pruned.
    pub(crate) fn has_lost_history(&self, node: Node) -> Result<bool, StoreError> {
        let Node::Gateway(index) = node else { return Ok(false) };
        let machine = &self.gateways[index].machine;
        if !machine.limits.history.archive {
            return Ok(false);
        }
        let validators = self.honest_nodes().into_iter().filter(|node| matches!(node, Node::Validator(_)));
        let ledgers = Vec::from_iter(validators.map(|validator| self.ledger(validator)));
        for lane in self.observer.nonces.keys() {
            let lacked = machine.nonces.get(lane).copied().unwrap_or(0);
            let mut is_gone = true;
            for ledger in &ledgers {
                is_gone &= ledger.as_ref().map_or(Ok(false), |ledger| ledger.is_pruned(lane, lacked))?;
            }
            if is_gone {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(crate) fn joining(&self, node: Node) -> Option<Joining> {
        match node {
            Node::Validator(index) => self.validators[index].core.as_ref()?.joining(),
            Node::Gateway(index) => self.gateways[index].core.as_ref()?.joining(),
        }
    }

    fn latest_checkpoint(&self, node: Node) -> Option<&Checkpoint> {
        match node {
            Node::Validator(index) => self.validators[index].core.as_ref()?.checkpoints().first(),
            Node::Gateway(index) => self.gateways[index].core.as_ref()?.checkpoints().first(),
        }
    }

    /// What a node that has settled every message has yet to do, if anything.
    pub(crate) fn unfinished_history(&self, node: Node) -> Result<Option<String>, StoreError> {
        let Some(ledger) = self.ledger(node).filter(|_| self.plan.makes_checkpoints()) else { return Ok(None) };
        if let Some(joining) = self.joining(node).filter(|joining| *joining != Joining::Stranded) {
            return Ok(Some(format!("{node} is still {joining:?}")));
        }
        let height = ledger.height()?;
        if self.latest_checkpoint(node).is_none_or(|latest| latest.height < height) {
            return Ok(Some(format!("{node} knows of no checkpoint at height {height}")));
        }
        let history = match node {
            Node::Validator(index) => self.validators[index].machine.limits.history,
            Node::Gateway(index) => self.gateways[index].machine.limits.history,
        };
        let kept = ledger.entries(ledger.log_start()?.position, usize::MAX)?;
        // An entry takes more room than this.
        let least_bytes: usize =
            kept.iter().map(|entry| entry.message.claims.len() + size_of_val(&entry.signature)).sum();
        let is_old = history.keep_seconds.is_some() && !kept.is_empty();
        let is_large = history.keep_bytes.is_some_and(|bytes| least_bytes as u64 > bytes);
        Ok((history.prunes() && (is_old || is_large))
            .then(|| format!("{node} has yet to prune {} entries", kept.len())))
    }
}
