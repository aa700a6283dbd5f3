//! Checkpoints, snapshots and pruning: what a seed chooses for them, who attacks them, and the rules that they keep.

mod goals;
mod install;
mod laggard;
mod liar;
mod log_start;
mod past;
mod plan;
mod statements;

pub(crate) use self::{laggard::Act, plan::HistoryPlan, statements::Statements};
