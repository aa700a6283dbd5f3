//! Reading a locked lane from the validators' replies, none of which is trusted.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use fastset_protocol::{
    Address, Choice, Close, Committee, Digest, MAX_REPORTS_PER_VALIDATOR, MAX_ROUND, MAX_VERIFIERS, Message, Report,
    ReportedVote, Signature, Submission, Verification,
};
use fastset_validator::{Certified, Code, Lane, PendingVote, Place, Reply};

use crate::progress::{Progress, Status};

/// A message that the lane's owner signed for the nonce in question.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rival {
    pub id: Digest,
    pub message: Message,
    pub verifiers: Vec<Verification>,
    /// The checked votes for it, in any round.
    pub votes: Vec<ReportedVote>,
}

/// What a lane needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// Nothing holds the nonce, by the word of n - f validators or more.
    Free,
    /// One message holds it, and nothing stands in its way.
    InProgress,
    /// Recovery can free the nonce: for this message alone, or with none named, for any.
    Recoverable(Option<Digest>),
    /// Until more validators answer, the nonce cannot be shown free, nor recovery safe.
    NeedsValidators,
    /// Two messages may each have a hidden certificate, whatever the other validators say. No safe recovery exists.
    Unrecoverable,
}

/// A lane's next nonce as the validators see it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LaneView {
    pub account: Address,
    pub nonce: u64,
    pub rivals: Vec<Rival>,
    /// The round that a recovery should close.
    pub round: u32,
    /// Whether f + 1 validators have closed that round already, so that no message can get a quorum in it.
    pub is_closed: bool,
    /// Validators that did not answer in time, or are past this nonce.
    pub silent: Vec<Address>,
    pub outlook: Outlook,
}

/// The result of closing a round.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recovery {
    /// Valid reports, to be attached to the retry.
    pub reports: Vec<Report>,
    /// What they leave the next round free to vote for.
    pub choice: Choice,
    /// The messages that someone showed. The reports, and so the choice, may name others too.
    pub rivals: Vec<Rival>,
    /// Validators that gave no report.
    pub silent: Vec<Address>,
    /// If a message turned out to be certified for the nonce, there is nothing to recover.
    pub certified: Option<Progress>,
}

/// The votes in one validator's view of a lane that are its own, for messages that the owner signed for this place.
fn good_votes<'a>(
    lane: &'a Lane,
    validator: usize,
    place: Place,
    owner: &Address,
    committee: &Committee,
) -> Vec<&'a PendingVote> {
    let is_good = |PendingVote { signed, cast, .. }: &&PendingVote| {
        let sent = || Submission {
            message: signed.message().clone(),
            signature: signed.signature(),
            verifiers: vec![],
            retry: None,
        };
        (signed.slot().place(), signed.id(), signed.message().network) == (place, cast.id, committee.network())
            && cast.vote.signed_root(&cast.id, cast.round).and_then(|root| committee.signer_of(&root))
                == Some(validator)
            && sent().is_signed_by(owner)
    };
    let in_order = lane.pending.is_sorted_by(|earlier, later| earlier.cast.round < later.cast.round);
    lane.pending.iter().take_while(|vote| in_order && vote.cast.round <= MAX_ROUND).filter(is_good).collect()
}

fn rivals<'a>(votes: impl Iterator<Item = &'a PendingVote>) -> Vec<Rival> {
    let mut by_message = BTreeMap::<Digest, Vec<&PendingVote>>::new();
    for vote in votes {
        by_message.entry(vote.cast.id).or_default().push(vote);
    }
    let rival = |(id, votes): (Digest, Vec<&PendingVote>)| Rival {
        id,
        message: votes[0].signed.message().clone(),
        verifiers: merge_verifiers(&id, &votes),
        votes: votes.iter().map(|vote| vote.cast.clone()).collect(),
    };
    by_message.into_iter().map(rival).collect()
}

