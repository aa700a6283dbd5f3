//! Judging a closed round. Only the validators' signed reports count, and never the gateway's verdict.

use std::collections::BTreeSet;

use fastset_models::{Recovery, Rival};
use fastset_protocol::{Choice, Committee, Digest, MAX_REPORTS_PER_VALIDATOR, MAX_VERIFIERS, Report, Verification};

use super::{Error, Lane, outbox::Saved};

/// A closed round after which some message may be sent.
pub(super) struct Closed {
    pub round: u32,
    /// What a retry must carry.
    pub reports: Vec<Report>,
    /// The one message that may be sent. With none, any may.
    pub only: Option<Digest>,
    /// The wallet's saved message and those that the gateway showed, none of them checked.
    shown: Vec<Rival>,
}

impl Lane {
    /// Judges the reports of a close, together with those that the saved message was sent with. Without the latter,
    /// a message that they ruled out would seem open again whenever one of their authors is silent.
    pub(super) fn judge(&self, round: u32, recovery: Recovery) -> Result<Closed, Error> {
        let committee = self.session.network().committee();
        let saved = self.outbox.saved();
        let is_valid = |report: &Report| report.is_valid(committee, &self.account, self.outbox.next_nonce());
        let fresh = recovery.reports.into_iter().take(max_reports(committee)).filter(is_valid);
        let kept = saved.map(Saved::reports).unwrap_or_default().iter().cloned();
        let reports = fit(kept.chain(fresh).collect(), committee, round);

        let reporters = reports.iter().filter(|report| report.round >= round).map(|report| report.validator);
        let good = reporters.collect::<BTreeSet<_>>().len();
        let choice = Choice::from_reports(committee, &reports, round);
        let shown = saved.map(as_rival).into_iter().chain(recovery.rivals).collect();
        let closed = Closed { round, reports, only: None, shown };
        match choice {
            Choice::Any => Ok(closed),
            Choice::Only(id) if self.outbox.is_withdrawn(&id) => Err(Error::Withdrawn(id)),
            Choice::Only(id) => Ok(Closed { only: Some(id), ..closed }),
            Choice::TooFewReports => Err(Error::TooFewReports { good, needed: 2 * committee.faults() + 1 }),
            Choice::Contested(ids) => {
                let rivals = ids.into_iter().map(|id| closed.rival(id)).collect();
                Err(Error::Contested { rivals, silent: committee.size() - good })
            }
        }
    }
}

impl Closed {
    /// What is proved of a message: its voters, and its text and its verifiers' signatures if anyone has them.
    pub fn rival(&self, id: Digest) -> Rival {
        let votes = self.reports.iter().flat_map(|report| &report.votes).filter(|listed| listed.id == id);
        let voters: BTreeSet<_> = votes.clone().map(|listed| listed.vote.validator).collect();
        let round = votes.map(|listed| listed.round).max().unwrap_or_default();
        let copies = self.shown.iter().filter(|rival| rival.id == id);
        let message = copies.clone().filter_map(|rival| rival.message.clone()).find(|message| message.id() == id);
        let mut verifiers: Vec<Verification> = Vec::new();
        for signed in copies.flat_map(|rival| &rival.verifiers).take(2 * MAX_VERIFIERS) {
            let is_new = verifiers.iter().all(|known| known.address != signed.address);
            if is_new && verifiers.len() < MAX_VERIFIERS && signed.approves(&id) {
                verifiers.push(*signed);
            }
        }
        Rival { id, round, message, voters: voters.into_iter().collect(), verifiers }
    }
}

fn as_rival(saved: &Saved) -> Rival {
    let message = Some(saved.message().clone());
    let verifiers = saved.submission.verifiers.clone();
    Rival { id: saved.id(), round: saved.round(), message, voters: Vec::new(), verifiers }
}

fn max_reports(committee: &Committee) -> usize {
    MAX_REPORTS_PER_VALIDATOR * committee.size()
}

/// Drops reports, oldest first, until a retry can carry them. None is dropped that changes the choice.
fn fit(mut reports: Vec<Report>, committee: &Committee, round: u32) -> Vec<Report> {
    let choice = Choice::from_reports(committee, &reports, round);
    let mut index = 0;
    while index < reports.len() {
        let report = reports.remove(index);
        let is_repeated = reports.iter().any(|other| other.repeats(&report));
        let is_over = reports.len() >= max_reports(committee);
        if !(is_repeated || (is_over && Choice::from_reports(committee, &reports, round) == choice)) {
            reports.insert(index, report);
            index += 1;
        }
    }
    reports
}
