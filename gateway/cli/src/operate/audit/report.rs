//! What an audit found.

use std::{collections::BTreeMap, process::ExitCode};

use fastset_protocol::{Address, Checkpoint, Digest, Network, text::visible};
use fastset_validator::http::Snapshot;
use serde::Serialize;

use super::{
    certificates::{Bad, Checked},
    compare::{Comparison, Difference, Holding},
};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    /// Every validator was compared with every other, and all is well.
    Agree,
    /// Validators with the same messages differ, a supply is wrong, or a certificate is bad.
    Differ,
    /// Nothing wrong was found, but not everything could be compared.
    Incomplete,
}

#[derive(Serialize)]
pub struct Report {
    verdict: Verdict,
    network: Digest,
    supply: String,
    /// The time of the period whose signed states were compared, unless it was the present ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    checkpoint_time: Option<String>,
    validators: Vec<Finding>,
    differences: BTreeMap<Address, Difference>,
    unnamed_rows: u64,
}

#[derive(Serialize)]
struct Finding {
    address: Address,
    #[serde(skip_serializing_if = "Option::is_none")]
    height: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state_digest: Option<Digest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    supply: Option<String>,
    /// The other validators, by index, that had the same messages and were read to the end.
    compared_with: Vec<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    certificates: Option<Checked>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Report {
    pub fn new(network: &Network, pins: &[Result<Snapshot, String>]) -> Self {
        let finding = |(&address, pin): (&Address, &Result<Snapshot, String>)| Finding {
            address,
            height: pin.as_ref().ok().map(|snapshot| snapshot.height.to_string()),
            state_digest: None,
            supply: None,
            compared_with: Vec::new(),
            certificates: None,
            error: pin.clone().err(),
        };
        Self {
            verdict: Verdict::Incomplete,
            network: network.id(),
            supply: network.supply().to_string(),
            checkpoint_time: None,
            validators: network.committee().validators().iter().zip(pins).map(finding).collect(),
            differences: BTreeMap::new(),
            unnamed_rows: 0,
        }
    }

    /// Says that the states to be compared are those that the validators have signed for one period.
    pub fn set_checkpoint(&mut self, statements: &[Option<Checkpoint>]) {
        self.checkpoint_time = statements.iter().flatten().next().map(|statement| statement.time.to_string());
        for (finding, statement) in self.validators.iter_mut().zip(statements) {
            match statement {
                Some(statement) => finding.height = Some(statement.height.to_string()),
                None => _ = finding.error.get_or_insert("it has signed no state for that period".into()),
            }
        }
    }

    pub fn add(&mut self, Comparison { totals, differences, unnamed_rows }: Comparison) {
        let whole: Vec<_> = totals.iter().filter(|(_, totals)| totals.is_ok()).map(|(index, _)| *index).collect();
        for (index, totals) in totals {
            let finding = &mut self.validators[index];
            match totals {
                Ok(totals) => {
                    finding.state_digest = Some(totals.digest);
                    finding.supply = Some(totals.supply.map_or("over 128 bits".into(), |sum| sum.to_string()));
                    finding.compared_with = whole.iter().copied().filter(|other| *other != index).collect();
                }
                Err(why) => finding.error = Some(why),
            }
        }
        for (account, Difference { holdings, contract_rows }) in differences {
            let known = self.differences.entry(account).or_default();
            known.holdings.extend(holdings);
            known.contract_rows += contract_rows;
        }
        self.unnamed_rows += unnamed_rows;
    }

    /// Takes what was found in each validator's log, in the committee's order.
    pub fn add_certificates(&mut self, logs: Vec<Option<Checked>>) {
        self.validators.iter_mut().zip(logs).for_each(|(finding, checked)| finding.certificates = checked);
    }

    fn has_wrong_state(&self) -> bool {
        let is_minted = |finding: &Finding| finding.supply.as_ref().is_some_and(|supply| *supply != self.supply);
        !self.differences.is_empty() || self.unnamed_rows > 0 || self.validators.iter().any(is_minted)
    }

    pub fn conclude(&mut self) {
        let mut logs = self.validators.iter().flat_map(|finding| &finding.certificates);
        let is_complete = |finding: &Finding| {
            finding.error.is_none()
                && finding.compared_with.len() + 1 == self.validators.len()
                && finding.certificates.as_ref().is_some_and(|checked| checked.error.is_none())
        };
        if self.has_wrong_state() || logs.any(|checked| !checked.bad.is_empty()) {
            self.verdict = Verdict::Differ;
        } else if self.validators.iter().all(is_complete) {
            self.verdict = Verdict::Agree;
        }
    }

    pub fn exit_code(&self) -> ExitCode {
        match self.verdict {
            Verdict::Agree => ExitCode::SUCCESS,
            Verdict::Differ => ExitCode::FAILURE,
            Verdict::Incomplete => ExitCode::from(3),
        }
    }

    pub fn print(&self) {
        say!("Network {}, with a supply of {}\n", self.network, self.supply);
        if let Some(time) = self.checkpoint_time.as_ref().and_then(|time| time.parse().ok()) {
            let time = jiff::Timestamp::from_millisecond(time).map_or(time.to_string(), |time| time.to_string());
            say!("These are the states that the validators signed for the checkpoint of {time}.\n");
        }
        for (index, finding) in self.validators.iter().enumerate() {
            say!("Validator {index}, {}", finding.address);
            self.print_finding(finding);
            finding.certificates.iter().for_each(print_certificates);
        }
        for (account, Difference { holdings, contract_rows }) in &self.differences {
            say!("\nThe account {account} differs");
            for Holding { validator, balance, nonce } in holdings {
                say!("  validator {validator}: balance {balance}, nonce {nonce}");
            }
            if *contract_rows > 0 {
                say!("  rows of contract state that differ: {contract_rows}");
            }
        }
        if self.unnamed_rows > 0 {
            say!("\nRows that differ in other accounts: {}", self.unnamed_rows);
        }
        let conclusion = match self.verdict {
            Verdict::Agree => "All validators hold the same state, and the supply is whole. No certificate is bad.",
            Verdict::Differ if self.has_wrong_state() => {
                "FAILED: validators with the same messages hold different states, or a supply is wrong."
            }
            Verdict::Differ => {
                "FAILED: some stored certificates do not hold. Those that have lost votes are repaired once their \
                 voters run this release."
            }
            Verdict::Incomplete => "INCOMPLETE: no difference was found, but not all validators could be compared.",
        };
        say!("\n{conclusion}");
    }

    fn print_finding(&self, Finding { height, state_digest, supply, compared_with, error, .. }: &Finding) {
        let (Some(height), Some(digest), Some(supply)) = (height, state_digest, supply) else {
            return say!("  not compared: {}", visible(error.as_deref().unwrap_or_default()));
        };
        say!("  height {height}, state {digest}");
        if *supply != self.supply {
            say!("  WRONG SUPPLY: its balances add up to {supply}");
        }
        match compared_with.len() {
            others if others + 1 == self.validators.len() => {}
            0 => say!("  not compared: no other had the same messages; try a longer --wait, or a quieter moment"),
            _ => say!("  compared only with the validators {compared_with:?}"),
        }
    }
}

fn print_certificates(Checked { count, pruned, bad, error }: &Checked) {
    say!("  certificates checked: {count}");
    if *pruned > 0 {
        say!("  certificates that it has pruned: {pruned}");
    }
    for Bad { position, why } in bad {
        say!("  BAD CERTIFICATE at position {position}: {why}");
    }
    if let Some(error) = error {
        say!("  the rest were not checked: {}", visible(error));
    }
}
