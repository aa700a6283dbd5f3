//! One call for each route.

use std::time::Duration;

use fastset_models::*;
use fastset_protocol::{Address, Certificate, Checkpoint, Close, Digest, Genesis, Proof, Submission, Verification};
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};

use crate::{Client, Error, List, http::Path};

/// How long a gateway waits for settlement when the request does not say.
const DEFAULT_WAIT_SECONDS: u32 = 5;
/// Whoever asks for money spends it next, and asking again would pay twice.
const FAUCET_WAIT_SECONDS: u32 = 30;

/// The network.
impl Client {
    /// Succeeds once messages can settle.
    pub async fn health(&self) -> Result<Health, Error> {
        self.get(&[&"health"]).await
    }

    pub async fn network(&self) -> Result<NetworkInfo, Error> {
        self.get(&[&"v1", &"network"]).await
    }

    pub async fn genesis(&self) -> Result<Genesis, Error> {
        self.get(&[&"v1", &"genesis"]).await
    }

    /// From when the gateway's history starts, and how far it has got in joining. A gateway of release 0.1.0 does not
    /// say, and has all of it.
    pub async fn history(&self) -> Result<Option<HistoryInfo>, Error> {
        found(self.get(&[&"v1", &"history"]).await)
    }

    pub fn validators(&self) -> List<ValidatorHealth> {
        List::new(self, &[&"v1", &"validators"], &Paging::default())
    }

    /// Asks a development network for money, and waits up to 30 s for it to arrive.
    pub async fn faucet(&self, address: Address, amount: u128) -> Result<Receipt, Error> {
        let options = SendOptions { wait: Some(FAUCET_WAIT_SECONDS), ..SendOptions::default() };
        self.send(&[&"v1", &"faucet"], &FaucetRequest { address, amount }, &options).await
    }
}

/// Checkpoints.
impl Client {
    /// The latest checkpoint, unchecked, unless there is none yet.
    pub async fn checkpoint(&self) -> Result<Option<Checkpoint>, Error> {
        found(self.get(&[&"v1", &"checkpoints", &"latest"]).await)
    }

    /// An account's proof in the latest checkpoint, unless there is none yet. [`Proof::check_account`] checks it.
    pub async fn account_proof(&self, address: &Address) -> Result<Option<Proof>, Error> {
        found(self.get(&[&"v1", &"accounts", address, &"proof"]).await)
    }
}

/// Sending.
impl Client {
    /// What a block would do, or the refusal that it would get.
    pub async fn simulate(&self, request: &SimulationRequest) -> Result<Simulation, Error> {
        self.post(&[&"v1", &"simulations"], request).await
    }

    /// Sends a message. After a failure send the same one again: another for its nonce can lock the account.
    pub async fn submit(&self, submission: &Submission, options: &SendOptions) -> Result<Receipt, Error> {
        self.send(&[&"v1", &"messages"], submission, options).await
    }

    /// Sends several messages, and gives a result for each, in order.
    pub async fn submit_batch(&self, batch: &Batch, options: &SendOptions) -> Result<BatchResults, Error> {
        self.send(&[&"v1", &"batches"], batch, options).await
    }

    /// Adds a verifier's signature to a message that awaits it.
    pub async fn cosign(&self, id: &Digest, signed: &Verification, options: &SendOptions) -> Result<Receipt, Error> {
        self.send(&[&"v1", &"messages", id, &"verifications"], signed, options).await
    }

    async fn send<T: DeserializeOwned>(
        &self,
        path: Path<'_>,
        body: &impl Serialize,
        options: &SendOptions,
    ) -> Result<T, Error> {
        let request = self.request(Method::POST, path).query(options).json(body);
        self.call(request, options.wait.unwrap_or(DEFAULT_WAIT_SECONDS)).await
    }
}

/// Messages. A `wait` is rounded up to seconds, and cut to a minute.
impl Client {
    /// A message's state, as soon as it is final or `wait` has passed.
    pub async fn receipt(&self, id: &Digest, wait: Duration) -> Result<Receipt, Error> {
        self.poll(&[&"v1", &"messages", id], wait).await
    }

    /// A message's certificate, unchecked, unless it has none within `wait`.
    pub async fn certificate(&self, id: &Digest, wait: Duration) -> Result<Option<Certificate>, Error> {
        found(self.poll(&[&"v1", &"messages", id, &"certificate"], wait).await)
    }

    /// Settled messages, newest first.
    pub fn messages(&self, filter: &MessageFilter) -> List<Receipt> {
        List::new(self, &[&"v1", &"messages"], filter)
    }

    /// Messages that await verifiers.
    pub fn awaiting(&self, filter: &AwaitingFilter) -> List<Receipt> {
        List::new(self, &[&"v1", &"awaiting"], filter)
    }

    /// Messages in flight.
    pub fn pending(&self, filter: &PendingFilter) -> List<Receipt> {
        List::new(self, &[&"v1", &"pending"], filter)
    }

