//! What a seed fixes before the run starts. Each seed turns on its own mix of faults, as a run with all of them at
//! once gets little done.

use std::num::NonZeroUsize;

use fastset_protocol::{Allocation, Fees, Genesis, Network, Policy, SecretKey, TimeWindow};
use fastset_validator::{Limits, Schedule};

use crate::{
    Sabotage,
    byzantine::Vices,
    dice::Dice,
    history::HistoryPlan,
    workload::{APPS, App, RACES, RESERVE, UNIT},
};

#[derive(Debug)]
pub(crate) struct Plan {
    pub validators: usize,
    pub faults: usize,
    /// For each validator, how it misbehaves, if it does.
    pub vices: Vec<Option<Vices>>,
    pub gateways: usize,
    pub owners: usize,
    pub rogue_percent: u64,
    pub policy: Policy,
    /// Whether unproved code runs, so that states may differ.
    pub has_races: bool,
    pub has_fees: bool,
    pub apps: Vec<&'static App>,
    pub storm_ms: u64,
    pub think_ms: u64,
    pub tick_ms: u64,
    pub latency_ms: u64,
    pub timeout_ms: u64,
    /// The longest that a heavy message's job waits to run, and that its result then takes.
    pub job_ms: u64,
    pub loss_percent: u64,
    pub repeat_percent: u64,
    pub delay_percent: u64,
    pub encode_percent: u64,
    pub crash_percent: u64,
    pub partition_percent: u64,
    pub skew_percent: u64,
    pub stranger_percent: u64,
    pub tight_percent: u64,
    /// How often the validator that is furthest behind is shown the newest certificates.
    pub leap_percent: u64,
    /// With none, the nodes are set to make no checkpoints and to keep everything.
    pub history: Option<HistoryPlan>,
}

impl Plan {
    pub(crate) fn new(dice: &mut Dice, sabotage: Option<Sabotage>) -> Self {
        let validators = dice.one_of(&[4, 4, 4, 4, 4, 4, 6, 6, 6, 6, 6, 7, 7, 10]);
        let faults = if dice.chance(20) { 1 } else { (validators - 1) / 3 };
        let traitors = if dice.chance(75) { faults } else { dice.below(faults) };
        let mut vices: Vec<_> = (0..validators).map(|index| (index < traitors).then(|| Vices::new(dice))).collect();
        if sabotage == Some(Sabotage::ExtraTraitor) {
            vices[..=faults].fill(Some(Vices::DOUBLE_VOTER));
        }
        dice.shuffle(&mut vices);
        let policy = dice.one_of(&[Policy::Proved, Policy::Proved, Policy::Any]);
        let has_races = policy == Policy::Any && dice.chance(70);
        let mut apps: Vec<_> =
            (0..dice.below(if has_races { 2 } else { 3 })).map(|_| &APPS[dice.below(APPS.len())]).collect();
        apps.extend(has_races.then(|| &RACES[dice.below(RACES.len())]));
        let mut plan = Self {
            validators,
            faults,
            vices,
            gateways: dice.one_of(if has_races { &[2, 3] } else { &[1, 2, 2, 3] }),
            owners: dice.one_of(&[3, 4, 5]),
            rogue_percent: dice.one_of(if has_races { &[0, 25] } else { &[0, 25, 25, 60] }),
            policy,
            has_races,
            has_fees: dice.chance(50),
            apps,
            storm_ms: dice.within(1500..5000),
            think_ms: dice.one_of(&[250, 400, 700]),
            tick_ms: dice.one_of(&[100, 200, 400]),
            latency_ms: dice.one_of(&[5, 30, 80]),
            timeout_ms: dice.one_of(&[300, 600]),
            job_ms: dice.one_of(&[2, 20, 100]),
            loss_percent: dice.one_of(&[0, 2, 8, 20]),
            repeat_percent: dice.one_of(&[0, 5, 20]),
            delay_percent: dice.one_of(&[0, 3, 15]),
            encode_percent: dice.one_of(&[5, 30, 100]),
            crash_percent: dice.one_of(&[0, 10, 30]),
            partition_percent: dice.one_of(&[0, 8, 20]),
            skew_percent: dice.one_of(&[0, 5, 25]),
            stranger_percent: dice.one_of(&[0, 10, 40]),
            tight_percent: dice.one_of(&[0, 40, 100]),
            leap_percent: dice.one_of(&[0, 30, 70]),
            history: None,
        };
        // Under `any` the settings must have no effect. A large committee makes such a run slow.
        if dice.chance(if policy == Policy::Proved && validators <= 6 { 30 } else { 8 }) {
            plan.make_room_for_periods(dice);
            plan.history = Some(HistoryPlan::new(dice, &plan));
        }
        plan
    }

