//! Which snapshots the validators say that they serve.
//!
//! The latest checkpoint that a node knows may be served by nobody. A faulty validator can hold its signature back, and
//! complete the quorum only after the others have let that snapshot go. So a node goes by what is served, where it can.

use fastset_protocol::{Checkpoint, Committee};

use super::Bulletin;

/// For each validator, the last checkpoint that it has signed and seen a quorum for. One is checked when it is chosen.
pub(super) struct Served(Vec<Option<Checkpoint>>);

impl Served {
    pub(super) fn new(validators: usize) -> Self {
        Self(vec![None; validators])
    }

    pub(super) fn read_bulletin(&mut self, peer: usize, bulletin: &Bulletin) {
        let last = bulletin.statements.iter().rfind(|statement| statement.is_certified);
        self.0[peer] = last.map(|statement| statement.checkpoint.clone());
    }

    /// The latest that is wanted, and whose snapshot at least so many validators serve.
    pub(super) fn latest(
        &mut self,
        committee: &Committee,
        least_servers: usize,
        is_wanted: impl Fn(&Checkpoint) -> bool,
    ) -> Option<Checkpoint> {
        loop {
            let servers = |one: &Checkpoint| self.0.iter().flatten().filter(|other| other.root == one.root).count();
            let all = self.0.iter().enumerate().filter_map(|(peer, served)| Some((peer, served.as_ref()?)));
            let wanted = all.filter(|(_, one)| is_wanted(one) && servers(one) >= least_servers);
            let (peer, latest) = wanted.max_by_key(|(_, one)| one.time)?;
            if committee.check_checkpoint(latest).is_ok() {
                return Some(latest.clone());
            }
            self.0[peer] = None;
        }
    }
}
