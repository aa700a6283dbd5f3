//! Reading a locked lane from the validators' replies, none of which is trusted.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use fastset_protocol::{
    Address, Choice, Close, Committee, Digest, MAX_REPORTS_PER_VALIDATOR, MAX_ROUND, MAX_VERIFIERS, Message, Report,
    ReportedVote, Signature, Submission, Verification,
};
use fastset_validator::{Certified, Code, Lane, PendingVote, Place, Reply};

use crate::{Progress, Status};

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
    /// Nothing holds the nonce.
    Free,
    /// One message holds it, and nothing stands in its way.
    InProgress,
    /// Recovery can free the nonce: for this message alone, or with none named, for any.
    Recoverable(Option<Digest>),
    /// Recovery cannot be shown safe until more validators answer.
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
    /// Validators that did not answer, or are at another nonce.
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
    let mut rivals = BTreeMap::new();
    for PendingVote { signed, verifiers, cast } in votes {
        let new = || Rival { id: cast.id, message: signed.message().clone(), verifiers: vec![], votes: vec![] };
        let rival = rivals.entry(cast.id).or_insert_with(new);
        rival.votes.push(cast.clone());
        // One voter's set met every `verify`. A faulty voter may pad its own, but cannot push out a good signature.
        for verification in verifiers.iter().take(MAX_VERIFIERS) {
            let is_new = rival.verifiers.iter().all(|known| known.address != verification.address);
            if is_new && rival.verifiers.len() < MAX_VERIFIERS && verification.approves(&cast.id) {
                rival.verifiers.push(*verification);
            }
        }
    }
    rivals.into_values().collect()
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
        let (mut seen, mut silent, mut rounds, mut votes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        // What each validator would report. These only foretell the outcome, so they need no signatures.
        let (account, nonce, signature) = (place.0, place.1, Signature([0; 64]));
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
        if let Some(own) = own.filter(|own| rivals.iter().all(|rival| rival.id != own.id)) {
            rivals.push(Rival {
                id: own.id,
                message: own.message().clone(),
                verifiers: own.verifiers.clone(),
                votes: vec![],
            });
        }
        let at_best: Vec<_> =
            seen.iter().cloned().chain(silent.iter().map(|&validator| report(validator, vec![]))).collect();
        let outlook = match (own.map(|own| own.status), Choice::from_reports(committee, &seen, round)) {
            (Some(Status::Certified), _) => Outlook::InProgress,
            (None, _) if rivals.is_empty() && !is_closed => Outlook::Free,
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
        Self { account, nonce, rivals, round, silent, outlook }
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
        let (mut reports, mut votes, mut silent, mut certified) = (vec![], vec![], vec![], None);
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
