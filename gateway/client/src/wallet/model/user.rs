//! The real wallet in the hands of a user, with strangers and a second copy of the key around it.

use std::{
    cell::RefCell,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use fastset_models::Status;
use fastset_protocol::{Message, SecretKey, Verification};
use tempfile::TempDir;

use super::{
    disk::{self, Mishap},
    gateway::{Gateway, serve},
    history::History,
    owner,
    promises::{Promises, Verdict},
    validators::now_ms,
    weather::Weather,
};
use crate::{
    Client,
    wallet::{Error, Lane, Order, Outcome, Recovered, Repair, Session, Wallet},
};

/// What one process does.
#[derive(Clone, Debug)]
pub enum Command {
    Send(Order),
    Resume,
    Recover,
    /// Recovers by closing this round, even if no validator has seen the retry that was signed for it.
    RecoverRound(u32),
    Cancel,
}

pub struct User {
    /// Which run this is, for a failure's message.
    name: String,
    gateway: Arc<Mutex<Gateway>>,
    pub session: Session,
    promises: RefCell<Promises>,
    /// Each order has an amount of its own, which is its place here.
    pub orders: Vec<Order>,
    _folder: TempDir,
}

fn verifier() -> SecretKey {
    SecretKey::from_seed([2; 32])
}

impl User {
    pub async fn new(size: usize, name: String) -> Self {
        let gateway = Arc::new(Mutex::new(Gateway::new(size)));
        let client = Client::new(&serve(gateway.clone()).await).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let session = Wallet::open(folder.path()).unwrap().trust(client).await.unwrap();
        let name = format!("n = {size}, {name}");
        Self { name, gateway, session, promises: RefCell::default(), orders: Vec::new(), _folder: folder }
    }

    pub fn gateway(&self) -> MutexGuard<'_, Gateway> {
        self.gateway.lock().unwrap()
    }

    /// A new order, with a key.
    pub fn order(&mut self, needs_verifier: bool) -> &mut Order {
        let number = self.orders.len() + 1;
        let payee = verifier().address();
        let condition = if needs_verifier { format!("verify({payee}, 1); ") } else { String::new() };
        let mut order = Order::new(format!("{condition}transfer({payee}, {number})"));
        order.key = Some(format!("order {number}").parse().unwrap());
        order.wait = Duration::ZERO;
        self.orders.push(order);
        self.orders.last_mut().unwrap()
    }

    /// Whether nothing at all is signed for the next nonce.
    pub fn is_free(&self) -> bool {
        self.session.wallet.unfinished(self.session.client().url()).is_empty() && self.gateway().open().next().is_none()
    }

    pub async fn lane(&self) -> Lane {
        self.session.lane(owner().address(), owner()).await.unwrap()
    }

    /// Runs a command as a process of its own, and gives the number of durable steps that it reached.
    pub async fn run(&self, command: &Command, mishap: Mishap) -> u32 {
        let process = async {
            let mut lane = self.lane().await;
            match command {
                Command::Send(order) => drop(self.send(&mut lane, order).await),
                Command::Resume => drop(lane.resume(Duration::ZERO).await),
                Command::Recover => drop(self.recover(&mut lane, Repair::default()).await),
                Command::RecoverRound(round) => {
                    drop(self.recover(&mut lane, Repair { round: Some(*round), ..Repair::default() }).await);
                }
                Command::Cancel => drop(self.recover(&mut lane, Repair { cancel: true, ..Repair::default() }).await),
            }
            if let Some(earlier) = lane.earlier().filter(|earlier| earlier.status == Status::Superseded) {
                self.promises.borrow_mut().withdraw(earlier.id);
            }
            if let Some(unknown) = lane.unknown() {
                self.promises.borrow_mut().give_up_on(unknown.nonce);
            }
        };
        let steps = disk::run(mishap, process).await;
        self.check();
        steps
    }

    /// Sends an order as a process of its own, and gives its status or the word of its error.
    pub async fn said(&self, order: &Order) -> &'static str {
        let sent = self.send(&mut self.lane().await, order).await;
        self.check();
        sent.map_or_else(|error| error.word(), |outcome| outcome.receipt.status.as_str())
    }

    async fn send(&self, lane: &mut Lane, order: &Order) -> Result<Outcome, Error> {
        self.promises.borrow_mut().order(&order.claims);
        let sent = lane.send(order).await;
        let mut promises = self.promises.borrow_mut();
        match &sent {
            Ok(outcome) => promises.tell_outcome(&order.claims, &outcome.receipt),
            Err(_) if lane.signed_for(order).unwrap().is_none() => promises.tell(&order.claims, Verdict::Unsigned),
            Err(Error::OutcomeUnknown { nonce, .. }) => promises.give_up_on(*nonce),
            Err(_) => {}
        }
        sent
    }

    async fn recover(&self, lane: &mut Lane, repair: Repair) -> Result<Recovered, Error> {
        let recovered = lane.recover(&Repair { wait: Duration::ZERO, ..repair }).await?;
        if let Recovered::Cancelled(receipt) = &recovered {
            let nonce = receipt.message.as_ref().unwrap().nonce;
            let gateway = self.gateway();
            let messages = gateway.seen.iter().map(|seen| &seen.message);
            for message in messages.filter(|message| message.nonce == nonce && !message.claims.is_empty()) {
                self.promises.borrow_mut().withdraw(message.id());
            }
        }
        Ok(recovered)
    }

    /// A stranger shows some validators a message that was sent earlier, with its verifier's signature added.
    pub fn replay(&self, position: usize, validators: &[usize]) {
        let mut gateway = self.gateway();
        let mut submission = gateway.seen[position].clone();
        submission.verifiers = vec![Verification::sign(&submission.message.id(), &verifier())];
        validators.iter().for_each(|&index| _ = gateway.validators.offer(index, &submission));
        gateway.seen.push(submission);
    }

    /// Another copy of the key gets these validators' votes for a message, and goes away.
    pub fn sign_elsewhere(&self, validators: &[usize]) {
        let mut gateway = self.gateway();
        let nonce = gateway.validators.nonce();
        let network = self.session.network().id();
        let message =
            Message { network, account: owner().address(), nonce, time: now_ms(), claims: format!("claim({nonce})") };
        let submission = message.sign(&owner());
        validators.iter().for_each(|&index| assert!(gateway.validators.offer(index, &submission)));
        gateway.seen.push(submission);
    }

    /// Whether another copy of the key could use the next nonce and make no rival.
    pub fn has_room_elsewhere(&self) -> bool {
        let unfinished = self.session.wallet.unfinished(self.session.client().url());
        let gateway = self.gateway();
        gateway.open().next().is_none() && unfinished.iter().all(|message| message.nonce < gateway.validators.nonce())
    }

    /// Another copy of the key settles a message.
    pub fn pay_elsewhere(&self) {
        let everyone = Vec::from_iter(0..self.gateway().validators.size());
        self.sign_elsewhere(&everyone);
        self.gateway().validators.settle();
    }

    fn check(&self) {
        let broken = self.promises.borrow().broken(&self.gateway());
        assert!(broken.is_none(), "{}: the wallet {}", self.name, broken.unwrap_or_default());
    }

    pub fn assert_paid(&self, order: &Order) {
        let verdict = self.promises.borrow().verdict(&order.claims);
        assert!(matches!(verdict, Some(Verdict::Paid(_))), "{}: the wallet does not pay: {verdict:?}", self.name);
    }

    pub async fn finish(mut self) {
        self.wind_up(History::default()).await;
    }

    /// In fair weather the lane must come free, each order with a key must get its last word, and a new one be paid.
    /// That word may be that the outcome is unknown only if the history is pruned.
    pub async fn wind_up(&mut self, history: History) {
        let is_excused = |error: &Error| history.keeps.is_some() && matches!(error, Error::OutcomeUnknown { .. });
        let everyone = Vec::from_iter(0..self.gateway().validators.size());
        let sent = self.gateway().seen.len();
        self.gateway().weather = Weather { history, ..Weather::default() };
        (0..sent).for_each(|position| self.replay(position, &everyone));
        self.gateway().validators.settle();

        let mut lane = self.lane().await;
        if let Err(error) = self.recover(&mut lane, Repair { round: Some(0), ..Repair::default() }).await
            && !is_excused(&error)
        {
            panic!("{}: the wallet locks its lane: {error}", self.name);
        }
        drop(lane);
        for order in self.orders.iter().filter(|order| order.key.is_some()) {
            let order = Order { verifiers: vec![verifier()], ..order.clone() };
            self.promises.borrow_mut().order(&order.claims);
            let sent = self.lane().await.send(&order).await;
            let receipt = match sent {
                Ok(outcome) => outcome.receipt,
                Err(error) if is_excused(&error) => continue,
                Err(error) => panic!("{}: an order has no outcome: {error}", self.name),
            };
            let is_kept_here = receipt.status == Status::Certified && history.keeps.is_some();
            let has_ended = is_kept_here || matches!(receipt.status, Status::Settled | Status::Superseded);
            assert!(has_ended, "{}: {receipt:?}", self.name);
            self.promises.borrow_mut().tell_outcome(&order.claims, &receipt);
        }
        let last = self.order(false).clone();
        self.run(&Command::Send(last.clone()), Mishap::None).await;
        self.assert_paid(&last);
    }
}
