//! Sending on one lane without ever signing a rival.
//!
//! Three rules hold whatever a gateway says:
//!
//! 1. Nonce n is signed only with a checked certificate for n - 1 in hand.
//! 2. A message is on disk before its signature leaves, and stays until its nonce has a checked certificate.
//! 3. A second message for a nonce is signed only for a later round, once the validators' own reports show that the
//!    first can never be certified. A refusal proves nothing: the gateway has the signature and may yet use it.

use std::time::{Duration, SystemTime};

use fastset_models::{Code, LaneState, LaneStatus, PendingFilter, Receipt, Simulation, Status};
use fastset_protocol::{Address, Certificate, Message, SecretKey, Submission, Verification};
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    Error, Session,
    outbox::{Outbox, Saved, Stage},
    session::{has_true_addresses, waiting},
};
use crate::error::Backoff;

pub(super) const DEFAULT_WAIT: Duration = Duration::from_secs(30);
const MAX_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);
/// The longest of one request's waits, so that a stalled message is noticed soon.
const POLL_WAIT: Duration = Duration::from_secs(5);
/// How long a payment waits for the validators' view of its lane, so that a hung one costs little.
const GLANCE_TIMEOUT: Duration = Duration::from_millis(500);

/// One account's sequence of nonces, locked against other processes until it is dropped. Report an [`Outcome`]
/// before dropping it: after a crash in between, the same order is then recognised and not paid again.
#[derive(Debug)]
pub struct Lane {
    pub(super) session: Session,
    pub(super) account: Address,
    pub(super) key: SecretKey,
    pub(super) outbox: Outbox,
    pub(super) earlier: Option<Receipt>,
}

/// What to send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Order {
    /// SETL text, with addresses rather than names.
    pub claims: String,
    /// Keys that sign as verifiers.
    pub verifiers: Vec<SecretKey>,
    /// Whether to withdraw an unfinished earlier message, rather than finish it first.
    pub replace: bool,
    /// How long to keep trying. The default is 30 seconds.
    pub wait: Duration,
}

impl Order {
    pub fn new(claims: impl Into<String>) -> Self {
        Self { claims: claims.into(), verifiers: Vec::new(), replace: false, wait: DEFAULT_WAIT }
    }
}

/// What became of an order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// It has the message, and a checked certificate if its status is `certified`, `settled` or `skipped`.
    pub receipt: Receipt,
    /// Whether an unfinished message had the same claims, and was taken up instead of sending them twice.
    pub resumed: bool,
}

impl Session {
    /// Locks a lane. `account` is the key's own address, or a `parallel` instance that it owns.
    pub async fn lane(&self, account: Address, key: SecretKey) -> Result<Lane, Error> {
        let outbox = Outbox::open(&self.wallet.network_folder(&self.network().id()).join("lanes"), &account).await?;
        Ok(Lane { session: self.clone(), account, key, outbox, earlier: None })
    }
}

impl Lane {
    pub fn account(&self) -> Address {
        self.account
    }

    /// The message that is signed and not known to be final.
    pub fn unfinished(&self) -> Option<&Message> {
        self.outbox.saved().map(Saved::message)
    }

    /// What became of an earlier message that the last [`Lane::send`] finished or withdrew, even if it then failed.
    pub fn earlier(&self) -> Option<&Receipt> {
        self.earlier.as_ref()
    }

    /// What an order would do now. Nothing is signed.
    pub async fn simulate(&self, order: &Order) -> Result<Simulation, Error> {
        let nonce = self.session.client().account(&self.account).await?.nonce;
        self.rehearse(&self.message(nonce, &order.claims), &order.verifiers).await
    }

    /// Finishes any earlier message, then simulates, signs, saves and sends the order, and checks its certificate.
    pub async fn send(&mut self, order: &Order) -> Result<Outcome, Error> {
        let deadline = deadline_in(order.wait);
        self.earlier = None;
        if let Some(saved) = self.outbox.saved().cloned()
            && let Some(receipt) = self.make_way(saved, order, deadline).await?
        {
            return Ok(Outcome { receipt, resumed: true });
        }
        if self.outbox.saved().is_some() {
            self.replace(order, deadline).await?;
        }
        if self.outbox.saved().is_none() {
            let nonce = self.next_nonce().await?;
            let message = self.message(nonce, &order.claims);
            let (simulation, free) = tokio::join!(self.rehearse(&message, &order.verifiers), self.check_free());
            free.and(simulation)?;
            self.outbox.save(self.sign(message, &order.verifiers), Stage::Sending)?;
        }
        Ok(Outcome { receipt: self.deliver(deadline).await?, resumed: false })
    }

    /// Sends the unfinished message again, if there is one that was not refused. It signs nothing.
    pub async fn resume(&mut self, wait: Duration) -> Result<Option<Receipt>, Error> {
        match self.outbox.saved().map(|saved| saved.stage) {
            None => Ok(None),
            Some(Stage::Dropped) => self.conclude().await,
            Some(_) => self.deliver(deadline_in(wait)).await.map(Some),
        }
    }

