//! The index alone, at scale: its CPU time for each message, and the time of each kind of page.
//!
//!     cargo bench -p fastset-index -- [MESSAGES [ACCOUNTS [postgres://…]]]
//!
//! The log is made up on demand, so the cost of reading a real follower is not included. Each message is one transfer
//! between random accounts, but a fifth of them pay one busy account and another fifth come from a second.
//! One in a hundred also creates an instance. Messages arrive 3,000 to a commit, as they do at 15,000 a second.

use std::time::{Duration, Instant};

use fastset_index::{
    CreationFilter, Direction, Error, Filter, Follower, Index, Location, Log, MessageKind, PageRequest, Resolution,
    Token,
};
use fastset_protocol::{Address, Allocation, Digest, Genesis, Kind, Message, Network, SecretKey, Signature};
use fastset_setl::{Effect, Provenance};
use fastset_validator::{Entry, LogStart};
use tokio::sync::watch;

const COMMIT_MESSAGES: u64 = 3000;
const CONTRACT: Address = Address::new(Kind::Contract, [1; 32]);
const START_MS: u64 = 1_800_000_000_000;

#[derive(Clone)]
struct Synthetic {
    network: Network,
    accounts: u64,
    height: watch::Sender<u64>,
    template: Entry,
}

fn mix(number: u64) -> u64 {
    let number = (number ^ number >> 30).wrapping_add(1).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (number ^ number >> 27).wrapping_mul(0x94d0_49bb_1331_11eb)
}

/// Random-looking bytes that end with `number`.
fn bytes(number: u64) -> [u8; 32] {
    *[mix(number), 0, 0, number].map(u64::to_be_bytes).as_flattened().first_chunk().expect("there are 32")
}

fn account(number: u64) -> Address {
    Address::new(Kind::User, bytes(number))
}

impl Synthetic {
    fn new(accounts: u64) -> Self {
        let validators = (0..4).map(|seed| SecretKey::from_seed([seed; 32]).address());
        let genesis = Genesis::new(validators, vec![Allocation { address: account(1), amount: 1 << 60 }]);
        let network = Network::new(genesis).expect("the genesis is valid");
        let message = Message { network: network.id(), account: account(0), nonce: 0, time: 0, claims: " ".repeat(80) };
        Self { network, accounts, height: watch::Sender::new(0), template: Entry::new(0, message, Signature([0; 64])) }
    }

    fn make(&self, position: u64) -> Entry {
        let random = |salt: u64| account(2 + (mix(position * 2 + salt) >> 20) % self.accounts);
        let from = if position % 5 == 1 { account(1) } else { random(0) };
        let to = if position.is_multiple_of(5) { account(0) } else { random(1) };
        let mut entry = self.template.clone();
        (entry.position, entry.id, entry.voters) = (position, Digest(bytes(position)), 0b0111);
        (entry.message.account, entry.effects) = (from, vec![Effect::Transfer { from, to, amount: 1 }]);
        if position % 100 == 1 {
            let (address, of) = (Address::new(Kind::Instance, bytes(position)), Some(CONTRACT));
            entry.effects.push(Effect::Created { address, owner: from, of, name: None, proved: true, parallel: false });
        }
        entry.settled_at_ms = START_MS + position / 15;
        entry.received_at_ms = Some(entry.settled_at_ms - 3);
        entry
    }
}

impl Follower for Synthetic {
    fn network(&self) -> &Network {
        &self.network
    }

    fn height(&self) -> watch::Receiver<u64> {
        self.height.subscribe()
    }

    fn snapshot(&self) -> Box<dyn Log> {
        Box::new(self.clone())
    }

    fn keep_log_from(&self, _: u64) {}
}

/// The log is whole, so the index never asks about the state.
impl Log for Synthetic {
    fn height(&self) -> Result<u64, Error> {
        Ok(*self.height.borrow())
    }

    fn start(&self) -> Result<LogStart, Error> {
        Ok(LogStart::default())
    }

    fn checksum(&self, position: u64) -> Result<Digest, Error> {
        Ok(Digest::of(&position.to_be_bytes()))
    }

    fn entry(&self, position: u64) -> Result<Option<Entry>, Error> {
        Ok(Some(self.make(position)))
    }

    fn entries(&self, from: u64, limit: usize) -> Result<Vec<Entry>, Error> {
        Ok((from..).take(limit).map(|position| self.make(position)).collect())
    }

    fn position_of(&self, id: &Digest) -> Result<Option<u64>, Error> {
        Ok(id.0.last_chunk().copied().map(u64::from_be_bytes))
    }

    fn balance(&self, _: &Address) -> Result<u128, Error> {
        Ok(1 << 40)
    }

    fn token(&self, _: &Address) -> Result<Option<Token>, Error> {
        Ok(None)
    }

    fn nonce(&self, _: &Address) -> Result<u64, Error> {
        Ok(0)
    }

    fn accounts(&self, _: Option<&Address>, _: usize) -> Result<Vec<Address>, Error> {
        Ok(Vec::new())
    }

    fn holders(&self, _: &Address, _: Option<&Address>, _: usize) -> Result<Vec<Address>, Error> {
        Ok(Vec::new())
    }

    fn next_with_code(&self, _: Option<&Address>) -> Result<Option<Address>, Error> {
        Ok(None)
    }

