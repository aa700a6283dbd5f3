//! `fastset genesis`: independent operators assemble a genesis without sharing any secret.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, bail, ensure};
use fastset_protocol::{Address, Allocation, Fees, Genesis, Network, Policy, decimal, text::visible};

use crate::files::{self, Readers};

const MAX_BALANCES_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The file to create; with --show, the file to read
    #[arg(value_name = "FILE", default_value = "genesis.json")]
    file: PathBuf,
    /// Check an existing file and print its network id and rules, for operators to compare
    #[arg(long, conflicts_with_all = ["validators", "balances", "balances_file", "Rules"])]
    show: bool,
    /// A validator's address; give one for each, in the order that they will keep
    #[arg(long = "validator", value_name = "ADDRESS", value_delimiter = ',', required_unless_present = "show")]
    validators: Vec<Address>,
    /// An opening balance; the sum of them all is the supply, for ever
    #[arg(long = "balance", value_name = "ADDRESS=AMOUNT", value_parser = allocation)]
    balances: Vec<Allocation>,
    /// A file of opening balances, with an address and an amount on each line
    #[arg(long, value_name = "FILE")]
    balances_file: Option<PathBuf>,
    #[command(flatten)]
    rules: Rules,
}

/// The rules that `init` can set too.
#[derive(clap::Args)]
pub struct Rules {
    /// The network's name, which is part of its id
    #[arg(long)]
    name: Option<String>,
    /// How many validators may be Byzantine [default: the most that the committee allows]
    #[arg(long, value_name = "F")]
    faults: Option<usize>,
    /// The account that is paid the fees
    #[arg(long, value_name = "ADDRESS")]
    fee_recipient: Option<Address>,
    /// The fee for each message [default: 1000]
    #[arg(long, value_name = "AMOUNT")]
    base_fee: Option<u128>,
    /// The fee for each byte of a message's claims [default: 10]
    #[arg(long, value_name = "AMOUNT")]
    byte_fee: Option<u128>,
    /// The fee for each template, contract or instance created [default: 10000]
    #[arg(long, value_name = "AMOUNT")]
    account_fee: Option<u128>,
    /// Admit contracts that the checker cannot prove independent; such code can split the validators
    #[arg(long)]
    allow_unproved: bool,
}

impl Rules {
    /// The fees of a real network, unless flags say otherwise.
    pub const FEES: Fees = Fees { base: 1_000, per_byte: 10, per_account: 10_000, recipient: Address::ZERO };

    /// Puts the flags that were given in place of what the genesis has.
    pub fn apply(&self, genesis: &mut Genesis) {
        if let Some(name) = &self.name {
            genesis.name.clone_from(name);
        }
        genesis.faults = self.faults.unwrap_or(genesis.faults);
        let fees = &mut genesis.fees;
        fees.base = self.base_fee.unwrap_or(fees.base);
        fees.per_byte = self.byte_fee.unwrap_or(fees.per_byte);
        fees.per_account = self.account_fee.unwrap_or(fees.per_account);
        fees.recipient = self.fee_recipient.unwrap_or(fees.recipient);
        if self.allow_unproved {
            genesis.policy = Policy::Any;
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    if args.show {
        describe(&files::read_genesis(&args.file)?);
        return Ok(ExitCode::SUCCESS);
    }
    let mut balances = args.balances;
    if let Some(path) = &args.balances_file {
        balances.extend(read_balances(path)?);
    }
    let mut genesis = Genesis::new(args.validators, balances);
    genesis.fees = Rules::FEES;
    args.rules.apply(&mut genesis);
    let network = Network::new(genesis).context("these arguments make no genesis")?;
    ensure!(network.supply() > 0, "nobody would hold any money, and none can be made later: give a --balance");
    let fees = network.genesis().fees;
    ensure!(
        fees == Fees::NONE || fees.recipient != Address::ZERO,
        "the fees would be lost: give a --fee-recipient, or set all three fees to 0"
    );
    write(&args.file, &network)?;
    say!("Wrote {}. Each operator should check it with `fastset genesis --show`.\n", args.file.display());
    describe(&network);
    Ok(ExitCode::SUCCESS)
}

/// Creates a genesis file.
pub fn write(path: &Path, network: &Network) -> anyhow::Result<()> {
    files::create(path, &(serde_json::to_string_pretty(network.genesis())? + "\n"), Readers::Anyone)
}

pub fn describe(network: &Network) {
    let (genesis, committee) = (network.genesis(), network.committee());
    let (size, faults) = (committee.size(), committee.faults());
    let Fees { base, per_byte, per_account, recipient } = genesis.fees;
    say!("Network     {}", network.id());
    if !genesis.name.is_empty() {
        say!("Name        {}", visible(&genesis.name).replace('\n', " "));
    }
    say!("Committee   n = {size}, f = {faults}, quorum {}", committee.quorum());
    committee.validators().iter().enumerate().for_each(|(index, address)| say!("  {index:<9} {address}"));
    say!("Policy      {}", genesis.policy.as_str());
    say!("Supply      {} (accounts funded: {})", network.supply(), genesis.balances.len());
    if genesis.fees == Fees::NONE {
        say!("Fees        none");
    } else {
        say!("Fees        {base} + {per_byte} a byte + {per_account} an account created, to {recipient}");
    }
    if faults == 0 {
        say!("\nWith f = 0, one validator that stops halts the network. Four tolerate one fault; six are advised.");
    } else if size <= 5 * faults {
        let needed = 5 * faults + 1;
        say!(
            "\nAn account that signs two messages for a nonce can be locked for good. {needed} validators prevent that."
        );
    }
}

/// Reads an address and an amount, with any of the usual separators between them.
fn allocation(text: &str) -> anyhow::Result<Allocation> {
    let is_separator = |character: char| character.is_whitespace() || "=,;\"".contains(character);
    let cells: Vec<_> = text.split(is_separator).filter(|cell| !cell.is_empty()).collect();
    let [address, amount] = cells[..] else {
        bail!("expected an address, then a whole amount with no separators in it")
    };
    let amount = decimal::parse(amount).with_context(|| format!("{amount:?} is not an amount"))?;
    Ok(Allocation { address: address.parse()?, amount })
}

/// Blank lines, `#` comments and a first line of column names are passed over.
fn read_balances(path: &Path) -> anyhow::Result<Vec<Allocation>> {
    let text = files::read_text(path, MAX_BALANCES_BYTES)?;
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or(line)).zip(1..);
    let mut lines = lines.filter(|(line, _)| line.contains(char::is_alphanumeric)).peekable();
    lines.next_if(|(line, _)| !line.contains(|character: char| character.is_ascii_digit()));
    lines.map(|(line, number)| allocation(line).with_context(|| format!("{}, line {number}", path.display()))).collect()
}
