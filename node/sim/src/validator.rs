//! Drives a validator's real core, as its thread does.

use std::collections::BTreeMap;

use fastset_protocol::{Address, SecretKey};
use fastset_validator::{ChoreDone, Core, Finished, Reply, Request, StoreError, Ticket, Work};

use crate::{
    Rule, Sight,
    byzantine::Vices,
    network::{Call, Caller},
    world::{Machine, Node, World},
};

pub(crate) struct Validator {
    pub key: SecretKey,
    pub vices: Option<Vices>,
    pub machine: Machine,
    /// None while it is down.
    pub core: Option<Core>,
    pub requests: Vec<(Call, Request)>,
    /// The requests that its core has taken and not answered.
    open: BTreeMap<Ticket, (Call, Request)>,
    pub finished: Vec<Finished>,
    /// From the peers whose logs it pulls.
    pub replies: Vec<(usize, Option<Reply>)>,
    /// From the peers that it asks about checkpoints.
    pub checkpoint_replies: Vec<(usize, Option<Reply>)>,
    pub chores_done: Vec<ChoreDone>,
    /// The last period that a Byzantine one led, and the height that it named when it told the truth.
    pub cut: Option<(u64, u64)>,
    /// What a Byzantine one last said, to be said again in the wrong place.
    pub echo: Option<Reply>,
}

impl Validator {
    pub(crate) fn new(key: SecretKey, vices: Option<Vices>, machine: Machine) -> Self {
        Self {
            key,
            vices,
            machine,
            core: None,
            requests: Vec::new(),
            open: BTreeMap::new(),
            finished: Vec::new(),
            replies: Vec::new(),
            checkpoint_replies: Vec::new(),
            chores_done: Vec::new(),
            cut: None,
            echo: None,
        }
    }

    pub(crate) fn stop(&mut self) {
        self.core = None;
        self.requests.clear();
        self.open.clear();
        self.finished.clear();
        self.replies.clear();
        self.checkpoint_replies.clear();
        self.chores_done.clear();
    }
}

impl World {
    pub(crate) fn start_validator(&mut self, index: usize) -> Result<(), StoreError> {
        let Validator { key, machine, .. } = &self.validators[index];
        let disk = machine.disk.clone();
        let network = self.network.clone();
        let key = key.clone();
        let limits = machine.limits;
        let mut core = self.open_core(Node::Validator(index), || Core::open(disk, network, key, limits))?;
        if self.validators[index].vices.is_none() {
            self.check_memory(index, &mut core)?;
            self.audit(Node::Validator(index), &core.ledger())?;
            self.audit_statements(index, &core);
        }
        self.validators[index].core = Some(core.with_schedule(self.plan.schedule(&mut self.dice)));
        Ok(())
    }

    /// Asks a validator that has just started for all that it has ever answered for.
    fn check_memory(&mut self, index: usize, core: &mut Core) -> Result<(), StoreError> {
        let lanes: Vec<Address> = self.owners.iter().map(|owner| owner.lane).collect();
        let offers = self.observer.held_by(index);
        let mut requests = vec![Request::Work(Work { offers: offers.clone(), ..Work::default() })];
        requests.extend(lanes.iter().copied().map(Request::Lane));
        let replies = core.handle(&requests, self.clock_ms(Node::Validator(index)))?;
        for (request, reply) in requests.iter().zip(replies) {
            let forgotten = match (request, reply) {
                (Request::Lane(account), Reply::Lane(lane)) => self.observer.forgotten_promise(index, account, &lane),
                (_, Reply::Work(done)) => offers
                    .iter()
                    .zip(done.offers)
                    .find(|(_, held)| !held)
                    .map(|(slot, _)| format!("the certificate {}", slot.id)),
                _ => Some("how to answer".into()),
            };
            forgotten
                .into_iter()
                .for_each(|what| self.tally.breach(Rule::Durable, format!("v{index} has forgotten {what}")));
        }
        Ok(())
    }

