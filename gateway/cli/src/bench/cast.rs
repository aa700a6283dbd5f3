//! The accounts that send, what they should hold, and the check that they do.

use std::{
    fmt::Write,
    sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, ensure};
use fastset_client::Client;
use fastset_models::{Code, QueryRequest, SendOptions, Status};
use fastset_protocol::{Address, Digest, Message, Network, SecretKey, Submission};
use fastset_validator::worker::now_ms;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Args;
use crate::output::progress_bar;

/// What each account starts with. Every transfer is of 1.
const FUNDS: i64 = 1 << 40;
const FUNDED_PER_MESSAGE: usize = 250;
/// Funding messages come from this many accounts at once.
const TREASURERS: usize = 8;
/// With more accounts than this, an even sample of the balances is checked.
const CHECKED_BALANCES: usize = 20_000;
const CHECKED_CERTIFICATES: usize = 200;
const BALANCES_PER_QUERY: usize = 100;

const TOKEN: &str = "T = template(BENCH[SUPPLY]:
    balance : Address -> Int;
    constructor { balance[contract.owner] := SUPPLY; }
    instance send(to : Address, amount : Int) {
        amount > 0; balance[instance.owner] >= amount; balance[instance.owner] -= amount; balance[to] += amount;
    }
)";

struct Member {
    key: SecretKey,
    nonce: AtomicU64,
    balance: AtomicI64,
}

pub struct Cast {
    network: Digest,
    members: Vec<Member>,
    token: Option<Address>,
    transfers: u32,
    is_hot: bool,
}

fn sign(network: Digest, key: &SecretKey, nonce: u64, claims: String) -> Submission {
    Message { network, account: key.address(), nonce, time: now_ms(), claims }.sign(key)
}

async fn settle(client: &Client, submission: Submission) -> anyhow::Result<Vec<Address>> {
    let options = SendOptions { wait: Some(30), certificates: Some(false) };
    let receipt = client.submit(&submission, &options).await.context("cannot fund the accounts")?;
    ensure!(receipt.status == Status::Settled, "a funding message is {}", receipt.status.as_str());
    Ok(receipt.created.unwrap_or_default())
}

