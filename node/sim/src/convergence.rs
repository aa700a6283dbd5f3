//! What must come about once the network has healed.

use fastset_protocol::Address;
use fastset_validator::{Joining, StoreError, store::Table};

use crate::{
    Rule, Sight,
    tally::at,
    world::{Event, Node, World},
};

const INSPECT_EVERY_MS: u64 = 100;
/// Many times the longest backoff.
const DEADLINE_MS: u64 = 60_000;

impl World {
    pub(crate) fn inspect(&mut self) -> Result<(), StoreError> {
        let Some(task) = self.unfinished()? else { return self.finish() };
        if self.tally.now_ms > self.healed_at_ms + DEADLINE_MS {
            self.tally.breach(Rule::Progress, task);
            self.is_over = true;
        }
        self.after(INSPECT_EVERY_MS, Event::Inspect);
        Ok(())
    }

    /// Something that has yet to happen, if anything has.
    fn unfinished(&self) -> Result<Option<String>, StoreError> {
        if let Some(owner) = self.owners.iter().find(|owner| !owner.is_finished()) {
            return Ok(Some(format!("the owner of {} has not finished", at(self.observer.next_place(owner.lane)))));
        }
        for node in self.honest_nodes() {
            let task = if self.has_lost_history(node)? {
                let is_told = self.joining(node) == Some(Joining::Stranded);
                (!is_told).then(|| format!("{node} lacks what is pruned everywhere, and does not say so"))
            } else if let Some(task) = self.unfinished_at(node) {
                Some(task)
            } else {
                self.unfinished_history(node)?
            };
            if task.is_some() {
                return Ok(task);
            }
        }
        Ok(None)
    }

    fn unfinished_at(&self, node: Node) -> Option<String> {
        let total = self.observer.settled.len() as u64;
        let (height, presettled) = match node {
            Node::Validator(index) => {
                self.validators[index].core.as_ref().map(|core| (core.status().height, core.status().presettled))
            }
            Node::Gateway(index) => self.gateways[index]
                .core
                .as_ref()
                .map(|core| (core.replica().height(), core.replica().presettled_count() as u64)),
        }
        .unwrap_or((0, 1));
        if (height, presettled) != (total, 0) {
            return Some(format!("{node} has settled {height} of {total}, and has {presettled} presettled"));
        }
        let Node::Gateway(index) = node else { return None };
        let core = self.gateways[index].core.as_ref()?;
        let is_locked = |lane: &Address| self.owners.iter().any(|owner| owner.lane == *lane && owner.is_locked());
        let flight = core.flights(None).find(|flight| !is_locked(&flight.message().account));
        let flight = flight.map(|flight| format!("{node} still has {} in flight", flight.id));
        flight.or((core.caught_up() == 0).then(|| format!("{node} does not know that it has caught up")))
    }

    /// Checks the certificates and compares the states, after one more crash of every node has shown that all of it is on disk.
    fn finish(&mut self) -> Result<(), StoreError> {
        self.is_over = true;
        let mut states = Vec::new();
        for node in self.honest_nodes() {
            self.machine(node).install_cuts_left = 0;
            self.crash(node);
            self.restart(node)?;
            if let Some(ledger) = self.ledger(node) {
                self.replay_log(node, &ledger)?;
                for entry in ledger.entries(ledger.log_start()?.position, usize::MAX)? {
                    self.audit_certificate(node, &ledger, entry.position, entry.id);
                }
            }
            if self.has_lost_history(node)? {
                self.tally.saw(Sight::Stranded);
                continue;
            }
            let disk = &self.machine(node).disk;
            states.push((node, (disk.table(Table::Accounts)?, disk.table(Table::State)?)));
        }
        if let Some((other, _)) = states.iter().find(|(_, state)| *state != states[0].1) {
            let differ = || format!("{} and {other} have settled the same messages, and differ", states[0].0);
            self.tally.demand(Rule::EqualStates, self.plan.has_races, differ);
            self.tally.saw(Sight::Diverged);
        }
        let locked = self.owners.iter().filter(|owner| owner.is_locked());
        locked.for_each(|_| self.tally.saw(Sight::LockedForGood));
        Ok(())
    }
}