    /// A checkpoint needs several exchanges within its period. The first storm is short, as a second is to come.
    fn make_room_for_periods(&mut self, dice: &mut Dice) {
        self.storm_ms = dice.within(1000..2500);
        self.tick_ms = self.tick_ms.min(200);
        self.latency_ms = dice.one_of(&[5, 5, 15, 15, 30, self.latency_ms]);
        self.think_ms = self.think_ms.max(700);
    }

    pub(crate) fn makes_checkpoints(&self) -> bool {
        self.history.is_some() && self.policy == Policy::Proved
    }

    /// From this size on, recovery must always succeed.
    pub(crate) fn always_recovers(&self) -> bool {
        self.validators > 5 * self.faults
    }

    /// One node's limits. The validators are numbered first, and the gateways after them.
    /// A message weighs a little over 1 KiB.
    pub(crate) fn limits(&self, dice: &mut Dice, number: usize) -> Limits {
        let mut limits = Limits::default();
        limits.history = self.history.as_ref().map(|history| history.settings(number)).unwrap_or_default();
        limits.timeout_ms = self.timeout_ms;
        limits.cached_accounts = dice.one_of(&[0, 1000]);
        limits.presettled_bytes = dice.one_of(&[0, 1, 3000, limits.presettled_bytes]);
        if dice.chance(self.tight_percent) {
            limits.queued_bytes = dice.one_of(&[1500, limits.queued_bytes]);
            limits.in_flight_bytes = dice.one_of(&[1, 3000, 8000]);
        }
        limits
    }

    /// How one node slices its batches, and what it finds heavy: nothing, all but plain payments, or everything.
    pub(crate) fn schedule(&self, dice: &mut Dice) -> Schedule {
        let slice_length = NonZeroUsize::MIN.saturating_add(dice.below(3));
        Schedule::simulated(slice_length, dice.one_of(&[u64::MAX, u64::MAX, 8_000, 8_000, 0]))
    }

    pub(crate) fn network(&self, dice: &mut Dice, validators: &[SecretKey], owners: &[SecretKey]) -> Network {
        // An owner with no units can spend only what others have paid it, so its messages depend on theirs.
        let funds = |(index, owner): (usize, &SecretKey)| {
            let units = if index == 0 { 12 } else { dice.one_of(&[0, 0, 4, 12]) };
            Allocation { address: owner.address(), amount: RESERVE + units * UNIT }
        };
        let balances = owners.iter().enumerate().map(funds).collect();
        let mut genesis = Genesis::new(validators.iter().map(SecretKey::address), balances);
        (genesis.faults, genesis.policy) = (self.faults, self.policy);
        // A short window lets messages go stale within a storm.
        genesis.time_window = TimeWindow { ahead_ms: 500, behind_ms: 1000 };
        if self.has_fees {
            let recipient = dice.one_of(&[owners[0].address(), validators[0].address()]);
            genesis.fees = Fees { base: 10, per_byte: 1, per_account: 100, recipient };
        }
        Network::new(genesis).expect("a plan's committee is large enough")
    }
}
