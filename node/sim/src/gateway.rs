//! Drives a proxy's real core, as its thread does.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastset_protocol::Digest;
use fastset_proxy::{Admission, Channel, Core, Intent, Status};
use fastset_validator::{
    Certified, Code, Finished, JobId, Ledger, Place, Proposal, Reply, Request, Slot, StoreError, Work, store::Table,
};

use crate::{
    Rule, Sight,
    network::Caller,
    observer::Record,
    rogue::LARGE_CLAIMS_BYTES,
    tally::{at, brief},
    world::{Event, Machine, Node, World},
};

pub(crate) enum Input {
    /// From this owner, or from nobody who waits for the answer.
    Submit(Option<usize>, Arc<Proposal>),
    Post(Arc<Certified>),
    Replied(usize, Channel, Option<Reply>),
    Finished(Finished),
}

/// A message, and the owner who waits to hear whether it has passed.
type Submitted = (Option<usize>, Arc<Proposal>);

pub(crate) struct Gateway {
    pub machine: Machine,
    /// None while it is down.
    pub core: Option<Core>,
    pub inputs: Vec<Input>,
    postponed: BTreeMap<JobId, Submitted>,
    /// The position and id of the last settlement that it told of before its commit.
    told_early: Option<(u64, Digest)>,
    /// Every message that it has sent to a validator.
    forwarded: BTreeMap<Digest, Place>,
    /// Those of them that have been seen to be shelved or superseded.
    set_aside: BTreeSet<Digest>,
}

impl Gateway {
    pub(crate) fn new(machine: Machine) -> Self {
        Self {
            machine,
            core: None,
            inputs: Vec::new(),
            postponed: BTreeMap::new(),
            told_early: None,
            forwarded: BTreeMap::new(),
            set_aside: BTreeSet::new(),
        }
    }

    pub(crate) fn stop(&mut self) {
        self.core = None;
        self.inputs.clear();
        self.postponed.clear();
    }
}

impl World {
    pub(crate) fn start_gateway(&mut self, index: usize) -> Result<(), StoreError> {
        let node = Node::Gateway(index);
        let disk = self.machine(node).disk.clone();
        let network = self.network.clone();
        let limits = self.machine(node).limits;
        let mut core = self.open_core(node, || Core::open(disk, network, limits))?;
        for (id, place) in &self.gateways[index].forwarded.clone() {
            // A large message may be dropped once a retry has replaced it.
            let is_replaced = |record: &Record| {
                let sent = record.forwarded.iter().filter(|((gateway, _), _)| *gateway == index);
                record.messages.get(id).is_some_and(|one| one.signed.message().claims.len() > LARGE_CLAIMS_BYTES)
                    && sent.map(|(_, sent)| sent).next_back() != Some(id)
            };
            let progress = core.progress(id)?;
            let is_known = progress.is_some()
                || core.replica().is_pruned(*place)?
                || self.observer.records.values().any(is_replaced);
            progress.iter().for_each(|progress| self.check_progress(node, progress));
            self.tally.demand(Rule::Durable, is_known, || format!("g{index} has forgotten that it forwarded {id}"));
        }
        self.audit_gateway(index, &core.replica().ledger())?;
        self.gateways[index].core = Some(core.with_schedule(self.plan.schedule(&mut self.dice)));
        self.rouse(Node::Gateway(index));
        Ok(())
    }

    fn audit_gateway(&mut self, index: usize, ledger: &Ledger) -> Result<(), StoreError> {
        let node = Node::Gateway(index);
        let height = ledger.height()?;
        // An install gives new positions to all that it keeps.
        let has_installed = self.audit(node, ledger)?;
        let told = self.gateways[index].told_early.take_if(|(position, _)| has_installed || *position < height);
        if let Some((position, id)) = told.filter(|_| !has_installed) {
            let is_kept = ledger.position_of(&id)? == Some(position);
            self.tally.demand(Rule::Durable, is_kept, || format!("{node} told of {id} at {position}, in vain"));
        }
        Ok(())
    }

    /// A gateway that is down hears nothing.
    pub(crate) fn tell_gateway(&mut self, index: usize, input: Input) {
        if self.is_up(Node::Gateway(index)) {
            self.gateways[index].inputs.push(input);
            self.rouse(Node::Gateway(index));
        }
    }

