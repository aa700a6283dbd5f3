//! The record of all that has left an honest validator, and the safety rules that are judged by it.
//!
//! It counts votes for itself and takes n and f from the plan, so a fault in the protocol's own counting cannot hide.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastset_protocol::{Address, Committee, Digest, Report};
use fastset_validator::{
    Answer, Ballot, Code, Done, Entry, Lane, Ledger, LogStart, Place, Proposal, Reply, Request, Slot, StoreError,
    Taken, Work,
};

use crate::{
    Rule, Sight,
    plan::Plan,
    replay::{Nonces, holds_all_of, nonces_of},
    tally::{Tally, at, brief},
    world::{Node, World},
};

/// The history of one lane and nonce. Validators are named by index, and only honest ones appear.
#[derive(Default)]
pub(crate) struct Record {
    /// All that the owner has signed, as it would be sent in round 0.
    pub messages: BTreeMap<Digest, Arc<Proposal>>,
    /// By round, then validator.
    pub votes: BTreeMap<(u32, usize), (Digest, Ballot)>,
    pub reports: Vec<Report>,
    /// By gateway, then round.
    pub forwarded: BTreeMap<(usize, u32), Digest>,
    closed: BTreeMap<usize, u32>,
    /// Those who have said that they hold a certificate, and for what.
    holders: BTreeMap<usize, Digest>,
    /// Those who have answered an offer by saying that they lack it.
    lackers: BTreeSet<usize>,
    /// What a validator was judging when its power went, as validator, round and id. It may have voted, unseen.
    unanswered: BTreeSet<(usize, u32, Digest)>,
}

impl Record {
    /// How many honest votes each message has in each round.
    pub(crate) fn counts(&self) -> BTreeMap<(u32, Digest), usize> {
        let mut counts = BTreeMap::new();
        self.votes.iter().for_each(|(&(round, _), &(id, _))| *counts.entry((round, id)).or_default() += 1);
        counts
    }

    /// Whether two messages have honest votes in one round.
    pub(crate) fn is_split(&self) -> bool {
        !self.counts().keys().is_sorted_by(|earlier, later| earlier.0 < later.0)
    }
}

pub(crate) struct Observer {
    pub records: BTreeMap<Place, Record>,
    /// What any honest node has settled.
    pub settled: BTreeSet<Digest>,
    /// For each lane, the first nonce that no honest node has settled.
    pub nonces: Nonces,
    /// The honest votes that make a certificate, with the Byzantine ones.
    pub honest_quorum: usize,
    /// The honest holders that make f + 1, with the Byzantine ones.
    honest_holders: usize,
}

impl Observer {
    pub(crate) fn new(plan: &Plan) -> Self {
        let traitors = plan.vices.iter().flatten().count();
        let (records, settled, nonces) = Default::default();
        let honest_quorum = plan.validators - plan.faults - traitors;
        Self { records, settled, nonces, honest_quorum, honest_holders: plan.faults + 1 - traitors }
    }

    pub(crate) fn record(&mut self, place: Place) -> &mut Record {
        self.records.entry(place).or_default()
    }

    pub(crate) fn next_place(&self, lane: Address) -> Place {
        (lane, self.nonces.get(&lane).copied().unwrap_or(0))
    }

    /// The rounds and messages for which someone who sees all traffic, and has the Byzantine keys, has a certificate.
    pub(crate) fn certifiable(&self, place: &Place) -> Vec<(u32, Digest)> {
        let counts = self.records.get(place).map(Record::counts).unwrap_or_default();
        counts.into_iter().filter(|(_, count)| *count >= self.honest_quorum).map(|(which, _)| which).collect()
    }

    /// Records one batch of an honest validator's replies, whether or not they go on to arrive.
    pub(crate) fn see_replies(&mut self, validator: usize, requests: &[Request], replies: &[Reply], tally: &mut Tally) {
        for (request, reply) in requests.iter().zip(replies) {
            match (request, reply) {
                (Request::Work(work), Reply::Work(done)) => self.see_work(validator, work, done, tally),
                (_, Reply::Lane(lane) | Reply::Closed { lane, .. }) => {
                    for pending in &lane.pending {
                        let ballot = Ballot::from(pending.cast.vote.clone());
                        self.see_vote(validator, pending.signed.slot(), pending.cast.round, ballot, tally);
                    }
                }
                (_, Reply::Certificates(found)) => {
                    found.iter().for_each(|one| self.see_held(validator, one.signed.slot()))
                }
                (_, Reply::Log { slots, .. }) => slots.iter().for_each(|slot| self.see_held(validator, *slot)),
                _ => {}
            }
        }
        // A report must list the votes of its own batch too.
        for reply in replies {
            if let Reply::Closed { report, lane, .. } = reply {
                tally.saw_if(lane.pending.len() < report.votes.len(), Sight::VoteWithoutMessage);
                self.see_report(validator, report, tally);
            }
        }
    }