    pub fn transfers(&self, filter: &TransferFilter) -> List<Transfer> {
        List::new(self, &[&"v1", &"transfers"], filter)
    }

    pub fn claims(&self, filter: &ClaimFilter) -> List<Claim> {
        List::new(self, &[&"v1", &"claims"], filter)
    }
}

/// Accounts.
impl Client {
    pub async fn account(&self, address: &Address) -> Result<Account, Error> {
        self.get(&[&"v1", &"accounts", address]).await
    }

    pub fn accounts(&self, filter: &AccountFilter) -> List<Account> {
        List::new(self, &[&"v1", &"accounts"], filter)
    }

    /// The certificates of a run of a lane's nonces, unchecked, oldest first.
    pub fn certificates(&self, account: &Address, nonces: &Range) -> List<Certificate> {
        List::new(self, &[&"v1", &"accounts", account, &"certificates"], nonces)
    }

    /// The certificate of one nonce of a lane, unchecked, unless it has none within `wait`.
    pub async fn certificate_at(
        &self,
        account: &Address,
        nonce: u64,
        wait: Duration,
    ) -> Result<Option<Certificate>, Error> {
        found(self.poll(&[&"v1", &"accounts", account, &"certificates", &nonce], wait).await)
    }

    /// An account's balances in token contracts.
    pub fn holdings(&self, account: &Address, paging: &Paging) -> List<Holding> {
        List::new(self, &[&"v1", &"accounts", account, &"holdings"], paging)
    }

    /// The entries of a field of a contract or an instance.
    pub fn field(&self, account: &Address, name: &str, filter: &FieldFilter) -> List<FieldEntry> {
        List::new(self, &[&"v1", &"accounts", account, &"fields", &name], filter)
    }
}

/// Contracts.
impl Client {
    pub fn templates(&self, paging: &Paging) -> List<Account> {
        List::new(self, &[&"v1", &"templates"], paging)
    }

    pub fn contracts(&self, filter: &CreatedFilter) -> List<Account> {
        List::new(self, &[&"v1", &"contracts"], filter)
    }

    pub fn instances(&self, filter: &CreatedFilter) -> List<Account> {
        List::new(self, &[&"v1", &"instances"], filter)
    }

    pub async fn template(&self, address: &Address) -> Result<Template, Error> {
        self.get(&[&"v1", &"templates", address]).await
    }

    pub async fn contract(&self, address: &Address) -> Result<Contract, Error> {
        self.get(&[&"v1", &"contracts", address]).await
    }

    pub async fn instance(&self, address: &Address) -> Result<Instance, Error> {
        self.get(&[&"v1", &"instances", address]).await
    }

    /// Evaluates a SETL expression on the settled state.
    pub async fn query(&self, request: &QueryRequest) -> Result<QueryResult, Error> {
        self.post(&[&"v1", &"queries"], request).await
    }

    /// Runs the independence checker on a template.
    pub async fn check(&self, source: &str) -> Result<CheckReport, Error> {
        self.post(&[&"v1", &"checks"], &CheckRequest { source: source.to_owned() }).await
    }
}

/// Making certificates without the gateway's proxy, and recovery.
impl Client {
    /// Asks validators to vote for a message.
    pub async fn request_votes(&self, submission: &Submission, options: &VoteOptions) -> Result<Votes, Error> {
        self.call(self.request(Method::POST, &[&"v1", &"votes"]).query(options).json(submission), 0).await
    }

    /// The votes that the gateway holds for a message.
    pub async fn votes(&self, id: &Digest) -> Result<Votes, Error> {
        self.get(&[&"v1", &"messages", id, &"votes"]).await
    }

    /// Settles a certificate that was made elsewhere.
    pub async fn post_certificate(&self, certificate: &Certificate, options: &SendOptions) -> Result<Receipt, Error> {
        self.send(&[&"v1", &"certificates"], certificate, options).await
    }

    /// What one validator says it holds for a lane.
    pub async fn validator_lane(&self, validator: &Address, account: &Address) -> Result<ValidatorLane, Error> {
        self.get(&[&"v1", &"validators", validator, &"accounts", account]).await
    }

    /// A run of one validator's log, oldest first.
    pub fn validator_log(&self, validator: &Address, positions: &Range) -> List<Certificate> {
        List::new(self, &[&"v1", &"validators", validator, &"log"], positions)
    }

    /// What stands at a lane's next nonce.
    pub async fn lane(&self, account: &Address) -> Result<LaneStatus, Error> {
        self.get(&[&"v1", &"accounts", account, &"lane"]).await
    }

    /// Closes a round of a locked lane, and gives the validators' reports, unchecked.
    pub async fn close(&self, close: &Close) -> Result<Recovery, Error> {
        self.post(&[&"v1", &"recoveries"], close).await
    }
}

pub(crate) fn found<T>(answer: Result<T, Error>) -> Result<Option<T>, Error> {
    match answer {
        Err(error) if error.code() == Some(Code::NotFound) => Ok(None),
        other => other.map(Some),
    }
}
