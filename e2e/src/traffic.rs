//! Payments that go on through faults, as a careful wallet sends them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use fastset_client::Client;
use fastset_models::{SendOptions, Status};
use fastset_protocol::{Address, Digest, Kind, SecretKey};
use tokio::task::JoinSet;

use crate::{Gateway, PATIENCE, eventually, gateway::sign};

/// What each sender starts with, and so the most payments that it makes.
const FUNDS: u64 = 100_000;
const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// Senders who each pay 1 to the same account, again and again.
pub struct Traffic {
    recipient: Address,
    shared: Arc<Shared>,
    senders: JoinSet<Vec<Digest>>,
}

#[derive(Default)]
struct Shared {
    settled: AtomicUsize,
    is_stopping: AtomicBool,
}

/// Every payment that a gateway answered `settled`.
pub struct Acknowledged {
    pub recipient: Address,
    pub ids: Vec<Digest>,
}

impl Traffic {
    pub async fn start(gateway: &Gateway, sender_count: usize) -> Self {
        let (shared, mut senders) = (Arc::<Shared>::default(), JoinSet::new());
        let bank = gateway.user(u128::from(FUNDS) * sender_count as u128).await;
        let keys: Vec<_> = (0..sender_count).map(|_| SecretKey::generate().expect("random numbers")).collect();
        let grants: String = keys.iter().map(|key| format!("transfer({}, {FUNDS});", key.address())).collect();
        let recipient = Address::new(Kind::User, gateway.settle(&bank, &grants).await.id.0);
        for key in keys {
            senders.spawn(pay(gateway.client.clone(), gateway.network.id(), key, recipient, shared.clone()));
        }
        Self { recipient, shared, senders }
    }

    /// Waits until this many more payments have settled.
    pub async fn advance(&mut self, count: usize) {
        let goal = self.shared.settled.load(Relaxed) + count;
        eventually("payments settle", async || {
            let ended = self.senders.try_join_next();
            assert!(ended.is_none(), "a sender gave up: {:?}", ended.map(Result::err));
            self.shared.settled.load(Relaxed) >= goal
        })
        .await;
    }

    /// Lets each sender finish its last payment.
    pub async fn stop(self) -> Acknowledged {
        self.shared.is_stopping.store(true, Relaxed);
        let ids = tokio::time::timeout(PATIENCE, self.senders.join_all()).await.expect("the last payments settle");
        Acknowledged { recipient: self.recipient, ids: ids.concat() }
    }
}

/// A sender never repeats a settled message, so one that the network forgot shows as a refusal of the next nonce.
async fn pay(client: Client, network: Digest, key: SecretKey, recipient: Address, shared: Arc<Shared>) -> Vec<Digest> {
    let mut ids = Vec::new();
    for nonce in (0..FUNDS).take_while(|_| !shared.is_stopping.load(Relaxed)) {
        let submission = sign(network, &key, nonce, &format!("transfer({recipient}, 1)"));
        loop {
            match client.submit(&submission, &SendOptions::default()).await {
                Ok(receipt) if receipt.status == Status::Settled => break ids.push(receipt.id),
                Err(error) if !error.is_transient() => panic!("nonce {nonce} was refused: {error}"),
                _ => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
        shared.settled.fetch_add(1, Relaxed);
    }
    ids
}

impl Acknowledged {
    /// What the recipient must hold.
    pub fn total(&self) -> u128 {
        self.ids.len() as u128
    }

    /// Checks that the gateway has each payment exactly once, in its state and in its index.
    pub async fn assert_kept_by(&self, gateway: &Gateway) {
        use futures_util::TryStreamExt;
        assert_eq!(gateway.balance(self.recipient).await, self.total());
        let filter =
            fastset_models::MessageFilter { account: Some(self.recipient), limit: Some(200), ..<_>::default() };
        let listed = gateway.client.messages(&filter).items().map_ok(|receipt| receipt.id).try_collect().await;
        let (mut listed, mut ids): (Vec<_>, _) = (listed.expect("the history can be read"), self.ids.clone());
        listed.sort_unstable();
        ids.sort_unstable();
        assert_eq!(listed, ids);
    }
}