    /// Records requests that an honest validator may have voted on, but has crashed over or is yet to answer.
    pub(crate) fn see_unanswered(&mut self, validator: usize, requests: &[Request]) {
        for request in requests {
            let Request::Work(work) = request else { continue };
            for proposal in &work.proposals {
                let slot = proposal.signed.slot();
                self.record(slot.place()).unanswered.insert((validator, proposal.round(), slot.id));
            }
        }
    }

    fn see_work(&mut self, validator: usize, work: &Work, done: &Done, tally: &mut Tally) {
        for (certified, taken) in work.certificates.iter().zip(&done.certificates) {
            tally.saw_if(*taken == Taken::NoRoom, Sight::NoRoom);
            if *taken == Taken::Held {
                self.see_held(validator, certified.signed.slot());
            }
        }
        for (slot, _) in work.offers.iter().zip(&done.offers).filter(|(_, is_held)| !**is_held) {
            self.record(slot.place()).lackers.insert(validator);
        }
        for (proposal, answer) in work.proposals.iter().zip(&done.proposals) {
            if let Answer::Vote(ballot) = answer {
                let is_new = self.see_vote(validator, proposal.signed.slot(), proposal.round(), ballot.clone(), tally);
                tally.saw_if(is_new && !proposal.endorsements.is_empty(), Sight::Endorsed);
            }
        }
    }

    fn see_held(&mut self, validator: usize, slot: Slot) {
        self.record(slot.place()).holders.insert(validator, slot.id);
    }

    /// Says whether the vote is a new one.
    fn see_vote(&mut self, validator: usize, slot: Slot, round: u32, ballot: Ballot, tally: &mut Tally) -> bool {
        let (id, place) = (slot.id, slot.place());
        let record = self.record(place);
        let vote = || format!("v{validator} votes for {id} in round {round} of {}", at(place));
        if let Some((first, _)) = record.votes.get(&(round, validator)) {
            tally.demand(Rule::OneVote, *first == id, || format!("{}, and before for {first}", vote()));
            return false;
        }
        tally.demand(Rule::OneVote, record.closed.get(&validator) < Some(&round), || {
            format!("{}, which it closed", vote())
        });
        tally.demand(Rule::TrueWord, record.messages.contains_key(&id), || format!("{}, a forgery", vote()));
        let was_split = record.is_split();
        record.votes.insert((round, validator), (id, ballot));
        tally.saw_if(!was_split && record.is_split(), Sight::SplitVote);
        let certifiable = self.certifiable(&place);
        let is_one = certifiable.iter().all(|(_, id)| *id == certifiable[0].1);
        tally.demand(Rule::OneCertificate, is_one, || format!("{} has certificates for {certifiable:?}", at(place)));
        true
    }

    fn see_report(&mut self, validator: usize, report: &Report, tally: &mut Tally) {
        let place = (report.account, report.nonce);
        // Such a vote may have lost its message since, and then only a report shows it.
        for cast in &report.votes {
            if self.record(place).unanswered.contains(&(validator, cast.round, cast.id)) {
                let slot = Slot { account: report.account, nonce: report.nonce, id: cast.id };
                self.see_vote(validator, slot, cast.round, Ballot::from(cast.vote.clone()), tally);
            }
        }
        let record = self.record(place);
        let cast = record.votes.iter().filter(|((round, voter), _)| *voter == validator && *round <= report.round);
        let is_true =
            cast.map(|(&(round, _), &(id, _))| (round, id)).eq(report.votes.iter().map(|one| (one.round, one.id)));
        tally.demand(Rule::TrueWord, is_true, || format!("v{validator} misreports its votes for {}", at(place)));
        if !record.reports.contains(report) {
            record.reports.push(report.clone());
        }
        record.closed.entry(validator).and_modify(|closed| *closed = report.round.max(*closed)).or_insert(report.round);
    }

