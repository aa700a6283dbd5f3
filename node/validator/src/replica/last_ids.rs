//! Giving the accounts of a store from before format 4 their last ids, which the log still has.

use fastset_protocol::Address;

use super::Replica;
use crate::{
    rows::AccountRow,
    store::{StoreError, Table},
};

/// The note that says that every account with a nonce has its last id.
const FILLED_KEY: &[u8] = b"last ids";
const ACCOUNTS_PER_COMMIT: u64 = 20_000;

impl Replica {
    /// Call it before any account is cached. If it is cut short, the next start goes on with the rest.
    pub(super) fn fill_last_ids(&mut self) -> Result<(), StoreError> {
        if self.state.draft.read_note::<()>(FILLED_KEY)?.is_some() {
            return Ok(());
        }
        let ledger = self.ledger();
        let draft = &mut self.state.draft;
        let mut filled = 0;
        ledger.rows.scan_all(Table::Accounts, &mut |key, row| {
            let mut row = AccountRow::decode(row)?;
            let Some(nonce) = row.account.nonce.checked_sub(1).filter(|_| row.last_id.is_none()) else {
                return Ok(true);
            };
            let lane = Address::from_bytes(key).map_err(|error| StoreError::Damaged(error.to_string()))?;
            let missing = || StoreError::Damaged(format!("the log lacks the message of {lane} for nonce {nonce}"));
            row.last_id = Some(ledger.id_at((lane, nonce))?.ok_or_else(missing)?);
            row.write(draft.changes(), &lane);
            filled += 1;
            if filled % ACCOUNTS_PER_COMMIT == 0 {
                draft.commit()?;
                tracing::info!(accounts = filled, "upgrading the store: noting each account's last message");
            }
            Ok(true)
        })?;
        draft.write_note(FILLED_KEY, &());
        Ok(())
    }
}
