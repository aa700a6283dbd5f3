//! Closing a round, to withdraw a message or to free a locked lane.

use std::time::Duration;

use fastset_models::{Receipt, Rival, Status};
use fastset_protocol::{Close, Digest, MAX_ROUND, Message, Retry, Submission};
use tokio::time::Instant;

use super::{
    Error, Lane, Order,
    delivery::{deadline_in, superseded},
    evidence::{Evidence, has_won},
    order::DEFAULT_WAIT,
    outbox::{Saved, Stage},
    reports::Closed,
};

/// The latest round that is closed unless the user names it. A gateway that lied, or a script that kept trying, could
/// otherwise use up all of a nonce's rounds.
const MAX_TOLD_ROUND: u32 = MAX_ROUND / 2;
/// A block that only uses up its nonce. Every lane may send it.
pub(super) const NOTHING: &str = "";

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

/// What came of asking the validators to close a round.
enum Closing {
    Closed(Closed),
    /// The nonce is used. This is the receipt of the saved message, or with none, of the certified one.
    Decided(Box<Receipt>),
}

impl Lane {
    /// Frees a lane whose next nonce is held: it closes the round, and sends what the reports allow in the next.
    pub async fn recover(&mut self, repair: &Repair) -> Result<Recovered, Error> {
        let recovered = self.free(repair).await?;
        if let Recovered::Finished(receipt) = &recovered {
            self.note_if_settled(receipt);
        }
        Ok(recovered)
    }

    async fn free(&mut self, repair: &Repair) -> Result<Recovered, Error> {
        self.earlier = None;
        self.unknown = None;
        if let Some(receipt) = self.conclude().await? {
            return finished(receipt, repair);
        }
        let saved = self.outbox.saved().cloned();
        if saved.is_none() {
            self.next_nonce().await?;
        }
        let is_wanted = repair.round.is_some() || saved.as_ref().is_some_and(|saved| repair.cancel || is_live(saved));
        if !is_wanted && !self.is_occupied(deadline_in(repair.wait)).await? {
            return Ok(Recovered::NotNeeded);
        }
        if repair.round.is_none()
            && let Some(receipt) = self.resend_unseen_retry(repair).await?
        {
            return Ok(delivered(receipt));
        }
        // A refusal just now has changed its stage.
        let saved = self.outbox.saved().cloned();
        let round = match repair.round {
            Some(round) => round,
            None => self.round_to_close().await?,
        };
        let closed = match self.close(round).await? {
            Closing::Closed(closed) => closed,
            Closing::Decided(receipt) => return finished(*receipt, repair),
        };
        let deadline = deadline_in(repair.wait);
        let earlier = self.unfinished().cloned();
        match self.choose(&closed, saved, repair).await? {
            Some(again) => self.outbox.save(self.retry(again, closed), Stage::Sending)?,
            None => self.save_nothing(closed).await?,
        }
        self.earlier = earlier.filter(|message| self.unfinished() != Some(message)).as_ref().map(superseded);
        Ok(delivered(self.deliver(deadline).await?))
    }

    /// Sends a saved retry again if its round is still untouched, as after an outage. Closing that round would only use
    /// it up. There is no receipt if there is no such retry, or if it is refused.
    async fn resend_unseen_retry(&mut self, repair: &Repair) -> Result<Option<Receipt>, Error> {
        let is_wanted = |saved: &&Saved| is_live(saved) && (!repair.cancel || saved.message().claims == NOTHING);
        let round = self.outbox.saved().filter(is_wanted).map_or(0, Saved::round);
        if round == 0 || self.session.client().lane(&self.account).await?.round >= round {
            return Ok(None);
        }
        match self.deliver(deadline_in(repair.wait)).await {
            Err(Error::Refused { .. }) => Ok(None),
            sent => sent.map(|receipt| Some(receipt).filter(|receipt| receipt.status != Status::Stalled)),
        }
    }

    /// The signed message that recovery sends again. With none, an empty block is to take the nonce.
    async fn choose(
        &self,
        closed: &Closed,
        saved: Option<Saved>,
        repair: &Repair,
    ) -> Result<Option<Submission>, Error> {
        let is_own_nothing = |id| saved.as_ref().is_some_and(|own| own.id() == id && own.message().claims == NOTHING);
        match closed.only {
            Some(id) if repair.cancel && !is_own_nothing(id) => Err(Error::Irrevocable(id)),
            Some(id) => self.only(closed.rival(id), repair.confirmed).await.map(Some),
            None => match saved.filter(|saved| is_live(saved) && !repair.cancel) {
                Some(saved) if self.is_valid(&saved).await? => Ok(Some(saved.submission)),
                _ => Ok(None),
            },
        }
    }

