//! What `/health` and `/metrics` say when a part of the gateway is stuck.

use std::path::Path;

use fastset_models::Code;
use sqlx::{ConnectOptions, SqliteConnection, sqlite::SqliteConnectOptions};

use crate::harness::*;

/// Holds a database's lock for writing, until the connection is dropped.
async fn lock(file: &Path) -> SqliteConnection {
    let mut connection = SqliteConnectOptions::new().filename(file).connect().await.unwrap();
    sqlx::raw_sql("BEGIN IMMEDIATE").execute(&mut connection).await.unwrap();
    connection
}

async fn assert_unready_until(world: &World, cause: &str, obstacle: impl Sized) {
    eventually(cause, async || world.get("/health").await.text.contains(cause)).await;
    world.get("/health").await.problem(Code::Overloaded);
    drop(obstacle);
    eventually("it is ready again", async || world.get("/health").await.status == 200).await;
}

#[tokio::test]
async fn a_queue_that_cannot_be_written_is_noticed_without_traffic() {
    let world = World::new().await;
    let locked = lock(&world.folder.join("queue.sqlite")).await;
    assert_unready_until(&world, "the database cannot store messages", locked).await;
}

#[tokio::test]
async fn a_follower_that_hangs_is_noticed_without_traffic() {
    let world = World::new().await;
    assert_unready_until(&world, "follower takes no work", world.hang_follower()).await;
}

#[tokio::test]
async fn the_lag_of_a_stuck_index_is_true() {
    fastset_net::install_metrics();
    let world = World::new().await;
    let locked = lock(&world.folder.join("index.sqlite")).await;
    for _ in 0..3 {
        world.settle(1, &pay(2, 1)).await;
    }
    eventually("the lag shows", async || world.get("/metrics").await.text.contains("\nfastset_index_lag 3\n")).await;
    assert_unready_until(&world, "the index is 3 messages behind", locked).await;
}