    pub(crate) fn gateway_turn(&mut self, index: usize, is_tick: bool) -> Result<(), StoreError> {
        let node = Node::Gateway(index);
        let Some(mut core) = self.gateways[index].core.take() else { return Ok(()) };
        let now_ms = self.clock_ms(node);
        let mut submitted: Vec<Submitted> = Vec::new();
        let mut admitted = Vec::new();
        for input in std::mem::take(&mut self.gateways[index].inputs) {
            match input {
                Input::Submit(sender, proposal) => submitted.push((sender, proposal)),
                Input::Post(certified) => drop(core.post(certified)?),
                Input::Replied(validator, channel, reply) => core.replied(validator, channel, reply, now_ms)?,
                Input::Finished(finished) => {
                    let waiting = self.gateways[index].postponed.remove(&finished.id());
                    admitted.extend(waiting.zip(core.finish(finished, now_ms)?));
                }
            }
        }
        let proposals = Vec::from_iter(submitted.iter().map(|(_, proposal)| proposal.clone()));
        admitted.extend(submitted.into_iter().zip(core.admit(&proposals, Intent::Forward, now_ms)?));
        if let Some(settlement) = core.settle_early(now_ms)? {
            self.tally.saw(Sight::ToldEarly);
            self.gateways[index].told_early = Some((settlement.position, settlement.certified.signed.id()));
        }
        // As the index does, the observer keeps what it has yet to read from being pruned.
        core.keep_log_from(self.machine(node).audited);
        let reader = core.replica().reader().clone();
        let turn = self.watch_install(node, core.joining(), reader, || core.turn(now_ms))?;
        self.start_jobs(node, turn.jobs);
        for ((sender, proposal), admission) in admitted {
            let refusal = match admission {
                Admission::Passed => None,
                Admission::Refused(refusal) => {
                    self.check_refusal(node, proposal.signed.slot(), &refusal);
                    Some(refusal.code)
                }
                Admission::Postponed(job) => {
                    self.gateways[index].postponed.insert(job, (sender, proposal));
                    continue;
                }
            };
            self.tally
                .note(|| format!("{node} answers {}/{}: {refusal:?}", brief(&proposal.signed.id()), proposal.round()));
            self.tally.saw_if(refusal == Some(Code::Overloaded), Sight::Overloaded);
            sender.into_iter().for_each(|owner| self.owners[owner].answered(&proposal, refusal));
        }
        for (validator, channel, request) in turn.requests {
            if let Request::Work(work) = &request {
                self.check_work(index, validator, work)?;
            }
            self.call(Caller::Gateway(index, channel), validator, request);
        }
        if let Some(due_in_ms) = turn.due_in_ms.filter(|&due_in_ms| due_in_ms == 0 || !turn.decided.is_empty()) {
            self.after(due_in_ms, Event::Turn(node));
        }
        if self.needs_audit(node, core.replica().height(), core.replica().log_start()) {
            self.audit_gateway(index, &core.replica().ledger())?;
        }
        self.audit_accepted(node, core.checkpoints());
        for id in &turn.decided {
            core.progress(id)?.iter().for_each(|progress| self.check_progress(node, progress));
        }
        self.tally.demand(Rule::Healthy, !core.replica().is_halted(), || format!("{node} has halted"));
        self.check_presettled(node, core.replica().presettled_count());
        if is_tick {
            self.count_set_aside(index, &mut core)?;
        }
        self.gateways[index].core = Some(core);
        Ok(())
    }

    fn check_work(&mut self, index: usize, validator: usize, work: &Work) -> Result<(), StoreError> {
        for certified in &work.certificates {
            self.tally.saw_if(self.observer.take_lack(validator, &certified.signed.slot()), Sight::Repair);
        }
        for proposal in &work.proposals {
            let (slot @ Slot { id, .. }, round) = (proposal.signed.slot(), proposal.round());
            let first = *self.observer.record(slot.place()).forwarded.entry((index, round)).or_insert(id);
            let rivals = || format!("g{index} forwards {first} and {id} in round {round} of {}", at(slot.place()));
            self.tally.demand(Rule::Journal, first == id, rivals);
            if self.gateways[index].forwarded.insert(id, slot.place()).is_none() {
                let (rows, signature) = (
                    self.gateways[index].machine.disk.after_crash().table(Table::Pending)?,
                    proposal.signed.signature(),
                );
                let is_journalled = rows.iter().any(|(_, row)| row.windows(64).any(|bytes| bytes == signature.0));
                self.tally.demand(Rule::Journal, is_journalled, || {
                    format!("g{index} forwards {id}, which is not on its disk")
                });
            }
        }
        Ok(())
    }

    fn count_set_aside(&mut self, index: usize, core: &mut Core) -> Result<(), StoreError> {
        let Gateway { forwarded, set_aside, .. } = &mut self.gateways[index];
        for id in forwarded.keys().filter(|id| !self.observer.settled.contains(id)) {
            if !set_aside.contains(id) && core.status_in_flight(id).is_none() {
                let status = core.progress(id)?.map(|progress| progress.status);
                self.tally.saw_if(status == Some(Status::Stalled), Sight::Shelved);
                self.tally.saw_if(status == Some(Status::Superseded), Sight::Superseded);
                set_aside.insert(*id);
            }
        }
        Ok(())
    }
}
