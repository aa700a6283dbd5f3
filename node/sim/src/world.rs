//! All the nodes and owners of one run, and the queue of what happens to them next.

use std::{collections::BTreeMap, fmt, sync::Arc};

use fastset_protocol::{Network, SecretKey};
use fastset_validator::{
    Chore, ChoreDone, Finished, Job, Ledger, Limits, Place, Reply, Request, StoreError, store::MemoryStore,
};

use crate::{
    Options, Rule, Sabotage, Sight,
    background::Employer,
    dice::Dice,
    disk::Disk,
    gateway::Gateway,
    history::{Act, Statements},
    network::{Call, Caller, Partition},
    observer::Observer,
    owner::Owner,
    plan::Plan,
    replay::{Nonces, Replays},
    tally::Tally,
    validator::Validator,
    workload::Workload,
};

/// What a true clock shows when a run starts.
const EPOCH_MS: u64 = 1_800_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Node {
    Validator(usize),
    Gateway(usize),
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Validator(index) => write!(f, "v{index}"),
            Self::Gateway(index) => write!(f, "g{index}"),
        }
    }
}

pub(crate) enum Event {
    Request(usize, Call, Request),
    /// With no reply, the call's time is up.
    Reply(Call, Option<Reply>),
    /// A node takes whatever has queued up for it.
    Turn(Node),
    /// The same, by its timer.
    Tick(Node),
    RunJob(Employer, Job),
    FinishJob(Employer, Finished),
    RunChore(Employer, Chore),
    FinishChore(Employer, ChoreDone),
    Restart(Node),
    Wake(usize),
    /// A hidden certificate comes out, if there is one.
    Reveal(Place),
    Storm,
    Heal,
    Inspect,
}

/// What a validator and a gateway both run on.
pub(crate) struct Machine {
    pub disk: Arc<Disk>,
    pub limits: Limits,
    pub clock_error_ms: i64,
    pub is_turn_due: bool,
    /// How much of its log the observer has checked.
    pub audited: u64,
    /// Where its log started then, and what had settled there.
    pub log_start: u64,
    pub nonces: Nonces,
    pub crashes: u64,
    /// How many more times the power may fail in an install, even after the network has healed.
    pub install_cuts_left: u64,
    /// Whether that is what stopped it, so that the next start may have an install to finish.
    pub was_cut_in_install: bool,
}

pub(crate) struct World {
    pub dice: Dice,
    pub plan: Plan,
    pub tally: Tally,
    pub observer: Observer,
    pub statements: Statements,
    pub replays: Replays,
    /// All nodes share it, and so its memory of good vote signatures.
    pub network: Network,
    pub validators: Vec<Validator>,
    pub gateways: Vec<Gateway>,
    pub owners: Vec<Owner>,
    pub workload: Workload,
    pub partition: Option<Partition>,
    /// The calls that have had neither a reply nor a time-out, by number.
    pub open_calls: BTreeMap<u64, Caller>,
    pub act: Act,
    pub is_healed: bool,
    pub healed_at_ms: u64,
    pub is_over: bool,
    /// By time, then by order of scheduling.
    events: BTreeMap<(u64, u64), Box<Event>>,
    numbers: u64,
}

