//! What a seed fixes about checkpoints and pruning, if it turns them on.

use fastset_validator::History;

use super::liar::CheckpointVices;
use crate::{dice::Dice, plan::Plan, world::Node};

#[derive(Debug)]
pub(crate) struct HistoryPlan {
    pub period_ms: u64,
    /// Each validator's settings, and then each gateway's.
    settings: Vec<History>,
    /// What each validator does about checkpoints, if it is Byzantine.
    pub vices: Vec<CheckpointVices>,
    /// An honest node that is cut off for so long that it may fall behind the pruning.
    pub laggard: Node,
    pub leaves_at_ms: u64,
    /// How long it stays away after the lull.
    pub late_ms: u64,
    /// How long the storm goes on once the laggard is back.
    pub second_storm_ms: u64,
    /// A rogue owner who leaves one message half-signed, and then does nothing until the network heals.
    pub sleeper: Option<usize>,
    /// How often a stranger sends an old message or certificate again.
    pub replay_percent: u64,
    /// The longest that a chore waits to run, and that its result then takes.
    pub chore_ms: u64,
}

impl HistoryPlan {
    pub(crate) fn new(dice: &mut Dice, plan: &Plan) -> Self {
        let period_ms = dice.one_of(&[400, 500, 600]);
        let pruning_percent = dice.one_of(&[0, 60, 100, 100, 100, 100]);
        let mut common = History::default();
        common.checkpoint_seconds = dice.one_of(&[1, 1, 1, 1, 1, 2]);
        common.tuning.second_ms = period_ms / u64::from(common.checkpoint_seconds);
        let mut settings = Vec::new();
        for number in 0..plan.validators + plan.gateways {
            let mut history = settings_of_node(dice, common, pruning_percent);
            // The first gateway is never an archive, so that owners always have one that can catch up.
            history.archive = number > plan.validators && dice.chance(30);
            settings.push(history);
        }

        let honest = (0..plan.validators).filter(|&index| plan.vices[index].is_none());
        let laggard = match dice.pick(honest).filter(|_| dice.chance(60)) {
            Some(index) => Node::Validator(index),
            None => Node::Gateway(plan.gateways - 1),
        };
        Self {
            period_ms,
            settings,
            vices: (0..plan.validators).map(|_| CheckpointVices::new(dice)).collect(),
            laggard,
            leaves_at_ms: dice.one_of(&[0, 400, 800]),
            late_ms: dice.one_of(&[0, 0, 4 * period_ms]),
            second_storm_ms: dice.one_of(&[1, 800, 2000]),
            sleeper: dice.chance(60).then_some(plan.owners - 1),
            replay_percent: dice.one_of(&[0, 15, 40]),
            chore_ms: dice.one_of(&[2, 20, 150]),
        }
    }

    /// The settings of a node, where the validators are numbered first and the gateways after them.
    pub(crate) fn settings(&self, number: usize) -> History {
        self.settings[number]
    }
}

fn settings_of_node(dice: &mut Dice, mut history: History, pruning_percent: u64) -> History {
    if dice.chance(pruning_percent) {
        let limits = [(Some(0), None), (Some(1), None), (None, Some(0)), (None, Some(1000)), (Some(3), Some(500))];
        (history.keep_seconds, history.keep_bytes) = dice.one_of(&limits);
    }
    history.replay_up_to_messages = dice.one_of(&[0, 2, history.replay_up_to_messages]);
    history.tuning.piece_bytes = dice.one_of(&[100, 400, 2000, history.tuning.piece_bytes]);
    history.tuning.commit_bytes = dice.one_of(&[1, 1, 300, history.tuning.commit_bytes]);
    history
}