    /// Forgets the lane's nonce and unfinished message. That is safe only if the network itself was wiped.
    pub fn forget(&mut self) -> Result<(), Error> {
        self.outbox.forget()
    }

    /// Deals with the saved message. It gives a receipt if that message is the order itself. Otherwise the message
    /// is either finished, or left saved to be replaced.
    async fn make_way(&mut self, saved: Saved, order: &Order, deadline: Instant) -> Result<Option<Receipt>, Error> {
        let is_same = saved.message().claims == order.claims;
        let has_signed = |key: &SecretKey| saved.submission.verifiers.iter().any(|held| held.address == key.address());
        let adds_a_verifier = !order.verifiers.iter().all(has_signed);
        let is_unwanted = order.replace || saved.stage == Stage::Dropped;
        let receipt = match self.conclude().await? {
            Some(receipt) => receipt,
            None if is_unwanted => return Ok(None),
            None if saved.stage == Stage::Awaiting && !is_same && self.has_lapsed(&saved).await? => return Ok(None),
            None => {
                if is_same && !order.verifiers.is_empty() {
                    self.outbox.save(with_verifiers(saved.submission.clone(), &order.verifiers), Stage::Sending)?;
                }
                match self.deliver(deadline).await {
                    Err(Error::Refused { .. }) => return Ok(None),
                    Ok(receipt) if is_same && !is_spent(&receipt) => return Ok(Some(receipt)),
                    other => other?,
                }
            }
        };
        let result = match receipt.status {
            _ if is_spent(&receipt) => Ok(None),
            _ if receipt.certificate.is_none() => return Err(Error::Unfinished(receipt.into())),
            // Its sender was told that it awaits verifiers, so the same claims again are a new order, unless they come
            // with a signature that it lacked: that is a late try to finish it.
            _ if is_same && (saved.stage != Stage::Awaiting || adds_a_verifier) => return Ok(Some(receipt)),
            _ if is_unwanted => Err(Error::TooLate(receipt.id)),
            _ => Ok(None),
        };
        self.earlier = Some(receipt);
        result
    }

    /// Whether a message that awaited verifiers is no longer held for them. Sending it again might revive it.
    async fn has_lapsed(&self, saved: &Saved) -> Result<bool, Error> {
        match self.session.client().receipt(&saved.id(), Duration::ZERO).await {
            Err(error) if error.code() == Some(Code::NotFound) => Ok(true),
            receipt => Ok(receipt?.status == Status::Expired),
        }
    }

    /// The lane's next nonce, proved by the certificate before it. No message may be saved.
    pub(super) async fn next_nonce(&mut self) -> Result<u64, Error> {
        let (client, account, proved) = (self.session.client(), self.account, self.outbox.next_nonce());
        let mut found = client.account(&account).await?.nonce;
        if let Some(certificate) = self.outbox.certificate().filter(|_| found.saturating_add(1) == proved) {
            // The gateway that made this certificate may have died before it told the validators.
            client.post_certificate(certificate, &waiting(POLL_WAIT)).await?;
            found = client.account(&account).await?.nonce;
        }
        if found < proved {
            return Err(Error::Behind { account, found, proved });
        }
        if found > proved {
            let missing = || Error::NotBelieved(format!("it gives the nonce {found}, and no certificate before it"));
            self.outbox.advance(self.session.certificate_at(&account, found - 1).await?.ok_or_else(missing)?);
        }
        Ok(found)
    }

    /// Fails if another copy of the key seems to have a message under way for the next nonce.
    pub(super) async fn check_free(&self) -> Result<(), Error> {
        let (client, account, nonce) = (self.session.client(), self.account, self.outbox.next_nonce());
        let flights = client.pending(&PendingFilter { account: Some(account), ..PendingFilter::default() });
        let (flights, lane) = tokio::join!(flights.page(), timeout(GLANCE_TIMEOUT, client.lane(&account)));
        let is_rival = |flight: &Receipt| flight.message.as_ref().is_some_and(|message| message.nonce == nonce);
        // Up to f votes may be made up by faulty validators, who must not be able to stop a payment.
        let faults = self.session.network().committee().faults();
        let is_held = |lane: LaneStatus| match lane.state {
            _ if lane.nonce != nonce => false,
            LaneState::Free | LaneState::Pending => lane.rivals.iter().any(|rival| rival.voters.len() > faults),
            _ => true,
        };
        if flights?.items.iter().any(is_rival) || lane.is_ok_and(|lane| lane.is_ok_and(is_held)) {
            return Err(Error::Occupied { account, nonce });
        }
        Ok(())
    }

    pub(super) fn message(&self, nonce: u64, claims: &str) -> Message {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Message { network: self.session.network().id(), account: self.account, nonce, time, claims: claims.to_owned() }
    }

    pub(super) async fn rehearse(&self, message: &Message, verifiers: &[SecretKey]) -> Result<Simulation, Error> {
        let simulation = self.session.simulate(message, verifiers.iter().map(SecretKey::address).collect()).await?;
        if simulation.signer != self.key.address() {
            return Err(Error::WrongKey { account: self.account, signer: simulation.signer });
        }
        Ok(simulation)
    }

