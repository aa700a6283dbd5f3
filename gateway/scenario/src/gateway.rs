//! A real network, reached through a gateway that has a faucet.

use std::{
    error::Error as _,
    time::{Duration, Instant},
};

use fastset_client::{Client, Error};
use fastset_models::{NetworkInfo, QueryRequest, Receipt, SendOptions, SimulationRequest, Status};
use fastset_protocol::{Address, Fees, Message, SecretKey, Submission, Verification};
use tokio::time::sleep;

use crate::backend::{Backend, Letter, Refusal};

/// How long a message may take to settle.
const SETTLEMENT_WAIT: Duration = Duration::from_secs(30);
/// The longest that a scenario waits for the real clock to reach a message's time.
const MAX_CLOCK_WAIT: Duration = Duration::from_secs(600);
/// How often a request is sent to a gateway that asks for patience.
const MAX_ATTEMPTS: usize = 10;

pub(crate) struct Gateway {
    pub client: Client,
    pub network: NetworkInfo,
    /// When the gateway's clock read `network.time`.
    connected: Instant,
}

impl Gateway {
    pub async fn connect(client: Client) -> Result<Self, Refusal> {
        let network = patiently(|| client.network()).await?;
        if network.faucet.is_none() {
            return Err(Refusal::unanswered("the gateway has no faucet, so the scenario's people cannot be funded"));
        }
        Ok(Self { client, network, connected: Instant::now() })
    }

    pub fn now_ms(&self) -> u64 {
        self.network.time.saturating_add(self.connected.elapsed().as_millis() as u64)
    }

    pub async fn fund(&self, address: Address, amount: u128) -> Result<(), Refusal> {
        if amount > 0 {
            self.created_by(patiently(|| self.client.faucet(address, amount)).await?).await?;
        }
        Ok(())
    }

    /// Signs for the lane's next nonce, once the message's time is near enough for validators to accept it.
    pub async fn sign(&self, letter: &Letter) -> Result<Submission, Refusal> {
        let accepted_until = self.now_ms().saturating_add(self.network.time_window.ahead_ms / 2);
        match Duration::from_millis(letter.time.saturating_sub(accepted_until)) {
            Duration::ZERO => {}
            early if early <= MAX_CLOCK_WAIT => sleep(early).await,
            early => {
                let seconds = early.as_secs();
                let why = format!("this message would have to wait {seconds} s for a real clock: run it in memory");
                return Err(Refusal::unanswered(why));
            }
        }
        let nonce = patiently(|| self.client.account(&letter.lane)).await?.nonce;
        let claims = letter.claims.clone();
        let message = Message { network: self.network.id, account: letter.lane, nonce, time: letter.time, claims };
        let verifiers = letter.verifiers.iter().map(|key| Verification::sign(&message.id(), key)).collect();
        Ok(Submission { verifiers, ..message.sign(&letter.sender) })
    }

    pub async fn submit(&self, submission: &Submission) -> Result<Receipt, Refusal> {
        let options = SendOptions::default();
        patiently(|| self.client.submit(submission, &options)).await
    }

    /// Waits for a message to settle.
    pub async fn created_by(&self, mut receipt: Receipt) -> Result<Vec<Address>, Refusal> {
        let id = receipt.id;
        if matches!(receipt.status, Status::Pending | Status::Certified) {
            receipt = patiently(|| self.client.receipt(&id, SETTLEMENT_WAIT)).await?;
        }
        match (receipt.status, receipt.missing.first()) {
            (Status::Settled, _) => Ok(receipt.created.unwrap_or_default()),
            (Status::AwaitingVerifiers, Some(missing)) => Err(awaiting(missing)),
            (status, _) => Err(Refusal::unanswered(format!("message {id} has not settled: it is {}", status.as_str()))),
        }
    }
}

impl Backend for Gateway {
    fn start_ms(&self) -> u64 {
        self.network.time
    }

    fn fees(&self) -> Fees {
        self.network.fees
    }

    /// Each run has new keys, so that it finds nothing left by another.
    async fn enroll(&mut self, _name: &str, balance: u128) -> Result<SecretKey, Refusal> {
        let key = SecretKey::generate().map_err(|error| Refusal::unanswered(format!("cannot make a key: {error}")))?;
        self.fund(key.address(), balance).await?;
        Ok(key)
    }

    async fn settle(&mut self, letter: &Letter) -> Result<Vec<Address>, Refusal> {
        self.created_by(self.submit(&self.sign(letter).await?).await?).await
    }

    /// A simulation, as a real submission that lacks verifiers would linger in the gateway and gather later signatures.
    async fn rehearse(&self, letter: &Letter) -> Result<(), Refusal> {
        let mut request = SimulationRequest::new(letter.lane, &letter.claims);
        (request.time, request.verifiers) = (Some(letter.time), letter.signers());
        let simulation = patiently(|| self.client.simulate(&request)).await?;
        if simulation.signer != letter.sender.address() {
            return Err(Refusal::wrong_sender(letter.lane, simulation.signer));
        }
        simulation.missing.first().map_or(Ok(()), |missing| Err(awaiting(missing)))
    }

    async fn query(&self, expression: &str, _now_ms: u64) -> Result<String, Refusal> {
        let request = QueryRequest { expression: expression.to_owned(), bindings: Default::default() };
        Ok(patiently(|| self.client.query(&request)).await?.text)
    }
}

fn awaiting(missing: &fastset_models::Requirement) -> Refusal {
    Refusal::awaiting(&missing.signers, missing.quorum as usize, missing.signed as usize)
}

/// Asks again for as long as the gateway says when to.
pub(crate) async fn patiently<T, F: Future<Output = Result<T, Error>>>(request: impl Fn() -> F) -> Result<T, Refusal> {
    for _ in 1..MAX_ATTEMPTS {
        let answer = request().await;
        let Some(pause) = answer.as_ref().err().and_then(Error::retry_after) else { return Ok(answer?) };
        sleep(pause).await;
    }
    Ok(request().await?)
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let Some(problem) = error.problem() else {
            let causes = std::iter::successors(error.source(), |&cause| cause.source());
            return Self::unanswered(causes.last().map_or(error.to_string(), |cause| format!("{error}: {cause}")));
        };
        let position = problem.line.zip(problem.column).map(|(line, column)| (line as usize, column as usize));
        Self {
            position,
            hint: problem.hint.clone().unwrap_or_default(),
            ..Self::new(problem.code.as_str(), &problem.detail)
        }
    }
}
