//! Checking all of a stopped node's store: every file's checksum, and that its rows bear each other out.

use std::{path::Path, sync::Arc};

use fastset_protocol::{Address, Network, merkle};
use serde::Serialize;

use crate::{
    ballot::{Ballot, EncodedVote, VoteChecker},
    checkpoint::{check_snapshots, saved_vote},
    ledger::{Ledger, Reader},
    places::Places,
    replica::{BatchPosition, Mark, Pending, is_installing},
    rows::AccountRow,
    store::{Draft, InspectedStore, Store, StoreError, Table},
};

/// What a store that has passed holds.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Verified {
    #[serde(with = "fastset_protocol::decimal")]
    pub height: u64,
    #[serde(with = "fastset_protocol::decimal")]
    pub log_start: u64,
    pub accounts: u64,
    pub contract_rows: u64,
    pub pending_votes: u64,
    pub snapshots: u64,
}

fn damaged<T>(what: String) -> Result<T, StoreError> {
    Err(StoreError::Damaged(what))
}

/// Checks the store of one validator, or with no `keeper` of a gateway, and stops at the first fault.
/// `progress` is told how many entries of the log have been checked, and how many there are.
pub fn verify_store(
    folder: &Path,
    network: &Network,
    keeper: Option<Address>,
    progress: impl FnMut(u64, u64),
) -> Result<Verified, StoreError> {
    let store: Arc<dyn Store> = Arc::new(InspectedStore::open(folder, network.id(), keeper)?);
    if is_installing(&*store)? {
        return Err(StoreError::Io(
            "it is in the middle of installing a snapshot: start the node, which finishes that".into(),
        ));
    }
    let reader = Reader::new(store.clone(), Places::open(&mut Draft::new(store.clone()))?, network.id());
    let ledger = reader.ledger();
    let mut verified =
        Verified { height: ledger.height()?, log_start: ledger.log_start()?.position, ..Verified::default() };
    verified.accounts = check_accounts(&ledger, network)?;
    ledger.rows.scan_all(Table::State, &mut |_, _| {
        verified.contract_rows += 1;
        Ok(true)
    })?;
    if let Some(validator) = keeper {
        verified.pending_votes = check_pending_votes(&reader, &ledger, network, validator)?;
        verified.snapshots = check_snapshots(&*store)?;
    }
    check_log(&ledger, network, keeper.is_none(), progress)?;
    Ok(verified)
}

/// The balances must add up to the supply, and the nonces to the number of messages. It gives the number of accounts.
fn check_accounts(ledger: &Ledger, network: &Network) -> Result<u64, StoreError> {
    let mut count = 0;
    let mut supply = 0u128;
    let mut nonces = 0u64;
    ledger.rows.scan_all(Table::Accounts, &mut |_, row| {
        let account = AccountRow::decode(row)?.account;
        count += 1;
        supply = supply.saturating_add(account.balance);
        nonces = nonces.saturating_add(account.nonce);
        Ok(true)
    })?;
    if supply != network.supply() {
        return damaged(format!("its balances add up to {supply}, and the supply is {}", network.supply()));
    }
    if nonces != ledger.height()? {
        return damaged(format!("its accounts have used {nonces} nonces, and its height is {}", ledger.height()?));
    }
    Ok(count)
}

/// Each vote must still be at hand with its signature. It gives their number.
fn check_pending_votes(
    reader: &Reader,
    ledger: &Ledger,
    network: &Network,
    validator: Address,
) -> Result<u64, StoreError> {
    let rows = &*ledger.rows;
    let first_batch = Mark::of_floor(rows)?.batches;
    let mut count = 0;
    rows.scan_all(Table::Pending, &mut |_, row| {
        for vote in Pending::decode(row)?.own_votes() {
            let BatchPosition { batch, index } = vote.position;
            let leaf = merkle::leaf(&vote.id, vote.round);
            let ballot = match batch < first_batch {
                true => saved_vote(rows, vote.position)?.map(Ballot::from),
                false => reader.batches.ballot(rows, EncodedVote::Batched { batch, index }, &leaf)?,
            };
            let voter = ballot.and_then(|ballot| ballot.voter(&leaf, network.committee()));
            if voter.is_none() || voter != network.committee().index_of(&validator) {
                return damaged(format!("its pending vote for {} is lost", vote.id));
            }
            count += 1;
        }
        Ok(true)
    })?;
    Ok(count)
}

/// Each entry must have a certificate, be found by its place, and have used its nonce.
fn check_log(
    ledger: &Ledger,
    network: &Network,
    has_ids: bool,
    mut progress: impl FnMut(u64, u64),
) -> Result<(), StoreError> {
    let positions = ledger.log_start()?.position..ledger.height()?;
    let mut votes = VoteChecker::new(network.committee());
    for position in positions.clone() {
        let Some(certified) = ledger.certified(position)? else {
            return damaged(format!("its log has no entry {position}"));
        };
        let slot = certified.signed.slot();
        let fault = |what: &dyn std::fmt::Display| damaged(format!("entry {position} of its log, {}: {what}", slot.id));
        if let Err(error) = certified.checked_by(&mut votes) {
            return fault(&error);
        }
        if ledger.position_at(&slot.account, slot.nonce)? != Some(position) {
            return fault(&"its lane and nonce do not lead to it");
        }
        if has_ids && ledger.position_of(&slot.id)? != Some(position) {
            return fault(&"its id does not lead to it");
        }
        let AccountRow { account, last_id } = AccountRow::read(&*ledger.rows, &slot.account)?;
        if slot.nonce >= account.nonce || slot.nonce + 1 == account.nonce && last_id.is_some_and(|id| id != slot.id) {
            return fault(&"its account does not show it as settled");
        }
        progress(position + 1 - positions.start, positions.end - positions.start);
    }
    Ok(())
}
