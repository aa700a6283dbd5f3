//! Byzantine validators. Each runs a real core, so that it knows the truth, and then says what suits it.

use fastset_protocol::{Close, Digest, MAX_ROUND, Report, ReportedVote, Signature, merkle};
use fastset_validator::{
    Answer, Ballot, Code, Done, Lane, PendingVote, Place, Refusal, Reply, Request, Slot, Taken, VoteBatch, Work,
};

use crate::{Sight, dice::Dice, history::Act, world::World};

/// How often, in percent, a validator does each bad thing. A lie that is told every time does the most harm to
/// progress, and one that comes and goes does the most to safety.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vices {
    silence: u64,
    /// It votes for whatever it is shown, at a false height, and claims to hold every certificate.
    flattery: u64,
    /// It refuses whatever it is shown, and claims to lack every certificate.
    obstruction: u64,
    false_logs: u64,
    false_reports: u64,
    /// Whether its reports are always the most obstructive ones: they admit to every vote that others cast.
    is_spiteful: bool,
    garbage: u64,
}

impl Vices {
    pub(crate) const DOUBLE_VOTER: Self = Self {
        silence: 0,
        flattery: 100,
        obstruction: 0,
        false_logs: 0,
        false_reports: 100,
        is_spiteful: false,
        garbage: 0,
    };

    pub(crate) fn new(dice: &mut Dice) -> Self {
        Self {
            silence: dice.one_of(&[0, 0, 0, 30, 100]),
            flattery: dice.one_of(&[0, 50, 100]),
            obstruction: dice.one_of(&[0, 40, 100]),
            false_logs: dice.one_of(&[0, 50, 100]),
            false_reports: dice.one_of(&[0, 50, 100, 100]),
            is_spiteful: dice.chance(40),
            garbage: dice.one_of(&[0, 0, 10, 50]),
        }
    }

    pub(crate) fn is_mute(self) -> bool {
        self.silence == 100
    }
}

impl World {
    pub(crate) fn traitors(&self) -> Vec<usize> {
        (0..self.plan.validators).filter(|index| self.plan.vices[*index].is_some()).collect()
    }

    /// How a validator misbehaves at this point of the run, if it is Byzantine.
    pub(crate) fn vices_now(&self, validator: usize) -> Option<Vices> {
        self.plan.vices[validator].map(|vices| if self.act == Act::Lull { Vices::DOUBLE_VOTER } else { vices })
    }

    /// The honest votes for a message in a round, and one from each Byzantine key.
    pub(crate) fn all_votes(&mut self, place: Place, id: Digest, round: u32) -> Vec<Ballot> {
        let honest = self.observer.record(place).votes.range((round, 0)..(round + 1, 0));
        let mut votes: Vec<_> = honest.filter(|(_, vote)| vote.0 == id).map(|(_, vote)| vote.1.clone()).collect();
        votes.extend(self.traitors().into_iter().map(|traitor| self.false_vote(traitor, id, round)));
        self.dice.shuffle(&mut votes);
        votes.truncate(self.plan.validators - self.plan.faults);
        votes
    }

    fn false_vote(&mut self, traitor: usize, id: Digest, round: u32) -> Ballot {
        self.false_votes(traitor, vec![merkle::leaf(&id, round)]).remove(0)
    }

    /// Votes for these leaves in one batch, which may be padded. A height of 0 invites others to skip a message too
    /// soon, and a huge one to wait for ever.
    fn false_votes(&mut self, traitor: usize, mut leaves: Vec<Digest>) -> Vec<Ballot> {
        let count = leaves.len();
        leaves.resize(count + self.dice.one_of(&[0, 0, 2, 3]), Digest([0; 32]));
        let height = self.dice.one_of(&[0, u64::MAX]);
        let batch = VoteBatch::sign(&self.network.id(), leaves, height, &self.validators[traitor].key);
        (0..count as u32).filter_map(|index| Ballot::in_batch(batch.clone()?, index)).collect()
    }

