//! An honest owner, who does as a careful wallet does: one message at a time, sent again until it settles, and
//! recovered as the gateway advises when it will not.

use std::sync::Arc;

use fastset_protocol::{Address, Choice, Close, Retry, SecretKey};
use fastset_proxy::{LaneView, Outlook, Recovery};
use fastset_validator::{Code, Place, Proposal, Reply, Request, StoreError};

use crate::{
    Rule,
    dice::Dice,
    gateway::Input,
    network::Caller,
    plan::Plan,
    tally::at,
    world::{Event, Node, World},
};

/// How long an owner waits before it first looks into its lane, and the longest between two looks.
const FIRST_PATIENCE_MS: u64 = 700;
const LONGEST_PATIENCE_MS: u64 = 3000;
const BEAT_MS: u64 = 300;
/// After this many recoveries on a healed network have chosen a message that has perished, the lane is locked.
const FUTILE_RECOVERIES: usize = 2;

pub(crate) struct Owner {
    pub lane: Address,
    pub key: SecretKey,
    /// Whether it equivocates and cheats, until the network heals.
    pub is_rogue: bool,
    /// Whether it never comes back for a message that a gateway has taken, unless that message can perish.
    hangs_up: bool,
    nonce: u64,
    job: Option<Job>,
    /// Whether it has started a message on the healed network, which is the last that it sends.
    is_on_last: bool,
}

/// The effort to settle something for one nonce.
struct Job {
    proposal: Arc<Proposal>,
    gateway: usize,
    is_taken: bool,
    refusal: Option<Code>,
    patience_ms: u64,
    due_ms: u64,
    survey: Option<Survey>,
    futile_recoveries: usize,
    is_locked: bool,
}

/// A question to all validators: how the lane stands, or with a close, their reports.
struct Survey {
    close: Option<Close>,
    replies: Vec<Option<Reply>>,
    awaited: usize,
}

impl Owner {
    pub(crate) fn new(lane: Address, key: SecretKey, plan: &Plan, dice: &mut Dice) -> Self {
        let (is_rogue, hangs_up) = (dice.chance(plan.rogue_percent), dice.chance(35));
        Self { lane, key, is_rogue, hangs_up: hangs_up && !is_rogue, nonce: 0, job: None, is_on_last: false }
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.job.as_ref().is_some_and(|job| job.is_locked)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.is_locked() || self.is_on_last && self.job.is_none()
    }

    /// Hears a gateway's answer to a submission.
    pub(crate) fn answered(&mut self, proposal: &Arc<Proposal>, refusal: Option<Code>) {
        if let Some(job) = self.job.as_mut().filter(|job| Arc::ptr_eq(&job.proposal, proposal)) {
            (job.is_taken, job.refusal) = (job.is_taken || refusal.is_none(), refusal);
        }
    }
}

impl World {
    pub(crate) fn wake(&mut self, index: usize) -> Result<(), StoreError> {
        // Owners who race all act on the same beat.
        match self.plan.has_races {
            true => self.after(BEAT_MS - self.tally.now_ms % BEAT_MS, Event::Wake(index)),
            false => self.within(self.plan.think_ms, Event::Wake(index)),
        }
        let gateway = self.dice.below(self.plan.gateways);
        if self.is_sleeper(index) && !self.is_healed {
            self.owners[index].is_rogue = true;
            self.owners[index].hangs_up = false;
            self.leave_half_signed(index);
            return Ok(());
        }
        if self.owners[index].is_rogue {
            return self.scheme(index, gateway);
        }
        // An archive that can never catch up is of no more use, and the first gateway is no archive.
        if let Some(used) = self.owners[index].job.as_ref().map(|job| job.gateway)
            && self.has_lost_history(Node::Gateway(used))?
            && let Some(job) = &mut self.owners[index].job
        {
            job.gateway = 0;
            job.is_taken = false;
        }
        let (Some(core), owner) = (&self.gateways[gateway].core, &mut self.owners[index]) else { return Ok(()) };
        let nonce = core.replica().account(&owner.lane)?.nonce;
        if nonce > owner.nonce && owner.job.as_ref().is_none_or(|job| job.survey.is_none()) {
            (owner.nonce, owner.job) = (nonce, None);
        }
        if owner.job.is_some() {
            self.pursue(index, gateway);
        } else if !owner.is_on_last && nonce == owner.nonce {
            let place = (owner.lane, owner.nonce);
            owner.is_on_last = self.is_healed;
            let proposal = self.compose(index, place, gateway)?;
            self.start_job(index, gateway, proposal.clone());
            self.tell_gateway(gateway, Input::Submit(Some(index), proposal));
        }
        Ok(())
    }

