//! Reading several validators' states side by side, holding one page of each.
//!
//! Rows come in the order of their keys, so neither they nor their digest depend on the order of settlement.

use std::collections::{BTreeMap, VecDeque};

use fastset_protocol::{Address, Digest, decimal};
use fastset_validator::{
    LinkError,
    http::{HttpLink, Section, Snapshot, StateRow},
};
use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

/// The most accounts that an audit names.
const MAX_NAMED: usize = 100;
/// A validator that sends this many rows which no other has is not read further, as it may have no end of them.
const MAX_LONE_ROWS: u64 = 1_000_000;

/// A pinned state.
pub trait Pages {
    async fn page(&self, section: Section, after: Option<&[u8]>) -> Result<Vec<StateRow>, LinkError>;
}

/// A state pinned at a validator.
pub struct Pinned<'a> {
    pub link: &'a HttpLink,
    pub snapshot: Snapshot,
    /// Without this, a validator that invents rows could keep the audit going for ever.
    pub deadline: Instant,
}

impl Pages for Pinned<'_> {
    async fn page(&self, section: Section, after: Option<&[u8]>) -> Result<Vec<StateRow>, LinkError> {
        let page = super::patiently(|| self.link.rows(self.snapshot, section, after));
        timeout_at(self.deadline, page).await.unwrap_or(Err(LinkError::TimedOut))
    }
}

/// What one validator's whole state comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub digest: Digest,
    /// The sum of the balances, unless it passes 128 bits.
    pub supply: Option<u128>,
}

/// An account on which validators with the same messages disagree.
#[derive(Debug, Default, Serialize)]
pub struct Difference {
    /// What each holds, if they disagree on the balance or the nonce.
    pub holdings: Vec<Holding>,
    /// How many rows of contract state they disagree on.
    pub contract_rows: u64,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Holding {
    pub validator: usize,
    #[serde(with = "decimal")]
    pub balance: u128,
    #[serde(with = "decimal")]
    pub nonce: u64,
}

#[derive(Default)]
pub struct Comparison {
    /// By index in the committee.
    pub totals: Vec<(usize, Result<Totals, String>)>,
    pub differences: BTreeMap<Address, Difference>,
    /// Rows that differ, in accounts beyond those named.
    pub unnamed_rows: u64,
}

struct Reader<P> {
    index: usize,
    pages: P,
    rows: VecDeque<StateRow>,
    /// The last key received, and whether the section has ended there.
    after: Option<Vec<u8>>,
    is_at_end: bool,
    lone_rows: u64,
    totals: Result<Totals, String>,
}

impl<P: Pages> Reader<P> {
    fn needs_page(&self) -> bool {
        self.totals.is_ok() && self.rows.is_empty() && !self.is_at_end
    }

    async fn fill(&mut self, section: Section) {
        let rows = match self.pages.page(section, self.after.as_deref()).await {
            Ok(rows) => rows,
            Err(error) => return self.fail(error.to_string()),
        };
        if !self.after.iter().chain(rows.iter().map(|row| &row.key)).is_sorted_by(|earlier, later| earlier < later) {
            return self.fail("it sends its rows out of order".into());
        }
        (self.is_at_end, self.after) = (rows.is_empty(), rows.last().map(|row| row.key.clone()));
        self.rows = rows.into();
    }

    fn fail(&mut self, why: String) {
        self.rows.clear();
        self.totals = Err(why);
    }

