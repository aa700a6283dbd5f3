//! Closing a round, to withdraw a message or to free a locked lane. Only the validators' signed reports count.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use fastset_models::{Receipt, Recovery, Rival};
use fastset_protocol::{
    Choice, Close, Digest, MAX_REPORTS_PER_VALIDATOR, MAX_ROUND, MAX_VERIFIERS, Message, Report, Retry, Submission,
    Verification,
};
use tokio::time::Instant;

use super::{
    Error, Lane, Order,
    lane::{DEFAULT_WAIT, deadline_in, superseded},
    outbox::{Saved, Stage},
};

/// The latest round that is closed on a gateway's word. One that lied could otherwise use up all of a nonce's rounds.
const MAX_TOLD_ROUND: u32 = MAX_ROUND / 2;
/// A block that only uses up its nonce. Every lane may send it.
const NOTHING: &str = "";

/// How to recover a lane.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Repair {
    /// Withdraw the unfinished message, or fail if that is no longer safe.
    pub cancel: bool,
    /// The id of a message that the user knows for their own. See [`Error::Unconfirmed`].
    pub confirmed: Option<Digest>,
    /// The round to close, in place of the one that the gateway names. See [`Error::LateRound`].
    pub round: Option<u32>,
    /// How long to wait for settlement. The default is 30 seconds.
    pub wait: Duration,
}

impl Default for Repair {
    fn default() -> Self {
        Self { cancel: false, confirmed: None, round: None, wait: DEFAULT_WAIT }
    }
}

/// What recovery did.
#[derive(Clone, Debug)]
pub enum Recovered {
    /// Nothing holds the lane's next nonce, and nothing was signed.
    NotNeeded,
    /// A message that was already signed was sent again, or proved to have ended.
    Finished(Receipt),
    /// No earlier message can be certified any more, and an empty block was sent to use up the nonce.
    Cancelled(Receipt),
}

/// A closed round, as the wallet judges it.
struct Closed {
    round: u32,
    reports: Vec<Report>,
    choice: Choice,
    /// The messages that the gateway showed, with their verifiers' signatures, by their true ids.
    messages: BTreeMap<Digest, (Message, Vec<Verification>)>,
}

impl Lane {
    /// Frees a lane whose next nonce is held: it closes the round, and sends what the reports allow in the next.
    pub async fn recover(&mut self, repair: &Repair) -> Result<Recovered, Error> {
        if let Some(receipt) = self.conclude().await? {
            return finished(receipt, repair);
        }
        let saved = self.outbox.saved().cloned();
        if saved.is_none() {
            self.next_nonce().await?;
        }
        let (nonce, lane) = (self.outbox.next_nonce(), self.session.client().lane(&self.account).await?);
        let is_wanted = repair.round.is_some() || saved.as_ref().is_some_and(|saved| repair.cancel || is_live(saved));
        if !is_wanted && lane.rivals.is_empty() && !self.is_occupied().await? {
            return Ok(Recovered::NotNeeded);
        }
        let round = repair.round.map_or_else(|| self.round_to_close(lane.round), Ok)?;
        let closed = match self.close(round).await? {
            Ok(closed) => closed,
            Err(receipt) => return finished(receipt, repair),
        };
        let again = match closed.choice {
            Choice::Only(id) if repair.cancel => return Err(Error::Irrevocable(id)),
            Choice::Only(id) => Some(self.only(id, &closed, repair.confirmed)?),
            _ => match saved.filter(|saved| is_live(saved) && !repair.cancel) {
                Some(saved) if self.is_valid(&saved).await? => Some(saved.submission),
                _ => None,
            },
        };
        let deadline = deadline_in(repair.wait);
        match again {
            Some(submission) => self.save_retry(submission, closed)?,
            None => return self.cancel(self.message(nonce, NOTHING), closed, deadline).await.map(Recovered::Cancelled),
        }
        self.deliver(deadline).await.map(Recovered::Finished)
    }

    /// Withdraws the saved message. The order is then either saved in its place, or free to take the next nonce.
    pub(super) async fn replace(&mut self, order: &Order, deadline: Instant) -> Result<(), Error> {
        let message = self.message(self.outbox.next_nonce(), &order.claims);
        let simulation = self.rehearse(&message, &order.verifiers).await?;
        let told = self.session.client().lane(&self.account).await?.round;
        let closed = match self.close(self.round_to_close(told)?).await? {
            Ok(closed) => closed,
            Err(receipt) if receipt.certificate.is_some() => return Err(Error::TooLate(receipt.id)),
            Err(_superseded) => return Ok(()),
        };
        if let Choice::Only(id) = closed.choice {
            return Err(Error::Irrevocable(id));
        }
        self.earlier = self.unfinished().map(superseded);
        if simulation.missing.is_empty() {
            return self.save_retry(self.sign(message, &order.verifiers), closed);
        }
        // A retry cannot wait for verifiers, so an empty block takes this nonce.
        let receipt = self.cancel(self.message(message.nonce, NOTHING), closed, deadline).await?;
        if self.unfinished().is_some() { Err(Error::Unfinished(receipt.into())) } else { Ok(()) }
    }

    async fn cancel(&mut self, nothing: Message, closed: Closed, deadline: Instant) -> Result<Receipt, Error> {
        self.rehearse(&nothing, &[]).await?;
        self.save_retry(self.sign(nothing, &[]), closed)?;
        self.deliver(deadline).await
    }

    async fn is_occupied(&self) -> Result<bool, Error> {
        match self.check_free().await {
            Err(Error::Occupied { .. }) => Ok(true),
            other => other.map(|()| false),
        }
    }

