//! Finding out whether the queue can be written, without waiting for a message to be refused.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use super::Queue;
use crate::{
    database::{cannot_open, sql},
    error::{Error, Result},
};

/// About the size of a payment.
const SMALL_PROBE_BYTES: usize = 512;
/// About the size of the largest message. A full disk may still take a small row, in the spare room of a page.
const LARGE_PROBE_BYTES: usize = 256 << 10;

/// Whether a write has failed since the last probe that passed.
#[derive(Clone, Default)]
pub(super) struct Suspicion(Arc<AtomicBool>);

impl Suspicion {
    /// Passes on the outcome of a write, and remembers a failure of the database.
    pub(super) fn note<T>(&self, outcome: Result<T>) -> Result<T> {
        if matches!(outcome, Err(Error::Unavailable(_))) {
            self.0.store(true, Relaxed);
        }
        outcome
    }
}

impl Queue {
    /// Checks that messages can be stored, by a synced commit that adds a row wherever a message would and removes it
    /// again. After any write has failed, the rows are as large as the largest message.
    pub async fn probe(&self) -> Result<()> {
        let bytes = if self.suspicion.0.swap(false, Relaxed) { LARGE_PROBE_BYTES } else { SMALL_PROBE_BYTES };
        // Random, or PostgreSQL would compress it away.
        let mut filling = vec![0; bytes];
        getrandom::fill(&mut filling).map_err(|cause| cannot_open("the system's source of randomness", cause))?;
        self.suspicion.note(self.write_and_remove(filling).await)
    }

    /// No message has the number 0, an empty id or an empty account, and no other transaction ever sees these rows.
    async fn write_and_remove(&self, filling: Vec<u8>) -> Result<()> {
        let empty = Vec::<u8>::new;
        let mut transaction = self.transaction().await?;
        transaction.run(sql!("UPDATE occupancy SET messages = messages")).await?;
        let park = "INSERT INTO parked VALUES (0, ?, ?, 0, 0, 0, 0, 0, ?, ?)";
        transaction.run(sql!(park, empty(), empty(), empty(), filling.clone())).await?;
        transaction.run(sql!("DELETE FROM parked WHERE number = 0")).await?;
        if transaction.is_shared() {
            transaction.run(sql!("INSERT INTO flights VALUES (?, 0, 0, ?, 0, ?)", empty(), empty(), filling)).await?;
            transaction.run(sql!("DELETE FROM flights WHERE account = ?", empty())).await?;
        }
        transaction.commit().await
    }
}
