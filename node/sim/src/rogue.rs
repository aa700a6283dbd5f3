//! Owners who try to spend twice, and strangers who meddle. They see all traffic and have the Byzantine keys.

use std::sync::Arc;

use fastset_protocol::{Close, Digest, Message, Report, ReportedVote, Retry, SecretKey};
use fastset_validator::{Certified, Place, Proposal, Request, StoreError, Work};

use crate::{
    Sight,
    gateway::Input,
    network::Caller,
    tally::{at, brief},
    world::{Event, World},
};

/// A rogue leaves the later rounds for its recovery. One that closed them all would only have locked itself out.
const LAST_ROGUE_ROUND: u32 = 3;
const MOST_RIVALS: usize = 4;
pub(crate) const LARGE_CLAIMS_BYTES: usize = 9000;

pub(crate) fn propose(proposal: Arc<Proposal>) -> Request {
    Request::Work(Work { proposals: vec![proposal], ..Work::default() })
}

impl World {
    /// One move of a rogue owner.
    pub(crate) fn scheme(&mut self, owner: usize, gateway: usize) -> Result<(), StoreError> {
        let place = self.observer.next_place(self.owners[owner].lane);
        let rivals = self.observer.record(place).messages.len();
        for _ in rivals..if self.dice.chance(15) { MOST_RIVALS.min(rivals + 1) } else { 2 } {
            if self.dice.chance(25) {
                self.compose_large(owner, place);
            } else {
                self.compose(owner, place, gateway)?;
            }
        }
        let record = self.observer.record(place);
        let voted = record.votes.keys().last().map(|(round, _)| *round);
        let closed = record.reports.iter().map(|report| report.round).max();
        match (voted, self.dice.below(10)) {
            (_, 0..=2) if !self.observer.certifiable(&place).is_empty() => self.reveal(place),
            (None, _) | (_, 3) if closed.is_none() => self.equivocate(owner, place, 0),
            (_, 0..=7) if closed.is_some() && closed >= voted => self.equivocate(owner, place, closed.unwrap_or(0) + 1),
            (_, 8) => self.equivocate(owner, place, voted.unwrap_or(0)),
            _ => {
                let round = voted.unwrap_or(0).min(LAST_ROGUE_ROUND - 1);
                let close = Close::sign(&self.network.id(), place.0, place.1, round, &self.owners[owner].key);
                self.ask_some(&Request::Close(close));
            }
        }
        Ok(())
    }

    /// A message so large that a validator keeps it only until it votes in a later round.
    fn compose_large(&mut self, owner: usize, place: Place) {
        let plain = self.compose_plain(owner, place);
        let mut message = plain.signed.message().clone();
        message.claims += &" ".repeat(LARGE_CLAIMS_BYTES);
        let large = Arc::new(Proposal::from(message.sign(&self.owners[owner].key)));
        let messages = &mut self.observer.record(place).messages;
        messages.remove(&plain.signed.id());
        messages.insert(large.signed.id(), large);
    }

    fn ask_some(&mut self, request: &Request) {
        let percent = self.dice.one_of(&[30, 80, 100]);
        for validator in 0..self.plan.validators {
            if self.dice.chance(percent) {
                self.call(Caller::Stranger, validator, request.clone());
            }
        }
    }

    /// Sends one rival to some validators or gateways, and another to the rest.
    fn equivocate(&mut self, owner: usize, place: Place, round: u32) {
        let mut rivals: Vec<_> = self.observer.record(place).messages.values().cloned().collect();
        self.dice.shuffle(&mut rivals);
        let rivals: Vec<_> = rivals.iter().take(2).map(|rival| self.dress(owner, rival, round)).collect();
        let (first_percent, sent_percent) = (self.dice.one_of(&[50, 50, 70, 100]), self.dice.one_of(&[60, 100]));
        let through_gateways = self.dice.chance(30);
        for target in 0..if through_gateways { 2 * self.plan.gateways } else { self.plan.validators } {
            let rival = rivals[if self.dice.chance(first_percent) { 0 } else { rivals.len() - 1 }].clone();
            if through_gateways {
                self.tell_gateway(target / 2, Input::Submit(None, rival));
            } else if self.dice.chance(sent_percent) {
                self.call(Caller::Stranger, target, propose(rival));
            }
        }
    }

    /// A message for this round, with whatever might persuade a validator, whether or not it should.
    fn dress(&mut self, owner: usize, rival: &Proposal, round: u32) -> Arc<Proposal> {
        let (id, place) = (rival.signed.id(), rival.signed.slot().place());
        let mut proposal = rival.clone();
        if round > 0 {
            let retry = Retry::sign(&id, round, self.slanted_reports(place, id, round - 1), &self.owners[owner].key);
            proposal.retry = Some(Box::new(retry));
        }
        if self.dice.chance(30) {
            let votes = self.all_votes(place, id, 0).into_iter();
            proposal.endorsements = votes.map(|ballot| ReportedVote { round: 0, id, vote: ballot.to_vote() }).collect();
        }
        Arc::new(proposal)
    }

    /// Honest reports, perhaps only the helpful ones and perhaps twice over, and the traitors' denial of everything.
    fn slanted_reports(&mut self, place: Place, id: Digest, closed: u32) -> Vec<Report> {
        let (only_helpful, copies) = (self.dice.chance(35), self.dice.one_of(&[1, 1, 2]));
        let is_shown = |report: &&Report| !only_helpful || report.votes.iter().all(|cast| cast.id == id);
        let mut reports: Vec<_> = self.observer.record(place).reports.iter().filter(is_shown).cloned().collect();
        reports
            .extend(self.traitors().into_iter().map(|traitor| self.false_report(traitor, place, closed, Vec::new())));
        reports.iter().cycle().take(reports.len() * copies).cloned().collect()
    }