    /// Whether this validator has said that it lacks the certificate, since this was last asked.
    pub(crate) fn take_lack(&mut self, validator: usize, slot: &Slot) -> bool {
        self.record(slot.place()).lackers.remove(&validator)
    }

    /// The certificates that this validator has said it holds.
    pub(crate) fn held_by(&self, validator: usize) -> Vec<Slot> {
        let held = |(&(account, nonce), record): (&Place, &Record)| {
            record.holders.get(&validator).map(|&id| Slot { account, nonce, id })
        };
        self.records.iter().filter_map(held).collect()
    }

    /// Whether a vote has left this validator for one of the nonces that are next there.
    pub(crate) fn has_pending_vote(&self, validator: usize, nonces: &Nonces) -> bool {
        let mut next = self.records.iter().filter(|((lane, nonce), _)| nonces.get(lane).unwrap_or(&0) == nonce);
        next.any(|(_, record)| record.votes.keys().any(|(_, voter)| *voter == validator))
    }

    /// A vote or a close that has left this validator, and that its view of the lane lacks.
    pub(crate) fn forgotten_promise(&self, validator: usize, account: &Address, lane: &Lane) -> Option<String> {
        self.records.range((*account, lane.nonce)..=(*account, u64::MAX)).find_map(|(&place, record)| {
            let is_next = place.1 == lane.nonce;
            // Votes before the first that the lane shows have lost their messages. Reports are checked for those.
            let is_earlier = |round| lane.pending.first().is_some_and(|first| round < first.cast.round);
            let is_shown = |round, id| lane.pending.iter().any(|one| (one.cast.round, one.cast.id) == (round, id));
            let is_kept = |round, id| is_next && (is_earlier(round) || is_shown(round, id));
            let mut votes = record.votes.iter().filter(|((_, voter), _)| *voter == validator);
            let vote = votes.find(|&(&(round, _), &(id, _))| !is_kept(round, id));
            let close = record.closed.get(&validator).filter(|&&round| !is_next || lane.closed < Some(round));
            let vote = vote.map(|((round, _), (id, _))| format!("its vote for {id} in round {round} of {}", at(place)));
            vote.or(close.map(|round| format!("that it closed round {round} of {}", at(place))))
        })
    }
}

/// Whether each vote that a validator shows for a lane is its own, and holds.
fn has_good_votes(committee: &Committee, validator: usize, lane: &Lane) -> bool {
    lane.pending.iter().map(|pending| &pending.cast).all(|cast| {
        cast.vote.signed_root(&cast.id, cast.round).and_then(|root| committee.signer_of(&root)) == Some(validator)
    })
}

impl World {
    /// Checks an honest validator's answer to a read, once the observer has recorded the replies of its turn.
    pub(crate) fn audit_read(&mut self, index: usize, request: &Request, reply: &Reply) {
        let (account, lane) = match (request, reply) {
            (Request::Lane(account), Reply::Lane(lane)) => (account, lane),
            (Request::Close(close), Reply::Closed { lane, .. }) => (&close.account, lane),
            (_, Reply::Refused(refusal)) if refusal.code == Code::Halted => {
                let is_about_votes = matches!(request, Request::Lane(_) | Request::Close(_));
                let rule = if is_about_votes { Rule::Promise } else { Rule::Healthy };
                return self.tally.breach(rule, format!("v{index} cannot answer {request:?}"));
            }
            _ => return,
        };
        let has_fallen = self.validators[index].machine.nonces.get(account) > Some(&lane.nonce);
        self.tally
            .demand(Rule::RisingNonce, !has_fallen, || format!("v{index} is back at {}", at((*account, lane.nonce))));
        if let Some(what) = self.observer.forgotten_promise(index, account, lane) {
            self.tally.breach(Rule::Promise, format!("v{index} has forgotten {what}"));
        }
        self.tally.demand(Rule::Promise, has_good_votes(self.network.committee(), index, lane), || {
            format!("v{index} shows a vote for {} that does not hold", at((*account, lane.nonce)))
        });
    }

    /// Whether a node's log has changed since it was last looked at.
    pub(crate) fn needs_audit(&mut self, node: Node, height: u64, start: LogStart) -> bool {
        let machine = self.machine(node);
        height != machine.audited || start.position != machine.log_start
    }