impl Cast {
    /// Makes new accounts and pays each. None of this is timed.
    pub async fn fund(client: &Client, network: Digest, args: &Args) -> anyhow::Result<Self> {
        let (salt, count) = (SecretKey::generate()?.address(), args.accounts as usize);
        let key = move |index: usize| SecretKey::from_seed(Digest::of_parts(&[salt.body(), &index.to_le_bytes()]).0);
        let member = move |index| Member { key: key(index), nonce: 0.into(), balance: FUNDS.into() };
        let members = tokio::task::spawn_blocking(move || (0..count).map(member).collect()).await?;
        let mut cast = Self { network, members, token: None, transfers: args.transfers, is_hot: args.hot };

        let (mint, share) = (key(count), count.div_ceil(TREASURERS));
        let (treasurers, each): (Vec<_>, _) =
            ((1..=TREASURERS).map(|index| key(count + index)).collect(), share as u128 * FUNDS as u128);
        let supply = each * TREASURERS as u128;
        let first = if args.token { format!("{TOKEN}; contract(T[{supply}])") } else { "true".into() };
        let funding = client.faucet(mint.address(), supply).await?.status;
        ensure!(funding == Status::Settled, "the faucet's message is {}", funding.as_str());
        cast.token = settle(client, sign(network, &mint, 0, first)).await?.pop();
        settle(client, sign(network, &mint, 1, cast.claims(treasurers.iter().map(SecretKey::address), each))).await?;

        let bar = progress_bar("funding", count as u64);
        let (this, bar_in_use) = (&cast, &bar);
        let fund = treasurers.iter().zip(cast.members.chunks(share)).map(|(treasurer, members)| async move {
            for (nonce, members) in (0..).zip(members.chunks(FUNDED_PER_MESSAGE)) {
                let claims = this.claims(members.iter().map(|member| member.key.address()), FUNDS as u128);
                settle(client, sign(network, treasurer, nonce, claims)).await?;
                bar_in_use.inc(members.len() as u64);
            }
            anyhow::Ok(())
        });
        futures_util::future::try_join_all(fund).await?;
        bar.finish_and_clear();
        Ok(cast)
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    fn claims(&self, recipients: impl Iterator<Item = Address>, amount: u128) -> String {
        let mut claims = String::with_capacity(160);
        for recipient in recipients {
            let separator = if claims.is_empty() { "" } else { "; " };
            let _ = match self.token {
                Some(token) => write!(claims, "{separator}{token}.send({recipient}, {amount})"),
                None => write!(claims, "{separator}transfer({recipient}, {amount})"),
            };
        }
        claims
    }

    /// Signs an account's next message, and books it as paid. Recipients are spread evenly, with no pattern.
    pub fn next_message(&self, sender: usize) -> Submission {
        let member = &self.members[sender];
        let nonce = member.nonce.fetch_add(1, Relaxed);
        let recipient = |transfer: u32| {
            let hash = Digest::of_parts(&[member.key.address().body(), &nonce.to_le_bytes(), &transfer.to_le_bytes()]);
            let chosen = u64::from_le_bytes(hash.0.as_chunks().0[0]) % self.count() as u64;
            let recipient = &self.members[if self.is_hot { 0 } else { chosen as usize }];
            member.balance.fetch_sub(1, Relaxed);
            recipient.balance.fetch_add(1, Relaxed);
            recipient.key.address()
        };
        sign(self.network, &member.key, nonce, self.claims((0..self.transfers).map(recipient), 1))
    }

    fn sample(&self, size: usize) -> impl Iterator<Item = &Member> {
        self.members.iter().step_by(self.count().div_ceil(size))
    }

    /// Compares balances with the books, and says how many it looked at.
    pub async fn check_sample_of_balances(&self, client: &Client) -> anyhow::Result<usize> {
        let sample: Vec<_> = self.sample(CHECKED_BALANCES).collect();
        let checks = sample.chunks(BALANCES_PER_QUERY).map(|members| self.check_balances(client, members));
        stream::iter(checks).buffer_unordered(2).try_collect::<()>().await?;
        Ok(sample.len())
    }

    /// Checks certificates offline, and says how many it looked at. Where the network `prunes`, some may be gone.
    pub async fn check_sample_of_certificates(&self, client: &Client, prunes: bool) -> anyhow::Result<usize> {
        let (network, mut certificates) = (Network::new(client.genesis().await?)?, 0);
        for member in self.sample(CHECKED_CERTIFICATES) {
            let (account, Some(nonce)) = (member.key.address(), member.nonce.load(Relaxed).checked_sub(1)) else {
                continue;
            };
            let certificate = match client.certificate_at(&account, nonce, Duration::ZERO).await {
                Err(error) if prunes && error.code() == Some(Code::Pruned) => continue,
                answer => answer?,
            };
            let certificate = certificate.with_context(|| format!("{account} has no certificate for nonce {nonce}"))?;
            network.committee().check(&certificate)?;
            ensure!(
                (certificate.message.account, certificate.message.nonce) == (account, nonce),
                "a certificate is another's"
            );
            certificates += 1;
        }
        Ok(certificates)
    }

    async fn check_balances(&self, client: &Client, members: &[&Member]) -> anyhow::Result<()> {
        let read = |member: &&Member| match self.token {
            Some(token) => format!("{token}.balance[{}]", member.key.address()),
            None => format!("balanceOf({})", member.key.address()),
        };
        let expression = format!("[{}]", members.iter().map(read).collect::<Vec<_>>().join(", "));
        let found = client.query(&QueryRequest { expression, bindings: Default::default() }).await?;
        let found: Vec<String> = serde_json::from_value(serde_json::to_value(found.value)?)?;
        ensure!(found.len() == members.len(), "a query has lost entries");
        for (member, found) in members.iter().zip(found) {
            let (account, expected) = (member.key.address(), member.balance.load(Relaxed));
            ensure!(found == expected.to_string(), "{account} holds {found}, and should hold {expected}");
        }
        Ok(())
    }
}