    /// Whether the saved message would get votes now, with the verifiers that it has.
    async fn is_valid(&self, saved: &Saved) -> Result<bool, Error> {
        let verifiers = saved.submission.verifiers.iter().map(|signed| signed.address).collect();
        match self.session.simulate(saved.message(), verifiers).await {
            Err(Error::Client(error)) if error.problem().is_some() && !error.is_transient() => Ok(false),
            simulation => Ok(simulation?.missing.is_empty()),
        }
    }

    fn round_to_close(&self, told: u32) -> Result<u32, Error> {
        let own = self.outbox.saved().map_or(0, Saved::round);
        if told > own.max(MAX_TOLD_ROUND) { Err(Error::LateRound(told)) } else { Ok(told.max(own)) }
    }

    /// Closes a round, and succeeds if some message may be sent in the next. If the nonce turns out to have a
    /// certificate, the inner error is the receipt of the saved message, or with none of the certified one.
    async fn close(&mut self, round: u32) -> Result<Result<Closed, Receipt>, Error> {
        // Closing an earlier round than the wallet has signed for would make a rival in the next.
        let round = round.max(self.outbox.saved().map_or(0, Saved::round));
        let (network, account, nonce) = (self.session.network().id(), self.account, self.outbox.next_nonce());
        let answer = self.session.client().close(&Close::sign(&network, account, nonce, round, &self.key)).await;
        let judged = answer.map_err(Error::from).and_then(|recovery| self.judge(round, recovery));
        if judged.is_err() {
            if let Some(receipt) = self.conclude().await? {
                return Ok(Err(receipt));
            }
            if let Some(certificate) = self.session.certificate_at(&account, nonce).await? {
                return Ok(Err(self.adopt(certificate).await));
            }
        }
        judged.map(Ok)
    }

    fn judge(&self, round: u32, recovery: Recovery) -> Result<Closed, Error> {
        let committee = self.session.network().committee();
        let reports = recovery.reports.into_iter().take(MAX_REPORTS_PER_VALIDATOR * committee.size());
        let is_valid = |report: &Report| report.is_valid(committee, &self.account, self.outbox.next_nonce());
        let reports: Vec<_> = reports.filter(is_valid).collect();
        let reporters = reports.iter().filter(|report| report.round >= round).map(|report| report.validator);
        let good = reporters.collect::<BTreeSet<_>>().len();
        let shown = recovery.rivals.into_iter().filter_map(|rival| Some((rival.message?, rival.verifiers)));
        let own = self.outbox.saved().map(|saved| (saved.message().clone(), saved.submission.verifiers.clone()));
        let messages = own.into_iter().chain(shown).map(|known| (known.0.id(), known)).collect();
        let closed = Closed { round, choice: Choice::from_reports(committee, &reports, round), reports, messages };
        match &closed.choice {
            Choice::Any | Choice::Only(_) => Ok(closed),
            Choice::TooFewReports => Err(Error::TooFewReports { good, needed: 2 * committee.faults() + 1 }),
            Choice::Contested(ids) => {
                let rivals = ids.iter().map(|id| closed.rival(*id)).collect();
                Err(Error::Contested { rivals, silent: committee.size() - good })
            }
        }
    }

    /// The one message that may be sent. The wallet signs no text that it cannot show to be its owner's: a faulty
    /// validator may report a vote for anything, and a gateway may hide the reports that would exclude it.
    fn only(&self, id: Digest, closed: &Closed, confirmed: Option<Digest>) -> Result<Submission, Error> {
        let Rival { message, voters, verifiers, .. } = closed.rival(id);
        let here = (self.session.network().id(), self.account, self.outbox.next_nonce());
        let message = message.filter(|message| (message.network, message.account, message.nonce) == here);
        let message = message.ok_or_else(|| Error::NotBelieved(format!("it does not show the message {id}")))?;
        let is_known = self.unfinished() == Some(&message) || confirmed == Some(id);
        if !is_known && voters.len() <= self.session.network().committee().faults() {
            return Err(Error::Unconfirmed(message.into()));
        }
        Ok(Submission { verifiers, ..message.sign(&self.key) })
    }

    fn save_retry(&mut self, submission: Submission, closed: Closed) -> Result<(), Error> {
        let retry = Retry::sign(&submission.message.id(), closed.round + 1, closed.reports, &self.key);
        self.outbox.save(Submission { retry: Some(retry), ..submission }, Stage::Sending)
    }
}

impl Closed {
    fn rival(&self, id: Digest) -> Rival {
        let votes = self.reports.iter().flat_map(|report| &report.votes).filter(|listed| listed.id == id);
        let voters: BTreeSet<_> = votes.clone().map(|listed| listed.vote.validator).collect();
        let round = votes.map(|listed| listed.round).max().unwrap_or_default();
        let (message, verifiers) = self.messages.get(&id).cloned().unzip();
        let verifiers = verifiers.into_iter().flatten().take(MAX_VERIFIERS).filter(|signed| signed.approves(&id));
        Rival { id, round, message, voters: voters.into_iter().collect(), verifiers: verifiers.collect() }
    }
}

/// Whether its sender still means it to settle, with the signatures that it has.
fn is_live(saved: &Saved) -> bool {
    saved.stage == Stage::Sending
}

fn finished(receipt: Receipt, repair: &Repair) -> Result<Recovered, Error> {
    if repair.cancel && receipt.certificate.is_some() {
        return Err(Error::TooLate(receipt.id));
    }
    Ok(Recovered::Finished(receipt))
}
