//! Checkpoints, and proofs of what they hold. The gateway keeps no snapshot, so it asks a validator for each leaf.

use std::sync::Arc;

use axum::extract;
use fastset_models::{FieldProof, FieldProofOptions, Page, Paging, RowProof};
use fastset_net::Client;
use fastset_protocol::{Address, Checkpoint, KeyProof, Policy, Proof, StateKey};
use fastset_setl::{KnownRows, Unread, Value};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::State;
use crate::{
    Gateway,
    extract::{Path, Query, cursor, limit},
    guard::RUN_COST,
    openapi::CheckpointPage,
    reply::{Failure, Json, Result},
};

/// How many rows one request asks validators for at once.
const CONCURRENT_ROWS: usize = 4;

/// List the recent checkpoints
///
/// The newest first. The gateway remembers only the last few that it has seen.
#[utoipa::path(get, path = "/v1/checkpoints", tag = "proofs", params(Paging),
    responses((status = 200, description = "A page.", body = CheckpointPage)))]
pub(super) async fn list_checkpoints(
    extract::State(gateway): State,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Checkpoint>>> {
    let limit = limit(paging.limit)?;
    let before_ms: Option<u64> = cursor(paging.cursor.as_deref())?;
    let recent = gateway.proxy.checkpoints();
    let mut older = recent.iter().filter(|checkpoint| before_ms.is_none_or(|before_ms| checkpoint.time < before_ms));
    let items: Vec<_> = older.by_ref().take(limit).cloned().collect();
    let next = older.next().and(items.last()).map(|last| last.time.to_string());
    Ok(Json(Page { items, next }))
}

/// Get the latest checkpoint
///
/// A quorum of validators has signed the root of one state. Before the first checkpoint, the answer is 404.
#[utoipa::path(get, path = "/v1/checkpoints/latest", tag = "proofs",
    responses((status = 200, description = "The checkpoint.", body = Checkpoint), (status = 404)))]
pub(super) async fn get_latest_checkpoint(extract::State(gateway): State) -> Result<Json<Checkpoint>> {
    latest(&gateway).map(Json)
}

/// Prove an account
///
/// Shows its balance and nonce at the latest checkpoint, which may be behind the present. For an account that had
/// neither, it shows the leaves on both sides. Before the first checkpoint, the answer is 404.
#[utoipa::path(get, path = "/v1/accounts/{address}/proof", tag = "proofs",
    params(("address" = Address, Path, description = "An account of any kind.")),
    responses((status = 200, description = "The proof.", body = Proof)))]
pub(super) async fn prove_account(
    extract::State(gateway): State,
    client: Client,
    Path(address): Path<Address>,
) -> Result<Json<Proof>> {
    let mut prover = Prover::new(&gateway, client)?;
    let key = StateKey::Account(address);
    let of_key = match prover.prove(&key).await {
        Err(failure) if prover.move_on(&failure) => prover.prove(&key).await?,
        outcome => outcome?,
    };
    Ok(Json(Proof { checkpoint: prover.checkpoint, of_key }))
}

/// Prove a field
///
/// Gives the rows of the latest checkpoint that show what a field, or an entry of it, holds. A token's balance is the
/// field `balance`, with the holder as its key. If the account had not been created, the rows show that. Before the
/// first checkpoint, the answer is 404.
#[utoipa::path(get, path = "/v1/accounts/{address}/fields/{name}/proof", tag = "proofs",
    params(
        ("address" = Address, Path, description = "A contract or an instance."),
        ("name" = String, Path, description = "One of its fields.", example = "balance"),
        FieldProofOptions,
    ),
    responses((status = 200, description = "The proof.", body = FieldProof), (status = 422)))]
pub(super) async fn prove_field(
    extract::State(gateway): State,
    client: Client,
    Path((account, name)): Path<(Address, String)>,
    Query(options): Query<FieldProofOptions>,
) -> Result<Json<FieldProof>> {
    gateway.guard.charge(&client, RUN_COST)?;
    let keys = gateway.guard.reads.run(move || parse_keys(options.keys.as_deref())).await?;
    let entry = Arc::new(Entry { account, name, keys });
    let mut prover = Prover::new(&gateway, client)?;
    let rows = match prover.rows_of(&entry).await {
        Err(failure) if prover.move_on(&failure) => prover.rows_of(&entry).await?,
        outcome => outcome?,
    };
    Ok(Json(FieldProof::new(prover.checkpoint, rows)))
}

