//! The check that running side by side, in the background, or once for two steps has changed no result.

use fastset_setl::{Engine, MemoryState};
use fastset_validator::{Ledger, Role, StoreError, store::Table};

use crate::{
    Rule,
    world::{Node, World},
};

impl World {
    /// Settles a node's log afresh, one message at a time, and compares the result with the node's own state.
    pub(crate) fn replay_log(&mut self, node: Node, ledger: &Ledger) -> Result<(), StoreError> {
        let role = if matches!(node, Node::Gateway(_)) { Role::Follower } else { Role::Validator };
        let engine = Engine::new(&self.network);
        let mut state = MemoryState::at_genesis(&self.network);
        for entry in ledger.entries(0, usize::MAX)? {
            let settled = engine.settle(&state, &entry.message);
            let is_skipped_alike = settled.is_err() == entry.skipped;
            let outcome = settled.unwrap_or_else(|_| engine.skip(&state, &entry.message));
            let is_alike = is_skipped_alike && (role == Role::Validator || outcome.effects == entry.effects);
            self.tally
                .demand(Rule::Serial, is_alike, || format!("{node} has {} end otherwise than a replay", entry.id));
            state.apply(&outcome);
        }
        let accounts = ledger.accounts_from(&[], usize::MAX)?.into_iter();
        let balances =
            accounts.map(|(address, account)| (address, account.balance)).filter(|(_, balance)| *balance > 0);
        let rows =
            self.machine(node).disk.table(Table::State)?.into_iter().map(|(key, row)| (key.to_vec(), row.to_vec()));
        let is_equal = balances.eq(state.balances().clone()) && rows.eq(state.rows().clone());
        self.tally
            .demand(Rule::Serial, is_equal, || format!("{node} has another state than a replay of its log gives"));
        Ok(())
    }
}