    fn start_job(&mut self, index: usize, gateway: usize, proposal: Arc<Proposal>) {
        self.owners[index].job = Some(Job {
            proposal,
            gateway,
            is_taken: false,
            refusal: None,
            patience_ms: FIRST_PATIENCE_MS,
            due_ms: self.tally.now_ms + FIRST_PATIENCE_MS,
            survey: None,
            futile_recoveries: 0,
            is_locked: false,
        });
    }

    /// Turns a rogue into an honest owner, with whatever mess it has made of its lane.
    pub(crate) fn reform(&mut self, index: usize) {
        if std::mem::take(&mut self.owners[index].is_rogue) {
            let place = self.observer.next_place(self.owners[index].lane);
            self.owners[index].nonce = place.1;
            self.plan_reveal(place);
            if let Some(proposal) = self.dice.pick(self.observer.record(place).messages.values().cloned()) {
                let gateway = self.dice.below(self.plan.gateways);
                self.start_job(index, gateway, proposal);
            }
        }
    }

    fn pursue(&mut self, index: usize, other_gateway: usize) {
        let Owner { hangs_up, job: Some(job), lane, .. } = &mut self.owners[index] else { return };
        let is_trusting = *hangs_up && !self.workload.perishable.contains(&job.proposal.signed.id());
        if job.is_locked || job.survey.is_some() || is_trusting && job.is_taken {
            return;
        }
        if !is_trusting && self.tally.now_ms >= job.due_ms {
            job.patience_ms = LONGEST_PATIENCE_MS.min(job.patience_ms * 3 / 2);
            job.due_ms = self.tally.now_ms + job.patience_ms;
            if !self.is_healed {
                job.gateway = other_gateway;
            }
            let request = Request::Lane(*lane);
            self.survey(index, request);
        } else if is_trusting || job.refusal.is_none_or(|code| code == Code::Overloaded) && !job.is_taken {
            let (gateway, proposal) = (job.gateway, job.proposal.clone());
            self.tell_gateway(gateway, Input::Submit(Some(index), proposal));
        }
    }

    fn survey(&mut self, owner: usize, request: Request) {
        let Some(job) = &mut self.owners[owner].job else { return };
        let (close, count) =
            (if let Request::Close(close) = request { Some(close) } else { None }, self.plan.validators);
        job.survey = Some(Survey { close, replies: vec![None; count], awaited: count });
        let caller = Caller::Survey { gateway: job.gateway, owner };
        (0..count).for_each(|validator| self.call(caller, validator, request.clone()));
    }

    pub(crate) fn surveyed(&mut self, index: usize, validator: usize, reply: Option<Reply>) {
        let Owner { lane, nonce, job: Some(job), .. } = &mut self.owners[index] else { return };
        let Some(survey) = &mut job.survey else { return };
        survey.replies[validator] = reply;
        survey.awaited -= 1;
        let (place, gateway) = ((*lane, *nonce), job.gateway);
        match job.survey.take_if(|survey| survey.awaited == 0) {
            Some(Survey { close: None, replies, .. }) => self.read_lane(index, place, gateway, &replies),
            Some(Survey { close: Some(close), replies, .. }) => self.read_reports(index, &close, gateway, &replies),
            None => {}
        }
    }