    pub(crate) fn false_report(
        &mut self,
        traitor: usize,
        place: Place,
        round: u32,
        votes: Vec<(u32, Digest)>,
    ) -> Report {
        let close = Close { account: place.0, nonce: place.1, round, signature: Signature([0; 64]) };
        let votes = votes.into_iter().map(|(round, id)| self.false_cast(traitor, round, id)).collect();
        Report::sign(&self.network.id(), &close, votes, &self.validators[traitor].key)
    }

    fn false_cast(&mut self, traitor: usize, round: u32, id: Digest) -> ReportedVote {
        ReportedVote { round, id, vote: self.false_vote(traitor, id, round).to_vote() }
    }

    /// What a Byzantine validator says in place of its core's reply, if anything. `height` is its core's.
    pub(crate) fn lie(&mut self, traitor: usize, height: u64, request: &Request, truth: Reply) -> Option<Reply> {
        let vices = self.vices_now(traitor).filter(|vices| !self.dice.chance(vices.silence))?;
        let (false_log, false_report) = (self.dice.chance(vices.false_logs), self.dice.chance(vices.false_reports));
        let reply = match (request, truth) {
            (Request::Work(work), Reply::Work(done)) => Reply::Work(self.false_work(traitor, vices, work, done)),
            (Request::Bulletin, _) => Reply::Bulletin(Box::new(self.false_bulletin(traitor, height))),
            (&Request::Piece { root, first }, _) => self.false_piece(traitor, root, first),
            (&Request::Log { from, .. }, _) if false_log && self.dice.chance(10) => self.false_log_start(from, height),
            (_, Reply::Log { height, slots }) if false_log => self.false_log(height, slots),
            (Request::Fetch(places), _) if false_log => self.false_certificates(places),
            (Request::Lane(account), _) if false_report => {
                Reply::Lane(self.false_lane(traitor, vices, self.observer.next_place(*account)))
            }
            (Request::Close(close), _) if false_report => self.false_closed(traitor, vices, close),
            (_, truth) => truth,
        };
        if !self.dice.chance(vices.garbage) {
            return Some(reply);
        }
        self.tally.saw(Sight::Lie);
        match self.dice.chance(50) {
            true => self.validators[traitor].echo.replace(reply),
            false => Reply::decode(&self.dice.corrupt(reply.encode())).ok(),
        }
    }

    fn false_work(&mut self, traitor: usize, vices: Vices, work: &Work, mut done: Done) -> Done {
        if self.dice.chance(vices.flattery) {
            done.certificates.fill(Taken::Held);
            done.offers.fill(true);
            let leaves = work.proposals.iter().map(|one| merkle::leaf(&one.signed.id(), one.round())).collect();
            done.proposals = self.false_votes(traitor, leaves).into_iter().map(Answer::Vote).collect();
        } else if self.dice.chance(vices.obstruction) {
            done.certificates.fill(self.dice.one_of(&[Taken::NoRoom, Taken::Invalid]));
            done.offers.fill(self.dice.chance(50));
            for (answer, proposal) in done.proposals.iter_mut().zip(&work.proposals) {
                let code = self.dice.one_of(&[Code::Conflict, Code::Setl, Code::Overloaded, Code::WrongNonce]);
                // Another validator's vote is a good one, but must not count for this one.
                let borrowed = self.dice.pick(self.observer.record(proposal.signed.slot().place()).votes.values());
                *answer = match (self.dice.below(4), borrowed) {
                    (0, Some((_, ballot))) => Answer::Vote(ballot.clone()),
                    (1, _) => Answer::Decided,
                    _ => Answer::Refused(Box::new(Refusal::new(code, "no"))),
                };
            }
        } else {
            return done;
        }
        self.tally.saw(Sight::Lie);
        done
    }

