//! A gateway's process, with a client for it.

use std::{path::Path, time::SystemTime};

use fastset_client::Client;
use fastset_models::{Receipt, SendOptions, Status};
use fastset_protocol::{Address, Digest, Message, Network, SecretKey, Submission};

use crate::{PATIENCE, Process, free_ports, text};

pub struct Gateway {
    pub process: Process,
    pub url: String,
    pub client: Client,
    pub network: Network,
}

impl Gateway {
    /// Runs `fastset dev` in a data folder, and waits until it is ready.
    pub async fn dev(data: &Path, flags: &[&str]) -> Self {
        Self::start(&[], &[&["dev", "--data", text(data)], flags].concat()).await
    }

    /// Runs `fastset dev` or `fastset gateway` on a free port, and waits until it is ready.
    pub async fn start(wrapper: &[&str], arguments: &[&str]) -> Self {
        let listen = format!("127.0.0.1:{}", free_ports(1));
        let process = Process::start_through(wrapper, &[arguments, &["--listen", &listen]].concat());
        Self::attach(process, Client::new(&format!("http://{listen}")).expect("the URL is good")).await
    }

    /// Waits until a gateway that was started in some other way is ready.
    pub async fn attach(mut process: Process, client: Client) -> Self {
        process.until("the gateway is ready", async || client.health().await.is_ok()).await;
        let network =
            Network::new(client.genesis().await.expect("it serves its genesis")).expect("the genesis is good");
        Self { process, url: client.url().trim_end_matches('/').to_owned(), client, network }
    }

    /// Kills the gateway if it still runs, starts it again, and waits until it is ready.
    pub async fn restart(&mut self) {
        self.process.restart();
        self.process.until("the gateway is ready again", async || self.client.health().await.is_ok()).await;
    }

    /// A new key that the faucet has paid.
    pub async fn user(&self, funds: u128) -> SecretKey {
        let key = SecretKey::generate().expect("the system gives random numbers");
        self.settled(&self.client.faucet(key.address(), funds).await.expect("the faucet pays").id).await;
        key
    }

    pub async fn balance(&self, account: Address) -> u128 {
        self.client.account(&account).await.expect("the account can be read").balance
    }

    /// Signs claims for the sender's next nonce.
    pub async fn sign(&self, sender: &SecretKey, claims: &str) -> Submission {
        let nonce = self.client.account(&sender.address()).await.expect("the account can be read").nonce;
        sign(self.network.id(), sender, nonce, claims)
    }

    /// Sends claims that must settle.
    pub async fn settle(&self, sender: &SecretKey, claims: &str) -> Receipt {
        let sent = self.client.submit(&self.sign(sender, claims).await, &SendOptions::default()).await;
        self.settled(&sent.expect("the message is accepted").id).await
    }

    /// Waits for a message to settle, and checks its certificate.
    pub async fn settled(&self, id: &Digest) -> Receipt {
        let receipt = self.client.receipt(id, PATIENCE).await.expect("the gateway knows the message");
        assert_eq!(receipt.status, Status::Settled, "{receipt:#?}");
        let certificate = receipt.certificate.as_ref().expect("a settled message has a certificate");
        assert_eq!(self.network.committee().check(certificate), Ok(*id));
        receipt
    }
}

pub(crate) fn sign(network: Digest, sender: &SecretKey, nonce: u64, claims: &str) -> Submission {
    let time = SystemTime::UNIX_EPOCH.elapsed().expect("the clock is past 1970").as_millis() as u64;
    Message { network, account: sender.address(), nonce, time, claims: claims.to_owned() }.sign(sender)
}