    fn read_lane(&mut self, index: usize, place: Place, gateway: usize, replies: &[Option<Reply>]) {
        let (Some(core), Owner { key, job: Some(job), .. }) = (&mut self.gateways[gateway].core, &self.owners[index])
        else {
            return;
        };
        let own = core.flight(&place).unwrap_or_else(|error| {
            self.tally.breach(Rule::Healthy, error.to_string());
            None
        });
        let view = LaneView::new(self.network.committee(), place, &key.address(), replies, own.as_ref());
        self.tally.note(|| format!("g{gateway} sees {} as {:?} in round {}", at(place), view.outlook, view.round));
        let (proposal, is_refused) =
            (job.proposal.clone(), matches!(job.refusal, Some(Code::BadTime | Code::Setl | Code::MissingVerifiers)));
        match view.outlook {
            Outlook::Free if is_refused && self.workload.perishable.contains(&proposal.signed.id()) => {
                // Another gateway may still hold the first message. Having risked a split, the owner must watch its lane.
                self.owners[index].hangs_up = false;
                let proposal = self.compose_plain(index, place);
                self.submit(index, proposal);
            }
            Outlook::Free => self.submit(index, proposal),
            Outlook::NeedsValidators if view.rivals.is_empty() && !view.is_closed => self.submit(index, proposal),
            Outlook::InProgress => {}
            Outlook::Unrecoverable => {
                let is_true = self.may_lock(place, Choice::Contested(Vec::new()));
                self.tally.demand(Rule::Outlook, is_true, || format!("g{gateway} calls {} unrecoverable", at(place)));
                self.owners[index].job.iter_mut().for_each(|job| job.is_locked = self.is_healed);
            }
            _ => self.survey(index, Request::Close(Close::sign(&self.network.id(), place.0, place.1, view.round, key))),
        }
    }

    fn read_reports(&mut self, index: usize, close: &Close, gateway: usize, replies: &[Option<Reply>]) {
        let (place, key) = ((close.account, close.nonce), self.owners[index].key.clone());
        let (recovery, certified) = Recovery::new(self.network.committee(), close, &key.address(), replies);
        self.tally.note(|| format!("closing round {} of {} leaves {:?}", close.round, at(place), recovery.choice));
        if let Some(certified) = certified {
            return self.tell_gateway(gateway, Input::Post(certified));
        }
        let is_whole = replies
            .iter()
            .zip(&self.plan.vices)
            .all(|(reply, vices)| vices.is_some() || matches!(reply, Some(Reply::Closed { .. })));
        let is_futile = self.is_healed && is_whole && self.may_lock(place, recovery.choice.clone());
        let Some(job) = &mut self.owners[index].job else { return };
        job.futile_recoveries += usize::from(is_futile);
        job.is_locked = job.futile_recoveries > FUTILE_RECOVERIES;
        let (last, is_locked) = (job.proposal.clone(), job.is_locked);
        let chosen = match recovery.choice {
            _ if is_locked => None,
            Choice::Any if !self.is_healed && self.dice.chance(50) => Some(last),
            Choice::Any => Some(self.compose_plain(index, place)),
            Choice::Only(id) => recovery.rivals.into_iter().find(|rival| rival.id == id).map(|rival| {
                let mut submission = rival.message.sign(&key);
                submission.verifiers = rival.verifiers;
                Arc::new(submission.into())
            }),
            Choice::Contested(_) | Choice::TooFewReports => None,
        };
        if let Some(chosen) = chosen {
            let retry = Retry::sign(&chosen.signed.id(), close.round + 1, recovery.reports, &key);
            self.submit(index, Arc::new(Proposal { retry: Some(Box::new(retry)), ..Proposal::clone(&chosen) }));
        }
    }

    /// Whether the protocol allows a lane with this choice to stay locked. It never does from n = 5f + 1 on.
    fn may_lock(&self, place: Place, choice: Choice) -> bool {
        let has_traitor = self.plan.vices.iter().any(Option::is_some);
        !self.plan.always_recovers()
            && match choice {
                Choice::Contested(_) => self.observer.records.get(&place).is_some_and(|record| record.is_split()),
                Choice::Only(id) => has_traitor && self.workload.perishable.contains(&id),
                Choice::Any | Choice::TooFewReports => false,
            }
    }

    fn submit(&mut self, index: usize, proposal: Arc<Proposal>) {
        let Some(job) = &mut self.owners[index].job else { return };
        (job.proposal, job.is_taken, job.refusal) = (proposal.clone(), false, None);
        job.due_ms = self.tally.now_ms + job.patience_ms;
        let gateway = job.gateway;
        self.tell_gateway(gateway, Input::Submit(Some(index), proposal));
    }
}
