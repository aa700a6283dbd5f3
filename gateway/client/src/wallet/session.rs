//! A wallet at work with one gateway, whose word on finality it never takes.

use std::time::Duration;

use fastset_models::{Receipt, SendOptions, Simulation, SimulationRequest, Status};
use fastset_protocol::{Address, Certificate, Digest, Kind, Message, Network, Policy, SecretKey, Verification};

use super::{
    Error, Wallet,
    delivery::{POLL_WAIT, unproved_rival},
};
use crate::{Client, http::wait_seconds};

/// A gateway, with the network that the wallet has it pinned to.
#[derive(Clone, Debug)]
pub struct Session {
    pub(super) wallet: Wallet,
    client: Client,
    network: Network,
    is_first_use: bool,
}

/// A message that awaits a verifier, with what it would do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Review {
    /// The message, whose hash is the id that was asked for.
    pub message: Message,
    /// Its effects by the gateway's word, with `missing` as it would be once this verifier has signed.
    pub simulation: Simulation,
    /// The verifiers who have signed.
    pub verifiers: Vec<Address>,
}

impl Wallet {
    /// Connects to a gateway. On first use it is pinned to the network that it serves, and from then on any other
    /// is refused. Call [`Wallet::pin`] beforehand to take no gateway's word at all.
    pub async fn connect(&self, client: Client) -> Result<Session, Error> {
        let gateway = client.url();
        let Some(network) = self.pinned(gateway)? else { return self.trust(client).await };
        let (pinned, found) = (network.id(), client.network().await?.id);
        if found != pinned {
            return Err(Error::OtherNetwork { gateway: gateway.to_owned(), pinned, found });
        }
        Ok(Session { wallet: self.clone(), client, network, is_first_use: false })
    }

    /// Connects to a gateway, and pins it to whatever network it serves now.
    pub async fn trust(&self, client: Client) -> Result<Session, Error> {
        let network = Network::new(client.genesis().await?);
        let network = network.map_err(|error| Error::NotBelieved(format!("its genesis is of no use: {error}")))?;
        self.pin(client.url(), &network)?;
        Ok(Session { wallet: self.clone(), client, network, is_first_use: true })
    }
}

impl Session {
    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Whether the network was pinned just now, on the gateway's word.
    pub fn is_first_use(&self) -> bool {
        self.is_first_use
    }

    /// Holds a receipt to its word. If it says that the message is final, it comes back with that message and its
    /// certificate, checked against the pinned genesis. Its effects remain the gateway's word. If it has the message
    /// and calls it superseded, another's certificate for that nonce is checked, or a checkpoint in its place.
    pub async fn confirm(&self, id: &Digest, mut receipt: Receipt) -> Result<Receipt, Error> {
        if receipt.id != *id || receipt.message.as_ref().is_some_and(|message| message.id() != *id) {
            return Err(Error::NotBelieved(format!("it gave another message's receipt for {id}")));
        }
        if let Some(message) = receipt.message.as_ref().filter(|_| receipt.status == Status::Superseded) {
            let nonce = message.nonce;
            let evidence = self.evidence_at(&message.account, nonce).await?.ok_or_else(|| unproved_rival(nonce))?;
            if evidence.winner_of(nonce).ok_or(Error::OutcomeUnknown { id: *id, nonce })? == *id {
                return Err(unproved_rival(nonce));
            }
        }
        if !self.is_possible(receipt.status) {
            return Err(Error::NotBelieved(format!("it says that {id} was skipped, and this network skips nothing")));
        }
        let certificate = match receipt.certificate.take() {
            _ if !matches!(receipt.status, Status::Certified | Status::Settled | Status::Skipped) => {
                return Ok(receipt);
            }
            Some(certificate) => Some(certificate),
            None => self.client.certificate(id, Duration::ZERO).await?,
        };
        let certificate = certificate.ok_or_else(|| Error::NotBelieved(format!("it has no certificate for {id}")))?;
        if self.check(&certificate)? != *id {
            return Err(Error::NotBelieved(format!("it gave another message's certificate for {id}")));
        }
        if !has_true_addresses(&receipt, &certificate.message) {
            return Err(Error::NotBelieved(format!("it names an account that {id} cannot have created")));
        }
        Ok(Receipt { message: Some(certificate.message.clone()), certificate: Some(certificate), ..receipt })
    }

