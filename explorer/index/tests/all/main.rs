//! The same cases run on SQLite and on a real PostgreSQL server.

/// Makes two tests of each `async fn(Place)`.
macro_rules! on_both_databases {
    ($($case:ident),* $(,)?) => {
        mod sqlite {
            $(#[tokio::test]
            async fn $case() {
                super::$case($crate::place::Place::sqlite()).await;
            })*
        }
        mod postgres {
            $(#[tokio::test]
            async fn $case() {
                super::$case($crate::place::Place::postgres()).await;
            })*
        }
    };
}

mod follower;
mod late;
mod lists;
mod place;
mod postgres;
mod queue;
mod shared;
mod silence;
mod upkeep;