impl World {
    pub(crate) fn new(seed: u64, options: &Options) -> Self {
        let mut dice = Dice::new(seed);
        let plan = Plan::new(&mut dice, options.sabotage);
        let mut keys = |count| Vec::from_iter((0..count).map(|_| SecretKey::from_seed(dice.bytes())));
        let (validator_keys, owner_keys) = (keys(plan.validators), keys(plan.owners));
        let network = plan.network(&mut dice, &validator_keys, &owner_keys);
        let mut machine = |hasty: Sabotage, number: usize| Machine {
            disk: Disk::new(MemoryStore::default(), options.sabotage == Some(hasty)),
            limits: plan.limits(&mut dice, number),
            clock_error_ms: 0,
            is_turn_due: false,
            audited: 0,
            log_start: 0,
            nonces: Nonces::new(),
            crashes: 0,
            install_cuts_left: dice.one_of(&[0, 1, 3]),
            was_cut_in_install: false,
        };
        let validator = |(index, key): (usize, SecretKey)| {
            Validator::new(key, plan.vices[index], machine(Sabotage::HastyValidatorDisks, index))
        };
        let validators = validator_keys.into_iter().enumerate().map(validator).collect();
        let gateway = |index| Gateway::new(machine(Sabotage::HastyGatewayDisks, plan.validators + index));
        let gateways = (0..plan.gateways).map(gateway).collect();
        Self {
            owners: owner_keys.into_iter().map(|key| Owner::new(key.address(), key, &plan, &mut dice)).collect(),
            observer: Observer::new(&plan),
            statements: Statements::default(),
            replays: Replays::new(&network),
            tally: Tally::new(options),
            workload: Workload::default(),
            dice,
            plan,
            network,
            validators,
            gateways,
            partition: None,
            open_calls: BTreeMap::new(),
            act: Act::FirstStorm,
            is_healed: false,
            healed_at_ms: 0,
            is_over: false,
            events: BTreeMap::new(),
            numbers: 0,
        }
    }

    pub(crate) fn run(&mut self) {
        self.tally.note(|| format!("{:?}", self.plan));
        self.tally.saw(match self.plan.validators {
            4 => Sight::CommitteeOf4,
            6 => Sight::CommitteeOf6,
            7 => Sight::CommitteeOf7,
            _ => Sight::CommitteeOf10,
        });
        for node in self.nodes() {
            self.handle(Event::Restart(node));
            self.within(self.plan.tick_ms, Event::Tick(node));
        }
        (0..self.owners.len()).for_each(|owner| self.within(self.plan.think_ms, Event::Wake(owner)));
        self.start_storm();
        self.handle(Event::Storm);
        if self.plan.history.is_none() {
            self.after(self.plan.storm_ms, Event::Heal);
        }
        while !self.is_over && self.tally.breach.is_none() {
            let ((at_ms, _), event) = self.events.pop_first().expect("ticks never end");
            self.tally.now_ms = at_ms;
            self.handle(*event);
        }
    }

    fn handle(&mut self, event: Event) {
        let result = match event {
            Event::Request(to, call, request) => return self.deliver_request(to, call, request),
            Event::Reply(call, reply) => return self.deliver_reply(call, reply),
            Event::Reveal(place) => return self.reveal(place),
            Event::Storm => self.storm(),
            Event::Heal => return self.heal(),
            Event::Turn(node) => return self.turn(node, false),
            Event::Tick(node) => {
                self.after(self.plan.tick_ms, Event::Tick(node));
                return self.turn(node, true);
            }
            Event::Restart(node) => {
                let result = self.restart(node);
                return self.survive(node, result);
            }
            Event::RunJob(employer, job) => self.run_job(employer, job),
            Event::FinishJob(employer, finished) => return self.finish_job(employer, finished),
            Event::RunChore(employer, chore) => return self.run_chore(employer, chore),
            Event::FinishChore(employer, done) => return self.finish_chore(employer, done),
            Event::Wake(owner) => self.wake(owner),
            Event::Inspect => self.inspect(),
        };
        result.unwrap_or_else(|error| self.tally.breach(Rule::Healthy, error.to_string()));
    }

    fn turn(&mut self, node: Node, is_tick: bool) {
        let machine = self.machine(node);
        machine.is_turn_due &= is_tick;
        if is_tick {
            machine.disk.sync();
        }
        let result = match node {
            Node::Validator(index) => self.validator_turn(index, is_tick),
            Node::Gateway(index) => self.gateway_turn(index, is_tick),
        };
        self.survive(node, result);
    }

    /// A node may fail only by losing its power.
    fn survive(&mut self, node: Node, result: Result<(), StoreError>) {
        if let Err(error) = result {
            let is_cut = self.machine(node).disk.has_lost_power();
            self.tally.demand(Rule::Healthy, is_cut, || format!("{node}: {error}"));
            self.tally.saw(Sight::CrashInCommit);
            self.crash(node);
        }
    }