    /// The certificate that nobody else may have seen, if the votes for one have been cast.
    pub(crate) fn hidden_certificate(&mut self, place: Place) -> Option<Arc<Certified>> {
        let (round, id) = self.dice.pick(self.observer.certifiable(&place))?;
        self.assemble(place, id, round)
    }

    /// What passes for a certificate of any message in this place: the votes there are, some of them twice.
    pub(crate) fn short_certificate(&mut self, place: Place) -> Option<Arc<Certified>> {
        let (round, id) = self.dice.pick(self.observer.record(place).counts().into_keys())?;
        let mut certified = Certified::clone(&*self.assemble(place, id, round)?);
        certified.ballots = certified.ballots.iter().cycle().take(self.plan.validators).cloned().collect();
        Some(Arc::new(certified))
    }

    fn assemble(&mut self, place: Place, id: Digest, round: u32) -> Option<Arc<Certified>> {
        let signed = self.observer.record(place).messages.get(&id)?.signed.clone();
        Some(Arc::new(Certified { signed, round, ballots: self.all_votes(place, id, round).into() }))
    }

    pub(crate) fn reveal(&mut self, place: Place) {
        let Some(certified) = self.hidden_certificate(place) else { return };
        self.tally.note(|| format!("the certificate of {} for {} comes out", brief(&certified.signed.id()), at(place)));
        self.tally.saw(Sight::HiddenCertificate);
        self.show(certified);
    }

    /// Gives a certificate to just one node.
    fn show(&mut self, certified: Arc<Certified>) {
        if self.dice.chance(30) {
            let gateway = self.dice.below(self.plan.gateways);
            return self.tell_gateway(gateway, Input::Post(certified));
        }
        let (validator, work) =
            (self.dice.below(self.plan.validators), Work { certificates: vec![certified], ..Work::default() });
        self.call(Caller::Stranger, validator, Request::Work(work));
    }

    /// Gives the validator that is furthest behind the newest certificate of each lane, mostly where it must wait.
    pub(crate) fn show_newest(&mut self) {
        let honest = self.validators.iter().filter(|one| one.vices.is_none()).filter_map(|one| one.core.as_ref());
        let Some(core) = honest.min_by_key(|core| core.status().height) else { return };
        let (validator, ledger, mut certificates) = (core.index(), core.ledger(), Vec::new());
        for owner in 0..self.owners.len() {
            let (lane, next) = self.observer.next_place(self.owners[owner].lane);
            let is_early = ledger.account(&lane).is_ok_and(|account| account.nonce + 1 < next);
            if is_early || next > 0 && self.dice.chance(15) {
                certificates.extend(self.hidden_certificate((lane, next - 1)));
            }
        }
        self.call(Caller::Stranger, validator, Request::Work(Work { certificates, ..Work::default() }));
    }

    /// One move of a stranger, against any owner's lane.
    pub(crate) fn meddle(&mut self) {
        let lane = self.owners[self.dice.below(self.owners.len())].lane;
        let (place, thief) = (self.observer.next_place(lane), SecretKey::from_seed(self.dice.bytes()));
        let (network, time, claims) =
            (self.network.id(), self.true_clock_ms(), format!("transfer({}, 0)", thief.address()));
        let genuine = self.dice.pick(self.observer.record(place).messages.values().cloned());
        self.tally.saw(Sight::Forgery);
        match (self.dice.below(7), genuine) {
            (0, _) => self.reveal(place),
            (1, _) => self.short_certificate(place).into_iter().for_each(|certified| self.show(certified)),
            (2, _) => self.ask_some(&Request::Close(Close::sign(&network, lane, place.1, 0, &thief))),
            (3, Some(genuine)) => {
                let retry = Retry::sign(&genuine.signed.id(), 1, self.observer.record(place).reports.clone(), &thief);
                self.ask_some(&propose(Arc::new(Proposal {
                    retry: Some(Box::new(retry)),
                    ..Proposal::clone(&genuine)
                })));
            }
            (4, _) => {
                let certificates = self.short_certificate(place).into_iter().collect();
                let request = self.dice.pick([
                    Request::Work(Work { certificates, ..Work::default() }),
                    Request::Log { from: u64::MAX, limit: usize::MAX },
                    Request::Fetch(vec![place, (lane, 0), (lane, u64::MAX)]),
                ]);
                let garbled = request.and_then(|request| Request::decode(&self.dice.corrupt(request.encode())).ok());
                garbled.iter().for_each(|request| self.ask_some(request));
            }
            _ => {
                let forged = Arc::new(Proposal::from(
                    Message { network, account: lane, nonce: place.1, time, claims }.sign(&thief),
                ));
                let gateway = self.dice.below(self.plan.gateways);
                self.tell_gateway(gateway, Input::Submit(None, forged.clone()));
                self.ask_some(&propose(forged));
            }
        }
    }

    /// A rogue may keep a certificate back until its lane is being recovered, or for ever.
    pub(crate) fn plan_reveal(&mut self, place: Place) {
        if self.dice.chance(50) {
            self.within(3000, Event::Reveal(place));
        }
    }
}
