//! An operator's choices about checkpoints and the past.

use serde::Deserialize;

/// How often checkpoints are made, and how much of the log is kept. By default there are none, and all is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct History {
    /// On a validator, the period of checkpoints. All validators need the same. With 0, it signs none.
    pub checkpoint_seconds: u32,
    /// Entries of the log may be pruned once they are this old.
    pub keep_seconds: Option<u64>,
    /// The oldest entries may be pruned while the log is larger than this, before compression.
    pub keep_bytes: Option<u64>,
    /// On a gateway, whether it keeps everything. It then never prunes, and never installs a snapshot.
    pub archive: bool,
    /// A new gateway starts from a snapshot if that stands for more than this many messages. Otherwise it replays them.
    pub replay_up_to_messages: u64,
    #[doc(hidden)]
    #[serde(skip)]
    pub tuning: Tuning,
}

/// Sizes that tests shrink, so that a few messages in a few moments go through every path.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    /// How long a second is, for the settings above and for every wait of checkpoints and snapshots.
    pub second_ms: u64,
    /// A piece of a snapshot is no larger than this, unless it has only one row.
    pub piece_bytes: u64,
    /// An install commits once it has changed this much.
    pub commit_bytes: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { second_ms: 1000, piece_bytes: 512 << 10, commit_bytes: 2 << 20 }
    }
}

impl History {
    /// Whether the log is ever pruned.
    pub fn prunes(&self) -> bool {
        !self.archive && (self.keep_seconds.is_some() || self.keep_bytes.is_some())
    }

    /// So many seconds in milliseconds.
    pub(crate) fn seconds(&self, seconds: u64) -> u64 {
        seconds.saturating_mul(self.tuning.second_ms)
    }
}

impl Default for History {
    fn default() -> Self {
        Self {
            checkpoint_seconds: 0,
            keep_seconds: None,
            keep_bytes: None,
            archive: false,
            replay_up_to_messages: 50_000,
            tuning: Tuning::default(),
        }
    }
}

/// Why a node does not follow its peers' logs just now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Joining {
    /// It fetches the snapshot of the checkpoint of this time.
    Fetching { time_ms: u64, fetched_rows: u64, rows: u64 },
    /// It has all of that snapshot, and puts it in the place of its state.
    Installing { time_ms: u64 },
    /// It is an archive, and the validators have pruned entries that it lacks.
    Stranded,
}
