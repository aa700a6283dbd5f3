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
    owner,
    promises::{Promises, Verdict},
    validators::{Validators, now_ms},
    weather::Weather,
};
use crate::{
    Client,
    wallet::{Error, Lane, Order, Recovered, Repair, Session, Wallet},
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
    session: Session,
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
        let gateway = Gateway { validators: Validators::new(size), weather: Weather::default(), seen: Vec::new() };
        let gateway = Arc::new(Mutex::new(gateway));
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

    async fn lane(&self) -> Lane {
        self.session.lane(owner().address(), owner()).await.unwrap()
    }

    /// Runs a command as a process of its own, and gives the number of durable steps that it reached.
    pub async fn run(&self, command: &Command, mishap: Mishap) -> u32 {
        let process = async {
            let mut lane = self.lane().await;
            match command {
                Command::Send(order) => self.send(&mut lane, order).await,
                Command::Resume => drop(lane.resume(Duration::ZERO).await),
                Command::Recover => drop(self.recover(&mut lane, Repair::default()).await),
                Command::RecoverRound(round) => {
                    drop(self.recover(&mut lane, Repair { round: Some(*round), ..Repair::default() }).await);
                }
                Command::Cancel => drop(self.recover(&mut lane, Repair { cancel: true, ..Repair::default() }).await),
            }
            if let Some(earlier) = lane.earlier().filter(|earlier| earlier.certificate.is_none()) {
                self.promises.borrow_mut().withdraw(earlier.id);
            }
        };
        let steps = disk::run(mishap, process).await;
        self.check();
        steps
    }

    async fn send(&self, lane: &mut Lane, order: &Order) {
        self.promises.borrow_mut().order(&order.claims);
        let sent = lane.send(order).await;
        let mut promises = self.promises.borrow_mut();
        match sent {
            Ok(outcome) => promises.tell_outcome(&order.claims, &outcome.receipt),
            Err(_) if lane.signed_for(order).unwrap().is_none() => promises.tell(&order.claims, Verdict::Unsigned),
            Err(_) => {}
        }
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

    fn check(&self) {
        let broken = self.promises.borrow().broken(&self.gateway());
        assert!(broken.is_none(), "{}: the wallet {}", self.name, broken.unwrap_or_default());
    }

    pub fn assert_paid(&self, order: &Order) {
        let verdict = self.promises.borrow().verdict(&order.claims);
        assert!(matches!(verdict, Some(Verdict::Paid(_))), "{}: the wallet does not pay: {verdict:?}", self.name);
    }

    /// In fair weather the lane must come free, each order with a key must get its last word, and a new one be paid.
    pub async fn finish(mut self) {
        let everyone = Vec::from_iter(0..self.gateway().validators.size());
        let sent = self.gateway().seen.len();
        self.gateway().weather = Weather::default();
        (0..sent).for_each(|position| self.replay(position, &everyone));
        self.gateway().validators.settle();

        let mut lane = self.lane().await;
        if let Err(error) = self.recover(&mut lane, Repair { round: Some(0), ..Repair::default() }).await {
            panic!("{}: the wallet locks its lane: {error}", self.name);
        }
        drop(lane);
        for order in self.orders.iter().filter(|order| order.key.is_some()) {
            let order = Order { verifiers: vec![verifier()], ..order.clone() };
            self.promises.borrow_mut().order(&order.claims);
            let sent = self.lane().await.send(&order).await;
            let receipt =
                sent.unwrap_or_else(|error| panic!("{}: an order has no outcome: {error}", self.name)).receipt;
            assert!(matches!(receipt.status, Status::Settled | Status::Superseded), "{}: {receipt:?}", self.name);
            self.promises.borrow_mut().tell_outcome(&order.claims, &receipt);
        }
        let last = self.order(false).clone();
        self.run(&Command::Send(last.clone()), Mishap::None).await;
        self.assert_paid(&last);
    }
}
