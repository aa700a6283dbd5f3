//! What must come about once the network has healed.

use fastset_protocol::Address;
use fastset_validator::{StoreError, store::Table};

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
        let Some(task) = self.unfinished() else { return self.finish() };
        if self.tally.now_ms > self.plan.storm_ms + DEADLINE_MS {
            self.tally.breach(Rule::Progress, task);
            self.is_over = true;
        }
        self.after(INSPECT_EVERY_MS, Event::Inspect);
        Ok(())
    }

    /// Something that has yet to happen, if anything has.
    fn unfinished(&self) -> Option<String> {
        if let Some(owner) = self.owners.iter().find(|owner| !owner.is_finished()) {
            return Some(format!("the owner of {} has not finished", at(self.observer.next_place(owner.lane))));
        }
        let is_locked = |lane: &Address| self.owners.iter().any(|owner| owner.lane == *lane && owner.is_locked());
        let total = self.observer.settled.len() as u64;
        self.honest_nodes().into_iter().find_map(|node| {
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
            let flight = core.flights(None).find(|flight| !is_locked(&flight.message().account));
            let flight = flight.map(|flight| format!("{node} still has {} in flight", flight.id));
            flight.or((core.caught_up() == 0).then(|| format!("{node} does not know that it has caught up")))
        })
    }

    /// Checks the certificates and compares the states, after one more crash of every node has shown that all of it is on disk.
    fn finish(&mut self) -> Result<(), StoreError> {
        self.is_over = true;
        let mut states = Vec::new();
        for node in self.honest_nodes() {
            self.crash(node);
            self.restart(node)?;
            if let Some(ledger) = self.ledger(node) {
                self.replay_log(node, &ledger)?;
                for entry in ledger.entries(0, usize::MAX)? {
                    self.audit_certificate(node, &ledger, entry.position, entry.id);
                }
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