    fn provenance(&self, _: &Address) -> Result<Option<Provenance>, Error> {
        Ok(None)
    }
}

/// The process's user and system time, which Linux counts in hundredths of a second.
fn cpu_time() -> Duration {
    let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let ticks = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
    Duration::from_millis(10 * ticks.filter_map(|ticks| ticks.parse::<u64>().ok()).sum::<u64>())
}

async fn write(index: &Index, follower: &Synthetic, messages: u64) -> Result<(), Error> {
    println!("{:>10} {:>16} {:>16} {:>18}", "messages", "CPU µs each", "wall µs each", "slowest commit ms");
    let mut height = 0;
    for tenth in 1..=10 {
        let (first, cpu, started, mut slowest) = (height, cpu_time(), Instant::now(), Duration::ZERO);
        while height < messages * tenth / 10 {
            height = (height + COMMIT_MESSAGES).min(messages * tenth / 10);
            let commit = Instant::now();
            follower.height.send_replace(height);
            while index.sync().await.map(drop) == Err(Error::Behind) {}
            slowest = slowest.max(commit.elapsed());
        }
        let each = |time: Duration| time.as_secs_f64() * 1e6 / (height - first) as f64;
        println!(
            "{height:>10} {:>16.1} {:>16.1} {:>18}",
            each(cpu_time() - cpu),
            each(started.elapsed()),
            slowest.as_millis()
        );
    }
    index.sync().await.map(drop)
}

async fn time<T>(name: &str, read: impl AsyncFn() -> Result<T, Error>) -> Result<(), Error> {
    let mut times = Vec::new();
    for _ in 0..21 {
        let started = Instant::now();
        read().await?;
        times.push(started.elapsed());
    }
    times.sort();
    println!("{name:<44} {:>7.2} ms", times[10].as_secs_f64() * 1e3);
    Ok(())
}

async fn read(index: &Index, messages: u64) -> Result<(), Error> {
    let (busy, page) = (Filter::account(account(0)), PageRequest::first(50));
    let early_ms = START_MS + messages / 150;
    println!("\nmedian time of a page of 50");
    for (name, filter) in [
        ("all messages", Filter::default()),
        ("a quiet account", Filter::account(account(7))),
        ("a busy account", busy),
        ("a busy account, long ago", Filter { since_ms: Some(START_MS), until_ms: Some(early_ms), ..busy }),
        ("a busy account's side that is empty", Filter { direction: Some(Direction::Sent), ..busy }),
        ("a busy account and a quiet one", Filter { counterparty: Some(account(7)), ..busy }),
        ("two busy accounts that never met", Filter { counterparty: Some(account(1)), ..busy }),
        ("a kind that never occurs", Filter { kind: Some(MessageKind::Claim), ..Filter::default() }),
    ] {
        time(name, async || index.messages(&filter, page).await).await?;
    }
    time("a busy account's transfers", async || index.transfers(&busy, page).await).await?;
    time("a busy account's balances", async || index.balances(&account(0), 200).await).await?;
    time("a busy account's summary", async || index.summary(&account(0)).await).await?;
    time("a busy account's feed, from the start", async || index.after(0, Some(&account(0)), 50).await).await?;
    time("users", async || index.accounts(Some(Kind::User), page).await).await?;
    time("accounts of a rare kind", async || index.accounts(Some(Kind::Contract), page).await).await?;
    let (instances, other) = (CreationFilter::new(Kind::Instance), Address::new(Kind::Contract, [2; 32]));
    for (name, filter) in [
        ("instances", instances),
        ("instances of an unused contract", CreationFilter { of: Some(other), ..instances }),
        ("instances of a quiet owner", CreationFilter { owner: Some(account(7)), ..instances }),
        (
            "a busy owner's, of an unused contract",
            CreationFilter { owner: Some(account(1)), of: Some(other), ..instances },
        ),
        ("tokens", CreationFilter { tokens_only: true, ..CreationFilter::new(Kind::Contract) }),
    ] {
        time(name, async || index.creations(&filter, page).await).await?;
    }
    time("the count of instances", async || index.count_creations(&instances).await).await?;
    time("a search by name", async || index.search("gold", 50).await).await?;
    time("totals", async || index.totals().await).await?;
    time("activity", async || index.activity(Resolution::Second, 300, START_MS + messages / 15).await).await
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1).filter(|argument| !argument.starts_with("--"));
    let messages = arguments.next().map_or(Ok(2_000_000), |text| text.parse())?;
    let accounts = arguments.next().map_or(Ok(1_000_000), |text| text.parse())?;
    let folder = tempfile::tempdir()?;
    let location = match arguments.next() {
        Some(url) => Location::Postgres { url, folder: folder.path().into() },
        None => Location::Folder(folder.path().into()),
    };
    let follower = Synthetic::new(accounts);
    let index = Index::start(&location, follower.clone()).await?;
    write(&index, &follower, messages).await?;
    read(&index, messages).await?;
    index.shutdown().await;
    if let Ok(file) = folder.path().join("index.sqlite").metadata() {
        println!("\nbytes on disk for each message: {}", file.len() / messages);
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .filter_map(|line| line.strip_prefix("VmHWM:"))
        .for_each(|peak| println!("peak memory: {}", peak.trim()));
    Ok(())
}