/// The good signatures that a message's voters show. An honest voter's set met every `verify`, but any set may be
/// padded. So those that the most voters show come first, and then each voter's in turn.
fn merge_verifiers(id: &Digest, votes: &[&PendingVote]) -> Vec<Verification> {
    let mut voters = BTreeMap::<Address, BTreeSet<Address>>::new();
    let mut shown = Vec::new();
    for vote in votes {
        for (position, verification) in vote.verifiers.iter().take(MAX_VERIFIERS).enumerate() {
            voters.entry(verification.address).or_default().insert(vote.cast.vote.validator);
            shown.push((position, verification));
        }
    }
    shown.sort_by_key(|(position, verification)| (Reverse(voters[&verification.address].len()), *position));
    let mut signers = BTreeSet::new();
    let is_good_and_new =
        |one: &Verification| !signers.contains(&one.address) && one.approves(id) && signers.insert(one.address);
    shown.into_iter().map(|(_, verification)| *verification).filter(is_good_and_new).take(MAX_VERIFIERS).collect()
}

fn add_own(rivals: &mut Vec<Rival>, own: &Progress) {
    if rivals.iter().all(|rival| rival.id != own.id) {
        let verifiers = own.verifiers.clone();
        rivals.push(Rival { id: own.id, message: own.message().clone(), verifiers, votes: Vec::new() });
    }
}

/// Among f + 1 voters for a message one is honest, and keeps reports that exclude every other message from the rounds
/// before. A close will bring those out, so whatever a faulty validator now says of those rounds is void.
fn drop_excluded(reports: &mut [Report], last_round: u32, committee: &Committee) {
    let mut counts = BTreeMap::<_, usize>::new();
    for cast in reports.iter().flat_map(|report| &report.votes).filter(|cast| cast.round <= last_round) {
        *counts.entry((cast.round, cast.id)).or_default() += 1;
    }
    for ((round, id), _) in counts.into_iter().filter(|(_, count)| *count > committee.faults()) {
        reports.iter_mut().for_each(|report| report.votes.retain(|cast| cast.round >= round || cast.id == id));
    }
}

impl LaneView {
    /// Reads the replies to `Request::Lane`, which are in the committee's order. `own` is the gateway's flight there.
    pub fn new(
        committee: &Committee,
        place: Place,
        owner: &Address,
        replies: &[Option<Reply>],
        own: Option<&Progress>,
    ) -> Self {
        let mut seen = Vec::new();
        let mut silent = Vec::new();
        let mut rounds = Vec::new();
        let mut votes = Vec::new();
        // What each validator would report. These only foretell the outcome, so they need no signatures.
        let (account, nonce) = place;
        let signature = Signature([0; 64]);
        let report = |validator, votes| Report { validator, account, nonce, round: MAX_ROUND, votes, signature };
        for (index, (reply, &validator)) in replies.iter().zip(committee.validators()).enumerate() {
            match reply {
                Some(Reply::Lane(lane)) if lane.nonce == nonce => {
                    let good = good_votes(lane, index, place, owner, committee);
                    rounds.extend(
                        lane.closed.max(good.last().map(|vote| vote.cast.round)).map(|round| (round, lane.closed)),
                    );
                    seen.push(report(validator, good.iter().map(|vote| vote.cast.clone()).collect()));
                    votes.extend(good);
                }
                // One that has yet to reach the nonce cannot have voted at it.
                Some(Reply::Lane(lane)) if lane.nonce < nonce => seen.push(report(validator, Vec::new())),
                _ => silent.push(validator),
            }
        }
        // Up to f validators may name any round, so the one that counts is the highest that f + 1 have reached.
        rounds.sort_unstable_by(|left, right| right.cmp(left));
        // The gateway's own retry counts even with no votes, as only a later round can replace it.
        let round = rounds.get(committee.faults()).map_or(0, |reached| reached.0).max(own.map_or(0, Progress::round));
        drop_excluded(&mut seen, round, committee);
        // While f validators are silent, one that has closed the round or voted for a rival denies a quorum.
        let is_opposed = own.is_some_and(|own| own.refusals.iter().any(|(_, refusal)| refusal.code == Code::Conflict));
        let is_closed = rounds.iter().filter(|(_, closed)| *closed >= Some(round)).count() > committee.faults();
        let mut rivals = rivals(votes.into_iter());
        if let Some(own) = own {
            add_own(&mut rivals, own);
        }
        let at_best: Vec<_> =
            seen.iter().cloned().chain(silent.iter().map(|&validator| report(validator, vec![]))).collect();
        let outlook = match (own.map(|own| own.status), Choice::from_reports(committee, &seen, round)) {
            (Some(Status::Certified), _) => Outlook::InProgress,
            (None, _) if rivals.is_empty() && !is_closed => {
                if seen.len() >= committee.quorum() {
                    Outlook::Free
                } else {
                    Outlook::NeedsValidators
                }
            }
            (Some(Status::Pending), _) if !is_closed && !is_opposed && (rivals.len() == 1 || round > 0) => {
                Outlook::InProgress
            }
            (_, Choice::Any) => Outlook::Recoverable(None),
            (_, Choice::Only(id)) => Outlook::Recoverable(Some(id)),
            _ if matches!(Choice::from_reports(committee, &at_best, round), Choice::Contested(_)) => {
                Outlook::Unrecoverable
            }
            _ => Outlook::NeedsValidators,
        };
        Self { account, nonce, rivals, round, is_closed, silent, outlook }
    }