    /// Fetches a message that awaits verifiers, and simulates it as if `verifier` had signed.
    pub async fn review(&self, id: &Digest, verifier: Address) -> Result<Review, Error> {
        let receipt = self.confirm(id, self.client.receipt(id, Duration::ZERO).await?).await?;
        if receipt.status != Status::AwaitingVerifiers {
            return Err(Error::NotAwaiting(receipt.into()));
        }
        if receipt.verifiers.contains(&verifier) || !receipt.missing.iter().any(|it| it.signers.contains(&verifier)) {
            return Err(Error::NotAsked { id: *id, verifier });
        }
        let message = receipt.message.filter(|message| message.network == self.network.id());
        let message =
            message.ok_or_else(|| Error::NotBelieved(format!("it shows no message of this network for {id}")))?;
        let simulation = self.simulate(&message, [&receipt.verifiers[..], &[verifier]].concat()).await?;
        Ok(Review { message, simulation, verifiers: receipt.verifiers })
    }

    /// Signs the reviewed message as a verifier, and waits for it to settle if no other signature is missing.
    pub async fn approve(&self, review: &Review, verifier: &SecretKey, wait: Duration) -> Result<Receipt, Error> {
        let id = review.message.id();
        let receipt = self.client.cosign(&id, &Verification::sign(&id, verifier), &waiting(wait)).await?;
        self.confirm(&id, Receipt { message: Some(review.message.clone()), ..receipt }).await
    }

    /// The receipt of a checked certificate. The message is final even if the gateway gives no receipt that fits.
    pub(super) async fn receipt_of(&self, certificate: Certificate) -> Receipt {
        let id = certificate.message.id();
        let fits = |told: &Receipt| {
            told.id == id
                && matches!(told.status, Status::Settled | Status::Skipped)
                && self.is_possible(told.status)
                && has_true_addresses(told, &certificate.message)
        };
        let receipt = self.client.receipt(&id, POLL_WAIT).await.ok().filter(fits);
        let receipt = receipt.unwrap_or_else(|| Receipt::new(id, Status::Certified));
        Receipt { message: Some(certificate.message.clone()), certificate: Some(certificate), ..receipt }
    }

    /// A sender who is told `skipped` pays again, so that is not believed where the policy rules it out.
    fn is_possible(&self, status: Status) -> bool {
        status != Status::Skipped || self.network.genesis().policy == Policy::Any
    }

    /// Simulates exactly this message. The wallet signs what it built itself, never what a gateway hands back.
    pub(super) async fn simulate(&self, message: &Message, verifiers: Vec<Address>) -> Result<Simulation, Error> {
        let mut request = SimulationRequest::new(message.account, &message.claims);
        (request.nonce, request.time, request.verifiers) = (Some(message.nonce), Some(message.time), verifiers);
        let simulation = self.client.simulate(&request).await?;
        if (&simulation.message, simulation.id) != (message, message.id()) {
            return Err(Error::NotBelieved("it simulated another message than it was given".into()));
        }
        Ok(simulation)
    }

    /// The checked certificate of a lane's nonce, if the gateway has one.
    pub(super) async fn certificate_at(&self, account: &Address, nonce: u64) -> Result<Option<Certificate>, Error> {
        let Some(certificate) = self.client.certificate_at(account, nonce, Duration::ZERO).await? else {
            return Ok(None);
        };
        self.check(&certificate)?;
        if (certificate.message.account, certificate.message.nonce) != (*account, nonce) {
            return Err(Error::NotBelieved(format!("it gave another certificate for nonce {nonce} of {account}")));
        }
        Ok(Some(certificate))
    }

    fn check(&self, certificate: &Certificate) -> Result<Digest, Error> {
        let checked = self.network.committee().check(certificate);
        checked.map_err(|error| Error::NotBelieved(format!("its certificate does not hold: {error}")))
    }
}

/// Whether each contract and instance that the receipt names has the address that follows from the message.
fn has_true_addresses(receipt: &Receipt, message: &Message) -> bool {
    receipt.created.iter().flatten().zip(0..).all(|(address, position)| {
        address.kind() == Kind::Template || *address == fastset_setl::created_address(message, position, address.kind())
    })
}

pub(super) fn waiting(wait: Duration) -> SendOptions {
    SendOptions { wait: Some(wait_seconds(wait)), ..SendOptions::default() }
}
