//! Checking an operator's choices about checkpoints and pruning, so that none is ignored in silence.

use fastset_protocol::{Network, Policy};
use fastset_validator::History;

use super::folder::Role;

/// The period of a development network's checkpoints, and that which `fastset init` gives any other.
pub const DEVELOPMENT_CHECKPOINT_SECONDS: u32 = 60;
pub const CHECKPOINT_SECONDS: u32 = 600;

/// The first key of the table `[history]` that cannot have its effect on such a server, and why.
pub fn fault_in(history: &History, role: Role, network: &Network) -> Option<(&'static str, &'static str)> {
    let keeps = if history.keep_seconds.is_some() { "keep_seconds" } else { "keep_bytes" };
    let is_limited = history.keep_seconds.is_some() || history.keep_bytes.is_some();
    let has_checkpoints = history.checkpoint_seconds > 0;
    let no_single_state = "a network that admits unproved code has no single state, so no checkpoints and no pruning";
    let faults = [
        (has_checkpoints && network.genesis().policy == Policy::Any, "checkpoint_seconds", no_single_state),
        (is_limited && network.genesis().policy == Policy::Any, keeps, no_single_state),
        (history.keep_seconds == Some(0), "keep_seconds", "give at least 1, or leave it out to keep everything"),
        (history.keep_bytes == Some(0), "keep_bytes", "give at least 1, or leave it out to keep everything"),
        (is_limited && history.archive, keeps, "an archive keeps everything, so it takes no limit"),
        (role == Role::Gateway && has_checkpoints, "checkpoint_seconds", "only validators sign checkpoints"),
        (role == Role::Validator && history.archive, "archive", "only a gateway can be an archive"),
        (
            role != Role::Gateway && is_limited && !has_checkpoints,
            keeps,
            "a validator prunes only what its checkpoints hold, so it needs a period for those",
        ),
    ];
    faults.into_iter().find(|(is_fault, ..)| *is_fault).map(|(_, key, why)| (key, why))
}
