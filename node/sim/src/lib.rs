//! A deterministic simulator of a FastSet network: the real validator and proxy cores, one thread, virtual time.
//!
//! A seed chooses the committee, the limits, the work and the faults. An observer checks safety all through the
//! storm. Then the network heals, and every honest node must converge. `docs/testing.md` lists the faults and rules.
//!
//! ```
//! let run = fastset_sim::run(7, &fastset_sim::Options::default());
//! assert!(run.breach.is_none(), "{run}");
//! ```

mod background;
mod byzantine;
mod convergence;
mod dice;
mod disk;
mod exchange;
mod gateway;
mod history;
mod network;
mod observer;
mod owner;
mod plan;
mod replay;
mod reshape;
mod rogue;
mod storm;
mod tally;
mod validator;
mod workload;
mod world;

use std::{
    fmt,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

pub use exchange::fuzz_exchange;
pub use tally::{Breach, Coverage, Rule, Sight};

/// A broken assumption, which shows that the simulator can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// Validators' disks acknowledge a write before it is durable, so votes leave before their sync.
    HastyValidatorDisks,
    /// The same for gateways' disks, so messages leave before they are journalled.
    HastyGatewayDisks,
    /// f + 1 validators vote twice, which is as if the quorum were one too small.
    ExtraTraitor,
}

/// How to run a seed. The trace and the waivers do not change what happens.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// Record every event.
    #[arg(long)]
    pub trace: bool,
    /// Break one assumption of the protocol.
    #[arg(long, value_enum)]
    pub sabotage: Option<Sabotage>,
    /// Go on past breaches of these rules, to see what they lead to.
    #[arg(long, value_enum, value_delimiter = ',')]
    pub waive: Vec<Rule>,
}

/// What came of one seed.
#[derive(Clone, Debug)]
pub struct Run {
    pub seed: u64,
    pub options: Options,
    /// The first rule that was broken.
    pub breach: Option<Breach>,
    pub coverage: Coverage,
    /// Empty unless it was asked for.
    pub trace: Vec<String>,
}

/// Runs one seed to convergence, or to its first breach.
pub fn run(seed: u64, options: &Options) -> Run {
    let mut world = world::World::new(seed, options);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| world.run())) {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        world.tally.breach(Rule::NoPanic, text.unwrap_or("a panic").to_owned());
    }
    let tally::Tally { breach, coverage, trace, .. } = world.tally;
    Run { seed, options: options.clone(), breach, coverage, trace: trace.unwrap_or_default() }
}

/// Whether the network of this seed makes checkpoints.
pub fn makes_checkpoints(seed: u64, options: &Options) -> bool {
    plan::Plan::new(&mut dice::Dice::new(seed), options.sabotage).makes_checkpoints()
}

/// Runs these seeds in order, and adds up what they cover. The first to break a rule ends it.
pub fn run_all(seeds: Range<u64>, options: &Options) -> Result<Coverage, Box<Run>> {
    let mut coverage = Coverage::default();
    for run in seeds.map(|seed| run(seed, options)) {
        if run.breach.is_some() {
            return Err(Box::new(run));
        }
        coverage.add(&run.coverage);
    }
    Ok(coverage)
}

/// The verdict, and after a breach the command that replays it.
impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some(breach) = &self.breach else { return write!(f, "seed {} passes", self.seed) };
        writeln!(f, "seed {} {breach}", self.seed)?;
        write!(f, "replay it: cargo run -p fastset-sim -- {} --trace", self.seed)?;
        self.options.sabotage.iter().try_for_each(|sabotage| write!(f, " --sabotage {}", tally::name(sabotage)))?;
        self.options.waive.iter().try_for_each(|rule| write!(f, " --waive {}", tally::name(rule)))
    }
}