    /// The row with this key, if it is the next.
    fn take(&mut self, section: Section, key: &[u8]) -> Option<StateRow> {
        let (row, totals) = (self.rows.pop_front_if(|row| row.key == key)?, self.totals.as_mut().ok()?);
        totals.digest = Digest::of_parts(&[&totals.digest.0, &[section as u8], &row.digest.0, key]);
        let balance = row.account.map_or(0, |account| account.balance);
        totals.supply = totals.supply.and_then(|sum| sum.checked_add(balance));
        Some(row)
    }
}

/// Reads the states of validators that have settled the same messages.
pub async fn read<P: Pages>(members: Vec<(usize, P)>) -> Comparison {
    let reader = |(index, pages)| {
        let totals = Ok(Totals { digest: Digest([0; 32]), supply: Some(0) });
        Reader { index, pages, rows: VecDeque::new(), after: None, is_at_end: false, lone_rows: 0, totals }
    };
    let (mut readers, mut comparison): (Vec<_>, _) = (members.into_iter().map(reader).collect(), Comparison::default());
    for section in [Section::Accounts, Section::Contracts] {
        readers.iter_mut().for_each(|reader| reader.is_at_end = false);
        loop {
            join_all(readers.iter_mut().filter(|reader| reader.needs_page()).map(|reader| reader.fill(section))).await;
            let least = readers.iter().filter_map(|reader| reader.rows.front()).map(|row| &row.key).min();
            let Some(key) = least.cloned() else { break };
            comparison.compare_row(&mut readers, section, &key);
        }
    }
    comparison.totals = readers.into_iter().map(|reader| (reader.index, reader.totals)).collect();
    comparison
}

impl Comparison {
    fn compare_row<P: Pages>(&mut self, readers: &mut [Reader<P>], section: Section, key: &[u8]) {
        let live = readers.iter_mut().filter(|reader| reader.totals.is_ok());
        let mut held: Vec<_> = live.map(|reader| (reader.take(section, key), reader)).collect();
        if held.iter().all(|(row, _)| *row == held[0].0) {
            return;
        }
        let holding = |(row, reader): &(Option<StateRow>, &mut Reader<P>)| {
            let account = row.as_ref().and_then(|row| row.account).unwrap_or_default();
            Holding { validator: reader.index, balance: account.balance, nonce: account.nonce }
        };
        let account = key.get(..33).and_then(|bytes| Address::from_bytes(bytes).ok());
        let named =
            account.filter(|account| self.differences.len() < MAX_NAMED || self.differences.contains_key(account));
        match (named.map(|account| self.differences.entry(account).or_default()), section) {
            (Some(difference), Section::Accounts) => difference.holdings = held.iter().map(holding).collect(),
            (Some(difference), Section::Contracts) => difference.contract_rows += 1,
            (None, _) => self.unnamed_rows += 1,
        }
        held.retain(|(row, _)| row.is_some());
        if let [(_, alone)] = &mut held[..] {
            alone.lone_rows += 1;
            if alone.lone_rows > MAX_LONE_ROWS {
                alone.fail(format!("it has over {MAX_LONE_ROWS} rows that no other has"));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use fastset_protocol::Kind;
    use fastset_validator::Account;

    use super::*;

    /// Balances and contract rows by account, served `page_rows` at a time.
    struct Fake {
        balances: Vec<(u8, u128)>,
        fields: Vec<(u8, &'static str)>,
        page_rows: usize,
    }

    fn address(number: u8) -> Address {
        Address::new(Kind::User, [number; 32])
    }

    impl Pages for Fake {
        async fn page(&self, section: Section, after: Option<&[u8]>) -> Result<Vec<StateRow>, LinkError> {
            let row = |number, value: &[u8], account| StateRow {
                key: address(number).to_bytes().to_vec(),
                digest: Digest::of(value),
                account,
            };
            let account =
                |&(n, balance): &(u8, u128)| row(n, &balance.to_be_bytes(), Some(Account { balance, nonce: 0 }));
            let rows: Vec<_> = match section {
                Section::Accounts => self.balances.iter().map(account).collect(),
                Section::Contracts => self.fields.iter().map(|(n, value)| row(*n, value.as_bytes(), None)).collect(),
            };
            Ok(rows.into_iter().skip_while(|row| Some(&row.key[..]) <= after).take(self.page_rows).collect())
        }
    }

    fn honest(page_rows: usize) -> Fake {
        Fake { balances: vec![(1, 10), (2, 20), (4, 40)], fields: vec![(7, "a"), (8, "b")], page_rows }
    }

    #[tokio::test]
    async fn equal_states_agree_however_they_are_paged() {
        let comparison = read(vec![(0, honest(1)), (1, honest(2)), (2, honest(100))]).await;
        assert!(comparison.differences.is_empty());
        assert!(comparison.totals.iter().all(|(_, totals)| *totals == comparison.totals[0].1));
        assert_eq!(comparison.totals[0].1.as_ref().unwrap().supply, Some(70));
    }

    #[tokio::test]
    async fn changed_missing_and_extra_rows_name_their_accounts() {
        let wrong = Fake { balances: vec![(1, 10), (2, 25), (3, 1)], fields: vec![(7, "a"), (8, "c")], page_rows: 2 };
        let Comparison { totals, differences, .. } = read(vec![(0, honest(1)), (3, wrong)]).await;
        assert_eq!(Vec::from_iter(differences.keys().copied()), [2, 3, 4, 8].map(address));
        let balances =
            |n| Vec::from_iter(differences[&address(n)].holdings.iter().map(|one| (one.validator, one.balance)));
        assert_eq!((balances(2), balances(4)), (vec![(0, 20), (3, 25)], vec![(0, 40), (3, 0)]));
        assert_eq!(differences[&address(8)].contract_rows, 1);
        let [good, bad] = [0, 1].map(|place| totals[place].1.clone().unwrap());
        assert_ne!(good.digest, bad.digest);
        assert_eq!(bad.supply, Some(36));
    }

    #[tokio::test]
    async fn a_validator_with_rows_out_of_order_is_set_aside() {
        let muddled = Fake { balances: vec![(2, 20), (1, 10)], ..honest(5) };
        let comparison = read(vec![(0, honest(1)), (1, muddled), (2, honest(2))]).await;
        assert_eq!(Vec::from_iter(comparison.totals.iter().map(|(_, totals)| totals.is_ok())), [true, false, true]);
        assert!(comparison.differences.is_empty());
    }

    #[tokio::test]
    async fn only_so_many_accounts_are_named() {
        let crowded = Fake { balances: (10..250).map(|n| (n, u128::MAX)).collect(), ..honest(50) };
        let comparison = read(vec![(0, honest(1)), (1, crowded)]).await;
        assert_eq!((comparison.differences.len(), comparison.unnamed_rows), (MAX_NAMED, 143));
        assert_eq!(comparison.totals[1].1.as_ref().unwrap().supply, None);
    }
}
