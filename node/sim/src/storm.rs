//! The faults that come and go until the network heals: crashes, partitions, wrong clocks and strangers.

use fastset_validator::StoreError;

use crate::{
    Sight,
    disk::Cut,
    network::Partition,
    world::{Event, World},
};

const STORM_EVERY_MS: u64 = 200;
/// Several times the network's time window.
const LARGEST_CLOCK_ERROR_MS: u64 = 3000;
/// How often the laggard is shown the news of one lane.
const FEEDING_PERCENT: u64 = 50;

impl World {
    pub(crate) fn storm(&mut self) -> Result<(), StoreError> {
        if self.is_healed {
            return Ok(());
        }
        self.within(STORM_EVERY_MS, Event::Storm);
        self.advance_act()?;
        if !self.is_calm() {
            self.add_faults();
        }
        if self.dice.chance(self.plan.stranger_percent) {
            self.meddle();
        }
        if self.dice.chance(self.plan.leap_percent) {
            self.show_newest();
        }
        let Some(replay_percent) = self.plan.history.as_ref().map(|history| history.replay_percent) else {
            return Ok(());
        };
        if self.dice.chance(replay_percent) {
            self.replay_old()?;
        }
        if self.dice.chance(FEEDING_PERCENT) { self.feed_laggard() } else { Ok(()) }
    }

    fn add_faults(&mut self) {
        if self.dice.chance(self.plan.crash_percent) {
            self.cut_power();
        }
        if self.dice.chance(self.plan.partition_percent) {
            self.shift_partition();
        }
        if self.dice.chance(self.plan.skew_percent) {
            self.set_clock();
        }
    }

    /// Usually one node, and now and then all of them: f bounds the liars, and not those who crash.
    fn cut_power(&mut self) {
        let nodes = self.honest_nodes();
        for node in if self.dice.chance(5) { nodes } else { vec![self.dice.one_of(&nodes)] } {
            match self.dice.one_of(&[None, Some(Cut::BeforeSync), Some(Cut::AfterSync)]) {
                None if self.is_up(node) => self.crash(node),
                cut => self.machine(node).disk.plan_cut(cut),
            }
        }
    }

    fn shift_partition(&mut self) {
        let percent = self.dice.one_of(&[15, 30, 50]);
        let cut_off = self.nodes().into_iter().filter(|_| self.dice.chance(percent)).collect();
        let partition = Partition { cut_off, is_one_way: self.dice.chance(30) };
        self.partition = (self.partition.is_none() || self.dice.chance(30)).then_some(partition);
        self.tally.saw_if(self.partition.is_some(), Sight::Partition);
        self.tally.note(|| format!("the partition is {:?}", self.partition));
    }

    /// Sometimes the network starts with one honest validator cut off, which so falls far behind.
    /// A run with checkpoints has its laggard for that.
    pub(crate) fn start_storm(&mut self) {
        if self.plan.history.is_none() && self.dice.chance(self.plan.leap_percent) {
            self.partition =
                Some(Partition { cut_off: self.honest_nodes().into_iter().take(1).collect(), is_one_way: false });
        }
    }

    fn set_clock(&mut self) {
        let node = self.dice.one_of(&self.nodes());
        let error_ms = self.dice.one_of(&[-1, 0, 1]) * self.dice.within(0..LARGEST_CLOCK_ERROR_MS) as i64;
        self.machine(node).clock_error_ms = error_ms;
        self.tally.saw(Sight::ClockJump);
        self.tally.note(|| format!("{node}'s clock is out by {error_ms} ms"));
    }

    /// Nodes and the network work from now on, and rogue owners want their lanes back. Byzantine validators stay so.
    pub(crate) fn heal(&mut self) {
        self.tally.note(|| "the network heals".into());
        self.is_healed = true;
        self.healed_at_ms = self.tally.now_ms;
        self.end_faults();
        (0..self.owners.len()).for_each(|owner| self.reform(owner));
        self.after(self.plan.timeout_ms, Event::Inspect);
    }

    /// Ends the partition, sets the clocks right, and starts the nodes that are down.
    pub(crate) fn end_faults(&mut self) {
        self.partition = None;
        for node in self.nodes() {
            self.machine(node).clock_error_ms = 0;
            self.machine(node).disk.plan_cut(None);
            self.after(0, Event::Restart(node));
        }
    }
}