    pub(crate) fn validator_turn(&mut self, index: usize, is_tick: bool) -> Result<(), StoreError> {
        let node = Node::Validator(index);
        let validator = &mut self.validators[index];
        let Some(mut core) = validator.core.take() else { return Ok(()) };
        let pulled = std::mem::take(&mut validator.replies);
        let vices = self.vices_now(index);
        let now_ms = self.clock_ms(node);
        let polls = vices.is_none() && (is_tick || !pulled.is_empty());
        for (peer, reply) in pulled {
            self.tally.saw_if(matches!(&reply, Some(Reply::Certificates(found)) if !found.is_empty()), Sight::Fetched);
            core.peer_replied(peer, reply, now_ms)?;
        }
        for (peer, reply) in std::mem::take(&mut self.validators[index].checkpoint_replies) {
            core.checkpoint_replied(peer, reply, now_ms)?;
        }
        self.validators[index].chores_done.drain(..).for_each(|done| core.finish_chore(done));
        if vices.is_some_and(|vices| vices.is_mute()) {
            self.validators[index].requests.clear();
        } else {
            self.answer_requests(index, &mut core, now_ms)?;
        }
        if polls {
            core.poll_peers(now_ms)?
                .into_iter()
                .for_each(|(peer, request)| self.call(Caller::Peer(index), peer, request));
        }
        if vices.is_none() {
            let status = core.status();
            self.tally.demand(Rule::Healthy, !status.halted, || format!("{node} has halted"));
            self.check_presettled(node, status.presettled as usize);
            if status.height != self.machine(node).audited {
                self.audit(node, &core.ledger())?;
            }
            if self.plan.history.is_some() {
                self.poll_checkpoints(index, &mut core, now_ms)?;
            }
        }
        self.validators[index].core = Some(core);
        Ok(())
    }

    /// Call it only when the observer has seen the whole log, as this may prune it.
    fn poll_checkpoints(&mut self, index: usize, core: &mut Core, now_ms: u64) -> Result<(), StoreError> {
        let node = Node::Validator(index);
        let reader = core.reader().clone();
        for (peer, request) in self.watch_install(node, core.joining(), reader, || core.poll_checkpoints(now_ms))? {
            self.call(Caller::Checkpointer(index), peer, request);
        }
        self.start_chores(node, core.take_chores());
        self.audit_statements(index, core);
        self.audit_accepted(node, core.checkpoints());
        let ledger = core.ledger();
        if self.needs_audit(node, ledger.height()?, ledger.log_start()?) {
            self.audit(node, &ledger)?;
        }
        Ok(())
    }

    fn answer_requests(&mut self, index: usize, core: &mut Core, now_ms: u64) -> Result<(), StoreError> {
        let first_ticket = self.next_number();
        let mut tickets = Vec::new();
        for (call, request) in std::mem::take(&mut self.validators[index].requests) {
            let ticket = self.next_number();
            tickets.push((ticket, request.clone()));
            self.validators[index].open.insert(ticket, (call, request));
        }
        let turn = core.turn(tickets, std::mem::take(&mut self.validators[index].finished), now_ms);
        let mut calls = Vec::new();
        let mut requests = Vec::new();
        for (ticket, _) in turn.iter().flat_map(|turn| &turn.replies) {
            let (call, request) = self.validators[index].open.remove(ticket).expect("a request is answered once");
            self.tally.saw_if(*ticket < first_ticket, Sight::AnsweredLate);
            calls.push(call);
            requests.push(request);
        }
        let unanswered = Vec::from_iter(self.validators[index].open.values().map(|(_, request)| request.clone()));
        self.observer.see_unanswered(index, &unanswered);

        let turn = turn?;
        self.start_jobs(Node::Validator(index), turn.jobs);
        let replies = Vec::from_iter(turn.replies.into_iter().map(|(_, reply)| reply));
        let is_honest = self.validators[index].vices.is_none();
        if is_honest {
            self.observer.see_replies(index, &requests, &replies, &mut self.tally);
            requests.iter().zip(&replies).for_each(|(request, reply)| self.audit_read(index, request, reply));
            if replies.iter().any(|reply| matches!(reply, Reply::Bulletin(_))) {
                self.audit_statements(index, core);
            }
        }
        for ((call, request), reply) in calls.into_iter().zip(&requests).zip(replies) {
            let reply = if is_honest { Some(reply) } else { self.lie(index, core.status().height, request, reply) };
            reply.into_iter().for_each(|reply| self.reply(call, reply));
        }
        Ok(())
    }

    /// A certificate weighs over 1 KiB, and the last one to be let in may pass the limit.
    pub(crate) fn check_presettled(&mut self, node: Node, count: usize) {
        let most = self.machine(node).limits.presettled_bytes.div_ceil(1024);
        self.tally
            .demand(Rule::Bounded, count <= most, || format!("{node} has {count} presettled, with room for {most}"));
        self.tally.saw_if(count > 0, Sight::Presettled);
    }
}
