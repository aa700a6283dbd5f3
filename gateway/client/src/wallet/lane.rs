//! Sending on one lane without ever signing a rival.
//!
//! Four rules hold whatever a gateway says:
//!
//! 1. Nonce n is signed only with checked evidence that n - 1 is used: its certificate, or a checkpoint.
//! 2. A message is on disk before its signature leaves, and stays until there is such evidence for its nonce.
//! 3. A second message for a nonce is signed only for a later round, once the validators' own reports show that the
//!    first can never be certified. A refusal proves nothing: the gateway has the signature and may yet use it.
//! 4. A message that was withdrawn in that way is never signed for again.

use std::time::{Duration, SystemTime};

use fastset_models::{Code, Receipt, Simulation, Status};
use fastset_protocol::{Address, Digest, Message, Policy, SecretKey, Submission, Verification};
use tokio::time::Instant;

use super::{
    Error, Order, Outcome, Session,
    delivery::{deadline_in, superseded},
    evidence::has_won,
    outbox::{Outbox, Saved, Stage},
    recovery::NOTHING,
    register::{Register, Registered},
};

/// One account's sequence of nonces, locked against other processes until it is dropped.
///
/// Give an [`Order`] a key if it may have to be sent again. One without a key is recognised only while its message is
/// the lane's unfinished one, so report its [`Outcome`] before dropping the lane.
#[derive(Debug)]
pub struct Lane {
    pub(super) session: Session,
    pub(super) account: Address,
    pub(super) key: SecretKey,
    pub(super) outbox: Outbox,
    pub(super) earlier: Option<Receipt>,
    pub(super) unknown: Option<Message>,
    pub(super) register: Register,
}

impl Session {
    /// Locks a lane. `account` is the key's own address, or a `parallel` instance that it owns.
    pub async fn lane(&self, account: Address, key: SecretKey) -> Result<Lane, Error> {
        let network = self.network().id();
        let outbox = Outbox::open(&self.wallet.lanes_folder(&network), &account).await?;
        let register = Register::new(&self.wallet, network);
        Ok(Lane { session: self.clone(), account, key, outbox, earlier: None, unknown: None, register })
    }
}

impl Lane {
    /// The account whose nonces these are.
    pub fn account(&self) -> Address {
        self.account
    }

    /// The message that is signed and not known to be final.
    pub fn unfinished(&self) -> Option<&Message> {
        self.outbox.saved().map(Saved::message)
    }

    /// What became of an earlier message that the last [`Lane::send`] or [`Lane::recover`] finished or withdrew, even
    /// if it then failed.
    ///
    /// If its status is `superseded`, either another message has used its nonce, or it is withdrawn: the validators'
    /// reports rule it out, and this wallet will never sign for it again. Otherwise it has a certificate, unless that
    /// is pruned and a checkpoint shows it to be `settled`.
    pub fn earlier(&self) -> Option<&Receipt> {
        self.earlier.as_ref()
    }

    /// The unfinished message that the last [`Lane::send`], [`Lane::resume`] or [`Lane::recover`] moved past with its
    /// [outcome unknown](Error::OutcomeUnknown). It may have settled, so tell the user, even if the call succeeded.
    pub fn unknown(&self) -> Option<&Message> {
        self.unknown.as_ref()
    }

    /// The message that is signed for an order: its key's, or with no key, an unfinished one with the same claims.
    ///
    /// Ask after [`Lane::send`] has failed. With `None`, the order is not paid and never will be. With an id, it may
    /// be, whatever the error was.
    pub fn signed_for(&self, order: &Order) -> Result<Option<Digest>, Error> {
        Ok(match order.key {
            Some(_) => self.registered(order)?.map(|registered| registered.message.id()),
            None => {
                let mut signed = self.unfinished().into_iter().chain(self.unknown());
                signed.find(|message| order.is_like(message)).map(Message::id)
            }
        })
    }

    /// What an order would do now. Nothing is signed.
    pub async fn simulate(&self, order: &Order) -> Result<Simulation, Error> {
        let nonce = self.session.client().account(&self.account).await?.nonce;
        self.rehearse(&self.message(nonce, &order.claims), &order.verifiers).await
    }

    /// Finishes any earlier message, then simulates, signs, saves and sends the order, and checks its certificate.
    ///
    /// An error does not mean that the order is unpaid. [`Lane::signed_for`] tells whether it is.
    pub async fn send(&mut self, order: &Order) -> Result<Outcome, Error> {
        let outcome = self.send_once(order).await;
        let own = outcome.iter().map(|outcome| &outcome.receipt).filter(|_| order.key.is_some());
        own.chain(&self.earlier).for_each(|receipt| self.note_if_settled(receipt));
        outcome
    }

