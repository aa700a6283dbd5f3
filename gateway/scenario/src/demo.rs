//! Activity for a development network, so that its explorer has something to show.
//!
//! Each example's scenario is played again and again at a human pace, by a cast of its own, while a crowd pays one
//! another. Keys follow from names and nonces come from the gateway, so the same accounts carry on after a restart.

use std::{convert::Infallible, time::Duration};

use fastset_client::Client;
use fastset_models::{SendOptions, Status};
use fastset_protocol::{Address, Fees, SecretKey};
use futures_util::future::join_all;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::sleep;

use crate::{
    Example,
    backend::{Backend, Letter, Refusal},
    examples,
    gateway::{Gateway, patiently},
    memory::key_of,
    runner::Runner,
    session::{Order, Session},
    syntax::Action,
};

/// How many scenarios are played side by side.
const STAGES: usize = 3;
const CROWD: usize = 12;
/// How many payments the crowd makes with each token.
const PAYMENTS_PER_TOKEN: usize = 2000;
const RETRY_PAUSE: Duration = Duration::from_secs(3);

/// Keeps a development network busy with the examples, through its gateway. It ends only if the URL is none.
///
/// Anyone can work out its keys. It outlasts a gateway that is away; drop the future to stop it.
pub async fn demo(gateway_url: String) -> Result<Infallible, fastset_client::Error> {
    let client = Client::new(&gateway_url)?;
    let plays: Vec<_> = examples().into_iter().filter(|example| !example.name.starts_with("races/")).collect();
    let stages = (0..STAGES).map(|stage| perform(&client, plays.iter().skip(stage).step_by(STAGES)));
    let crowd = async {
        loop {
            rest_after("payments", trade(&client).await.map_err(|refusal| refusal.message)).await;
        }
    };
    tokio::select! {
        never = crowd => never,
        _ = join_all(stages) => std::future::pending().await,
    }
}

async fn perform(client: &Client, plays: impl Iterator<Item = &Example> + Clone) {
    for (round, example) in plays.clone().cycle().enumerate() {
        // The first pass is brisk, so that the first look finds every kind of contract.
        let is_brisk = round < plays.clone().count();
        rest_after(example.name, play(client, example, is_brisk).await).await;
    }
}

async fn rest_after(act: &str, outcome: Result<(), String>) {
    if let Err(why) = outcome {
        // The pause comes first, so that a network that is being stopped draws no warning.
        sleep(RETRY_PAUSE).await;
        tracing::warn!(act, why, "the demo was interrupted, and will go on");
    }
}

async fn play(client: &Client, example: &Example, is_brisk: bool) -> Result<(), String> {
    let mut scenario = example.load().map_err(|failure| failure.message().to_owned())?;
    // Assertions count on people who start afresh, which a returning cast does not.
    scenario.statements.retain(|statement| !matches!(statement.action, Action::Refuse { .. } | Action::Assert(_)));
    let cast = Cast::gather(client, example.name, is_brisk).await.map_err(|refusal| refusal.message)?;
    Runner::new(&scenario, cast).run().await.0.failure.map_or(Ok(()), |failure| Err(failure.message().to_owned()))
}

/// Payments of money and of a new token, in bursts.
async fn trade(client: &Client) -> Result<(), Refusal> {
    let mut session = Session::new(Cast::gather(client, "the crowd", true).await?);
    let mut dice = ChaCha8Rng::seed_from_u64(session.clock_ms);
    let token = examples().into_iter().find(|example| example.name == "token").map(|example| example.source);
    session.publish("TOKEN", token.unwrap_or_default()).await?;
    for person in 0..CROWD {
        session.introduce(&format!("p{person}"), 1_000_000).await?;
    }
    let name = ["Pebble", "Feather", "Cowrie", "Marble", "Thimble"][dice.random_range(0..5)];
    let gifts: String = (1..CROWD).map(|person| format!("; coin.send(p{person}, 1000000)")).collect();
    session.send(&Order::new("p0", format!("coin = contract(TOKEN[{name:?}, 20000000]){gifts}"))).await?;
    for _ in 0..PAYMENTS_PER_TOKEN {
        let from = dice.random_range(0..CROWD);
        let to = (from + dice.random_range(1..CROWD)) % CROWD;
        let code = match dice.random_range(0..10) {
            0 => format!("claim(\"river level, cm\", {})", dice.random_range(80..240)),
            1..4 => format!("coin.send(p{to}, {})", dice.random_range(1..500)),
            _ => format!("transfer(p{to}, {})", dice.random_range(1..500)),
        };
        session.clock_ms = session.backend.gateway.now_ms();
        session.send(&Order::new(&format!("p{from}"), code)).await?;
        let pause_ms = if dice.random_bool(0.6) { 20 } else { dice.random_range(200..1500) };
        sleep(Duration::from_millis(pause_ms)).await;
    }
    Ok(())
}

/// A gateway as people use it: they come back, they pause, and verifiers take their time.
struct Cast {
    gateway: Gateway,
    name: &'static str,
    is_brisk: bool,
    dice: ChaCha8Rng,
}

impl Cast {
    async fn gather(client: &Client, name: &'static str, is_brisk: bool) -> Result<Self, Refusal> {
        let gateway = Gateway::connect(client.clone()).await?;
        Ok(Self { dice: ChaCha8Rng::seed_from_u64(gateway.now_ms()), gateway, name, is_brisk })
    }

    async fn pause(&mut self, most_ms: u64) {
        sleep(Duration::from_millis(self.dice.random_range(most_ms / 3..most_ms))).await;
    }
}

impl Backend for Cast {
    fn start_ms(&self) -> u64 {
        self.gateway.start_ms()
    }

    fn fees(&self) -> Fees {
        self.gateway.fees()
    }

    async fn enroll(&mut self, name: &str, balance: u128) -> Result<SecretKey, Refusal> {
        let key = key_of(&format!("{name} in {}", self.name));
        let address = key.address();
        let held = patiently(|| self.gateway.client.account(&address)).await?.balance;
        self.gateway.fund(address, balance.saturating_sub(held)).await?;
        Ok(key)
    }

    async fn settle(&mut self, letter: &Letter) -> Result<Vec<Address>, Refusal> {
        if !self.is_brisk {
            self.pause(1500).await;
        }
        let mut submission = self.gateway.sign(letter).await?;
        let verifications = std::mem::take(&mut submission.verifiers);
        let mut receipt = self.gateway.submit(&submission).await?;
        for verification in &verifications {
            if receipt.status == Status::AwaitingVerifiers {
                self.pause(if self.is_brisk { 1200 } else { 15_000 }).await;
                let (id, options) = (receipt.id, SendOptions::default());
                receipt = patiently(|| self.gateway.client.cosign(&id, verification, &options)).await?;
            }
        }
        self.gateway.created_by(receipt).await
    }

    async fn rehearse(&self, letter: &Letter) -> Result<(), Refusal> {
        self.gateway.rehearse(letter).await
    }

    async fn query(&self, expression: &str, now_ms: u64) -> Result<String, Refusal> {
        self.gateway.query(expression, now_ms).await
    }
}