    fn false_log(&mut self, height: u64, mut slots: Vec<Slot>) -> Reply {
        self.tally.saw(Sight::Lie);
        let signed = self.observer.records.values().flat_map(|record| record.messages.values());
        let any = self.dice.pick(signed).map(|proposal| proposal.signed.slot());
        match self.dice.below(6) {
            0 => slots.reverse(),
            1 => slots.clear(),
            2 => slots = any.into_iter().cycle().take(20).collect(),
            3 => slots.extend(any.map(|slot| Slot { nonce: u64::MAX, ..slot })),
            4 => slots.iter_mut().for_each(|slot| slot.id = Digest(self.dice.bytes())),
            _ => slots = any.into_iter().chain(slots.into_iter().skip(1)).collect(),
        }
        Reply::Log { height: self.dice.one_of(&[0, height, height + 1, u64::MAX]), slots }
    }

    /// Short certificates, hidden ones, and good ones that were not asked for.
    fn false_certificates(&mut self, places: &[Place]) -> Reply {
        self.tally.saw(Sight::Lie);
        let certificate = |place: &Place| match self.dice.below(3) {
            0 => self.short_certificate(*place),
            1 => self.hidden_certificate(*place),
            _ => self.dice.pick(self.observer.records.keys().copied()).and_then(|other| self.hidden_certificate(other)),
        };
        Reply::Certificates(places.iter().take(3).filter_map(certificate).collect())
    }

    /// The votes that it claims to have cast: none, or in each round one that has honest votes, or one of nothing.
    fn claimed_votes(&mut self, vices: Vices, place: Place, last_round: u32) -> Vec<(u32, Digest)> {
        let counts = self.observer.record(place).counts();
        let claim = |round: u32| {
            let cast = counts.iter().filter(|(which, _)| which.0 == round);
            match self.dice.below(4) {
                _ if vices.is_spiteful => cast.max_by_key(|(_, count)| **count).map(|(which, _)| *which),
                0 => Some((round, Digest(self.dice.bytes()))),
                1 => None,
                _ => self.dice.pick(cast).map(|(which, _)| *which),
            }
        };
        (0..=last_round).filter_map(claim).collect()
    }

    fn false_lane(&mut self, traitor: usize, vices: Vices, place: Place) -> Lane {
        self.tally.saw(Sight::Lie);
        let mut pending = Vec::new();
        for (round, id) in self.claimed_votes(vices, place, MAX_ROUND) {
            if let Some(proposal) = self.observer.record(place).messages.get(&id).cloned() {
                let cast = self.false_cast(traitor, round, id);
                pending.push(PendingVote { signed: proposal.signed.clone(), verifiers: Vec::new(), cast });
            }
        }
        let closed = self.dice.one_of(&[None, Some(0), Some(MAX_ROUND - 1), Some(u32::MAX)]);
        Lane { nonce: place.1, balance: 0, closed, pending, presettled: Vec::new() }
    }

    /// It pads what it hands on with variants of its own report, to crowd out the one that it now regrets.
    fn false_closed(&mut self, traitor: usize, vices: Vices, close: &Close) -> Reply {
        let (place, round) = ((close.account, close.nonce), close.round.min(MAX_ROUND - 1));
        if !vices.is_spiteful && self.dice.chance(15) {
            return self.false_certificates(&[place]);
        }
        let (votes, mut kept) = (self.claimed_votes(vices, place, round), Vec::new());
        for variant in 0..if round > 0 && vices.is_spiteful { 8 } else { 0 } {
            let mut votes: Vec<_> = votes.iter().copied().filter(|(earlier, _)| *earlier < round).collect();
            votes.push((round, Digest([variant; 32])));
            kept.push(self.false_report(traitor, place, round, votes));
        }
        let report = Box::new(self.false_report(traitor, place, round, votes));
        Reply::Closed { report, kept, lane: self.false_lane(traitor, vices, place) }
    }
}