    /// Takes into account that gateways hold this round for some message, even if no validator has voted for it.
    #[doc(hidden)]
    pub fn add_reservation(&mut self, round: u32) {
        self.round = self.round.max(round);
        if self.outlook == Outlook::Free {
            self.outlook = Outlook::Recoverable(None);
        }
    }
}

impl Recovery {
    /// Reads the replies to `Request::Close`, which are in the committee's order. A good certificate among them ends
    /// the matter, and is given too.
    pub fn new(
        committee: &Committee,
        close: &Close,
        owner: &Address,
        replies: &[Option<Reply>],
    ) -> (Self, Option<Arc<Certified>>) {
        let place = (close.account, close.nonce);
        let is_valid = |report: &Report| report.is_valid(committee, &place.0, place.1);
        let mut reports = Vec::new();
        let mut votes = Vec::new();
        let mut silent = Vec::new();
        let mut certified = None;
        let mut earlier: Vec<&Report> = Vec::new();
        for (index, (reply, &validator)) in replies.iter().zip(committee.validators()).enumerate() {
            match reply {
                Some(Reply::Closed { report, kept, lane })
                    if (report.validator, report.round) == (validator, close.round) && is_valid(report) =>
                {
                    reports.push(Report::clone(report));
                    earlier.extend(kept.iter().take(committee.size() * MAX_REPORTS_PER_VALIDATOR));
                    votes.extend(good_votes(lane, index, place, owner, committee));
                }
                Some(Reply::Certificates(found)) if certified.is_none() => {
                    let here = found.first().filter(|certified| certified.signed.slot().place() == place);
                    certified = here.and_then(|certified| certified.clone().checked(committee).ok());
                    silent.push(validator);
                }
                _ => silent.push(validator),
            }
        }
        // Latest first, so that each report after an author's first must deny one of that one's votes. That bounds
        // their number, and padding cannot push out a denial that is needed.
        earlier.sort_by_key(|report| Reverse(report.round.min(close.round)));
        for report in earlier {
            let has_room = reports.len() < committee.size() * MAX_REPORTS_PER_VALIDATOR;
            if has_room && denies_more(report, &reports, close.round) && is_valid(report) {
                reports.push(report.clone());
            }
        }
        let choice = Choice::from_reports(committee, &reports, close.round);
        (Self { reports, choice, rivals: rivals(votes.into_iter()), silent, certified: None }, certified)
    }

    /// Shows the gateway's own flight, if no validator did.
    pub(crate) fn add_own(&mut self, own: &Progress) {
        add_own(&mut self.rivals, own);
    }
}

/// Whether a report denies a vote, in the rounds up to `closed`, that its author's known reports leave open. An honest
/// validator's earlier report never does.
fn denies_more(report: &Report, known: &[Report], closed: u32) -> bool {
    let denies = |report: &Report, cast: &ReportedVote| {
        cast.round <= report.round
            && report.votes.iter().all(|listed| (listed.round, listed.id) != (cast.round, cast.id))
    };
    let by_author = || known.iter().filter(|known| known.validator == report.validator);
    by_author().next().is_none_or(|first| {
        let mut admitted = first.votes.iter().filter(|cast| cast.round <= closed);
        admitted.any(|cast| denies(report, cast) && !by_author().any(|known| denies(known, cast)))
    })
}
