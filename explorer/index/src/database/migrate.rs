//! Creates or upgrades a store's tables, and refuses a store that is not ours to change.

use fastset_protocol::Digest;
use include_dir::{Dir, include_dir};

use super::{Database, Session, Store, sql};
use crate::error::{Error, Result};

static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations");

impl Database {
    /// Brings `store` to the newest format, in one transaction. Its format is the number of migrations that it has had.
    pub(crate) async fn migrate(&self, store: Store, network: Digest) -> Result<()> {
        let mut transaction = self.transaction(store).await?;
        match self.apply(&mut transaction, store, network).await {
            Ok(()) => transaction.commit().await,
            Err(error) => {
                // The first error says more than a failure to roll back would.
                transaction.roll_back().await.ok();
                Err(error)
            }
        }
    }

    async fn apply(&self, transaction: &mut Session, store: Store, network: Digest) -> Result<()> {
        let scripts = scripts(store, self.is_shared());
        let supported = scripts.len() as u64;
        if self.is_shared() {
            transaction.script(ENTER_SCHEMA[store as usize]).await?;
        }
        transaction
            .script("CREATE TABLE IF NOT EXISTS format (version BIGINT NOT NULL, network BYTEA NOT NULL)")
            .await?;
        let place = self.place.clone();
        let found = transaction.number(sql!("SELECT version FROM format")).await?;
        if found > supported {
            return Err(Error::NewerFormat { place, found, supported });
        }
        let owner = transaction.one(sql!("SELECT network FROM format"), |row| row.digest(0)).await?;
        if let Some(found) = owner.filter(|owner| *owner != network) {
            return Err(Error::WrongNetwork { place, found, expected: network });
        }
        if found < supported {
            for script in &scripts[found as usize..] {
                transaction.script(script).await?;
            }
            transaction.script("DELETE FROM format").await?;
            transaction.run(sql!("INSERT INTO format VALUES (?, ?)", supported, network)).await?;
        }
        Ok(())
    }
}

const ENTER_SCHEMA: [&str; 2] = [
    "CREATE SCHEMA IF NOT EXISTS fastset_index; SET LOCAL search_path = fastset_index",
    "CREATE SCHEMA IF NOT EXISTS fastset_queue; SET LOCAL search_path = fastset_queue",
];

fn scripts(store: Store, is_shared: bool) -> Vec<&'static str> {
    let folder = format!("{}/{}", store.name(), if is_shared { "postgres" } else { "sqlite" });
    let files = MIGRATIONS.get_dir(folder).expect("every store has migrations").files();
    let mut files: Vec<_> = files.filter(|file| file.path().extension().is_some_and(|end| end == "sql")).collect();
    files.sort_by_key(|file| file.path());
    files.iter().map(|file| file.contents_utf8().expect("migrations are UTF-8")).collect()
}