    /// Withdraws the saved message. The order is then either saved in its place, or free to take the next nonce.
    pub(super) async fn replace(&mut self, order: &Order, deadline: Instant) -> Result<(), Error> {
        let earlier = self.unfinished().cloned().expect("only a saved message is replaced");
        let message = self.message(earlier.nonce, &order.claims);
        let simulation = self.rehearse(&message, &order.verifiers).await?;
        let closed = match self.close(self.round_to_close().await?).await? {
            Closing::Closed(closed) => closed,
            Closing::Decided(receipt) => {
                let is_paid = has_won(&receipt) && earlier.claims != NOTHING;
                self.earlier = Some(*receipt);
                return if is_paid { Err(Error::TooLate(earlier.id())) } else { Ok(()) };
            }
        };
        if let Some(id) = closed.only {
            return Err(Error::Irrevocable(id));
        }
        let is_complete = simulation.missing.is_empty();
        if is_complete {
            self.save_order(order, self.retry(self.sign(message, &order.verifiers), closed))?;
        } else {
            // A retry cannot wait for verifiers, so an empty block takes this nonce.
            self.save_nothing(closed).await?;
        }
        // Only now that the disk has another message in its place will no process send it again.
        self.earlier = Some(superseded(&earlier));
        if is_complete {
            return Ok(());
        }
        let receipt = self.deliver(deadline).await?;
        if self.unfinished().is_some() { Err(Error::Unfinished(receipt.into())) } else { Ok(()) }
    }

    /// Saves an empty block for the round after the closed one.
    async fn save_nothing(&mut self, closed: Closed) -> Result<(), Error> {
        let nothing = self.message(self.outbox.next_nonce(), NOTHING);
        self.rehearse(&nothing, &[]).await?;
        self.outbox.save(self.retry(self.sign(nothing, &[]), closed), Stage::Sending)
    }

    /// Whether the saved message would get votes now, with the verifiers that it has.
    async fn is_valid(&self, saved: &Saved) -> Result<bool, Error> {
        let verifiers = saved.submission.verifiers.iter().map(|signed| signed.address).collect();
        match self.session.simulate(saved.message(), verifiers).await {
            Err(Error::Client(error)) if error.problem().is_some() && !error.is_transient() => Ok(false),
            simulation => Ok(simulation?.missing.is_empty()),
        }
    }

    async fn round_to_close(&self) -> Result<u32, Error> {
        let told = self.session.client().lane(&self.account).await?.round;
        let round = told.max(self.outbox.saved().map_or(0, Saved::round));
        if round > MAX_TOLD_ROUND { Err(Error::LateRound(round)) } else { Ok(round) }
    }

    /// Closes a round. It is an error if the nonce seems unused, and yet nothing may be sent in the next round.
    async fn close(&mut self, round: u32) -> Result<Closing, Error> {
        // Closing an earlier round than the wallet has signed for would make a rival in the next.
        let round = round.max(self.outbox.saved().map_or(0, Saved::round));
        let nonce = self.outbox.next_nonce();
        let close = Close::sign(&self.session.network().id(), self.account, nonce, round, &self.key);
        let answer = self.session.client().close(&close).await;
        let error = match answer.map_err(Error::from).and_then(|recovery| self.judge(round, recovery)) {
            Ok(closed) => return Ok(Closing::Closed(closed)),
            Err(error) => error,
        };
        let receipt = match self.outbox.saved() {
            Some(_) => self.conclude().await?,
            None => match self.session.certificate_at(&self.account, nonce).await? {
                Some(certificate) => Some(self.adopt(Evidence::Certificate(certificate)).await),
                None => None,
            },
        };
        receipt.map(|receipt| Closing::Decided(receipt.into())).ok_or(error)
    }

    /// The one message that may be sent. The wallet signs no text that it cannot show to be its owner's: a faulty
    /// validator may report a vote for anything, and a gateway may hide the reports that would exclude it.
    async fn only(&self, rival: Rival, confirmed: Option<Digest>) -> Result<Submission, Error> {
        let Rival { id, message, voters, verifiers, .. } = rival;
        let message = match message {
            Some(message) => message,
            None => self.fetch(id).await.ok_or(Error::MissingText(id))?,
        };
        let here = (self.session.network().id(), self.account, self.outbox.next_nonce());
        if (message.network, message.account, message.nonce) != here {
            return Err(Error::NotBelieved(format!("it shows the message {id}, which is not for this nonce")));
        }
        let is_known = self.unfinished() == Some(&message) || confirmed == Some(id);
        if !is_known && voters.len() <= self.session.network().committee().faults() {
            return Err(Error::Unconfirmed(message.into()));
        }
        Ok(Submission { verifiers, ..message.sign(&self.key) })
    }

    /// A validator may report a vote whose text it no longer keeps. The gateway that forwarded it may still have that.
    async fn fetch(&self, id: Digest) -> Option<Message> {
        let receipt = self.session.client().receipt(&id, Duration::ZERO).await.ok()?;
        receipt.message.filter(|message| message.id() == id)
    }

    fn retry(&self, submission: Submission, closed: Closed) -> Submission {
        let retry = Retry::sign(&submission.message.id(), closed.round + 1, closed.reports, &self.key);
        Submission { retry: Some(retry), ..submission }
    }
}

/// Whether its sender still means it to settle, with the signatures that it has.
fn is_live(saved: &Saved) -> bool {
    saved.stage == Stage::Sending
}

/// What the delivery of a retry comes to.
fn delivered(receipt: Receipt) -> Recovered {
    if is_nothing(&receipt) { Recovered::Cancelled(receipt) } else { Recovered::Finished(receipt) }
}

fn finished(receipt: Receipt, repair: &Repair) -> Result<Recovered, Error> {
    if !has_won(&receipt) {
        Ok(Recovered::Finished(receipt))
    } else if repair.cancel && !is_nothing(&receipt) {
        Err(Error::TooLate(receipt.id))
    } else {
        Ok(delivered(receipt))
    }
}

fn is_nothing(receipt: &Receipt) -> bool {
    receipt.message.as_ref().is_some_and(|message| message.claims == NOTHING)
}