    /// Remembers an outcome that an order key may ask for after its evidence is pruned.
    pub(super) fn note_if_settled(&self, receipt: &Receipt) {
        // Under the other policy a final message may be skipped, and nothing is pruned.
        if has_won(receipt) && self.session.network().genesis().policy == Policy::Proved {
            self.register.note_settled(&receipt.id);
        }
    }

    async fn send_once(&mut self, order: &Order) -> Result<Outcome, Error> {
        let deadline = deadline_in(order.wait);
        self.earlier = None;
        self.unknown = None;
        if let Some(receipt) = self.repeat(order, deadline).await? {
            return Ok(Outcome { receipt, resumed: true });
        }
        if let Some(saved) = self.outbox.saved().cloned() {
            match self.make_way(&saved, order, deadline).await {
                Ok(Some(receipt)) => return Ok(Outcome { receipt, resumed: true }),
                Ok(None) => {}
                Err(error) => pass_unknown(error, order, saved.message(), is_unwanted(&saved, order))?,
            }
        }
        if let Some(earlier) = self.unfinished().cloned() {
            let replaced = self.replace(order, deadline).await;
            // It may have been this very order, and have become final while it was being withdrawn.
            let is_paid =
                |receipt: &mut Receipt| receipt.id == earlier.id() && has_won(receipt) && order.is_like(&earlier);
            if let Some(receipt) = self.earlier.take_if(is_paid) {
                return Ok(Outcome { receipt, resumed: true });
            }
            replaced.or_else(|error| pass_unknown(error, order, &earlier, true))?;
        }
        if self.outbox.saved().is_none() {
            let message = self.prepare(order, deadline).await?;
            // The lane may have moved past the nonce that a key was reserved for, so look again at what took it.
            if let Some(receipt) = self.repeat(order, deadline).await? {
                return Ok(Outcome { receipt, resumed: true });
            }
            self.save_order(order, self.sign(message, &order.verifiers))?;
        }
        Ok(Outcome { receipt: self.deliver(deadline).await?, resumed: false })
    }

    /// Sends the unfinished message again, if there is one that was not refused. It signs nothing.
    pub async fn resume(&mut self, wait: Duration) -> Result<Option<Receipt>, Error> {
        self.unknown = None;
        let receipt = match self.outbox.saved().map(|saved| saved.stage) {
            None => None,
            Some(Stage::Dropped) => self.conclude().await?,
            Some(_) => Some(self.deliver_again(deadline_in(wait)).await?),
        };
        Ok(receipt.inspect(|receipt| self.note_if_settled(receipt)))
    }

    /// Forgets the lane's nonce and unfinished message. That is safe only if the network itself was wiped.
    pub fn forget(&mut self) -> Result<(), Error> {
        self.outbox.forget()
    }

    fn registered(&self, order: &Order) -> Result<Option<Registered>, Error> {
        order.key.as_ref().map_or(Ok(None), |key| self.register.find(key, self.account, &order.claims))
    }

    /// If the order's key stands for a message, finishes that one or says how it ended.
    async fn repeat(&mut self, order: &Order, deadline: Instant) -> Result<Option<Receipt>, Error> {
        let Some(key) = &order.key else { return Ok(None) };
        let Some(Registered { message, is_bound }) = self.registered(order)? else { return Ok(None) };
        let id = message.id();
        let is_saved = self.unfinished() == Some(&message);
        let is_withdrawn = self.outbox.is_withdrawn(&id);
        if !is_bound && (is_saved || is_withdrawn) {
            self.register.bind(key, &message)?;
        }
        if is_saved {
            return match self.conclude().await? {
                None => self.take_up(order, deadline).await.map(Some),
                ended => Ok(ended),
            };
        }
        match self.outcome_of_earlier(&message).await? {
            Some(receipt) if has_won(&receipt) => Ok(Some(receipt)),
            _ if is_withdrawn => Ok(Some(superseded(&message))),
            Some(receipt) if is_bound => Ok(Some(receipt)),
            // A key that was only reserved is free again: its message cannot settle, and nobody was told of it.
            Some(_) => Ok(None),
            None if !is_bound && message.nonce == self.outbox.next_nonce() => Ok(None),
            None => Err(Error::Undecided { id, nonce: message.nonce }),
        }
    }

