//! How much of the past a gateway has.

use fastset_protocol::decimal::{self, Decimal};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// From when a gateway's history starts. Its state is always whole: balances, nonces, contracts and settled claims.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct HistoryInfo {
    /// About when its lists of messages start, in milliseconds since 1970. It is absent if they start at genesis.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub starts_at: Option<u64>,
    /// The earliest event id that a stream can resume after.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub events_after: u64,
    /// The first position of its log, which is also how many settled messages it has no receipt for.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub first_position: u64,
    /// How many messages it has settled, those included.
    #[serde(with = "decimal")]
    #[schema(value_type = Decimal)]
    pub height: u64,
    /// Present until it has finished joining from a snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub joining: Option<Joining>,
    /// All this in words.
    pub summary: String,
}

/// How far a gateway has got in joining from a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Joining {
    pub stage: JoiningStage,
    /// While fetching or installing: the time of the snapshot's checkpoint, in milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub checkpoint_time: Option<u64>,
    /// While fetching: how many of the snapshot's rows it has.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub fetched_rows: Option<u64>,
    /// While fetching: how many there are.
    #[serde(default, skip_serializing_if = "Option::is_none", with = "decimal::optional")]
    #[schema(value_type = Option<Decimal>)]
    pub rows: Option<u64>,
}

impl Joining {
    /// This stage, with no figures.
    pub fn new(stage: JoiningStage) -> Self {
        Self { stage, checkpoint_time: None, fetched_rows: None, rows: None }
    }
}

/// A stage of joining.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JoiningStage {
    /// It fetches a snapshot from the validators.
    Fetching,
    /// It puts the snapshot in the place of its state.
    Installing,
    /// It takes payments and answers balances. Lists of accounts, contracts and holdings answer 503 until they are full.
    Seeding,
    /// It is an archive, and the validators have pruned messages that it lacks. Its operator must act.
    Stranded,
}