    /// Drops a node's memory, its calls and whatever its disk has not synced.
    pub(crate) fn crash(&mut self, node: Node) {
        self.tally.note(|| format!("{node} crashes"));
        match node {
            Node::Validator(index) => self.validators[index].stop(),
            Node::Gateway(index) => self.gateways[index].stop(),
        }
        if !self.is_over {
            self.tally.saw(if matches!(node, Node::Gateway(_)) { Sight::GatewayCrash } else { Sight::ValidatorCrash });
        }
        self.open_calls.retain(|_, caller| caller.process() != Some(node));
        self.machine(node).crashes += 1;
        self.machine(node).disk = self.machine(node).disk.after_crash();
        let longest_ms = self.dice.one_of(&[30, 300, 1500]);
        self.within(longest_ms, Event::Restart(node));
    }

    pub(crate) fn restart(&mut self, node: Node) -> Result<(), StoreError> {
        if self.is_up(node) {
            return Ok(());
        }
        let Limits { presettled_bytes, in_flight_bytes, .. } = self.machine(node).limits;
        self.tally
            .note(|| format!("{node} starts, with {presettled_bytes} presettled and {in_flight_bytes} in flight"));
        match node {
            Node::Validator(index) => self.start_validator(index),
            Node::Gateway(index) => self.start_gateway(index),
        }
    }

    /// Opens a core. If that has an install to finish, the power may fail again.
    pub(crate) fn open_core<T>(
        &mut self,
        node: Node,
        open: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let may_resume = std::mem::take(&mut self.machine(node).was_cut_in_install);
        if may_resume { self.with_failing_power(node, open) } else { open() }
    }

    pub(crate) fn nodes(&self) -> Vec<Node> {
        (0..self.plan.validators).map(Node::Validator).chain((0..self.plan.gateways).map(Node::Gateway)).collect()
    }

    pub(crate) fn honest_nodes(&self) -> Vec<Node> {
        let is_honest = |node: &Node| !matches!(node, Node::Validator(index) if self.plan.vices[*index].is_some());
        self.nodes().into_iter().filter(is_honest).collect()
    }

    pub(crate) fn is_up(&self, node: Node) -> bool {
        match node {
            Node::Validator(index) => self.validators[index].core.is_some(),
            Node::Gateway(index) => self.gateways[index].core.is_some(),
        }
    }

    /// What a node has committed, if it is up.
    pub(crate) fn ledger(&self, node: Node) -> Option<Ledger> {
        match node {
            Node::Validator(index) => self.validators[index].core.as_ref().map(|core| core.ledger()),
            Node::Gateway(index) => self.gateways[index].core.as_ref().map(|core| core.replica().ledger()),
        }
    }

    pub(crate) fn machine(&mut self, node: Node) -> &mut Machine {
        match node {
            Node::Validator(index) => &mut self.validators[index].machine,
            Node::Gateway(index) => &mut self.gateways[index].machine,
        }
    }

    pub(crate) fn true_clock_ms(&self) -> u64 {
        EPOCH_MS + self.tally.now_ms
    }

    pub(crate) fn clock_ms(&mut self, node: Node) -> u64 {
        self.true_clock_ms().saturating_add_signed(self.machine(node).clock_error_ms)
    }

    /// Gives a node a turn shortly, so that whatever else arrives meanwhile joins the batch.
    pub(crate) fn rouse(&mut self, node: Node) {
        if !std::mem::replace(&mut self.machine(node).is_turn_due, true) {
            self.within(self.plan.latency_ms, Event::Turn(node));
        }
    }

    pub(crate) fn next_number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }

    pub(crate) fn after(&mut self, delay_ms: u64, event: Event) {
        let key = (self.tally.now_ms + delay_ms, self.next_number());
        self.events.insert(key, Box::new(event));
    }

    pub(crate) fn within(&mut self, longest_ms: u64, event: Event) {
        let delay_ms = self.dice.within(1..longest_ms + 1);
        self.after(delay_ms, event);
    }
}
