//! Walking a store's state and a snapshot side by side, holding one piece of the snapshot at a time.

use std::cmp::Ordering;

use fastset_protocol::Address;

use crate::{
    checkpoint::{Content, Download, SnapshotRow},
    rows::AccountRow,
    store::{Rows, StoreError, Table},
};

/// A key under which the two differ. An account that one of them lacks is empty there.
pub(super) enum Difference<'a> {
    Account { address: Address, own: AccountRow, theirs: AccountRow },
    Row { key: &'a [u8], theirs: Option<&'a [u8]> },
}

/// Shows each difference in these tables, which are the accounts and then perhaps SETL's rows.
pub(super) fn compare(
    own: &dyn Rows,
    snapshot: &Download,
    tables: &[Table],
    mut show: impl FnMut(Difference) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let mut rest = snapshot.rows();
    let mut next = rest.next().transpose()?;
    for &table in tables {
        own.scan_all(table, &mut |key, value| {
            let mut same_key = None;
            while let Some(row) = next.take_if(|row| row.table() == table && row.compare_key(key).is_le()) {
                next = rest.next().transpose()?;
                match row.compare_key(key) {
                    Ordering::Equal => same_key = Some(row),
                    _ => show(only_theirs(&row))?,
                }
            }
            difference(table, key, value, same_key.as_ref())?.map_or(Ok(()), &mut show).map(|()| true)
        })?;
        while let Some(row) = next.take_if(|row| row.table() == table) {
            show(only_theirs(&row))?;
            next = rest.next().transpose()?;
        }
    }
    Ok(())
}

fn only_theirs(row: &SnapshotRow) -> Difference<'_> {
    match &row.0 {
        Content::Account(address, theirs) => {
            Difference::Account { address: *address, own: AccountRow::default(), theirs: *theirs }
        }
        Content::Setl(key, value) => Difference::Row { key, theirs: Some(value) },
    }
}

fn difference<'a>(
    table: Table,
    key: &'a [u8],
    value: &[u8],
    theirs: Option<&'a SnapshotRow>,
) -> Result<Option<Difference<'a>>, StoreError> {
    if table == Table::State {
        let theirs = theirs.and_then(SnapshotRow::value);
        return Ok((theirs != Some(value)).then_some(Difference::Row { key, theirs }));
    }
    let address = Address::from_bytes(key).map_err(|error| StoreError::Damaged(error.to_string()))?;
    let own = AccountRow::decode(value)?;
    let theirs = theirs.and_then(SnapshotRow::account_row).unwrap_or_default();
    Ok((own != theirs).then_some(Difference::Account { address, own, theirs }))
}