fn parse_keys(text: Option<&str>) -> Result<Arc<[Value]>> {
    match text.map(str::parse) {
        None => Ok(Arc::default()),
        Some(Ok(Value::List(keys))) => Ok(keys),
        Some(_) => Err(Failure::malformed("`keys` must be a SETL list of literals, such as [\"red\", 2]")),
    }
}

fn latest(gateway: &Gateway) -> Result<Checkpoint> {
    let why = match gateway.proxy.network().genesis().policy {
        Policy::Any => "this network admits unproved code, so it has no checkpoints",
        Policy::Proved => "this gateway has seen no checkpoint yet; validators make them only if they are set to",
    };
    gateway.proxy.checkpoints().first().cloned().ok_or_else(|| Failure::not_found(why))
}

/// A field of an account, and the keys that lead into it.
struct Entry {
    account: Address,
    name: String,
    keys: Arc<[Value]>,
}

/// Gets proofs in one checkpoint, at one client's cost.
struct Prover<'a> {
    gateway: &'a Gateway,
    client: Client,
    checkpoint: Checkpoint,
}

impl<'a> Prover<'a> {
    fn new(gateway: &'a Gateway, client: Client) -> Result<Self> {
        Ok(Self { gateway, client, checkpoint: latest(gateway)? })
    }

    /// Validators keep only their last checkpoints. So when none has answered, this goes on to a newer one if there
    /// is one, and says whether it has.
    fn move_on(&mut self, failure: &Failure) -> bool {
        let newer = latest(self.gateway).ok().filter(|latest| latest.time > self.checkpoint.time);
        let Some(newer) = newer.filter(|_| failure.0.status == 503) else { return false };
        self.checkpoint = newer;
        true
    }

    async fn prove(&self, key: &StateKey) -> Result<KeyProof> {
        let _place = self.gateway.guard.ask(self.client)?;
        Ok(self.gateway.proxy.prove(&self.checkpoint, key).await?)
    }

    async fn row(&self, key: Vec<u8>) -> Result<(Vec<u8>, KeyProof)> {
        let proof = self.prove(&StateKey::Row(key.clone())).await?;
        Ok((key, proof))
    }

    /// Runs the reader that a checker will run, and proves the rows that it asks for, until it asks for no more.
    async fn rows_of(&self, entry: &Arc<Entry>) -> Result<Vec<RowProof>> {
        let mut known = Arc::new(KnownRows::default());
        let mut rows = Vec::new();
        loop {
            let needed = self.needed(entry.clone(), known.clone()).await?;
            if needed.is_empty() {
                return Ok(rows);
            }
            if rows.len() + needed.len() > KnownRows::MOST_NEEDED {
                return Err(Failure::internal("a field's proof needs more rows than any should"));
            }
            let proving = stream::iter(needed).map(|key| self.row(key)).buffered(CONCURRENT_ROWS);
            for (key, proof) in proving.try_collect::<Vec<_>>().await? {
                let row = proof.row(&self.checkpoint, &key).map_err(Failure::internal)?;
                rows.push(RowProof { key: const_hex::encode(&key), proof });
                Arc::make_mut(&mut known).insert(key, row);
            }
        }
    }

    /// The keys of the rows that the reader lacks. It compiles a stranger's template, so it runs on a pool's thread.
    async fn needed(&self, entry: Arc<Entry>, known: Arc<KnownRows>) -> Result<Vec<Vec<u8>>> {
        let read = move || match known.field(&entry.account, &entry.name, &entry.keys) {
            Ok(_) => Ok(Vec::new()),
            Err(Unread::Needs(keys)) => Ok(keys),
            Err(Unread::Refused(error)) => Err(Failure::from(*error)),
        };
        self.gateway.guard.reads.run(read).await
    }
}