    pub(super) fn sign(&self, message: Message, verifiers: &[SecretKey]) -> Submission {
        with_verifiers(message.sign(&self.key), verifiers)
    }

    /// Sends the saved message until it is final, needs something else, or the deadline passes.
    pub(super) async fn deliver(&mut self, deadline: Instant) -> Result<Receipt, Error> {
        let saved = self.outbox.saved().cloned().expect("only a saved message is delivered");
        let (id, mut backoff, mut last) = (saved.id(), Backoff::default(), None);
        loop {
            let asked = match self.attempt(&saved, deadline).await {
                Ok(receipt) if receipt.status != Status::Pending => return Ok(receipt),
                Ok(receipt) => last.replace(receipt).and(None),
                Err(Error::Client(source)) if !source.is_transient() => return Err(Error::Undelivered { id, source }),
                Err(Error::Client(source)) if Instant::now() >= deadline => {
                    return last.ok_or(Error::Undelivered { id, source });
                }
                Err(Error::Client(error)) => error.retry_after(),
                Err(other) => return Err(other),
            };
            if let Some(receipt) = last.take_if(|_| Instant::now() >= deadline) {
                return Ok(receipt);
            }
            sleep_until(deadline.min(Instant::now() + backoff.next(asked))).await;
        }
    }

    async fn attempt(&mut self, saved: &Saved, deadline: Instant) -> Result<Receipt, Error> {
        let (id, wait) = (saved.id(), deadline.saturating_duration_since(Instant::now()).min(POLL_WAIT));
        let receipt = match self.session.client().submit(&saved.submission, &waiting(wait)).await {
            Ok(receipt) => self.session.confirm(&id, receipt).await?,
            Err(crate::Error::Problem(problem)) if problem.code == Code::WrongNonce => {
                let (account, proved) = (self.account, saved.message().nonce);
                return self.conclude().await?.ok_or(match problem.expected_nonce {
                    Some(found) if found < proved => Error::Behind { account, found, proved },
                    _ => unproved_rival(proved),
                });
            }
            Err(crate::Error::Problem(source)) if !crate::Error::Problem(source.clone()).is_transient() => {
                self.outbox.save(saved.submission.clone(), Stage::Dropped)?;
                return Err(Error::Refused { id, source });
            }
            Err(error) => return Err(error.into()),
        };
        let stage = match receipt.status {
            Status::Superseded => return self.conclude().await?.ok_or_else(|| unproved_rival(saved.message().nonce)),
            Status::AwaitingVerifiers => Stage::Awaiting,
            Status::Expired => Stage::Dropped,
            _ => Stage::Sending,
        };
        if let Some(certificate) = &receipt.certificate {
            self.outbox.advance(certificate.clone());
        } else if self.outbox.saved().is_some_and(|saved| saved.stage != stage) {
            self.outbox.save(saved.submission.clone(), stage)?;
        }
        Ok(Receipt { message: Some(saved.message().clone()), ..receipt })
    }

    /// If the saved message's nonce has a certificate, ends the message and says how it ended.
    pub(super) async fn conclude(&mut self) -> Result<Option<Receipt>, Error> {
        let Some(message) = self.unfinished().cloned() else { return Ok(None) };
        let Some(certificate) = self.session.certificate_at(&self.account, message.nonce).await? else {
            return Ok(None);
        };
        if certificate.message == message {
            return Ok(Some(self.adopt(certificate).await));
        }
        self.outbox.advance(certificate);
        Ok(Some(superseded(&message)))
    }

    /// Moves past a checked certificate, and gives its receipt. The message is final even if no receipt can be had.
    pub(super) async fn adopt(&mut self, certificate: Certificate) -> Receipt {
        let id = certificate.message.id();
        let receipt = self.session.client().receipt(&id, POLL_WAIT).await.ok();
        let receipt = receipt.filter(|told| told.id == id && matches!(told.status, Status::Settled | Status::Skipped));
        let receipt = receipt.filter(|told| has_true_addresses(told, &certificate.message));
        self.outbox.advance(certificate.clone());
        let receipt = receipt.unwrap_or_else(|| Receipt::new(id, Status::Certified));
        Receipt { message: Some(certificate.message.clone()), certificate: Some(certificate), ..receipt }
    }
}

pub(super) fn deadline_in(wait: Duration) -> Instant {
    Instant::now() + wait.min(MAX_WAIT)
}

pub(super) fn superseded(message: &Message) -> Receipt {
    Receipt { message: Some(message.clone()), ..Receipt::new(message.id(), Status::Superseded) }
}

/// Whether the message has ended without effect.
fn is_spent(receipt: &Receipt) -> bool {
    matches!(receipt.status, Status::Superseded | Status::Expired)
}

fn unproved_rival(nonce: u64) -> Error {
    Error::NotBelieved(format!("it says that nonce {nonce} is used, and shows no certificate for it"))
}

fn with_verifiers(mut submission: Submission, verifiers: &[SecretKey]) -> Submission {
    let id = submission.message.id();
    for key in verifiers {
        if submission.verifiers.iter().all(|signed| signed.address != key.address()) {
            submission.verifiers.push(Verification::sign(&id, key));
        }
    }
    submission
}