    /// Deals with the saved message. It gives a receipt if that message is the order itself. Otherwise the message
    /// is either finished, or left saved to be replaced.
    async fn make_way(&mut self, saved: &Saved, order: &Order, deadline: Instant) -> Result<Option<Receipt>, Error> {
        let is_same = order.is_like(saved.message());
        let has_signed = |key: &SecretKey| saved.submission.verifiers.iter().any(|held| held.address == key.address());
        let adds_a_verifier = !order.verifiers.iter().all(has_signed);
        let is_unwanted = is_unwanted(saved, order);
        let receipt = match self.conclude().await? {
            Some(receipt) => receipt,
            None if is_unwanted => return Ok(None),
            None if saved.stage == Stage::Awaiting && !is_same && self.has_lapsed(saved).await? => return Ok(None),
            None => {
                let sent =
                    if is_same { self.take_up(order, deadline).await } else { self.deliver_again(deadline).await };
                match sent {
                    Err(Error::Refused { .. }) => return Ok(None),
                    Ok(receipt) if receipt.status == Status::Expired => return Ok(None),
                    Ok(receipt) if is_same && receipt.status != Status::Superseded => return Ok(Some(receipt)),
                    other => other?,
                }
            }
        };
        let result = match receipt.status {
            Status::Superseded => Ok(None),
            _ if !has_won(&receipt) => return Err(Error::Unfinished(receipt.into())),
            // Its sender was told that it awaits verifiers, so the same claims again are a new order, unless they come
            // with a signature that it lacked: that is a late try to finish it.
            _ if is_same && (saved.stage != Stage::Awaiting || adds_a_verifier) => return Ok(Some(receipt)),
            _ if is_unwanted && saved.message().claims != NOTHING => Err(Error::TooLate(receipt.id)),
            _ => Ok(None),
        };
        self.earlier = Some(receipt);
        result
    }

    /// Sends the saved message again as the order's own, with the signatures of the order's verifiers.
    async fn take_up(&mut self, order: &Order, deadline: Instant) -> Result<Receipt, Error> {
        let saved = self.outbox.saved().cloned().expect("only a saved message is taken up");
        if saved.stage == Stage::Dropped || !order.verifiers.is_empty() {
            self.outbox.save(with_verifiers(saved.submission, &order.verifiers), Stage::Sending)?;
        }
        self.deliver_again(deadline).await
    }

    /// Whether a message that awaited verifiers is no longer held for them. Sending it again might revive it.
    async fn has_lapsed(&self, saved: &Saved) -> Result<bool, Error> {
        match self.session.client().receipt(&saved.id(), Duration::ZERO).await {
            // A gateway whose history starts late says `pruned` of every id that it does not know.
            Err(error) if matches!(error.code(), Some(Code::NotFound | Code::Pruned)) => Ok(true),
            receipt => Ok(receipt?.status == Status::Expired),
        }
    }

    /// Saves an order's new message, and has the order's key stand for it.
    pub(super) fn save_order(&mut self, order: &Order, submission: Submission) -> Result<(), Error> {
        let Some(key) = &order.key else { return self.outbox.save(submission, Stage::Sending) };
        let message = submission.message.clone();
        self.register.reserve(key, &message)?;
        self.outbox.save(submission, Stage::Sending)?;
        self.register.bind(key, &message)
    }

    /// A new message. Even if the clock has not moved, it is none that the wallet has signed for this nonce before.
    pub(super) fn message(&self, nonce: u64, claims: &str) -> Message {
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let network = self.session.network().id();
        let mut message = Message { network, account: self.account, nonce, time, claims: claims.to_owned() };
        while self.unfinished() == Some(&message) || self.outbox.is_withdrawn(&message.id()) {
            message.time += 1;
        }
        message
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
}

/// Whether the order is to take the saved message's place, rather than follow it.
fn is_unwanted(saved: &Saved, order: &Order) -> bool {
    order.replace || saved.stage == Stage::Dropped
}

/// Lets an order go on past an earlier message whose outcome is unknown, unless that could pay one thing twice. Any
/// other error is given back.
fn pass_unknown(error: Error, order: &Order, earlier: &Message, is_replacement: bool) -> Result<(), Error> {
    match error {
        Error::OutcomeUnknown { id, .. } if id == earlier.id() && !order.is_like(earlier) => {
            if is_replacement && earlier.claims != NOTHING { Err(Error::MaybeTooLate(id)) } else { Ok(()) }
        }
        error => Err(error),
    }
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
