//! What goes on around an install: the power fails at one of its commits, and a reader looks in after each.

use fastset_validator::{Joining, Reader, StoreError};

use crate::{
    Sight,
    disk::Cut,
    world::{Node, World},
};

/// The power may fail after this many commits, which is more than most installs take.
const MOST_COMMITS: u64 = 12;

impl World {
    /// Makes a call of a core that installs a snapshot, if `joining` says that one is due.
    pub(crate) fn watch_install<T>(
        &mut self,
        node: Node,
        joining: Option<Joining>,
        reader: Reader,
        call: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if !matches!(joining, Some(Joining::Installing { .. })) {
            return call();
        }
        self.tally.note(|| format!("{node} has a whole snapshot"));
        let disk = self.machine(node).disk.clone();
        disk.start_watching(reader);
        let result = self.with_failing_power(node, call);
        for ledger in disk.stop_watching() {
            self.check_nonces(node, &ledger)?;
            self.check_supply(node, &ledger)?;
        }
        result
    }

    /// Makes a call during which the power may fail. It does so only a few times, so that an install does end.
    pub(crate) fn with_failing_power<T>(
        &mut self,
        node: Node,
        call: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let disk = self.machine(node).disk.clone();
        if self.machine(node).install_cuts_left == 0 {
            return call();
        }
        let cut = self.dice.one_of(&[Cut::BeforeSync, Cut::AfterSync]);
        disk.plan_cut_after(self.dice.within(0..MOST_COMMITS), cut);
        let result = call();
        disk.plan_cut(None);
        if disk.has_lost_power() {
            self.machine(node).install_cuts_left -= 1;
            self.machine(node).was_cut_in_install = true;
            self.tally.saw(Sight::CrashInInstall);
        }
        result
    }
}