    /// Checks what an honest node has committed since it was last looked at. It says whether there has been an install.
    pub(crate) fn audit(&mut self, node: Node, ledger: &Ledger) -> Result<bool, StoreError> {
        let height = ledger.height()?;
        let from = std::mem::replace(&mut self.machine(node).audited, height);
        self.tally.demand(Rule::Durable, height >= from, || format!("{node}'s log has shrunk from {from} to {height}"));
        let nonces = self.check_nonces(node, ledger)?;
        let count: u64 = nonces.values().sum();
        self.tally
            .demand(Rule::Serial, count == height, || format!("{node} has used {count} nonces at height {height}"));
        let held = std::mem::replace(&mut self.machine(node).nonces, nonces);
        let start = ledger.log_start()?.position;
        let old_start = std::mem::replace(&mut self.machine(node).log_start, start);
        self.tally.demand(Rule::Durable, start >= old_start, || format!("{node}'s log starts at {start} again"));

        // With a new start, the entries that are kept may have moved, or have lost what their certificates refer to.
        for entry in ledger.entries(if start == old_start { from } else { start }, usize::MAX)? {
            self.audit_entry(node, &entry);
            self.audit_certificate(node, ledger, entry.position, entry.id);
            if matches!(node, Node::Gateway(_)) {
                self.learn(&entry);
            }
        }
        self.check_supply(node, ledger)?;
        if start == old_start { Ok(false) } else { self.audit_log_start(node, ledger, &held) }
    }

    /// Gives the nonces that a reader sees, none of which may be below what the observer last saw.
    pub(crate) fn check_nonces(&mut self, node: Node, ledger: &Ledger) -> Result<Nonces, StoreError> {
        let nonces = nonces_of(ledger)?;
        let has_risen = holds_all_of(&nonces, &self.machine(node).nonces);
        self.tally.demand(Rule::RisingNonce, has_risen, || format!("a nonce has fallen at {node}"));
        Ok(nonces)
    }

    pub(crate) fn check_supply(&mut self, node: Node, ledger: &Ledger) -> Result<(), StoreError> {
        let held: u128 = ledger.accounts_from(&[], usize::MAX)?.iter().map(|(_, account)| account.balance).sum();
        let supply = self.network.supply();
        self.tally.demand(Rule::Supply, held == supply, || format!("{node}'s balances add up to {held}, not {supply}"));
        Ok(())
    }

    /// Reads one certificate back, and checks it as a client would.
    pub(crate) fn audit_certificate(&mut self, node: Node, ledger: &Ledger, position: u64, id: Digest) {
        let checked = ledger.certificate(position).map(|stored| stored.map(|one| self.network.committee().check(&one)));
        let holds = checked == Ok(Some(Ok(id)));
        self.tally.demand(Rule::StoredCertificate, holds, || format!("{node} has for {}: {checked:?}", brief(&id)));
    }

    fn audit_entry(&mut self, node: Node, Entry { id, message, round, skipped, .. }: &Entry) {
        let (observer, tally, place) = (&mut self.observer, &mut self.tally, (message.account, message.nonce));
        let settles =
            || format!("{node} {} {} {}/{round}", if *skipped { "skips" } else { "settles" }, at(place), brief(id));
        tally.note(settles);
        let is_certified = observer.certifiable(&place).contains(&(*round, *id));
        tally.demand(Rule::Quorum, is_certified, || format!("{} with too few votes", settles()));
        tally.demand(Rule::Quorum, place <= observer.next_place(place.0), || format!("{} out of order", settles()));
        tally.demand(Rule::NoNeedlessSkip, !skipped || self.plan.has_races, settles);
        tally.saw_if(*skipped, Sight::Skipped);
        if matches!(node, Node::Gateway(_)) {
            let holders = observer.record(place).holders.len();
            tally.demand(Rule::Holders, holders >= observer.honest_holders, || {
                format!("{}, which {holders} hold", settles())
            });
        }
        if observer.settled.insert(*id) {
            let is_first = place == observer.next_place(place.0);
            tally.demand(Rule::OneCertificate, is_first, || {
                format!("{}, and another node has settled a rival", settles())
            });
            observer.nonces.entry(place.0).and_modify(|nonce| *nonce += u64::from(is_first)).or_insert(1);
            self.replays.messages.insert(place, message.clone());
            tally.saw(Sight::Settled);
            tally.saw_if(*round > 0, Sight::Recovered);
        }
    }
}
